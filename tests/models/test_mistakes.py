"""A newcomer's mistakes either work or get a message with the cause and the remedy."""

import sys

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from numpy.testing import assert_allclose

from dense import Problem, UserGP
from gpytorch_phik import (
    EmpiricalEnsembleKernel,
    Ensemble,
    EnsembleLikelihood,
    MultilevelEnsemble,
    OutOfDomainError,
    PhIKGP,
    PhIKWarning,
    select_sensors,
)
from unfitted import paper_gp, unfitted_hybrid

P = Problem()
MODELS = pytest.mark.parametrize("model", [paper_gp, unfitted_hybrid])


def with_entry(array, index, value):
    array = array.copy()
    array[index] = value
    return array


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (np.moveaxis(P.values, 0, -1), r"last axis; use np.moveaxis"),
        (P.values.swapaxes(1, 2), "another order"),
        (P.values[0], "one field; stack at least two"),
        (P.values[:1], "at least two members"),
        (P.values[[3, 3, 3]], "identical.*different random inputs"),
        (with_entry(P.values, (4, 1, 2), np.inf), "member 4 is infinite.* node 11"),
        (with_entry(P.values, (0, 1, 2), -np.inf), "member 0 is infinite"),
        (np.full_like(P.values, np.nan), "Every node is NaN"),
        ([P.values[0], P.values[1, :-1]], "rectangular"),
    ],
)
def test_faulty_runs(values, message):
    with pytest.raises(ValueError, match=message):
        Ensemble.from_grid(values, P.axes)


@MODELS
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"train_x": P.x.T}, "transposed"),
        ({"train_x": P.x[:, 0]}, "one column for each coordinate"),
        ({"train_x": with_entry(P.x, (3, 1), 1.5)}, r"point 3 .*1\.5.*\[0, 1\] x \[0, 1\].*clamp"),
        ({"train_x": with_entry(P.x, (3, 1), np.nan)}, "finite.*point 3"),
        ({"train_y": P.y[:-1]}, r"shape \(..., 8\)"),
        ({"train_y": with_entry(P.y, 2, np.inf)}, "infinite at sensors 2. Use NaN"),
        ({"noise": -0.1}, "variance.*at least zero"),
        ({"noise": np.nan}, "finite"),
        ({"noise": [0.1, 0.2]}, "one variance for each sensor"),
        ({"noise": np.full((8, 1), 0.1)}, "drop its last dimension"),
        ({"noise": 0.1 * np.eye(8)}, "as noise_covariance"),
        ({"train_x": np.stack([P.x] * 2), "train_y": np.stack([P.y] * 3)}, "must broadcast"),
    ],
)
def test_faulty_readings(model, changes, message):
    with pytest.raises(ValueError, match=message):
        model(**{"train_x": P.x, "train_y": P.y, "ensemble": P.ensemble, **changes})


@MODELS
def test_raw_runs_in_place_of_an_ensemble(model):
    with pytest.raises(TypeError, match=r"Ensemble\.from_grid"):
        model(P.x, P.y, P.values)


@MODELS
@pytest.mark.parametrize(
    ("x", "y"),
    [
        (P.x, P.y[:, None]),
        (P.x.tolist(), P.y.tolist()),
        (torch.tensor(P.x).float(), P.y),
        (P.x.astype(">f8"), torch.tensor(P.y).float()),
    ],
)
def test_columns_lists_and_mixed_dtypes_work(model, x, y):
    expected = model(P.x, P.y, P.ensemble).predict(P.test).mean
    assert_allclose(model(x, y, P.ensemble).predict(P.test.astype("f4")).mean, expected, rtol=1e-5)


@pytest.mark.parametrize(("runs", "inputs"), [("f4", "f8"), ("f8", "f4")])
def test_mixed_dtypes_work_in_a_users_own_model(runs, inputs):
    ensemble = Ensemble.from_grid(P.values.astype(runs), P.axes)
    x, y, test = (torch.from_numpy(part.astype(inputs)) for part in (P.x, P.y, P.test))
    output = UserGP(x, y, EnsembleLikelihood(ensemble, 0.01), ensemble).eval()(test)
    assert_allclose(output.mean, P.posterior(0.01)[0], rtol=1e-5)


def test_a_column_of_targets_in_a_users_own_model():
    x, y = torch.tensor(P.x), torch.tensor(P.y[:, None])
    with pytest.raises(ValueError, match="squeeze"):
        UserGP(x, y, EnsembleLikelihood(P.ensemble), P.ensemble).eval()(torch.tensor(P.test))


@MODELS
def test_a_vector_is_a_list_of_points_in_one_dimension(model):
    line = Ensemble.from_grid(P.values[:, :, 0], P.axes[:1])
    x, y = P.axes[0][[2, 7]], P.truth[[2, 7], 0]
    assert_allclose(model(x, y, line, 0.0).predict(x).mean, y)


def test_swapped_coordinates_are_pointed_out():
    ensemble = Ensemble.from_grid(P.values, [P.axes[0], 100 + P.axes[1]])
    with pytest.raises(OutOfDomainError, match="swapped"):
        PhIKGP((P.x + np.array([0, 100]))[:, ::-1], P.y, ensemble)


