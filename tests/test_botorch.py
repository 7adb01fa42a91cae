"""EnsembleSingleTaskGP under the real BoTorch, against dense formulas and closed forms."""

import copy
import functools
import importlib
import pickle
import warnings

import gpytorch
import linear_operator
import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal, norm

from dense import Problem, UserGP, condition, numpy
from gpytorch_phik import (
    EmpiricalEnsembleKernel,
    Ensemble,
    EnsembleLikelihood,
    HybridGP,
    HybridKernel,
    OutOfDomainError,
    PhIKWarning,
)
from released import CASES
from scripts import run_script
from test_released import SAVED, assert_as_in_format_2, assert_as_released
from unfitted import as_built

pytestmark = pytest.mark.slow

# The field's size and level, and the domain's extent.
UNITS = [(1.0, 0.0, 1.0), (1e-6, 0.0, 1.0), (1e5, 0.0, 1.0), (1.0, 300.0, 1.0), (1.0, 0.0, 1e3)]
SMALL, LARGE = UNITS[1], (1e5, 3e7, 1e3)
in_all_units = pytest.mark.parametrize("units", UNITS, ids=str)
both_priors = pytest.mark.parametrize("hybrid", [True, False])


def global_settings():
    return [
        (setting, name, value)
        for module in (gpytorch.settings, linear_operator.settings)
        for setting in vars(module).values()
        if isinstance(setting, type)
        for name in ("_default", "_global_value")
        if (value := getattr(setting, name, None)) is not None
    ]


@functools.cache
def import_botorch():
    """BoTorch, and the global settings as its first import leaves them."""
    botorch = pytest.importorskip("botorch")
    for name in ("acquisition.objective", "models.transforms", "optim", "sampling", "fit"):
        importlib.import_module(f"botorch.{name}")
    return botorch, global_settings()


@pytest.fixture(scope="module")
def bo():
    """BoTorch, with its global settings in force whenever a worker is in this module."""
    before = global_settings()
    botorch, changed = import_botorch()
    for setting, name, value in changed:
        setattr(setting, name, value)
    yield botorch
    for setting, name, value in before:
        setattr(setting, name, value)


@pytest.fixture
def case(bo, device):
    from gpytorch_phik.botorch import EnsembleSingleTaskGP

    class Case:
        """A problem in given units. `dense` works in plain units, as the references do."""

        cls = EnsembleSingleTaskGP

        def __init__(self, hybrid=True, units=UNITS[0], noise=1e-2, **sizes):
            self.size, self.level, self.extent = units
            self.p = p = Problem(device=device, **sizes)
            axes = [self.extent * axis for axis in p.axes]
            self.ensemble = Ensemble.from_grid(self.level + self.size * p.values, axes).to(device)
            self.X, self.test = p.tensor(self.extent * p.x), p.tensor(self.extent * p.test)
            self.Y = p.tensor(self.level + self.size * p.y)[:, None]
            self.bounds = p.tensor(self.extent * np.array([[0.0, 0.0], [1.0, 1.0]]))
            self.hybrid, self.noise = hybrid, noise
            Yvar = None if noise is None else p.tensor(np.array(noise) * self.size**2)
            Yvar = Yvar[:, None] if np.ndim(noise) else Yvar
            self.model = as_built(self.cls(self.X, self.Y, self.ensemble, Yvar, hybrid=hybrid))
            weight = p.tensor(np.array([1 / self.size]))
            self.unit = bo.acquisition.objective.ScalarizedPosteriorTransform(weight)

        def prior(self, x):
            mean, covariance = self.p.prior(x)
            if not self.hybrid:
                return mean, covariance
            kernel = self.model.covar_module
            length, roughness, rough_length = (
                numpy(getattr(kernel.correction, name)).ravel()
                for name in ("length", "roughness", "rough_length")
            )
            r = np.linalg.norm((x[:, None] - x) / length, axis=-1)
            s = 3**0.5 * r / rough_length
            mixed = (np.exp(-(r**2) / 2) + roughness * (1 + s) * np.exp(-s)) / (1 + roughness)
            added = kernel.correction_scale.item() * mixed + kernel.offset_scale.item()
            variance = self.p.values.var(0, ddof=1).mean()
            return mean, kernel.physics_scale.item() * covariance + variance * added

        def dense(self, test, x=None, y=None, noise=None):
            x, y = (self.p.x, self.p.y) if x is None else (x, y)
            noise = self.noise if noise is None else noise
            return condition(*self.prior(np.vstack([x, test])), y, noise)

        def fit(self, **options):
            mll = gpytorch.mlls.ExactMarginalLogLikelihood(self.model.likelihood, self.model)
            return bo.fit_gpytorch_mll(mll, **options)

    return Case


