"""The hybrid's fit: its draws, its likelihood, and what it finds."""

from functools import cache
from itertools import product

import numpy as np
import pytest
import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import MaternKernel
from gpytorch.priors import LogNormalPrior
from numpy.testing import assert_allclose
from scipy.interpolate import RegularGridInterpolator
from scipy.stats import multivariate_normal

from dense import Problem, numpy, smooth_runs
from gpytorch_phik import Ensemble, HybridGP
from gpytorch_phik.gp.covariances.localized import LocalizationSettings, Localized
from gpytorch_phik.gp.covariances.terms import SameVariable
from gpytorch_phik.gp.fitting import localization as learning
from gpytorch_phik.gp.fitting.importance import posterior_draws
from gpytorch_phik.gp.linalg.gaps import GappyInverseSolver
from gpytorch_phik.gp.linalg.inverse import InverseSolver
from gpytorch_phik.gp.linalg.patterns import Patterns
from gpytorch_phik.gp.observations.groups import sample_groups
from gpytorch_phik.models.fitting.evidence import Evidence
from gpytorch_phik.models.fitting.priors import PRIORS
from gpytorch_phik.models.internals import readings_of

AXES = [np.linspace(0, 1, 20)] * 2
TRUTH, *RUNS = smooth_runs(26, AXES, np.random.default_rng(0))
ENSEMBLE, SPREAD = Ensemble.from_grid(RUNS, AXES), np.var(RUNS, 0).mean() ** 0.5
X = np.random.default_rng(1).uniform(size=(1100, 2))
EXACT = RegularGridInterpolator(AXES, TRUTH)(X)
NOISY = EXACT + 0.3 * SPREAD * np.random.default_rng(2).normal(size=1100)


def test_the_draws_give_a_normal_posteriors_mean_for_each_batch_element():
    centre = torch.tensor([[0.5, -1.0, 0.0], [4.0, 0.3, -3.0]], dtype=torch.float64)
    precision = torch.tensor([[1.0, 4.0, 0.0], [400.0, 0.1, 100.0]], dtype=torch.float64)
    draws, weights = posterior_draws(
        lambda z: -((z - centre[:, None]).square() * precision[:, None]).sum(-1) / 2, 0 * centre
    )
    miss = (weights[..., None] * draws).sum(1) - centre * precision / (1 + precision)
    assert (miss * (1 + precision).sqrt()).abs().max() < 0.2  # of the posterior's spread


def test_the_rounds_go_on_until_they_reach_a_narrow_posterior_and_spare_the_rest_of_a_batch():
    centre = torch.linspace(-4, 4, 11).double()
    precision = torch.tensor([400.0, 1.0]).double()[:, None, None]

    def mean(precision):
        draws, weights = posterior_draws(
            lambda z: -(precision * (z - centre).square()).sum(-1) / 2,
            torch.zeros(len(precision), 11).double(),
        )
        return (weights[..., None] * draws).sum(1), draws.shape[1]

    (both, many), (alone, few) = mean(precision), mean(precision[1:])
    assert many > few and (both[0] - centre * 400 / 401).abs().max() < 400**-0.5
    assert_allclose(both[1], alone[0], atol=1e-9)


