"""A long table gives the same record however it was saved, or an error that names the cause."""

import io

import cftime
import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from networks import (
    ANY,
    AXES,
    DATES,
    HEIGHTS,
    LONG,
    NAMES,
    RUNS,
    SOURCE,
    UNNAMED,
    X,
    Y,
    along,
    assert_is_the_network,
    read_record,
)

from gpytorch_phik import Ensemble, PhIKWarning
from gpytorch_phik.ensemble import source_of
from gpytorch_phik.labels.readings import batch_of, of_sensors

D = LONG.date.dt


def text(form):
    return LONG.assign(date=D.strftime(form))


def cell(column, row, value, table=LONG):
    table = table.astype({column: object})
    table.loc[row, column] = value
    return table


SAME = {
    "as it is": LONG,
    "shuffled": LONG.sample(frac=1, random_state=0),
    "columns reversed": LONG.iloc[:, ::-1],
    "MultiIndex": LONG.set_index(["station", "date"]),
    "MultiIndex without names": LONG.set_index(["date", "station"]).rename_axis([None, None]),
    "dates as index": LONG.set_index("date").rename_axis(None),
    "other headers": LONG.rename(columns={"date": " Obs_Date", "station": "SITE ID"}),
    "unknown headers": LONG.rename(columns={"date": "jour", "station": "poste"}).set_index("poste"),
    **{
        form: text(form)
        for form in [
            "%Y-%m-%d",
            "%Y/%m/%d 00:00",
            "%d/%m/%Y",
            "%m/%d/%Y",
            "%d.%m.%Y",
            "%d-%b-%Y",
            "%B %d, %Y",
            "%a, %d %b %Y 00:00:00 GMT",
            "%Y%m%d",
            "%Y-%m-%dT01:00+01:00",
            " %Y-%m-%d ",
            "%m/%d/%Y 12:00 AM",
        ]
    },
    "yyyymmdd": text("%Y%m%d").astype({"date": int}),
    "24:00": LONG.assign(date=(LONG.date - pd.Timedelta(days=1)).dt.strftime("%Y-%m-%d 24:00")),
    "date objects": LONG.assign(date=D.date),
    "periods": LONG.assign(date=D.to_period("D")),
    "zone": LONG.assign(date=D.tz_localize("UTC").dt.tz_convert("Etc/GMT+5")),
    "two spellings of a date": cell("date", 0, "2024/1/2", text("%Y-%m-%d")),
    "parts": LONG.drop(columns="date").assign(Day=D.day, Month=D.month, Year=D.year),
    "parts beside the date": LONG.assign(year=D.year, month=D.month, built=DATES[0]),
    "categories": text("%Y-%m-%d").astype("category"),
    "nullable": LONG.convert_dtypes(),
    "all text": LONG.astype(str),
    "007 and 7": cell("station", 0, 7),
    "spaces": cell("station", 0, " 007\N{NO-BREAK SPACE}"),
    "blank rows": LONG.reindex(range(-2, 12)),
    "rows for gaps": pd.concat([LONG, LONG.assign(temp=np.nan)]),
    "position given once": LONG.assign(lat=LONG.lat.mask(LONG.station.duplicated())),
    "row numbers and names": LONG.assign(id=range(10), name="At " + LONG.station),
}


@pytest.mark.parametrize("table", SAME.values(), ids=SAME)
def test_the_ways_to_save_a_table_give_one_record(table):
    before = table.copy()
    assert_is_the_network(read_record(SOURCE, table, "temp"))
    assert_is_the_network(read_record(SOURCE, table, table["temp"]))
    assert_is_the_network(read_record(SOURCE, table, table["temp"].to_numpy()))
    pd.testing.assert_frame_equal(table, before)


@pytest.mark.parametrize("dtype", [int, float, "Int64"])
def test_numbers_as_names_are_in_the_order_of_their_text(dtype):
    table = LONG.assign(station=LONG.station.astype(int).astype(dtype))
    assert_is_the_network(read_record(SOURCE, table, "temp"), names=[7, 12, 100, 230])


def test_the_labels_and_headers_are_those_of_the_table():
    record = read_record(SOURCE, LONG, "temp")
    assert [record.headers[key] for key in ("time", "station", "reading")] == [
        "date",
        "station",
        "temp",
    ]
    assert (batch_of(record.labels).dims, of_sensors(record.labels).dims) == (
        ("time",),
        ("station",),
    )


