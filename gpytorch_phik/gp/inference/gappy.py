"""Posteriors of a batch whose times lack different readings; see `gp/linalg/gaps.py`.

At points that all times share, the covariance with the sensors is evaluated once. Each time then
adds the variance that its own gaps leave.
"""

from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from ..._derivatives import values_suffice
from ..._tensors import cached_with_gradients, product, rows_of, to_work
from ...sources import EnsembleAtPoints
from ..covariances.base import batch_size
from ..linalg.gaps import GappyDenseSolver, GappyLowRankSolver
from ..linalg.present import PresentLowRankSolver, PresentSolver
from ..linalg.solvers import apply
from .dense import MOST_JOINT
from .low_rank import KrigingPosterior, LowRankPosterior
from .paths import Paths, StandardNormals, joint_sampler
from .posterior import Posterior


def is_shared(at: EnsembleAtPoints) -> bool:
    """Whether all times are asked for at the same points."""
    return len(at.shape) == 1


class GappyDensePosterior(Posterior):
    """The mean moves by k(x, X) A_t^-1 r_t, for the covariance A_t of time t's readings."""

    solver: GappyDenseSolver

    def moments(self, at: EnsembleAtPoints) -> tuple[Tensor, Tensor]:
        columns = self._columns(at)
        return to_work(apply(columns.mT, self.coefficients)), self._variance(at, columns)

    def diagonal(self, at: EnsembleAtPoints) -> Tensor:
        return self._variance(at, self._columns(at))

    def _columns(self, at: EnsembleAtPoints) -> Tensor:
        cross = self.prior.cross_values if values_suffice() else self.prior.cross
        return cross(self.readings.sensors, at)

    def _as_residuals(self, columns: Tensor) -> Tensor:
        """`columns` (..., N, n) as n residuals, (n, ..., N), in front of the times."""
        return to_work(columns[(None,) * (len(self.batch_shape) + 2 - columns.dim())]).movedim(
            -1, 0
        )

    def _variance(self, at: EnsembleAtPoints, columns: Tensor) -> Tensor:
        prior = self.prior.diagonal(at)
        if columns.dim() > 2 or prior.dim() > 1:
            explained = self.solver.quadratic(self._as_residuals(columns)).movedim(0, -1)
            return (prior - explained).clamp_min(0.0)

        def complete() -> tuple[Tensor, Tensor]:
            solver = self.solver.complete
            white = (solver.whiten_values if values_suffice() else solver.whiten)(columns)
            return prior - white.square().sum(-2), self._to_kriging_weights.to(white) @ white

        def direct(part: PresentSolver) -> Tensor:
            return prior - part.whiten(rows_of(columns, part.present.rows)).square().sum(-2)

        return self.solver.variances(complete, direct).clamp_min(0.0)

    @cached_with_gradients
    def _to_kriging_weights(self) -> Tensor:
        """(U, N): from whitened covariances to the weights of the sensors that are ever missing."""
        return self.solver.complete.inverse_factor().mT[self.solver.ever_missing[0]]

    def _solved(self, at: EnsembleAtPoints) -> Tensor:
        """A_t^-1 k(X, x), (..., N, n)."""
        return self.solver.solve(self._as_residuals(self._columns(at))).movedim(0, -1)

    def paired(self, a: EnsembleAtPoints, b: EnsembleAtPoints) -> Tensor:
        if a is b:
            return self.diagonal(a)
        return self.prior.paired(a, b) - (self._columns(a) * self._solved(b)).sum(-2)

    def cross(self, a: EnsembleAtPoints, b: EnsembleAtPoints) -> Tensor:
        prior = self.prior.cross(a, b)
        matrix = prior - product(self._solved(a).mT, self._columns(b))
        if a is not b:
            return matrix
        # The subtraction is exact only to the prior's rounding; this keeps it semi-definite.
        slack = 100 * torch.finfo(prior.dtype).eps * prior.diagonal(dim1=-2, dim2=-1).detach()
        return (matrix + matrix.mT) / 2 + torch.diag_embed(slack)

    def _prefers_paths(self, count: int) -> bool:
        return count > MOST_JOINT

    def _joint_draw(self, at: EnsembleAtPoints, normal: StandardNormals) -> Tensor:
        """By Matheron's rule, from one Cholesky factor of the prior at the sensors and points."""
        sensors = self.readings.sensors
        if not (is_shared(at) and is_shared(sensors)):
            return super()._joint_draw(at, normal)
        return self._by_matherons_rule(joint_sampler(sensors, at), normal)(at)

    def scratch(self, x: Tensor | None) -> int:
        rows = 4 * self.readings.size
        if batch_size((), x) > 1:
            return max(super().scratch(x), rows * batch_size(self.batch_shape, x))
        return max(super().scratch(x), rows + self.solver.patterns.most_rows)


