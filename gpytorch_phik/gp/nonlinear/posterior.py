"""The posterior whose weights on the runs come from a `Regression`."""

import math
from collections.abc import Callable, Sequence
from typing import cast

import torch
from torch import Tensor

from ..._limits import check_size
from ..._tensors import broadcast, to_work
from ...sources import EnsembleAtPoints
from ..covariances.base import Covariance, batch_size
from ..fitting.error_bars import CalibratedPosterior, GappyCalibratedPosterior
from ..fitting.streams import StreamCalibratedPosterior
from ..inference.left_out import one_group_at_a_time
from ..inference.low_rank import LowRankPosterior
from ..inference.paths import Paths, StandardNormals
from ..inference.posterior import Posterior
from ..observations.noise import StatedNoise
from ..observations.readings import Readings
from .regression import Regression, Weights
from .simulated import Settings, SimulatedReadings

Calibrated = CalibratedPosterior | GappyCalibratedPosterior | StreamCalibratedPosterior


class NonlinearPosterior(LowRankPosterior):
    """The mean mu + w . phi, with the spread of the held-out members' errors around it.

    `linear` is PhIK's posterior for the same readings. It lends its regulariser, and its inflation
    for readings that predict one another worse than the members' do.
    """

    def __init__(self, linear: Calibrated, settings: Settings) -> None:
        def again(prior: Covariance, readings: Readings) -> Posterior:
            return NonlinearPosterior(linear.conditioning(prior, readings), settings)  # type: ignore[arg-type]

        super().__init__(linear.prior, linear.readings, linear.solver, again, linear.coefficients)
        self.linear, self._simulated = linear, SimulatedReadings(linear)
        self._regression = Regression(self.source, self._simulated, settings)
        self._residual = self.readings.residual.expand(*self.mean_shape, -1).reshape(
            -1, self.readings.size
        )
        self._inflation = _inflation(linear, self._simulated).expand(self.mean_shape).flatten()
        self._solved = self._solve(self._residual)

    def _solve(self, residual: Tensor) -> Weights:
        solved = self._regression.solve(residual)
        return solved._replace(sizes=solved.sizes * self._inflation)

    @property
    def batch_shape(self) -> torch.Size:
        return self.mean_shape

    @property
    def weights(self) -> Tensor:
        return self._solved.mean.view(*self.mean_shape, -1)

    @property
    def root(self) -> Tensor:
        _, sizes, roots, pattern = self._solved
        check_size(
            (2, len(sizes), *roots[0].shape), "The covariance of this batch", "Use fewer times."
        )
        each = torch.stack(roots)[pattern] * sizes.sqrt()[:, None, None]
        return each.view(*self.mean_shape, *roots[0].shape)

    @property
    def variance_parts(self) -> list[tuple[Tensor, Tensor]]:
        return [(self.root, self.weights.new_ones(()))]

    def _moments(self, at: EnsembleAtPoints, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        if len(at.shape) > 1:  # each time may have its own points
            shift = self.prior.combine(at, self.weights.unsqueeze(-2))[..., 0, :]
            return to_work(shift), to_work(self.prior.combine(at, self.root)).square().sum(-2)
        shift, variance = self._at_shared(at, self._solved)
        return shift.view(*self.mean_shape, -1), variance.view(*self.mean_shape, -1)

    def _at_shared(self, at: EnsembleAtPoints, solved: Weights) -> tuple[Tensor, Tensor]:
        """The mean's shift and the variance, (T, n) each."""
        squares = [to_work(self.prior.combine(at, root)).square().sum(-2) for root in solved.roots]
        variance = torch.stack(squares)[solved.pattern] * solved.sizes.unsqueeze(-1)
        return to_work(self.prior.combine(at, solved.mean)), variance

    def scratch(self, x: Tensor | None) -> int:
        rows = len(self._solved.roots[0])
        each = rows * batch_size(self.mean_shape, x) if batch_size((), x) > 1 else rows
        return max(Posterior.scratch(self, x), each)

    def in_numpy(self) -> None:
        return None

    def paths(self, normal: StandardNormals) -> Paths:
        mean, sizes, roots, pattern = self._solved
        draws = normal(len(roots[0]))
        batch = broadcast(draws.shape[:-2], self.mean_shape)
        draws = draws.expand(*batch, -1, -1) * sizes.sqrt().view(*self.mean_shape, 1, 1)
        which = pattern.view(self.mean_shape).expand(batch)
        errors = draws.new_zeros(*draws.shape[:-1], mean.shape[-1])
        for number, root in enumerate(roots):
            errors[which == number] = draws[which == number] @ root
        weights = errors + self.weights.unsqueeze(-2)
        return lambda at: self.prior.combine(at, weights) + at.mean.unsqueeze(-2)

    def per_pattern(
        self, fn: Callable[[LowRankPosterior], Sequence[Tensor]], event_dims: Sequence[int]
    ) -> list[Tensor]:
        return self.linear.per_pattern(fn, event_dims)

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        each = torch.arange(self.readings.size, device=self._residual.device)
        return self.leave_groups_out(each, self.solver.observed)

    def leave_groups_out(self, groups: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
        """A group that is left out is one more gap."""
        residual, sensors = self._residual, self.readings.sensors.flat()
        errors, variances = (torch.full_like(residual, math.nan) for _ in range(2))
        pending = wanted.reshape(-1, len(groups)).any(0)
        for absent, rows in one_group_at_a_time(pending, groups):
            solved = self._solve(residual.masked_fill(absent, math.nan))
            shift, variance = self._at_shared(sensors.take(rows), solved)
            errors[:, rows] = residual[:, rows] - shift
            variances[:, rows] = variance + self._simulated.least_variances()[rows]
        variances = variances.masked_fill(errors.isnan(), math.nan)
        return errors.view(*self.mean_shape, -1), variances.view(*self.mean_shape, -1)


def _inflation(linear: Calibrated, simulated: SimulatedReadings) -> Tensor:
    """PhIK's, under the noise that the members are read with, which must not count twice."""
    readings = linear.readings
    # PhIK's own inflation already allows for a stated noise, and for that of a stream.
    if isinstance(readings.noise, StatedNoise) or linear.source.span > 1:
        return linear.inflation()
    noise = StatedNoise(simulated.least_variances()).with_floor(readings.noise.variances)
    stated = linear.conditioning(linear.prior, readings._replace(noise=noise))
    return cast(Calibrated, stated).inflation()
