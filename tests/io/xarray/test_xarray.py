import dataclasses
import io
import json
import pickle

import cftime
import iris_sample_data
import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from numpy.testing import assert_allclose

from gpytorch_phik import Ensemble, OutOfDomainError, PhIKGP, PhIKWarning
from gpytorch_phik.ensemble import source_of, wrap
from gpytorch_phik.labels import Labels
from gpytorch_phik.sources.stored.source import Stored
from unfitted import paper_gp


def sample(name, **options):
    return xr.load_dataset(f"{iris_sample_data.path}/{name}.nc", **options)


def field(members=6, seed=0, **coords):
    coords = coords or {"lat": np.linspace(60, -60, 7), "lon": np.arange(0.0, 360, 30)}
    shape = (members, *map(len, coords.values()))
    values = np.random.default_rng(seed).normal(size=shape)
    return xr.DataArray(values, coords, ("member", *coords), "t", {"units": "K"})


def perturbed(array):
    noise = np.random.default_rng(0).normal(size=(5, *array.shape))
    runs = array.expand_dims(member=5)
    return runs.copy(data=runs.values + noise)


def prior(ensemble, x=None):
    return paper_gp(None, None, ensemble, noise=0.1).predict(x)


def written(dataset, folder):
    dataset.to_netcdf(folder / "out.nc")
    return xr.load_dataset(folder / "out.nc")


def test_members_may_lie_anywhere_and_in_several_dimensions(device):
    data = field()
    split = data.coarsen(member=3).construct(member=("model", "run")).expand_dims(height=[2.0])
    split = split.transpose("lon", "run", "height", "lat", "model")
    ensemble = Ensemble.from_xarray(split, ["model", "run"]).to(device)
    assert (ensemble.num_members, ensemble.shape) == (6, (12, 7))
    runs = data.interp(lat=13.0, lon=47.0).values
    assert_allclose(ensemble.features([47.0, 13.0]).cpu()[0], (runs - runs.mean()) / 5**0.5)
    assert prior(ensemble).to_xarray().height == 2.0


def test_a_missing_member_dimension_lists_the_dimensions():
    with pytest.raises(ValueError, match=r"'run'.*member.*lat.*lon"):
        Ensemble.from_xarray(field(), "run")
    with pytest.raises(ValueError, match=r"periodic.*lat.*lon"):
        Ensemble.from_xarray(field(), periodic={"x": 1.0})
    with pytest.raises(TypeError, match="from_grid"):
        Ensemble.from_xarray(np.ones((3, 4)))


@pytest.mark.parametrize(
    "name, attrs",
    [("lon", {}), ("x", {"units": "degrees_east"}), ("x", {"standard_name": "longitude"})],
)
def test_a_global_grid_interpolates_across_its_seam(name, attrs):
    data = field().rename(lon=name)
    data[name].attrs = attrs
    expected = data.sel({"lat": 20.0, name: [330.0, 0.0]}).mean()
    assert_allclose(Ensemble.from_xarray(data).mean([[20, -15], [20, 345]]), [expected] * 2)


def test_a_lon_in_metres_does_not_wrap():
    data = field()
    data.lon.attrs["units"] = "m"
    with pytest.raises(OutOfDomainError):
        Ensemble.from_xarray(data).mean([20, -15])


def test_dimensions_without_coordinates_count_from_zero_and_may_be_periodic():
    data = field().drop_vars(["lat", "lon"])
    ensemble = Ensemble.from_xarray(data, periodic={"lon": 12})
    assert_allclose(ensemble.mean([2, 11.5]), data[:, 2, [11, 0]].mean())
    assert not prior(ensemble).to_xarray().coords


def test_undecoded_packing_and_fill_values_are_applied(tmp_path):
    data = field().where(lambda d: d.lon != 90) + 280
    packing = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 280.0, "_FillValue": -999}
    data.to_netcdf(tmp_path / "packed.nc", encoding={"t": packing})
    decoded = xr.load_dataarray(tmp_path / "packed.nc")
    for given in (
        decoded,
        xr.load_dataarray(tmp_path / "packed.nc", decode_cf=False),
        decoded.fillna(-1e20).assign_attrs(missing_value=-1e20),
        decoded.fillna(9.969209968386869e36),
    ):
        result = written(prior(Ensemble.from_xarray(given)).to_xarray(), tmp_path)
        assert_allclose(result["mean"], decoded.mean("member"), rtol=1e-12)
        assert_allclose(result["stddev"], decoded.std("member", ddof=1), rtol=1e-9)


