"""The windows of trajectories as members, without a copy of the snapshots.

Window w is centred on snapshot c_w. At lag l it has the value of snapshot c_w + l, so a lag is the
same stored array at an offset. With M snapshots, W windows and the snapshots' mu and phi:

    mu_l(x) = mu(x) + sqrt(M - 1) a_l(x),  for a_l(x) = mean_w phi_{c_w + l}(x)
    phi_lw(x) = (phi_{c_w + l}(x) - a_l(x)) sqrt((M - 1) / (W - 1))
"""

import copy
import math
import numbers
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..._tensors import broadcast
from ..at_points import EnsembleAtPoints
from ..base import Source
from ..composite import Composite
from ..runs import Runs
from ..variable import Variable
from .stack import Stack

_SAMPLE_NODES = 256  # numerical: of all lags together. Windows are many, so few nodes will do.
_FEWEST_NODES = 8  # numerical: of each lag in a sample


class Lag(Composite):
    """One variable at one lag: the `snapshots` numbered `rows` (W,), as a source of their own."""

    def __init__(self, snapshots: Source, rows: np.ndarray, runs: Runs) -> None:
        self.children, self.snapshots, self.rows, self.runs = (snapshots,), snapshots, rows, (runs,)
        self.layout, self.batch_shape = snapshots.layout, snapshots.batch_shape
        self.dtype, self.device = snapshots.dtype, snapshots.device

    def mapped(self, fn: Callable[[Source], Source]) -> Source:
        return Lag(fn(self.snapshots), self.rows, self.runs[0])

    def of_snapshots(self, at: EnsembleAtPoints) -> EnsembleAtPoints:
        """This lag at the points at which the snapshots are given."""
        return _WindowsAtPoints(lambda: at.x, at, self.rows, None, self.snapshots)

    def at(self, x: Tensor, *, clamp: bool = False) -> EnsembleAtPoints:
        return self.of_snapshots(self.snapshots.at(x, clamp=clamp))

    def at_nodes(self, index: Tensor) -> EnsembleAtPoints:
        return self.of_snapshots(self.snapshots.at_nodes(index))

    def node_blocks(self, numbers_each: int) -> Iterator[EnsembleAtPoints]:
        return map(self.of_snapshots, self.snapshots.node_blocks(numbers_each))

    def scales(self) -> Tensor:
        """All lags share the snapshots' scale, so that a default noise is the same at each."""
        return self.snapshots.scales()

    def of_members(self, levels: list[list[int]]) -> Source:
        return Lag(self.snapshots, self.rows[levels[0]], self.runs[0].select(levels[0]))


