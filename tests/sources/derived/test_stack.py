"""Several variables in one model, against the dense joint Gaussian."""

import numpy as np
import pytest
import torch

from dense import Problem, UserGP, condition, numpy
from gpytorch_phik import Ensemble, EnsembleLikelihood, OutOfDomainError, PhIKGP
from unfitted import paper_gp, unfitted_hybrid


class Two(Problem):
    """A 2-D field "u" and a 1-D profile "k" of the same runs, on another domain and in `unit`."""

    def __init__(self, unit=1.0, **options):
        super().__init__(**options)
        self.depth, self.kx = np.linspace(10, 20, 9), np.array([11.0, 14.4, 19.0])
        self.profiles = unit * np.exp(self.values[:, 5] / 4)
        profile = Ensemble.from_grid(self.profiles, [self.depth]).to(self.device)
        self.stack = Ensemble.stack({"u": self.ensemble, "k": profile})
        self.inputs = torch.cat([self.stack.inputs("u", self.x), self.stack.inputs("k", self.kx)])
        ky = np.interp(self.kx, self.depth, unit * np.exp(self.truth[5] / 4))
        self.readings = np.concatenate([self.y, ky])

    def joint(self, noise):
        """The posterior mean and standard deviation at all nodes of u, then of k."""
        at_k = np.array([np.interp(self.kx, self.depth, run) for run in self.profiles]).T
        nodes = [self.values.reshape(len(self.values), -1).T, self.profiles.T]
        members = np.vstack([self.members_at(self.x), at_k, *nodes])
        mean, covariance = condition(members.mean(1), np.cov(members), self.readings, noise)
        return mean, np.sqrt(covariance.diagonal())


@pytest.mark.parametrize("members", [6, 30])
def test_posterior_equals_the_dense_joint_gaussian(members, device):
    two = Two(members=members, device=device)
    noise = {"k": 1e-3, "u": 1e-2}
    model = paper_gp(two.inputs, two.readings, two.stack, noise)
    mean, stddev = two.joint([1e-2] * 8 + [1e-3] * 3)
    for p in (model.predict(), model.predict(two.stack.nodes)):
        np.testing.assert_allclose(numpy(p.mean), mean, rtol=1e-8)
        np.testing.assert_allclose(numpy(p.stddev), stddev, rtol=1e-7)
        np.testing.assert_allclose(numpy(p["k"].mean), mean[-9:], rtol=1e-8)
    assert model.predict()["u"].mean.shape == (13, 9)


def test_a_users_own_gp_takes_a_stack(device):
    two = Two(device=device)
    likelihood = EnsembleLikelihood(two.stack, 1e-2)
    model = UserGP(two.inputs, two.tensor(two.readings), likelihood, two.stack).eval()
    np.testing.assert_allclose(numpy(model(two.stack.nodes).mean), two.joint(1e-2)[0], rtol=1e-8)


def test_readings_of_one_variable_inform_another(device):
    two = Two(members=100, sensors=30, device=device)
    model = PhIKGP(two.stack.inputs("u", two.x), two.y, two.stack).fit()
    truth = np.exp(two.truth[5] / 4)
    error = np.linalg.norm(numpy(model.predict()["k"].mean) - truth)
    assert error < 0.3 * np.linalg.norm(two.profiles.mean(0) - truth)


def test_default_noise_is_in_each_variables_own_scale(device):
    two = Two(unit=1e6, device=device)
    scales = [part.var(0, ddof=1).mean() for part in (two.values, two.profiles)]
    model = PhIKGP(two.inputs, two.readings, two.stack)
    expected = float(model.likelihood.relative_noise.detach()) * np.array(scales)
    np.testing.assert_allclose(numpy(model.likelihood.noise), expected)