@pytest.mark.parametrize("coordinate", range(7))
def test_the_draws_find_a_mode_far_out_in_any_coordinate(coordinate):
    def log_likelihood(z):  # flat, but for a peak that holds 98% of the posterior
        return torch.logaddexp(0 * z[..., 0], 10.5 - (z[..., coordinate] - 3.5).square() / 0.18)

    draws, weights = posterior_draws(log_likelihood, torch.zeros(7, dtype=torch.float64))
    assert weights[draws[:, coordinate] > 2].sum() > 0.9


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"noise_covariance": 0.01 * (np.eye(9) + 0.5)},
        {"correction": MaternKernel(), "shaped": True},
    ],
)
def test_the_evidence_of_many_values_is_the_dense_likelihood_of_each(options):
    y = np.where(np.arange(18).reshape(2, 9) == 4, np.nan, NOISY[:18].reshape(2, 9))
    model = HybridGP(
        X[:9], y, ENSEMBLE, rho=True, localization=0.5, covariates={"h": TRUTH**2}, **options
    )
    holders = model._hyperparameters() | {"covariate_scale": model.covar_module}
    values = {n: torch.rand(3, getattr(m, n).numel()).double() + 0.1 for n, m in holders.items()}
    (groups,) = sample_groups(model._source, readings_of(model), torch.Size())
    unit = model.likelihood.relative_noise if "relative_noise" in holders else None
    with torch.no_grad():
        found = Evidence(model.covar_module, groups.readings, unit)(values)[0]
    expected = np.empty((2, 3))
    for draw in range(3):
        for name, module in holders.items():
            setattr(module, name, values[name][draw].view(getattr(module, name).shape))
        prior = model.likelihood(model.forward(model.train_inputs[0]))
        for element, row in enumerate(y):
            kept = ~np.isnan(row)
            matrix = numpy(prior.covariance_matrix)[np.ix_(kept, kept)]
            expected[element, draw] = multivariate_normal(numpy(prior.mean)[kept], matrix).logpdf(
                row[kept]
            )
    assert_allclose(np.diff(found.sum(0)), np.diff(expected.sum(0)), rtol=1e-8)


@pytest.mark.parametrize("share", [0.1, 0.5, 0.9])
def test_a_records_likelihood_is_the_sum_of_its_times(share):
    factors, y = torch.randn(3, 12, 15).double(), torch.randn(40, 12).double()
    matrices, observed = factors @ factors.mT, torch.rand(40, 12) > share
    observed[3:9], observed[0], observed[1], observed[:, 5] = observed[2], True, False, False
    ever = observed.any(0)
    matrices = torch.where(ever & ever[:, None], matrices, torch.eye(12).double())
    solver = GappyInverseSolver(InverseSolver(matrices[:, None, None]), Patterns(observed, 12))
    expected = [
        sum(
            multivariate_normal(cov=matrix[kept][:, kept]).logpdf(values[kept])
            for values, kept in zip(y, observed, strict=True)
            if kept.any()
        )
        for matrix in matrices
    ]
    assert_allclose(solver.log_prob(y).sum(-1), expected)


@pytest.mark.slow
def test_one_free_hyperparameter_is_its_posterior_mean_by_quadrature():
    model = HybridGP(X[:12], 3 * EXACT[:12] - 5, ENSEMBLE, 0.01, localization=None)
    kernel = model.covar_module.requires_grad_(False)
    kernel.raw_physics_scale.requires_grad_(True)
    found, z = model.fit().covar_module.physics_scale.item(), torch.linspace(-4, 4, 161).double()
    median, below, above = PRIORS["physics_scale"][:3]
    logs, scales = [], median * torch.exp(2 * torch.where(z < 0, below, above) * torch.sinh(z / 2))
    for scale in scales:
        kernel.physics_scale = scale
        prior = model.forward(model.train_inputs[0])
        normal = multivariate_normal(
            numpy(prior.mean), numpy(prior.covariance_matrix) + 0.01 * np.eye(12)
        )
        logs.append(normal.logpdf(model.train_targets))
    weights = (torch.tensor(logs) - z**2 / 2).softmax(0)
    assert_allclose(found, (weights @ scales.sqrt()) ** 2, rtol=0.02)


@cache
def fitted(count, **options):
    """A model of so many noisy readings, which no test may change."""
    return HybridGP(X[:count], NOISY[:count], ENSEMBLE, **options).fit()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "options"),  # 300 readings are fitted in groups, and of 1100 only some groups
    [
        *product([100, 1100], [{}]),
        *product([100, 300], [{"localization": None}, {"correction": MaternKernel()}]),
    ],
)
def test_an_unstated_noise_is_found_and_the_field_is_covered_at_the_sensors(count, options):
    model = fitted(count, **options)
    found = model.predict(X[:count])
    assert_allclose(model.likelihood.noise.item() ** 0.5, 0.3 * SPREAD, rtol=0.25)
    assert np.mean(abs(numpy(found.mean) - EXACT[:count]) < 1.96 * numpy(found.stddev)) > 0.8


@pytest.mark.slow
def test_exact_readings_show_next_to_no_noise():
    assert HybridGP(X[:100], EXACT[:100], ENSEMBLE).fit().likelihood.noise.sqrt() < 0.01 * SPREAD


