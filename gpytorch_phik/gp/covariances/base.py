"""Covariance functions as conditioning sees them: between sets of points, in working precision."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from ..._tensors import broadcast, free_to_read, to_work
from ...sources import EnsembleAtPoints, Source
from ...sources.at_points import Ingredients
from ..linalg.split import SplitCovariance
from .random_features import NEGLIGIBLE, RandomFeatures, RandomStream, Unsampleable, of_factor


def batch_size(shape: tuple[int, ...], x: Tensor | None) -> int:
    """The number of elements, once a batch of `shape` is broadcast with that of any points `x`."""
    return broadcast(shape, () if x is None else x.shape[:-2]).numel()


class Covariance(ABC):
    """k(a, b), where `a` and `b` are what `source.at` gives for two sets of points.

    A subclass gives `cross` and `paired`, whose results need only broadcast to their shapes. It
    keeps all that it depends on in its attributes: tensors, plain values and other covariances.
    That is how a cache knows when it has changed.
    """

    def __init__(self, source: Source) -> None:
        self.source = source

    @abstractmethod
    def cross(self, a: EnsembleAtPoints, b: EnsembleAtPoints) -> Tensor:
        """The matrix (..., n_a, n_b). Let `a` be the smaller set."""

    @abstractmethod
    def paired(self, a: EnsembleAtPoints, b: EnsembleAtPoints) -> Tensor:
        """k(a_i, b_i), (..., n)."""

    def diagonal(self, at: EnsembleAtPoints) -> Tensor:
        """k(x_i, x_i), (..., n)."""
        return self.paired(at, at)

    def cross_values(self, a: EnsembleAtPoints, b: EnsembleAtPoints) -> Tensor:
        """`cross` for a caller that wants no derivative, which lets the terms add up in place."""
        single = len(a.shape) == len(b.shape) == 1 and not self.batch_shape
        if not (single and free_to_read(b.mean) and a.shape[0] and b.shape[0]):
            return self.cross(a, b)
        total = b.mean.new_zeros(a.shape[0], b.shape[0], dtype=b.dtype)
        with torch.no_grad():
            self.add_cross(total, a, b, 1.0)
        return total

    def add_cross(
        self, total: Tensor, a: EnsembleAtPoints, b: EnsembleAtPoints, scale: float
    ) -> None:
        """total += scale cross(a, b), on the CPU and without a batch. An override is for speed."""
        total.add_(self.cross(a, b), alpha=scale)

    def constant(self) -> float | None:
        """Its value, if it is known to be the same for all pairs. As `add_cross`, for speed."""
        return None

    @property
    def batch_shape(self) -> torch.Size:
        return broadcast(self.source.batch_shape, *(p.batch_shape for p in self._parts.values()))

    @property
    def terms(self) -> tuple["Covariance", ...]:
        """The covariances that add up to this one: for a hybrid, the physics and the correction."""
        return (self,)

    def low_rank_parts(self, at: EnsembleAtPoints) -> list[Tensor]:
        """Factors F (..., n, r), such that a covariance remains when each F F' is taken away."""
        return []

    def split(self, at: EnsembleAtPoints) -> SplitCovariance:
        """The matrix at these points, with its terms of low rank kept apart as a factor."""
        return SplitCovariance(None, self.cross(at, at))

    def random_features(
        self, at: EnsembleAtPoints, stream: RandomStream
    ) -> Iterator[RandomFeatures]:
        """Features whose products add up, on average, to the covariance.

        What it takes from the `stream` must not depend on the points.
        """
        raise Unsampleable(type(self).__name__)

    def pruned(self) -> "Covariance":
        """With zero for each term whose scale is negligible, for work that is approximate."""
        return self.map(lambda part: part.pruned())

    def map(self, fn: Callable[["Covariance"], "Covariance"]) -> "Covariance":
        """A copy with `fn` of each covariance that it is directly made of."""
        other = copy.copy(self)
        vars(other).update({name: fn(part) for name, part in self._parts.items()})
        return other

    def batch_element(
        self, shape: torch.Size, index: tuple[int, ...], source: Source
    ) -> "Covariance":
        """One element of the batch, once broadcast to `shape`. `source` is that element's."""
        other = copy.copy(self)
        parts = {
            name: part.batch_element(shape, index, source) for name, part in self._parts.items()
        }
        vars(other).update(parts, source=source)
        return other

    def scaled(self, scale: Tensor) -> "Covariance":
        """The covariance times a factor (...) that is not negative."""
        return Scaled(self, scale)

    def scratch(self, x: Tensor | None) -> int:
        """About how many numbers an evaluation holds for each point, to size the blocks by.

        The points are `x` (..., n, d), or if that is None the nodes, which may be cheaper to read.
        """
        if x is None:
            return self.source.node_scratch()
        return (sum(self.source.levels) or 256) * batch_size(self.batch_shape, x)

    def ingredients(self) -> Ingredients:
        """All that it depends on, for a cache to compare: plain values, and tensors."""
        contents = list(self._contents())
        tensors = [item for item in contents if isinstance(item, Tensor)]
        plain = [item for item in contents if not isinstance(item, Tensor)]
        return plain, [*tensors, *self.source.parameters()]

    def detached(self) -> "Covariance":
        """A snapshot that carries no gradient to hyperparameters and ignores later changes."""
        other = copy.copy(self)
        tensors = {k: v.detach().clone() for k, v in vars(self).items() if isinstance(v, Tensor)}
        vars(other).update(tensors, **{name: part.detached() for name, part in self._parts.items()})
        return other

    @property
    def _parts(self) -> dict[str, "Covariance"]:
        return {name: part for name, part in vars(self).items() if isinstance(part, Covariance)}

    def _contents(self) -> Iterator[object]:
        yield type(self)
        for value in vars(self).values():
            yield from value._contents() if isinstance(value, Covariance) else [value]


