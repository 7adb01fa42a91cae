"""A record of fixed stations, solved at the stations. At time t, they read

    y_t = mu + beta g_t + b + o + s_t (f_t + e_t)

g_t is the background less mu, b the lasting error, o each site's own offset, s_t the time's
amplitude, f_t the time's own anomaly and e_t the noise. The field is all but o and e_t.

Given u = b + o at the stations and beta, the times are independent, and f_t + e_t has the
precision Q_t of `precision.py`. `shared.py` has the posterior of u and beta.
"""

import copy
import math
from functools import cached_property
from typing import TypeVar

import torch
from torch import Tensor

from ..._tensors import identical, to_work
from ..covariances.base import Covariance, Sum
from ..covariances.pairs import cross_matrix
from ..inference.posterior import Posterior
from ..linalg.inverse import InverseSolver
from ..observations.readings import Readings
from .background import Background
from .precision import RecordPrecision, network_solver, patterns_of
from .shared import SharedUnknowns, Totals

_Self = TypeVar("_Self", bound="SolvedRecord")


class StationPrior(Sum):
    """The covariances of f_t and of b, which add up to the field's at a typical time.

    Args:
        daily, lasting: Those two.
        noise, offsets: The variances of e_t and of o, which broadcast to (N,).
        amplitudes: s_t, (T,).
        background: g_t at the stations, (T, N).
    """

    def __init__(
        self,
        daily: Covariance,
        lasting: Covariance,
        noise: Tensor,
        offsets: Tensor,
        amplitudes: Tensor,
        background: Tensor,
    ) -> None:
        super().__init__(daily, lasting)
        self.noise, self.offsets = to_work(noise), to_work(offsets)
        self.amplitudes, self.background = to_work(amplitudes), to_work(background)

    def during(self, times: Tensor | slice) -> "StationPrior":
        parts = self.noise, self.offsets, self.amplitudes[times], self.background[times]
        return StationPrior(self.first, self.second, *parts)


class SolvedRecord(Posterior):
    """Some times of a record, given the `readings` (T, N) of all its times.

    Of their `Noise`, only the limits' pseudo-readings count.

    `earlier` is a solution that may save work. If it is of this record's first times, its totals
    are reused, and only the later times are solved. It is then kept as `start`, which is tried in
    turn when those later times come again with other amplitudes.
    """

    prior: StationPrior
    network: InverseSolver  # of A, the covariance of f_t + e_t at the stations
    shared: SharedUnknowns
    start: "SolvedRecord | None"

    def __init__(
        self, prior: StationPrior, readings: Readings, earlier: "SolvedRecord | None" = None
    ) -> None:
        Covariance.__init__(self, prior.source)
        self.prior, self.readings, self.background = prior, readings, Background(prior.source)
        sensors, count = readings.sensors, readings.size
        daily, lasting = (
            cross_matrix(term, sensors, sensors) + torch.diag_embed(nugget.expand(count))
            for term, nugget in zip(prior.terms, (prior.noise, prior.offsets), strict=True)
        )
        self._covariance, start = daily, earlier
        while start is not None and not self._begins_with(start, daily):
            start = start.start
        if start is None:
            self.network, self.start = network_solver(daily), None
            totals = self.during(slice(None))._totals()
        else:
            self.network, self.start = start.network, start.during(slice(None))
            totals = start.shared.totals.plus(
                self.during(slice(len(start.squares), None))._totals()
            )
        # What rounding has left at a station that was never read is no information.
        read = self.extra.isfinite().any(0)
        totals = Totals(totals.precision * read * read[:, None], totals.solved * read, totals[2])
        self.shared = SharedUnknowns(lasting, totals)

    def _begins_with(self, other: "SolvedRecord", daily: Tensor) -> bool:
        """Whether `other` is shorter, and its totals are those of as many of these times."""
        count = len(other.squares)
        if count >= len(self.squares):
            return False
        first = self.during(slice(count))
        return identical(
            [other._covariance, other.extra, other.vectors, other.squares],
            [daily, first.extra, first.vectors, first.squares],
        )

    def _totals(self) -> Totals:
        return Totals.of(self.precision, self.vectors, 1 / self.squares[:, 0])

    def during(self: _Self, times: Tensor | slice, background: Background | None = None) -> _Self:
        """At some of its `times`. A prediction needs the `background` of those, if there is one."""
        other, readings = copy.copy(self), self.readings  # without caches; see `__getstate__`
        residual = readings.residual[times]
        noise = readings.noise.map(lambda part, _: part[times] if part.dim() == 2 else part)
        other.readings = Readings(
            readings.sensors, residual, ~residual.isnan(), noise, residual.shape[:-1]
        )
        other.prior = self.prior.during(times)
        other.background = background or self.background.during(times)
        return other

    def __getstate__(self) -> dict:
        """A copy leaves out the `start`, and all that is cached for these times."""
        cached = ("precision", "solved", "_kriging_sums")
        return {name: part for name, part in vars(self).items() if name not in cached} | {
            "start": None
        }

    @property
    def squares(self) -> Tensor:
        """s_t^2, (T, 1)."""
        return self.prior.amplitudes.square().unsqueeze(-1)

    @property
    def extra(self) -> Tensor:
        """(T, N): the variances that `precision.py` adds to A."""
        vague, residual = self.readings.noise.pseudo_variances, self.readings.residual
        extra = torch.zeros_like(residual) if vague is None else vague / self.squares
        return extra.masked_fill(residual.isnan(), math.inf)

    @property
    def vectors(self) -> Tensor:
        """(2, T, N): r_t = y_t - mu and g_t, with zeros in the gaps."""
        residual = self.readings.residual
        return torch.stack([residual, self.prior.background]).masked_fill_(residual.isnan(), 0.0)

    @cached_property
    def precision(self) -> RecordPrecision:
        return RecordPrecision(self.network, patterns_of(self.extra))

    @cached_property
    def solved(self) -> Tensor:
        """(2, T, N): Q_t times what is left of r_t - beta g_t, and of g_t, without u."""
        rest = self.shared.less_background(self.vectors) - self.shared.at_stations.unsqueeze(1)
        return self.precision.solve(rest.masked_fill_(self.readings.residual.isnan(), 0.0))

    def misfits(self) -> tuple[Tensor, Tensor]:
        """For each time, the expected square of s_t (f_t + e_t) under Q_t, and its readings' count.

        A limit counts as the share of a reading that its pseudo-reading is worth.
        """
        matrix, shared = self.network.matrix, self.shared
        of_readings, of_background = ((self.solved @ matrix) * self.solved).sum(-1)
        doubt = self.precision.traces(shared.spread.mT @ shared.spread)
        count = self.precision.traces(matrix)
        misfit = of_readings + shared.slope_variance * of_background + doubt
        return misfit.clamp_min(0.0), count.clamp_min(0.0)
