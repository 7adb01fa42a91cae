"""Values that have a number but no position."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._tensors import to_work
from ._geometry import Geometry
from .base import Domain


class Indices(Domain):
    """n unrelated numbers, such as values of linear functionals. Number i is at position i."""

    def __init__(self, n: int) -> None:
        geometry = Geometry(np.array([[0.0], [n - 1.0]]))
        super().__init__((n,), geometry, np.zeros(1), torch.device("cpu"))

    def state(self) -> dict[str, Any]:
        return {"kind": "indices", "n": self.size}

    def __repr__(self) -> str:
        return f"Indices({self.size})"

    def _nodes(self, index: Tensor) -> Tensor:
        return to_work(torch.where(index < 0, index + self.size, index))[..., None]

    def _spacing(self) -> np.ndarray:
        return np.ones(1)

    def _locate(self, x: Tensor, eps: np.ndarray, clamp: bool) -> tuple[Tensor, Tensor, Tensor]:
        index = x.detach().round().clamp(0, self.size - 1)
        return index.long(), 1 + 0 * x, (index == x)[:, 0]

    def _gap_text(self) -> str:
        return "These values are numbered, so only whole numbers are positions."


class Parameters(Indices):
    """n inputs of a simulator. Unlike the nodes of a field, each has units of its own."""

    def state(self) -> dict[str, Any]:
        return {"kind": "parameters", "n": self.size}

    def __repr__(self) -> str:
        return f"Parameters({self.size})"
