"""Where the times of a record go, once those that it lacks are added."""

from typing import Any, NamedTuple

import numpy as np

from ...gp.stations.links import LONGEST_PAUSE
from ...io.reader.records import Record
from ...io.reader.steps import Clock
from ...io.reader.times import times_in, times_of


class Timeline(NamedTuple):
    """The T times of a model: the given ones, and the steps between them that had no row."""

    times: np.ndarray | None  # their labels
    steps: np.ndarray  # (T,)
    rows: np.ndarray  # the row of each given time

    @classmethod
    def of(cls, record: Record, lags: int, background: Any, settled: int) -> "Timeline":
        """Without `lags`, the times stay as they were given.

        A step is added if the `background` has a field for it. Without a background, the steps of
        short pauses are. If the first `settled` times are in order, all are put in order.
        """
        times, count = times_of(record.labels), len(record.y)
        clock = Clock(times if lags else None, count)
        if times is None or not clock.regular:
            return cls(times, clock.steps, np.arange(count))
        if background is None:
            added = clock.lacking(LONGEST_PAUSE)
        else:
            added = clock.lacking_among(times_in(background, times, record.time_name))
        every = np.concatenate([times, added]) if len(added) else times
        steps = Clock(every, len(every)).steps if len(added) else clock.steps
        in_order = (np.diff(steps[:settled]) > 0).all()
        order = np.argsort(steps) if in_order else np.arange(len(every))
        return cls(every[order], steps[order], np.argsort(order)[:count])
