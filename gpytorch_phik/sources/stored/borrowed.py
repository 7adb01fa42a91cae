"""Statistics for `copy=False`, which keep the user's array and centre it when it is read."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..._limits import blocks, per_block
from ..._tensors import empty, product, to_work, work_dtype
from ...errors import warn
from ..at_points import EnsembleAtPoints
from .statistics import Statistics, centre


@dataclass(frozen=True, eq=False)
class Borrowed(Statistics):
    """Statistics whose `table` is the raw runs. It may hold NaN where the variance is zero."""

    @classmethod
    def of_values(cls, values: Tensor) -> Statistics:
        """Like `centre`, but without allocating anything of the size of `values`."""
        # Sums about zero are the faster ones, but lose digits where the mean dwarfs the spread.
        # If a sample shows that this is rare, take them, and redo only the nodes that need it.
        sample = _moments(values[..., _sample_nodes(values)], centred=True)
        centred = bool(_far_from_zero(*sample).double().mean() > 0.2)
        mean, variance = _moments(values, centred)
        if not centred:
            far = torch.atleast_2d(_far_from_zero(mean, variance))
            inexact = far.flatten(0, -2).any(0).nonzero()
            for block in blocks(len(inexact), math.prod(values.shape[:-1]), values.device):
                nodes = inexact[block, 0]
                mean[..., nodes], variance[..., nodes] = _moments(values[..., nodes], centred=True)
        return cls(mean, values, variance)

    @property
    def features(self) -> Tensor:
        return centre(self.table).table.masked_fill_(self.variance.unsqueeze(-2) == 0, 0.0)

    def gather(self, index: Tensor) -> Tensor:
        mean, variance = (
            part.unsqueeze(-2).expand(*index.shape[:-2], -1, -1).gather(-1, index[..., :1, :])
            for part in (self.mean, self.variance)
        )
        return _centred(super().gather(index), mean, variance) / math.sqrt(index.shape[-2] - 1)

    def features_at(self, nodes: Tensor) -> Tensor:
        mean, variance = self.mean[..., nodes, None], self.variance[..., nodes, None]
        members = self.table.shape[-2]
        return _centred(super().features_at(nodes), mean, variance) / math.sqrt(members - 1)

    def as_points(self, x: Tensor | Callable[[], Tensor]) -> EnsembleAtPoints:
        return _BorrowedAtPoints(x, self, self.mean.dtype)

    def check_unchanged(self) -> None:
        sample = self.select(_sample_nodes(self.table))
        mean, variance = _moments(sample.table, centred=True)
        stddev = sample.variance.sqrt()
        change = torch.maximum((mean - sample.mean).abs(), (variance.sqrt() - stddev).abs())
        if (~(change <= 1e-4 * stddev + 1e-6 * sample.mean.abs()) & (stddev > 0)).any():
            raise RuntimeError(
                "The ensemble was built with copy=False, and its array has changed since. Build "
                "it again, and leave out copy=False if the array is to be reused."
            )

    def blank(self, mask: Tensor) -> None:
        self.mean.masked_fill_(mask, 0.0)
        self.variance.masked_fill_(mask, 0.0)


def warn_of_copy(given: object, kept: Tensor) -> None:
    """Warn if a large array had to be copied in spite of `copy=False`."""
    size = kept.numel() * kept.element_size()
    if size < 2**26:
        return
    if isinstance(given, Tensor):
        shared = given.untyped_storage().data_ptr() == kept.untyped_storage().data_ptr()
    else:
        array = None if isinstance(given, list | tuple) else np.asarray(given)
        shared = array is not None and np.may_share_memory(array, kept.numpy())
    if not shared:
        warn(
            f"In spite of copy=False, {size / 2**20:,.0f} MiB of values were copied. To be kept, "
            "they must be one unmasked array of native float32 or float64, with the field's "
            "dimensions in C order, and no member may be dropped."
        )


def _sample_nodes(values: Tensor) -> slice:
    """About 32 evenly spaced nodes."""
    return slice(values.shape[-1] // 64, None, values.shape[-1] // 32 + 1)


def _far_from_zero(mean: Tensor, variance: Tensor) -> Tensor:
    """True where the mean so dwarfs the spread that sums about zero would lose digits."""
    return mean.square() > 1e3 * variance


def _moments(values: Tensor, centred: bool) -> tuple[Tensor, Tensor]:
    """The mean and the variance, from sums about zero or, if `centred`, about the first member.

    The latter is the shifted-data algorithm. It is exact where all members share one value.
    """
    (*batch, members, size), work = values.shape, work_dtype(values.device)
    mean, variance = (empty((*batch, size), work, values.device) for _ in range(2))
    for block in blocks(size, 32 * math.prod(batch), values.device):
        first = to_work(values[..., :1, block])
        step = min(per_block(4 * first.numel(), values.device), members)
        both = first.new_zeros(2, *batch, step, first.shape[-1])
        sums, squares = both
        for part in values[..., block].split(step, dim=-2):
            if part.shape[-2] < step:
                sums, squares = both[..., : part.shape[-2], :]
            part = part - first if centred else part.to(work)
            sums.add_(part)
            squares.addcmul_(part, part)
        sums, squares = both.sum(-2)
        shift = sums / members
        mean[..., block] = shift + first[..., 0, :] if centred else shift
        variance[..., block] = (squares - members * shift.square()) / (members - 1)
    return mean, variance


def _centred(values: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
    return (values - mean).masked_fill_(variance == 0, 0.0)


class _BorrowedAtPoints(EnsembleAtPoints):
    """The ensemble at the nodes of `Borrowed` statistics, centred only on demand."""

    def __init__(
        self, x: Tensor | Callable[[], Tensor], statistics: Statistics, dtype: torch.dtype
    ) -> None:
        super().__init__(x)
        self._statistics, self._dtype = statistics, dtype
        self.mean, self.variance = statistics.mean, statistics.variance

    @property
    def dtype(self) -> torch.dtype:
        return self._dtype

    @cached_property
    def features(self) -> Tensor:
        table = self._statistics.table
        mean, variance = self.mean[..., None, :], self.variance[..., None, :]
        return _centred(table, mean, variance).div_(math.sqrt(table.shape[-2] - 1)).mT

    def project(self, weights: Tensor) -> Tensor:
        table, members = self._statistics.table, weights.shape[-1]
        # Centring the weights has the same effect as centring the members, and costs far less.
        # The members are centred too only if their dtype differs, or their mean would cost digits.
        weights = (weights - weights.mean(-1, keepdim=True)) / math.sqrt(members - 1)
        weights = weights.to(self.dtype)
        constant = self.variance == 0
        if (
            table.dtype == self.dtype
            and not (_far_from_zero(self.mean, self.variance) & ~constant).any()
        ):
            projected = product(weights, table)
        else:
            mean = self.mean.to(self.dtype).unsqueeze(-2)
            node_blocks = blocks(table.shape[-1], math.prod(table.shape[:-1]), table.device)
            projected = torch.cat(
                [product(weights, table[..., b] - mean[..., b]) for b in node_blocks], -1
            )
        return projected.masked_fill(constant.unsqueeze(-2), 0.0) if constant.any() else projected

    def block(self, rows: slice) -> EnsembleAtPoints:
        return _BorrowedAtPoints(self.x[..., rows, :], self._statistics.select(rows), self.dtype)

    def take(self, rows: Tensor) -> EnsembleAtPoints:
        if rows.dim() > 1:
            return super().take(rows)
        return _BorrowedAtPoints(self.x[..., rows, :], self._statistics.select(rows), self.dtype)

    def rounded(self) -> EnsembleAtPoints:
        if self._statistics.table.dtype == torch.float32:
            return _BorrowedAtPoints(self._x, self._statistics, torch.float32)
        return super().rounded()