def close(found, expected, tolerance=1e-8):
    found = numpy(found) if torch.is_tensor(found) else found
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance)


@both_priors
@in_all_units
@pytest.mark.twins(units=UNITS[3])
def test_posterior_is_the_dense_one(case, hybrid, units):
    c = case(hybrid, units, noise=np.linspace(0.01, 0.03, 8))
    mean, covariance = c.dense(c.p.test)
    variances = torch.linspace(0.1, 0.2, 15).to(c.X)[:, None]
    for noise, added in [
        (False, 0),
        (True, 0.02),
        (variances * c.size**2, np.diag(numpy(variances)[:, 0])),
    ]:
        posterior = c.model.posterior(c.test, observation_noise=noise)
        expected = covariance + added * np.eye(15)
        close((posterior.mean - c.level) / c.size, mean[:, None])
        close(posterior.variance / c.size**2, np.diag(expected)[:, None])
        close(posterior.distribution.covariance_matrix / c.size**2, expected)
    samples = numpy(c.model.posterior(c.test).rsample(torch.Size([4000])))[..., 0] / c.size
    np.testing.assert_allclose(samples.var(0), np.diag(covariance), rtol=0.1)


@both_priors
def test_posterior_transform_scales_and_shifts(bo, case, hybrid):
    c = case(hybrid, noise=None)
    noise = c.model.likelihood.noise.item()
    mean, covariance = c.dense(c.p.test, noise=noise)
    flip = bo.acquisition.objective.ScalarizedPosteriorTransform(c.X.new_tensor([-2.0]), 1.0)
    posterior = c.model.posterior(c.test, observation_noise=True, posterior_transform=flip)
    close(posterior.mean[:, 0], 1 - 2 * mean)
    close(posterior.distribution.covariance_matrix, 4 * (covariance + noise * np.eye(15)))


@both_priors
@in_all_units
@pytest.mark.twins(units=UNITS[3], hybrid=False)
def test_log_expected_improvement_is_the_closed_form(bo, case, hybrid, units):
    c = case(hybrid, units)
    mean, covariance = c.dense(c.p.test)
    sigma, best = np.diag(covariance) ** 0.5, np.median(c.p.y)
    z = (mean - best) / sigma
    best_f = c.X.new_tensor(best + c.level / c.size)
    acquisition = bo.acquisition.LogExpectedImprovement(c.model, best_f, c.unit)
    close(acquisition(c.test[:, None]), np.log(sigma * (z * norm.cdf(z) + norm.pdf(z))), 1e-6)


