"""Ordinary GPyTorch training and calls, where an ensemble's modules meet GPyTorch's own."""

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import InducingPointKernel, MaternKernel, RBFKernel, ScaleKernel
from gpytorch.variational import CholeskyVariationalDistribution, VariationalStrategy
from linear_operator import to_linear_operator
from linear_operator.utils.errors import NanError, NotPSDError
from numpy.testing import assert_allclose
from torch.testing import assert_close

from dense import Problem, UserGP, numpy
from gpytorch_phik import (
    EmpiricalEnsembleKernel,
    Ensemble,
    EnsembleLikelihood,
    EnsembleMean,
    HybridGP,
    HybridKernel,
    LocalizedEnsembleKernel,
    PhIKGP,
)

PROBLEM = Problem()
ENSEMBLE = PROBLEM.ensemble
X, Y, TEST = (torch.tensor(part) for part in (PROBLEM.x, PROBLEM.y, PROBLEM.test))


def network_ensemble():
    net = torch.nn.Sequential(torch.nn.Linear(2, 8), torch.nn.Tanh(), torch.nn.Linear(8, 9))
    return Ensemble.from_function(net.double(), points=TEST)


class WithTerm(gpytorch.Module):
    """A mean with a further term, whose `size` is learnable."""

    def __init__(self, ensemble, term, size):
        super().__init__()
        self.base, self.term = EnsembleMean(ensemble), term
        self.size = torch.nn.Parameter(torch.tensor(size, dtype=torch.float64))

    def forward(self, x):
        return self.term(self.base, x, self.size)


TERMS = {
    "offset": lambda mean, x, size: mean(x) + size,
    "factor": lambda mean, x, size: mean(x) * (1 + size),
    "shift": lambda mean, x, size: mean(x + 0.01 * size),
}


@pytest.mark.parametrize("term", TERMS)
@pytest.mark.parametrize("network", [True, False])
def test_a_learnable_term_that_is_zero_gets_its_gradient(term, network):
    ensemble = network_ensemble() if network else ENSEMBLE

    def model(size):
        mean = WithTerm(ensemble, TERMS[term], size)
        return UserGP(X, Y, EnsembleLikelihood(ensemble, 0.01), ensemble, mean=mean).eval()

    expected = (model(1e-5)(TEST).mean - model(-1e-5)(TEST).mean).sum() / 2e-5
    at_zero = model(0.0)
    with gpytorch.settings.detach_test_caches(False):
        (found,) = torch.autograd.grad(at_zero(TEST).mean.sum(), at_zero.mean_module.size)
    assert_close(found, expected, rtol=1e-5, atol=1e-8)


