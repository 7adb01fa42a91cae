"""Batch dimensions equal a loop, and no tensor is made on the wrong device."""

import functools

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from dense import Problem, UserGP, numpy
from gpytorch_phik import (
    EmpiricalEnsembleKernel,
    Ensemble,
    EnsembleLikelihood,
    HybridGP,
    HybridKernel,
    MultilevelEnsemble,
    PhIKGP,
)
from gpytorch_phik.ensemble import source_of
from unfitted import paper_gp, unfitted_hybrid

pytestmark = pytest.mark.filterwarnings("ignore:The readings contradict")


def calibrated(*args):
    return paper_gp(*args).calibrate()


class UserModel:
    """A user's ExactGP behind the models' interface. GPyTorch wants the batch on the inputs."""

    def __init__(self, x, y, ensemble, noise=None):
        x, y = (torch.as_tensor(part, device=ensemble.device) for part in (x, y))
        batch = torch.broadcast_shapes(x.shape[:-2], y.shape[:-1], np.shape(noise)[:-1])
        likelihood = EnsembleLikelihood(ensemble, noise)
        self.gp = UserGP(x.expand(*batch, -1, -1), y, likelihood, ensemble).eval()

    def predict(self, x):
        return self.gp(torch.as_tensor(x, device=self.gp.train_targets.device))


@pytest.mark.parametrize("make", [paper_gp, calibrated, unfitted_hybrid, UserModel])
@pytest.mark.parametrize("sensors", [5, 14])
@pytest.mark.parametrize(
    "batches",
    [
        {"y": (3,)},
        {"x": (3,), "y": (3,)},
        {"test": (3,)},
        {"noise": (3,)},
        {"values": (3,)},
        {"gaps": (3,)},
        {"y": (2, 1), "x": (3,), "test": (2, 1), "values": (3,)},
    ],
    ids=str,
)
@pytest.mark.twins(sensors=5, make=paper_gp)
@pytest.mark.twins(sensors=14, make=unfitted_hybrid)
def test_a_batch_equals_a_loop(device, make, sensors, batches):
    rng, axes = np.random.default_rng(0), [np.linspace(0, 1, 5)] * 2
    shapes = {"x": (sensors, 2), "y": (sensors,), "test": (4, 2), "values": (10, 5, 5)}
    shapes |= {"noise": (sensors,), "gaps": (sensors,)}
    given = {key: rng.uniform(size=batches.get(key, ()) + shape) for key, shape in shapes.items()}

    def predict(x, y, test, values, noise, gaps):
        ensemble = Ensemble.from_grid(values, axes).to(device)
        y = np.where(gaps < 0.2, np.nan, y)
        return make(x, y, ensemble, noise if "noise" in batches else None).predict(test)

    together, batch = predict(**given), np.broadcast_shapes(*batches.values())
    assert together.mean.shape == together.stddev.shape == (*batch, 4)
    for index in np.ndindex(batch):
        alone = predict(
            **{k: np.broadcast_to(given[k], batch + s)[index].copy() for k, s in shapes.items()}
        )
        assert_allclose(numpy(together.mean[index]), numpy(alone.mean), rtol=1e-8)
        assert_allclose(numpy(together.stddev[index]), numpy(alone.stddev), rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("make", "rtol"), [(PhIKGP, 1e-9), (HybridGP, 2e-3)])
def test_batched_hyperparameters_are_fitted_as_in_a_loop(device, make, rtol):
    problem = Problem(sensors=15, device=device)
    y = np.stack([problem.y, problem.y + problem.x[:, 0] ** 2])
    together = make(problem.x, y, problem.ensemble, batch_shape=[2]).fit()
    assert together.sample(3).shape == (3, 2, 13, 9)
    for mean, readings in zip(together.predict().mean, y, strict=True):
        alone = make(problem.x, readings, problem.ensemble).fit()
        assert_allclose(numpy(mean), numpy(alone.predict().mean), rtol=rtol)


