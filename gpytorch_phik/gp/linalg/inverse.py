"""Small matrices by their explicit inverse, which is the fastest way for a large batch of them."""

import torch
from torch import Tensor

from ..._tensors import cached_with_gradients, submatrices
from .solvers import Solver, apply
from .triangular import cholesky_and_logdet, solve_lower

# Numerical: a difference that is this share of its two terms still has nine good digits.
LEAST_LEFT = 1e-7


class InverseSolver(Solver):
    """A = L L' is the `matrix` (..., n, n) at its `observed` rows, which by default are all.

    Unlike `DenseSolver`, it adds neither a floor nor jitter and never waits for the device. Where A
    has no Cholesky factor, `logdet` is NaN and the other results mean nothing.
    """

    def __init__(self, matrix: Tensor, observed: Tensor | None = None) -> None:
        if observed is None:
            self.matrix = matrix  # kept only then, since the others come by the thousand
            observed = torch.ones(matrix.shape[-1], dtype=torch.bool, device=matrix.device)
        else:  # The other rows and columns become those of the identity, and change no result.
            ones = observed.to(matrix)
            matrix = matrix * (ones.unsqueeze(-1) * ones.unsqueeze(-2))
            matrix.diagonal(dim1=-2, dim2=-1).add_(1 - ones)
        self.observed = observed
        self._lower, self._logdet = cholesky_and_logdet(matrix)

    def logdet(self) -> Tensor:
        return self._logdet

    @cached_with_gradients
    def root(self) -> Tensor:
        """V = L^-1 (..., n, n), for which V'V = A^-1. It is zero at the rows not observed."""
        return self._root()

    def _root(self) -> Tensor:
        return solve_lower(self._lower, self.observed.to(self._lower).diag_embed())

    @cached_with_gradients
    def inverse(self) -> Tensor:
        """A^-1, (..., n, n)."""
        root = self._root()  # not kept
        return root.mT @ root

    def keeps_digits(self, size: Tensor) -> Tensor:
        """(...): whether A^-1 is accurate. `size` is A's diagonal before any subtraction."""
        amplified = self.root.square().sum(-2) * size
        return (amplified < 1 / LEAST_LEFT).all(-1) & ~self._logdet.isnan()

    def coefficients(self, residual: Tensor) -> Tensor:
        return solve_lower(self._lower, residual.where(self.observed, 0.0).unsqueeze(-1))[..., 0]

    def solve(self, residual: Tensor) -> Tensor:
        """The `residual` must be finite, even where it is not observed."""
        if self.batch_shape[1:] == (1, 1):  # one product for all times and patterns, with no copy
            solved = residual.flatten(1, 2) @ self.inverse[:, 0, 0]
            return solved.unflatten(1, residual.shape[1:3])
        return apply(self.inverse, residual)

    def precision_block(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Any batch must end in a dimension of size one, whose place the G groups take."""
        block = submatrices(self.inverse, rows)
        return block, block.diagonal(dim1=-2, dim2=-1)
