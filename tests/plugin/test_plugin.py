"""The modules in a user's own ExactGP, under GPyTorch's default settings."""

import copy
import io
import subprocess
import sys
import warnings
from pathlib import Path

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.kernels import LinearKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

from dense import Problem, UserGP, condition, numpy
from gpytorch_phik import (
    EmpiricalEnsembleKernel,
    EnsembleLikelihood,
    EnsembleMean,
    HybridKernel,
    OutOfDomainError,
    PhIKWarning,
)


def gaussian(problem, noise):
    likelihood = GaussianLikelihood(noise_constraint=gpytorch.constraints.Positive()).double()
    likelihood.noise = torch.tensor(noise, dtype=torch.float64)
    return likelihood.to(problem.device)


def fixed(problem, noise):
    return FixedNoiseGaussianLikelihood(problem.tensor(np.full(len(problem.y), noise)))


def ours(problem, noise):
    return EnsembleLikelihood(problem.ensemble, noise)


def build(problem, noise=1e-4, likelihood=ours, **modules):
    x, y = problem.tensor(problem.x), problem.tensor(problem.y)
    return UserGP(x, y, likelihood(problem, noise), problem.ensemble, **modules).eval()


def scaled(problem, factor):
    kernel = ScaleKernel(EmpiricalEnsembleKernel(problem.ensemble), batch_shape=np.shape(factor))
    kernel.to(problem.device, torch.float64).outputscale = problem.tensor(np.array(factor))
    return kernel


def assert_posterior(output, expected, rtol=1e-6):
    assert_allclose(numpy(output.mean), expected[0], rtol=rtol)
    assert_allclose(numpy(output.variance), np.diag(expected[1]), rtol=rtol)


def log_likelihood(model):
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model.train())
    return mll(model(*model.train_inputs), model.train_targets) * model.train_targets.shape[-1]


@pytest.mark.parametrize("likelihood", [gaussian, fixed, ours])
@pytest.mark.parametrize(
    ("members", "sensors"), [(20, 8), (20, 20), (20, 60), (20, 850), (900, 850)]
)
@pytest.mark.twins(sensors=8)
@pytest.mark.twins(sensors=60)
def test_posterior_and_likelihood_are_the_dense_ones(device, likelihood, members, sensors):
    problem = Problem(members, sensors, device=device)
    model = build(problem, 1e-4, likelihood)
    output, expected = model(problem.tensor(problem.test)), problem.posterior(1e-4)
    assert_posterior(output, expected)
    assert_allclose(numpy(output.covariance_matrix), expected[1], atol=1e-6 * expected[1].max())
    mean, covariance = problem.prior(problem.x)
    exact = multivariate_normal(mean, covariance + 1e-4 * np.eye(sensors)).logpdf(problem.y)
    assert_allclose(numpy(log_likelihood(model)), exact, rtol=1e-7)


@pytest.mark.slow
def test_exactness_owes_nothing_to_botorch_and_no_extra_is_imported_or_setting_changed():
    script = """
import sys, gpytorch, linear_operator
def state():
    kinds = [*vars(gpytorch.settings).values(), *vars(linear_operator.settings).values()]
    return [(k.__dict__.get("_state"), k.__dict__.get("_global_value")) for k in kinds
            if isinstance(k, type)]
before = state()
sys.path.append("..")
import gpytorch_phik.plots
from test_plugin import *
problem = Problem(20, 900)
output = build(problem, 1e-6, gaussian)(problem.tensor(problem.test))
assert_posterior(output, problem.posterior(1e-6), rtol=1e-5)
assert state() == before
assert not {"botorch", "xarray", "dask", "meshio", "matplotlib"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parent, check=True)


@pytest.fixture
def defaults():
    """GPyTorch's default solver settings, which importing BoTorch changes for the process."""
    with gpytorch.settings.max_cholesky_size(800), gpytorch.settings.fast_computations():
        yield


def rbf(problem):
    return RBFKernel().to(problem.device, torch.float64)


COMBINATIONS = {
    "sum": (lambda k, r: k + r, lambda k, r: k + r),
    "reversed sum": (lambda k, r: r + k, lambda k, r: k + r),
    "product": (lambda k, r: k * r, lambda k, r: k * r),
    "reversed product": (lambda k, r: r * k, lambda k, r: k * r),
    "twice": (lambda k, r: k + k, lambda k, r: 2 * k),
    "square": (lambda k, r: k * k, lambda k, r: k * k),
}


