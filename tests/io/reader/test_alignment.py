"""Further DataArrays are laid on the field's nodes by their labels."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import norm

from gpytorch_phik import Ensemble, PhIKGP, select_sensors
from unfitted import paper_gp, unfitted_hybrid

RNG = np.random.default_rng(0)
AXES = {
    "time": pd.date_range("2024-01-01", periods=4),
    "lat": np.linspace(10, 13, 4),
    "lon": np.linspace(20, 23, 4),
}
RUNS = xr.DataArray(RNG.normal(size=(12, 4, 4, 4)), AXES, ("member", *AXES))
LEVEL = xr.DataArray(RNG.normal(size=(4, 4, 4)), AXES, tuple(AXES))


def exceeds(threshold, runs=RUNS):
    return paper_gp(None, None, Ensemble.from_xarray(runs)).predict().exceedance(threshold).numpy()


def by_xarray(threshold, runs=RUNS):
    z = (runs.mean("member") - threshold) / runs.std("member", ddof=1)
    return norm.cdf(z.transpose(*runs.dims[1:]).values)


@pytest.mark.parametrize(
    "change",
    [
        lambda a: a.transpose("lon", "time", "lat"),
        lambda a: a.isel(time=[2, 0, 3, 1]),
        lambda a: a.isel(lat=slice(None, None, -1), lon=[1, 2, 3, 0]),
        lambda a: a.rename(lat="latitude", lon="longitude").T.isel(latitude=[3, 2, 1, 0]),
        lambda a: a.rename(lat="y", lon="x").isel(y=slice(None, None, -1)).T,
        lambda a: a.rename(time="step").T,
        lambda a: a.assign_coords(lon=a.lon - 360),
        lambda a: a.stack(node=list(AXES)).isel(node=slice(None, None, -1)),
        lambda a: a.assign_coords(time=a.time.values.astype("datetime64[s]")).isel(
            time=[1, 0, 2, 3]
        ),
        lambda a: a.assign_coords(lat=(a.lat + 1e-7).astype("f4")),
        lambda a: xr.DataArray(a.values),
    ],
)
def test_the_layout_of_a_threshold_does_not_matter(change):
    np.testing.assert_allclose(exceeds(change(LEVEL)), by_xarray(LEVEL), atol=1e-12)


@pytest.mark.parametrize("at", [{"time": 0}, {"lon": 1}, {"time": 0, "lon": 2}])
def test_a_field_is_repeated_along_the_dimensions_that_it_lacks(at):
    part = LEVEL.isel(at).T
    np.testing.assert_allclose(exceeds(part), by_xarray(part.drop_vars(list(at))), atol=1e-12)


def test_named_nodes_are_matched_by_name():
    runs = xr.DataArray(RUNS.values[:, 0, 0], {"well": list("abcd")}, ("member", "well"))
    level = runs[0].isel(well=[3, 1, 0, 2])
    np.testing.assert_allclose(exceeds(level, runs), by_xarray(runs[0], runs), atol=1e-12)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda a: a.assign_coords(time=a.time + np.timedelta64(1, "D")), "along 'time' it lacks"),
        (lambda a: a.assign_coords(time=np.arange(4)), "along 'time' it lacks"),
        (lambda a: a.assign_coords(lat=a.lat + 0.5), "along 'lat' it lacks"),
        (lambda a: a.assign_coords(lat=[10, 11, 12, np.nan]), "along 'lat' it lacks"),
        (lambda a: a.isel(lat=[0]), "along 'lat' it lacks"),
        (
            lambda a: a.assign_coords(time=a.time + np.timedelta64(400, "D")),
            "along 'time' it lacks",
        ),
    ],
)
def test_a_field_on_other_nodes_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        exceeds(change(LEVEL))


def test_a_shift_of_one_cell_is_seen_far_from_the_origin():
    runs = xr.DataArray(RUNS.values[:, 0, 0], {"y": 5e6 + np.arange(4)}, ("member", "y"))
    with pytest.raises(ValueError, match="along 'y' it lacks"):
        exceeds(runs[0].assign_coords(y=runs.y + 1), runs)


def test_a_grid_without_names_still_orders_a_raster_by_its_axes():
    runs, weights = RUNS.isel(time=0, drop=True), LEVEL.isel(time=0, drop=True)
    model = PhIKGP(None, None, Ensemble.from_grid(runs.values, [AXES["lat"], AXES["lon"]]))
    raster = weights.rename(lat="y", lon="x")[::-1].T
    np.testing.assert_allclose(model.weighted_sum(raster).mean, (runs * weights).sum() / 12)


def test_a_curvilinear_field_whose_coordinates_run_the_other_way_is_refused():
    lat, lon = xr.broadcast(RUNS.lat, RUNS.lon)
    coords = {"lat": (("j", "i"), lat.values), "lon": (("j", "i"), (lon + 0.1 * lat).values)}
    runs = xr.DataArray(RUNS.values[:, 0], coords, ("member", "j", "i"))
    np.testing.assert_allclose(exceeds(runs[0].T, runs), by_xarray(runs[0], runs), atol=1e-12)
    with pytest.raises(ValueError, match="coordinate 'lat' of threshold differs"):
        exceeds(runs[0, ::-1], runs)


def test_as_many_sums_as_nodes_are_not_taken_for_a_flat_field():
    runs = RUNS.isel(time=0, drop=True)
    weights = xr.DataArray(RNG.normal(size=(4, 4, 16)), runs[0].coords, ("lat", "lon", "basin"))
    found = PhIKGP(None, None, Ensemble.from_xarray(runs)).weighted_sum(weights).mean
    np.testing.assert_allclose(found, (runs.mean("member") * weights).sum(["lat", "lon"]))


def test_one_height_serves_every_time_step():
    ensemble, height = Ensemble.from_xarray(RUNS), LEVEL.isel(time=0)
    x, y = ensemble.nodes[::5], LEVEL.values.ravel()[::5]
    found, expected = (
        unfitted_hybrid(x, y, ensemble, 0.1, covariates={"height": given}).predict().mean
        for given in (height.T, np.broadcast_to(height.values, (4, 4, 4)))
    )
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_weights_by_latitude_make_an_area_sum():
    weights = np.cos(np.radians(RUNS.lat))
    found = Ensemble.from_xarray(RUNS).functional(weights).mean()
    np.testing.assert_allclose(found, (RUNS * weights).sum() / 12)


def test_a_cost_for_each_candidate_is_not_taken_for_a_field():
    model = PhIKGP(None, None, ensemble := Ensemble.from_xarray(RUNS), 0.1)
    cost = xr.DataArray([1e3, 1.0, 1e3], {"lon": AXES["lon"][:3]}, "lon")
    found = select_sensors(model, 1, candidates=ensemble.nodes[:3], cost=cost)
    np.testing.assert_array_equal(found, ensemble.nodes[1:2])


@pytest.mark.parametrize(
    "table",
    [
        lambda a: a.isel(lat=[2, 0, 3, 1], lon=[1, 2, 3, 0]).to_pandas(),
        lambda a: a.T.to_pandas(),
        lambda a: a.to_pandas().rename_axis(index="latitude", columns="longitude")[::-1],
        lambda a: a.T.to_series().sample(frac=1, random_state=0),
        lambda a: pd.DataFrame(a.values, [3, 2, 1, 0], [7, 8, 9, 5]),
        lambda a: pd.DataFrame(a.values).rename_axis(index="lat", columns="lon"),
    ],
    ids=["shuffled", "transposed", "usual names", "long", "unrelated", "counted"],
)
def test_a_table_is_laid_on_the_nodes_by_its_labels_or_else_by_its_order(table):
    runs, weights = RUNS.isel(time=0, drop=True), LEVEL.isel(time=0, drop=True)
    total = paper_gp(None, None, Ensemble.from_xarray(runs)).weighted_sum(table(weights))
    expected = (runs * weights).sum(["lat", "lon"])
    np.testing.assert_allclose(total.mean, expected.mean())
    np.testing.assert_allclose(total.stddev, expected.std(ddof=1))


def test_names_of_nodes_are_matched_along_either_axis_of_a_table():
    coords = {"site": list("dacb"), "x": ("site", [0.0, 1.0, 3.0, 7.0])}
    runs = xr.DataArray(RUNS.values[:, 0, 0], coords, ("member", "site"))
    model = PhIKGP(None, None, Ensemble.from_xarray(runs))
    weights = pd.DataFrame(LEVEL.values[0, :2], ["north", "south"], list("abcd"))
    expected = weights[list("dacb")].values @ runs.mean("member").values
    for table in (weights, weights.T):
        np.testing.assert_allclose(model.weighted_sum(table).mean, expected)


def test_a_column_of_the_candidates_stays_in_their_order():
    runs = RUNS.isel(time=0, lon=0, drop=True).rename(lat="x")
    allowed = pd.Series([True, False, False, False], pd.Index([12.0, 10.0, 13.0, 11.0], name="x"))
    options = {"candidates": allowed.index.values, "allowed": allowed}
    assert select_sensors(Ensemble.from_xarray(runs), 1, **options).item() == 12
