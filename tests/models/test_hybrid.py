import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from numpy.testing import assert_allclose
from scipy.interpolate import RegularGridInterpolator
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal

from dense import Problem, UserGP, condition, default_correction, numpy
from gpytorch_phik import (
    EmpiricalEnsembleKernel,
    Ensemble,
    EnsembleLikelihood,
    HybridGP,
    HybridKernel,
    PhIKGP,
    PhIKWarning,
)
from unfitted import unfitted_hybrid

ENSEMBLE = Problem().ensemble  # shared, so that its localization is learned once
OWN_CORRECTION = {"correction": MaternKernel()}


def biased(**options):
    """A truth with an offset and a bump that no member has."""
    problem = Problem(**options)
    nodes = numpy(problem.ensemble.nodes).reshape(13, 9, 2)
    problem.truth = problem.truth + 4 + 2 * np.exp(-20 * ((nodes - 0.5) ** 2).sum(-1))
    problem.y = RegularGridInterpolator(problem.axes, problem.truth)(problem.x)
    return problem


def error(model, problem):
    return np.sqrt(np.mean((numpy(model.predict().mean) - problem.truth) ** 2))


@pytest.mark.parametrize("sensors", [10, 850])
@pytest.mark.twins(sensors=10)
def test_a_users_exact_gp_gives_the_dense_posterior_and_likelihood(device, sensors):
    problem = Problem(sensors=sensors, device=device)
    both, unit = np.vstack([problem.x, problem.test]), problem.values.var(0, ddof=1).mean()
    mean, covariance = problem.prior(both)
    covariance = covariance + 0.1 * unit * default_correction(cdist(both, both))
    likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(
        problem.tensor(np.full(sensors, 1e-5))
    )
    x, y = problem.tensor(problem.x), problem.tensor(problem.y)
    kernel = HybridKernel(EmpiricalEnsembleKernel(problem.ensemble))
    model = UserGP(x, y, likelihood, problem.ensemble, kernel)
    found = gpytorch.mlls.ExactMarginalLogLikelihood(likelihood, model)(model(x), y) * sensors
    total = covariance[:sensors, :sensors] + 1e-5 * np.eye(sensors)
    assert_allclose(numpy(found), multivariate_normal(mean[:sensors], total).logpdf(problem.y))
    mean, covariance = condition(mean, covariance, problem.y, 1e-5)
    output = model.eval()(problem.tensor(problem.test))
    assert_allclose(numpy(output.mean), mean, rtol=1e-7)
    assert_allclose(numpy(output.variance), np.diag(covariance), rtol=1e-6)
    assert_allclose(numpy(output.covariance_matrix), covariance, atol=1e-10)


def test_every_option_enters_the_covariance_as_documented():
    problem = Problem()
    kernel = HybridKernel(
        EmpiricalEnsembleKernel(problem.ensemble),
        RBFKernel(),
        localization=0.4,
        shaped=True,
        offset=True,
        rho=True,
    )
    kernel.initialize(physics_scale=2.0, correction_scale=3.0, offset_scale=5.0, rho_scale=7.0)
    kernel.correction.lengthscale = 0.5
    (mean, covariance), squared = problem.prior(problem.x), cdist(problem.x, problem.x) ** 2
    pattern = (mean - problem.values.mean()) / problem.values.mean(0).std()
    spread = np.sqrt(np.diag(covariance))
    rest = 3 * np.exp(-squared / 0.5) + 5 + 7 * np.outer(pattern, pattern)
    expected = 2 * covariance * np.exp(-squared / 0.32) + np.outer(spread, spread) * rest
    assert_allclose(numpy(kernel(problem.tensor(problem.x)).to_dense()), expected, rtol=1e-9)


