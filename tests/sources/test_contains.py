"""`Ensemble.contains`, against the geometry and against asking for one point at a time."""

import pickle

import numpy as np
import pytest
import torch

from dense import numpy, smooth_runs
from extras import pd, xr
from gpytorch_phik import Ensemble, OutOfDomainError, PhIKGP
from test_conformance import AXES, KINDS, function, unstructured

RUNS = smooth_runs(6, AXES, np.random.default_rng(0))
LAT, LON = np.linspace(40, 50, 7), np.linspace(0, 8, 5)
TIMES = pd.date_range("2024-02-01", periods=3)
LAND = RUNS.copy()
LAND[:, :2, :2] = np.nan


def one_by_one(ensemble, points):
    def accepts(point):
        try:
            ensemble.mean(point)
        except OutOfDomainError:
            return False
        return True

    return [accepts(points[i : i + 1]) for i in range(len(points))]


def weather(**options):
    values = LAND[:, None] * np.arange(1, 4)[:, None, None]
    field = xr.DataArray(
        values, {"time": TIMES, "lat": LAT, "lon": LON}, ["m", "time", "lat", "lon"]
    )
    return Ensemble.from_xarray(field, "m", **options)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind is not function])
def test_it_is_true_exactly_where_a_point_is_accepted(kind, device):
    ensemble = kind(RUNS, 1.0)[0].to(device)
    x = np.random.default_rng(1).uniform(-0.2, 1.2, size=(24, ensemble.dim))
    if kind.__name__ == "stack":
        x[:, -1] = np.arange(24) % 2
    x[3, 0], x[5, 1], x[7, 1] = np.nan, -999, np.inf
    expected = one_by_one(ensemble, x)
    found = ensemble.contains(torch.as_tensor(x.reshape(2, 12, -1), device=device))
    assert found.dtype == torch.bool and found.device == ensemble.device and found.shape == (2, 12)
    assert numpy(found).ravel().tolist() == expected == numpy(ensemble.contains(x)).tolist()
    assert 4 < sum(expected) < 21
    assert ensemble.contains(x[:0]).shape == (0,)


def test_a_function_takes_any_finite_position():
    ensemble = Ensemble.from_function(lambda x: x.nan_to_num().expand(-1, 3))
    assert ensemble.contains([0.5, np.nan, -1e9]).tolist() == [True, False, True]


def test_a_hole_is_outside():
    nodes = np.stack(np.meshgrid(*[np.arange(4.0)] * 2, indexing="ij"), -1).reshape(-1, 2)
    corners = np.array([0, 1, 2, 4, 6, 8, 9, 10])[:, None]
    cells = np.r_[corners + np.array([0, 4, 5]), corners + np.array([0, 5, 1])]
    ensemble = Ensemble.from_mesh(np.random.default_rng(0).normal(size=(3, 16)), nodes, cells)
    x = np.random.default_rng(0).uniform(-1, 4, size=(2000, 2))
    distance = np.abs(x - 1.5).max(1)
    assert np.array_equal(ensemble.contains(x), (distance > 0.5) & (distance < 1.5))


@pytest.mark.parametrize("chunks", [None, {"lat": 3}])
def test_clamp_accepts_all_but_missing_positions_and_can_be_turned_off(chunks):
    field = xr.DataArray(LAND, {"lat": LAT, "lon": LON}, ["m", "lat", "lon"])
    field = field.chunk(chunks) if chunks else field
    strict, clamped = (Ensemble.from_xarray(field, "m", clamp=flag) for flag in (False, True))
    x = [[45, 4], [40.5, 1], [70, 4], [np.nan, 4], [45, -999], [-999, 4]]
    inside, accepted = [True] + [False] * 5, [True] * 3 + [False] * 3
    assert clamped.contains(x).tolist() == strict.contains(x, clamp=True).tolist() == accepted
    assert strict.contains(x).tolist() == clamped.contains(x, clamp=False).tolist() == inside
    stack = Ensemble.stack({"a": clamped, "b": strict}) if not chunks else None
    if stack:
        x = np.c_[x + x, [0] * 6 + [1] * 6]
        assert stack.contains(x).tolist() == accepted + inside
        assert stack.contains(x, clamp=False).tolist() == inside + inside


