"""Calibrated error bars for a stream of readings on a lagged ensemble."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..._limits import check_size
from ..._tensors import product
from ...sources import EnsembleAtPoints
from ..inference.conditioning import condition
from ..inference.gappy import GappyKrigingPosterior, GappyLowRankPosterior
from ..inference.low_rank import KrigingPosterior, LowRankPosterior
from ..inference.paths import Paths, StandardNormals
from ..inference.posterior import Conditioning, Posterior
from ..linalg.triangular import cholesky
from ..observations.readings import Readings
from .error_bars import FEWER, CalibratedPosterior, one_root
from .short_variance import Parts


class StreamCalibratedPosterior(GappyLowRankPosterior):
    """For windows of readings: the calibration with all sensors, plus the variance that gaps add.

    One missing reading is a gap in many windows, each time in a new pattern, and holding windows
    out for each pattern would be slow. So that is done once. A time's gaps then add what they add
    to the paper's variance. That errs on the wide side, since the paper's variance falls shortest
    where it has the most readings.
    """

    def __init__(self, plain: GappyKrigingPosterior, conditioning: Conditioning) -> None:
        super().__init__(
            plain.prior, plain.readings, plain.solver, conditioning, plain.coefficients
        )
        self.plain, self._complete = plain, _WithoutGaps(plain, conditioning)

    def inflation(self) -> Tensor:
        return self._complete.inflation()

    def per_pattern(
        self, fn: Callable[[LowRankPosterior], Sequence[Tensor]], event_dims: Sequence[int]
    ) -> list[Tensor]:
        """There is one pattern: all sensors, with the posterior mean in the gaps."""
        return list(fn(self._complete.plain))

    def _shared_variance(self, at: EnsembleAtPoints) -> Tensor:
        added = self.plain.diagonal(at) - self._complete.plain.diagonal(at)
        return self._complete.diagonal(at) + added.clamp_min(0.0) * self.inflation().unsqueeze(-1)

    @property
    def root(self) -> Tensor:
        rows = self.readings.size + sum(r.shape[-2] for r, _ in self._complete.variance_parts)
        check_size((4, *self.mean_shape, rows, self.source.rank), "These error bars", FEWER)
        lost = self.solver.complete.sensitivity - self.solver.sensitivity
        gaps = product(self._complete.readings_root.mT, lost), self.inflation()
        return one_root([*self._complete.variance_parts, gaps])

    @property
    def variance_parts(self) -> Parts:
        return [(self.root, self.coefficients.new_ones(()))]

    @property
    def batch_shape(self) -> torch.Size:
        return self.mean_shape

    def paths(self, normal: StandardNormals) -> Paths:
        """The gaps' part is what they change in the estimate from a draw of all readings."""
        drawn = (normal(self.readings.size) @ self._complete.readings_root.mT).movedim(-2, 0)
        lost = self.solver.complete.member_weights(drawn) - self.solver.member_weights(drawn)
        weights = lost.movedim(0, -2) * self.inflation().sqrt()[..., None, None]
        for root, size in self._complete.variance_parts:
            weights = weights + product(normal(root.shape[-2]), root) * size.sqrt()[..., None, None]
        weights = weights + self.coefficients.unsqueeze(-2)
        return lambda at: self.prior.combine(at, weights) + at.mean.unsqueeze(-2)

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        return self._left_out(lambda posterior: posterior.leave_one_out())

    def leave_groups_out(self, groups: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
        ever = wanted.reshape(-1, len(groups)).any(0)
        return self._left_out(lambda posterior: posterior.leave_groups_out(groups, ever))

    def _left_out(self, fn: Callable[[Posterior], tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
        errors, variances = fn(self.plain)
        added = (variances - fn(self._complete.plain)[1]).clamp_min(0.0)
        return errors, fn(self._complete)[1] + added * self.inflation().unsqueeze(-1)


class _WithoutGaps(CalibratedPosterior):
    """The error bars of a `gappy` batch if it had no gaps, inflated by the readings that it has."""

    def __init__(self, gappy: GappyKrigingPosterior, conditioning: Conditioning) -> None:
        readings, features = gappy.readings, gappy.prior.factor(gappy.readings.sensors)
        covariance = (features @ features.mT).reshape(readings.size, readings.size)
        filled = with_gaps_filled(readings, gappy.solver.solve(readings.residual) @ covariance)
        plain = KrigingPosterior(gappy.prior, filled, gappy.solver.complete, condition)
        super().__init__(plain, conditioning)
        self._gappy = gappy
        self.readings_root = cholesky(covariance + readings.noise.matrix(readings.size))

    def _left_out_readings(self) -> tuple[Tensor, Tensor, Tensor]:
        solver = self._gappy.solver
        errors, variances = solver.leave_one_out(self._gappy.readings.residual)
        added = variances - self.solver.leave_one_out(self.readings.residual)[1]
        return errors, torch.add(*self._expected) + added.clamp_min(0.0), solver.observed


def with_gaps_filled(readings: Readings, values: Tensor) -> Readings:
    """With `values` in the gaps of each sensor that is ever read."""
    ever = readings.observed.reshape(-1, readings.size).any(0)
    residual = readings.residual.where(readings.observed | ~ever, values)
    return readings._replace(residual=residual, observed=ever)