def test_a_series_is_matched_to_the_rows_by_its_index():
    assert_is_the_network(read_record(SOURCE, LONG, LONG.temp[::-1]))
    with pytest.raises(ValueError, match="one value for each of its 10 rows"):
        read_record(SOURCE, LONG, LONG.temp[1:])


@pytest.mark.parametrize("clock", [{"hour": D.day}, {"time": D.strftime("%d:00")}])
def test_a_date_and_a_time_of_day_are_combined(clock):
    table = LONG.assign(date="2024-03-01", **clock)
    record = read_record(SOURCE, table, "temp")
    hours = np.datetime64("2024-03-01") + np.array([1, 2, 13], "timedelta64[h]")
    np.testing.assert_array_equal(along(record, 0), hours)
    np.testing.assert_array_equal(record.y, Y[[2, 0, 1]])


def test_times_may_be_numbers_text_or_in_another_calendar():
    step = LONG.date.rank(method="dense").astype(int)
    table = LONG.drop(columns="date")
    assert_is_the_network(read_record(SOURCE, table.assign(time=5 * step), "temp"), [5, 10, 15])
    visits = table.assign(visit="v" + (5 * step).astype(str))
    assert_is_the_network(read_record(SOURCE, visits, "temp", time="visit"), ["v5", "v10", "v15"])
    days = [cftime.Datetime360Day(2024, 2, day) for day in (28, 29, 30)]
    table = table.assign(time=[days[k - 1] for k in step])
    assert_is_the_network(read_record(SOURCE, table, "temp"), days)


def test_without_names_the_distinct_positions_are_the_stations():
    table = LONG[LONG.station != "230"].drop(columns="station").assign(id=range(7))
    for rows in (table, table[::-1]):
        record = read_record(SOURCE, rows, "temp")
        np.testing.assert_array_equal(record.x, X[[1, 2, 0]])
        np.testing.assert_array_equal(record.y, Y[:, [1, 2, 0]])


def test_one_time_and_one_station_are_records_too():
    day = read_record(SOURCE, LONG[LONG.date == DATES[1]].drop(columns="date"), "temp")
    np.testing.assert_array_equal(day.y, Y[1:2])
    np.testing.assert_array_equal(
        read_record(SOURCE, LONG[LONG.station == "012"], "temp").y, Y[:, 1:2]
    )


def test_a_dataset_is_read_in_either_layout():
    dataset = xr.Dataset(
        {"temp": (("site", "time"), np.nan_to_num(Y.T, nan=-9.0), {"_FillValue": -9.0})},
        {"time": DATES, "site": NAMES, "lon": ("site", X[:, 1])},
    ).assign(north=("site", X[:, 0], {"standard_name": "latitude"}), height=("site", HEIGHTS))
    for given in (dataset, LONG.set_index(["date", "station"]).to_xarray()):
        record = read_record(SOURCE, given, "temp")
        assert_is_the_network(record)
        np.testing.assert_array_equal(record.of_stations("height", "h", ANY), HEIGHTS)
    assert_is_the_network(read_record(SOURCE, dataset, dataset.temp))
    assert_is_the_network(read_record(SOURCE, LONG.to_xarray(), LONG.to_xarray().temp))


@pytest.mark.parametrize("names", [("x0", "x1"), ("X", "Y")])
def test_coordinates_without_names_take_the_obvious_columns(names):
    table = LONG.rename(columns=dict(zip(("lat", "lon"), names, strict=True)))
    assert_is_the_network(read_record(UNNAMED, table.iloc[:, ::-1], "temp"))
    with pytest.raises(ValueError, match="Rename those of the position to x0, x1"):
        read_record(UNNAMED, LONG, "temp")