@both_priors
@in_all_units
@pytest.mark.parametrize("cache_root", [True, False])
@pytest.mark.twins(units=UNITS[0], hybrid=True)
def test_noisy_expected_improvement_matches_dense_sampling(bo, case, hybrid, units, cache_root):
    c = case(hybrid, units, noise=0.1, members=6)  # more baseline points than members
    pairs = c.p.test[np.argsort(-c.dense(c.p.test)[0])[:4]].reshape(2, 2, 2)
    sampler = bo.sampling.SobolQMCNormalSampler(torch.Size([4096]), seed=0)
    options = {} if cache_root else {"cache_root": False}
    acquisition = bo.acquisition.qLogNoisyExpectedImprovement(
        c.model, c.X, sampler, posterior_transform=c.unit, prune_baseline=False, **options
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # BoTorch warns when it adds jitter or drops its cache
        found = numpy(acquisition(c.p.tensor(c.extent * pairs)).exp())
    for pair, value in zip(pairs, found, strict=True):
        normal = c.dense(np.vstack([c.p.x, pair]))
        draws = np.random.default_rng(0).multivariate_normal(*normal, size=200_000)
        gain = (draws[:, 8:].max(1) - draws[:, :8].max(1)).clip(min=0).mean()
        assert value == pytest.approx(gain, rel=0.03, abs=1e-3)


@both_priors
@pytest.mark.parametrize("units", UNITS[:3], ids=str)
@pytest.mark.parametrize("noise", [0.0, 1e-2])
@pytest.mark.twins(units=UNITS[2], hybrid=False)
def test_repeating_a_baseline_point_gains_nothing_and_needs_no_jitter(
    bo, case, hybrid, units, noise
):
    c = case(hybrid, units, noise)
    options = {"posterior_transform": c.unit} if c.size < 1 else {}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        acquisition = bo.acquisition.qLogNoisyExpectedImprovement(
            c.model, c.X, prune_baseline=False, **options
        )
        gain = acquisition(c.X[:, None].expand(-1, 2, -1)).exp()
    assert gain.max() < 1e-5 * max(c.size, 1)


@both_priors
@in_all_units
@pytest.mark.parametrize("noise", [0.02, np.linspace(0.01, 0.03, 8)], ids=["scalar", "each"])
@pytest.mark.twins(units=UNITS[4])
def test_integrated_variance_is_the_dense_one(bo, case, hybrid, units, noise):
    c = case(hybrid, units, noise)
    acquisition = bo.acquisition.qNegIntegratedPosteriorVariance(
        c.model, c.test, posterior_transform=c.unit
    )
    pairs = np.random.default_rng(1).uniform(size=(3, 2, 2))
    both = np.r_[np.broadcast_to(noise, 8), 0.02, 0.02]
    expected = [
        -np.diag(c.dense(c.p.test, np.vstack([c.p.x, pair]), np.zeros(10), both)[1]).mean()
        for pair in pairs
    ]
    close(acquisition(c.p.tensor(c.extent * pairs)), expected)


@both_priors
@pytest.mark.twins(hybrid=False)
def test_gradients_match_finite_differences(bo, case, hybrid):
    c, kinds = case(hybrid, noise=None), bo.acquisition
    for acquisition, q in [
        (kinds.LogExpectedImprovement(c.model, c.Y.mean()), 1),
        (kinds.qLogNoisyExpectedImprovement(c.model, c.X, tau_relu=1e-2), 2),
        (kinds.qNegIntegratedPosteriorVariance(c.model, c.test), 2),
    ]:
        X = c.test[: 2 * q].reshape(2, q, 2).clone().requires_grad_()
        assert torch.autograd.gradcheck(acquisition, X, atol=1e-5, rtol=1e-3)


@both_priors
def test_conditioning_and_fantasies_are_dense_and_share_the_ensemble(bo, case, hybrid):
    c = case(hybrid, noise=np.full(8, 0.01))
    X, Y = c.test[:2], c.Y[:2]
    with pytest.raises(ValueError, match="noise="):
        c.model.condition_on_observations(X, Y)
    more = c.model.condition_on_observations(X, Y, noise=torch.full_like(Y, 0.05))
    fantasy = c.model.fantasize(X, bo.sampling.SobolQMCNormalSampler(torch.Size([3])))
    assert fantasy.batch_shape == (3,)
    x = np.vstack([c.p.x, c.p.test[:2]])
    mean, _ = c.dense(c.p.test, x, np.r_[c.p.y, c.p.y[:2]], [0.01] * 8 + [0.05] * 2)
    close(more.posterior(c.test).mean[:, 0], mean)
    means = [c.dense(c.p.test, x, y, 0.01)[0] for y in numpy(fantasy.train_targets)]
    close(fantasy.posterior(c.test).mean[..., 0], means)
    c.fit()
    bo.acquisition.LogExpectedImprovement(c.model, c.Y.max())(c.test[:, None])
    for model in (c.model, more, fantasy, copy.deepcopy(c.model)):
        assert isinstance(model, c.cls)
        assert all(m.ensemble is c.ensemble for m in model.modules() if hasattr(m, "ensemble"))
        assert max(part.numel() for part in model.state_dict().values()) < c.p.truth.size


@both_priors
@in_all_units
@pytest.mark.no_twins
def test_fit_raises_the_dense_likelihood_alike_in_any_units(case, hybrid, units):
    plain, c = case(hybrid, noise=None, sensors=25), case(hybrid, units, noise=None, sensors=25)

    def evidence():
        mean, covariance = c.prior(c.p.x)
        noise = c.model.likelihood.noise.item() / c.size**2
        return multivariate_normal(mean, covariance + noise * np.eye(25)).logpdf(c.p.y)

    before = evidence()
    assert not c.fit().training
    plain.fit()
    assert evidence() > before
    log_density = c.model.likelihood(c.model.forward(c.X)).log_prob(c.Y[:, 0])
    close(log_density + 25 * np.log(c.size), evidence(), 1e-6)
    expected = numpy(plain.model.posterior(plain.test).mean)
    close((c.model.posterior(c.test).mean - c.level) / c.size, expected, 1e-3)


@both_priors
@pytest.mark.twins(hybrid=False)
def test_a_failed_fit_is_retried_from_the_priors(bo, case, hybrid):
    c, direct, starts = case(hybrid, noise=None), case(hybrid, noise=None), []

    def fails_twice(mll, **options):
        starts.append(torch.cat([p.detach().flatten() for p in mll.parameters()]))
        if len(starts) < 3:
            raise linear_operator.utils.errors.NotPSDError
        return bo.optim.fit.fit_gpytorch_mll_scipy(mll, **options)

    c.fit(optimizer=fails_twice)
    direct.fit()
    assert (starts[0] != starts[1]).all() and (starts[1] != starts[2]).all()
    assert c.model.ensemble is c.ensemble
    close(c.model.posterior(c.test).mean, numpy(direct.model.posterior(c.test).mean), 1e-3)


def test_own_fit_and_saved_state_agree_with_the_hybrid_model(case):
    c, other = case(noise=None), case(noise=None)
    expected = HybridGP(c.X, c.Y, c.ensemble).fit().predict(c.test).mean
    other.model.load_state_dict(c.model.fit().state_dict())
    models = [c.model, other.model]
    if c.X.device.type != "simulated":  # whose tensors come out of a pickle on the CPU
        models.append(pickle.loads(pickle.dumps(c.model)))
    for model in models:
        close(model.posterior(c.test).mean[:, 0], numpy(expected))


@pytest.mark.parametrize(
    ("name", "units"),
    [("LogEI", LARGE), ("qLogNEI", SMALL), ("qNIPV", SMALL), ("qNIPV", LARGE)],
    ids=str,
)
@pytest.mark.no_twins
def test_optimize_acqf_does_as_well_as_a_grid(bo, case, units, name):
    c, kinds = case(units=units), bo.acquisition
    kind, argument = {
        "LogEI": (kinds.LogExpectedImprovement, c.Y.max() / c.size),
        "qLogNEI": (kinds.qLogNoisyExpectedImprovement, c.X),
        "qNIPV": (kinds.qNegIntegratedPosteriorVariance, c.test),
    }[name]
    acquisition = kind(c.model, argument, posterior_transform=c.unit)
    _, value = bo.optim.optimize_acqf(
        acquisition,
        c.bounds,
        1,
        4,
        64,
        options={"maxiter": 15},
        retry_on_optimization_warning=False,
    )
    with torch.no_grad():
        grid = acquisition(c.ensemble.nodes[:, None])
    assert value > grid.max() - 0.02 * (grid.max() - grid.median())


@pytest.mark.no_twins
def test_tighter_tolerances_reach_the_same_optimum_on_a_wide_domain(bo, case):
    places = []
    for extent in (1.0, 1e5):
        c = case(units=(1.0, 0.0, extent))
        acquisition = bo.acquisition.qNegIntegratedPosteriorVariance(c.model, c.test)
        options = {"gtol": 1e-5 / extent, "ftol": 1e-15}
        start = c.test[None, :1] + 0.02 * extent
        place, _ = bo.optim.optimize_acqf(
            acquisition, c.bounds, 1, 1, options=options, batch_initial_conditions=start
        )
        places.append(numpy(place) / extent)
    close(places[1], places[0], 1e-3)
    assert np.abs(places[0] - (c.p.test[0] + 0.02)).max() > 5e-3  # the search left its start


def test_without_readings_a_fit_keeps_the_prior(case):
    c = case(noise=None)
    c.model = as_built(c.cls(c.X[:0], c.Y[:0], c.ensemble))
    c.fit()
    close(c.model.posterior(c.test).distribution.covariance_matrix, c.prior(c.p.test)[1])
    assert repr(c.model).startswith("EnsembleSingleTaskGP(sensors=0")


def test_a_small_field_warns_of_botorchs_floors(bo, case):
    c = case(units=UNITS[1])
    with pytest.warns(PhIKWarning, match="ScalarizedPosteriorTransform"):
        bo.acquisition.LogExpectedImprovement(c.model, c.Y.max())(c.test[:, None])


def test_float32_neither_rounds_the_model_nor_spoils_the_fit(bo, case):
    c = case(units=UNITS[3], noise=None)
    acquisition = bo.acquisition.LogExpectedImprovement(c.model, c.Y.mean())
    with pytest.warns(PhIKWarning, match="stays in float64"):
        acquisition(c.test[:, None].float())
    assert c.model.ensemble is c.ensemble and torch.equal(c.model.train_targets, c.Y[:, 0])
    c.fit()
    expected, single = numpy(c.model.posterior(c.test).mean), c.ensemble.to(torch.float32)
    c.model, second = (as_built(c.cls(c.X.float(), c.Y.float(), single)) for _ in range(2))
    c.fit()
    close(c.model.posterior(c.test).mean, expected, 1e-3)
    assert c.model.ensemble is second.ensemble


def test_land_is_searched_on_the_nodes_or_by_clamping(bo, case):
    c = case()
    values = c.p.values.copy()
    values[:, 5:9, 3:6] = np.nan

    def acquisition(clamp):
        ensemble = Ensemble.from_grid(values, c.p.axes, clamp=clamp).to(c.X.device)
        model = c.cls(c.bounds, c.Y[:2], ensemble, 0.01)
        return bo.acquisition.LogExpectedImprovement(model, c.Y[:2].max())

    strict, clamped = acquisition(False), acquisition(True)
    with pytest.raises(OutOfDomainError):
        bo.optim.optimize_acqf(strict, c.bounds, 1, 2, 64)
    sea = strict.model.ensemble.nodes[~strict.model.ensemble.mask.flatten()]
    _, best = bo.optim.optimize_acqf_discrete(strict, 1, sea)
    close(best, strict(sea[:, None]).max().item())
    assert bo.optim.optimize_acqf(clamped, c.bounds, 1, 4, 128)[1] > best - 0.05


@pytest.mark.no_twins
def test_batches_and_model_lists_match_single_models(bo, case):
    c = case(noise=None)
    Y = torch.stack([c.Y, c.Y + 0.5])
    singles = [c.cls(c.X, y, c.ensemble) for y in Y]
    both = bo.models.ModelListGP(*singles)
    bo.fit_gpytorch_mll(gpytorch.mlls.SumMarginalLogLikelihood(both.likelihood, both))
    c.model = c.cls(c.X.expand(2, -1, -1), Y, c.ensemble, batch_shape=(2,))
    c.fit()
    close(c.model.posterior(c.test).mean[..., 0].T, numpy(both.posterior(c.test).mean), 1e-3)


def test_transforms_are_refused_however_they_arrive(bo, case):
    c, kinds = case(), bo.models.transforms
    for name, transform, why in [
        ("input_transform", kinds.Normalize(2), "transformed positions"),
        ("outcome_transform", kinds.Standardize(1), "own units"),
    ]:
        with pytest.raises(ValueError, match=why):
            c.cls(c.X, c.Y, c.ensemble, **{name: transform})
        for attach in (c.model.__setattr__, c.model.add_module, c.model.register_module):
            with pytest.raises(ValueError, match=why):
                attach(name, transform)
        setattr(c.model, name, None)
    close(c.model.posterior(c.test).mean[:, 0], c.dense(c.p.test)[0])


def test_bad_arguments_are_named(case):
    c = case()
    for Y in (c.Y[:, 0], c.Y.expand(-1, 2), c.Y[1:]):
        with pytest.raises(ValueError, match=r"train_Y must have shape \(..., 8, 1\)"):
            c.cls(c.X, Y, c.ensemble)
    with pytest.raises(ValueError, match="train_Yvar must have shape"):
        c.cls(c.X, c.Y, c.ensemble, c.Y[:, 0].abs())
    with pytest.raises(TypeError, match="must be an Ensemble"):
        c.cls(c.X, c.Y, c.Y.abs())
    with pytest.raises(TypeError, match="localization"):
        c.cls(c.X, c.Y, c.ensemble, hybrid=False, localization=0.3)
    with pytest.raises(ValueError, match="output_indices"):
        c.model.posterior(c.test, output_indices=[1])


def test_the_absence_of_botorch_names_the_extra(tmp_path):
    script = tmp_path / "script.py"
    script.write_text("import sys; sys.modules['botorch'] = None; import gpytorch_phik.botorch")
    result = run_script(script, tmp_path)
    assert "'botorch' extra" in result.stderr


def test_example_counts_the_readings_to_the_hot_spot(bo, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    example = importlib.import_module("hot_spot")
    counts = example.main(["--quick"])
    printed = capsys.readouterr().out
    assert all(name in printed for name in example.METHODS)
    assert all(len(found) == 2 and min(found) >= 1 for found in counts.values())
    assert np.isfinite(counts["EnsembleSingleTaskGP"]).any()


def test_a_released_state_of_a_batch_predicts_the_same(bo):
    model = CASES["botorch, batch"][0](SAVED["data"])
    model.load_state_dict(SAVED["cases"]["botorch, batch"]["state"])
    assert_as_released(model, "botorch, batch")


@pytest.mark.parametrize("name", ["botorch_hybrid", "botorch_plain"])
def test_a_state_of_format_2_predicts_the_same(bo, name, tmp_path):
    assert_as_in_format_2(name, tmp_path)


@both_priors
@pytest.mark.twins(hybrid=False)
def test_a_fold_does_not_see_its_held_out_reading(bo, case, hybrid):
    from botorch.cross_validation import batch_cross_validation, gen_loo_cv_folds

    c = case(hybrid, sensors=5)

    def first_fold(Y):
        mll, options = gpytorch.mlls.ExactMarginalLogLikelihood, {"ensemble": c.ensemble}
        result = batch_cross_validation(
            c.cls, mll, gen_loo_cv_folds(c.X, Y), model_init_kwargs=options | {"hybrid": hybrid}
        )
        assert result.model.likelihood.noise.shape == (5, 1)
        return numpy(torch.cat([result.posterior.mean[0], result.posterior.variance[0].sqrt()]))

    close(first_fold(c.Y + 2 * torch.eye(5, 1).to(c.Y)), first_fold(c.Y), 2e-3)


def test_fitting_leaves_a_network_alone_since_folds_would_share_it(bo):
    from gpytorch_phik.botorch import EnsembleSingleTaskGP

    net, x = torch.nn.Linear(2, 10).double(), torch.rand(8, 2, dtype=torch.float64)
    before = net.weight.detach().clone()
    model = EnsembleSingleTaskGP(x, x[:, :1].sin(), Ensemble.from_function(net, points=x))
    start = model.covar_module.physics_scale.item()
    bo.fit_gpytorch_mll(gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model))
    assert torch.equal(net.weight, before) and net.weight.requires_grad
    assert model.covar_module.physics_scale != start


@pytest.mark.parametrize("hybrid", [True, False])
def test_matheron_paths_have_the_posterior_and_serve_thompson_sampling(bo, hybrid):
    from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
    from botorch.optim import optimize_acqf
    from botorch.sampling.pathwise import draw_matheron_paths

    from gpytorch_phik.botorch import EnsembleSingleTaskGP

    p = Problem(points=6)
    model = EnsembleSingleTaskGP(p.x, p.y[:, None], p.ensemble, 1e-3, hybrid=hybrid)
    test = torch.tensor(p.test)
    draws, exact = draw_matheron_paths(model, torch.Size([4000]))(test), model.posterior(test).mvn
    size = float(exact.variance.detach().max())
    assert (draws.mean(0) - exact.mean).abs().max() < 0.06 * size**0.5
    assert (draws.T.cov() - exact.covariance_matrix).abs().max() < 0.08 * size
    paths = draw_matheron_paths(model, torch.Size([2, 3]))
    assert paths(test).shape == (2, 3, 6)
    torch.testing.assert_close(
        paths(test.view(2, 3, 1, 2)).flatten(), paths(test).view(6, 6).diag()
    )
    assert torch.autograd.gradcheck(paths, test.requires_grad_(), fast_mode=True)
    sampling, bounds = PathwiseThompsonSampling(model), torch.tensor([[0, 0], [1, 1]]).double()
    best, value = optimize_acqf(sampling, bounds, 2, 2, 32, options={"maxiter": 20})
    assert best.shape == (2, 2) and value >= sampling(test.view(3, 2, 2)).max()


def test_the_plain_model_takes_correlated_errors(bo):
    from gpytorch_phik.botorch import EnsembleSingleTaskGP

    p, errors = Problem(), 0.01 * (np.eye(8) + 0.5)
    model = EnsembleSingleTaskGP(
        p.x, p.y[:, None], p.ensemble, hybrid=False, noise_covariance=errors
    )
    mean, covariance = p.prior(np.vstack([p.x, p.test]))
    covariance[:8, :8] += errors
    found = model.posterior(torch.tensor(p.test)).mean[:, 0]
    np.testing.assert_allclose(numpy(found), condition(mean, covariance, p.y, 0.0)[0])


@pytest.mark.parametrize(("seed", "noise"), [(0, None), (1, 0.0), (2, None)])
def test_a_fit_succeeds_at_once_on_exact_readings_of_nearly_low_rank_runs(bo, seed, noise):
    from gpytorch_phik.botorch import EnsembleSingleTaskGP

    line, rng = np.linspace(0, 1, 200), np.random.default_rng(seed)
    truth, *runs = np.sin(np.outer(rng.uniform(2, 4, 11), line)).astype("f4").astype("f8")
    ensemble, index = Ensemble.from_grid(runs, [line]), rng.permutation(200)[:30]
    x, y = torch.tensor(line[index, None]), torch.tensor(truth[index])
    kernel = HybridKernel(EmpiricalEnsembleKernel(ensemble))
    for model in (
        EnsembleSingleTaskGP(x, y[:, None], ensemble, noise),
        UserGP(x, y, EnsembleLikelihood(ensemble, noise), ensemble, kernel),
    ):
        model.transform_inputs = lambda X: X
        mll = gpytorch.ExactMarginalLogLikelihood(model.likelihood, model)
        bo.fit_gpytorch_mll(mll, max_attempts=1)
        assert abs(numpy(model(ensemble.nodes).mean) - truth).max() < 1e-5
