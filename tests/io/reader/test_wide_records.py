"""Wide tables are matched to the stations by name, and further times to a known record."""

import io
import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from networks import (
    ANY,
    DATES,
    HEIGHTS,
    LONG,
    NAMES,
    SOURCE,
    STATIONS,
    UNNAMED,
    WIDE,
    X,
    Y,
    along,
    assert_is_the_network,
    read_record,
)

from gpytorch_phik.io.reader.further import joined, read_further
from gpytorch_phik.io.reader.records import Record
from gpytorch_phik.labels import Labels

ARRAY = xr.DataArray(Y, {"time": DATES, "site": NAMES}, ("time", "site"))
SHUFFLED = WIDE.iloc[:, [2, 0, 3, 1]]
FORMS = {
    "table": SHUFFLED,
    "transposed": SHUFFLED.T,
    "from a file": pd.read_csv(io.StringIO(SHUFFLED.to_csv())),
    "transposed, from a file": pd.read_csv(io.StringIO(SHUFFLED.T.to_csv(index_label="station"))),
    "with notes": SHUFFLED.assign(notes=["checked", None, "wet"]),
    "dates as text": SHUFFLED.set_axis(DATES.strftime("%d/%m/%Y")),
    "without zeros": SHUFFLED.rename(columns=int),
    "nullable": SHUFFLED.convert_dtypes(),
    "DataArray": ARRAY[:, ::-1].T,
    "Series by station and time": LONG.set_index(["station", "date"]).temp,
}


@pytest.mark.parametrize("y", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize("x", [STATIONS, STATIONS.reset_index(names="id")], ids=["index", "column"])
def test_readings_are_matched_to_the_stations(x, y):
    assert_is_the_network(read_record(SOURCE, x, y))


def test_plain_positions_take_the_names_of_the_readings():
    assert_is_the_network(read_record(UNNAMED, X, WIDE))
    assert_is_the_network(
        read_record(UNNAMED, STATIONS.set_axis(["x", "y", "h"], axis=1), SHUFFLED)
    )


@pytest.mark.parametrize(
    "names",
    [
        ["10010000", "12020000", "14030000", "20991"],
        ["Mar 12", "May01", "Junction 10", "Decatur 2024"],
    ],
)
def test_names_that_resemble_dates_are_names(names):
    assert_is_the_network(read_record(UNNAMED, X, WIDE.set_axis(names, axis=1)), names=names)


def test_arrays_are_copied_and_have_no_labels():
    x, y = torch.tensor(X), Y.copy()
    record = read_record(UNNAMED, x, y)
    x[:], y[:] = 0, 0
    np.testing.assert_array_equal(record.x, X)
    np.testing.assert_array_equal(record.y, Y)
    assert (record.labels, record.headers) == (None, {})
    assert read_record(UNNAMED, X, Y[0]).y.shape == (1, 4)


@pytest.mark.slow
def test_arrays_need_no_pandas():
    program = """
import sys
sys.modules["pandas"] = sys.modules["xarray"] = sys.modules["cf_units"] = None
from gpytorch_phik import Ensemble, StationGP, cross_validate
ensemble, heights = Ensemble.from_grid([[0, 1], [1, 3], [2, 1]], [[0, 1]]), {"h": [1, 2]}
model = StationGP([0.2, 0.6], [[1, 2]], ensemble, [1, 2], sensor_covariates=heights).extend([2, 1])
assert model.fill().mean[-1].tolist() == [2, 1]
assert model.predict([0.5], times=-1, sensor_covariates={"h": [1]}).exceedance(1).shape == (1,)
assert cross_validate(model, ["a", "b"]).errors.shape == (2, 2)
"""
    subprocess.run([sys.executable, "-c", program], check=True, timeout=120)


@pytest.mark.parametrize("y", [SHUFFLED.iloc[1], ARRAY[1, ::-1]], ids=["Series", "DataArray"])
def test_one_row_keeps_its_date(y):
    record = read_record(SOURCE, STATIONS.assign(built=DATES[[0, 1, 2, 2]]), y)
    np.testing.assert_array_equal(record.y, Y[1:2])
    np.testing.assert_array_equal(along(record, 0), DATES[1:2])


def test_a_column_of_a_shuffled_table_is_not_mistaken_for_its_ids():
    table = STATIONS.assign(id=range(4), temp=Y[1]).set_axis([2, 0, 3, 1])
    record = read_record(SOURCE, table, table.temp)
    np.testing.assert_array_equal(record.y[0], Y[1])
    for heights in ("height", table.height, table.set_index("id").height[::-1]):
        np.testing.assert_array_equal(record.of_stations(heights, "h", ANY), HEIGHTS)
    with pytest.raises(ValueError, match="another order"):
        read_record(SOURCE, table, table.temp.sort_index())


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (Y.T, "transposed"),
        (Y[None], r"shape \(T, 4\)"),
        (Y[:0], "no times"),
        (WIDE.assign(date=[45293, 45304, 45323]), "45293., which is no date"),
        (WIDE.iloc[:, 1:], "lacks .007"),
        (WIDE.assign(new=1.0), "has .new. besides"),
        (WIDE.iloc[:, [0, 0, 1, 2, 3]], "007. repeat"),
        (WIDE.iloc[[0, 1, 1]], "several rows for the times 2024-01-13"),
        (WIDE.set_axis(list("abcd"), axis=1), "do not match"),
    ],
)
def test_readings_that_do_not_fit_are_refused(y, message):
    with pytest.raises(ValueError, match=message):
        read_record(SOURCE, STATIONS, y)


