"""The default correction of the hybrid kernel."""

import math
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from .._modules import Hyperparameter


def squared_distance(a: Tensor, b: Tensor, diag: bool) -> Tensor:
    """From differences, a column at a time: exact for close points, and light on memory."""
    if not diag:
        a, b = a.unsqueeze(-2), b.unsqueeze(-3)
    total = (a[..., 0] - b[..., 0]).square()
    for column in range(1, a.shape[-1]):
        step = a[..., column] - b[..., column]
        total = torch.addcmul(total, step, step)
    return total


class SmoothAndRough(Kernel):
    """k = (Gaussian(r) + roughness Matern32(r / rough_length)) / (1 + roughness).

    A simulator's error may be as smooth as a polynomial or as rough as weather, and neither kernel
    suits both. The readings set the mixture. r is the distance in lengthscales, of which each
    input column has one; `axes` gives the input column behind each coordinate.
    """

    length = Hyperparameter()
    roughness = Hyperparameter()
    rough_length = Hyperparameter()

    def __init__(self, axes: tuple[int, ...] | None, like: Tensor) -> None:
        super().__init__(batch_shape=like.shape)
        self.axes = axes or (0,)
        cls, ones = type(self), torch.ones_like(like)[..., None, None]
        cls.length.register(self, 0.15 * ones.repeat_interleave(max(self.axes) + 1, dim=-1))
        cls.roughness.register(self, ones)
        cls.rough_length.register(self, 0.3 * ones)

    @property
    def is_stationary(self) -> bool:
        return True

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        length = torch.stack([self.length[..., axis] for axis in self.axes], dim=-1).to(x1.dtype)
        roughness, rough_length = (
            (value[..., 0] if diag else value).to(x1.dtype)
            for value in (self.roughness, self.rough_length)
        )
        squared = squared_distance(x1 / length, x2 / length, diag)
        r = squared.clamp_min(1e-30).sqrt() * (math.sqrt(3) / rough_length)
        rough = (1 + r) * torch.exp(-r.clamp_max(200))
        smooth = torch.exp(-0.5 * squared.clamp_max(400))  # far tails would be slow subnormals
        return torch.lerp(smooth, rough, roughness / (1 + roughness))
