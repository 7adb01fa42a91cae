"""Noticing a run that diverged, or that holds a fill value which its file does not declare.

With heavy tails, a sound run can stand out at one node, but it will not exceed by far what the
other runs do anywhere in the field. So each run gets two numbers: its largest departures above and
below the runs' median, over all nodes. We look for a gap in these numbers that the spread of the
other runs cannot explain. Customary marks, such as -999, are noticed however many runs hold them.
"""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..._limits import blocks
from ...labels.gaps import mark_error, stray_marks, unless_accepted
from ..runs import Runs

_SEGMENTS = 48  # into which the nodes are cut for screening
_SET_TO_NAN = "Set it to NaN, and where only some runs have it, pass nan='mask' or nan='drop'."

Piece = tuple[np.ndarray, np.ndarray]  # of the field: the members (M, n) and their nodes (n,)


def screen_runs(
    values: Tensor,
    mean: Tensor,
    variance: Tensor,
    mask: Tensor,
    refuse: Callable[[Callable[[], Iterable[Piece]], str], None],
) -> None:
    """Call `refuse_outliers` on the members (..., M, P), given their statistics and `mask` (P,).

    It screens about a hundred nodes, and reads the others only to confirm a suspicion.
    """
    for scenario in np.ndindex(values.shape[:-2]):
        members, which = values[scenario], f" of scenario {scenario}" if scenario else ""

        def read(nodes: Tensor, members: Tensor = members) -> Piece:
            nodes = nodes[~mask[nodes]]
            return members[:, nodes].cpu().double().numpy(), nodes.cpu().numpy()

        ends = torch.stack([mean[scenario].argmin(), mean[scenario].argmax()])
        screened = read(torch.cat([_screened_nodes(variance[scenario]), ends]))
        if stray_marks([screened[0]]) or Extremes([screened]).outlying_runs():
            every = torch.arange(len(mask), device=mask.device)
            parts = list(blocks(len(every), len(members), torch.device("cpu")))
            refuse(partial(map, read, [every[block] for block in parts]), which)


def refuse_outliers(
    pieces: Callable[[], Iterable[Piece]],
    scenario: str = "",
    *,
    runs: Runs,
    shape: tuple[int, ...],
    accepted: frozenset[str],
) -> None:
    """Raise if the runs hold a mark, or one of them stands out, unless that is `accepted`."""
    marks = [] if "marks" in accepted else stray_marks(members for members, _ in pieces())
    for members, nodes in pieces() if marks else ():
        for member, j in np.argwhere(members == marks[0])[:1]:
            where = f"Run {runs.name(member)}{scenario} at {_place(nodes[j], shape)}"
            raise mark_error(where, marks[0], _SET_TO_NAN)
    if "extremes" not in accepted:
        Extremes(pieces()).refuse(runs, shape, scenario)


def _place(node: int, shape: tuple[int, ...]) -> str:
    index = tuple(int(i) for i in np.unravel_index(node, shape))
    return f"node {node}{f' (index {index})' * (len(index) > 1)}"


def _screened_nodes(variance: Tensor) -> Tensor:
    """In each segment of the nodes, the one that varies most and the first."""
    width = -(-len(variance) // _SEGMENTS)
    peaks = torch.nn.functional.max_pool1d(
        variance[None], width, ceil_mode=True, return_indices=True
    )[1][0]
    return torch.cat([peaks, peaks - peaks % width])


class Extremes:
    """Each run's largest departures from the runs' median, above it and below it."""

    def __init__(self, pieces: Iterable[Piece]) -> None:
        varying = ((members, nodes, np.ptp(members, axis=0) > 0) for members, nodes in pieces)
        departures = [_departures(m[:, kept], n[kept]) for m, n, kept in varying if kept.any()]
        if not departures:
            self._size = self._value = np.zeros((2, 0))
            return
        size, node, value, low, high = map(np.stack, zip(*departures, strict=True))
        self._size, self._node, self._value = (  # (2, M) each: above the median, and below it
            np.take_along_axis(part, size.argmax(0)[None], 0)[0] for part in (size, node, value)
        )
        self._flat = low.min(0) == high.max(0)

    def outlying_runs(self) -> list[tuple[int, int]]:
        """(side, member) for each run that stands out, worst first. Side 0 is above the median."""
        reach = self._size.max(0)
        if np.count_nonzero(reach) < 3:
            return []
        typical, outliers = np.median(reach[reach > 0]), []
        for side, size in enumerate(self._size):
            order = np.argsort(-size)
            count = np.arange(1, (np.count_nonzero(reach) + 1) // 2)  # how many might stand out
            rest = np.maximum(size[order[count]], typical)
            # The `count` largest departures stand out if they are `gap` times the next largest.
            # We ask for a wider gap if few runs remain to compare with, if those have a long
            # tail themselves, and if several runs are to be set apart.
            # The gap is at least five times, which rain and plumes seldom reach.
            chance = 1e4 ** (1 / (np.count_nonzero(reach) - count - 1).clip(min=1))
            gap = 5 * chance * rest / typical * count
            if self._flat.mean() < 0.5:
                # A run that is constant, such as the zeros of a failed one, needs a smaller gap.
                gap = np.where(self._flat[order].cumprod()[count - 1], 1.5 * chance, gap)
            outlying = count[size[order[count - 1]] > gap * rest].max(initial=0)
            outliers += [(side, int(member)) for member in order[:outlying]]
        return sorted(outliers, key=lambda where: -self._size[where])

    def refuse(self, runs: Runs, shape: tuple[int, ...], scenario: str) -> None:
        """Raise if some run stands out."""
        if not (odd := self.outlying_runs()):
            return
        members = list(dict.fromkeys(member for _, member in odd))
        others = ", ".join(runs.name(member) for member in members[1:9])
        raise ValueError(
            f"Run {runs.name(members[0])}{scenario} has the value {self._value[odd[0]]:.6g} at "
            f"{_place(int(self._node[odd[0]]), shape)}, far beyond what the other runs do "
            f"anywhere{f' (so have runs {others})' * bool(others)}. That would make a model "
            "ignore its readings. If the run diverged, leave it out. If the value stands for a "
            f"missing one: {_SET_TO_NAN} {unless_accepted('extremes')}"
        )


def _departures(members: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, ...]:
    """What `Extremes` needs of one piece of the field.

    That is the size, the node and the value of each run's largest departures, (2, M) each, and each
    run's least and greatest value, (M,) each.
    """
    middle = len(members) // 2
    departure = members - np.partition(members, middle, axis=0)[middle]
    where, rows = np.stack([departure.argmax(1), departure.argmin(1)]), np.arange(len(members))
    size = (departure[rows, where] * [[1], [-1]]).clip(min=0)
    return size, nodes[where], members[rows, where], members.min(1), members.max(1)
