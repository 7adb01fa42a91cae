"""Where a sensor may go, and what a request that cannot be met is told."""

import numpy as np
import pytest
import torch
from scipy.spatial.distance import pdist

from dense import Problem, numpy, smooth_runs
from gpytorch_phik import Ensemble, OutOfDomainError, PhIKGP
from gpytorch_phik.sensors import select_sensors
from unfitted import paper_gp, unfitted_hybrid

AXES = [np.linspace(-90, 90, 7), np.arange(0.1, 360, 45)]


def globe_runs():
    return np.random.default_rng(0).normal(size=(12, 7, 8))


def rows(x):
    return {tuple(row) for row in numpy(x).round(6)}


@pytest.mark.parametrize("criterion", ["variance", "integrated_variance"])
@pytest.mark.parametrize("kind", [PhIKGP, unfitted_hybrid])
@pytest.mark.twins(kind=PhIKGP, criterion="variance")
def test_masked_nodes_are_never_chosen_even_as_candidates(device, criterion, kind):
    problem = Problem()
    problem.values[:, :5] = np.nan
    ensemble = Ensemble.from_grid(problem.values, problem.axes).to(device)
    cost = np.where(np.isnan(problem.values[0]), np.nan, 1.0)
    for candidates in (None, ensemble.nodes):
        model = kind(None, None, ensemble)
        found = select_sensors(model, 72, criterion, candidates=candidates, cost=cost)
        assert rows(found) == rows(ensemble.nodes[45:])
    with pytest.raises(ValueError, match="of 117 places, 45 are masked, 72 are free"):
        select_sensors(ensemble, 73)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("turn", [0, -360])
def test_a_sensor_is_recognised_however_it_was_written(device, dtype, turn):
    axes = [AXES[0][1:-1], AXES[1]]
    ensemble = Ensemble.from_grid(globe_runs()[:, 1:-1], axes, latitude=0, longitude=1).to(device)
    x = (numpy(ensemble.nodes[:9]) + np.array([0, turn])).astype(dtype)
    model = PhIKGP(x, [np.nan] * 5 + [0.0] * 4, ensemble, noise=1e3)
    assert rows(select_sensors(model, 31)) == rows(ensemble.nodes[9:])
    with pytest.raises(ValueError, match="9 are taken"):
        select_sensors(model, 32)


def test_a_sensor_takes_one_node_where_coordinates_are_large():
    axes = [5e6 + 0.25 * np.arange(9)]
    ensemble = Ensemble.from_grid(np.random.default_rng(0).normal(size=(12, 9)), axes)
    assert len(rows(select_sensors(PhIKGP(axes[0][4:5], [0.0], ensemble), 8))) == 8


def test_spacing_is_chordal_and_a_pole_is_one_place():
    ensemble = Ensemble.from_grid(globe_runs(), AXES, latitude=0, longitude=1)
    lat, lon = np.radians(numpy(select_sensors(ensemble, 8, min_spacing=50))).T
    unit = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    assert np.degrees(pdist(unit).min()) >= 50
    assert (select_sensors(ensemble, 42)[:, 0].abs() == 90).sum() == 2


def test_a_spacing_of_exactly_one_cell_allows_neighbours():
    axes = [np.linspace(0, 1, 11)]
    ensemble = Ensemble.from_grid(smooth_runs(20, axes, np.random.default_rng(0)), axes)
    assert len(rows(select_sensors(ensemble, 11, min_spacing=0.1))) == 11


def test_values_on_the_nodes_reach_candidates_from_the_nearest_node():
    problem, allowed = Problem(), np.arange(9) * np.ones((13, 1)) >= 5
    found = select_sensors(problem.ensemble, 3, candidates=problem.test, allowed=allowed)
    each = problem.test[:, 1] > 4.5 / 8
    assert torch.equal(found, select_sensors(problem.ensemble, 3, candidates=problem.test[each]))
    assert torch.equal(
        found, select_sensors(problem.ensemble, 3, candidates=problem.test, allowed=each)
    )


def test_new_sensors_get_the_median_of_a_noise_for_each_sensor():
    problem, noise = Problem(sensors=5), np.array([1e-6, 1e-4, 0.05, 1.0, 9.0])
    model = PhIKGP(problem.x, problem.y, problem.ensemble, noise)
    assert torch.equal(select_sensors(model, 12), select_sensors(model, 12, noise=0.05))
    assert not torch.equal(select_sensors(model, 12), select_sensors(model, 12, noise=1e-6))


