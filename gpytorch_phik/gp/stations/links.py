"""Which times of a record are linked, and which gaps each time's equation holds.

Times that follow one another form a stretch. A long pause ends it, as does a step that has no row,
so that the pause costs nothing. A time's age counts the steps since its stretch began.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._limits import check_size

# Numerical. Each linked time without readings costs N^3, and little is remembered for so long.
LONGEST_PAUSE = 48  # steps without a reading, across which a stretch goes on
_FADING = 16  # steps of a longer pause that are still forecast from the stretch before it
_PIECE = 80  # gaps and times that are eliminated together

UNLINKED = -1


def ages_of(steps: np.ndarray, read: np.ndarray, *, forecasts: bool = True) -> np.ndarray:
    """(T,) for ascending `steps` (T,), and whether each has been `read`. It is UNLINKED in a pause.

    Without `forecasts`, so are all times after a stretch's last reading, which tell nothing.
    """
    count, every = len(steps), np.arange(len(steps))
    run = steps - every  # the same for rows with no step lacking between them
    last = np.maximum.accumulate(np.where(read, every, -1))
    following = np.minimum.accumulate(np.where(read, every, count)[::-1])[::-1]
    after = (last >= 0) & (run[last] == run)
    before = (following < count) & (run[following % count] == run)
    bridged = after & before & (following - last <= LONGEST_PAUSE + 1)
    goes_on = np.r_[False, bridged[:-1] & (run[1:] == run[:-1])]
    first = np.maximum.accumulate(np.where(read & ~goes_on, every, 0))
    ahead = after & ((every - last <= _FADING) | (following == count)) & forecasts
    return np.where(bridged | ahead, every - first, UNLINKED)


class Piece(NamedTuple):
    """The equations of E consecutive times, and the front of `band.py` that holds their gaps."""

    times: slice
    own: slice  # these times' gaps, among those of all times
    size: int  # of the front, which ends with them
    closed: int
    entries: Tensor  # (E, w): the place of each of an equation's gaps in its window
    places: Tensor  # (E, w): that in the front, or `size` for padding


class Links:
    """T linked times in their order. Each has an equation in a window of p + 2 slots of N values.

    Slot k holds the time k steps earlier. The first time of a stretch uses the last slot alone.

    Args:
        added: (T, N): the variance that a limit adds to a reading. It is infinite in a gap.
        steps, ages: (T,) each.
        lags: p.
        context: How many of the first times have had their equations already.

    Attributes:
        cells: The flat index (M,) of each gap or limit, in the order of their elimination.
        keys: The same with the step in place of the row, which names a gap in any part of a record.
        diagonal: (M,): what a limit adds to B; see `downdate.py`.
    """

    def __init__(
        self, added: Tensor, steps: np.ndarray, ages: np.ndarray, lags: int, context: int = 0
    ) -> None:
        (times, count), every = added.shape, np.arange(len(added))
        cells = np.flatnonzero((added > 0).cpu().numpy())
        starts = np.searchsorted(cells, np.arange(times + 1) * count)
        self.keys, self.ages, self._device = (
            steps[cells // count] * count + cells % count,
            ages,
            added.device,
        )
        self.cells = self._tensor(cells)
        self.diagonal = 1 / added.flatten()[self.cells]

        # The row in each slot. An empty slot has the row `times`, which holds nothing.
        earlier = every[:, None] - np.minimum(np.arange(lags + 1), ages[:, None])
        rows = np.c_[np.where(ages[:, None] > 0, earlier, times), np.where(ages > 0, times, every)]
        rows[:context] = times
        self.rows, sizes = self._tensor(rows), np.r_[np.diff(starts), 0][rows]
        check_size(
            (int(np.diff(starts) @ (sizes.sum(1) + 2 * count + 2 * _PIECE)),),
            f"Remembering across the {len(cells):,} gaps of this record",
            "Use lags=0, or leave out the stations that seldom report.",
        )

        # All equations' gaps, laid end to end.
        slots = np.repeat(np.arange(sizes.size), sizes.ravel())
        ends = np.r_[0, sizes.cumsum()]
        gaps = starts[rows.ravel()[slots]] + np.arange(len(slots)) - ends[slots]
        entries, ends = slots % (lags + 2) * count + cells[gaps] % count, ends[:: lags + 2]

        def piece(first: int, last: int) -> Piece:
            low, stays = starts[max(first - lags, 0)], starts[max(last - lags, 0)]
            widths, size = np.diff(ends[first : last + 1]), int(starts[last] - low)
            real = np.arange(widths.max()) < widths[:, None]
            in_window, in_front = np.zeros(real.shape, np.int64), np.full(real.shape, size)
            in_window[real] = entries[ends[first] : ends[last]]
            in_front[real] = gaps[ends[first] : ends[last]] - low
            indices = self._tensor(in_window), self._tensor(in_front)
            own = slice(starts[first], starts[last])
            return Piece(slice(first, last), own, size, int(stays - low), *indices)

        work = (starts[:-1] + every)[context:] // _PIECE
        firsts = (context + np.unique(work, return_index=True)[1]).tolist()
        self.pieces = list(map(piece, firsts, [*firsts[1:], times]))  # none, if there is no time

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.as_tensor(array, device=self._device)

    @property
    def begins(self) -> Tensor:
        """(T,): true for the first time of a stretch."""
        return self._tensor(self.ages == 0)

    def windows(self, values: Tensor, slots: int | None = None) -> Tensor:
        """`values` (..., T, N) in each time's window, or its first `slots`: (..., T, slots N)."""
        return pad(values, (0, 0, 0, 1))[..., self.rows[:, :slots], :].flatten(-2)
