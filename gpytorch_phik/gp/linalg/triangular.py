"""Cholesky factors and solves with them, which behave alike on every device."""

import torch
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor

# CUDA up to 13.1 is reported to get a batched solve with more columns wrong (pytorch 187717).
_MOST_COLUMNS = 524_280


class NotACovarianceError(NotPSDError, torch.linalg.LinAlgError):
    """A matrix has no Cholesky factor. GPyTorch, BoTorch and torch each know it as their own."""


class NotFiniteError(NanError, torch.linalg.LinAlgError):
    """The same for a matrix that holds NaN or infinity."""


def failure(matrix: Tensor) -> Exception:
    """The error for a matrix that could not be factorised."""
    if not matrix.isfinite().all():
        return NotFiniteError(
            "The covariance holds NaN or infinity. Look for those among the hyperparameters."
        )
    return NotACovarianceError(
        "The covariance is not positive semi-definite, even with 0.1% added to its diagonal. "
        "Look for a kernel that is not valid."
    )


def try_cholesky(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The Cholesky factors (..., N, N), and where there is none (...), without waiting.

    CUDA reports no failure for a matrix with NaN (pytorch 64818), so the pivots are checked too.
    """
    lower, info = torch.linalg.cholesky_ex(matrix)
    pivots = lower.detach().diagonal(dim1=-2, dim2=-1)
    return lower, (info != 0) | ~pivots.sum(-1).isfinite()


def cholesky_and_logdet(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The Cholesky factors (..., N, N), and the log determinants, which are NaN where they fail."""
    lower, info = torch.linalg.cholesky_ex(matrix.mT)  # which is in LAPACK's order
    return lower, log_determinant(lower).masked_fill(info != 0, torch.nan)


def cholesky_or_nan(matrix: Tensor) -> Tensor:
    """The Cholesky factor, or NaN where there is none. It carries no gradient."""
    lower, failed = try_cholesky(matrix.mT)  # which is in LAPACK's order
    return lower.masked_fill_(failed[..., None, None], torch.nan)


def cholesky(matrix: Tensor) -> Tensor:
    """The Cholesky factor, with the least jitter that it takes, relative to each row's scale."""
    lower, failed = try_cholesky(matrix)
    if not failed.any():
        return lower
    diagonal = matrix.diagonal(dim1=-2, dim2=-1).detach()
    jitter = torch.zeros_like(diagonal)
    size = diagonal.abs().clamp_min(torch.finfo(matrix.dtype).tiny ** 0.5)
    level = 10 * torch.finfo(matrix.dtype).eps
    while level <= 1e-3:
        jitter = torch.where(failed.unsqueeze(-1), level * size, jitter)
        lower, failed = try_cholesky(matrix + torch.diag_embed(jitter))
        if not failed.any():
            return lower
        level *= 10
    raise failure(matrix)


def log_determinant(lower: Tensor) -> Tensor:
    """log det L L', (...)."""
    return 2 * lower.diagonal(dim1=-2, dim2=-1).contiguous().log().sum(-1)


def inverse_of(lower: Tensor) -> Tensor:
    """(L L')^-1. For a batch of small matrices this is twice as fast as `cholesky_inverse`."""
    root = solve_lower(lower, torch.eye(lower.shape[-1], dtype=lower.dtype, device=lower.device))
    return root.mT @ root


def solve_lower(lower: Tensor, columns: Tensor, transpose: bool = False) -> Tensor:
    """L^-1 or L^-T times `columns`. Batch dimensions that L lacks become further columns."""
    extra = columns.dim() - lower.dim()
    if extra > 0 and columns.numel():
        front, back = tuple(range(extra)), tuple(range(-extra, 0))
        moved = columns.movedim(front, back)
        solved = solve_lower(lower, moved.flatten(-extra - 1), transpose)
        return solved.unflatten(-1, moved.shape[-extra - 1 :]).movedim(back, front)
    if columns.shape[-1] > _MOST_COLUMNS:
        parts = columns.split(_MOST_COLUMNS, dim=-1)
        return torch.cat([solve_lower(lower, part, transpose) for part in parts], dim=-1)
    return torch.linalg.solve_triangular(lower.mT if transpose else lower, columns, upper=transpose)