class LowRank(Covariance):
    """F F', for a factor F with few columns. Conditioning then works with F alone."""

    @abstractmethod
    def factor(self, at: EnsembleAtPoints) -> Tensor:
        """F (..., n, r)."""

    @abstractmethod
    def combine(self, at: EnsembleAtPoints, weights: Tensor) -> Tensor:
        """`weights` (..., k, r) times F', as (..., k, n), without forming F where that is slow."""

    def cross(self, a: EnsembleAtPoints, b: EnsembleAtPoints) -> Tensor:
        return self.combine(b, self.factor(a))

    def paired(self, a: EnsembleAtPoints, b: EnsembleAtPoints) -> Tensor:
        return (self.factor(a) * self.factor(b)).sum(-1)

    def low_rank_parts(self, at: EnsembleAtPoints) -> list[Tensor]:
        return [self.factor(at)]

    def split(self, at: EnsembleAtPoints) -> SplitCovariance:
        return SplitCovariance(self.factor(at), None)

    def random_features(
        self, at: EnsembleAtPoints, stream: RandomStream
    ) -> Iterator[RandomFeatures]:
        yield of_factor(self.factor(at), stream)

    def scaled(self, scale: Tensor) -> "LowRank":
        return ScaledLowRank(self, scale)


class Empirical(LowRank):
    """The runs' own covariance, phi(a) . phi(b)."""

    def cross(self, a: EnsembleAtPoints, b: EnsembleAtPoints) -> Tensor:
        compute = partial(super().cross, a, b)
        return a.kept(compute, self.ingredients) if a is b else compute()

    def factor(self, at: EnsembleAtPoints) -> Tensor:
        return at.features

    def combine(self, at: EnsembleAtPoints, weights: Tensor) -> Tensor:
        return at.project(weights)

    def diagonal(self, at: EnsembleAtPoints) -> Tensor:
        return at.variance


class Zero(Covariance):
    """What `Covariance.pruned` leaves of a term."""

    def cross(self, a: EnsembleAtPoints, b: EnsembleAtPoints) -> Tensor:
        return a.mean.new_zeros(a.x.shape[-2], 1, dtype=b.dtype)

    def paired(self, a: EnsembleAtPoints, b: EnsembleAtPoints) -> Tensor:
        return a.mean.new_zeros(a.x.shape[-2])

    def random_features(
        self, at: EnsembleAtPoints, stream: RandomStream
    ) -> Iterator[RandomFeatures]:
        return iter(())


