"""Each time's precision Q_t, from one covariance A of all stations.

It is the algebra of `gp/linalg/downdate.py`, for the sums over times that lasting errors need. Each
reading has an `extra` variance: zero if it was measured, infinite if it is missing, and in between
for a limit's site. With Q = A^-1, and the rows m whose extra variance is not zero,

    Q_t = Q - Q[:, m] (Q[m, m] + diag(1 / extra))^-1 Q[m, :]

Where most rows are such, it is cheaper to invert A + diag(extra) at the rows p that are present.
Both have the form  base + sign M[:, rows] W M[rows, :],  with M = Q or I and a small matrix W.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._derivatives import on_host
from ..._limits import check_size, per_block
from ..._tensors import rows_of
from ..linalg.triangular import inverse_of, log_determinant, try_cholesky

# Numerical.
_LEAST_NOISE = 1e-7  # of the variance, which keeps digits for the subtraction


class TimeBucket(NamedTuple):
    """B times with about as many rows, g, as one another."""

    times: Tensor  # (B,)
    rows: Tensor  # (B, g), padded with N
    diagonal: Tensor  # (B, g): what is added to the small matrix, and one for the padding
    downdated: bool  # whether the rows are m, and not p

    def of(self, vectors: Tensor) -> Tensor:
        """(..., B, g), from these times' `vectors` (..., B, N)."""
        return pad(vectors, (0, 1)).gather(-1, self.rows.expand(*vectors.shape[:-1], -1))

    def block(self, table: Tensor) -> Tensor:
        """(..., B, g, g), from a matrix as `_table` gives it."""
        return table.index_select(-1, self.entries(table)).unflatten(-1, (*self.rows.shape, -1))

    def entries(self, table: Tensor) -> Tensor:
        return (self.rows[:, :, None] * math.isqrt(table.shape[-1]) + self.rows[:, None]).flatten()


def _table(matrix: Tensor) -> Tensor:
    """A matrix (..., N, N) flat, with a row and a column of zeros for the padding."""
    return pad(matrix, (0, 1, 0, 1)).flatten(-2)


def time_buckets(extra: Tensor) -> list[TimeBucket]:
    """For the `extra` variances (T, N)."""
    changed, present = extra > 0, extra.isfinite()
    counts = on_host(torch.stack([present.sum(-1), changed.sum(-1)]))
    downdated, sizes = counts[1] <= counts[0], counts.min(0).clip(1)
    remedy = "Use fewer stations, or fewer times at once."
    check_size((3, int((sizes**2).sum())), f"The gaps of {len(extra):,} times", remedy)
    buckets = []
    for kind in (True, False):
        left = np.flatnonzero(downdated == kind)
        left = left[np.argsort(-sizes[left], kind="stable")]
        while len(left):
            size = int(sizes[left[0]])
            alike = int((sizes[left] + 2 >= 0.75 * size).sum())
            step = min(per_block(8 * size**2, extra.device), alike)
            times, left = torch.as_tensor(left[:step], device=extra.device), left[step:]
            wanted = (changed if kind else present)[times]
            rows = (~wanted).byte().argsort(dim=-1, stable=True)[:, :size]
            real, added = wanted.gather(-1, rows), extra[times].gather(-1, rows)
            added = (1 / added if kind else added).where(real, 1.0)
            buckets.append(TimeBucket(times, rows.where(real, extra.shape[-1]), added, kind))
    return buckets


def factor(matrix: Tensor) -> Tensor:
    """The Cholesky factor, or NaN where there is none."""
    lower, failed = try_cholesky(matrix.mT)  # which is in LAPACK's order
    return lower.masked_fill_(failed[..., None, None], math.nan)


