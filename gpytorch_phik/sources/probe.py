"""An ensemble as seen from a set of points."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property

import torch
from torch import Tensor

from .._limits import blocks, check_size
from .._tensors import broadcast, empty, product


class Probe:
    """mu and phi at n points, each computed on demand and in working precision.

    Conditioning reads the runs through it alone. A subclass gives `mean`, `features` and
    `block`, and overrides the rest where it can do without forming the features.
    """

    def __init__(self, x: Tensor | Callable[[], Tensor]) -> None:
        self._x = x

    @cached_property
    def x(self) -> Tensor:
        """The positions, (..., n, d)."""
        return self._x() if callable(self._x) else self._x

    @cached_property
    def mean(self) -> Tensor:
        """mu(x), (..., n)."""
        raise NotImplementedError

    @cached_property
    def features(self) -> Tensor:
        """phi(x), (..., n, M)."""
        raise NotImplementedError

    @cached_property
    def variance(self) -> Tensor:
        """phi(x) . phi(x), (..., n)."""
        return self.features.square().sum(-1)

    def project(self, weights: Tensor) -> Tensor:
        """Combinations of the features: `weights` (..., k, M) gives (..., k, n)."""
        return product(weights, self.features.mT)

    def block(self, rows: slice) -> "Probe":
        """The same for a run of the points."""
        raise NotImplementedError

    def split(self, numbers_each: int) -> Iterator["Probe"]:
        """Blocks small enough that `numbers_each` numbers a point stay in the cache."""
        return (self.block(rows) for rows in blocks(self.x.shape[-2], numbers_each))


class HeldProbe(Probe):
    """A probe whose values are at hand, possibly as views of an ensemble's storage."""

    def __init__(
        self,
        x: Tensor | Callable[[], Tensor],
        mean: Tensor,
        features: Tensor,
        variance: Tensor | None = None,
    ) -> None:
        super().__init__(x)
        self.mean = mean
        self._features = features
        if variance is not None:
            self.variance = variance

    @cached_property
    def features(self) -> Tensor:
        return self._features.to(self.mean.dtype)

    def block(self, rows: slice) -> Probe:
        variance = self.__dict__.get("variance")
        return HeldProbe(
            self.x[..., rows, :],
            self.mean[..., rows],
            self._features[..., rows, :],
            None if variance is None else variance[..., rows],
        )


def join_features(parts: list[Tensor]) -> Tensor:
    """Feature blocks (..., n, M_l) side by side, with their batch dimensions broadcast."""
    shape = broadcast(*(part.shape[:-1] for part in parts))
    return torch.cat([part.expand(*shape, part.shape[-1]) for part in parts], dim=-1)


def collect(
    probes: Iterable[Probe], fn: Callable[[Probe], Iterable[Tensor]], size: int, dtype: torch.dtype
) -> list[Tensor]:
    """The tensors (..., n) that `fn` gives for each block, joined into tensors (..., size)."""
    results: list[Tensor] = []
    start = 0
    for probe in probes:
        parts = list(fn(probe))
        if not results:
            numbers = sum(math.prod(part.shape[:-1]) for part in parts)
            check_size((numbers, size), "The prediction", "Predict for fewer cases at a time.")
            results = [empty((*part.shape[:-1], size), dtype, part.device) for part in parts]
        stop = start + parts[0].shape[-1]
        for result, part in zip(results, parts, strict=True):
            result[..., start:stop] = part
        start = stop
    return results
