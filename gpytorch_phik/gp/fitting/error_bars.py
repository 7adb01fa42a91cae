"""Error bars from reconstructing each member from the others."""

import math
from functools import cached_property

import torch
from torch import Tensor

from ..._derivatives import tracked
from ..._limits import check_size
from ..._tensors import cached_with_gradients, product, spread_of
from ...sources import EnsembleAtPoints
from ..covariances.base import batch_size
from ..inference.gappy import GappyLowRankPosterior
from ..inference.low_rank import LowRankPosterior
from ..inference.posterior import Conditioning, Posterior
from ..linalg.gaps import with_equal_rows
from ..linalg.solvers import WeightSolver, apply
from ..linalg.triangular import cholesky
from ..observations.noise import Noise, StatedNoise
from .held_out import HeldOutMembers, LostMembers, held_out, stacked
from .inflation import misfit_ratio
from .regulariser import Regulariser
from .short_variance import Parts, ShortVariance

FEWER = "Use a model of fewer times, a truncated ensemble, or paper=True."


class CalibratedPosterior(LowRankPosterior):
    """The mean of `plain`, with the spread of the members' own reconstruction errors around it.

    That spread is inflated by how much worse the readings predict one another than the members do:
    the sign of a truth that has drifted from the ensemble. If they do better, see `narrowing`. The
    members lack the readings' errors, so those are added as they pass through the reconstruction.
    """

    def __init__(self, plain: LowRankPosterior, conditioning: Conditioning) -> None:
        super().__init__(plain.prior, plain.readings, plain.solver, conditioning)
        self.plain = plain

    @cached_with_gradients
    def variance_parts(self) -> Parts:
        errors = self._held_out.error_root()
        # The short variance serves the passes over the field, which alone would repay a QR.
        errors = _fewest_rows(errors) if self.short is None else errors
        return [(errors, self._factors[0]), *self._noise_parts]

    @cached_with_gradients
    def _noise_parts(self) -> Parts:
        """The readings' errors, as they pass through the reconstruction."""
        noise, solver = self.readings.noise, self.solver
        if isinstance(noise, StatedNoise):
            return [(_fewest_rows(_through_sensors(solver, noise)), self._factors[1])]
        inferred = self._inferred_noise
        unit = self.source.scale_at(self.readings.sensors.x).sqrt()
        parts = [(_fewest_rows(solver.sensitivity * unit.unsqueeze(-1)), inferred)]
        if noise.pseudo_variances is not None:
            of_limits = solver.sensitivity * spread_of(noise.pseudo_variances).unsqueeze(-1)
            parts.append((_fewest_rows(of_limits), torch.ones_like(inferred)))
        return parts

    @cached_property
    def _inferred_noise(self) -> Tensor:
        """(...): the readings' own noise where none was stated, relative to the runs' variance."""
        with torch.no_grad():
            return Regulariser(self.plain).instrument_noise().detach()

    @cached_with_gradients
    def short(self) -> ShortVariance | None:
        """The same variance by a faster formula, where that holds."""
        members, features = self._held_out, self.prior.factor(self.readings.sensors)
        if not (isinstance(members, HeldOutMembers) and members.few_sensors):
            return None
        if not members.windows.single or tracked(features):  # its QR has no safe derivative
            return None
        return ShortVariance.of(members, features, self._factors[0], self._noise_parts)

    def _moments(self, at: EnsembleAtPoints, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        if (short := self.short) is None:
            return super()._moments(at, coefficients)
        t, variance = short.at(self.prior.factor(at))
        on_span = apply(short.span @ self.solver.basis.mT, coefficients)
        return apply(t.mT, on_span), variance

    def scratch(self, x: Tensor | None) -> int:
        if self.short is None:
            return super().scratch(x)
        features = 2 * self.source.rank * batch_size(self.source.batch_shape, x)
        return max(Posterior.scratch(self, x), features + self.short.rows * batch_size((), x))

    @property
    def root(self) -> Tensor:
        rank = self.source.rank
        rows = rank if self.source.span == 1 else sum(r.shape[-2] for r, _ in self.variance_parts)
        check_size((4, *self.mean_shape, rows, rank), "The error bars of this batch", FEWER)
        return one_root(self.variance_parts)

    @property
    def batch_shape(self) -> torch.Size:
        return self.mean_shape

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        error, plain = self.plain.leave_one_out()
        variance = self._scaled(*self._expected)
        # Where all members agree, calibration leaves no spread, and only the noise is left.
        return error, torch.where(self.solver.observed & (variance > 0), variance, plain)

    def leave_groups_out(self, groups: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
        return _with_variances(self.plain, self.group_variances(groups, wanted), groups, wanted)

    def group_variances(self, groups: Tensor, wanted: Tensor) -> Tensor:
        """The variances (..., N) of the `wanted` readings' errors, each left out with its group."""
        return self._scaled(*self._held_out.group_errors(groups, wanted))

    def inflation(self) -> Tensor:
        """(...): how much worse the readings predict one another than the members do, from 1."""
        return self._factors[1]

    def _scaled(self, of_members: Tensor, of_noise: Tensor) -> Tensor:
        return of_members * self._factors[0][..., None] + of_noise * self._factors[1][..., None]

    @cached_with_gradients
    def _held_out(self) -> HeldOutMembers | LostMembers:
        if self.source.span == 1 or isinstance(self.readings.noise, StatedNoise):
            return held_out(self.plain)
        # In a window, a reading is so well predicted by those before and after it that its error is
        # mostly its own noise. That is no sign of a drift, and must not inflate the error bars.
        scale = self.source.scale_at(self.readings.sensors.x)
        return held_out(self.plain, self._inferred_noise.unsqueeze(-1) * scale)

    @cached_with_gradients
    def _expected(self) -> tuple[Tensor, Tensor]:
        return self._held_out.sensor_errors()

    @cached_with_gradients
    def _factors(self) -> tuple[Tensor, Tensor]:
        """Those (...) on the members' errors and on a stated noise, which is never narrowed."""
        errors, expected, observed = self._left_out_readings()
        measured = self.readings.noise.measured(observed)
        count = measured.sum(-1, keepdim=True).clamp_min(1)
        errors = errors.where(measured, 0.0)
        expected = expected + self._least_error(measured, count)
        weights = 1 / expected.where(measured & (expected > 0), math.inf)
        ratio = misfit_ratio((errors.square() * weights).sum(-1), count[..., 0])
        inflation = ratio.clamp_min(1.0)
        return inflation * self._held_out.narrowing(ratio, weights / count), inflation

    def _left_out_readings(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each reading's leave-one-out error, the variance to expect of it, and if it is there."""
        errors = self.solver.leave_one_out(self.readings.residual)[0]
        return errors, torch.add(*self._expected), self.solver.observed

    def _least_error(self, measured: Tensor, count: Tensor) -> Tensor:
        """A floor on each sensor's expected squared error: 1% of the average over the sensors.

        Without it, one sensor where the members hardly vary would decide the inflation.
        """
        scale = self.source.cheap_scale_at(self.readings.sensors.x)
        unit = 1.0 if scale is None else scale
        return 0.01 * unit * (self._expected[0] * measured / unit).sum(-1, keepdim=True) / count


class GappyCalibratedPosterior(GappyLowRankPosterior):
    """The calibration of each time, worked out for a few patterns of gaps at a time."""

    def __init__(self, plain: GappyLowRankPosterior, conditioning: Conditioning) -> None:
        super().__init__(plain.prior, plain.readings, plain.solver, conditioning)
        self.plain = plain

    def _calibrated(self, bucket: LowRankPosterior) -> CalibratedPosterior:
        return CalibratedPosterior(bucket, self.conditioning)

    @cached_with_gradients
    def _by_bucket(self) -> list[ShortVariance | Parts]:
        """Each bucket's `short` variance, or else its roots (G, r, M) and sizes (E, D, G)."""
        every: list[ShortVariance | Parts] = []
        for bucket in map(self._calibrated, self.buckets()):
            if bucket.short is not None:
                every.append(bucket.short)
            elif bucket.mean_shape[:2] == (1, 1):  # one time a pattern: one root halves the work
                root = _fewest_rows(bucket.root[0, 0])
                every.append([(root, root.new_ones(1, 1, 1))])
            else:
                every.append(bucket.variance_parts)
        return every

    def inflation(self) -> Tensor:
        return self.per_pattern(lambda part: [self._calibrated(part).inflation()], [0])[0]

    def _bucket_rows(self) -> int:
        return max(
            parts.rows if isinstance(parts, ShortVariance) else parts[0][0].shape[:-1].numel()
            for parts in self._by_bucket
        )

    def _shared_variance(self, at: EnsembleAtPoints) -> Tensor:
        def of(parts: ShortVariance | Parts) -> Tensor:
            if isinstance(parts, ShortVariance):
                return parts.at(self.prior.factor(at))[1]
            terms = [self._combined(at, r).square_().sum(-2) * size[..., None] for r, size in parts]
            return sum(terms[1:], terms[0])

        return self.joined([of(parts) for parts in self._by_bucket], 1)

    @cached_with_gradients
    def root(self) -> Tensor:
        rank = self.source.rank
        check_size((4, *self.mean_shape, rank, rank), "The error bars of this batch", FEWER)
        roots = [
            self._calibrated(bucket).root if isinstance(parts, ShortVariance) else one_root(parts)
            for bucket, parts in zip(self.buckets(), self._by_bucket, strict=True)
        ]
        return self.joined(with_equal_rows(roots), 2)

    @property
    def variance_parts(self) -> Parts:
        return [(self.root, self.root.new_ones(()))]

    @property
    def batch_shape(self) -> torch.Size:
        return self.mean_shape

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        error, variance = self.per_pattern(
            lambda part: self._calibrated(part).leave_one_out(), [1, 1]
        )
        return error, variance

    def leave_groups_out(self, groups: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
        shape = self.readings.residual.shape
        pairs = zip(self.buckets(), self.solver.patterns.split(wanted.expand(shape)), strict=True)
        parts = [
            self._calibrated(b).group_variances(groups, w.flatten(0, 1).any(0)) for b, w in pairs
        ]
        return _with_variances(self.plain, self.joined(parts, 1), groups, wanted)


def _with_variances(
    plain: Posterior, variances: Tensor, groups: Tensor, wanted: Tensor
) -> tuple[Tensor, Tensor]:
    """`plain.leave_groups_out`, with the calibrated `variances` wherever the members differ."""
    errors, of_noise = plain.leave_groups_out(groups, wanted)
    return errors, variances.where(plain.solver.observed & (variances > 0), of_noise)


def _through_sensors(solver: WeightSolver, noise: Noise) -> Tensor:
    """R (..., r, M), such that R'R is the part of the weights' error that the instruments cause."""
    if noise.instruments is None:
        return solver.noise_root()
    if noise.correlation is None:
        return solver.sensitivity * spread_of(noise.instruments).unsqueeze(-1)
    beside = noise.matrix(count := noise.correlation.shape[-1])
    beside = beside - torch.diag_embed(beside.diagonal(dim1=-2, dim2=-1))
    errors = beside + Noise(noise.instruments).matrix(count)
    return product(cholesky(errors).mT, solver.sensitivity)


def one_root(variance_parts: Parts) -> Tensor:
    return stacked([root * size.sqrt()[..., None, None] for root, size in variance_parts])


def _fewest_rows(root: Tensor) -> Tensor:
    """A root of the same covariance that makes the pass over the field cheaper."""
    if tracked(root) or root.shape[-2] <= root.shape[-1]:
        return root
    return torch.linalg.qr(root, mode="r").R
