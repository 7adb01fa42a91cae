"""The regular steps that a record's times lie on."""

import datetime
from typing import Any

import numpy as np

from ...labels.dates import pack, unpack
from .cells import pandas
from .dates import DATES, are_dates, time_texts

_DAY = 86_400_000_000  # in microseconds
_SLACK = 0.1  # of a step, by which clocks may be off, as they are where summer time begins
_USUAL = 0.1  # the step is the shortest interval that is no rarer than this


class Clock:
    """Counts the `steps` (T,) of `count` times from the earliest, by their labels `times`.

    Dates on the same day of their months step by months. Other dates, durations and numbers step by
    their usual interval, the `size`. Unless every interval is a whole number of steps, they are not
    `regular`, and each counts as the nearest number of median intervals, but at least one. Times
    that are text, or lack labels, are consecutive, and then `size` is None.
    """

    def __init__(self, times: np.ndarray | None, count: int) -> None:
        self.steps, self.size, self.regular = np.arange(count), None, False
        if times is None or count < 2 or times.dtype.kind not in "MmOfiu" or (times != times).any():
            return
        order = np.argsort(times)
        self._times, self._monthly = times[order], False
        if are_dates(times) and np.diff(self._numbers(self._times)).min() >= 27 * _DAY:
            days = np.array([int(text[8:10]) for text in time_texts(times)])
            self._month_ends = days.min() >= 28
            self._monthly = self._month_ends or np.ptp(days) <= 2
        intervals = np.diff(self._numbers(self._times))
        self.size = np.quantile(intervals, _USUAL, method="lower")
        self.regular = np.abs(intervals / self.size - _whole(intervals / self.size)).max() <= _SLACK
        if not self.regular:
            self.size = np.quantile(intervals, 0.5, method="lower")
        whole = _whole(intervals / self.size)
        self._counted = np.r_[0, whole.cumsum()].astype(np.int64)
        self.steps[order] = self._counted

    def _numbers(self, times: np.ndarray) -> np.ndarray:
        """In months, in microseconds or as they are."""
        if self._monthly:
            return np.array([12 * int(text[:4]) + int(text[5:7]) for text in time_texts(times)])
        unit = {"M": DATES, "m": "timedelta64[us]"}.get(times.dtype.kind)
        return pack(times.astype(unit) if unit else times)[0]

    def at(self, steps: np.ndarray) -> np.ndarray:
        """The labels of these `steps`, each counted on from the last time before it."""
        before = np.searchsorted(self._counted, steps, side="right") - 1
        times, further = self._times[before], steps - self._counted[before]
        if self._monthly:
            later = map(self._months_later, times, (further * self.size).tolist())
            return np.array(list(later), times.dtype)
        kind = {"M": DATES, "m": "timedelta64[us]"}.get(times.dtype.kind, pack(self._times[:1])[1])
        return unpack(self._numbers(times) + further * self.size, kind)

    def _months_later(self, time: Any, months: int) -> Any:
        if isinstance(time, np.datetime64):
            later = pandas().Timestamp(time) + pandas().DateOffset(months=months)
            return (
                later + pandas().offsets.MonthEnd(0) if self._month_ends else later
            ).to_datetime64()
        years, month = divmod(time.month - 1 + months, 12)
        first = time.replace(year=time.year + years, month=month + 1, day=1)
        return first + datetime.timedelta((first.daysinmonth if self._month_ends else time.day) - 1)

    def nearest(self, expected: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The `expected` labels, or those of these `times` that are within a clock's error."""
        if self.size is None or not len(times):
            return expected
        off = np.abs(self._numbers(times) - self._numbers(expected)[:, None])
        return np.where(off.min(1) <= _SLACK * self.size, times[off.argmin(1)], expected)

    def lacking(self, longest: int) -> np.ndarray:
        """The labels of the steps that have no time, except in pauses of over `longest` steps."""
        holes = np.diff(self._counted) - 1
        short = np.flatnonzero((holes > 0) & (holes <= longest))
        steps = [self._counted[j] + 1 + np.arange(holes[j]) for j in short]
        return self.at(np.concatenate(steps)) if steps else self._times[:0]

    def lacking_among(self, times: np.ndarray) -> np.ndarray:
        """Those of these `times` that fall on a step which has no time, between two that have."""
        steps = np.interp(self._numbers(times), self._numbers(self._times), self._counted)
        return times[
            (np.abs(steps - steps.round()) < 1e-4) & ~np.isin(steps.round(), self._counted)
        ]


def _whole(steps: np.ndarray) -> np.ndarray:
    return np.maximum(steps.round(), 1)
