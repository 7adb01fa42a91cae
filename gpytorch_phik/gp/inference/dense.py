"""The posterior of any covariance, through the readings' N x N Cholesky factor."""

import torch
from torch import Tensor

from ..._derivatives import values_suffice
from ..._tensors import broadcast, product, to_work
from ...sources import EnsembleAtPoints
from ..covariances.base import Covariance, batch_size
from ..linalg.present import PresentSolver
from ..linalg.solvers import DenseSolver, Solver, apply
from ..observations.readings import Readings
from .posterior import Conditioning, Posterior

# Numerical.
MOST_JOINT = 2048  # points that are sampled by the Cholesky factor of their covariance


class DensePosterior(Posterior):
    """t(x) = L^-1 k(X, x), and the variance is k(x, x) - |t|^2."""

    solver: DenseSolver | PresentSolver

    def __init__(
        self,
        prior: Covariance,
        readings: Readings,
        solver: Solver,
        conditioning: Conditioning,
        sensors: EnsembleAtPoints,
    ) -> None:
        """`sensors` are those that the solver has rows for."""
        super().__init__(prior, readings, solver, conditioning)
        self._sensors = sensors

    def _project(self, at: EnsembleAtPoints) -> Tensor:
        return self.solver.whiten(self.prior.cross(self._sensors, at))

    def scratch(self, x: Tensor | None) -> int:
        """Covariances without a batch add up in place. With one, each term is a matrix."""
        priors = batch_size(broadcast(self.prior.batch_shape, self._sensors.x.shape[:-2]), x)
        matrices = max(4 * priors if priors > 1 else 1, batch_size(self.batch_shape, x))
        return max(super().scratch(x), matrices * self._sensors.x.shape[-2])

    def _variance(self, at: EnsembleAtPoints, projection: Tensor) -> Tensor:
        """Where no derivative is taken, this overwrites the `projection`."""
        squares = projection.square_() if values_suffice() else projection.square()
        return (self.prior.diagonal(at) - squares.sum(-2)).clamp_min(0.0)

    def moments(self, at: EnsembleAtPoints) -> tuple[Tensor, Tensor]:
        if values_suffice():
            projection = self.solver.whiten_values(self.prior.cross_values(self._sensors, at))
        else:
            projection = self._project(at)
        return to_work(apply(projection.mT, self.coefficients)), self._variance(at, projection)

    def diagonal(self, at: EnsembleAtPoints) -> Tensor:
        return self._variance(at, self._project(at))

    def paired(self, a: EnsembleAtPoints, b: EnsembleAtPoints) -> Tensor:
        return self.prior.paired(a, b) - (self._project(a) * self._project(b)).sum(-2)

    def cross(self, a: EnsembleAtPoints, b: EnsembleAtPoints) -> Tensor:
        prior, left = self.prior.cross(a, b), self._project(a)
        if a is not b:
            return prior - product(left.mT, self._project(b))
        # The subtraction is exact only to the prior's rounding; this keeps it semi-definite.
        slack = 100 * torch.finfo(prior.dtype).eps * prior.diagonal(dim1=-2, dim2=-1).detach()
        return prior - left.mT @ left + torch.diag_embed(slack)

    def _prefers_paths(self, count: int) -> bool:
        return count > MOST_JOINT
