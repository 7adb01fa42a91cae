"""Dates as input columns: days since 1970-01-01 in the coordinate's own calendar.

A `kind` is the name of a datetime64 or timedelta64 dtype, or of a cftime calendar.
"""

import datetime
import re
from typing import Any

import numpy as np

from .._extras import require

_MICROSECONDS = "microseconds since 1970-01-01"
_DAY = 86_400_000_000
_YEAR_FIRST = re.compile(r"(\d{4})[-/](\d\d?)[-/](\d\d?)(?:[T\s]+(\d.*))?")


def pack(values: np.ndarray) -> tuple[np.ndarray, str]:
    """Values without Python objects, and their kind, which is empty unless they are times."""
    if values.dtype.kind in "Mm":
        return values.astype(np.int64), values.dtype.name
    if values.dtype.kind not in "OT":
        return values.copy(), ""
    if values.size and all(hasattr(value, "calendar") for value in values.flat):
        calendar = values.flat[0].calendar
        numbers = require("cftime", "xarray").date2num(values, _MICROSECONDS, calendar)
        return np.asarray(numbers, dtype=np.int64), calendar
    if values.size and all(isinstance(value, datetime.date) for value in values.flat):
        dates = require("pandas", "xarray").to_datetime(values.ravel(), utc=True)
        return pack(np.asarray(dates.tz_localize(None)).reshape(values.shape))
    return np.array([str(value) for value in values.flat]).reshape(values.shape), ""


def unpack(values: np.ndarray, kind: str) -> np.ndarray:
    """The inverse of `pack`."""
    if not kind or "64" in kind:
        return values.astype(kind or values.dtype)
    return np.asarray(require("cftime", "xarray").num2date(values, _MICROSECONDS, kind))


def to_days(values: np.ndarray, kind: str) -> np.ndarray:
    """Packed times as days."""
    if "64" not in kind:
        return values / _DAY
    times = values.astype(kind)
    start = np.datetime64("1970-01-01") if times.dtype.kind == "M" else np.timedelta64(0, "D")
    return (times - start) / np.timedelta64(1, "D")


def from_days(days: np.ndarray, kind: str) -> np.ndarray:
    """Days as dates or durations. A float64 of days is rounded to ten microseconds."""
    packed = np.round(days.astype(np.float64) * (_DAY // 10)).astype(np.int64) * 10
    return unpack(packed, re.sub(r"\[.*\]", "[us]", kind))


def day_of(value: Any, kind: str) -> float:
    """One date or duration, possibly as text, in days. Raises ValueError if it is neither."""
    pandas = require("pandas", "xarray")
    day = pandas.Timedelta(days=1)
    if kind.startswith("timedelta"):
        spelt = isinstance(value, str) and re.search("[a-zA-Z:]", value)
        if not (spelt or isinstance(value, datetime.timedelta | np.timedelta64)):
            raise ValueError("it is not a duration")
        return pandas.Timedelta(value) / day
    if isinstance(value, np.datetime64):
        value = np.datetime_as_string(value, "us")
    text = value.isoformat() if hasattr(value, "isoformat") else str(value).strip()
    match = _YEAR_FIRST.fullmatch(text)
    if match is None:
        raise ValueError("it is not a date with the year first")
    year, month, date = map(int, match.groups()[:3])
    clock = pandas.to_datetime(f"1970-01-01 {match[4] or '00:00'}", utc=True)
    if "64" in kind:
        midnight = np.array(datetime.date(year, month, date), dtype="datetime64[D]")
    else:
        midnight = np.array(require("cftime", "xarray").datetime(year, month, date, calendar=kind))
    return float(to_days(*pack(midnight))) + (clock - pandas.Timestamp(0, tz="UTC")) / day