def test_many_readings_share_one_factorisation(monkeypatch):
    problem, shapes, svd = Problem(), [], torch.linalg.svd
    monkeypatch.setattr(torch.linalg, "svd", lambda a, **k: shapes.append(a.shape) or svd(a, **k))
    x = torch.as_tensor(problem.x).expand(50, -1, -1)
    paper_gp(x, np.tile(problem.y, (50, 1)), problem.ensemble).predict()
    assert shapes == [(20, 8)]


def test_indexing_a_batched_kernel_picks_a_view_of_the_scenario():
    problem = Problem()
    scenarios = Ensemble.from_grid([problem.values, 2 * problem.values], problem.axes)
    kernel = HybridKernel(EmpiricalEnsembleKernel(scenarios), batch_shape=[3, 1])
    kernel.physics_scale = [[1.0], [2.0], [3.0]]
    x = problem.tensor(problem.x)
    torch.testing.assert_close(kernel[2, 1](x).to_dense(), kernel(x).to_dense()[2, 1])
    torch.testing.assert_close(kernel(x)[1].to_dense(), kernel(x).to_dense()[1])
    stored = [
        source_of(e).statistics.features.untyped_storage().data_ptr()
        for e in (scenarios, kernel[2, 1].ensemble)
    ]
    assert stored[0] == stored[1]


@functools.cache
def near_300(dtype):
    """Shared between the cases, so that its localization is learned once."""
    problem = Problem()
    return Ensemble.from_grid((300 + problem.values).astype(dtype), problem.axes)


@pytest.mark.slow
@pytest.mark.parametrize("make", [PhIKGP, calibrated, HybridGP])
@pytest.mark.parametrize("sensors", [10, 60])
@pytest.mark.twins(sensors=10)
def test_float32_gives_the_float64_answer_on_a_field_near_300(device, make, sensors):
    problem = Problem(sensors=sensors)
    double, single = (
        make(problem.x.astype(dtype), (300 + problem.y).astype(dtype), near_300(dtype).to(device))
        .fit()
        .predict()
        for dtype in ("f8", "f4")
    )
    assert single.mean.dtype == single.stddev.dtype == torch.float32
    spread = problem.values.std(0).mean()
    # Readings are rounded by 2e-5, which a fit that takes them as exact amplifies in the corners.
    assert_allclose(numpy(single.mean), numpy(double.mean), atol=2e-3 * spread, rtol=0)
    assert_allclose(numpy(single.stddev), numpy(double.stddev), atol=1e-3 * spread, rtol=0)


def every_model(multilevel):
    problem = Problem()
    problem.values[:, 0, 0] = np.nan
    ensemble = Ensemble.from_grid(problem.values, problem.axes)
    if multilevel:
        coarse = Ensemble.from_grid(problem.values[:, ::2, ::2], [a[::2] for a in problem.axes])
        ensemble = MultilevelEnsemble(coarse, [(ensemble, coarse)])
    x, y = problem.tensor(problem.x), problem.tensor(np.stack([problem.y] * 2))
    kernels = [EmpiricalEnsembleKernel(ensemble), HybridKernel(EmpiricalEnsembleKernel(ensemble))]
    models = [UserGP(x, y[0], EnsembleLikelihood(ensemble), ensemble, k) for k in kernels]
    models += [make(x, y, ensemble) for make in (PhIKGP, calibrated, HybridGP)]
    return [model.eval() for model in models], problem.tensor(problem.test)


def outputs(model, test):
    output = model(test)
    results = [output.mean, output.lazy_covariance_matrix.diagonal(), output.rsample()]
    if hasattr(model, "predict"):
        results += [model.predict().stddev, model.predict(test).mean, model.sample(2, test)]
    return results


@pytest.mark.slow
@pytest.mark.parametrize("multilevel", [False, True])
def test_nothing_is_made_on_the_default_device(multilevel):
    models, test = every_model(multilevel)
    with torch.device("meta"):
        for model in models:
            model = model.fit() if hasattr(model, "fit") else model
            assert {result.device.type for result in outputs(model, test)} == {"cpu"}