def test_a_fixed_term_that_is_zero_at_the_sensors_gets_its_slope():
    def total(x):
        mean = WithTerm(ENSEMBLE, lambda mean, x, _: mean(x) + 3 * (x[..., 0] - 0.3), 0.0)
        model = UserGP(x, Y[:1], EnsembleLikelihood(ENSEMBLE, 0.01), ENSEMBLE, mean=mean)
        return model.eval()(TEST).mean.sum()

    x = torch.tensor([[0.3, 0.4]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(total, x)


def test_a_ready_made_model_does_not_pass_over_a_learnable_term_that_is_zero():
    class Shifted(PhIKGP):
        def forward(self, x):
            prior = super().forward(x)
            return type(prior)(prior.mean + self.shift, prior.lazy_covariance_matrix)

    model = Shifted(X, Y, ENSEMBLE, 0.01)
    model.shift = torch.nn.Parameter(torch.zeros(()))
    with pytest.raises(TypeError, match="gives another prior"):
        model.eval()(TEST)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("raw", [-1e6, -800.0, 800.0, 1e6])
def test_no_raw_value_makes_a_hyperparameter_zero_or_infinite(raw, dtype):
    kernel = HybridKernel(EmpiricalEnsembleKernel(ENSEMBLE.to(dtype)))
    kernel.raw_physics_scale.data.fill_(raw)
    value = kernel.physics_scale
    assert 0 < value < np.inf and torch.autograd.grad(value.log(), kernel.raw_physics_scale)[0] > 0
    kernel.physics_scale = value.detach()
    assert_close(kernel.raw_physics_scale.detach(), torch.tensor(raw, dtype=dtype))


def marginal_likelihood(model):
    mll = gpytorch.ExactMarginalLogLikelihood(model.likelihood, model)
    return mll(model(*model.train_inputs), model.train_targets)


@pytest.mark.parametrize("wrap", [HybridKernel, ScaleKernel])
def test_a_failed_factorisation_raises_gpytorchs_errors_and_torchs(wrap):
    kernel = wrap(EmpiricalEnsembleKernel(ENSEMBLE)).double()
    next(kernel.parameters()).data.fill_(torch.nan)
    with pytest.raises(NanError) as caught:
        marginal_likelihood(UserGP(X, Y, EnsembleLikelihood(ENSEMBLE), ENSEMBLE, kernel))
    assert isinstance(caught.value, torch.linalg.LinAlgError)
    indefinite = MultivariateNormal(0 * Y, to_linear_operator(2 - torch.eye(8).double()))
    with pytest.raises(NotPSDError) as caught:
        EnsembleLikelihood(ENSEMBLE, 0.01)(indefinite).log_prob(Y)
    assert isinstance(caught.value, torch.linalg.LinAlgError)


def with_starting_terms():
    kernel = LocalizedEnsembleKernel(ENSEMBLE)
    kernel.fitted = True
    kernel.weights[..., 1:] *= 1e-12
    return kernel


@pytest.mark.parametrize("inner", [lambda: EmpiricalEnsembleKernel(ENSEMBLE), with_starting_terms])
def test_the_likelihood_is_smooth_where_the_runs_all_but_explain_the_readings(inner):
    problem = Problem(sensors=40)
    x, y = torch.tensor(problem.x), torch.tensor(problem.members_at(problem.x)[:, 0])
    kernel = HybridKernel(inner(), offset=True, rho=True)
    model = UserGP(x, y, EnsembleLikelihood(ENSEMBLE), ENSEMBLE, kernel)
    kernel.correction_scale = model.likelihood.relative_noise = 1e-12

    def at(raw):
        kernel.raw_physics_scale.data.fill_(raw)
        return marginal_likelihood(model)

    (slope,) = torch.autograd.grad(at(0.0), kernel.raw_physics_scale)
    assert_close((at(1e-5) - at(-1e-5)) / 2e-5, slope, rtol=1e-4, atol=0)


def test_keeping_the_low_ranks_apart_gives_the_dense_likelihood():
    problem = Problem(sensors=40)
    stack = Ensemble.stack(
        {"u": ENSEMBLE, "v": Ensemble.from_grid(problem.values**2, problem.axes)}
    )
    x = torch.tensor(np.column_stack([problem.x, np.arange(40) % 2]))
    kernel = HybridKernel(EmpiricalEnsembleKernel(stack), offset=True, rho=True)
    kernel.correction_scale = 1e-8
    prior = MultivariateNormal(stack.mean(x), kernel(x) + 1e-8 * RBFKernel().double()(x))
    matrix = numpy(prior.covariance_matrix) + 1e-9 * np.eye(40)
    residual = np.linalg.cholesky(matrix) @ np.random.default_rng(0).normal(size=40)
    expected = (
        residual @ np.linalg.solve(matrix, residual) + np.linalg.slogdet(2 * np.pi * matrix)[1]
    )
    found = EnsembleLikelihood(stack, 1e-9)(prior).log_prob(prior.mean + torch.tensor(residual))
    assert_allclose(numpy(found), -expected / 2, rtol=1e-5)


@pytest.mark.parametrize("errors", [{}, {"noise_covariance": 0.01 * (np.eye(8) + 0.5)}])
def test_fast_variances_of_float64_runs_beside_a_float32_kernel(errors):
    kernel = EmpiricalEnsembleKernel(ENSEMBLE) + ScaleKernel(MaternKernel())
    model = UserGP(X, Y, EnsembleLikelihood(ENSEMBLE, **errors), ENSEMBLE, kernel)
    expected = model.eval()(TEST).variance
    with torch.no_grad(), gpytorch.settings.fast_pred_var():
        assert_close(model.train().eval()(TEST).variance, expected, rtol=1e-6, atol=0)


def test_a_fantasy_does_not_follow_a_parents_kernel_that_is_no_submodule():
    class Listed(UserGP):
        def forward(self, x):
            return MultivariateNormal(self.mean_module(x), self.kernels[0](x))

    def model(count):
        made = Listed(X[:count], Y[:count], EnsembleLikelihood(ENSEMBLE, 0.01), ENSEMBLE).eval()
        made.kernels = [HybridKernel(EmpiricalEnsembleKernel(ENSEMBLE))]
        return made

    parent = model(6)
    parent(TEST)
    child = parent.get_fantasy_model(X[6:], Y[6:])
    parent.kernels[0].physics_scale = 5.0
    assert_close(child(TEST).mean, model(8)(TEST).mean)


class Sparse(gpytorch.models.ApproximateGP):
    def __init__(self, points, ensemble, kernel):
        values = CholeskyVariationalDistribution(len(points))
        super().__init__(VariationalStrategy(self, points, values, learn_inducing_locations=False))
        self.mean_module, self.covar_module = EnsembleMean(ensemble), kernel

    forward = UserGP.forward


@pytest.mark.parametrize(("dtype", "size"), [(torch.float32, 1e3), (torch.float64, 1e7)])
@pytest.mark.parametrize("wrap", [lambda kernel: kernel, ScaleKernel])
def test_more_inducing_points_than_members_serve_a_large_field(wrap, dtype, size):
    ensemble = Problem(scale=size).ensemble.to(dtype)
    kernel, points = wrap(EmpiricalEnsembleKernel(ensemble)).to(dtype), ensemble.nodes.to(dtype)
    expected = kernel(TEST.to(dtype), diag=True)
    found = Sparse(points, ensemble, kernel).to(dtype).eval()(TEST.to(dtype)).variance
    assert_close(found, expected, rtol=1e-2, atol=0)  # untrained, it is the prior
    sgpr = InducingPointKernel(kernel, points, EnsembleLikelihood(ensemble)).eval()
    assert_close(sgpr(TEST.to(dtype), diag=True), expected, rtol=1e-2, atol=0)


def test_keywords_of_a_call_reach_the_kernels_inside():
    class Loud(RBFKernel):
        def forward(self, x1, x2, gain=1.0, **params):
            return gain * super().forward(x1, x2, **params)

    plain = EmpiricalEnsembleKernel(ENSEMBLE)
    assert_close(plain(X, gain=2.0).to_dense(), plain(X).to_dense())
    for kernel in (HybridKernel(plain, Loud()), plain + Loud().double()):
        for diag in (True, False):
            runs, once, twice = (
                k(X, diag=diag, **params).to_dense()
                for k, params in ((plain, {}), (kernel, {}), (kernel, {"gain": 2.0}))
            )
            assert_close(twice - runs, 2 * (once - runs))


@pytest.mark.slow
@pytest.mark.parametrize("built_inside", [True, False])
@pytest.mark.parametrize(
    "make",
    [
        HybridGP,
        lambda *data: HybridGP(*data, correction=MaternKernel(), localization=None),
        lambda *data: HybridGP(
            *data, robust=True, covariates={"h": PROBLEM.truth**2}, localization=None
        ),
        lambda *data: PhIKGP(*data).calibrate(),
    ],
)
def test_a_fit_in_inference_mode_is_the_same(make, built_inside):
    expected = make(X, Y, ENSEMBLE).fit().predict()
    with torch.inference_mode(built_inside):
        model = make(X.clone(), Y.clone(), Problem().ensemble)
    with torch.inference_mode():
        found = model.fit().predict()
    assert_close((found.mean, found.stddev), (expected.mean, expected.stddev))
    assert_close(model.fit().predict().mean, expected.mean)
