"""The posterior of a record whose times are independent. Each is kriged with l_t = Q_t k."""

from collections.abc import Callable
from functools import cached_property

from torch import Tensor

from ..inference.paths import StandardNormals
from .one_station import one_station_left_out
from .posterior import StationColumns, StationPosterior
from .shared import Totals


class IndependentTimes(StationPosterior):
    """`precision.py` has Q_t. A checkpoint holds the totals."""

    _of_times = (*StationPosterior._of_times, "_kriging_sums")

    def _solve(self) -> tuple[Totals, Totals]:
        last = self._checkpoints[-1] if self._checkpoints else None
        new = self.during(slice(None) if last is None else self.prior.steps > last.end)
        totals = Totals.of(new.precision, new.vectors, 1 / new.squares[:, 0])
        totals = totals if last is None else totals.plus(last.holds)
        return totals, totals

    @property
    def solved(self) -> Tensor:
        return self.solved_alone

    @cached_property
    def _kriging_sums(self) -> Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]:
        return self.precision.kriging_sums(self.shared.spread)

    def _left_open(self, columns: StationColumns) -> tuple[Tensor, Tensor]:
        return self._kriging_sums(columns.k, columns.q)

    def _left_open_between(self, sides: list[StationColumns]) -> tuple[Tensor, Tensor]:
        doubts = []
        for columns in sides:
            every = columns.k.mT.unsqueeze(1).expand(-1, len(self.squares), -1)
            weights = self.precision.solve(every).transpose(0, 1)  # (T, n, N)
            doubts.append(columns.q.mT - weights @ self.shared.spread.mT)
        return (weights @ sides[0].k).mT, doubts[0] @ doubts[-1].mT

    def _solved_draws(
        self, step: Tensor, u: Tensor, own: Tensor, normal: StandardNormals
    ) -> Tensor:
        r, g = self.shared.less_background(self.vectors).unsqueeze(2)
        missed = r - step * g - u - own
        if (vague := self.readings.noise.pseudo_variances) is not None:
            missed -= vague.sqrt().unsqueeze(1) * normal(self.readings.size)
        return self.precision.solve(missed.transpose(0, 1)).transpose(0, 1)

    def _group_left_out(self, inside: Tensor, count: int) -> Tensor:
        if self.readings.noise.pseudo_variances is None and count == 1:
            return one_station_left_out(self, inside).unsqueeze(-1)
        return super()._group_left_out(inside, count)

    @property
    def _gap_rows(self) -> int:
        return self.precision.patterns.most_rows
