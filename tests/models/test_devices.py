"""What makes a model fast on a GPU: float32 over the nodes, and few waits."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch.utils._python_dispatch import TorchDispatchMode

from dense import Problem, smooth_runs
from gpytorch_phik import Ensemble, PhIKGP
from simulated_device import counting_waits
from unfitted import paper_gp, unfitted_hybrid

AXES = [np.linspace(0, 1, 100)] * 2
RUNS = smooth_runs(25, AXES, np.random.default_rng(0))


class Calls(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.made = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.made.append((str(func), args))
        return func(*args, **(kwargs or {}))

    def largest_product(self):
        products = [args[-1] for name, args in self.made if "mm." in name]
        return max(products, key=torch.numel).dtype


def learned(*args, **options):
    model = unfitted_hybrid(*args, **options)
    model.covar_module.kernel.fitted = True
    return model


MODELS = {
    "plain": PhIKGP,
    "calibrated": lambda *args: PhIKGP(*args).calibrate(),
    "hybrid": learned,
    "local": lambda *args: learned(*args, solver="local"),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The readings contradict")
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(
    ("unit", "level", "noise", "copy"),
    [(1, 0, 1e-2, True), (1, 1e4, 0.0, True), (1e-24, 0, 1e-2, True), (1, 300, 1e-2, False)],
)
def test_the_float32_pass_is_within_a_thousandth_of_the_spread(name, unit, level, noise, copy):
    runs, index = (unit * (RUNS + level)).astype("f4"), np.arange(0, 10_000, 667)
    single, double = (Ensemble.from_grid(runs[1:].astype(t), AXES, copy=copy) for t in ("f4", "f8"))
    data = single.nodes[index], runs[0].ravel()[index]
    with Calls() as calls:
        found = MODELS[name](*data, single, noise * unit**2).predict()
    expected = MODELS[name](*data, double, noise * unit**2).predict()
    allowed = 1e-3 * float(double.variance().mean().sqrt())
    assert found.mean.dtype == torch.float32
    assert_allclose(found.mean, expected.mean, atol=allowed, rtol=1e-7)
    assert_allclose(found.stddev, expected.stddev, atol=allowed)
    if unit == 1 and noise and name != "local":
        assert calls.largest_product() == torch.float32


@pytest.mark.second_device
@pytest.mark.parametrize("make", [PhIKGP, learned])
def test_a_cached_posterior_call_waits_for_the_device_twice(make, simulated):
    p = Problem(device=simulated)
    model, test = make(p.x, p.y, p.ensemble).eval(), p.tensor(p.test).requires_grad_()
    model(test)
    with counting_waits() as waits:
        output = model(test)
        assert output.covariance_matrix.shape == (15, 15) and output.variance.shape == (15,)
    assert len(waits) == 2


def test_a_further_reading_has_gradients_and_a_repeated_exact_one_is_averaged():
    p = Problem()
    model = paper_gp(p.x, p.y, p.ensemble, 1e-2).eval()
    readings = model.predict(0.9 * p.test[:3, None]).mean + 0.1

    def after(x):
        output = model.get_fantasy_model(x, readings)(torch.tensor(p.test))
        return output.mean, output.variance

    assert torch.autograd.gradcheck(after, torch.tensor(p.test[:3, None] * 0.9, requires_grad=True))
    exact = paper_gp(p.x, p.y, p.ensemble, 0.0)
    exact.predict(p.test)
    with pytest.warns(match="contradict"):
        found = exact.get_fantasy_model(p.x[:1], p.y[:1] + 1).predict(p.x[:1]).mean
    assert_allclose(found, p.y[0] + 0.5)
