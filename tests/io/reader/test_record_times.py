"""Times are found by number or by label, and a field is matched to them by date."""

import datetime

import cftime
import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from networks import DATES, SOURCE, STATIONS, WIDE, read_record

from gpytorch_phik import Ensemble, StationGP
from gpytorch_phik.io.reader.times import time_indices
from unfitted import unfitted_stations


def labelled(times):
    return read_record(SOURCE, STATIONS, WIDE.set_axis(times)).labels


DATED = labelled(DATES)


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        (None, [0, 1, 2]),
        (-1, 2),
        ([2, -3], [2, 0]),
        (torch.tensor([1]), [1]),
        (slice(1, None), [1, 2]),
        (DATES.month == 1, [0, 1]),
        (pd.Series([False, False, True], DATES)[::-1], [2]),
        (xr.DataArray([False, False, True], {"time": DATES})[::-1], [2]),
        (pd.Series([False, False, True]), [2]),
        (slice(None, None, -1), [2, 1, 0]),
        (slice("2024-01-03", None, -1), [2, 1]),
        ("2024-01-13", 1),
        ("13 Jan 2024", 1),
        ("20240113", 1),
        (datetime.date(2024, 2, 1), 2),
        (pd.Timestamp("2024-01-13 01:00+01:00"), 1),
        (np.datetime64("2024-01-02"), 0),
        (cftime.DatetimeNoLeap(2024, 2, 1), 2),
        (DATES[::-1], [2, 1, 0]),
        (["2024-02-01", DATES[0]], [2, 0]),
        (slice("2024-01-03", DATES[2]), [1, 2]),
        (slice(None, "2024-01"), [0, 1]),
        ("2024-01", [0, 1]),
        ("Feb 2024", [2]),
        (["2024-02", "2024-01-13", "2024-01"], [2, 1, 0, 1]),
        ("13Jan2024", 1),
    ],
)
def test_times_are_found(times, expected):
    assert torch.as_tensor(time_indices(DATED, 3, times)).tolist() == expected


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (3, "from -3 to 2"),
        ([True, False], r"shape \(3,\)"),
        ([], "selects none"),
        (slice("2025-01-01", None), "selects none"),
        ("2024-01-03", "nothing for 2024-01-03. Its times are 2024-01-02"),
        ("2024-01-02 12:00", "nothing for 2024-01-02 12:00"),
        ("01/02/2024", "the day or the month"),
        ("2024-03", "nothing for 2024-03"),
        (1.5, "nothing for 1.5"),
        ([[0]], "one time or a list"),
    ],
)
def test_other_times_are_refused(times, message):
    with pytest.raises(ValueError, match=message):
        time_indices(DATED, 3, times)


@pytest.mark.parametrize("step", ["MS", "15D", "D", "12h"])
@pytest.mark.parametrize("label", ["2024-01", "2024-01-01"])
def test_a_month_or_a_day_selects_what_it_does_in_xarray(step, label):
    dates = pd.date_range("2024-01-01", periods=3, freq=step)
    expected = xr.DataArray(range(3), {"time": dates}).sel(time=label).values
    found = time_indices(labelled(dates), 3, label)
    assert found.ravel().tolist() == expected.ravel().tolist()
    assert found.ndim == expected.ndim or step == "MS"  # pandas knows nothing coarser than days


def test_whole_numbers_count_even_where_the_labels_are_numbers():
    days, years = labelled([1, 2, 3]), labelled([2001, 2002, 2003])
    assert [time_indices(days, 3, t) for t in ("1", torch.tensor(1), 0, -1, 1)] == [0, 1, 0, 2, 1]
    assert time_indices(years, 3, slice("2002", "2003")).tolist() == [1, 2]
    with pytest.raises(ValueError, match="Give a label as text"):
        time_indices(years, 3, 2002)
    with pytest.raises(ValueError, match="no labels"):
        time_indices(None, 3, "2024-01-02")


def test_text_is_read_in_the_records_calendar_and_a_day_includes_its_hours():
    labels = labelled([cftime.Datetime360Day(2024, 2, day, 6) for day in (28, 29, 30)])
    assert time_indices(labels, 3, "2024-02-30 06:00") == 2
    assert time_indices(labels, 3, slice("2024-02-29", "2024-02-30")).tolist() == [1, 2]


