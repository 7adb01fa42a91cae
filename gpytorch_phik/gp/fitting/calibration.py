"""Error bars from reconstructing each member from the others."""

import math
from typing import cast

import torch
from torch import Tensor

from ..._derivatives import tracked
from ..._tensors import broadcast, cached_with_gradients, spread_of
from ...sources import EnsembleAtPoints
from ..covariances.base import Covariance
from ..inference.conditioning import condition
from ..inference.gappy import GappyLowRankPosterior
from ..inference.low_rank import LowRankPosterior
from ..inference.posterior import Posterior
from ..linalg.gaps import with_equal_rows
from ..observations.noise import StatedNoise
from ..observations.readings import Readings
from .held_out import HeldOutMembers
from .inflation import inflation
from .regulariser import Regulariser


def calibrated(prior: Covariance, readings: Readings) -> Posterior:
    """`condition` with the calibrated error bars, for a `prior` of low rank."""
    plain = cast(LowRankPosterior, condition(prior, readings))
    if isinstance(plain, GappyLowRankPosterior):
        return GappyCalibratedPosterior(plain)
    return CalibratedPosterior(plain)


class CalibratedPosterior(LowRankPosterior):
    """The mean of `plain`, with the spread of the members' own reconstruction errors around it.

    That spread is inflated, never narrowed, by how much worse the readings predict one another
    than the members do: the sign of a truth that has drifted from the ensemble. The members lack
    the readings' errors, so those are added as they pass through the reconstruction.
    """

    def __init__(self, plain: LowRankPosterior) -> None:
        super().__init__(plain.prior, plain.readings, plain.solver, calibrated)
        self._plain = plain

    @cached_with_gradients
    def variance_parts(self) -> list[tuple[Tensor, Tensor]]:
        noise, solver, errors = self.readings.noise, self.solver, self._held_out.error_root()
        if isinstance(noise, StatedNoise):
            both = torch.cat([errors, solver.noise_root()], dim=-2)
            return [(_fewest_rows(both), self._inflation_factor)]
        with torch.no_grad():
            inferred = Regulariser(self._plain).instrument_noise().detach()
        unit = self.source.scale_at(self.readings.sensors.x).sqrt()
        through = solver.sensitivity * unit.unsqueeze(-1)
        parts = [(errors, self._inflation_factor), (_fewest_rows(through), inferred)]
        if noise.pseudo_variances is not None:
            of_limits = solver.sensitivity * spread_of(noise.pseudo_variances).unsqueeze(-1)
            parts.append((_fewest_rows(of_limits), torch.ones_like(inferred)))
        return parts

    @property
    def root(self) -> Tensor:
        return _one_root(self.variance_parts)

    @property
    def batch_shape(self) -> torch.Size:
        return self.mean_shape

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        error, plain = self._plain.leave_one_out()
        variance = torch.add(*self._expected) * self._inflation_factor[..., None]
        # Where all members agree, calibration leaves no spread, and only the noise is left.
        return error, torch.where(self.solver.observed & (variance > 0), variance, plain)

    def leave_groups_out(self, groups: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
        return _with_variances(self._plain, self.group_variances(groups, wanted), groups, wanted)

    def group_variances(self, groups: Tensor, wanted: Tensor) -> Tensor:
        """The variances (..., N) of the `wanted` readings' errors, each left out with its group."""
        return self._held_out.group_errors(groups, wanted) * self._inflation_factor[..., None]

    @cached_with_gradients
    def _held_out(self) -> HeldOutMembers:
        return HeldOutMembers(self._plain)

    @cached_with_gradients
    def _expected(self) -> tuple[Tensor, Tensor]:
        return self._held_out.sensor_errors()

    @cached_with_gradients
    def _inflation_factor(self) -> Tensor:
        """The variance inflation, (...)."""
        measured = self.readings.noise.measured(self.solver.observed)
        count = measured.sum(-1).clamp_min(1)
        squared_errors = (
            self.solver.leave_one_out(self.readings.residual)[0].where(measured, 0.0).square()
        )
        expected = torch.add(*self._expected) + self._least_error(measured, count.unsqueeze(-1))
        squares = (squared_errors / torch.where(expected > 0, expected, math.inf)).sum(-1)
        return inflation(squares, count)

    def _least_error(self, measured: Tensor, count: Tensor) -> Tensor:
        """A floor on each sensor's expected squared error: 1% of the average over the sensors.

        Without it, one sensor where the members hardly vary would decide the inflation.
        """
        scale = self.source.cheap_scale_at(self.readings.sensors.x)
        unit = 1.0 if scale is None else scale
        return 0.01 * unit * (self._expected[0] * measured / unit).sum(-1, keepdim=True) / count


class GappyCalibratedPosterior(GappyLowRankPosterior):
    """The calibration of each time, worked out for a few patterns of gaps at a time."""

    def __init__(self, plain: GappyLowRankPosterior) -> None:
        super().__init__(plain.prior, plain.readings, plain.solver, calibrated)
        self._plain = plain

    @cached_with_gradients
    def _parts_by_bucket(self) -> list[list[tuple[Tensor, Tensor]]]:
        """Each bucket's `variance_parts`: roots (G, r, M), and sizes (E, D, G)."""
        every = []
        for bucket in self.buckets():
            parts = CalibratedPosterior(bucket).variance_parts
            # With one time for each pattern, one root halves the work.
            if bucket.mean_shape[:2] == (1, 1):
                root = _fewest_rows(_one_root(parts)[0, 0])
                parts = [(root, root.new_ones(1, 1, 1))]
            every.append(parts)
        return every

    def _bucket_rows(self) -> int:
        return max(root.shape[:-1].numel() for parts in self._parts_by_bucket for root, _ in parts)

    def _shared_variance(self, at: EnsembleAtPoints) -> Tensor:
        def of(parts: list[tuple[Tensor, Tensor]]) -> Tensor:
            terms = [self._combined(at, r).square_().sum(-2) * size[..., None] for r, size in parts]
            return sum(terms[1:], terms[0])

        return self.joined([of(parts) for parts in self._parts_by_bucket], 1)

    @cached_with_gradients
    def root(self) -> Tensor:
        return self.joined(with_equal_rows([_one_root(p) for p in self._parts_by_bucket]), 2)

    @property
    def variance_parts(self) -> list[tuple[Tensor, Tensor]]:
        return [(self.root, self.root.new_ones(()))]

    @property
    def batch_shape(self) -> torch.Size:
        return self.mean_shape

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        error, variance = self.per_pattern(
            lambda part: CalibratedPosterior(part).leave_one_out(), [1, 1]
        )
        return error, variance

    def leave_groups_out(self, groups: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
        shape = self.readings.residual.shape
        pairs = zip(self.buckets(), self.solver.patterns.split(wanted.expand(shape)), strict=True)
        parts = [
            CalibratedPosterior(b).group_variances(groups, w.flatten(0, 1).any(0)) for b, w in pairs
        ]
        return _with_variances(self._plain, self.joined(parts, 1), groups, wanted)


def _with_variances(
    plain: Posterior, variances: Tensor, groups: Tensor, wanted: Tensor
) -> tuple[Tensor, Tensor]:
    """`plain.leave_groups_out`, with the calibrated `variances` wherever the members differ."""
    errors, of_noise = plain.leave_groups_out(groups, wanted)
    return errors, variances.where(plain.solver.observed & (variances > 0), of_noise)


def _one_root(variance_parts: list[tuple[Tensor, Tensor]]) -> Tensor:
    parts = [root * size.sqrt()[..., None, None] for root, size in variance_parts]
    batch = broadcast(*(part.shape[:-2] for part in parts))
    return torch.cat([part.expand(*batch, -1, -1) for part in parts], dim=-2)


def _fewest_rows(root: Tensor) -> Tensor:
    """A root of the same covariance that makes the pass over the field cheaper."""
    if tracked(root) or root.shape[-2] <= root.shape[-1]:
        return root
    return torch.linalg.qr(root, mode="r").R
