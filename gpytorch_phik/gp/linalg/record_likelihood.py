"""The log likelihood of a record with gaps, summed over its times, under many covariances at once.

It is the algebra of `downdate.py`, cut down to what a fit needs: no gradient, and only the sum.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .patterns import Patterns
from .present import ReadingSubset
from .triangular import inverse_of, log_determinant, solve_lower, try_cholesky


class _Blocks(NamedTuple):
    """For one bucket, where to find its G matrices of size g, and their D vectors each."""

    entries: Tensor  # (G, g, g), in a flat N x N matrix that a zero and a one follow
    values: Tensor  # (G, g, D), in the flat T x N residuals, which a zero follows
    counts: Tensor  # (G,): the number of times of each pattern

    def deviance_parts(self, matrices: Tensor, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """The sums (S,) of log det B and of v' B^-1 v, from S flat matrices and vectors."""
        blocks = _picked(matrices, self.entries)
        lower, failed = try_cholesky(blocks.mT)  # which is in LAPACK's order
        squares = solve_lower(lower, _picked(vectors, self.values)).square().sum((1, 2, 3))
        return log_determinant(lower).masked_fill_(failed, torch.inf) @ self.counts, squares


class RecordLikelihood:
    """For `residual`s (..., N) that are `observed` (..., N), and zero where they are not."""

    def __init__(self, residual: Tensor, observed: Tensor) -> None:
        count = residual.shape[-1]
        residual = residual.reshape(-1, count)
        observed = observed.reshape(-1, count)
        self._residual, ever = residual, observed.any(0)
        self._missing: list[_Blocks] = []  # of the precision, at the gaps
        self._present: list[_Blocks] = []  # of the covariance, at the readings
        downdated = torch.zeros_like(observed[:, 0])
        for bucket in Patterns(observed, count).buckets:
            wanted = ever & ~bucket.observed if bucket.few_missing else bucket.observed
            downdated[bucket.times] = bucket.few_missing
            if not wanted.any():
                continue
            subset = ReadingSubset.present(wanted)
            rows, real = subset.rows, subset.of(wanted)
            diagonal = torch.eye(rows.shape[-1], dtype=torch.long, device=rows.device)
            entries = (rows[:, :, None] * count + rows[:, None]).where(
                real[:, :, None] & real[:, None], count**2 + diagonal
            )
            ranks = torch.arange(len(bucket.times), device=rows.device)
            values = (bucket.times.T[:, None] * count + rows[:, :, None]).where(
                real[:, :, None] & (ranks < bucket.counts[:, None, None]), residual.numel()
            )
            blocks = _Blocks(entries, values, bucket.counts.to(residual.dtype))
            (self._missing if bucket.few_missing else self._present).append(blocks)
        self._downdated = int(downdated.sum())
        self._scatter = residual[downdated].T @ residual[downdated]

    def __call__(self, matrices: Tensor, lower: Tensor) -> Tensor:
        """(S,), up to a constant, for `matrices` (S, N, N) and their Cholesky factors."""
        deviance = matrices.new_zeros(len(matrices))
        if self._downdated:
            precision = inverse_of(lower)
            deviance += self._downdated * log_determinant(lower)
            deviance += precision.flatten(1) @ self._scatter.flatten()
        if self._missing:
            table, solved = _table(precision), pad((self._residual @ precision).flatten(1), (0, 1))
            for blocks in self._missing:
                logdet, squares = blocks.deviance_parts(table, solved)
                deviance += logdet - squares
        if self._present:
            table = _table(matrices)
            residual = pad(self._residual.flatten(), (0, 1)).expand(len(table), -1)
            for blocks in self._present:
                deviance += sum(blocks.deviance_parts(table, residual))
        return -deviance / 2


def _picked(rows: Tensor, index: Tensor) -> Tensor:
    """`rows[:, index]`, by `gather`, which is three times as fast for single numbers."""
    return rows.gather(1, index.flatten().expand(len(rows), -1)).unflatten(1, index.shape)


def _table(matrices: Tensor) -> Tensor:
    """Each matrix flat, followed by the zero and the one with which blocks are padded."""
    return torch.cat([matrices.flatten(1), matrices.new_tensor([0, 1]).expand(len(matrices), 2)], 1)
