"""The numbers in a file that stand for a missing value, whether it declares them or not."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np

NETCDF_FILL = 9.969209968386869e36  # NetCDF's default fill value for floats.
# What `accept` may name: the refusals that could be mistaken.
ACCEPTABLE = ("extremes", "marks", "invalid", "angles")

_CUSTOMARY = np.array(  # of either sign
    [99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 9999999]
    + [32767, 32768, 65535, 2**31, 9.99e8, 9.99e33, 9.96921e36, 3.4028235e38]
    + [10.0**power for power in (10, 15, 20, *range(30, 39))],
    np.float32,
)
_TRUSTED = ContextVar("trusted", default=False)


def accepted(accept: str | Iterable[str]) -> frozenset[str]:
    """A user's argument `accept`, checked."""
    names = frozenset([accept] if isinstance(accept, str) else accept)
    if not names <= set(ACCEPTABLE):
        raise ValueError(f"accept must name some of {ACCEPTABLE}, got {accept!r}.")
    return names


def unless_accepted(what: str) -> str:
    """The end of a refusal that could be mistaken."""
    return f"If the values are right, build the ensemble with accept={what!r}."


@contextmanager
def trusting() -> Iterator[None]:
    """Refuse no values meanwhile. A saved model opens, whatever it was once built from."""
    token = _TRUSTED.set(True)
    try:
        yield
    finally:
        _TRUSTED.reset(token)


def is_trusted() -> bool:
    return _TRUSTED.get()


class ValidRange(NamedTuple):
    """The limits that a variable's attributes set, and the refusal of values beyond them."""

    low: float
    high: float
    refusal: str

    def check(self, values: np.ndarray) -> None:
        if (values < self.low).any() or (values > self.high).any():
            raise ValueError(self.refusal)


def is_customary(values: np.ndarray) -> np.ndarray:
    """Whether each value is one that people write for a missing one, such as -999 or 1e30."""
    with np.errstate(over="ignore"):
        return np.isin(np.abs(values).astype(np.float32), _CUSTOMARY)


def stray_marks(pieces: Iterable[np.ndarray]) -> list[float]:
    """The customary marks among values that come in `pieces`, if they lie far from all others.

    Far is half the mark's own size. A positive one, which true values often hit, must also lie
    further from the others than those spread, and so it needs some others.
    """
    marks: set[float] = set()
    low, high = np.inf, -np.inf
    for values in (piece for piece in pieces if piece.size):
        ends = np.array([np.fmin.reduce(values, None), np.fmax.reduce(values, None)], float)
        if is_customary(ends).any():
            customary = is_customary(values)
            marks.update(np.unique(values[customary]).tolist())
            others = values[~customary & np.isfinite(values)]
            ends = np.array([others.min(initial=np.inf), others.max(initial=-np.inf)], float)
        low, high = np.fmin(low, ends[0]), np.fmax(high, ends[1])
    return sorted(
        mark
        for mark in marks
        if (mark < 0 and low > mark / 2)
        or (low <= high and max(mark - high, low - mark) > max(abs(mark) / 2, high - low))
    )


def refuse_marks(values: np.ndarray, name: str, accepted: frozenset[str], remedy: str = "") -> None:
    """Raise if what errors call `name` holds `stray_marks`, unless those are `accepted`."""
    if "marks" not in accepted and not is_trusted() and (marks := stray_marks([values])):
        raise mark_error(name, marks[0], remedy)


def mark_error(name: str, mark: float, remedy: str = "") -> ValueError:
    remedy = remedy or "Replace it with NaN, as by read_csv(..., na_values=[...]) or .where(...)."
    return ValueError(
        f"{name} holds {mark:.7g}, far from all the other values, which seems to mark a missing "
        f"one. {remedy} {unless_accepted('marks')}"
    )