@pytest.mark.parametrize("name", ["ostia_monthly", "A1B_north_america"])
def test_climate_records_match_xarray_and_keep_their_labels(name, tmp_path):
    dataset = sample(name)
    ((variable, ensemble),) = Ensemble.from_xarray(dataset, "time").variables.items()
    data = dataset[variable]
    lat, lon = float(data.latitude[5]) + 0.1, 240.3
    frame = pd.DataFrame({" Longitude": [lon - 360, lon], "id": 7, "LATITUDE ": lat})
    expected = data.astype(float).interp(latitude=lat, longitude=lon).mean()
    assert_allclose(ensemble.mean(frame), [expected] * 2, rtol=1e-6)
    result = written(prior(ensemble).to_xarray(), tmp_path)
    assert_allclose(result["mean"], data.astype(float).mean("time"), rtol=1e-6)
    xr.testing.assert_identical(result.latitude.variable, data.latitude.variable)
    assert result["mean"].standard_name == data.standard_name == result.attrs["variable"]
    assert result["stddev"].standard_name == f"{variable} standard_error"
    assert result["stddev"].units == "K" and "cell_methods" not in result["mean"].attrs
    assert result["mean"].grid_mapping in result.variables and "time" not in result.variables


@pytest.mark.parametrize(
    "name, variable, columns",
    [
        ("orca2_votemper", "votemper", ("nav_lat", "nav_lon")),
        ("rotated_pole", "air_pressure_at_sea_level", ("grid_latitude", "grid_longitude")),
        ("atlantic_profiles", "theta", ("depth", "lat", "lon")),
        ("space_weather", "Ne", ("height", "rLat", "rLon")),
    ],
)
def test_published_grids_are_read_at_their_nodes(name, variable, columns, tmp_path):
    data = perturbed(sample(name)[variable])
    ensemble = Ensemble.from_xarray(data)
    assert source_of(ensemble).layout.labels.columns == columns
    mean = data.mean("member")
    assert float(mean.max()) < 1e6
    table = mean.to_dataframe().reset_index().dropna(subset=variable)
    table = table.iloc[len(table) // 2 :: 7][:10]
    table[columns[-1]] = table[columns[-1]].astype(float) - 360
    assert_allclose(ensemble.mean(table), table[variable], rtol=1e-6)
    result = written(prior(ensemble).to_xarray(), tmp_path)
    xr.testing.assert_allclose(result["mean"].variable, mean.variable)
    for key, coordinate in mean.coords.variables.items():  # space_weather has unmarked fill values
        assert result[key].variable.equals(
            coordinate.where(coordinate < 1e36) if coordinate.ndim == 2 else coordinate
        )
    assert "bounds" not in result[columns[-1]].attrs


@pytest.mark.parametrize("names", [("lat", "lon"), ("north", "east")])
def test_curvilinear_columns_follow_the_dimensions(names):
    j, i = np.meshgrid(np.arange(7.0), np.arange(12.0), indexing="ij")
    coords = {names[1]: (("x", "y"), (i + 0.2 * j).T), names[0]: (("y", "x"), j + 0.1 * i)}
    data = xr.DataArray(field().values, coords, ("member", "y", "x"))
    expected = data[:, 2, 5].mean()
    assert_allclose(Ensemble.from_xarray(data).mean([2.5, 5.4]), expected)
    assert_allclose(Ensemble.from_xarray(data.T).mean([5.4, 2.5]), expected)


def test_a_curvilinear_grid_may_have_further_dimensions(device, tmp_path):
    surface = perturbed(sample("orca2_votemper").votemper.drop_vars("deptht"))
    depth = xr.DataArray([0.0, 10.0, 30.0], dims="depth")
    data = (surface - 0.1 * depth).assign_coords(depth=depth).transpose("dim0", "depth", ...)
    ensemble = Ensemble.from_xarray(data).to(device)
    expected = Ensemble.from_xarray(surface).mean([[-20.3, -120.4], [5.2, 80.1]]) - 1.5
    assert_allclose(ensemble.mean([[-20.3, 15, -120.4], [5.2, 15, 80.1]]).cpu(), expected)
    node = data.isel(dim0=40, depth=2, dim1=77)
    position = ensemble.nodes.reshape(148, 3, 180, 3)[40, 2, 77]
    assert position.tolist() == [node.nav_lat, 30, node.nav_lon]
    with pytest.raises(OutOfDomainError):
        ensemble.mean([-20.3, 31, -120.4])
    ensemble.save(tmp_path / "ensemble")
    result = written(prior(Ensemble.load(tmp_path / "ensemble")).to_xarray(), tmp_path)
    xr.testing.assert_allclose(result["mean"], data.mean("member"))


def test_stations_are_a_point_cloud():
    coords = {"lon": ("site", [0.0, 2, 0, 2]), "lat": ("site", [50.0, 50, 52, 52])}
    data = xr.DataArray(field().values[:, 0, :4], coords, ("member", "site"))
    found = Ensemble.from_xarray(data).mean(pd.DataFrame({"lon": [1], "lat": [50]}))
    assert_allclose(found, data[:, :2].mean())


def test_dates_are_days_since_1970(tmp_path):
    data = field(time=pd.date_range("2020-02-27", periods=5), x=[0.0, 1.0])
    ensemble = Ensemble.from_xarray(data)
    expected = data.sel(time=["2020-02-29", "2020-03-01"], x=1).mean()
    noon = pd.Timestamp("2020-02-29 12:00")
    forms = [noon, "2020-02-29 12:00", "2020-02-29T14:00+02:00", noon.tz_localize("UTC")]
    for time in forms:
        assert_allclose(ensemble.mean(pd.DataFrame({"x": [1], "time": [time]})), expected)
    for time in [*forms, noon.to_datetime64(), 18321.5]:
        assert_allclose(ensemble.mean([[time, 1.0]]), expected)
    for time in ["01/03/2020", 18321, "2020-02-30"]:
        with pytest.raises(ValueError, match=f"'time'.*{time}"):
            ensemble.mean(pd.DataFrame({"x": [1], "time": [time]}))
    assert written(prior(ensemble, [[noon, 1]]).to_xarray(), tmp_path).time[0] == noon.to_numpy()
    assert written(prior(ensemble).to_xarray(), tmp_path).time.equals(data.time)


def test_model_calendars_and_durations_serve_as_coordinates(tmp_path):
    days = [cftime.Datetime360Day(2001, 2, day) for day in (28, 29, 30)]
    data = field(time=days, step=pd.to_timedelta([0, 6, 12], unit="h"), layer=["top", "bed"])
    ensemble = Ensemble.from_xarray(data)
    frame = pd.DataFrame({"time": ["2001-02-30", days[2]], "step": "6h", "layer": "Bed"})
    assert_allclose(ensemble.mean(frame), [data[:, 2, 1, 1].mean()] * 2)
    assert ensemble.nodes[-1].tolist() == [31 * 360 + 59, 0.5, 1]
    points = prior(ensemble, frame).to_xarray()
    assert (points.time.values[0], points.layer.values[0]) == (days[2], "bed")
    assert list(written(prior(ensemble).to_xarray(), tmp_path).time.values) == days

    state = source_of(ensemble).layout.labels.state()
    arrays = {key: value for key, value in state.items() if isinstance(value, np.ndarray)}
    assert not any(array.dtype.hasobject for array in arrays.values())
    rest = json.loads(json.dumps({k: v for k, v in state.items() if k not in arrays}))
    source = source_of(ensemble)
    variable = dataclasses.replace(source.variable, labels=Labels.from_state({**rest, **arrays}))
    restored = wrap(Stored(source.statistics, variable, source.runs))
    for other in (restored, pickle.loads(pickle.dumps(ensemble))):
        xr.testing.assert_identical(prior(other).to_xarray(), prior(ensemble).to_xarray())


@pytest.mark.parametrize(
    "text, problem",
    [
        ("lon,lat\n30,-20", None),
        ('id, "LON" ,\u00a0Lat\na, 30 ,\u221220\u00a0', None),
        ("lon,y\n30,-20", "no column 'lat'"),
        ("lon,lat,LAT\n30,-20,5", "several columns"),
        ("lon,lat,lat\n30,-20,5", "several columns"),
        ("lon;lat\n30;-20", "read_csv's sep"),
        ('lon,lat\n30,"-20,0"', "row 0.*decimal"),
        ("lon,lat\n30,20S", "'20S' in row 0"),
        ("lon,lat\n30,", "finite"),
    ],
)
def test_a_typed_table_is_read_right_or_refused(text, problem):
    data, frame = field(), pd.read_csv(io.StringIO(text))
    ensemble = Ensemble.from_xarray(data)
    if problem is None:
        for x in (frame, frame.iloc[0]):
            assert_allclose(ensemble.mean(x), data.sel(lat=-20, lon=30).mean())
    else:
        with pytest.raises(ValueError, match=problem):
            ensemble.mean(frame)


def test_a_table_is_refused_where_there_are_no_names():
    ensemble = Ensemble.from_grid(field().values, [np.arange(7), np.arange(12)])
    with pytest.raises(ValueError, match="no names"):
        ensemble.mean(pd.DataFrame({"lat": [1.0], "lon": [2.0]}))
    assert ensemble.mean(pd.DataFrame({"x1": [1.0], "x0": [2.0]})) == ensemble.mean([[2, 1]])


def test_a_dataset_is_a_stack_that_reads_tables(tmp_path):
    u, v = field(), field(seed=1).isel(lat=0, drop=True)
    dataset = xr.Dataset({"u": u, "v": v, "depth": u[0], "seed": u[:, 0, 0].variable})
    stack = Ensemble.from_xarray(dataset)
    assert list(stack.variables) == ["u", "v"]
    frame = pd.DataFrame({"Variable": ["v", " u"], "lon": [30, 60], "lat": [np.nan, 20]})
    expected = [v.sel(lon=30).mean(), u.sel(lat=20, lon=60).mean()]
    assert_allclose(stack.mean(frame), expected)
    assert_allclose(stack.mean(stack.inputs("u", frame[1:])), expected[1])
    with pytest.raises(ValueError, match="one of: u, v"):
        stack.mean(frame.assign(Variable="w"))
    whole = written(prior(stack).to_xarray(), tmp_path)
    xr.testing.assert_allclose(whole.v_stddev, v.std("member", ddof=1))
    xr.testing.assert_allclose(whole.u_mean, prior(stack)["u"].to_xarray()["mean"])
    points = written(prior(stack, frame).to_xarray(), tmp_path)
    assert_allclose([points.v_mean.item(), points.u_mean.item()], expected)


def test_a_run_dropped_from_one_variable_is_dropped_from_all():
    dataset = xr.Dataset({"u": field(), "v": field(seed=1)})
    dataset.u[1, 0, 0] = dataset.v[4, 2, 2] = np.nan
    with pytest.warns(PhIKWarning, match="gaps are: 1.*, 4"):
        stack = Ensemble.from_xarray(dataset, nan="drop")
    assert_allclose(stack.mean(), dataset.drop_isel(member=[1, 4]).mean("member").to_array())


def test_variables_on_different_grids_keep_their_own_coordinates():
    u, v = field(), field(lat=[0.0, 10.0], lon=np.arange(0.0, 360, 30))
    whole = prior(Ensemble.stack({"u": Ensemble.from_xarray(u), "v": Ensemble.from_xarray(v)}))
    result = whole.to_xarray()
    assert result.v_mean.dims == ("v_lat", "lon")
    assert_allclose(result.v_mean, v.mean("member"))
    assert_allclose(result.u_mean, u.mean("member"))


def test_batches_and_unlabelled_domains_are_labelled(tmp_path):
    values, square = field().values[:, 0, :4], [[0, 0], [1, 0], [0, 1], [1, 1.0]]
    for ensemble, dims in [
        (Ensemble.from_grid(values.reshape(6, 2, 2), [[0, 1], [0, 1]]), ("x0", "x1")),
        (Ensemble.from_mesh(values, square, [[0, 1, 2], [1, 3, 2]]), ("node",)),
        (Ensemble.from_points(values, square), ("node",)),
    ]:
        model = PhIKGP([[0.5, 0.2]], [[0.1], [0.2], [0.3]], ensemble, noise=0.1)
        result = written(model.predict().to_xarray(), tmp_path)
        assert result["mean"].dims == ("batch", *dims)
        assert_allclose(result["stddev"], model.predict().stddev)
        x = torch.rand(3, 5, 2, dtype=torch.float64)
        result = written(model.predict(x).to_xarray(), tmp_path)
        assert result.x1.dims == ("batch", "point")
        assert_allclose(result.x1, x[..., 1])