@pytest.mark.parametrize("correction", [None, lambda: ScaleKernel(MaternKernel(ard_num_dims=2))])
@pytest.mark.no_twins
def test_an_adam_loop_learns_the_same_in_any_units(device, correction):
    def train(field, length):
        problem = biased(sensors=30, device=device)
        ensemble = Ensemble.from_grid(field * problem.values, [length * a for a in problem.axes])
        x, y = problem.tensor(length * problem.x), problem.tensor(field * problem.y)
        ensemble = ensemble.to(device)
        kernel = HybridKernel(EmpiricalEnsembleKernel(ensemble), correction and correction())
        model = UserGP(x, y, EnsembleLikelihood(ensemble), ensemble, kernel)
        mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
        optimiser, losses = torch.optim.Adam(model.parameters(), lr=0.1), []
        for _ in range(25):
            optimiser.zero_grad()
            loss = -mll(model(x), y)
            loss.backward()
            optimiser.step()
            losses.append(loss.item())
        assert losses[-1] < losses[0] - 0.5
        return numpy(torch.nn.utils.parameters_to_vector(model.parameters()))

    assert_allclose(train(1e-6, 1e3), train(1.0, 1.0), atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"noise": 0.0}, OWN_CORRECTION])
@pytest.mark.twins(options=OWN_CORRECTION)
def test_fit_corrects_a_bias_that_phik_cannot(device, options):
    problem = biased(sensors=40, device=device)
    hybrid = HybridGP(problem.x, problem.y, ENSEMBLE.to(device), **options).fit()
    with pytest.warns(PhIKWarning, match="HybridGP"):
        plain = error(PhIKGP(problem.x, problem.y, problem.ensemble, 1e-2), problem)
    assert error(hybrid, problem) < plain / 3


@pytest.mark.slow
def test_fit_is_reproducible_and_leaves_frozen_parameters_and_the_random_state():
    problem = biased(sensors=20)
    model, state = HybridGP(problem.x, problem.y, ENSEMBLE), torch.get_rng_state()
    model.covar_module.physics_scale = 2.0
    model.covar_module.raw_physics_scale.requires_grad_(False)
    with torch.no_grad():
        assert torch.equal(model.fit().predict().mean, model.fit().predict().mean)
    assert model.covar_module.physics_scale.item() == pytest.approx(2.0)
    assert torch.equal(state, torch.get_rng_state())


def test_the_offsets_uncertainty_reaches_the_error_bars():
    problem = Problem(sensors=0)
    with_offset, without = (
        unfitted_hybrid([], [], problem.ensemble, offset=on) for on in (True, False)
    )
    with_offset.covar_module.offset_scale = 2.0
    added = with_offset.predict().variance - without.predict().variance
    assert_allclose(added, 2 * problem.values.var(0, ddof=1).mean())


@pytest.mark.slow
def test_rho_recovers_a_factor_on_the_mean():
    problem = Problem(sensors=10)
    mean = 5 * np.sin(25 * numpy(problem.ensemble.nodes).sum(1)).reshape(13, 9)
    ensemble = Ensemble.from_grid(mean + 0.1 * problem.values, problem.axes)
    problem.truth = 1.5 * mean + 0.1 * problem.truth
    y = RegularGridInterpolator(problem.axes, problem.truth)(problem.x)
    errors = [
        error(HybridGP(problem.x, y, ensemble, rho=on).fit(), problem) for on in (True, False)
    ]
    assert errors[0] < errors[1] / 10


@pytest.mark.slow
def test_a_shaped_correction_keeps_fixed_boundary_values():
    problem = biased(sensors=15)
    problem.values[:, 0] = 0.1
    ensemble = Ensemble.from_grid(problem.values, problem.axes)
    for localization in ("auto", None):
        shaped = HybridGP(problem.x, problem.y, ensemble, shaped=True, localization=localization)
        assert (shaped.fit().predict().mean[0] == 0.1).all()
    plain = HybridGP(problem.x, problem.y, ensemble, localization=None)
    assert (plain.fit().predict().mean[0] - 0.1).abs().max() > 0.1


@pytest.mark.slow
def test_the_decomposition_adds_up_and_puts_only_a_bias_down_to_the_correction():
    like_the_runs, with_bias = (make(members=60, sensors=30) for make in (Problem, biased))
    shares = []
    for y in (like_the_runs.y, with_bias.y):
        model = HybridGP(like_the_runs.x, y, like_the_runs.ensemble).fit()
        parts = model.decompose()
        torch.testing.assert_close(parts.physics + parts.correction, model.predict().mean)
        shares.append(parts.correction_share)
    assert shares[0] < 0.2 and shares[1] > 0.7


def test_samples_have_the_predicted_spread():
    problem = Problem()
    problem.values[:, 3, 3] = np.nan
    model = unfitted_hybrid(problem.x, problem.y, Ensemble.from_grid(problem.values, problem.axes))
    assert_allclose(model.sample(5000).std(0), model.predict().stddev, rtol=0.06)


