"""The core of a normal's log density, with its gradient in closed form."""

from typing import Any

import torch
from torch import Tensor

from ..._derivatives import through_autograd
from .triangular import cholesky, inverse_of, log_determinant, solve_lower


class Deviance(torch.autograd.Function):
    """r' A^-1 r + log det A, from A (..., N, N), r (..., N) and A's Cholesky factor.

    For a = A^-1 r, its gradient is A^-1 - a a' in A, and 2 a in r. That takes a third of the work
    of differentiating the factorisation.
    """

    @staticmethod
    def formula(matrix: Tensor, residual: Tensor, lower: Tensor | None = None) -> Tensor:
        lower = cholesky(matrix) if lower is None else lower
        squares = solve_lower(lower, residual.unsqueeze(-1)).square().sum((-1, -2))
        return squares + log_determinant(lower)

    @staticmethod
    def forward(ctx: Any, matrix: Tensor, residual: Tensor, lower: Tensor) -> Tensor:
        ctx.save_for_backward(matrix, residual, lower)
        return Deviance.formula(matrix, residual, lower)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        matrix, residual, lower = ctx.saved_tensors
        if torch.is_grad_enabled():
            return *through_autograd(Deviance.formula, (matrix, residual), gradient), None
        solved = solve_lower(lower, solve_lower(lower, residual.unsqueeze(-1)), transpose=True)
        by_matrix = inverse_of(lower).addcmul_(solved, solved.mT, value=-1)
        return by_matrix * gradient[..., None, None], 2 * solved[..., 0] * gradient[..., None], None