def hyperparameters(model):
    return numpy(torch.nn.utils.parameters_to_vector(model.parameters()))


@pytest.mark.slow
@pytest.mark.parametrize("count", [150, 1100])
def test_the_order_of_many_readings_changes_nothing(count):
    rows = np.random.default_rng(0).permutation(count)
    shuffled = HybridGP(X[rows], NOISY[rows], ENSEMBLE).fit()
    assert_allclose(hyperparameters(fitted(count)), hyperparameters(shuffled), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("count", [128, 192, 512, 1024])
def test_one_more_reading_makes_no_jump(count):
    a, b = (HybridGP(X[:n], NOISY[:n], ENSEMBLE).fit().predict() for n in (count, count + 1))
    assert ((a.mean - b.mean) / a.stddev).square().mean().sqrt() < 0.2
    assert_allclose(a.stddev.mean(), b.stddev.mean(), rtol=0.07)


@pytest.mark.slow
def test_a_batch_element_with_many_readings_and_gaps_is_as_it_is_alone():
    y = np.where(
        np.arange(300) % [[3], [2], [20]] == 0, np.nan, [NOISY[:300], EXACT[:300], -NOISY[:300]]
    )
    batch = HybridGP(X[:300], y, ENSEMBLE, batch_shape=[3]).fit().predict()
    alone = HybridGP(X[:300], y[0], ENSEMBLE).fit().predict()
    assert_allclose(batch.mean[0], alone.mean, atol=1e-6)
    assert_allclose(batch.stddev[0], alone.stddev, atol=1e-6)


@pytest.mark.filterwarnings("ignore:The readings lie")
@pytest.mark.parametrize("noise", [None, 1e-4])
def test_readings_win_over_runs_without_spread_and_identical_ones_spare_their_batch(noise):
    sizes = np.array([1.0, 1e-4, 1e-10, 0.0])[:, None, None, None]
    ensemble = Ensemble.from_grid(sizes * RUNS, AXES)
    found = (
        HybridGP(X[:40], EXACT[:40], ensemble, noise, localization=None, batch_shape=[4])
        .fit()
        .predict(X[40:200])
    )
    errors = numpy(found.mean) - EXACT[40:200]
    assert (errors.std(1) < 0.3 * TRUTH.std()).all()
    assert (np.mean(abs(errors) < 1.96 * numpy(found.stddev), 1) > 0.75).all()


def test_a_scenario_of_identical_runs_learns_nothing_and_fails_nothing():
    problem = Problem(members=4)
    ensemble = Ensemble.from_grid(
        [problem.values[:, ::4, ::4], np.ones((4, 4, 3))], [a[::4] for a in problem.axes]
    )
    found = HybridGP(problem.x, problem.y, ensemble, batch_shape=[2]).fit().predict(problem.x)
    assert (abs(found.mean - torch.tensor(problem.y)) < 0.3 * problem.y.std()).all()


@pytest.mark.slow
def test_a_users_prior_and_constraint_count():
    model = HybridGP(X[:10], NOISY[:10], ENSEMBLE, batch_shape=[2])
    model.covar_module.register_prior("mine", LogNormalPrior(np.log(0.5), 0.05), "correction_scale")
    model.likelihood.register_constraint("raw_relative_noise", Interval(0.2, 0.3))
    model.covar_module.raw_offset_scale.requires_grad_(False)  # so there is no inflation
    model.fit()
    assert_allclose(numpy(model.covar_module.correction_scale), 0.5, rtol=0.1)
    assert_allclose(numpy(model.likelihood.relative_noise), 0.25, atol=0.05)


def test_the_hand_written_gradient_of_the_members_score_is_right():
    source = Ensemble.from_grid(np.array(RUNS)[:5, ::5, ::5], [a[::5] for a in AXES])._source
    start, at = LocalizationSettings.initial(source), source.sample(16)
    points, unit = Localized(source, start, SameVariable(source)).points(at)
    points = points.map(lambda p: p.expand(16, -1).double())
    draws = learning._Draws(source, points, at.features / unit, np.arange(16), [])
    settings = [part.clone().requires_grad_() for part in start]
    assert torch.autograd.gradcheck(
        lambda *parts: draws._loss(LocalizationSettings(*parts), draws._weight), settings
    )