REFUSED = {
    "2 readings for station '007' at 2024-01-02, in rows 0, 10": pd.concat([LONG, LONG[:1]]),
    r"Station '012' moves.*41.0, 5.5.*41.5, 5.5": cell("lat", 4, 41.5),
    "readings for one position.*station=": LONG.drop(columns="station"),
    "no column that is clearly the time": LONG.drop(columns="date"),
    "several columns that could hold the time": LONG.assign(timestamp=LONG.date),
    "could name the stations, and they disagree": LONG.assign(site=LONG.lat),
    "may have the day or the month first": text("%d/%m/%Y")[D.day < 13],
    "with the day first, and '01/14/2024'": cell("date", 0, "01/14/2024", text("%d/%m/%Y")),
    "year of four digits": text("%d/%m/%y"),
    "'Total', which cannot be read as a date": cell("date", 9, "Total", text("%Y-%m-%d")),
    "'2024-02-30', which cannot be read": cell("date", 9, "2024-02-30", text("%Y-%m-%d")),
    "without the name of a zone": text("%Y-%m-%d 12:00 EST"),
    "no time in rows 3": cell("date", 3, None),
    "no station in rows 3": cell("station", 3, " "),
    "decimal=','": pd.read_csv(io.StringIO(LONG.assign(temp="1,5").to_csv(index=False))),
    "'M' in row 2, which is no number.*na_values": cell("temp", 2, "M"),
    "use censored": cell("temp", 2, "<0.5"),
    "'north' in row 7": cell("lat", 7, "north"),
    "infinite at the stations '230'": cell("temp", 2, np.inf),
    "no column 'lat'": LONG.drop(columns="lat"),
    "no column 'temp'": LONG.drop(columns="temp"),
    "read_csv's sep": pd.read_csv(io.StringIO(LONG.to_csv(sep=";", decimal=","))),
    "no rows": LONG[:0],
    "45293', which is no date": LONG.assign(date=45291 + D.day_of_year),
    "zone as 'PST'": text("%Y-%m-%d 07:00").assign(tz="PST"),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_fault_is_named(message):
    with pytest.raises(ValueError, match=message):
        read_record(SOURCE, REFUSED[message], "temp")


def test_clocks_that_all_differ_get_a_warning():
    table = LONG.assign(date=LONG.date + pd.to_timedelta(range(10), "s"))
    with pytest.warns(PhIKWarning, match="no other station shares"):
        read_record(SOURCE, table, "temp")


def test_the_stations_of_a_cf_file_are_read_in_its_ragged_forms():
    table = LONG.sort_values(["station", "date"])
    stations = {"lat": ("s", X[:, 0]), "lon": ("s", X[:, 1])}
    stations["label"] = "s", NAMES, {"cf_role": "timeseries_id"}
    rows = {"temp": ("obs", table.temp), "time": ("obs", table.date)}
    for pointer in (
        ("s", table.groupby("station").size(), {"sample_dimension": "obs"}),
        ("obs", pd.factorize(table.station)[0], {"instance_dimension": "s"}),
    ):
        assert_is_the_network(
            read_record(SOURCE, xr.Dataset(rows | {"n": pointer}, stations), "temp")
        )


def test_a_station_may_be_named_by_two_columns():
    table = LONG.assign(site=LONG.station.str[0], unit_no=LONG.station.str[1:]).drop(
        columns="station"
    )
    record = read_record(SOURCE, table, "temp", station=["site", "unit_no"])
    assert_is_the_network(record, names=["0-07", "0-12", "1-00", "2-30"])


def test_a_pressure_of_999_is_a_reading():
    assert read_record(SOURCE, LONG.assign(temp=LONG.temp + 1000), "temp").y[1, 1] == 999


def test_values_for_stations_and_readings_follow_the_rows():
    table = LONG.assign(error=LONG.temp**2).sample(frac=1, random_state=1)
    record = read_record(SOURCE, table, "temp")
    by_name = pd.Series([*HEIGHTS, 0], [7, 12, 100, 230, 5])[::-1]
    for heights in ("height", table.height, table.height.to_numpy(), by_name, dict(by_name)):
        np.testing.assert_array_equal(record.of_stations(heights, "h", ANY), HEIGHTS)
    for noise in ("error", table.error.sort_index(), torch.tensor(table.error.to_numpy())):
        np.testing.assert_array_equal(record.of_readings(noise, "noise", ANY), Y**2)
    with pytest.raises(ValueError, match="h must have one value for each station, but varies"):
        record.of_stations("error", "h", ANY)
    with pytest.raises(ValueError, match="no column 'depth'"):
        record.of_stations("depth", "h", ANY)
    with pytest.raises(ValueError, match="h has no labels"):
        record.of_stations(HEIGHTS, "h", ANY)


def test_a_record_lies_on_the_sources_device(device):
    runs = xr.DataArray(RUNS, AXES, ("member", "lat", "lon"))
    record = read_record(source_of(Ensemble.from_xarray(runs).to(device)), LONG, "temp")
    tensors = (
        record.x,
        record.y,
        record.of_stations("height", "h", ANY),
        record.of_readings(0.1, "noise", ANY),
    )
    assert {tensor.device for tensor in tensors} == {device}
    assert_is_the_network(record)