def test_a_batch_is_served_if_it_shares_one_covariance():
    problem = Problem()
    one, many = (paper_gp(problem.x, y, problem.ensemble) for y in (problem.y, [problem.y] * 3))
    assert torch.equal(select_sensors(many, 4), select_sensors(one, 4))
    scenarios = Ensemble.from_grid([problem.values] * 2, problem.axes)
    for batch in (scenarios, paper_gp([problem.x, problem.x / 2], problem.y, problem.ensemble)):
        with pytest.raises(ValueError, match=r"a batch of \(2,\)"):
            select_sensors(batch, 4)


@pytest.mark.parametrize("criterion", ["variance", "integrated_variance"])
def test_a_lazy_ensemble_selects_among_candidates(criterion):
    xr = pytest.importorskip("xarray")
    pytest.importorskip("dask")
    problem = Problem()
    coords = dict(zip("xy", problem.axes, strict=True))
    lazy = Ensemble.from_xarray(xr.DataArray(problem.values, coords, ("member", *"xy")).chunk(x=4))
    options = {"candidates": problem.test, "cost": np.arange(1, 118).reshape(13, 9)}
    expected = select_sensors(problem.ensemble, 5, criterion, weights=np.ones(15), **options)
    assert torch.equal(select_sensors(lazy, 5, criterion, **options), expected)
    with pytest.raises(ValueError, match=r"Dask.*Pass candidates="):
        select_sensors(lazy, 5, criterion)


def test_a_labelled_array_is_matched_by_its_names_and_coordinates():
    xr = pytest.importorskip("xarray")
    axes = [np.linspace(0, 1, 9)] * 2
    runs = smooth_runs(20, axes, np.random.default_rng(0))
    data = xr.DataArray(runs, dict(zip("xy", axes, strict=True)), ("member", *"xy"))
    ensemble, allowed = Ensemble.from_xarray(data), (data.x < 0.3) & (data.y > 0.2)
    expected = select_sensors(ensemble, 5, allowed=allowed.values)
    assert torch.equal(select_sensors(ensemble, 5, allowed=allowed.T), expected)
    assert torch.equal(select_sensors(ensemble, 5, allowed=allowed[::-1]), expected)
    with pytest.raises(ValueError, match="along 'x' it lacks"):
        select_sensors(ensemble, 5, allowed=allowed.assign_coords(x=allowed.x + 0.1))


def test_no_sensors_is_an_empty_table():
    assert select_sensors(Problem().ensemble, 0).shape == (0, 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": -1}, "n must be a whole number"),
        ({"n": 2.5}, "n must be a whole number"),
        ({"criterion": "entropy"}, "criterion must be one of"),
        ({"allowed": False}, "117 are not allowed, 0 are free"),
        ({"allowed": np.ones((9, 13))}, r"member's shape \(13, 9\), got shape \(9, 13\)"),
        ({"allowed": np.arange(117)}, "allowed must be True or False, got 2"),
        ({"allowed": lambda x: x > 0.5}, "one value for each"),
        ({"cost": 0}, "cost must be positive"),
        ({"cost": np.inf}, "117 are not allowed"),
        ({"cost": {"u": 1}}, "each variable of a stack"),
        ({"weights": 0}, "weights is zero"),
        ({"weights": np.nan}, "weights must be finite"),
        ({"noise": -1}, "noise must be finite and at least zero"),
        ({"min_spacing": -1}, "min_spacing must be finite and at least zero"),
        ({"min_spacing": 2}, "Only 1 of 3 sensors.*min_spacing"),
        ({"candidates": [[0.5, 0.5]] * 3}, "Only 1 of 3 sensors.*repeat"),
        ({"candidates": np.zeros((0, 2))}, "C >= 1"),
        ({"candidates": np.zeros((2, 5))}, "transposed"),
        ({"candidates": [[0, np.nan]]}, "candidates must be finite"),
    ],
)
def test_an_impossible_request_says_why(options, message):
    with pytest.raises(ValueError, match=message):
        select_sensors(Problem().ensemble, **{"n": 3, **options})


def test_raw_runs_and_candidates_outside_are_refused():
    with pytest.raises(TypeError, match=r"Ensemble\.from_grid"):
        select_sensors(Problem().values, 3)
    with pytest.raises(OutOfDomainError, match="outside the domain"):
        select_sensors(Problem().ensemble, 1, candidates=[[0.5, 0.5], [0.5, 2.0]])
