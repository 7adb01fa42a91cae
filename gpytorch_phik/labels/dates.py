"""Dates as input columns: days since 1970-01-01 in the coordinate's own calendar.

Coordinates store times "packed" as integers, together with their `kind`. That is the name of a
datetime64 or timedelta64 dtype, or else of a cftime calendar, for microseconds since 1970.
"""

import datetime
import re

import numpy as np

from .._extras import require

_MICROSECONDS = "microseconds since 1970-01-01"
_DAY = 86_400_000_000  # In microseconds.
_STAMP = re.compile(r"(\d{4}-\d\d-\d\d)[T_ ](\d\d)[:_.](\d\d)[:_.](\d\d(?:\.\d+)?)Z?")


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
    return np.array([as_text(value) for value in values.flat]).reshape(values.shape), ""


def as_text(value: object) -> str:
    """A value as text, with bytes decoded."""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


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


def read_stamps(values: np.ndarray) -> np.ndarray | None:
    """Text such as WRF's 2024-02-01_12:00:00 as datetime64. None if it is anything else."""
    texts = np.char.decode(values, "latin-1") if values.dtype.kind == "S" else values
    matches = [_STAMP.fullmatch(text.strip("\0 ")) for text in texts.flat]
    try:
        stamps = ["{}T{}:{}:{}".format(*match.groups()) for match in matches if match]
        return np.array(stamps, "datetime64[us]").reshape(values.shape)
    except ValueError:
        return None
