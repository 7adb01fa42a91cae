"""Checking the runs, and computing their mean, features and variance at the nodes."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..._limits import blocks
from ..._tensors import as_constant, empty, listing, to_work, work_dtype
from ..at_points import EnsembleAtPoints, HeldAtPoints
from ..runs import Runs
from .outliers import refuse_outliers, screen_runs

NAN_POLICIES = ("raise", "mask", "drop")
NO_FIELD = "Every node is NaN or masked in some member, so no field is left."
NO_VARIANCE = (
    "The members are identical, so the ensemble has no variance and readings could not change it. "
    "Run the simulation with different random inputs."
)


@dataclass(frozen=True, eq=False)
class Statistics:
    """The mean, the features and the variance at the nodes. All three are zero at masked nodes.

    The mean stays in working precision, so a float32 field of 1e5 +- 1 keeps its anomalies.
    """

    mean: Tensor  # (..., P), working precision
    table: Tensor  # (..., M, P): the features, in the runs' dtype; `Borrowed` has the raw runs
    variance: Tensor  # (..., P), working precision

    @property
    def features(self) -> Tensor:
        """The features at every node, (..., M, P)."""
        return self.table

    def gather(self, index: Tensor) -> Tensor:
        """The features in working precision at the nodes `index` (..., M, n)."""
        return to_work(self.table.expand(*index.shape[:-1], -1).gather(-1, index))

    def features_at(self, nodes: Tensor) -> Tensor:
        """The features (..., n, M) in working precision at a few scattered `nodes` (n,)."""
        # Going node by node is about twice as fast as `gather`, which goes member by member.
        return to_work(self.table.mT[..., nodes, :])

    def as_points(self, x: Tensor | Callable[[], Tensor]) -> EnsembleAtPoints:
        """The ensemble at all the nodes of these statistics, whose positions are `x`."""
        return HeldAtPoints(x, self.mean, self.table.mT, self.variance)

    def check_unchanged(self) -> None:
        """Raise if `table` is the user's array, and shows signs of having been written to."""

    def blank(self, mask: Tensor) -> None:
        """Zero the masked nodes, while the statistics are still being built."""
        for part in (self.mean, self.table, self.variance):
            part.masked_fill_(mask, 0.0)

    @classmethod
    def of(cls, mean: Tensor, features: Tensor) -> "Statistics":
        """The statistics with this mean and these features, from which the variance is computed."""
        mean = to_work(mean)
        variance = empty((*features.shape[:-2], mean.shape[-1]), mean.dtype, mean.device)
        # A few members at a time, since a sum across all of them at once is several times slower.
        for block in blocks(mean.shape[-1], 32 * math.prod(features.shape[:-2]), mean.device):
            parts = features[..., block].split(16, dim=-2)
            squares = to_work(parts[0]).square()
            for part in parts[1:]:
                squares[..., : part.shape[-2], :].addcmul_(part, part)
            variance[..., block] = squares.sum(-2)
        return cls(mean, features, variance)

    def map(self, fn: Callable[[Tensor], Tensor]) -> "Statistics":
        return type(self)(fn(self.mean), fn(self.table), fn(self.variance))

    def of_members(self, members: list[int]) -> "Statistics":
        """The statistics of some of the members, in that order."""
        index = torch.as_tensor(members, device=self.mean.device)
        features, before = self.features.index_select(-2, index), self.features.shape[-2]
        if len(members) == before:
            return Statistics(self.mean, features, self.variance)
        shift = features.mean(-2, keepdim=True)
        features.sub_(shift).mul_(math.sqrt((before - 1) / (len(members) - 1)))
        return Statistics.of(self.mean + math.sqrt(before - 1) * shift[..., 0, :], features)

    def select(self, nodes: slice | Tensor) -> "Statistics":
        """The statistics at some of the nodes."""
        return self.map(lambda part: part[..., nodes])


def check_nan_policy(nan: str) -> None:
    if nan not in NAN_POLICIES:
        raise ValueError(f"nan must be one of {NAN_POLICIES}, got {nan!r}.")


def check_members(shape: tuple[int, ...], field: tuple[int, ...]) -> None:
    """Check that values of `shape` are (..., M, *field) with at least two members."""
    shape, count = tuple(shape), len(field)
    if len(shape) <= count or shape[-count:] != field:
        if shape == field:
            hint = "That is one field; stack at least two runs along a new first axis."
        elif shape[:-1] == field:
            hint = "The members seem to be on the last axis; use np.moveaxis(values, -1, 0)."
        elif len(shape) > count and sorted(shape[-count:]) == sorted(field):
            hint = "The axes seem to be in another order than the dimensions of values."
        else:
            hint = "Put the members first, then one dimension for each axis of the domain."
        expected = ", ".join(map(str, field))
        raise ValueError(f"values must have shape (M, {expected}), got {shape}. {hint}")
    if shape[-count - 1] < 2:
        raise ValueError(
            f"values must hold at least two members to have a covariance, got {shape[-count - 1]} "
            f"(shape {shape}). Add more runs."
        )


