"""What a source needs to know of a posterior, which is defined in a later layer."""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from .at_points import EnsembleAtPoints


class Predictor(Protocol):
    """A posterior, as far as `Source.predict` needs to know it."""

    @property
    def mean_shape(self) -> torch.Size:
        """The batch dimensions of the posterior mean."""

    def scratch(self, x: Tensor | None) -> int:
        """About how many numbers `predict` holds for each of the points `x`, or for each node."""

    def predict(self, at: EnsembleAtPoints) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation, (..., n) each."""

    def node_pass(self) -> Callable[[EnsembleAtPoints], Sequence[Tensor]]:
        """A function like `predict` for blocks of nodes, which may work in the runs' dtype."""

    def in_numpy(self) -> Callable[..., np.ndarray] | None:
        """`predict` as a function that needs NumPy alone, or None if there is no such function.

        It takes the prior's mean (n,), features (M, n) and variance (n,) and the nodes' numbers
        (n,). It returns the mean and the standard deviation, stacked as (2, ..., n).
        """
