"""The inverse of a partitioned matrix: leaving out a few readings, from a solver of them all.

Let Q be the inverse of the covariance A of all N readings, m the missing ones, and B = Q[m, m]. The
readings that are present have the precision

    Q - Q[:, m] B^-1 Q[m, :]

Given those, the missing ones have the mean z = -B^-1 (Q r)[m], for r with zeros in its gaps, and
the covariance B^-1. So:

    the mean      is that of complete readings, with z in the gaps
    log det       is that of A, plus log det B
    the variance  is that from all readings, plus u' B^-1 u, for the kriging weights u of m

A missing reading is one whose noise has an infinite extra variance. A finite one, v, is taken by
the same formula, with that reading among m and 1 / v added to its entry on the diagonal of B.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._tensors import rows_of
from .inverse import LEAST_LEFT, InverseSolver
from .patterns import Bucket
from .present import PresentSolver
from .solvers import LowRankSolver, Solver, WeightSolver, apply


class DowndatedSolver(Solver):
    """The `complete` solver without the gaps of a `bucket`, for an A that is far from singular.

    Attributes:
        gaps: The rows m (G, g) of each of the bucket's patterns.
        solver: That of B, (G, g, g). Its `root` is V, for which V'V = B^-1.
    """

    def __init__(self, complete: Solver, bucket: Bucket) -> None:
        self.complete, self.gaps = complete, bucket.subset
        self.observed = complete.observed & bucket.observed
        block, size = complete.precision_block(self.gaps.rows)
        self._size = size.clone()  # a view would keep the whole block in memory
        real = bucket.real & complete.observed[self.gaps.rows]
        self.solver = InverseSolver(bucket.with_extra(block), real)
        self._logdet = complete.logdet() + self.solver.logdet()

    def logdet(self) -> Tensor:
        """It lacks the sum of log v, over any finite extra variances."""
        return self._logdet

    def _offsets(self, solved: Tensor) -> Tensor:
        """B^-1 `solved`[m], put back among zeros: what to subtract for `solved`[m] to vanish."""
        return self.gaps.spread(self.solver.solve(self.gaps.of(solved)))

    def filled(self, residual: Tensor) -> Tensor:
        """The `residual` (..., G, N) with z in its gaps."""
        residual = residual.where(self.observed, 0.0)
        return residual - self._offsets(self.complete.solve(residual))

    def solve(self, residual: Tensor) -> Tensor:
        return self.complete.solve(self.filled(residual))

    def quadratic(self, residual: Tensor) -> Tensor:
        residual = residual.where(self.observed, 0.0)
        solved = self.complete.solve(residual)
        explained = self.solver.quadratic(self.gaps.of(solved))
        return solved.mul_(residual).sum(-1) - explained

    def columns(self) -> Tensor:
        """C = V Q[m, :] (G, g, N), such that the readings present have the precision Q - C'C."""
        rows_of_root = self.gaps.spread(self.solver.root.movedim(-2, 0))
        return self.complete.solve(rows_of_root).movedim(0, -2)

    def added_variance(self, kriging_weights: Tensor, rows: Tensor) -> Tensor:
        """u' B^-1 u (G, n), from `kriging_weights` (U, n) whose row `rows[i]` is sensor i's."""
        u = rows_of(kriging_weights, rows[self.gaps.rows])
        return torch.bmm(self.solver.root.to(u.dtype), u).square_().sum(-2)


class GuardedSolver(DowndatedSolver):
    """The same for an A that may be nearly singular, as it is for exact readings.

    Use it only if it is `accurate`. `direct` gives a solver that needs no subtraction.
    """

    def __init__(
        self, complete: Solver, bucket: Bucket, direct: Callable[[], PresentSolver]
    ) -> None:
        super().__init__(complete, bucket)
        self._direct, self.accurate = direct, bool(self.solver.keeps_digits(self._size).all())

    def _offsets(self, solved: Tensor) -> Tensor:
        root = self.solver.root  # V'V itself would lose twice as many digits
        return self.gaps.spread(apply(root.mT, apply(root, self.gaps.of(solved))))

    def quadratic(self, residual: Tensor) -> Tensor:
        return self.complete.quadratic(self.filled(residual))  # a sum of squares cannot cancel

    def solve(self, residual: Tensor) -> Tensor:
        # One step of iterative refinement. Q magnifies the rounding of z where a missing reading
        # has a twin, and that shows as a weight on the missing one.
        solved = super().solve(residual)
        return (solved - self.complete.solve(self._offsets(solved))) * self.observed

    def precision(self) -> Tensor:
        whole = self.complete.precision()
        left = (whole - self.columns().square().sum(-2)) * self.observed
        lost = (left < LEAST_LEFT * whole) & self.observed
        return self._direct().precision() if lost.any() else left

    def precision_blocks(self) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
        """What gives `precision_block`. It holds the `columns`, which are too large to keep."""
        columns = self.columns().mT

        def precision_block(rows: Tensor) -> tuple[Tensor, Tensor]:
            (block, size), lost = self.complete.precision_block(rows), rows_of(columns, rows)
            return block - lost @ lost.mT, size

        return precision_block


class GuardedLowRankSolver(GuardedSolver, WeightSolver):
    """The same for a covariance of low rank."""

    complete: LowRankSolver

    @property
    def weight(self) -> Tensor:  # type: ignore[override]
        return self.complete.weight * self.observed

    def member_weights(self, residual: Tensor) -> Tensor:
        return self.complete.member_weights(self.filled(residual))

    def _lost(self) -> Tensor:
        """Y (G, g, M), such that the gaps add Y'Y to the covariance of the members' weights."""
        return self.solver.root @ rows_of(self.complete.sensitivity, self.gaps.rows)

    @property
    def root(self) -> Tensor:
        lost = self._lost()
        return torch.cat([self.complete.root.expand(len(lost), -1, -1), lost], dim=-2)

    @property
    def sensitivity(self) -> Tensor:
        change = self.columns().mT @ self._lost()
        return (self.complete.sensitivity - change) * self.observed.unsqueeze(-1)

    def noise_root(self) -> Tensor:
        return self.complete.coloured(self.sensitivity)
