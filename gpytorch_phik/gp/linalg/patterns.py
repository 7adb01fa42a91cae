"""Sorting a batch of readings by its patterns of gaps, so that like work is done together.

The batch's elements are called times here, as they mostly are. A pattern is the set of sensors that
have a reading. Times with one pattern share all work on the covariance.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._derivatives import on_host
from ..._limits import per_block
from ..._tensors import broadcast

# Numerical.
_POINTS = 1024  # a bucket is so small that a block of work on it can take this many points
_LEAST_ROWS = 16  # that a pattern counts as, since some work on it does not shrink with its gaps


class Bucket(NamedTuple):
    """G patterns with about as many gaps, and about as many times D, as one another."""

    observed: Tensor  # (G, N)
    times: Tensor  # (D, G): the flat index of each pattern's times; the last is repeated as padding
    counts: Tensor  # (G,): how many of those are not padding
    few_missing: bool  # whether it is cheaper to work with the gaps than with the readings


class Patterns:
    """The `buckets` of a mask `observed` (..., N). Sensors that are never read are no gaps.

    Args:
        observed: True where there is a reading.
        most_missing: Patterns with more gaps than this, or than readings, are not `few_missing`.

    Attributes:
        most_rows: The most gaps, or readings, that a bucket works with, padding included.
    """

    def __init__(self, observed: Tensor, most_missing: int) -> None:
        self.shape, flat = observed.shape[:-1], observed.flatten(0, -2)
        mask = on_host(flat)
        packed = np.ascontiguousarray(np.packbits(mask, axis=1))
        keys = packed.view(f"V{packed.shape[1]}")[:, 0]
        _, first, pattern, counts = np.unique(keys, True, True, True)
        present = mask[first].sum(1)
        missing = mask.any(0).sum() - present
        few = missing <= np.minimum(present, most_missing)
        by_pattern, starts = np.argsort(pattern, kind="stable"), np.cumsum(counts) - counts

        def tensor(array: np.ndarray) -> Tensor:
            return torch.as_tensor(array, device=observed.device)

        self.buckets, every_time, every_pattern = [], [], []
        sizes, self.most_rows = np.where(few, missing, present), 0
        for chosen in _alike(few, sizes, counts, observed.device):
            self.most_rows = max(self.most_rows, len(chosen) * int(sizes[chosen[0]]))
            ranks = np.minimum(np.arange(counts[chosen].max())[:, None], counts[chosen] - 1)
            times = by_pattern[starts[chosen] + ranks]
            parts = flat[tensor(times[0])], tensor(times), tensor(counts[chosen])
            self.buckets.append(Bucket(*parts, bool(few[chosen[0]])))
            every_time.append(times.ravel())
            every_pattern.append(chosen)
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

    def map(self, fns: Sequence[Callable[[Tensor], Tensor]], values: Tensor, dims: int) -> Tensor:
        """Each bucket's function of its times' `values`, whose result has `dims` event dims."""
        parts = [fn(part) for fn, part in zip(fns, self.split(values), strict=True)]
        return self.join(parts, values.shape[:-1], dims)

    def _order(self, batch: torch.Size) -> list[int]:
        """The dimensions of `batch`, with those along which the gaps vary last."""
        varies = [False] * (len(batch) - len(self.shape)) + [size > 1 for size in self.shape]
        return sorted(range(len(batch)), key=varies.__getitem__)


def _alike(
    few: np.ndarray, sizes: np.ndarray, counts: np.ndarray, device: torch.device
) -> Iterator[np.ndarray]:
    """The patterns of each bucket. Their `counts` of times lie within a factor of two."""
    kinds = 2 * np.ceil(np.log2(counts)) + few
    for kind in np.unique(kinds):
        left = np.flatnonzero(kinds == kind)
        left = left[np.argsort(-sizes[left], kind="stable")]
        while len(left):
            step = per_block(_POINTS * max(int(sizes[left[0]]), _LEAST_ROWS), device)
            yield left[:step]
            left = left[step:]
