"""A record of fixed stations. At time t, they read

    y_t = mu + beta g_t + b + o + s_t (f_t + e_t)

g_t is the background less mu, b the lasting error, o each site's own offset, s_t the time's
amplitude, f_t the time's own anomaly and e_t the noise. The field is all but o and e_t.

At the stations, f_t + e_t has the covariance K. Given u = b + o there and beta, the times are
independent, or else linked by a `Memory`. `shared.py` has the posterior of u and beta.
"""

import copy
import math
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..._tensors import identical, to_work
from ..covariances.base import Covariance, Sum
from ..covariances.pairs import cross_matrix
from ..inference.posterior import Posterior
from ..linalg.inverse import InverseSolver
from ..observations.readings import Readings
from .background import Background
from .memory import Memory
from .precision import RecordPrecision, network_solver, patterns_of
from .shared import SharedUnknowns, Totals

_Self = TypeVar("_Self", bound="SolvedRecord")

DEGREES = 4.0  # prior: of the inverse gamma distributions of s_t^2 and v_t^2
_CHECKPOINTS = 4  # numerical: how many of its last ends a growing record can be taken up from


class StationPrior(Sum):
    """The covariances of f_t and of b, which add up to the field's at a typical time.

    Args:
        daily, lasting: Those two.
        noise, offsets: The variances of e_t and of o, which broadcast to (N,).
        memory: None takes the times as independent.
        steps: (T,): each time's whole number of steps from the first. They need not be in order.
        amplitudes, volatilities: s_t, and the memory's v_t, (T,) each.
        background: g_t at the stations, (T, N).
    """

    def __init__(
        self,
        daily: Covariance,
        lasting: Covariance,
        noise: Tensor,
        offsets: Tensor,
        memory: Memory | None,
        steps: Tensor,
        amplitudes: Tensor,
        volatilities: Tensor,
        background: Tensor,
    ) -> None:
        super().__init__(daily, lasting)
        self.noise, self.offsets, self.memory = to_work(noise), to_work(offsets), memory
        self.steps, self.background = steps, to_work(background)
        self.amplitudes, self.volatilities = to_work(amplitudes), to_work(volatilities)

    def during(self, times: Tensor | slice) -> "StationPrior":
        of_times = self.steps, self.amplitudes, self.volatilities, self.background
        parts = (part[times] for part in of_times)
        return StationPrior(self.first, self.second, self.noise, self.offsets, self.memory, *parts)


class Checkpoint(NamedTuple):
    """A record's work up to its `end`, the last step. What that `holds` is up to the subclass."""

    end: int
    holds: Any


class Earlier(NamedTuple):
    """A solution of the same record, which has changed or grown only from the step `since` on."""

    solution: "SolvedRecord"
    since: int


class SolvedRecord(Posterior):
    """Some times of a record, given the `readings` (T, N) of all its times.

    Of their `Noise`, only the limits' pseudo-readings count. A subclass gives `_solve`. With an
    `earlier` solution, that takes up the work at one of its checkpoints.
    """

    prior: StationPrior
    network: InverseSolver  # of K
    shared: SharedUnknowns
    _checkpoints: list[Checkpoint]
    _of_times: tuple[str, ...] = (
        "steps",
        "read",
        "precision",
        "solved_alone",
    )  # what `during` drops

    def __init__(
        self, prior: StationPrior, readings: Readings, earlier: Earlier | None = None
    ) -> None:
        Covariance.__init__(self, prior.source)
        readings = readings._replace(observed=~readings.residual.isnan())  # in full, (T, N)
        self.prior, self.readings, self.background = prior, readings, Background(prior.source)
        sensors, count = readings.sensors, readings.size
        daily, lasting = (
            cross_matrix(term, sensors, sensors) + torch.diag_embed(nugget.expand(count))
            for term, nugget in zip(prior.terms, (prior.noise, prior.offsets), strict=True)
        )
        read = readings.observed.any(0)
        self._network = daily, read
        if earlier and identical(self._network, earlier.solution._network):
            self.network = earlier.solution.network
            self._checkpoints = [c for c in earlier.solution._checkpoints if c.end < earlier.since]
        else:
            self.network, self._checkpoints = network_solver(daily), []
        totals, holds = self._solve()
        self._checkpoints = [*self._checkpoints, Checkpoint(int(self.steps.max()), holds)][
            -_CHECKPOINTS:
        ]
        # What rounding has left at a station that was never read is no information.
        totals = Totals(totals.precision * read * read[:, None], totals.solved * read, totals[2])
        self.shared = SharedUnknowns(lasting, totals)

    def _solve(self) -> tuple[Totals, Any]:
        """The totals of all times, and what a checkpoint at their end holds."""
        raise NotImplementedError

    def given(self: _Self, readings: Readings) -> _Self:
        return type(self)(self.prior, readings)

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
        """A copy leaves out the checkpoints, and all that is cached for these times."""
        kept = {name: part for name, part in vars(self).items() if name not in self._of_times}
        return kept | {"_checkpoints": []}

    @cached_property
    def steps(self) -> np.ndarray:
        return self.prior.steps.cpu().numpy()

    @cached_property
    def read(self) -> Tensor:
        """(T,): whether a time has any reading."""
        return self.readings.observed.any(1)

    @property
    def squares(self) -> Tensor:
        """s_t^2, (T, 1)."""
        return self.prior.amplitudes.square().unsqueeze(-1)

    @property
    def added(self) -> Tensor:
        """(T, N): the variance of a limit's pseudo-reading. It is infinite in a gap, else zero."""
        vague, residual = self.readings.noise.pseudo_variances, self.readings.residual
        added = torch.zeros_like(residual) if vague is None else vague
        return added.masked_fill(residual.isnan(), math.inf)

    @property
    def vectors(self) -> Tensor:
        """(2, T, N): r_t = y_t - mu and g_t, with zeros in the gaps."""
        residual = self.readings.residual
        return torch.stack([residual, self.prior.background]).masked_fill_(residual.isnan(), 0.0)

    # Each time by itself, which is how its amplitude is judged

    @cached_property
    def precision(self) -> RecordPrecision:
        return RecordPrecision(self.network, patterns_of(self.added / self.squares))

    @cached_property
    def solved_alone(self) -> Tensor:
        """(2, T, N): Q_t times what is left of r_t - beta g_t, and of g_t, without u."""
        rest = self.shared.less_background(self.vectors) - self.shared.at_stations.unsqueeze(1)
        return self.precision.solve(rest.masked_fill_(self.readings.residual.isnan(), 0.0))

    def misfits(self) -> tuple[Tensor, Tensor]:
        """For each time, the expected square of s_t (f_t + e_t) under Q_t, and its readings' count.

        A limit counts as the share of a reading that its pseudo-reading is worth.
        """
        matrix, shared, solved = self.network.matrix, self.shared, self.solved_alone
        of_readings, of_background = ((solved @ matrix) * solved).sum(-1)
        doubt = self.precision.traces(shared.spread.mT @ shared.spread)
        count = self.precision.traces(matrix)
        misfit = of_readings + shared.slope_variance * of_background + doubt
        return misfit.clamp_min(0.0), count.clamp_min(0.0)