def test_further_values_are_laid_out_as_the_readings():
    record = read_record(SOURCE, STATIONS, SHUFFLED)
    longer = pd.concat([SHUFFLED, SHUFFLED[:1].set_axis([pd.Timestamp("2020")])])[::-1]
    for noise, expected in [
        (0.5, [[0.5]]),
        ("height", [HEIGHTS]),
        (STATIONS.height[::-1], [HEIGHTS]),
        (longer.T, Y),
        (ARRAY[::-1, ::-1], Y),
        (WIDE["012"][::-1], Y[:, 1:2]),
    ]:
        np.testing.assert_array_equal(
            record.of_readings(noise, "noise", ANY).numpy(), expected, strict=True
        )
    with pytest.raises(ValueError, match="noise has no labels"):
        record.of_readings(HEIGHTS, "noise", ANY)
    with pytest.raises(ValueError, match=r"lacks .2024-01-02"):
        record.of_readings(WIDE[1:], "noise", ANY)
    with pytest.raises(ValueError, match=r"shape \(4,\) or \(3, 4\), .*got \(3,\)"):
        record.of_readings(np.ones(3), "noise", ANY)
    with pytest.raises(ValueError, match=r"shape \(4,\), .*got \(3, 4\)"):
        record.of_stations(WIDE, "h", ANY)


def reloaded(record):
    headers = json.loads(json.dumps(record.headers))
    return Record(record.x, record.y, Labels.from_state(record.labels.state()), headers)


EARLY, LATE = LONG[LONG.date < DATES[2]], LONG[LONG.date == DATES[2]]
FURTHER = {
    "long": LATE[::-1],
    "long, without positions or zeros": LATE[["date", "station", "temp"]].astype({"station": int}),
    "long, under an index": LATE.set_index(["station", "date"]),
    "wide": SHUFFLED[2:].dropna(axis=1),
    "transposed": SHUFFLED[2:].T,
    "Series": SHUFFLED.iloc[2].dropna(),
    "Series by time and station": LATE.set_index(["date", "station"]).temp,
    "DataArray": ARRAY[2, :0:-1],
}


def extended(known, y):
    further = read_further(SOURCE, known, y).record
    whole, rows = joined(known, further)
    assert rows.tolist() == list(range(len(known.y), len(whole.y)))
    return replace(whole, y=torch.cat([known.y, further.y]))


@pytest.mark.parametrize("y", FURTHER.values(), ids=FURTHER)
def test_a_record_with_a_further_time_is_the_whole_record(y):
    known = reloaded(read_record(SOURCE, EARLY, "temp"))
    assert_is_the_network(extended(known, y))


def test_further_rows_bring_their_own_columns_and_need_no_names():
    def other(table):
        table = table[table.station != "230"].drop(columns=["date", "station"])
        return table.assign(year=2024, month=LONG.date.dt.month, day=LONG.date.dt.day).dropna()

    known = reloaded(read_record(SOURCE, other(EARLY), "temp"))
    further = read_further(SOURCE, known, other(LATE)).record
    np.testing.assert_array_equal(
        further.of_readings("height", "noise", ANY), [[15.5, 800, np.nan]]
    )
    np.testing.assert_array_equal(extended(known, other(LATE)).y, Y[:, [1, 2, 0]])
    elsewhere = read_further(SOURCE, known, other(LATE)[1:].assign(lat=40.0)).stations
    assert elsewhere.x.shape == (1, 2) and 40.0 in elsewhere.x


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (LONG.assign(temp=LONG.temp + 1), "other readings for 2024-01-02, 2024-01-13"),
        (WIDE.iloc[0] + 1, "already has other readings for 2024-01-02"),
        (
            LATE[["date", "station", "temp"]].replace({"station": {"012": "013"}}),
            "has .013. besides",
        ),
        (WIDE[2:].assign(new=0.0), "has .new. besides"),
        (LATE.replace({"lon": {5.5: 5.0}}), "'012' has moved"),
        (WIDE[2:].set_axis([3]), "times are dates, but those of y are numbers"),
        (LATE.drop(columns="temp"), "lacks the model.s column of readings temp"),
        (Y[2, 1:], r"shape \(T, 4\)"),
    ],
)
def test_further_readings_that_do_not_fit_are_refused(y, message):
    with pytest.raises(ValueError, match=message):
        known = read_record(SOURCE, EARLY, "temp")
        extended(known, y)


def test_a_series_names_the_column_of_further_readings_only_if_it_is_that_column():
    known = read_record(SOURCE, EARLY, EARLY.temp)
    assert_is_the_network(extended(known, LATE))
    with pytest.raises(ValueError, match="is a long table, but lacks"):
        read_further(SOURCE, read_record(SOURCE, EARLY, EARLY.temp + 273), LATE)


def test_times_without_a_date_are_left_blank():
    known = read_record(SOURCE, STATIONS, WIDE[:1])
    for y in (Y[1], WIDE[2:]):
        known = extended(known, y)
    assert_is_the_network(known, pd.DatetimeIndex([DATES[0], None, DATES[2]]))
    plain = read_record(SOURCE, X, Y[:2])
    whole = extended(plain, WIDE[2:])
    np.testing.assert_array_equal(along(whole, 0), pd.DatetimeIndex([None, None, DATES[2]]))
