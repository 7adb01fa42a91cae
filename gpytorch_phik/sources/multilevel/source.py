"""Many cheap runs and few costly ones, combined by multilevel Monte Carlo."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import torch
from torch import Tensor

from ..._tensors import work_dtype
from ...labels.gaps import is_trusted
from ..at_points import EnsembleAtPoints
from ..base import Source
from ..clouds import on_shared_clouds
from ..composite import Composite, common_dtype
from ..stored.interpolation import InterpolatedAtPoints
from ..stored.source import Stored
from .at_points import MultilevelAtPoints
from .checks import check_levels, check_pairing, paired
from .levels import LevelSummary, PairMoments, allocate, pair_moments

ESTIMATORS = ("paper", "regression")
Pair = tuple[Source, Source]  # fine, coarse


class Multilevel(Composite):
    """The levels' features side by side, on the finest level's nodes. See `MultilevelEnsemble`."""

    def __init__(self, base: Source, pairs: Sequence[Pair], estimator: str) -> None:
        self.base, self.pairs, self.estimator = base, tuple(pairs), estimator
        self.children = (base, *(side for pair in pairs for side in pair))
        self.finest = finest = pairs[-1][0]
        self.layout, self.batch_shape = finest.layout, finest.batch_shape
        self.dtype, self.device = finest.dtype, finest.device
        # Both sides of a pair hold the same runs. Take the record that says more about them.
        known = [max(pair, key=_known_of_runs) for pair in pairs]
        self.runs = tuple(runs for level in (base, *known) for runs in level.runs)

    @classmethod
    @torch.no_grad()
    def checked(cls, base: Source, pairs: Sequence[Pair], estimator: str) -> "Multilevel":
        """The checked levels in one dtype, each pair with the runs that both its sides hold."""
        if estimator not in ESTIMATORS:
            raise ValueError(f"estimator must be one of {ESTIMATORS}, got {estimator!r}.")
        check_levels(base, pairs)
        source = cls(base, [paired(*pair, level) for level, pair in enumerate(pairs, 1)], estimator)
        dtype = common_dtype(source.children)
        source = on_shared_clouds(source.mapped(lambda child: child.to(child.device, dtype)))
        for level, (fine, coarse) in enumerate(source.pairs, start=1):
            if fine.layout.has_nodes:
                accepted = "extremes" in fine.layout.accepted | coarse.layout.accepted
                in_doubt = isinstance(fine, Stored) and not (accepted or is_trusted())
                check_pairing(source._moments(level), level, order_in_doubt=in_doubt)
        return source

    def mapped(self, fn: Callable[[Source], Source]) -> "Multilevel":
        pairs = [(fn(fine), fn(coarse)) for fine, coarse in self.pairs]
        return Multilevel(fn(self.base), pairs, self.estimator)

    def of_members(self, levels: list[list[int]]) -> Source:
        pairs = [
            (fine.of_members([members]), coarse.of_members([members]))
            for (fine, coarse), members in zip(self.pairs, levels[1:], strict=True)
        ]
        return Multilevel(self.base.of_members(levels[:1]), pairs, self.estimator)

    @property
    def rank(self) -> int:
        return self.base.rank + sum(fine.rank for fine, _ in self.pairs)

    def result_dtype(self, x: Tensor) -> torch.dtype:
        return self.finest.result_dtype(x)

    def same_as(self, other: Source) -> bool:
        if not isinstance(other, Multilevel) or other.estimator != self.estimator:
            return False
        pairs = zip(self.children, other.children, strict=False)
        return len(self.pairs) == len(other.pairs) and all(a.same_as(b) for a, b in pairs)

    def describe(self) -> list[str]:
        return [*super().describe(), f"estimator={self.estimator!r}"]

    def at(self, x: Tensor, *, clamp: bool = False) -> EnsembleAtPoints:
        return self._all_levels_at(self.finest.at(x, clamp=clamp))

    def node_blocks(self, numbers_each: int) -> Iterator[EnsembleAtPoints]:
        return (self._all_levels_at(at) for at in self.finest.node_blocks(numbers_each))

    @torch.no_grad()
    def summary(self) -> list[LevelSummary]:
        if self.batch_shape:
            raise ValueError("summary() describes one scenario; build it for each in turn.")
        rows = [LevelSummary(0, self.base.rank, float(self.base.scales()), None, None)]
        for level, (fine, _) in enumerate(self.pairs, start=1):
            moments, rho = self._moments(level), self._rho(level)
            variance, correlation = float(moments.difference(rho)), float(moments.correlation)
            rows.append(LevelSummary(level, fine.rank, variance, correlation, float(rho)))
        return rows

    @torch.no_grad()
    def allocate(self, budget: float, costs: Sequence[float]) -> list[int]:
        gains = [float(terms[0][0]) ** 2 for terms in self._terms()]
        variances = [gain * row.variance for gain, row in zip(gains, self.summary(), strict=True)]
        return allocate(variances, budget, costs)

    @torch.no_grad()
    def understatement(self) -> Tensor:
        """The paper's estimator lacks what a level shares with its correction."""
        if self.estimator != "paper" or not all(fine.layout.has_nodes for fine, _ in self.pairs):
            return super().understatement()
        stated = regressed = self.base.scales()[..., 0]
        for level in range(1, len(self.pairs) + 1):
            moments = self._moments(level)
            slope = moments.slope.nan_to_num(1.0)
            stated = stated + moments.difference(torch.ones_like(slope))
            regressed = slope.square() * regressed + moments.difference(slope)
        return (regressed / stated).clamp_min(1.0)

    def _moments(self, level: int) -> PairMoments:
        return self.remembered(f"moments {level}", partial(pair_moments, *self.pairs[level - 1]))

    def _rho(self, level: int) -> Tensor:
        """The factor on a pair's coarse runs: one, or the regression slope."""
        if self.estimator == "regression":
            return self._moments(level).slope
        return torch.ones((), dtype=work_dtype(self.device), device=self.device)

    def _terms(self) -> list[list[tuple[Tensor, Source]]]:
        """Each level as a list of terms (coefficient, source) to be summed, the base first.

        Since fine = rho coarse + (fine - rho coarse), each level is multiplied by a gain, the
        product of the rho of all finer levels.
        """
        gain = torch.ones((), dtype=work_dtype(self.device), device=self.device)
        terms = []
        for level in range(len(self.pairs), 0, -1):
            fine, coarse = self.pairs[level - 1]
            below = gain * self._rho(level)
            terms.append([(gain, fine), (-below, coarse)])
            gain = below
        return [[(gain, self.base)], *reversed(terms)]

    def _all_levels_at(self, finest: EnsembleAtPoints) -> EnsembleAtPoints:
        """The ensemble at the points of `finest`, which is the finest level at those points.

        That level has checked the points, so the others clamp them into their domains.
        """
        at_points, twins = {self.finest: finest}, self.remembered("twins", self._twins)
        for child in self.children:
            twin = at_points.get(twins[child]) if child in twins else None
            if child in at_points:
                continue
            if isinstance(twin, InterpolatedAtPoints) and isinstance(child, Stored):
                at_points[child] = twin.with_statistics(child.statistics)
            else:
                at_points[child] = child.at(finest.x, clamp=True)
        levels = [[(gain, at_points[child]) for gain, child in terms] for terms in self._terms()]
        return MultilevelAtPoints(finest.x, levels)

    def _twins(self) -> dict[Source, Source]:
        """Maps a pair's coarse runs to the level below, if both have the same nodes and mask.

        Such twins share a stencil, so points are located only once for both.
        """
        below = [self.base, *(fine for fine, _ in self.pairs)]
        return {
            coarse: lower
            for (_, coarse), lower in zip(self.pairs, below, strict=False)
            if isinstance(coarse, Stored) and isinstance(lower, Stored)
            if coarse.variable.nodal.same_as(lower.variable.nodal)
            and torch.equal(coarse.mask(), lower.mask())
        }


def _known_of_runs(source: Source) -> list[tuple[int, bool]]:
    """A sort key that prefers more given runs, and then runs with labels."""
    return [(runs.given, runs.labels is not None) for runs in source.runs]