def _inverted(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse and the log determinant."""
    lower = factor(matrix)
    return inverse_of(lower), log_determinant(lower)


class NetworkCovariance:
    """A (..., N, N), noise included, with its inverse Q. Immutable."""

    def __init__(self, matrix: Tensor) -> None:
        self.given = matrix
        self.matrix = matrix + torch.diag_embed(_LEAST_NOISE * matrix.diagonal(dim1=-2, dim2=-1))
        self.inverse, self.logdet = _inverted(self.matrix)

    def mixed(self, columns: Tensor, downdated: bool) -> Tensor:
        """M times `columns` (..., N, n)."""
        return self.inverse @ columns if downdated else columns

    def __deepcopy__(self, memo: dict) -> "NetworkCovariance":
        return self


class RecordPrecision:
    """Q_t for the times in `buckets`. Any batch of the `covariance` comes before the times."""

    def __init__(self, covariance: NetworkCovariance, buckets: list[TimeBucket]) -> None:
        self.covariance, self._buckets = covariance, buckets
        self._kinds = {bucket.downdated for bucket in buckets}
        tables = {k: _table(covariance.inverse if k else covariance.matrix) for k in self._kinds}
        self._small: list[Tensor] = []  # sign W, (..., B, g, g)
        self.logdet = torch.zeros_like(covariance.logdet)  # over all times, up to a constant
        for bucket in buckets:
            block = bucket.block(tables[bucket.downdated])
            block.diagonal(dim1=-2, dim2=-1).add_(bucket.diagonal)
            small, logdet = _inverted(block)
            self._small.append(small.neg_() if bucket.downdated else small)
            self.logdet += logdet.sum(-1) + bucket.downdated * len(bucket.times) * covariance.logdet

    @property
    def most_rows(self) -> int:
        """B g for the largest bucket: what `kriging_forms` holds for each point."""
        return max((bucket.rows.numel() for bucket in self._buckets), default=0)

    @cached_property
    def _order(self) -> Tensor:
        return torch.cat([bucket.times for bucket in self._buckets]).argsort()

    def _by_time(self, fn: Callable[[TimeBucket, Tensor], Tensor]) -> Tensor:
        """`fn` (..., B, k) of each bucket and its sign W, joined in the times' order."""
        parts = [fn(*pair) for pair in self._pairs()]
        return torch.cat(parts, dim=-2).index_select(-2, self._order)

    def _pairs(self) -> Iterator[tuple[TimeBucket, Tensor]]:
        return zip(self._buckets, self._small, strict=True)

    def solve(self, vectors: Tensor) -> Tensor:
        """Q_t v_t, for finite `vectors` (..., T, N). Their values in the gaps do not count."""
        inverse = self.covariance.inverse
        mixed = {kind: vectors @ inverse if kind else vectors for kind in self._kinds}

        def part(bucket: TimeBucket, small: Tensor) -> Tensor:
            given = mixed[bucket.downdated].index_select(-2, bucket.times)
            moves = (small @ bucket.of(given).unsqueeze(-1))[..., 0]
            spread = moves.new_zeros(*moves.shape[:-1], given.shape[-1] + 1)
            return spread.scatter_(-1, bucket.rows.expand(moves.shape), moves)[..., :-1]

        # The products with Q are for all times at once, since a large network's buckets are small.
        spread = self._by_time(part)
        if True not in self._kinds:
            return spread
        downdated = self._by_time(lambda b, _: torch.full_like(b.times[:, None], b.downdated))
        return torch.where(downdated.bool(), mixed[True] + spread @ inverse, spread)

    def total(self, weights: Tensor) -> Tensor:
        """The sum of Q_t, with `weights` (T,), as (..., N, N)."""
        inverse = self.covariance.inverse
        sums = {kind: _table(torch.zeros_like(inverse)) for kind in self._kinds}
        base = weights.new_zeros(())
        for bucket, small in self._pairs():
            table, weight = sums[bucket.downdated], weights[bucket.times]
            table.index_add_(-1, bucket.entries(table), (small * weight[:, None, None]).flatten(-3))
            base = base + bucket.downdated * weight.sum()
        total = base * inverse
        for kind, table in sums.items():
            square = table.unflatten(-1, (inverse.shape[-1] + 1, -1))[..., :-1, :-1]
            total += inverse @ square @ inverse if kind else square
        return total

    def traces(self, matrix: Tensor) -> Tensor:
        """tr(Q_t `matrix`), (T,)."""
        mixed, base = self.covariance.mixed, (self.covariance.inverse * matrix).sum()
        tables = {kind: _table(mixed(mixed(matrix, kind).mT, kind)) for kind in self._kinds}

        def part(bucket: TimeBucket, small: Tensor) -> Tensor:
            change = (small * bucket.block(tables[bucket.downdated])).sum((-1, -2))
            return (bucket.downdated * base + change).unsqueeze(-1)

        return self._by_time(part)[..., 0]

    def kriging_forms(self, root: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
        """What gives k' Q_t k and |p - `root` Q_t k|^2, as (2, T, n), from k and p, (N, n) each.

        It never forms the kriging weights Q_t k, and so costs g^2 for each time and point.
        """
        mixed = self.covariance.mixed
        roots = {kind: mixed(root.mT, kind) for kind in self._kinds}  # M root'
        tables = {kind: _table(part @ part.mT) for kind, part in roots.items()}
        grams = {id(b): b.block(tables[b.downdated]) for b in self._buckets}

        def forms(columns: Tensor, targets: Tensor) -> Tensor:
            shared = {}
            for kind in self._kinds:
                weights = mixed(columns, kind)
                miss = targets - root @ weights if kind else targets
                bases = torch.stack([kind * (columns * weights).sum(0), miss.square().sum(0)])
                zeros = columns.new_zeros(1, columns.shape[-1])  # the padding's row
                padded = (torch.cat([part, zeros]) for part in (weights, roots[kind] @ miss))
                shared[kind] = bases.unsqueeze(1), *padded

            def part(bucket: TimeBucket, small: Tensor) -> Tensor:
                bases, weights, pull = shared[bucket.downdated]
                weights, pull = rows_of(weights, bucket.rows), rows_of(pull, bucket.rows)
                moves = small @ weights
                second = torch.baddbmm(pull, grams[id(bucket)], moves, beta=-2).mul_(moves)
                return bases + torch.stack([weights.mul_(moves).sum(1), second.sum(1)])

            return self._by_time(part)

        return forms
