"""Nothing that a model remembers outlives what it was made from."""

import gc
import weakref

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel
from linear_operator.operators import DiagLinearOperator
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
    PhIKGP,
    select_sensors,
)
from unfitted import paper_gp, unfitted_hybrid

pytestmark = pytest.mark.filterwarnings("ignore:The readings")

P = Problem()
X, Y, TEST = map(P.tensor, (P.x, P.y, P.test))


def network():
    return torch.nn.Sequential(torch.nn.Linear(2, 12), torch.nn.Tanh()).double()


def test_a_function_that_is_a_module_may_be_trained():
    net = network()
    model = paper_gp(X, Y, Ensemble.from_function(net, points=TEST))
    model.predict()
    with torch.no_grad():
        net[0].weight *= 3
    fresh = paper_gp(X, Y, Ensemble.from_function(net, points=TEST))
    assert_close(model.predict().mean, fresh.predict().mean)
    assert_close(model.ensemble.variance(), fresh.ensemble.variance(TEST))


def test_the_state_carries_the_options_and_where_a_function_took_its_scale():
    ensemble = Ensemble.from_function(network())
    model = unfitted_hybrid(X[:3], Y[:3], ensemble, shaped=True, localization=0.2)
    model.set_train_data(X, Y, strict=False)
    fresh = unfitted_hybrid(X, Y, ensemble)
    fresh.load_state_dict(model.state_dict())
    assert_close(fresh.predict(TEST).mean, model.predict(TEST).mean)


def test_options_that_are_not_tensors_take_effect():
    model = unfitted_hybrid(X, Y, P.ensemble, correction=MaternKernel())
    model.predict()
    model.covar_module.localization, model.covar_module.correction.nu = 0.1, 0.5
    fresh = unfitted_hybrid(X, Y, P.ensemble, correction=MaternKernel(nu=0.5), localization=0.1)
    assert_close(model.predict().mean, fresh.predict().mean)
    model.mean_module = EnsembleMean(Problem(seed=1).ensemble)
    with pytest.raises(TypeError, match="its own mean and kernel"):
        model.predict()


def test_a_noise_assigned_later_is_checked():
    model = PhIKGP(X, Y, P.ensemble, 0.1)
    model.likelihood.noise = torch.ones(5)
    with pytest.raises(ValueError, match="one variance for each sensor"):
        model.predict()
    with pytest.raises(ValueError, match="5 entries, but there are 8"):
        UserGP(X, Y, model.likelihood, P.ensemble).eval()(TEST)


def test_inference_mode_does_not_spoil_later_gradients():
    model, test = PhIKGP(X, Y, P.ensemble).calibrate().eval(), TEST.clone().requires_grad_()
    with torch.inference_mode():
        model.sample(1, TEST)
    model(test).rsample().sum().backward()
    assert test.grad.isfinite().all() and test.grad.any()


@pytest.mark.parametrize("noise", [None, 0.01])
def test_calibrated_error_bars_have_their_gradients(noise):
    def variance(x):
        y = (3 * Y).index_fill(0, torch.tensor(2), np.nan)
        return paper_gp(x, y, P.ensemble, noise).calibrate().eval()(TEST).variance

    assert torch.autograd.gradcheck(variance, X.clone().requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("learned", ["warp", "sensors"])
def test_a_users_model_can_be_differentiated_twice(learned):
    warp = torch.tensor(0.9, dtype=torch.float64, requires_grad=True)

    class Warped(UserGP):
        def forward(self, x):
            return super().forward(x * warp if learned == "warp" else x)

    x, test = X.clone().requires_grad_(learned == "sensors"), TEST.clone().requires_grad_()
    model = Warped(x, Y, EnsembleLikelihood(P.ensemble), P.ensemble).eval()
    wanted = x if learned == "sensors" else test
    assert_close(*(torch.autograd.grad(model(test).mean.sum(), wanted) for _ in range(2)))


def test_a_posterior_keeps_its_test_points():
    test = TEST.clone()
    output = PhIKGP(X, Y, P.ensemble).eval()(test)
    test.mul_(0.5)
    assert_close(output.covariance_matrix.diagonal(), output.variance)


@pytest.mark.parametrize("make", [PhIKGP, unfitted_hybrid])
def test_expanded_and_length_one_batches_stay_in_the_result(make):
    assert make(X.expand(3, -1, -1), Y, P.ensemble).predict(TEST).stddev.shape == (3, 15)
    assert make(X[None], Y, P.ensemble).predict().mean.shape == (1, 13, 9)
    model = make(X, Y.expand(2, 3, -1), P.ensemble).eval()
    noisy = model.likelihood(model(TEST)).lazy_covariance_matrix
    assert_close(noisy.solve(TEST), torch.linalg.solve(noisy.to_dense(), TEST))


def test_solves_are_exact_without_noise_and_with_a_negative_diagonal():
    x = torch.rand(850, 2, dtype=torch.float64)
    covariance = HybridKernel(EmpiricalEnsembleKernel(P.ensemble))(x).evaluate_kernel()
    dense = numpy(covariance.to_dense())
    assert_allclose(numpy(covariance.logdet()), np.linalg.slogdet(dense)[1], rtol=1e-7)
    lowered = covariance[:8, :8] + DiagLinearOperator(torch.full((8,), -1e-3, dtype=torch.float64))
    assert_allclose(numpy(lowered.solve(Y)), np.linalg.solve(dense[:8, :8] - 1e-3 * np.eye(8), P.y))


def test_a_stacks_noise_is_never_read_from_the_wrong_column():
    stack = Ensemble.stack({"u": P.ensemble, "v": P.ensemble})
    x = torch.nn.functional.pad(stack.inputs("v", X), (0, 1))
    kernel = EmpiricalEnsembleKernel(stack, active_dims=[-4, -3, -2]) * RBFKernel(active_dims=[3])
    prior = gpytorch.distributions.MultivariateNormal(Y, kernel.double()(x))
    with pytest.raises(ValueError, match="one noise for each sensor"):
        EnsembleLikelihood(stack, {"u": 0.01, "v": 100.0})(prior)


@pytest.mark.slow
@pytest.mark.parametrize("make", [PhIKGP, HybridGP])
def test_a_dropped_model_frees_its_ensemble_at_once(make):
    make(X, Y, P.ensemble).fit()  # imports on first use leave frames behind
    gc.disable()
    try:
        model = make(X, Y, Problem().ensemble).fit()
        model.get_fantasy_model(TEST, TEST[:, 0]).predict()
        select_sensors(model, 2)
        ensemble = weakref.ref(model.ensemble)
        del model
        assert ensemble() is None
    finally:
        gc.enable()