def summarise(
    values: Any,
    field: tuple[int, ...],
    nan: str,
    runs: Runs | None = None,
    build: Callable[[Tensor], Statistics] | None = None,
    accepted: frozenset[str] = frozenset(),
) -> tuple[Statistics, Tensor | None, Runs]:
    """The statistics of `values` (..., M, *field), the mask (P,) if any, and the runs kept.

    `build` makes the statistics from the flattened values. The default is `centre`.
    """
    check_nan_policy(nan)
    values = as_constant(
        values, "values", "use Ensemble.from_function for a differentiable simulator"
    )
    check_members(values.shape, field)
    values = values.flatten(-len(field))
    stored, runs = (build or centre)(values), runs or Runs.every(values.shape[-2])
    mask = ~stored.variance.isfinite().reshape(-1, values.shape[-1]).all(0)
    if mask.any():
        gappy, nodes = _find_gaps(values, mask.nonzero()[:, 0])
        if gappy.any() and nan != "mask":
            few = int((~gappy).sum()) < 2
            if nan == "raise" or few:
                other = ". Dropping those members would leave fewer than two."
                raise ValueError(
                    f"Members {listing(gappy.nonzero()[:, 0].tolist())} are NaN or masked at "
                    f"{nodes} nodes where other members have values. Pass nan='mask' to mask "
                    "those nodes" + (other if few else ", or nan='drop' to drop those members.")
                )
            del stored
            complete = values[..., ~gappy, :].unflatten(-1, field)
            kept = runs.without(gappy.tolist())
            return summarise(complete, field, "raise", kept, build, accepted)
        if mask.all():
            raise ValueError(NO_FIELD)
        stored.blank(mask)
    if not stored.variance.max() > 0:  # in any scenario
        raise ValueError(NO_VARIANCE)
    refuse = partial(refuse_outliers, runs=runs, shape=field, accepted=accepted)
    screen_runs(values, stored.mean, stored.variance, mask, refuse)
    return stored, mask if mask.any() else None, runs


def centre(values: Tensor) -> Statistics:
    """The statistics of `values` (..., M, P). A NaN affects its node and no other."""
    members, size = values.shape[-2:]
    work, device = work_dtype(values.device), values.device
    # Rows that lie a power of two apart would compete for the same cache lines in every later
    # product, so such rows are padded.
    width = size + 72 * (size >= 4096 and size % 256 == 0)
    features = empty((*values.shape[:-1], width), values.dtype, device)[..., :size]
    mean = empty((*values.shape[:-2], size), work, device)
    factor, eps = 1 / math.sqrt(members - 1), torch.finfo(work).eps
    # Candidates for nodes at which all members agree. The tests below narrow them down.
    shared = (values[..., 0, :] == values[..., -1, :]).contiguous()
    in_one_block = values.dtype == work and values.is_contiguous()
    # Values that must be converted go block by block, which keeps the copies small.
    node_blocks = blocks(size, math.prod(values.shape[:-1]), device)
    for block in [slice(None)] if in_one_block else node_blocks:
        raw = to_work(values[..., block])
        average, first = (raw.new_ones(1, members) @ raw)[..., 0, :] / members, raw[..., 0, :]
        shared[..., block] &= (average - first).abs() <= members * eps * first.abs()
        mean[..., block] = torch.where(shared[..., block], first, average)
        torch.add(mean[..., None, block] * -factor, raw, alpha=factor, out=features[..., block])
    stored = Statistics.of(mean, features)
    # A value that all members share must come through exactly, with anomalies of zero.
    shared &= (stored.variance > 0) & (stored.variance <= (2 * eps * mean).square())
    if shared.any():
        features.masked_fill_(shared.unsqueeze(-2), 0.0)
        stored.variance.masked_fill_(shared, 0.0)
    return stored


def _find_gaps(values: Tensor, suspects: Tensor) -> tuple[Tensor, int]:
    """Which members (M,) lack values that others have, and at how many nodes."""
    members = values.shape[-2]
    gappy = torch.zeros(members, dtype=torch.bool, device=values.device)
    count = 0
    for block in blocks(len(suspects), math.prod(values.shape[:-1]), values.device):
        part = values[..., suspects[block]].reshape(-1, members, len(suspects[block]))
        missing = part.isnan()
        if part.isinf().any() or not missing.any(1).any(0).all():
            _, member, node = torch.unravel_index(part.nan_to_num(0).abs().argmax(), part.shape)
            raise ValueError(
                f"values must be finite, but member {int(member)} is infinite or too large to "
                f"square at node {int(suspects[block][node])}. Drop that run, or set that value to "
                "NaN and pass nan='mask'."
            )
        gaps = missing & ~missing.all(1).all(0)
        gappy |= gaps.any(-1).any(0)
        count += int(gaps.any(1).any(0).sum())
    return gappy, count
