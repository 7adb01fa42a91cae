import inspect
import json
from pathlib import Path

import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel

from extras import xr
from gpytorch_phik import Ensemble, HybridGP, MultilevelEnsemble, PhIKGP
from unfitted import paper_gp, unfitted_hybrid

DATA = Path(__file__).parents[1] / "data"
SENSORS = np.array([[0.1, 0.2], [0.8, 0.3], [0.5, 0.5], [0.3, 0.9], [0.9, 0.8]])


def runs(nodes, members=8, seed=0):
    """Smooth fields (members, ...) at nodes (..., 2); one seed gives the same draws anywhere."""
    waves = np.sin(nodes @ np.array([[1, 2, 0, 3, 4.0], [2, 0, 3, 3, 1]]) + np.arange(5))
    return np.moveaxis(waves @ np.random.default_rng(seed).normal(size=(5, members)), -1, 0)


def lattice(n):
    return np.stack(np.meshgrid(*[np.linspace(0, 1, n)] * 2, indexing="ij"), -1)


def grid(n=5, members=8, seed=0, dtype="f8", **options):
    values = runs(lattice(n), members, seed).astype(dtype)
    return Ensemble.from_grid(values, [np.linspace(0, 1, n, dtype=dtype)] * 2, **options)


def masked():
    values = runs(lattice(5))
    values[:, 0, :2] = np.nan
    axes = [np.linspace(1, 0, 5), np.linspace(0, 1, 5)]
    return Ensemble.from_grid(values, axes, periodic={1: 1.25}, clamp=True)


def mesh(cell_data=False):
    nodes = np.array([[0, 0], [0.5, 0], [1, 0], [0, 1], [0.5, 1], [1, 1]])
    cells = [np.array([[0, 1, 4, 3]]), np.array([[1, 2, 5], [1, 5, 4]])]
    return Ensemble.from_mesh(
        runs(nodes[: 3 if cell_data else 6]), nodes, cells, cell_data=cell_data
    )


def labelled(curvilinear=False):
    nodes, dims = lattice(4), ("j", "i") if curvilinear else ("lat", "lon")
    coordinates = {"lat": nodes[:, 0, 0].astype("f4"), "lon": nodes[0, :, 1]}
    if curvilinear:
        coordinates = {"lat": (dims, nodes[..., 0]), "lon": (dims, nodes[..., 1] * 1.1)}
    data = xr.DataArray(runs(nodes), coordinates, ("member", *dims), "sst", {"units": "K"})
    return Ensemble.from_xarray(data)


def multilevel():
    return MultilevelEnsemble(grid(3, 4, 1), [(grid(5, 4), grid(3, 4))], estimator="regression")


def batched():
    values = np.stack([runs(lattice(4), seed=seed) for seed in (0, 1)])
    return Ensemble.from_grid(values, [np.linspace(0, 1, 4)] * 2)


def stack():
    return Ensemble.stack({"u": masked(), "v": mesh()})


KINDS = {
    "grid": grid,
    "float32": lambda: grid(dtype="f4"),
    "cast": lambda: grid().to(torch.float32),
    "masked": masked,
    "mesh": mesh,
    "cells": lambda: mesh(cell_data=True),
    "points": lambda: Ensemble.from_points(runs(SENSORS), SENSORS, method="idw"),
    "labelled": labelled,
    "curvilinear": lambda: labelled(curvilinear=True),
    "truncated": lambda: grid(rank=3),
    "batched": batched,
    "multilevel": multilevel,
    "stack": stack,
    "truncated stack": lambda: stack().truncate(rank=3),
    "stack of multilevel": lambda: Ensemble.stack({"u": multilevel(), "v": multilevel()}),
    "functional": lambda: Ensemble.stack({"u": grid(), "sum": grid().functional(np.ones((5, 5)))}),
}


def readings(ensemble):
    x = ensemble.inputs("u", SENSORS) if ensemble.variables else SENSORS
    return x, np.array([0.3, -0.4, np.nan, 0.5, 0.1])


def assert_identical(model, other):
    for x in (None, model.train_inputs[0]):
        a, b = model.predict(x), other.predict(x)
        torch.testing.assert_close(
            (a.mean, a.stddev), (b.mean, b.stddev), rtol=0, atol=0, equal_nan=True
        )


