"""Tables of sensors, as people publish them."""

import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from gpytorch_phik import Ensemble, OutOfDomainError, PhIKGP


def runs(values, **coords):
    return xr.DataArray(values, coords, list(coords)) + xr.DataArray([-1.0, 0, 1], dims="member")


def table(text):
    return pd.read_csv(io.StringIO(text))


LAT, LON, DEPTH = np.arange(-80.0, 81, 20), np.arange(0.0, 360, 30), np.array([0.5, 100])
OCEAN = runs(DEPTH[:, None, None] + LAT[:, None] + LON, depth=DEPTH, lat=LAT, lon=LON)
OCEAN.depth.attrs["units"] = "meters"


@pytest.mark.parametrize(
    "clock, hour",
    [
        ("12:00+02:00", 10),
        ("12:00 UTC+2", 10),
        ("12:00 GMT-5", 17),
        ("12:00 utc +05:30", 6.5),
        ("12:00 UTC\N{MINUS SIGN}3", 15),
        ("1:30 PM GMT+1", 12.5),
        ("12:00:00.000Z", 12),
        ("123000", 12.5),
        ("23:00 -04", 27),
        ("12:00 EST", None),
        ("12:00 Etc/GMT-5", None),
        ("12:00 UTC+25", None),
    ],
)
def test_offsets_mean_what_people_mean_by_them(clock, hour):
    hours = runs(np.arange(48.0), time=pd.date_range("2024-02-02", periods=48, freq="h"))
    ensemble, frame = Ensemble.from_xarray(hours), pd.DataFrame({"time": [f"2024-02-02 {clock}"]})
    if hour is None:
        with pytest.raises(ValueError, match="cannot be read as a date"):
            ensemble.mean(frame)
    else:
        assert_allclose(ensemble.mean(frame), hour)


@pytest.mark.parametrize(
    "labels, cells, expected",
    [
        (["1", "2", "3"], "1 2", [10, 20]),
        (["007", "012", "A"], "12 7", [20, 10]),
        (["1.1", "1.10", "A"], "1.10 A", [20, 30]),
        ([507, 12, 88], "88 507", [30, 10]),
        ([2, 0, 1], "0 2.0", [20, 10]),
        ([12, 88, 507], "88 507", [20, 30]),
        (["a", "b", "c"], "0 2", [10, 30]),
        (["1", "2", "3"], "0", "one of: 1, 2, 3"),
        (["1", "01", "2"], "1", "as text"),
        ([507, 12, 88], "1", "one of: 507"),
        ([12, 88, 507], "50", "one of: 12"),
    ],
)
def test_labels_are_matched_as_labels(labels, cells, expected):
    ensemble = Ensemble.from_xarray(runs([10.0, 20, 30], well=labels))
    frame = table("\n".join(["well", *cells.split()]))
    if isinstance(expected, str):
        with pytest.raises(ValueError, match=expected):
            ensemble.mean(frame)
    else:
        for x in (frame, frame.well):
            assert_allclose(ensemble.mean(x), expected)
    assert_allclose(ensemble.mean(ensemble.nodes), [10, 20, 30])


def test_an_array_of_identifiers_is_not_taken_for_places():
    with pytest.raises(ValueError, match="identifiers or places"):
        Ensemble.from_xarray(runs([10.0, 20, 30], well=[2, 3, 1])).mean([2, 1])
    with pytest.raises(ValueError, match="ascending or descending"):
        Ensemble.from_xarray(runs([10.0, 20, 30], depth=[0, 10, 5]))


def test_a_stacks_variables_may_be_named_by_numbers():
    part = runs([0.0, 1], k=[0.0, 1])
    stack = Ensemble.from_xarray(xr.Dataset({"1": part, "0": part + 10}))
    assert_allclose(stack.mean(table("variable,k\n0,1\n1,1")), [11, 1])


@pytest.mark.parametrize(
    "header, problem",
    [
        ("Depth,Latitude,Longitude", None),
        ("depth [m],Lat (deg),Long (°E)", None),
        ("Depth (metres),lat_dd,LNG (decimal degrees)", None),
        ("depth,dec_lat_va,dec_long_va", None),
        ("depth,Lat_N,Longitude °E", None),
        ("depth,Station Latitude (dec. deg.),Long.", None),
        ("station_depth,lat,lon", "no column 'depth'"),
        ("depth,Latitude,nav_lat", "several columns"),
    ],
)
def test_headers_may_have_usual_names_and_units(header, problem):
    ensemble, frame = Ensemble.from_xarray(OCEAN), table(f"{header}\n10,5,20")
    if problem is None:
        assert_allclose(ensemble.mean(frame), 35)
    else:
        with pytest.raises(ValueError, match=problem):
            ensemble.mean(frame)


@pytest.mark.parametrize(
    "text",
    [
        "depth (ft),lat,lon\n32.80839895,5,20",
        "depth [CM],Lat_S,Lon_W\n1000,-5,340",
        f"depth,Lat (rad),Lon (°W)\n10,{np.radians(5)},-20",
    ],
)
def test_positions_in_other_units_are_converted(text):
    assert_allclose(Ensemble.from_xarray(OCEAN).mean(table(text)), 35)


