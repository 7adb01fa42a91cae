"""The default correction of the hybrid kernel."""

import math
from functools import partial
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from .._derivatives import in_transform, through_autograd
from .._tensors import LOG2E, broadcast, decay
from ..gp.covariances.in_place import PairBlocks
from ..plugin.hyperparameter import Hyperparameter


class SmoothAndRough(Kernel):
    """k = (Gaussian(r) + roughness Matern(r / rough_length)) / (1 + roughness).

    A simulator's error may be as smooth as a polynomial or as rough as weather, and neither kernel
    suits both. The readings set the mixture. r is the distance in lengthscales, of which each
    input column has one.

    Args:
        axes: The input column behind each coordinate that the kernel sees. A periodic column is
            seen as two coordinates on a circle, which share its lengthscale. A single entry stands
            for all coordinates.
        like: A tensor with the batch shape, dtype and device of the hyperparameters.

    Attributes:
        nu: The Matern kernel's smoothness, 1.5 or 0.5.
    """

    length = Hyperparameter()
    roughness = Hyperparameter()
    rough_length = Hyperparameter()

    def __init__(self, axes: tuple[int, ...], like: Tensor) -> None:
        super().__init__(batch_shape=like.shape)
        self.axes, self.nu = axes, 1.5
        cls, ones = type(self), torch.ones_like(like)[..., None, None]
        cls.length.register(self, 0.15 * ones.repeat_interleave(max(self.axes) + 1, dim=-1))
        cls.roughness.register(self, ones)
        cls.rough_length.register(self, 0.3 * ones)

    @property
    def is_stationary(self) -> bool:
        return True

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        length, roughness, rough_length = (
            value.to(x1.dtype) for value in (self.length, self.roughness, self.rough_length)
        )
        u, v = (x1.unsqueeze(-2), x2.unsqueeze(-2 if diag else -3))
        # The squares come before the lengths, so that a batch of lengths shares them.
        axes = self.axes if len(self.axes) > 1 else self.axes * x1.shape[-1]
        columns = zip(axes, u.unbind(-1), v.unbind(-1), strict=True)
        rates = length.pow(-2).unsqueeze(-1).unbind(-2)
        terms = [((a - b).square(), rates[axis]) for axis, a, b in columns]
        squared = torch.mul(*terms[0])
        for square, rate in terms[1:]:
            squared = torch.addcmul(squared, square, rate)
        if torch.is_grad_enabled() and not in_transform():
            squared = squared.expand(broadcast(squared.shape, roughness.shape, rough_length.shape))
            matrix = _WithGradient.apply(squared, roughness, rough_length, self.nu)
        else:
            matrix = smooth_and_rough(squared, roughness, rough_length, self.nu)
        return matrix[..., 0] if diag else matrix

    def add_to(self, total: Tensor, x1: Tensor, x2: Tensor, scale: float) -> None:
        """total += scale k(x1, x2) in place, without a batch or a gradient."""
        lengths, roughness = self.length.flatten().tolist(), float(self.roughness)
        rough_length, pairs = float(self.rough_length), PairBlocks(x1, x2, self.axes)
        add_rough = pairs.add_matern32 if self.nu == 1.5 else pairs.add_exponential
        for rows in pairs:
            pairs.measure(lengths)
            pairs.add_gaussian(total[rows], scale / (1 + roughness))
            add_rough(total[rows], scale * roughness / (1 + roughness), rough_length)


def smooth_and_rough(squared: Tensor, roughness: Tensor, rough_length: Tensor, nu: float) -> Tensor:
    """The kernel's value at a `squared` distance in lengthscales."""
    squared = squared.clamp_min(1e-30)
    r = squared * squared.rsqrt() * (math.sqrt(2 * nu) / rough_length)  # faster than sqrt
    rough = decay(r * -LOG2E)
    rough = (1 + r) * rough if nu == 1.5 else rough
    return torch.lerp(decay(squared * (-0.5 * LOG2E)), rough, roughness / (1 + roughness))


class _WithGradient(torch.autograd.Function):
    """`smooth_and_rough`, with its gradient in closed form.

    Let q be the squared distance, and r = c sqrt(q) for c = sqrt(2 nu) / rough_length. Then
    k = (1 - w) G + w R, for G = exp(-q / 2), the Matern kernel R and w = roughness / (1 +
    roughness). R has the slope -c^2 S / 2 in q, where S is exp(-r), or exp(-r) / r for nu = 0.5.
    """

    @staticmethod
    def forward(
        ctx: Any, squared: Tensor, roughness: Tensor, rough_length: Tensor, nu: float
    ) -> Tensor:
        r = squared.clamp_min(1e-30).sqrt_().mul_(math.sqrt(2 * nu) / rough_length)
        gaussian, rough = decay(squared * (-0.5 * LOG2E)), decay(r * -LOG2E)
        if nu == 1.5:
            slope, rough = rough, torch.addcmul(rough, r, rough, out=r)
        else:
            slope = (rough / r).masked_fill_(squared < 1e-30, 0.0)
        ctx.nu, difference = nu, rough.sub_(gaussian)
        ctx.save_for_backward(squared, roughness, rough_length, gaussian, slope, difference)
        return torch.addcmul(gaussian, difference, roughness / (1 + roughness))

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        *inputs, gaussian, slope, difference = ctx.saved_tensors
        if torch.is_grad_enabled():
            return *through_autograd(partial(smooth_and_rough, nu=ctx.nu), inputs, gradient), None
        squared, roughness, rough_length = inputs
        smooth_share = 1 / (1 + roughness)
        by_rough = (gradient * slope).mul_(-ctx.nu * roughness * smooth_share / rough_length**2)
        by_roughness = (gradient * difference).sum_to_size(roughness.shape) * smooth_share**2
        by_length = (by_rough * squared).sum_to_size(rough_length.shape) * (-2 / rough_length)
        by_squared = by_rough.addcmul(gradient * gaussian, smooth_share, value=-0.5)
        return by_squared, by_roughness, by_length, None
