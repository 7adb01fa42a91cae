"""Noticing a run that diverged, or that holds a fill value which its file does not declare.

With heavy tails, a sound run can stand out at one node, but it will not exceed by far what the
other runs do anywhere in the field. So each run gets two numbers: its largest departures above and
below the runs' median, over all nodes. We look for a gap in these numbers that the spread of the
other runs cannot explain. Customary fill values, such as -999, need a smaller gap, and are noticed
however many runs hold them.
"""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from ..._limits import blocks
from ...errors import warn
from ..runs import Runs

_SEGMENTS = 48  # into which the nodes are cut for screening

_FILL_VALUES = np.array(
    [99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 9999999]
    + [32767, 32768, 65535, 2**31, 9.99e8, 9.99e33, 9.96921e36, 3.4028235e38]
    + [10.0**power for power in (10, 15, 20, *range(30, 39))]
)


def warn_of_outliers(values: Tensor, variance: Tensor, runs: Runs, shape: tuple[int, ...]) -> None:
    """Warn if any of the members (..., M, P) stands out. `variance` (..., P) is zero where masked.

    It screens about a hundred nodes, and reads the others only to confirm a suspicion.
    """
    for scenario in np.ndindex(values.shape[:-2]):
        members, spread = values[scenario], variance[scenario]

        def read(nodes: Tensor, members: Tensor = members, spread: Tensor = spread) -> tuple:
            nodes = nodes[spread[nodes] > 0]
            return members[:, nodes].cpu().double().numpy(), nodes.cpu().numpy()

        if Extremes([read(_screened_nodes(spread))]).outlying_runs():
            all_nodes = torch.arange(len(spread), device=spread.device)
            on_the_host = blocks(len(all_nodes), len(members), torch.device("cpu"))
            extremes = Extremes(read(all_nodes[block]) for block in on_the_host)
            if extremes.warn(runs, shape, f" of scenario {scenario}" if scenario else ""):
                return


def _screened_nodes(variance: Tensor) -> Tensor:
    """In each segment of the nodes, the one that varies most and the first."""
    width = -(-len(variance) // _SEGMENTS)
    peaks = torch.nn.functional.max_pool1d(
        variance[None], width, ceil_mode=True, return_indices=True
    )[1][0]
    return torch.cat([peaks, peaks - peaks % width])


class Extremes:
    """Each run's largest departures from the runs' median, above it and below it.

    The field comes in `pieces`, each of which has the members (M, n) and the nodes' numbers (n,).
    """

    def __init__(self, pieces: Iterable[tuple[np.ndarray, np.ndarray]]) -> None:
        departures = [_departures(*piece) for piece in pieces if len(piece[1])]
        if not departures:
            self._size = self._value = np.zeros((2, 0))
            return
        size, node, value, low, high, ordinary = map(np.stack, zip(*departures, strict=True))
        self._size, self._node, self._value = (  # (2, M) each: above the median, and below it
            np.take_along_axis(part, size.argmax(0)[None], 0)[0] for part in (size, node, value)
        )
        self._flat = low.min(0) == high.max(0)
        self._ordinary = ordinary[:, 0].min(), ordinary[:, 1].max()

    def outlying_runs(self) -> list[tuple[int, int]]:
        """(side, member) for each run that stands out, worst first. Side 0 is above the median."""
        reach = self._size.max(0)
        if np.count_nonzero(reach) < 3:
            return []
        typical, outliers = np.median(reach[reach > 0]), self._runs_with_fill_values()
        for side, size in enumerate(self._size):
            order = np.argsort(-size)
            count = np.arange(1, (np.count_nonzero(reach) + 1) // 2)  # how many might stand out
            rest = np.maximum(size[order[count]], typical)
            # The `count` largest departures stand out if they are `gap` times the next largest.
            # We ask for a wider gap if few runs remain to compare with, if those have a long
            # tail themselves, and if several runs are to be set apart.
            chance = 1e4 ** (1 / (np.count_nonzero(reach) - count - 1).clip(min=1))
            gap = 5 * chance * rest / typical * count
            if self._flat.mean() < 0.5:
                # A run that is constant, such as the zeros of a failed one, needs a smaller gap.
                gap = np.where(self._flat[order].cumprod()[count - 1], 1.5 * chance, gap)
            outlying = count[size[order[count - 1]] > gap * rest].max(initial=0)
            outliers += [(side, int(member)) for member in order[:outlying]]
        return sorted(outliers, key=lambda where: -self._size[where])

    def _runs_with_fill_values(self) -> list[tuple[int, int]]:
        """The runs whose extreme is a fill value, outside the other values by twice their range."""
        low, high = self._ordinary
        outside = np.maximum(low - self._value, self._value - high)
        odd = (outside > 2 * (high - low)) & (high > low)
        return [(int(side), int(member)) for side, member in np.argwhere(odd)]

    def warn(self, runs: Runs, shape: tuple[int, ...], scenario: str = "") -> bool:
        """Warn if some run stands out, and say whether one does."""
        if not (odd := self.outlying_runs()):
            return False
        members = list(dict.fromkeys(member for _, member in odd))
        node = int(self._node[odd[0]])
        index = tuple(int(i) for i in np.unravel_index(node, shape))
        others = ", ".join(runs.name(member) for member in members[1:9])
        warn(
            f"Run {runs.name(members[0])}{scenario} has the value {self._value[odd[0]]:.6g} at "
            f"node {node}{f', index {index}' * (len(index) > 1)}, far beyond what the other runs "
            f"do anywhere{f' (so have runs {others})' * bool(others)}. That can make a model "
            "ignore its readings. If the run diverged, leave it out. If this is a fill value, set "
            "it to NaN and pass nan='mask' or nan='drop'.",
        )
        return True


def _departures(members: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, ...]:
    """What `Extremes` needs of one piece of the field.

    That is the size, the node and the value of each run's largest departures, (2, M) each; each
    run's least and greatest value, (M,) each; and the range of all values but fill values, (2,).
    """
    middle = len(members) // 2
    departure = members - np.partition(members, middle, axis=0)[middle]
    where, rows = np.stack([departure.argmax(1), departure.argmin(1)]), np.arange(len(members))
    size = (departure[rows, where] * [[1], [-1]]).clip(min=0)
    low, high = members.min(1), members.max(1)
    ordinary = np.array([low.min(), high.max()])  # the range of the values, fill values aside
    for end in ordinary[np.isclose(abs(ordinary[:, None]), _FILL_VALUES, 1e-7, 0).any(1)]:
        rest = members[(members != end) & (members >= ordinary[0]) & (members <= ordinary[1])]
        ordinary = np.array([rest.min(initial=np.inf), rest.max(initial=-np.inf)])
    return size, nodes[where], members[rows, where], low, high, ordinary
