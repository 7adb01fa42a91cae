"""The calibrated variance from about 2 N products with the features, in place of M.

The held-out members' errors are d (s phi - B'B s phi), for a basis B of N rows and vectors d and s
that multiply entry by entry. Let Q be orthonormal rows that span B s and all else that the sensors
see, and t = Q phi. Then the errors' sum of squares is

    sum (d s phi)^2 + t' H phi,   with   H = Q s B' (B d^2 B' B s - 2 B d^2 s)

and the noise that passes through the sensors is a sum of squares of t.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._tensors import product
from .held_out import ROUNDING, HeldOutMembers

Parts = list[tuple[Tensor, Tensor]]  # roots R and sizes, for the variance sum of size |R phi|^2


class ShortVariance(NamedTuple):
    """All that the formula needs, for a posterior whose members are each held out alone."""

    span: Tensor  # Q, (..., k, M)
    h: Tensor  # (..., k, M)
    squares: Tensor  # (d s)^2, (..., 1, M)
    size: Tensor  # (...), the factor on the members' errors
    noise: Parts  # with roots that act on t

    @classmethod
    def of(
        cls, members: HeldOutMembers, features: Tensor, size: Tensor, noise: Parts
    ) -> "ShortVariance":
        """For the `features` (..., N, M) at the sensors, and `noise` whose roots act on phi."""
        s, basis, d2 = members.stretch, members.solver.basis, members.error_sizes().square()
        if len(members.windows.counts) > 1:  # s then differs among the levels
            features = torch.cat([features, features * s.square()], dim=-2)
        span, weighted = torch.linalg.qr(features.mT).Q.mT, basis * d2.unsqueeze(-2)
        h = span @ (basis * s).mT @ ((weighted @ basis.mT @ basis - 2 * weighted) * s)
        squares = (d2 * s.square() + ROUNDING).unsqueeze(-2)
        return cls(span, h, squares, size, [(root @ span.mT, factor) for root, factor in noise])

    @property
    def rows(self) -> int:
        """How many numbers `at` holds for each point, beside the features and their squares."""
        return 3 * self.h.shape[:-1].numel()

    def at(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """t (..., k, n) and the variance (..., n), at points with these `features` (..., n, M)."""
        phi = features.mT
        t = product(self.span, phi)
        errors = product(self.squares, phi.square())[..., 0, :] + (t * product(self.h, phi)).sum(-2)
        variance = errors.clamp_min(0.0) * self.size.unsqueeze(-1)
        for root, size in self.noise:
            variance = variance + product(root, t).square().sum(-2) * size.unsqueeze(-1)
        return t, variance
