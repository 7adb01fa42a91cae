"""What makes a step of training fast changes neither its loss nor any derivative of it."""

import copy

import gpytorch
import pytest
import torch
from torch.testing import assert_close

from dense import Problem, UserGP
from gpytorch_phik import (
    EmpiricalEnsembleKernel,
    Ensemble,
    EnsembleLikelihood,
    EnsembleMean,
    HybridKernel,
    LocalizedEnsembleKernel,
)
from gpytorch_phik.kernels.correction import SmoothAndRough
from gpytorch_phik.sources.stored.source import Stored


def hybrid(p, batch=()):
    inner = LocalizedEnsembleKernel(p.ensemble)
    inner.fitted = True
    x, y = p.tensor(p.x).expand(*batch, -1, -1), p.tensor(p.y).expand(*batch, -1)
    likelihood = EnsembleLikelihood(p.ensemble, batch_shape=batch)
    return UserGP(x, y, likelihood, p.ensemble, HybridKernel(inner, batch_shape=batch))


def loss(model):
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    return -mll(model(*model.train_inputs), model.train_targets).sum()


def dense_loss(model):
    """By torch's own normal, from a matrix at sensors that need a gradient and so are not kept."""
    x, y = model.train_inputs[0].clone().requires_grad_(), model.train_targets
    prior = model.forward(x)
    noise = torch.diag_embed(model.likelihood.noise.expand(y.shape))
    normal = torch.distributions.MultivariateNormal(prior.mean, prior.covariance_matrix + noise)
    return -normal.log_prob(y).sum() / y.shape[-1]


@pytest.mark.parametrize("batch", [(), (3,)])
def test_the_loss_and_its_first_two_derivatives_are_those_of_torchs_normal(batch, device):
    model = hybrid(Problem(device=device), batch)
    parameters = list(model.parameters())
    with torch.no_grad():
        for parameter in parameters:
            parameter += torch.randn_like(parameter)

    def derivatives(of):
        value, plain = of(model), torch.autograd.grad(of(model), parameters)
        first = torch.autograd.grad(value, parameters, create_graph=True)
        second = torch.autograd.grad(sum(part.square().sum() for part in first), parameters)
        return [part.detach().cpu() for part in (value, *plain, *first, *second)]

    assert_close(derivatives(loss), derivatives(dense_loss))


@pytest.mark.parametrize("nu", [0.5, 1.5])
@pytest.mark.parametrize("diag", [False, True])
def test_the_corrections_gradient_in_closed_form_is_that_of_finite_differences(nu, diag):
    kernel = SmoothAndRough((0, 0, 1), torch.ones(2).double())
    kernel.nu, names = nu, [name for name, _ in kernel.named_parameters()]

    def matrix(a, b, *raws):
        state = dict(zip(names, raws, strict=True))
        with gpytorch.settings.lazily_evaluate_kernels(False):
            found = torch.func.functional_call(kernel, state, (a, b), {"diag": diag})
        return found.to_dense()

    points = (0.2 * torch.rand(2, 2, 3, 3).double()).unbind()
    raws = [raw + 0.3 * torch.randn_like(raw) for raw in kernel.parameters()]
    inputs = [part.detach().requires_grad_() for part in (*points, *raws)]
    assert torch.autograd.gradcheck(matrix, inputs) and torch.autograd.gradgradcheck(matrix, inputs)


def test_later_steps_do_not_read_the_runs_again(monkeypatch):
    model = hybrid(Problem(), (3,))
    first = loss(model)
    monkeypatch.setattr(Stored, "at", None)
    assert loss(model) == first


CHANGES = {
    "a sensor, in place": lambda model: model.train_inputs[0].data[0].mul_(0.5),
    "a localization, in place": lambda model: model.covar_module.kernel.taper_length.mul_(0.2),
    "the localization is switched off": lambda m: setattr(m.covar_module.kernel, "fitted", False),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_step_follows_any_change_since_the_last(change):
    model = hybrid(Problem())
    before = loss(model)
    CHANGES[change](model)
    assert_close(loss(model), dense_loss(model))
    assert not torch.isclose(loss(model), before)


def test_writing_to_a_mean_does_not_change_the_next():
    p = Problem()
    mean, x = EnsembleMean(p.ensemble), p.tensor(p.x)
    mean(x).zero_()
    assert_close(mean(x), p.tensor(p.prior(p.x)[0]))


def test_a_function_is_evaluated_at_every_step_since_it_may_close_over_a_variable():
    p, rate = Problem(), torch.ones((), dtype=torch.float64)
    ensemble = Ensemble.from_function(lambda x: torch.sin(rate * x[..., :1] * torch.arange(1, 9)))
    model = UserGP(p.tensor(p.x), p.tensor(p.y), EnsembleLikelihood(ensemble, 0.1), ensemble)
    loss(model)
    rate += 1
    assert_close(loss(model), dense_loss(model))


class Deep(gpytorch.kernels.Kernel):
    def __init__(self):
        super().__init__()
        self.base = gpytorch.kernels.RBFKernel()
        self.net = torch.nn.Sequential(torch.nn.Linear(2, 4), torch.nn.BatchNorm1d(4))

    def forward(self, a, b, **options):
        return self.base.forward(self.net(a), self.net(b), **options)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_batchnorm_in_a_correction_learns_and_predicts_as_it_does_alone(dtype):
    p, alone = Problem(), Deep().to(dtype)
    physics = EmpiricalEnsembleKernel(p.ensemble.to("cpu", dtype))
    kernel, x = HybridKernel(physics, copy.deepcopy(alone)), p.tensor(p.x).to(dtype)
    scale = 0.1 * float(p.values.var(0, ddof=1).mean())
    for training in (True, True, False):
        found = kernel.train(training)(x).to_dense() - physics(x).to_dense()
        assert_close(found, scale * alone.train(training)(x).to_dense(), rtol=1e-3, atol=1e-6)
    assert_close(kernel.correction.net.state_dict(), alone.net.state_dict())
