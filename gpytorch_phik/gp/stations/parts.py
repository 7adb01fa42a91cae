"""Parts of a record's posterior, in the form in which a source evaluates them."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from ...sources import EnsembleAtPoints
from ..covariances.pairs import cross_matrix
from ..linalg.rounding import Pass
from .posterior import StationPosterior


class PartPredictor(ABC):
    """A `Predictor` of something other than the field, whose batch is `mean_shape`."""

    def __init__(self, posterior: StationPosterior, mean_shape: tuple[int, ...] = ()) -> None:
        self.posterior, self.mean_shape = posterior, torch.Size(mean_shape)

    @abstractmethod
    def predict(self, at: EnsembleAtPoints) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation."""

    def scratch(self, x: Tensor | None) -> int:
        return self.posterior.scratch(x)

    def node_pass(self) -> Pass:
        return self.predict

    def in_numpy(self) -> None:
        return None


class LastingPredictor(PartPredictor):
    """The lasting error b."""

    def predict(self, at: EnsembleAtPoints) -> tuple[Tensor, Tensor]:
        lasting = self.posterior.prior.second
        columns = cross_matrix(lasting, self.posterior.readings.sensors, at)
        mean, variance = self.posterior.shared.moments(columns, lasting.diagonal(at))
        return mean, variance.sqrt()