@pytest.mark.parametrize("sensors", [12, 820])
@pytest.mark.parametrize("name", COMBINATIONS)
@pytest.mark.twins(sensors=12)
def test_sums_and_products_are_exact_with_our_likelihood(device, defaults, name, sensors):
    problem = Problem(sensors=sensors, device=device)
    combine, dense = COMBINATIONS[name]
    kernel = combine(EmpiricalEnsembleKernel(problem.ensemble), rbf(problem))
    model = build(problem, kernel=kernel)
    both = np.vstack([problem.x, problem.test])
    mean, covariance = problem.prior(both)
    covariance = dense(covariance, numpy(rbf(problem)(problem.tensor(both)).to_dense()))
    assert_posterior(
        model(problem.tensor(problem.test)), condition(mean, covariance, problem.y, 1e-4)
    )


@pytest.mark.parametrize("name", ["sum", "reversed sum", "product"])
def test_conjugate_gradients_that_we_cannot_prevent_get_a_warning(defaults, name):
    problem = Problem(sensors=820)
    kernel = COMBINATIONS[name][0](EmpiricalEnsembleKernel(problem.ensemble), rbf(problem))
    with pytest.warns(PhIKWarning, match="conjugate gradients"):
        build(problem, 1e-2, gaussian, kernel=kernel)(problem.tensor(problem.test))


def test_eager_kernels_stay_exact_above_800(device, defaults):
    problem = Problem(sensors=820, device=device)
    with gpytorch.settings.lazily_evaluate_kernels(False):
        output = build(problem, 1e-3, gaussian)(problem.tensor(problem.test))
        assert_posterior(output, problem.posterior(1e-3))


@pytest.mark.parametrize("sensors", [8, 60])
def test_a_batched_scale_kernel_scales_the_covariance(device, sensors):
    problem = Problem(sensors=sensors, device=device)
    output = build(problem, kernel=scaled(problem, [0.3, 1.8, 5.0]))(problem.tensor(problem.test))
    for i, factor in enumerate([0.3, 1.8, 5.0]):
        assert_posterior(output[i], problem.posterior(1e-4, factor=factor))


def test_the_likelihoods_gradient_is_the_dense_one(device):
    problem = Problem(sensors=40, device=device)
    model = build(problem, 1e-2, gaussian, kernel=scaled(problem, 1.8))
    found = torch.autograd.grad(log_likelihood(model), list(model.parameters()))
    mean, covariance = map(problem.tensor, problem.prior(problem.x))
    total = model.covar_module.outputscale * covariance + model.likelihood.noise.expand(40).diag()
    dense = torch.distributions.MultivariateNormal(mean, total).log_prob(model.train_targets)
    for got, expected in zip(
        found, torch.autograd.grad(dense, list(model.parameters())), strict=True
    ):
        assert_allclose(numpy(got), numpy(expected), rtol=1e-8)


@pytest.mark.parametrize("sensors", [8, 60])
@pytest.mark.parametrize("noise", [1e-14, 0.0])
def test_vanishing_noise_gives_the_least_squares_limit(device, sensors, noise):
    problem = Problem(sensors=sensors, device=device)
    at_sensors, at_test = problem.members_at(problem.x), problem.members_at(problem.test)
    weights = np.linalg.lstsq(
        at_sensors - at_sensors.mean(1, keepdims=True), problem.y - at_sensors.mean(1), rcond=1e-10
    )[0]
    expected = at_test.mean(1) + (at_test - at_test.mean(1, keepdims=True)) @ weights
    output = build(problem, noise)(problem.tensor(problem.test))
    assert_allclose(numpy(output.mean), expected, rtol=1e-8)


@pytest.mark.parametrize("hybrid", [False, True])
def test_prediction_forms_no_test_by_test_matrix(monkeypatch, hybrid):
    monkeypatch.setenv("GPYTORCH_PHIK_MAX_GIB", "0.05")
    problem = Problem(points=200_000)  # the matrix would take 320 GB
    kernel = EmpiricalEnsembleKernel(problem.ensemble)
    model = build(problem, kernel=ScaleKernel(HybridKernel(kernel) if hybrid else kernel).double())
    output = model.likelihood(model(problem.tensor(problem.test)))
    few = model.likelihood(model(problem.tensor(problem.test[-5:])))
    assert_allclose(numpy(output.variance[-5:]), numpy(few.variance))


def test_a_sum_with_a_root_operator_works_on_a_large_field():
    problem = Problem(sensors=60, scale=1e5)
    kernel = EmpiricalEnsembleKernel(problem.ensemble) + LinearKernel().double()
    linear = numpy(kernel.kernels[1].variance)[0, 0] * problem.x @ problem.x.T
    got = kernel(problem.tensor(problem.x)).to_dense()
    assert_allclose(numpy(got), problem.prior(problem.x)[1] + linear, atol=1e-3)