def test_the_default_correction_is_continuous_across_a_periodic_seam():
    problem = Problem()
    axes = [np.arange(13) / 13, problem.axes[1]]
    ensemble = Ensemble.from_grid(problem.values, axes, periodic={0: 1.0})
    mean = (
        unfitted_hybrid(problem.x, problem.y + 3, ensemble)
        .predict([[1e-9, 0.5], [-1e-9, 0.5]])
        .mean
    )
    assert abs(mean[0] - mean[1]) < 1e-6


def test_a_wrong_kernel_or_localization_is_refused():
    kernel = EmpiricalEnsembleKernel(Problem().ensemble)
    with pytest.raises(TypeError, match="no ScaleKernel"):
        HybridKernel(ScaleKernel(kernel))
    with pytest.raises(ValueError, match="positive length"):
        HybridKernel(kernel, localization=True)


@pytest.mark.parametrize("batch", [(), (2, 3)])
@pytest.mark.no_twins
def test_the_ready_made_model_trains_in_an_adam_loop(device, batch):
    problem = biased(sensors=20, device=device)
    x, y = problem.tensor(problem.x), problem.tensor(problem.y).expand(*batch, -1)
    model = unfitted_hybrid(x, y, problem.ensemble)
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    optimiser, before = torch.optim.Adam(model.parameters(), lr=0.1), -mll(model(x), y).detach()
    for _ in range(40):
        optimiser.zero_grad()
        loss = -mll(model(x), y)
        loss.sum().backward()
        optimiser.step()
    assert loss.shape == batch and (loss < before - 0.5).all()


@pytest.mark.slow
def test_exact_zeros_where_no_run_varies_leave_the_error_bars_elsewhere():
    x = np.linspace(0, 1, 50)
    runs = np.random.default_rng(0).normal(1, 0.3, (30, 1)) * np.maximum(0, 0.04 - (x - 0.5) ** 2)
    model = HybridGP(x[[0, 3, 6, 9, 40, 43, 46, 49]], np.zeros(8), Ensemble.from_grid(runs, [x]))
    assert model.fit().predict().stddev[25] > 0.3 * runs[:, 25].std()


def test_a_fit_without_readings_forgets_an_earlier_fit():
    problem = biased()
    model = HybridGP(problem.x, 5 * problem.y, ENSEMBLE).fit()
    model.set_train_data(targets=torch.full_like(model.train_targets, torch.nan))
    fresh = HybridGP(problem.x, np.nan * problem.y, ENSEMBLE).fit()
    assert_allclose(numpy(model.fit().predict().stddev), numpy(fresh.predict().stddev))


@pytest.mark.parametrize("options", [{}, {"covariates": {"ramp": np.arange(117.0).reshape(13, 9)}}])
def test_a_batch_entry_without_readings_is_fitted_as_if_alone(options):
    problem = biased()
    y = np.stack([problem.y, np.nan * problem.y])
    found = HybridGP(problem.x, y, ENSEMBLE, batch_shape=[2], **options).fit().predict()
    for entry in range(2):
        alone = HybridGP(problem.x, y[entry], ENSEMBLE, **options).fit().predict()
        assert_allclose(numpy(found.stddev[entry]), numpy(alone.stddev), rtol=1e-5)


def test_a_fit_without_readings_keeps_to_a_users_constraint():
    model = HybridGP(None, None, ENSEMBLE)
    model.covar_module.register_constraint(
        "raw_correction_scale", gpytorch.constraints.GreaterThan(1e-3)
    )
    assert_allclose(model.fit().covar_module.correction_scale.item(), 1e-3, rtol=1e-4)


def test_a_plain_batch_entry_with_one_reading_keeps_its_regulariser_as_if_alone():
    problem = biased()
    y = np.stack([problem.y, np.where(np.arange(len(problem.y)), np.nan, problem.y)])
    found = PhIKGP(problem.x, y, ENSEMBLE, batch_shape=[2]).fit().predict()
    for entry in range(2):
        alone = PhIKGP(problem.x, y[entry], ENSEMBLE).fit().predict()
        assert_allclose(numpy(found.mean[entry]), numpy(alone.mean), rtol=1e-8)