def test_a_depth_is_negated_for_an_axis_that_points_up():
    array = OCEAN.rename(depth="z").assign_coords(z=("z", -DEPTH, {"units": "m", "positive": "up"}))
    assert_allclose(Ensemble.from_xarray(array).mean(table("depth,lat,lon\n10,5,20")), 35)


def test_a_forecast_is_placed_by_its_valid_time():
    starts = pd.date_range("2024-01-01", periods=3)
    array = runs(np.arange(3.0), time=starts).assign_coords(valid_time=("time", starts.shift(1)))
    steps = array.rename(time="step").assign_coords(step=pd.to_timedelta([1, 2, 3], "D"))
    for field in (array, steps):
        for text in ("time\n2024-01-03", "time,valid_time\n2023-12-01,2024-01-03"):
            assert_allclose(Ensemble.from_xarray(field).mean(table(text)), 1)


@pytest.mark.parametrize("lat, lon", [(5, -9999), (5, 999), (-99, 20)])
def test_a_mark_for_a_missing_position_is_neither_wrapped_nor_clamped(lat, lon):
    ensemble = Ensemble.from_xarray(OCEAN, clamp=True)
    with pytest.raises(OutOfDomainError, match=r"9, which is no l.*in row 1"):
        ensemble.mean(table(f"depth,lat,lon\n1,0,0\n1,{lat},{lon}"))
    if lat == 5:
        with pytest.raises(OutOfDomainError, match="missing position"):
            ensemble.mean([1, lat, lon])


def test_a_column_for_a_coordinate_of_one_value_must_agree_with_it():
    frame = table("Depth (m),lat,lon,time\n0.5,5,20,2024-01-01\n500,5,20,2024-01-01")
    top = OCEAN.isel(depth=[0]).assign_coords(time=np.datetime64("2024-01-01", "ns"))
    for array in (top, top.squeeze()):
        ensemble = Ensemble.from_xarray(array)
        assert_allclose(ensemble.mean(frame[:1]), 25.5)
        with pytest.raises(ValueError, match=r"single 'depth'.*in row 1"):
            ensemble.mean(frame)
    with pytest.raises(ValueError, match="single 'time'"):
        ensemble.mean(frame[:1].assign(time="2024-01-02"))
    with pytest.raises(ValueError, match="single 'depth'"):
        Ensemble.from_xarray(top.drop_vars("depth")).mean(frame[1:])


def test_a_station_dataset_is_a_table():
    places = {"latitude": ("station", [5.0, 6]), "longitude": ("station", [20.0, 30]), "depth": 10}
    stations = xr.Dataset(
        {"t": ("station", [35.0, 46]), "log": (("station", "n"), np.eye(2))}, places
    )
    for data in (OCEAN, OCEAN.to_dataset(name="t")):
        ensemble = Ensemble.from_xarray(data)
        assert_allclose(PhIKGP(stations, stations.t, ensemble).predict(stations).mean, [35, 46])
    with pytest.raises(TypeError, match="span the dimensions"):
        ensemble.mean(stations.assign_coords(depth=[1, 2]))
    stations.depth.attrs["units"] = "km"
    assert_allclose(
        ensemble.mean(stations.assign_coords(depth=stations.depth.copy(data=0.02))), [45, 56]
    )


def test_a_station_datasets_positions_are_found_by_their_attributes():
    places = {"y": ("station", [5.0, 6], {"units": "degrees_north"}), "depth": 10}
    places["x"] = "station", [20.0, 30], {"standard_name": "longitude"}
    stations = xr.Dataset({"zeta": (("time", "station"), np.eye(2))}, places)
    assert_allclose(Ensemble.from_xarray(OCEAN).mean(stations), [35, 46])


@pytest.mark.parametrize("name, units", [("lev", "m"), ("zlev", "meters"), ("z_t", "centimeters")])
def test_a_downward_coordinate_is_a_depth(name, units):
    array, frame = OCEAN.rename(depth=name), table("depth,lat,lon\n10,5,20")
    array = array.assign_coords({name: (name, DEPTH, {"units": units, "positive": "down"})})
    with pytest.raises(ValueError, match=f"single '{name}'"):
        Ensemble.from_xarray(array.isel({name: 0})).mean(table("depth (m),lat,lon\n10,5,20"))
    if units == "centimeters":
        with pytest.raises(ValueError, match="may be in metres"):
            Ensemble.from_xarray(array).mean(frame)
        frame = table("depth (m),lat,lon\n0.1,5,20")
    assert_allclose(Ensemble.from_xarray(array).mean(frame), 35)


def test_a_zone_in_a_column_of_its_own_does_not_pass_silently():
    hours = runs(np.arange(24.0), time=pd.date_range("2024-02-02", periods=24, freq="h"))
    ensemble, frame = Ensemble.from_xarray(hours), table("datetime,tz_cd\n2024-02-02 12:00,EST")
    with pytest.raises(ValueError, match="zone as 'EST'"):
        ensemble.mean(frame)
    assert_allclose(ensemble.mean(frame.assign(tz_cd="UTC")), 12)
    zoned = pd.to_datetime(frame.datetime).dt.tz_localize("America/New_York")
    assert_allclose(ensemble.mean(frame.assign(datetime=zoned)), 17)
