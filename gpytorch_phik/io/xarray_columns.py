"""Reading the columns of a table of sensors, as people type them."""

import numbers as abstract
import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._tensors import listing
from .xarray_dates import day_of, pack, to_days


def is_frame(x: Any) -> bool:
    """Whether `x` has named columns: a DataFrame, or one row of it."""
    return hasattr(x, "columns") or _is_row(x)


def _is_row(x: Any) -> bool:
    labelled = hasattr(x, "to_frame") and hasattr(x, "iloc")
    return labelled and len(x) > 1 and all(isinstance(key, str) for key in x.index)


def as_frame(x: Any) -> Any:
    return x.to_frame().T if _is_row(x) else x


def _trimmed(text: Any) -> str:
    """Text without surrounding spaces or invisible marks, such as a byte-order mark."""
    text = unicodedata.normalize("NFKC", str(text))
    return "".join(c for c in text if unicodedata.category(c) != "Cf").strip()


def _key(text: Any) -> str:
    return _trimmed(text).strip("\"'").strip().casefold()


def find_column(frame: Any, column: str, wanted: Sequence[str], name: str) -> np.ndarray:
    """The one column of `frame` called `column`, whatever its letter case and spaces."""
    frame = as_frame(frame)
    # Where the field has both "x" and "X", only the letter case tells them apart.
    key = _trimmed if [_key(other) for other in wanted].count(_key(column)) > 1 else _key
    names = list(frame.columns)
    found = [other for other in names if key(other) == key(column)]
    if found:  # read_csv renames a second "lat" to "lat.1"
        found += [n for n in names if re.fullmatch(re.escape(key(column)) + r"\.\d+", key(n))]
    if len(found) > 1:
        raise ValueError(
            f"{name} has several columns that could be {column!r}: {found}. Keep one of them."
        )
    if found:
        return np.asarray(frame[found[0]])
    levels = getattr(getattr(frame, "index", None), "names", ())
    if any(level is not None and key(level) == key(column) for level in levels):
        hint = "It is in the index: use .reset_index()."
    elif len(names) == 1 and re.search(r"[;,|\s]", str(names[0]).strip()):
        hint = "The file seems to have another separator or a title: see read_csv's sep, skiprows."
    else:
        hint = "Rename the columns, and check that the header is the file's first line."
    raise ValueError(
        f"{name} has no column {column!r}. It needs {list(wanted)}, and has "
        f"[{listing(map(repr, names), 12)}]. {hint}"
    )


def _each(values: np.ndarray, read: Callable[[Any], float], what: str, remedy: str) -> np.ndarray:
    result = np.empty(len(values))
    for row, value in enumerate(values):
        if str(value).strip() in ("", "nan", "NaT", "None", "<NA>"):
            result[row] = np.nan
            continue
        try:
            result[row] = read(value)
        except (ValueError, TypeError) as error:
            raise ValueError(f"{what} holds {str(value)!r} in row {row}. {remedy}") from error
    return result


def _number(value: Any) -> float:
    if isinstance(value, np.datetime64 | np.timedelta64):
        raise TypeError("a time is not a number")
    return float(
        _trimmed(value).replace("\N{MINUS SIGN}", "-") if isinstance(value, str) else value
    )


def as_numbers(values: np.ndarray, what: str) -> np.ndarray:
    """A column (n,) of numbers, which may have been read as text."""
    if values.dtype.kind in "fiu":
        return values if values.dtype.kind == "f" else values.astype(np.float64)
    remedy = (
        "This coordinate takes plain numbers, without units, and with a sign in place of S or W. "
        "For decimal commas, use read_csv(..., decimal=',')."
    )
    return _each(values, _number, what, remedy)


def as_days(values: np.ndarray, kind: str, what: str, *, numbers: bool) -> np.ndarray:
    """A column (n,) of dates or durations in days. If `numbers`, some may be days already."""
    if values.dtype.kind in "Mm" and kind.startswith(values.dtype.name[:8]):
        return to_days(*pack(values))

    def read(value: Any) -> float:
        plain = isinstance(value, abstract.Real) and not isinstance(value, np.timedelta64)
        return float(value) if numbers and plain else day_of(value, kind)

    if kind.startswith("timedelta"):
        remedy = "It needs durations: convert it with pandas.to_timedelta(column, unit=...)."
    else:
        calendar = "standard" if "64" in kind else kind
        remedy = (
            f"It needs dates of the {calendar} calendar, and text must have the year first, as in "
            "2024-02-01 12:00. Convert other forms with pandas.to_datetime(column, format=...)."
        )
    return _each(values, read, what, remedy)


def as_places(values: np.ndarray, known: Sequence[Any] | np.ndarray, what: str) -> np.ndarray:
    """A column (n,) of names, or of their numbers, as places in `known`."""
    if values.dtype.kind in "fiu":
        return values.astype(np.float64)
    names = [_trimmed(n.decode() if isinstance(n, bytes) else n) for n in known]
    keys = [_key(name) for name in names]

    def read(value: Any) -> float:
        if names.count(_trimmed(value)) == 1:
            return names.index(_trimmed(value))
        if keys.count(_key(value)) != 1:
            raise ValueError("no single name matches")
        return keys.index(_key(value))

    return _each(values, read, what, f"It must be one of: {listing(names)}.")