def test_a_table_gives_false_for_every_kind_of_bad_row_and_the_rest_make_a_model():
    rows = [
        ("2024-02-02", 45, 4),
        ("2024-02-02", 95, 4),
        ("2024-02-02", 45, -999),
        ("2024-02-02", np.nan, 4),
        ("1924-02-02", 45, 4),
        (None, 45, 4),
        ("2024-02-02", 40.5, 1),
        ("2024-02-03", 50, 368),
    ]
    table = pd.DataFrame(rows, list("abcdefgh"), ["time", "Latitude", "Longitude"])
    ensemble, expected = weather(), [True] + [False] * 6 + [True]
    for x in (table, table.to_xarray(), table.to_numpy(), rows):
        assert ensemble.contains(x).tolist() == expected
    assert ensemble.contains(table.to_numpy().reshape(2, 4, 3)).flatten().tolist() == expected
    assert [ensemble.contains(table.iloc[j]).tolist() for j in (0, 1)] == [[True], [False]]
    kept = table[ensemble.contains(table).numpy()]
    assert PhIKGP(kept, [4.0, 6.0], ensemble, 1.0).predict(kept).mean.isfinite().all()

    stack = Ensemble.stack({"a": ensemble, "b": weather(clamp=True)})
    long = pd.concat([table.assign(variable=name) for name in ("a", "b", "c")])
    moved = [True, False, False, False, True, False, True, True]
    assert stack.contains(long).tolist() == expected + moved + [False] * 8


def test_latitudes_and_longitudes_of_a_curvilinear_grid_that_is_addressed_by_index():
    lat, lon = np.meshgrid(LAT, LON, indexing="ij")
    dims = ("j", "i")
    data = xr.Dataset(
        {"t": (("m", *dims), LAND), "lat": (dims, lat), "lon": (dims, lon + lat - 40)}
    )
    table = pd.DataFrame({"lat": [np.nan, 45, 45, 91, 40.5, 49], "lon": [9, 9, 1, 9, 1.5, 12]})
    for given in (data, data.set_coords(["lat", "lon"])):
        ensemble = Ensemble.from_xarray(given, "m").variables["t"]
        assert ensemble.contains(table).tolist() == [False, True, False, False, False, True]


def test_an_unknown_label_and_a_masked_number_are_not_contained():
    wells = Ensemble.from_xarray(
        xr.DataArray(RUNS[:, 0, :3], {"well": list("abc")}, ["m", "well"]), "m"
    )
    assert wells.contains([[["a"], ["z"]], [[""], ["c"]]]).tolist() == [
        [True, False],
        [False, True],
    ]
    assert wells.contains(pd.DataFrame({"well": ["z", "b"]})).tolist() == [False, True]
    line = Ensemble.from_grid(RUNS[:, 0], AXES[1:])
    x = np.ma.masked_array([0.5, 0.5, 2, 1], [0, 1, 0, 0])
    assert line.contains(x).tolist() == [True, False, False, True]


def test_what_is_no_list_of_positions_still_raises():
    ensemble = weather()
    with pytest.raises(ValueError, match="must have shape"):
        ensemble.contains(np.full((4, 2), -999.0))
    with pytest.raises(ValueError, match="lon"):
        ensemble.contains(pd.DataFrame({"time": TIMES[:2], "lat": [95, 45]}))
    with pytest.raises(ValueError, match="'4,5' in row 2"):
        ensemble.contains(pd.DataFrame({"time": TIMES, "lat": [95, 45, 45], "lon": [4, 4, "4,5"]}))
    with pytest.raises(TypeError, match="clamp must be"):
        ensemble.contains([[0, 45, 4]], clamp="no")


@pytest.mark.parametrize("bad", [[2, 0.9], [0.01, 0.01], [np.nan, 0.9]])
def test_a_refusal_counts_the_points_lists_their_rows_and_points_to_contains(bad):
    x = np.where(np.arange(30)[:, None] % 3 == 1, bad, 0.9)
    message = r"10 of 30 points, in rows 1, 4, 7, .*, 22 and 2 more. ensemble.contains\(x\)"
    with pytest.raises(OutOfDomainError, match=message) as caught:
        PhIKGP(x, np.ones(30), Ensemble.from_grid(LAND, AXES))
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_a_function_does_not_contain_points_where_it_has_no_value():
    scales = torch.arange(6.0).view(2, 1, 3)
    ensemble = Ensemble.from_function(lambda x: x.log() * scales, points=[[1.0], [2.0]])
    assert ensemble.contains([0.5, -1, np.nan, 3]).tolist() == [True, False, False, True]


def test_node_numbers_and_variable_numbers_must_be_whole_and_in_range():
    data = unstructured(RUNS).to_dataset(name="t").reset_coords()
    mesh = Ensemble.from_xarray(data.rename(lat="latCell", lon="lonCell"), "run").variables["t"]
    numbers, expected = [3, 99, 2.5, np.nan, 0], [True, False, False, False, True]
    assert mesh.contains(pd.DataFrame({"cell": numbers})).tolist() == expected
    stack = Ensemble.stack({"a": mesh, "b": mesh})
    x = np.c_[mesh.nodes[[3] * 5], [0, 1, 2, 0.5, np.nan]]
    assert stack.contains(x).tolist() == [True, True, False, False, False]
