"""A posterior covariance less one rank-one term v v' for each new sensor.

For a sensor at z, v(x) = k(x, z) / sqrt(k(z, z) + noise), with k the covariance so far. No v is
stored over the field: each is kept as the few numbers that give it at any point.
"""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from ..._tensors import work_dtype
from ...sources.at_points import EnsembleAtPoints, joined
from ..covariances.base import Covariance, LowRank
from ..linalg.solvers import DENSE_FLOOR, noise_floor
from ..linalg.triangular import solve_lower


class Updates(ABC):
    """The terms of the `count` sensors added so far."""

    count = 0

    @abstractmethod
    def add(self, sensor: EnsembleAtPoints, noise: Tensor) -> None:
        """Take a sensor at one point, whose noise is positive."""

    @abstractmethod
    def terms(self, at: EnsembleAtPoints, start: int = 0) -> Tensor:
        """v(x) for the sensors from number `start` on, (count - start, n)."""

    @abstractmethod
    def least_noise(self, dtype: torch.dtype) -> float:
        """What the solver reads zero noise as, relative to the prior variance."""


class LowRankUpdates(Updates):
    """In the members' space: v(x) = w . phi(x), and the weights' covariance is R'R.

    R takes Potter's square-root update, which stays semi-definite down to zero noise. Writing to
    all of R would take most of a step's time, so a few updates are kept beside it.
    """

    def __init__(self, prior: LowRank, root: Tensor) -> None:
        self.prior, self._root = prior, root.contiguous()
        self.weights = self._right = root[:0]
        self._left = root.mT[:0]
        # Before any reading R is the identity, and the products with it can be left out.
        ones = root.shape[0] == root.shape[1] and bool((root.diagonal() == 1).all())
        self._is_identity = ones and int(root.count_nonzero()) == len(root)

    @property
    def root(self) -> Tensor:
        if len(self._left):
            self._root = torch.addmm(self._root, self._left.mT, self._right, alpha=-1)
            self._left, self._right = self._left[:0], self._right[:0]
            self._is_identity = False
        return self._root

    def add(self, sensor: EnsembleAtPoints, noise: Tensor) -> None:
        root = self._root if len(self._left) < 32 else self.root
        features = self.prior.factor(sensor)[0].contiguous()
        seen = features if self._is_identity else root @ features
        seen = seen - (self._right @ features) @ self._left
        spread = (seen @ seen + noise).sqrt()
        weights = seen if self._is_identity else seen @ root
        weights = (weights - (self._left @ seen) @ self._right) / spread
        self._left = torch.cat([self._left, (seen / (spread + noise.sqrt()))[None]])
        self._right, self.weights = (
            torch.cat([old, weights[None]]) for old in (self._right, self.weights)
        )
        self.count += 1

    def terms(self, at: EnsembleAtPoints, start: int = 0) -> Tensor:
        return self.prior.combine(at, self.weights[start:])

    def least_noise(self, dtype: torch.dtype) -> float:
        return noise_floor(dtype)


class DenseUpdates(Updates):
    """For any covariance: v = L^-1 k(Z, x), where the Cholesky factor L gains a row a sensor."""

    def __init__(self, covariance: Covariance) -> None:
        self._covariance, device = covariance, covariance.source.device
        self._lower = torch.zeros(0, 0, dtype=work_dtype(device), device=device)
        self._sensors: list[EnsembleAtPoints] = []

    def add(self, sensor: EnsembleAtPoints, noise: Tensor) -> None:
        row = self.terms(sensor)[:, 0]
        left = (self._covariance.diagonal(sensor) - row @ row).clamp_min(0.0)
        self._lower = torch.nn.functional.pad(self._lower, (0, 1, 0, 1))
        self._lower[-1] = torch.cat([row, (left + noise).sqrt()])
        self._sensors = [*self._sensors, sensor]
        self._all = joined(self._sensors)
        self.count += 1

    def terms(self, at: EnsembleAtPoints, start: int = 0) -> Tensor:
        if not self.count:
            return self._lower.new_zeros(0, at.x.shape[-2])
        columns = self._covariance.cross(self._all, at)
        return solve_lower(self._lower, columns)[start:]

    def least_noise(self, dtype: torch.dtype) -> float:
        return DENSE_FLOOR * torch.finfo(self._lower.dtype).eps
