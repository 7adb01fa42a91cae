"""A network behind `from_function` is a submodule like any other."""

import copy

import pytest
import torch
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch.testing import assert_close

from dense import Problem, UserGP
from gpytorch_phik import (
    EmpiricalEnsembleKernel,
    Ensemble,
    EnsembleLikelihood,
    HybridGP,
    HybridKernel,
    MultilevelEnsemble,
    PhIKGP,
)
from unfitted import paper_gp, unfitted_hybrid

pytestmark = pytest.mark.filterwarnings(
    "ignore:The readings contradict", "ignore:The fine and coarse"
)

P = Problem(sensors=6)
X, Y, TEST = map(P.tensor, (P.x, P.y - 2, P.test))


def network(dtype=torch.float64):
    layers = torch.nn.Linear(2, 8), torch.nn.Tanh(), torch.nn.Linear(8, 10)
    return torch.nn.Sequential(*layers).to(dtype)


def plain(net):
    return Ensemble.from_function(net, points=TEST.to(net[0].weight.dtype))


def levels(net):
    coarse = Ensemble.from_function(lambda x: (x @ X.T).sin().repeat(1, 2)[..., :10], points=TEST)
    return MultilevelEnsemble(coarse, [(plain(net), coarse)], estimator="regression")


ENSEMBLES = {
    "points": plain,
    "no points": Ensemble.from_function,
    "method": lambda net: Ensemble.from_function(net.forward, points=TEST),
    "closure": lambda net: Ensemble.from_function(lambda x: net(x), points=TEST),
    "levels": levels,
    "stack": lambda net: Ensemble.stack({"u": plain(net)}),
}


def user_gp(x, y, ensemble):
    kernel = HybridKernel(EmpiricalEnsembleKernel(ensemble), rho=True)
    return UserGP(x, y, EnsembleLikelihood(ensemble), ensemble, kernel)


def calibrated(*args):
    return paper_gp(*args).calibrate()


def loss(model):
    mll = ExactMarginalLogLikelihood(model.train().likelihood, model)
    return mll(model(*model.train_inputs), model.train_targets)


@pytest.mark.parametrize("make", [paper_gp, calibrated, unfitted_hybrid, user_gp])
@pytest.mark.parametrize("kind", ENSEMBLES)
def test_gradients_to_the_network_are_the_finite_differences(kind, make):
    net = network()
    x, test = (torch.nn.functional.pad(part, (0, int(kind == "stack"))) for part in (X, TEST))
    model, weight = make(x, Y, ENSEMBLES[kind](net)), net[2].weight
    direction = torch.randn_like(weight)

    def predicted(model):
        output = model.eval()(test)
        return output.mean.sum() + output.variance.sum()

    for objective in (loss, predicted, predicted):
        slope = (torch.autograd.grad(objective(model), weight)[0] * direction).sum()
        ends = []
        for step in (1e-6, -2e-6, 1e-6):
            with torch.no_grad():
                weight += step * direction
                ends.append(objective(model))
        assert_close(slope, (ends[0] - ends[1]) / 2e-6, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("make", [PhIKGP, unfitted_hybrid, user_gp])
def test_the_network_follows_casts_copies_and_states(make):
    def build():
        return make(X.float(), Y.float(), plain(net := network(torch.float32))).double(), net

    def mean(model):
        return model.eval()(TEST).mean.detach()

    model, net = build()
    assert net[0].weight.dtype == torch.float64
    assert sum(parameter is net[0].weight for parameter in model.parameters()) == 1
    checkpoint, before = copy.deepcopy(model), mean(model)
    loss(model).backward()
    torch.optim.SGD(net.parameters(), lr=1e-3).step()
    assert not torch.allclose(mean(model), before)
    assert_close(mean(checkpoint), before)
    other = build()[0]
    other.load_state_dict(model.state_dict())
    assert_close(mean(other), mean(model))
    assert not net.training and model.train() and net.training


def test_a_cast_of_the_ensemble_alone_keeps_the_users_network():
    net = network(torch.float32)
    ensemble = plain(net).to(torch.float64)
    assert_close(ensemble.mean(X), copy.deepcopy(net).double()(X).mean(-1), rtol=1e-12, atol=1e-12)
    loss(PhIKGP(X, Y, ensemble)).backward()
    assert net[0].weight.dtype == torch.float32 and net[0].weight.grad.any()


@pytest.mark.parametrize("make", [PhIKGP, HybridGP])
def test_fit_and_predict_leave_the_network_alone(make):
    net = network()
    before = copy.deepcopy(net.state_dict())
    model = make(X, Y, plain(net)).fit()
    assert_close(net.state_dict(), before, rtol=0, atol=0)
    assert all(parameter.requires_grad for parameter in net.parameters())
    derived = model.ensemble.truncate(rank=3).mean(), model.ensemble.variance()
    assert not any(part.requires_grad for part in (model.predict().mean, *derived))


def test_a_batch_of_the_kernel_keeps_the_users_network():
    net = network()
    kernel = EmpiricalEnsembleKernel(plain(net))
    expected, found = (
        torch.autograd.grad(one(X).to_dense().sum(), net[0].weight)
        for one in (kernel, kernel.expand_batch([3])[1])
    )
    assert_close(found, expected)


def test_a_function_without_points_predicts_with_a_learned_noise():
    ensemble = Ensemble.from_function(network())
    model = UserGP(X, 100 * Y, EnsembleLikelihood(ensemble), ensemble).eval()
    found = model(TEST).mean
    assert_close(found, paper_gp(X, 100 * Y, ensemble).predict(TEST).mean)