@pytest.mark.slow
@MODELS
def test_readings_in_other_units_get_a_warning(model):
    kelvin = Ensemble.from_grid(P.values + 273.15, P.axes)
    with pytest.warns(PhIKWarning, match="units"):
        model(P.x, P.y, kelvin).fit().predict()


def test_a_sensor_in_a_hole_and_a_degenerate_cell():
    nodes = np.array([[0, 0], [3, 0], [0, 3], [1, 1], [1.5, 0.5], [0.5, 0.5]])
    cells = [[0, 1, 5], [1, 4, 5], [1, 3, 4], [1, 2, 3], [2, 5, 3], [2, 0, 5]]
    values = P.values[:, :6, 0]
    with pytest.raises(OutOfDomainError, match="hole"):
        PhIKGP([[1.0, 0.7]], [2.0], Ensemble.from_mesh(values, nodes, cells))
    with pytest.raises(ValueError, match=r"(?i)degenerate"):
        Ensemble.from_mesh(values, nodes, [*cells, [0, 5, 3]])


@pytest.mark.slow
def test_oversized_requests_are_refused_with_the_memory_they_need():
    many = torch.rand(4 * 10**5, 2, dtype=torch.float64)
    with pytest.raises(MemoryError, match=r"1,192\.1 GiB"):
        EmpiricalEnsembleKernel(P.ensemble)(many).to_dense()
    with pytest.raises(MemoryError, match="GiB"):
        _ = PhIKGP(P.x, P.y, P.ensemble).eval()(many[: 10**5]).covariance_matrix
    hybrid = unfitted_hybrid(many[: 10**5], torch.ones(10**5), P.ensemble, solver="exact")
    for request in (hybrid.fit, hybrid.predict):
        with pytest.raises(MemoryError, match=r"100,000 readings would need .* GiB.*PhIKGP"):
            request()


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match=r"\[xarray\]"):
        PhIKGP(P.x, P.y, P.ensemble).predict().to_xarray()


RUNS = xr.DataArray(P.values, {"a": P.axes[0], "b": P.axes[1]}, ("member", "a", "b"), name="u")
TABLE = pd.DataFrame({"a": P.x[:, 0], "b": P.x[:, 1], "u": P.y, "noise": 0.01})


def test_labels_on_sensors_readings_and_noise_are_never_silently_dropped():
    ensemble = Ensemble.from_xarray(RUNS)
    expected = PhIKGP(P.x[1:], P.y[1:], P.ensemble, 0.01).predict().mean
    swapped = xr.DataArray(P.x[1:, ::-1], {"column": ["b", "a"]}, ("station", "column"))
    assert_allclose(PhIKGP(swapped, P.y[1:], ensemble, 0.01).predict().mean, expected)
    gappy = TABLE.assign(u=TABLE.u.where(TABLE.index > 0), noise=TABLE.noise.where(TABLE.index > 0))
    for prior in (ensemble, Ensemble.from_xarray(RUNS.to_dataset())):
        assert_allclose(
            PhIKGP(gappy, gappy.u, prior, gappy.noise).predict().mean.squeeze(), expected
        )
    with pytest.raises(ValueError, match="train_y has the numbered rows"):
        PhIKGP(TABLE, TABLE.u.sort_values(), ensemble)
    with pytest.raises(ValueError, match="noise has the numbered rows"):
        PhIKGP(TABLE, TABLE.u, ensemble, TABLE.noise[::-1])


def test_labelled_weights_go_by_name():
    ensemble, weights = Ensemble.from_xarray(RUNS), RUNS.b * RUNS.a**2
    for given in (weights, weights[::-1], weights.T[::-1]):
        assert_allclose(ensemble.functional(given).mean(), [(RUNS * weights).sum() / 20])
    with pytest.raises(ValueError, match="along 'b' it lacks"):
        ensemble.functional(weights.assign_coords(b=weights.b + 0.5))


def test_a_cast_does_not_move_sensors_that_lie_far_from_the_origin():
    ensemble = Ensemble.from_grid(P.values, [5e6 + axis for axis in P.axes])
    model = PhIKGP(5e6 + P.x, P.y, ensemble)
    expected = model.predict().mean
    assert_allclose(model.float().predict().mean, expected, atol=1e-5)
    assert PhIKGP(P.x, P.y, P.ensemble).float().train_inputs[0].dtype == torch.float32


def test_levels_in_other_units_are_refused():
    kelvin = Ensemble.from_grid(P.values + 273.15, P.axes)
    with pytest.raises(ValueError, match="Give all levels the same units"):
        MultilevelEnsemble(P.ensemble, [(kelvin, kelvin)])


def test_a_node_left_behind_in_a_hole_is_outside():
    values = P.values[:, :5, 0] * [1, 1, 100, 1, 1]
    ensemble = Ensemble.from_mesh(values, np.arange(5.0), [[0, 1], [3, 4]])
    with pytest.raises(OutOfDomainError, match="hole"):
        ensemble.mean([2.0])
    assert sorted(select_sensors(ensemble, 4)[:, 0].tolist()) == [0, 1, 3, 4]
    assert PhIKGP([], [], ensemble).sample(np.int64(4)).isfinite().all()