class GappyLowRankPosterior(LowRankPosterior):
    """What the posteriors of a low-rank prior with gaps share. A subclass gives the variance."""

    solver: GappyLowRankSolver

    def _shared_variance(self, at: EnsembleAtPoints) -> Tensor:
        """The variance (..., n) at points that all times share."""
        raise NotImplementedError

    @property
    def weights(self) -> Tensor:
        return self.coefficients

    def _moments(self, at: EnsembleAtPoints, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        if not is_shared(at):
            return super()._moments(at, coefficients)
        shift = self._combined(at, coefficients.unsqueeze(-2))[..., 0, :]
        return to_work(shift), to_work(self._shared_variance(at))

    def _combined(self, at: EnsembleAtPoints, weights: Tensor) -> Tensor:
        """`prior.combine` for `weights` (..., k, M) at shared points, as one matrix product."""
        rows = self.prior.combine(at, weights.flatten(0, -2))
        return rows.view(*weights.shape[:-1], -1)

    def scratch(self, x: Tensor | None) -> int:
        rows = self.source.rank * batch_size(self.batch_shape, x)
        if batch_size((), x) == 1:
            rows = self.source.rank + len(self.solver.ever_missing[0]) + self._bucket_rows()
        return max(Posterior.scratch(self, x), rows)

    def _bucket_rows(self) -> int:
        """How many numbers `_shared_variance` holds for each point, in the largest bucket."""
        return self.solver.patterns.most_rows

    def buckets(self) -> Iterator[LowRankPosterior]:
        """For each bucket of patterns, the posterior of its times, whose batch is (E, D, G)."""
        readings, patterns = self.readings, self.solver.patterns
        sensors = readings.sensors if is_shared(readings.sensors) else readings.sensors.flat()
        noise = readings.noise.map(lambda part, dims: part.reshape(part.shape[-dims:]))
        residuals = patterns.split(readings.residual)
        for part, bucket, y in zip(self.solver.parts, patterns.buckets, residuals, strict=True):
            times = type(readings)(sensors, y, bucket.observed, noise, y.shape[:-1])
            yield KrigingPosterior(self.prior, times, part, self.conditioning)

    def per_pattern(
        self, fn: Callable[[LowRankPosterior], Sequence[Tensor]], event_dims: Sequence[int]
    ) -> list[Tensor]:
        results = zip(zip(*map(fn, self.buckets()), strict=True), event_dims, strict=True)
        return [self.joined(parts, dims) for parts, dims in results]

    def joined(self, parts: Sequence[Tensor], event_dims: int) -> Tensor:
        """Results for the `buckets` as one for the whole batch."""
        return self.solver.patterns.join(parts, self.readings.residual.shape[:-1], event_dims)


class GappyKrigingPosterior(GappyLowRankPosterior):
    """The paper's posterior for each time."""

    @cached_with_gradients
    def root(self) -> Tensor:
        return self.solver.root

    @property
    def variance_parts(self) -> list[tuple[Tensor, Tensor]]:
        return [(self.root, self.root.new_ones(()))]

    def _shared_variance(self, at: EnsembleAtPoints) -> Tensor:
        def of(basis: Tensor, subtractive: bool) -> Tensor:
            squares = self._combined(at, basis).square().sum(-2)
            return self.prior.diagonal(at) - squares if subtractive else squares

        def complete() -> tuple[Tensor, Tensor]:
            solver = self.solver.complete
            weights = self._combined(at, solver.sensitivity[self.solver.ever_missing[0]])
            return of(solver.basis, solver.subtractive), weights

        def direct(part: PresentLowRankSolver) -> Tensor:
            return of(part.solver.basis, part.solver.subtractive)

        return self.solver.variances(complete, direct).clamp_min(0.0)

    def paths(self, normal: StandardNormals) -> Paths:
        """By Matheron's rule for the members' weights, which needs no root for each time."""
        features = self.prior.factor(self.readings.sensors)
        draws = normal(features.shape[-1])
        residual = self._less_draws(product(draws, features.mT), normal)
        weights = draws + self.solver.member_weights(residual).movedim(0, -2)
        return lambda at: self.prior.combine(at, weights) + at.mean.unsqueeze(-2)
