"""Covariance functions as conditioning sees them: of probes, and in working precision."""

import math

import torch
from torch import Tensor

from .._tensors import broadcast, identical, to_work
from ..ensembles import Ensemble, Probe


class Covariance:
    """k(a, b) between the points of two probes of `ensemble`.

    This class is the ensemble's own covariance, phi(a) . phi(b). A subclass that stays low-rank
    overrides `factor` and `combine`. One that does not sets `low_rank` to False and overrides
    `__call__`, `paired` and `diagonal`.
    """

    low_rank = True

    def __init__(self, ensemble: Ensemble) -> None:
        self.ensemble = ensemble

    @property
    def batch_shape(self) -> torch.Size:
        return self.ensemble.batch_shape

    def factor(self, at: Probe) -> Tensor:
        """F (..., n, r), such that the covariance is F F'."""
        return at.features

    def combine(self, at: Probe, weights: Tensor) -> Tensor:
        """`weights` (..., k, r) times F', as (..., k, n), without forming F where that is slow."""
        return at.project(weights)

    def __call__(self, a: Probe, b: Probe) -> Tensor:
        """The matrix (..., n_a, n_b). Let `a` be the smaller set."""
        return self.combine(b, self.factor(a))

    def paired(self, a: Probe, b: Probe) -> Tensor:
        """k(a_i, b_i), (..., n)."""
        return (self.factor(a) * self.factor(b)).sum(-1)

    def diagonal(self, at: Probe) -> Tensor:
        """k(x_i, x_i), (..., n)."""
        return at.variance

    def scratch(self, batch_shape: tuple[int, ...] = ()) -> int:
        """About how many numbers an evaluation holds for each point, to size the blocks by."""
        batch = broadcast(batch_shape, self.batch_shape)
        return (sum(self.ensemble._members) or 256) * math.prod(batch)

    def parameters(self) -> list[Tensor]:
        """The tensors on which the covariance depends, and that may change."""
        return self.ensemble._parameters()

    def options(self) -> list:
        """The same for plain values."""
        return []

    def same_as(self, other: "Covariance") -> bool:
        """Whether both are the same function, by how they are made."""
        made = [(type(one), one.ensemble, one.options()) for one in (self, other)]
        return made[0] == made[1] and identical(self.parameters(), other.parameters())

    def detached(self) -> "Covariance":
        """A snapshot that carries no gradient to the parameters and ignores later changes."""
        return self


class Scaled(Covariance):
    """A covariance times a factor (...) that is not negative."""

    def __init__(self, base: Covariance, scale: Tensor) -> None:
        super().__init__(base.ensemble)
        self.base, self.scale, self.low_rank = base, to_work(scale), base.low_rank

    @property
    def batch_shape(self) -> torch.Size:
        return broadcast(self.base.batch_shape, self.scale.shape)

    def factor(self, at: Probe) -> Tensor:
        return self.base.factor(at) * self.scale.sqrt()[..., None, None]

    def combine(self, at: Probe, weights: Tensor) -> Tensor:
        return self.base.combine(at, weights * self.scale.sqrt()[..., None, None])

    def __call__(self, a: Probe, b: Probe) -> Tensor:
        return self.base(a, b) * self.scale[..., None, None]

    def paired(self, a: Probe, b: Probe) -> Tensor:
        return self.base.paired(a, b) * self.scale[..., None]

    def diagonal(self, at: Probe) -> Tensor:
        return self.base.diagonal(at) * self.scale[..., None]

    def parameters(self) -> list[Tensor]:
        return [self.scale, *self.base.parameters()]

    def options(self) -> list:
        return [type(self.base), *self.base.options()]

    def detached(self) -> Covariance:
        return Scaled(self.base.detached(), self.scale.detach().clone())