def reloaded(model, folder, **options):
    model.save(folder / "model")
    return type(model).load(folder / "model", **options)


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_ensemble_comes_back_identical(tmp_path, kind):
    ensemble = KINDS[kind]()
    back = reloaded(ensemble, tmp_path)
    assert repr(back) == repr(ensemble)
    assert torch.equal(back.nodes, ensemble.nodes)
    assert torch.equal(back.mask, ensemble.mask)
    assert_identical(*(PhIKGP(*readings(e), e, noise=0.5) for e in (ensemble, back)))
    back.save(tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == (tmp_path / "model").read_bytes()


def test_clamping_labels_and_the_truncations_identity_survive(tmp_path):
    assert torch.equal(reloaded(masked(), tmp_path).mean([2, 0.5]), masked().mean([1, 0.5]))
    for ensemble in (labelled(), labelled(curvilinear=True)):
        model = PhIKGP(None, None, ensemble)
        expected = model.predict().to_xarray()
        xr.testing.assert_identical(reloaded(model, tmp_path).predict().to_xarray(), expected)
    modes = grid(rank=3)
    assert Ensemble.stack({"a": modes, "b": reloaded(modes, tmp_path)}).rank == 3


def test_dates_and_layers_of_a_curvilinear_grid_survive(tmp_path):
    nodes, time = lattice(3), np.array(["2020-01-01", "2020-02-01"], "datetime64[ns]")
    coordinates = {
        "time": time,
        "lat": (("j", "i"), nodes[..., 0]),
        "lon": (("j", "i"), nodes[..., 1]),
    }
    data = xr.DataArray(
        runs(np.stack([nodes, 2 * nodes])), coordinates, ("member", "time", "j", "i")
    )
    model = PhIKGP([["2020-01-10", 0.3, 0.4]], [0.2], Ensemble.from_xarray(data))
    back = reloaded(model, tmp_path)
    assert_identical(model, back)
    xr.testing.assert_identical(back.predict().to_xarray(), model.predict().to_xarray())


def test_an_ensemble_on_the_device_loads_on_the_cpu(tmp_path, device):
    back = reloaded(masked().to(device), tmp_path)
    assert torch.equal(back.features(SENSORS), masked().features(SENSORS))


@pytest.mark.parametrize("kind", ["grid", "float32", "multilevel", "stack", "batched"])
@pytest.mark.parametrize("noise", [None, 0.1, [0.1, 0.2, 0.3, 0.0, 0.5]])
def test_a_fitted_calibrated_model_predicts_the_same_bits(tmp_path, kind, noise):
    ensemble = KINDS[kind]()
    model = PhIKGP(*readings(ensemble), ensemble, noise).fit()
    assert_identical(model, reloaded(model, tmp_path))
    back = reloaded(model.calibrate(), tmp_path)
    assert_identical(model, back)
    assert not back.training


@pytest.mark.parametrize("cls", [PhIKGP, unfitted_hybrid])
def test_noise_by_variable_no_sensors_casts_and_batches_survive(tmp_path, cls):
    x, y = readings(grid())
    many = torch.tensor(x).expand(2, 5, 2), np.stack([y, -y])
    batch = cls(*many, grid(), batch_shape=(2,))
    batch.likelihood.relative_noise = [[0.1], [0.3]]
    for model in (
        cls(*readings(stack()), stack(), {"v": 0.3, "u": 0.1}),
        cls(*readings(stack()), stack(), {"v": 0.3, "u": 0.1}).float(),
        cls(None, None, grid()),
        cls(x, y, grid(dtype="f4")).double(),
        batch,
        cls(*many, grid(), [[0.1], [0.2]]),
        cls(x, y, grid()).get_fantasy_model([[0.2, 0.6]], [0.1], noise=0.3),
    ):
        assert_identical(model, reloaded(model, tmp_path))


HYBRID_OPTIONS = {
    "localization": 0.7,
    "shaped": True,
    "offset": False,
    "rho": True,
    "solver": "local",
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["float32", "labelled", "multilevel", "stack"])
@pytest.mark.parametrize("options", [{}, HYBRID_OPTIONS])
def test_a_fitted_hybrid_predicts_the_same_bits(tmp_path, kind, options):
    ensemble = KINDS[kind]()
    model = HybridGP(*readings(ensemble), ensemble, **options).fit(max_iter=2)
    assert_identical(model, reloaded(model, tmp_path))


def test_no_constructor_option_is_left_out_of_these_tests():
    common = {"train_x", "train_y", "ensemble", "noise", "batch_shape"}
    common |= {"noise_covariance", "censored", "robust", "covariates"}  # see test_observation_model
    common |= {"sensor_covariates"}  # see test_sensor_covariates
    assert set(inspect.signature(PhIKGP).parameters) == {*common, "paper"}  # see test_defaults
    assert set(inspect.signature(HybridGP).parameters) == {
        *common,
        *HYBRID_OPTIONS,
        "correction",
    }


@pytest.mark.slow
def test_a_loaded_hybrid_refits_alike_and_keeps_frozen_values(tmp_path):
    model = HybridGP(*readings(grid()), grid())
    model.covar_module.physics_scale = 0.5
    model.covar_module.raw_physics_scale.requires_grad_(False)
    back = reloaded(model.fit(max_iter=2), tmp_path).fit(max_iter=2)
    assert_identical(model, back)
    assert float(back.covar_module.physics_scale) == pytest.approx(0.5)


def matern(nu=1.5, dims=2):
    return ScaleKernel(MaternKernel(nu, ard_num_dims=dims))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["float32", "labelled", "stack"])
