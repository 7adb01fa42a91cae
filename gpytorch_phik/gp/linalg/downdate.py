"""Solves that leave out a few readings, from the factorisation of them all.

Let Q be the inverse of the covariance A of all N readings, m the missing ones, and B = Q[m, m].
Given the others, the missing readings have the mean z = -B^-1 (Q r)[m], for r with zeros in its
gaps, and the covariance B^-1. So:

    the mean      is that of complete readings, with z in the gaps
    log det       is that of A, plus log det B
    the variance  is that from all readings, plus u' B^-1 u, for the kriging weights u of m
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._tensors import rows_of
from .present import PresentSolver, ReadingSubset
from .solvers import DenseSolver, LowRankSolver, Solver, WeightSolver, apply
from .triangular import log_determinant, solve_lower, try_cholesky

# Numerical: a subtraction may leave this share of its terms, and keep nine digits.
_LEAST_LEFT = 1e-7


def inverse_root(block: Tensor, size: Tensor, real: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """V with V'V = B^-1, log det B, and whether V is accurate, for a `block` B (..., g, g) of Q.

    `size` is that of B's rounded terms. V is zero for the rows that are not `real` (..., g).
    """
    identity = torch.eye(real.shape[-1], dtype=block.dtype, device=block.device)
    block = block.where(real.unsqueeze(-1) & real.unsqueeze(-2), identity)
    lower, failed = try_cholesky(block)
    root = solve_lower(lower, identity) * real.unsqueeze(-2)
    left = root.square().sum(-2) * size < 1 / _LEAST_LEFT
    return root, log_determinant(lower), left.all(-1) & ~failed


class DowndatedSolver(Solver):
    """The `complete` solver without the readings that are not `observed` (G, N).

    Use it only if it is `accurate`. `direct` gives a solver that needs no subtraction.
    """

    def __init__(
        self,
        complete: DenseSolver | LowRankSolver,
        observed: Tensor,
        direct: Callable[[], PresentSolver],
    ) -> None:
        self.complete, self._direct = complete, direct
        self.observed, missing = complete.observed & observed, complete.observed & ~observed
        self.weight = complete.weight * observed
        self.gaps = ReadingSubset.present(missing)
        real = self.gaps.of(missing)  # the other rows are padding
        # V (G, g, g), for which V'V = B^-1.
        self._spread, logdet, accurate = inverse_root(
            *complete.precision_block(self.gaps.rows), real
        )
        self._logdet, self.accurate = complete.logdet() + logdet, bool(accurate.all())

    def logdet(self) -> Tensor:
        return self._logdet

    def missing_rows(self) -> Tensor:
        """The sensors that it leaves out, with repeats and padding."""
        return self.gaps.rows.flatten()

    def _offsets(self, solved: Tensor) -> Tensor:
        """B^-1 `solved`[m], put back among zeros: what to subtract for `solved`[m] to vanish."""
        return self.gaps.spread(apply(self._spread.mT, apply(self._spread, self.gaps.of(solved))))

    def filled(self, residual: Tensor) -> Tensor:
        """The `residual` (..., G, N) with z in its gaps."""
        residual = residual.where(self.observed, 0.0)
        return residual - self._offsets(self.complete.solve(residual))

    def quadratic(self, residual: Tensor) -> Tensor:
        return self.complete.quadratic(self.filled(residual))

    def solve(self, residual: Tensor) -> Tensor:
        # One step of iterative refinement. Q magnifies the rounding of z where a missing reading
        # has a twin, and that shows as a weight on the missing one.
        solved = self.complete.solve(self.filled(residual))
        return (solved - self.complete.solve(self._offsets(solved))) * self.observed

    def columns(self) -> Tensor:
        """C = V Q[m, :] (G, g, N), such that the readings present have the precision Q - C'C."""
        return self.complete.solve(self.gaps.spread(self._spread.movedim(-2, 0))).movedim(0, -2)

    def precision(self) -> Tensor:
        whole = self.complete.precision()
        left = (whole - self.columns().square().sum(-2)) * self.observed
        lost = (left < _LEAST_LEFT * whole) & self.observed
        return self._direct().precision() if lost.any() else left

    def added_variance(self, kriging_weights: Tensor, places: Tensor) -> Tensor:
        """u' B^-1 u (G, n), from `kriging_weights` (U, n) whose row `places[i]` is sensor i's."""
        u = rows_of(kriging_weights, places[self.gaps.rows])
        return torch.bmm(self._spread.to(u.dtype), u).square_().sum(-2)


class DowndatedLowRankSolver(DowndatedSolver, WeightSolver):
    """The same for a covariance of low rank."""

    complete: LowRankSolver

    def member_weights(self, residual: Tensor) -> Tensor:
        return self.complete.member_weights(self.filled(residual))

    def _lost(self) -> Tensor:
        """Y (G, g, M), such that the gaps add Y'Y to the covariance of the members' weights."""
        return self._spread @ rows_of(self.complete.sensitivity, self.gaps.rows)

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