class Scaled(Covariance):
    """What `Covariance.scaled` gives."""

    def __init__(self, base: Covariance, scale: Tensor) -> None:
        super().__init__(base.source)
        self.base, self.scale = base, to_work(scale)

    @property
    def batch_shape(self) -> torch.Size:
        return broadcast(self.base.batch_shape, self.scale.shape)

    def cross(self, a: EnsembleAtPoints, b: EnsembleAtPoints) -> Tensor:
        matrix = self.base.cross(a, b)
        return matrix * self.scale.to(torch.promote_types(matrix.dtype, b.dtype))[..., None, None]

    def add_cross(
        self, total: Tensor, a: EnsembleAtPoints, b: EnsembleAtPoints, scale: float
    ) -> None:
        self.base.add_cross(total, a, b, scale * float(self.scale))

    def paired(self, a: EnsembleAtPoints, b: EnsembleAtPoints) -> Tensor:
        return self.base.paired(a, b) * self.scale[..., None]

    def diagonal(self, at: EnsembleAtPoints) -> Tensor:
        return self.base.diagonal(at) * self.scale[..., None]

    def low_rank_parts(self, at: EnsembleAtPoints) -> list[Tensor]:
        return [part * self.scale.sqrt()[..., None, None] for part in self.base.low_rank_parts(at)]

    def split(self, at: EnsembleAtPoints) -> SplitCovariance:
        return self.base.split(at).scaled(self.scale)

    def random_features(
        self, at: EnsembleAtPoints, stream: RandomStream
    ) -> Iterator[RandomFeatures]:
        for features in self.base.random_features(at, stream):
            yield features.scaled(self.scale.sqrt().unsqueeze(-1))

    def pruned(self) -> Covariance:
        return self if (self.scale > NEGLIGIBLE).any() else Zero(self.source)

    def batch_element(
        self, shape: torch.Size, index: tuple[int, ...], source: Source
    ) -> Covariance:
        return self.base.batch_element(shape, index, source).scaled(self.scale.expand(shape)[index])


class ScaledLowRank(Scaled, LowRank):
    """What `LowRank.scaled` gives."""

    base: LowRank

    def factor(self, at: EnsembleAtPoints) -> Tensor:
        return self.base.factor(at) * self.scale.sqrt()[..., None, None]

    def combine(self, at: EnsembleAtPoints, weights: Tensor) -> Tensor:
        return self.base.combine(at, weights * self.scale.sqrt()[..., None, None])


class _Combined(Covariance):
    def __init__(self, first: Covariance, second: Covariance) -> None:
        super().__init__(first.source)
        self.first, self.second = first, second

    @abstractmethod
    def _join(self, first: Tensor, second: Tensor) -> Tensor: ...

    def cross(self, a: EnsembleAtPoints, b: EnsembleAtPoints) -> Tensor:
        return self._join(self.first.cross(a, b), self.second.cross(a, b))

    def paired(self, a: EnsembleAtPoints, b: EnsembleAtPoints) -> Tensor:
        return self._join(self.first.paired(a, b), self.second.paired(a, b))

    def diagonal(self, at: EnsembleAtPoints) -> Tensor:
        return self._join(self.first.diagonal(at), self.second.diagonal(at))


class Sum(_Combined):
    """first + second."""

    @property
    def terms(self) -> tuple[Covariance, ...]:
        return self.first, self.second

    def _join(self, first: Tensor, second: Tensor) -> Tensor:
        return first + second

    def add_cross(
        self, total: Tensor, a: EnsembleAtPoints, b: EnsembleAtPoints, scale: float
    ) -> None:
        for term in self.terms:
            term.add_cross(total, a, b, scale)

    def low_rank_parts(self, at: EnsembleAtPoints) -> list[Tensor]:
        return [*self.first.low_rank_parts(at), *self.second.low_rank_parts(at)]

    def split(self, at: EnsembleAtPoints) -> SplitCovariance:
        return self.first.split(at).plus(self.second.split(at))

    def random_features(
        self, at: EnsembleAtPoints, stream: RandomStream
    ) -> Iterator[RandomFeatures]:
        yield from self.first.random_features(at, stream)
        yield from self.second.random_features(at, stream)


class Product(_Combined):
    """The Schur product, entry by entry: a covariance times a taper, or times an amplitude."""

    def _join(self, first: Tensor, second: Tensor) -> Tensor:
        return first * second

    def add_cross(
        self, total: Tensor, a: EnsembleAtPoints, b: EnsembleAtPoints, scale: float
    ) -> None:
        if (factor := self.second.constant()) is not None:
            self.first.add_cross(total, a, b, scale * factor)
        else:
            total.addcmul_(self.first.cross_values(a, b), self.second.cross(a, b), value=scale)

    def constant(self) -> float | None:
        first, second = self.first.constant(), self.second.constant()
        return None if first is None or second is None else first * second

    def split(self, at: EnsembleAtPoints) -> SplitCovariance:
        return self.first.split(at).times(self.second.split(at))

    def random_features(
        self, at: EnsembleAtPoints, stream: RandomStream
    ) -> Iterator[RandomFeatures]:
        for first in self.first.random_features(at, stream):
            for second in self.second.random_features(at, stream):
                yield first.times(second, stream)