def test_a_custom_correction_is_restored_into_a_kernel_built_alike_and_no_other(tmp_path, kind):
    ensemble = KINDS[kind]()
    model = HybridGP(*readings(ensemble), ensemble, correction=matern()).fit(max_iter=3)
    fresh = matern()
    assert_identical(model, reloaded(model, tmp_path, correction=fresh))
    assert not fresh.raw_outputscale.any()
    for kernel, message in [
        (None, "made of ScaleKernel, MaternKernel, got None"),
        (RBFKernel(), "got RBFKernel"),
        (matern(dims=1), "raw_lengthscale has shape"),
        (matern(nu=2.5), "other covariances"),
    ]:
        with pytest.raises(ValueError, match=message):
            HybridGP.load(tmp_path / "model", correction=kernel)
    with pytest.raises(ValueError, match="Leave out correction"):
        reloaded(unfitted_hybrid(None, None, grid()), tmp_path, correction=matern())


def test_what_a_file_cannot_hold_says_so_and_writes_nothing(tmp_path):
    class Mine(PhIKGP):
        pass

    function = Ensemble.from_function(lambda x: torch.cat([x, x**2], -1), points=SENSORS)
    data = xr.DataArray(runs(SENSORS), {"x": np.arange(5.0)}, ("member", "x"))
    extended = PhIKGP(None, None, grid())
    extended.extra = torch.nn.Linear(1, 1)
    for item, error, message in [
        (function, TypeError, "function cannot be saved"),
        (Ensemble.stack({"f": function}), TypeError, "function cannot be saved"),
        (PhIKGP(None, None, function), TypeError, "function cannot be saved"),
        (Ensemble.from_xarray(data.chunk()), NotImplementedError, "Dask"),
        (Mine(None, None, grid()), TypeError, "got Mine"),
        (extended, TypeError, "extra.weight"),
    ]:
        with pytest.raises(error, match=message):
            item.save(tmp_path / "file")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["ensemble", "phik", "hybrid", "hybrid_matern"])
def test_version_1_files_predict_what_they_did_when_written(name):
    """These files stand for users' own. If this fails, mend the code and never the files."""
    expected = json.loads((DATA / "v1_expected.json").read_text())[name]
    path = DATA / f"v1_{name}.phik"
    if name == "ensemble":
        model = paper_gp(expected["train_x"], expected["train_y"], Ensemble.load(path), noise=0.5)
    elif name == "phik":
        model = PhIKGP.load(path)
    else:
        model = HybridGP.load(path, correction=matern() if name == "hybrid_matern" else None)
    prediction = model.predict(expected["x"])
    np.testing.assert_allclose(prediction.mean, expected["mean"], rtol=1e-8, atol=1e-10)
    if name != "phik":
        np.testing.assert_allclose(prediction.stddev, expected["stddev"], rtol=1e-8, atol=1e-10)
    else:  # Today's calibration also allows for a noise that was left out.
        assert (
            "calibrated" in repr(model) and (prediction.stddev.numpy() > expected["stddev"]).all()
        )
        field = model.predict().to_xarray()["mean"]
        assert (field.dims, field.attrs["units"]) == (("lat", "lon"), "K")
