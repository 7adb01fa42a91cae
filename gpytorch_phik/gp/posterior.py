"""What every posterior offers. `conditioning.condition` makes one."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from .._tensors import broadcast
from ..sources import Probe
from .covariance import Covariance
from .readings import Readings
from .solvers import Solver
from .updates import Updates

Normal = Callable[[int], Tensor]  # standard normal numbers (..., samples, width), given the width


class Posterior(Covariance):
    """A prior conditioned on readings. It is a covariance itself, and never changes.

    Each point has a short vector t(x), and the mean moves by c . t(x). Only the `coefficients` c
    depend on the readings' values, so a batch of them shares all the rest.
    """

    def __init__(self, prior: Covariance, readings: Readings, solver: Solver) -> None:
        super().__init__(prior.source)
        self.prior, self.readings, self.solver = prior, readings, solver
        coefficients = solver.coefficients(readings.residual)
        batch = broadcast(coefficients.shape[:-1], readings.batch_shape)
        self.coefficients = coefficients.expand(*batch, -1)

    @abstractmethod
    def moments(self, at: Probe) -> tuple[Tensor, Tensor]:
        """How far the mean moves from the prior's, and the variance: (..., n) each."""

    @abstractmethod
    def draw(self, x: Tensor | None, normal: Normal) -> Tensor:
        """Samples (..., samples, n) at inputs `x`, or without them in a member's shape."""

    @abstractmethod
    def updates(self) -> Updates:
        """The covariance, ready to take further sensors one at a time."""

    @abstractmethod
    def _rows(self) -> int:
        """How many numbers `moments` holds for each point."""

    @property
    def batch_shape(self) -> torch.Size:
        """That of the covariance."""
        return self.solver.batch_shape

    @property
    def mean_shape(self) -> torch.Size:
        """The mean's batch dimensions, which include the readings'."""
        return self.coefficients.shape[:-1]

    def predict(self, at: Probe) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation, without a gradient."""
        shift, variance = self.moments(at)
        return shift.add_(at.mean), variance.sqrt()

    def in_numpy(self) -> Callable[..., np.ndarray] | None:
        """`predict` as a closure that needs no torch, if there is one; see `Predictor`."""
        return None

    def alike(self, plain: "Posterior") -> "Posterior":
        """Another posterior of the same prior, wrapped as this one is."""
        return plain

    def log_prob(self) -> Tensor:
        """The readings' log marginal likelihood, (...)."""
        return self.solver.log_prob(self.readings.residual)

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Each reading minus its prediction from the others, and that error's variance.

        Both are (..., N), and NaN for a missing reading.
        """
        error, variance = self.solver.leave_one_out(self.readings.residual)
        missing = ~self.solver.observed
        return error.masked_fill(missing, math.nan), variance.masked_fill(missing, math.nan)

    def scratch(self, batch_shape: tuple[int, ...] = ()) -> int:
        return max(self.prior.scratch(batch_shape), self._own_scratch(batch_shape))

    def node_scratch(self) -> int:
        return max(self.source.node_scratch(), self._own_scratch(()))

    def _own_scratch(self, batch_shape: tuple[int, ...]) -> int:
        own = self._rows() * math.prod(broadcast(batch_shape, self.batch_shape))
        return max(own, math.prod(broadcast(batch_shape, self.mean_shape)))

    def detached(self) -> Covariance:
        return self

    def _contents(self) -> Iterator[object]:
        yield self
