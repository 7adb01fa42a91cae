"""Posteriors of a low-rank prior F F', which are posteriors of the weights on F's columns."""

from __future__ import annotations  # or a closure's annotations would bring torch to the workers

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import numpy as np
from torch import Tensor

from ..._tensors import product, to_work
from ...sources import EnsembleAtPoints
from ..covariances.base import Empirical, LowRank, batch_size
from ..linalg.rounding import Pass
from ..linalg.solvers import WeightSolver
from .paths import Paths, StandardNormals
from .posterior import Posterior
from .updates import LowRankUpdates

Array = TypeVar("Array", Tensor, np.ndarray)


class LowRankPosterior(Posterior, LowRank):
    """t(x) = B F(x)' for the solver's basis B, and the covariance is F R'R F' for a `root` R."""

    prior: LowRank
    solver: WeightSolver

    @property
    @abstractmethod
    def root(self) -> Tensor:
        """R (..., r, M)."""

    @property
    @abstractmethod
    def variance_parts(self) -> list[tuple[Tensor, Tensor]]:
        """Roots R and sizes (...), such that the variance is the sum of size |R F(x)'|^2.

        Empty if it follows from t(x), which costs nothing more.
        """

    @property
    def weights(self) -> Tensor:
        """The weights' posterior mean, (..., M)."""
        return product(self.coefficients.unsqueeze(-2), self.solver.basis).squeeze(-2)

    def factor(self, at: EnsembleAtPoints) -> Tensor:
        return self.prior.combine(at, self.root).mT

    def combine(self, at: EnsembleAtPoints, weights: Tensor) -> Tensor:
        return self.prior.combine(at, product(weights, self.root))

    def moments(self, at: EnsembleAtPoints) -> tuple[Tensor, Tensor]:
        return self._moments(at, self.coefficients)

    def diagonal(self, at: EnsembleAtPoints) -> Tensor:
        # Zeros for one mean cost next to nothing, whatever the readings' batch.
        return self._moments(at, self.coefficients.new_zeros(self.coefficients.shape[-1]))[1]

    def _moments(self, at: EnsembleAtPoints, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        solver = self.solver
        formula = _formula(
            product,
            coefficients.to(at.dtype),
            solver.basis,
            self.variance_parts,
            solver.subtractive,
        )
        shift, variance = formula(
            lambda rows: self.prior.combine(at, rows).to(at.dtype), partial(self.prior.diagonal, at)
        )
        return to_work(shift), to_work(variance)

    def scratch(self, x: Tensor | None) -> int:
        rows = [self.coefficients.shape[-1], *(root.shape[-2] for root, _ in self.variance_parts)]
        return max(super().scratch(x), max(rows) * batch_size(self.batch_shape, x))

    def in_numpy(self) -> Callable[..., np.ndarray] | None:
        if not isinstance(self.prior, Empirical):
            return None
        coefficients, basis = _host(self.coefficients), _host(self.solver.basis)
        variance_parts = [(_host(root), _host(size)) for root, size in self.variance_parts]
        formula = _formula(np.matmul, coefficients, basis, variance_parts, self.solver.subtractive)

        def predict(
            mean: np.ndarray, features: np.ndarray, prior: np.ndarray, nodes: np.ndarray
        ) -> np.ndarray:
            shift, variance = formula(lambda rows: rows @ features, lambda: prior)
            return np.stack(np.broadcast_arrays(mean + shift, np.sqrt(variance)))

        return predict

    def covariance_of_sums(self, at: EnsembleAtPoints, weights: Tensor) -> Tensor:
        sums = product(product(weights, self.prior.factor(at)), self.root.mT)
        return sums @ sums.mT

    def paths(self, normal: StandardNormals) -> Paths:
        root = self.root
        weights = product(normal(root.shape[-2]), root) + self.weights.unsqueeze(-2)
        return lambda at: self.prior.combine(at, weights) + at.mean.unsqueeze(-2)

    def _sampling_pass(self, paths: Paths, count: int) -> Pass:
        return lambda at: [paths(at)]

    def per_pattern(
        self, fn: Callable[[LowRankPosterior], Sequence[Tensor]], event_dims: Sequence[int]
    ) -> list[Tensor]:
        """`fn` of this posterior. One with gaps gives it a few patterns at a time, and joins them.

        So `fn` may hold a matrix for each pattern. Its results have so many `event_dims`.
        """
        return list(fn(self))

    def updates(self) -> LowRankUpdates:
        return LowRankUpdates(self.prior, self.root)


class KrigingPosterior(LowRankPosterior):
    """The paper's posterior. Its variance is k(x, x) - |t|^2, or |t|^2 where N >= M."""

    @property
    def root(self) -> Tensor:
        return self.solver.root

    @property
    def variance_parts(self) -> list[tuple[Tensor, Tensor]]:
        return []


def _formula(
    multiply: Callable[[Array, Array], Array],
    coefficients: Array,
    basis: Array,
    variance_parts: list[tuple[Array, Array]],
    subtractive: bool,
) -> Callable[[Callable[[Array], Array], Callable[[], Array]], tuple[Array, Array]]:
    """The mean's shift and the variance, in torch or in NumPy, from F' and the prior variance.

    It is a closure, which Dask ships by value to workers that have neither torch nor this package.
    """

    def moments(
        project: Callable[[Array], Array], prior: Callable[[], Array]
    ) -> tuple[Array, Array]:
        t = project(basis)
        if t.ndim == 2:
            shift = coefficients @ t
        else:
            shift = multiply(coefficients[..., None, :], t)[..., 0, :]
        if variance_parts:
            parts = [
                (project(root) ** 2).sum(-2) * size[..., None] for root, size in variance_parts
            ]
            return shift, sum(parts[1:], parts[0])
        explained = (t**2).sum(-2)
        return shift, (prior() - explained).clip(min=0.0) if subtractive else explained

    return moments


def _host(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().double().numpy()