@pytest.mark.parametrize(
    "make",
    [
        lambda x, y, stack: paper_gp(x, y, stack).fit().calibrate(),
        lambda x, y, stack: paper_gp(x, y, stack, 0.0),
        lambda x, y, stack: paper_gp(x, y, stack.truncate(rank=12)),
        unfitted_hybrid,
    ],
    ids=["fitted and calibrated", "zero noise", "truncated", "hybrid"],
)
def test_changing_one_variables_unit_changes_nothing_else(make, device):
    cases = [Two(unit=unit, device=device) for unit in (1.0, 1e-9)]
    a, b = (make(two.inputs, two.readings, two.stack).predict() for two in cases)
    for name, unit in (("u", 1.0), ("k", 1e-9)):
        torch.testing.assert_close(b[name].mean / unit, a[name].mean, rtol=1e-6, atol=1e-6)
        torch.testing.assert_close(b[name].stddev / unit, a[name].stddev, rtol=1e-6, atol=1e-6)


def test_each_variable_keeps_its_own_mask(device):
    problem = Problem(device=device)
    holed = problem.values.copy()
    holed[:, :2, :2] = np.nan
    parts = {"a": problem.ensemble, "b": Ensemble.from_grid(holed, problem.axes).to(device)}
    stack = Ensemble.stack(parts)
    p = PhIKGP(stack.inputs("a", [[0.0, 0.0]]), [2.0], stack).predict()
    assert p.mean.shape == (2, 13, 9) and len(stack.inputs("b")) == 13 * 9 - 4
    expected = np.where(np.isnan(holed[0]), np.nan, numpy(p["a"].mean))
    np.testing.assert_allclose(numpy(p["b"].mean), expected)
    with pytest.raises(OutOfDomainError, match="masked"):
        stack.mean(stack.inputs("b", [[0.0, 0.0]]))


def test_single_precision_inputs_do_not_trip_over_another_variables_domain(device):
    problem = Problem(device=device)
    far = Ensemble.from_grid(problem.values[:, 0], [5e6 + 0.1 + np.arange(9) / 100]).to(device)
    stack = Ensemble.stack({"u": problem.ensemble, "far": far})
    x = stack.inputs("u", problem.x).float()
    np.testing.assert_allclose(numpy(stack.mean(x)), problem.prior(problem.x)[0], rtol=1e-5)


def test_gradients_reach_the_positions(device):
    two = Two(device=device)
    model = PhIKGP(two.inputs, two.readings, two.stack).eval()
    x = two.tensor(np.array([[12.3], [17.7]])).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: model(two.stack.inputs("k", x)).mean, x)


def test_a_batch_of_scenarios_equals_its_elements(device):
    cases = [Two(seed=seed, device=device) for seed in range(2)]
    first = cases[0]
    u = Ensemble.from_grid(np.stack([two.values for two in cases]), first.axes)
    k = Ensemble.from_grid(np.stack([two.profiles for two in cases]), [first.depth])
    p = paper_gp(
        first.inputs, first.readings, Ensemble.stack({"u": u, "k": k}).to(device)
    ).predict()
    for i, two in enumerate(cases):
        one = paper_gp(first.inputs, first.readings, two.stack).predict()
        torch.testing.assert_close(p["k"].mean[i], one["k"].mean)


def test_mistakes_are_named():
    two = Two()
    u = two.ensemble
    for variables, error, message in [
        ({"u": u, "v": Problem(members=5).ensemble}, ValueError, "same runs"),
        ({"u": u, "v": u.truncate(rank=3)}, ValueError, "Stack them first"),
        ({"u": u, "v": two.stack}, TypeError, "not itself a stack"),
        ([u, u], TypeError, "dict"),
    ]:
        with pytest.raises(error, match=message):
            Ensemble.stack(variables)
    with pytest.raises(KeyError, match="only 'u', 'k'"):
        two.stack.inputs("head", two.x)
    with pytest.raises(ValueError, match="inputs"):
        PhIKGP(two.x, two.y, two.stack)
    with pytest.raises(ValueError, match="0 for u, 1 for k"):
        two.stack.mean([[0.5, 0.5, 2.0]])
    with pytest.raises(OutOfDomainError):
        two.stack.mean(two.stack.inputs("k", [0.5]))
