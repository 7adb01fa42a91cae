"""Sorting a batch of readings by its patterns of gaps, so that like work is done together.

The batch's elements are called times here, as they mostly are. A pattern is the set of sensors that
have a reading. Times with one pattern share all work on the covariance.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._derivatives import on_host
from ..._limits import per_block
from ..._tensors import broadcast
from .present import ReadingSubset

# Numerical.
_POINTS = 1024  # a bucket is so small that a block of work on it can take this many points
_LEAST_ROWS = 16  # that a pattern counts as, since some work on it does not shrink with its gaps
_LEAST_PATTERNS = 32  # in a full bucket, since each bucket reads the whole factor of the covariance


class Bucket(NamedTuple):
    """G patterns with about as many gaps, and about as many times D, as one another."""

    observed: Tensor  # (G, N)
    times: Tensor  # (D, G): the flat index of each pattern's times; the last is repeated as padding
    counts: Tensor  # (G,): how many of those are not padding
    few_missing: bool  # whether it is cheaper to work with the gaps than with the readings
    subset: ReadingSubset  # (G, g): the rows of the gaps if those are few, or else of the readings
    real: Tensor  # (G, g): false where those rows are padding
    diagonal: Tensor | None  # (G, g): 1 / v at a gap or v at a reading, for extra variances v

    def with_extra(self, blocks: Tensor) -> Tensor:
        """The `blocks` (..., G, g, g) at its rows, with the `diagonal` added in place."""
        if self.diagonal is not None:
            blocks.diagonal(dim1=-2, dim2=-1).add_(self.diagonal)
        return blocks


class Patterns:
    """The `buckets` of a mask `observed` (..., N).

    Args:
        observed: True where there is a reading.
        most_missing: Patterns with more gaps than this, or than readings, are not `few_missing`.
        extra: Variances (..., N) that are added to the noise. A reading that has one counts both
            as a reading and as a gap; see `downdate.py`.
        complete: The sensors (N,) among which there can be gaps. By default those ever read.

    Attributes:
        most_rows: G g for the largest bucket.
    """

    def __init__(
        self,
        observed: Tensor,
        most_missing: int,
        extra: Tensor | None = None,
        complete: Tensor | None = None,
    ) -> None:
        self.shape, flat = observed.shape[:-1], observed.flatten(0, -2)
        mask = on_host(flat)
        added = None if extra is None else np.where(mask, on_host(extra.flatten(0, -2)), np.inf)
        keys = np.ascontiguousarray(np.packbits(mask, axis=1) if added is None else added)
        _, first, pattern, counts = np.unique(
            keys.view(f"V{keys[0].nbytes}")[:, 0], True, True, True
        )

        # From here on, each row is a pattern.
        present, added = mask[first], None if added is None else added[first]
        gaps = ~present if added is None else added > 0
        gaps &= mask.any(0) if complete is None else on_host(complete)
        few = gaps.sum(1) <= np.minimum(present.sum(1), most_missing)
        wanted = np.where(few[:, None], gaps, present)
        by_pattern, starts = np.argsort(pattern, kind="stable"), np.cumsum(counts) - counts

        def tensor(array: np.ndarray) -> Tensor:
            return torch.as_tensor(array, device=observed.device)

        def bucket(chosen: np.ndarray, times: np.ndarray) -> Bucket:
            size, few_missing = max(wanted[chosen].sum(1).max(), 1), bool(few[chosen[0]])
            rows = np.argsort(~wanted[chosen], axis=1, kind="stable")[:, :size].copy()
            real, diagonal = wanted[chosen[:, None], rows], None
            if added is not None:
                variances = np.where(real, added[chosen[:, None], rows], 1.0)
                diagonal = tensor(1 / variances if few_missing else variances)
            subset = ReadingSubset(tensor(rows), mask.shape[1])
            of_times = flat[tensor(times[0])], tensor(times), tensor(counts[chosen])
            return Bucket(*of_times, few_missing, subset, tensor(real), diagonal)

        self.buckets, every_time, every_pattern = [], [], []
        for chosen in _alike(few, wanted.sum(1), counts, observed.device):
            ranks = np.minimum(np.arange(counts[chosen].max())[:, None], counts[chosen] - 1)
            times = by_pattern[starts[chosen] + ranks]
            self.buckets.append(bucket(chosen, times))
            every_time.append(times.ravel())
            every_pattern.append(chosen)
        self.most_rows = max(bucket.real.numel() for bucket in self.buckets)
        # Where each time is found, once the buckets' times or their patterns are laid end to end.
        self._among_times = tensor(np.unique(np.concatenate(every_time), return_index=True)[1])
        self._among_patterns = tensor(np.argsort(np.concatenate(every_pattern))[pattern])

    def split(self, values: Tensor) -> Iterator[Tensor]:
        """For each bucket, its times' `values` (..., N) as (E, D, G, N).

        E stands for the batch dimensions along which the gaps do not vary.
        """
        batch = broadcast(values.shape[:-1], self.shape)
        flat = values.expand(*batch, -1).permute(*self._order(batch), -1)
        flat = flat.reshape(-1, self.shape.numel(), values.shape[-1])
        return (flat[:, bucket.times] for bucket in self.buckets)

    def join(self, parts: Sequence[Tensor], batch: Sequence[int], event_dims: int) -> Tensor:
        """The way back, for `parts` that broadcast to (E, D, G, *event): (*batch, *event)."""
        batch = broadcast(batch, self.shape)
        order, extra = self._order(batch), batch.numel() // self.shape.numel()
        event = parts[0].shape[parts[0].dim() - event_dims :]
        pairs = zip(parts, self.buckets, strict=True)
        wide = [part.expand(extra, *bucket.times.shape, *event) for part, bucket in pairs]
        flat = torch.cat([part.flatten(1, 2) for part in wide], dim=1)[:, self._among_times]
        whole = flat.view((*(batch[dim] for dim in order), *event))
        return whole.movedim(list(range(len(order))), order)

    def join_shared(self, parts: Sequence[Tensor]) -> Tensor:
        """Each time's row of `parts` (G, *event), which depend on the pattern alone."""
        return torch.cat(list(parts))[self._among_patterns].unflatten(0, self.shape)

    def totals(self, values: Tensor) -> Iterator[Tensor]:
        """For each bucket, the sums (G,) of `values` (...) over each pattern's times."""
        for bucket in self.buckets:
            ranks = torch.arange(len(bucket.times), device=values.device)
            yield (values.flatten()[bucket.times] * (ranks[:, None] < bucket.counts)).sum(0)

    def _order(self, batch: torch.Size) -> list[int]:
        """The dimensions of `batch`, with those along which the gaps vary last."""
        varies = [False] * (len(batch) - len(self.shape)) + [size > 1 for size in self.shape]
        return sorted(range(len(batch)), key=varies.__getitem__)


def _alike(
    few: np.ndarray, sizes: np.ndarray, counts: np.ndarray, device: torch.device
) -> Iterator[np.ndarray]:
    """The patterns of each bucket.

    Their `counts` of times lie within a factor of two, and few of their rows are padding.
    """
    kinds = 2 * np.ceil(np.log2(counts)) + few
    for kind in np.unique(kinds):
        left = np.flatnonzero(kinds == kind)
        left = left[np.argsort(-sizes[left], kind="stable")]
        while len(left):
            size = max(int(sizes[left[0]]), _LEAST_ROWS)
            alike = int((sizes[left] + _LEAST_ROWS // 4 >= 0.75 * sizes[left[0]]).sum())
            step = min(max(per_block(_POINTS * size, device), _LEAST_PATTERNS), alike)
            yield left[:step]
            left = left[step:]