DAYS = pd.date_range("2024-01-01", periods=40)
FIELD = xr.DataArray(np.arange(80.0).reshape(2, 40), {"time": DAYS}, ("x", "time"))
RUNS = Ensemble.from_xarray(xr.DataArray([[0, 1.0], [9, 30], [5, 7]], dims=("member", "x")))
DAY = pd.Timedelta(days=1)
STARTS = FIELD.assign_coords(time=DAYS - DAY, step=DAY)
FIELDS = {
    "reversed": FIELD[:, ::-1],
    "another name": FIELD.rename(time="valid"),
    "along steps": FIELD.rename(time="step").assign_coords(step=range(40), valid=("step", DAYS)),
    "text": FIELD.assign_coords(time=list(DAYS.strftime("%Y-%m-%d"))),
    "no leap years": FIELD.convert_calendar("noleap"),
    "undecoded": FIELD.assign_coords(time=("time", range(40), {"units": "days since 2024-01-01"})),
    "a start and a step": STARTS,
    "a valid time": STARTS.assign_coords(valid_time=("time", DAYS)),
    "lazy": FIELD[:, ::-1].chunk(5),
}


def background(field, dates=DATES):
    """The background at the two nodes, for a record with these dates."""
    y = pd.DataFrame(np.ones((len(dates), 2)), dates)
    return StationGP([0, 1], y, RUNS, background=field)._background_at_stations() + RUNS.mean()


@pytest.mark.parametrize("field", FIELDS.values(), ids=FIELDS)
def test_a_background_is_matched_by_the_dates_at_which_it_is_valid(field):
    np.testing.assert_allclose(background(field), [[1, 41], [12, 52], [31, 71]])


def test_a_single_field_serves_its_date():
    np.testing.assert_allclose(background(FIELD[:, 12], DATES[1:2]), [[12, 52]])


@pytest.mark.parametrize(
    ("field", "message"),
    [
        (FIELD[:, :20], r"background.*lacks \[2024-02-01\]"),
        (FIELD[:, 1], "lacks .2024-01-13, 2024-02-01"),
        (FIELD[:, [1, 1, 12, 31]], "2024-01-02. repeat"),
        (FIELD.assign_coords(time=DAYS + DAY / 2), "lacks .2024-01-02.*T12:00"),
        (FIELD.resample(time="6h").ffill(), "one time for each day.*Resample"),
        (np.ones((2, 3)), "each of the 3 times"),
    ],
)
def test_a_background_of_other_times_is_refused(field, message):
    with pytest.raises(ValueError, match=message):
        background(field)


def test_monthly_readings_refuse_a_daily_background():
    with pytest.raises(ValueError, match="one time for each month"):
        background(FIELD, DAYS[[0, 31]])


@pytest.mark.parametrize("zone", ["Australia/Sydney", "Europe/Paris", "America/Lima"])
def test_daily_dates_with_a_zone_keep_their_own_day(zone):
    local = DATES.tz_localize(zone)
    for dates in (local, local.astype(str)):
        np.testing.assert_allclose(background(FIELD, dates)[:, 0], [1, 12, 31])
    zoned = FIELD.assign_coords(time=DAYS.tz_localize(zone))
    np.testing.assert_allclose(background(zoned, local)[:, 0], [1, 12, 31])
    assert time_indices(labelled(local), 3, local[1]) == 1


@pytest.mark.parametrize(
    "form",
    [lambda y: y, lambda y: y.T, lambda y: y.iloc[0], lambda y: y.reset_index(), xr.DataArray],
)
def test_midnight_in_an_hourly_record_with_a_zone_is_an_instant(form):
    hours = pd.date_range("2024-01-01 22:00", periods=3, freq="h", tz="Europe/Paris")
    y = pd.DataFrame(np.ones((3, 2)), hours, ["a", "b"])
    model = unfitted_stations([0, 1], y[:2], RUNS).extend(form(y[2:]))
    assert model.fill().to_dataframe().time.max() == pd.Timestamp("2024-01-01 23:00")