@pytest.mark.parametrize("scale", [1e-6, 1e5])
def test_our_likelihood_and_samples_follow_the_fields_scale(device, scale):
    problem = Problem(scale=scale, device=device)
    model, test = build(problem, None), problem.tensor(problem.test)
    noise = 0.02 * problem.values.var(0, ddof=1).mean()
    with gpytorch.settings.min_variance(0, 0, 0):
        output, expected = model(test), problem.posterior(noise)
        assert_posterior(output, expected)
    prior = model.forward(test)
    for distribution, covariance in [
        (output, expected[1]),
        (model.likelihood(output), expected[1] + noise * np.eye(15)),
        (prior, problem.prior(problem.test)[1]),
    ]:
        base = torch.randn(8000, 15, dtype=torch.float64, device=device)
        for drawn in (distribution.sample(base.shape[:1]), distribution.sample(base_samples=base)):
            assert_allclose(np.cov(numpy(drawn).T), covariance, atol=0.07 * covariance.max())


@pytest.mark.parametrize(
    ("likelihood", "noise", "message"),
    [(gaussian, 1e-4, "EnsembleLikelihood"), (ours, None, "min_variance")],
)
def test_gpytorchs_absolute_floors_get_a_warning(likelihood, noise, message):
    problem = Problem(scale=1e-6)
    with pytest.warns(PhIKWarning, match=message):
        build(problem, noise, likelihood)(problem.tensor(problem.test))


def test_a_kernel_without_parameters_reports_its_dtype_and_device(device):
    kernel = EmpiricalEnsembleKernel(Problem(device=device).ensemble)
    assert (kernel.dtype, kernel.device.type) == (torch.float64, device.type)
    assert kernel.float().dtype == torch.float32


def test_copies_share_the_ensemble_but_not_their_casts():
    problem = Problem()
    kernel = EmpiricalEnsembleKernel(problem.ensemble, batch_shape=[2], active_dims=[0, 1])
    model = build(problem)
    model(problem.tensor(problem.test))
    fantasy = model.get_fantasy_model(problem.tensor(problem.test[:2]), torch.ones(2).double())
    for other in (kernel[0], kernel.expand_batch((3, 2)), fantasy.covar_module):
        assert other.ensemble is problem.ensemble
    single = copy.deepcopy(model).float()
    assert single.mean_module.ensemble is single.covar_module.ensemble is single.likelihood.ensemble
    assert (single.covar_module.dtype, model.covar_module.dtype) == (torch.float32, torch.float64)


@pytest.mark.parametrize("likelihood", [gaussian, fixed, ours])
def test_fantasy_models_equal_conditioning_on_everything(device, likelihood):
    whole, part = Problem(sensors=30, device=device), Problem(sensors=30, device=device)
    part.x, part.y = part.x[:12], part.y[:12]
    model, test = build(part, 1e-3, likelihood), whole.tensor(whole.test)
    model(test)
    noise = {"noise": whole.tensor(np.full(18, 1e-3))} if likelihood is fixed else {}
    readings = whole.tensor(np.stack([whole.y[12:] + 1, whole.y[12:]]))
    fantasy = model.get_fantasy_model(whole.tensor(whole.x[12:]), readings, **noise)
    assert_posterior(fantasy(test)[1], whole.posterior(1e-3))
    assert_posterior(model(test), part.posterior(1e-3))


def test_the_state_is_small_loads_safely_and_knows_its_ensemble():
    problem = Problem(members=200)
    model, file = build(problem, None, kernel=scaled(problem, 1.8)), io.BytesIO()
    torch.save(model.state_dict(), file)
    assert file.tell() < problem.values.nbytes / 10
    state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    again, test = Problem(members=200), problem.tensor(problem.test)
    for dtype in (torch.float32, torch.float64):
        fresh = build(again, None, kernel=scaled(again, 1.0)).to(dtype)
        fresh.load_state_dict(state)
    assert torch.equal(fresh(test).mean, model(test).mean)
    other = Problem(members=200, seed=1)
    with pytest.raises(RuntimeError, match="saved with another ensemble"):
        build(other, None, kernel=scaled(other, 1.0)).load_state_dict(state)


