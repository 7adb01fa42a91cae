"""A column's cells as numbers or as names."""

import re
from typing import Any, NamedTuple

import numpy as np

from ..._extras import require
from ..._tensors import as_array
from ...labels.dates import as_text, pack, unpack
from ..xarray.values import with_gaps
from .headers import folded, trimmed

ABSENT = -1  # The code of a blank cell, and the place of a label that is not found.
BLANK = ("", "nan", "NaN", "NaT", "None", "<NA>")  # Missing values, once they have become text.


class Coded(NamedTuple):
    """A column as its distinct `labels` (k,), and each row's index (n,) into them or ABSENT."""

    labels: np.ndarray
    codes: np.ndarray

    def spread(self, values: np.ndarray, blank: Any) -> np.ndarray:
        """A value for each row, from one for each label."""
        return np.append(values, np.array([blank], values.dtype))[self.codes]

    def relabelled(self, labels: np.ndarray) -> "Coded":
        """With other labels, sorted and merged where they are equal. "S2" comes before "S10"."""
        distinct, index = np.unique(labels, return_inverse=True)
        if distinct.dtype.kind == "U":
            order = np.array(sorted(range(len(distinct)), key=lambda j: _rank(distinct[j])), int)
            distinct, index = distinct[order], order.argsort()[index]
        return Coded(distinct, self.spread(index, ABSENT))


def _rank(text: str) -> list[Any]:
    return [int(s) if j % 2 else s for j, s in enumerate(re.split(r"(\d+)", text.casefold()))]


def pandas() -> Any:
    return require("pandas", "xarray")


def coded(column: Any) -> Coded:
    """A Series or an array by its distinct cells, so that each is read only once."""
    codes, cells = pandas().factorize(pandas().Series(column))
    if cells.dtype.kind in "fiu":  # A nullable type has no gaps left, and so can be a plain one.
        return Coded(np.asarray(cells, getattr(cells.dtype, "numpy_dtype", None)), codes)
    found = Coded(np.asarray(cells), codes)
    if found.labels.dtype.kind != "O":
        return found
    filled = np.array([trimmed(cell) not in BLANK for cell in found.labels], bool)
    return Coded(found.labels[filled], found.spread(np.where(filled, filled.cumsum() - 1, -1), -1))


def numbers_in(texts: np.ndarray) -> np.ndarray:
    """The number that each cell spells, and NaN where it spells none."""
    spelt = [trimmed(text).replace("\N{MINUS SIGN}", "-") for text in texts]
    return np.asarray(pandas().to_numeric(spelt, errors="coerce"))


def as_numbers(cells: Any, what: str) -> np.ndarray:
    """Cells of any shape as floats, with NaN for blank ones. They may have been read as text."""
    array = np.asanyarray(cells)
    try:
        return with_gaps(
            as_array(array.astype(object) if array.dtype.kind in "US" else array, what)
        )
    except ValueError:
        texts = coded(array.ravel().astype(object))
    numbers = numbers_in(texts.labels).astype(float)
    if np.isnan(numbers).any():
        j = np.isnan(numbers).argmax()
        row = np.unravel_index((texts.codes == j).argmax(), array.shape)[0]
        raise ValueError(
            f"{what} holds {as_text(texts.labels[j])!r} in row {row}, which is no number. See "
            "read_csv's decimal=',', thousands, na_values and skiprows. Leave out units, give a "
            "sign in place of S or W, and for a limit such as <0.5 use censored."
        )
    return with_gaps(texts.spread(numbers, np.nan).reshape(array.shape))


def label_texts(values: np.ndarray) -> list[str]:
    """Labels as text that is the same however they are stored: 7, 7.0, "7" and b"7" are "7"."""
    if values.dtype.kind in "MO" and len(values):
        packed, kind = pack(values)
        if kind.startswith("datetime64"):
            return np.datetime_as_string(unpack(packed, kind), unit="auto").tolist()
    if values.dtype.kind == "m":
        return [f"{seconds:.12g} s" for seconds in values / np.timedelta64(1, "s")]
    return [_label_text(value) for value in values]


def _label_text(value: object) -> str:
    if isinstance(value, float | np.floating) and value.is_integer():
        return str(int(value))
    return as_text(value).strip()


def loosely(name: str) -> str:
    """A name without what saving a table may change: its case, and the zeros of a whole number."""
    return re.sub(r"^0*(\d+?)(?:\.0+)?$", r"\1", folded(name))


def as_names(frame: Any, headers: list[Any]) -> Coded:
    """The sorted names in one or more columns: whole numbers if all are, and otherwise text.

    Those that are `loosely` equal are one, and take the first of their spellings in the alphabet.
    """
    columns = [coded(frame[header]) for header in headers]
    names = columns[0]
    if len(columns) > 1:
        texts = (c.spread(np.array(label_texts(c.labels), object), "") for c in columns)
        names = coded(["-".join(row).strip("-") for row in zip(*texts, strict=True)])
    if names.labels.dtype.kind in "fiu" and (names.labels % 1 == 0).all():
        return names.relabelled(names.labels.astype(np.int64))
    spelt = [trimmed(text) for text in label_texts(names.labels)]
    usual = {loosely(text): text for text in sorted(spelt, reverse=True)}
    return names.relabelled(np.array([usual[loosely(text)] for text in spelt], str))