class Lagged(Stack):
    """A stack of the `snapshots` at the lags -past to ahead around the `centres` (W,).

    The variables are named by their lags, as "-2" or "0". If the snapshots are a stack themselves,
    each lag has all its variables in turn, as "u@-2".
    """

    def __init__(self, snapshots: Source, past: int, ahead: int, centres: np.ndarray) -> None:
        self.snapshots, self.past, self.ahead, self.centres = snapshots, past, ahead, centres
        runs = snapshots.runs[0].select(centres.tolist())._replace(span=past + 1 + ahead)
        prefixes = [f"{name}@" for name in snapshots.layout.names] or [""]
        super().__init__(
            {
                f"{prefix}{lag}": Lag(part, centres + lag, runs)
                for lag in range(-past, ahead + 1)
                for prefix, part in zip(prefixes, snapshots.parts, strict=True)
            }
        )

    @classmethod
    def of(cls, snapshots: Source, past: int, ahead: int, trajectory: np.ndarray) -> "Lagged":
        """All windows within one `trajectory`, which has a number for each snapshot (M,)."""
        for name, steps in (("past", past), ("ahead", ahead)):
            if isinstance(steps, bool) or not isinstance(steps, numbers.Integral) or steps < 0:
                raise ValueError(f"{name} must be a whole number of steps from 0, got {steps!r}.")
        past, ahead, kept = int(past), int(ahead), np.array(snapshots.runs[0].kept)
        # A dropped snapshot ends its trajectory too.
        piece = np.r_[0, ((np.diff(trajectory) != 0) | (np.diff(kept) != 1)).cumsum()]
        centres = np.arange(past, len(kept) - ahead)
        centres = centres[piece[centres - past] == piece[centres + ahead]]
        reach = past + ahead
        overlapping = centres.searchsorted(centres + reach, "right") - centres.searchsorted(
            centres - reach
        )
        if len(centres) - overlapping.max(initial=0) < min(2, 1 + reach):
            raise ValueError(
                f"The trajectories give {len(centres)} windows of {reach + 1} snapshots, and the "
                f"longest has {np.bincount(piece).max()} snapshots. Each window needs two others "
                "that it does not overlap. Use fewer lags, or longer or more trajectories."
            )
        return cls(snapshots, past, ahead, centres)

    def tag(self, x: Tensor, lag: int) -> Tensor:
        """Inputs of the snapshots, as those of this stack at a `lag`."""
        first = (lag + self.past) * len(self.snapshots.parts)
        if not self.snapshots.layout.names:
            return self.layout.tag(x, first)
        index = self.snapshots.layout.variable(x).unsqueeze(-1)
        return torch.cat([x[..., :-1], (index + first).to(x.dtype)], dim=-1)

    def at(self, x: Tensor, *, clamp: bool = False) -> EnsembleAtPoints:
        """The snapshots are read once, where a plain stack would read them for each lag."""
        x, count = x.to(self.device), len(self.snapshots.parts)
        index, inputs = self.layout.variable(x), x[..., :-1]
        if self.snapshots.layout.names:
            inputs = torch.cat([inputs, (index % count).unsqueeze(-1).to(x.dtype)], dim=-1)
        at, lags = self.snapshots.at(inputs, clamp=clamp), index // count - self.past
        return _WindowsAtPoints(x, at, self.centres, lags, self.snapshots)

    def sample(self, count: int) -> EnsembleAtPoints:
        """The lags share the `count`, since they are one field."""
        return super().sample(max(count // self.span, min(count, _FEWEST_NODES)))

    def field_sample(self) -> Tensor:
        """A few nodes at each lag, and other ones at the next."""

        def compute() -> Tensor:
            samples, rows = [part.sample(_SAMPLE_NODES).x for part in self.snapshots.parts], []
            for number, lag in enumerate(self.children):
                nodes = samples[number % len(samples)]
                count = min(-(-_SAMPLE_NODES // len(self.children)), len(nodes))
                x = nodes.roll(-number * count, 0)[:count]
                rows.append(lag.at(x).features / (count * lag.scale_at(x)).sqrt().unsqueeze(-1))
            return torch.cat(rows, dim=-2)

        with torch.no_grad():
            return self.remembered("sample", compute)

    def describe(self) -> list[str]:
        return [f"lags={-self.past}..{self.ahead}", *self.snapshots.describe()]

    # What would change the snapshots changes them once, for all lags.

    def _of(self, snapshots: Source) -> Source:
        return Lagged(snapshots, self.past, self.ahead, self.centres)

    def converted(self, device: torch.device, dtype: torch.dtype) -> Source:
        return self._of(self.snapshots.to(device, dtype))

    def scenarios(self, batch_shape: torch.Size, index: tuple) -> Source:
        return self._of(self.snapshots.scenarios(batch_shape, index))

    def with_variables(self, fn: Callable[[Variable], Variable]) -> Source:
        return self._of(self.snapshots.with_variables(fn))

    def check_unchanged(self) -> None:
        self.snapshots.check_unchanged()

    def __deepcopy__(self, memo: dict) -> Source:
        return self._of(copy.deepcopy(self.snapshots, memo)) if self.networks() else self


class _WindowsAtPoints(EnsembleAtPoints):
    """The windows, from the snapshots `at` the same positions.

    Each point takes the snapshots `rows` (W,), plus its own entry of `lags` (..., n) if given.
    """

    def __init__(
        self,
        x: Tensor | Callable[[], Tensor],
        at: EnsembleAtPoints,
        rows: np.ndarray,
        lags: Tensor | None,
        snapshots: Source,
    ) -> None:
        super().__init__(x)
        self._at, self._rows, self._lags, self._snapshots = at, rows, lags, snapshots

    @cached_property
    def _picked(self) -> Tensor:
        """The snapshots' features in each window, (..., n, W)."""
        features = self._at.features
        rows = _on(self._rows, features)
        if self._lags is None:
            return features[..., rows]
        shape = broadcast(features.shape[:-1], self._lags.shape)
        index = rows + self._lags.unsqueeze(-1)
        return features.expand(*shape, -1).gather(-1, index.expand(*shape, -1))

    @cached_property
    def mean(self) -> Tensor:
        return self._at.mean + math.sqrt(self._snapshots.rank - 1) * self._picked.mean(-1)

    @cached_property
    def features(self) -> Tensor:
        return _recentred(self._picked, self._snapshots.rank)

    def block(self, rows: slice) -> EnsembleAtPoints:
        lags = None if self._lags is None else self._lags[..., rows]
        at = self._at.block(rows)
        return _WindowsAtPoints(self.x[..., rows, :], at, self._rows, lags, self._snapshots)


def _on(rows: np.ndarray, like: Tensor) -> Tensor:
    return torch.as_tensor(rows, device=like.device)


def _recentred(picked: Tensor, snapshots: int) -> Tensor:
    """The windows' features, from those (..., n, W) that they pick among so many `snapshots`."""
    gain = math.sqrt((snapshots - 1) / (picked.shape[-1] - 1))
    return (picked - picked.mean(-1, keepdim=True)) * gain
