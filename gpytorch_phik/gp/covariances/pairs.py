"""The covariance of weighted sums, W C W', from blocks of pairs of points."""

import math
from collections.abc import Callable
from itertools import combinations_with_replacement

from torch import Tensor

from ..._limits import per_block
from ..._progress import progress_bar
from ..._tensors import product, to_work
from ...sources import EnsembleAtPoints
from .base import Covariance


def over_pairs(
    at: EnsembleAtPoints,
    batch: int,
    fn: Callable[[slice, slice, EnsembleAtPoints, EnsembleAtPoints], Tensor],
) -> Tensor:
    """The sum (..., R, R) of `fn` over all pairs of blocks of points, for a batch of this size.

    `fn` takes the blocks' rows and then their points. Swapping the blocks must transpose it.
    """
    step = max(32, math.isqrt(per_block(4 * batch, at.x.device)))
    slices = [slice(start, start + step) for start in range(0, at.shape[-1], step)]
    parts = [(rows, at.block(rows)) for rows in slices]
    total = at.mean.new_zeros(())
    with progress_bar("Summing", " blocks", len(parts) * (len(parts) + 1) // 2) as bar:
        for (rows, a), (columns, b) in combinations_with_replacement(parts, 2):
            term = fn(rows, columns, a, b)
            total = total + (term if a is b else term + term.mT)
            bar.update()
    return total


def cross_matrix(covariance: Covariance, a: EnsembleAtPoints, b: EnsembleAtPoints) -> Tensor:
    """The covariance in its full shape (..., n_a, n_b), without a gradient."""
    matrix = to_work(covariance.cross_values(a, b))
    return matrix.expand(*matrix.shape[:-2], a.shape[-1], b.shape[-1])


def sums_of(covariance: Covariance, at: EnsembleAtPoints, weights: Tensor) -> Tensor:
    """W C W', (..., R, R), for `weights` W (..., R, n)."""

    def block(rows: slice, columns: slice, a: EnsembleAtPoints, b: EnsembleAtPoints) -> Tensor:
        left = product(weights[..., rows], cross_matrix(covariance, a, b))
        return product(left, weights[..., columns].mT)

    return over_pairs(at, covariance.batch_shape.numel(), block)


def with_sums(
    covariance: Covariance, sensors: EnsembleAtPoints, at: EnsembleAtPoints, weights: Tensor
) -> Tensor:
    """W k(x, X), (..., R, N): the covariance of each sum with the field at each sensor."""
    total, start = weights.new_zeros(()), 0
    for part in at.split(sensors.shape.numel() * covariance.batch_shape.numel()):
        columns = weights[:, start : start + part.shape[-1]]
        total = total + product(columns, cross_matrix(covariance, sensors, part).mT)
        start += part.shape[-1]
    return total