def test_a_cast_or_a_new_noise_after_a_prediction_leaves_nothing_stale(device):
    problem = Problem(device=device)
    model, test = build(problem, 1e-2), problem.tensor(problem.test)
    model(test)
    model.likelihood.noise = 0.1
    assert_posterior(model(test), problem.posterior(0.1))
    output = model.float()(test.float())
    assert output.mean.dtype == output.variance.dtype == torch.float32
    assert_posterior(output, problem.posterior(0.1), rtol=1e-4)


@pytest.mark.parametrize("wrap", [lambda k: k, lambda k: ScaleKernel(k).double(), HybridKernel])
def test_active_dims_survive_an_error(wrap):
    problem = Problem()
    kernel = wrap(EmpiricalEnsembleKernel(problem.ensemble, active_dims=[2, 1]))
    plain = wrap(EmpiricalEnsembleKernel(problem.ensemble))
    wide = problem.tensor(np.column_stack([np.full(8, 7.0), problem.x[:, ::-1]]))
    with pytest.raises(OutOfDomainError):
        kernel(wide + 5).to_dense()
    assert torch.equal(kernel(wide).to_dense(), plain(problem.tensor(problem.x)).to_dense())
    mean = EnsembleMean(problem.ensemble, active_dims=[2, 1])(wide)
    assert_allclose(mean, problem.prior(problem.x)[0])


@pytest.mark.parametrize("hybrid", [False, True])
def test_the_diagonal_of_three_points_under_a_batch_of_three(hybrid):
    problem = Problem(sensors=3, points=3)
    kernel = EmpiricalEnsembleKernel(problem.ensemble, batch_shape=[3])
    if hybrid:
        kernel = HybridKernel(kernel, RBFKernel(batch_shape=torch.Size([3])))
    x, other = problem.tensor(problem.x), problem.tensor(problem.test)
    for second in (x, other):
        expected = kernel(x, second).to_dense().diagonal(dim1=-1, dim2=-2)
        torch.testing.assert_close(kernel(x, second, diag=True), expected)


@pytest.mark.parametrize("diag", [False, True])
def test_equal_inputs_get_their_own_gradients(diag):
    problem = Problem(sensors=3)
    kernel, x = EmpiricalEnsembleKernel(problem.ensemble), problem.tensor(problem.x)
    inputs = (x.clone().requires_grad_(), x.clone().requires_grad_())
    assert torch.autograd.gradcheck(lambda a, b: kernel(a, b, diag=diag).to_dense(), inputs)


def test_unknown_options_and_last_dim_is_batch_are_refused():
    problem = Problem()
    with pytest.raises(TypeError, match="active_dim"):
        EmpiricalEnsembleKernel(problem.ensemble, active_dim=[0])
    kernel, x = EmpiricalEnsembleKernel(problem.ensemble), problem.tensor(problem.x)
    with pytest.raises(ValueError, match="last_dim_is_batch"):
        kernel(x, last_dim_is_batch=True)


@pytest.mark.parametrize("policy", ["ignore", "mask"])
def test_a_missing_reading_counts_in_neither_mean_nor_variance(device, policy):
    problem = Problem(device=device)
    problem.y[[2, 5]] = np.nan
    model = build(problem)
    problem.x, problem.y = (np.delete(part, [2, 5], 0) for part in (problem.x, problem.y))
    with gpytorch.settings.observation_nan_policy(policy):
        assert_posterior(model(problem.tensor(problem.test)), problem.posterior(1e-4))
        assert_allclose(numpy(log_likelihood(model)), numpy(log_likelihood(build(problem))))


def test_noise_per_sensor_is_not_silently_applied_to_other_points():
    problem = Problem()
    model = build(problem, np.linspace(0.01, 0.1, 8))
    output = model(problem.tensor(problem.test))
    assert_posterior(output, problem.posterior(np.linspace(0.01, 0.1, 8)))
    with pytest.raises(ValueError, match="8 sensors, and these 15 points are others"):
        model.likelihood(output)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_allclose(model.likelihood(output, noise=0.5).variance, output.variance + 0.5)


def test_products_and_lanczos_are_not_taken_for_conjugate_gradients(defaults):
    problem = Problem(sensors=820)
    kernel = EmpiricalEnsembleKernel(problem.ensemble) + rbf(problem)
    matrix = kernel(problem.tensor(problem.x)).evaluate_kernel()
    with warnings.catch_warnings():
        warnings.simplefilter("error", PhIKWarning)
        for value in (0.0, 1.0, 1.0):
            vector = torch.full((820, 1), value, dtype=torch.float64, requires_grad=True)
            (matrix @ vector).sum().backward(retain_graph=True)
        matrix.root_decomposition(method="lanczos")
