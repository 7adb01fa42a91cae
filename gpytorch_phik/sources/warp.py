"""The map from a bounded field to the one that is modelled as Gaussian, and back."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from .._limits import blocks

_legendre = cache(np.polynomial.legendre.leggauss)

# Numerical.
_NODES = 32  # of the quadrature, on each interval
_REACH = 7.0  # standard deviations over which the back-transform is integrated


@dataclass(frozen=True)
class Warp:
    """z = (y - lower)^power, or with an upper bound alone, z = -(upper - y)^power.

    With both bounds, each half of the range takes the form of its nearer bound, scaled so that z
    lies in [-1, 1]. The inverse maps any z beyond a bound to that bound. A value of y that is up to
    `slack` past a bound is accepted as a rounding error. The power is `chosen` if the user left it
    open.
    """

    lower: float | None
    upper: float | None
    power: float
    slack: float = 0.0
    chosen: bool = field(default=False, compare=False)

    def __repr__(self) -> str:
        return f"(lower={self.lower}, upper={self.upper}, power={self.power:.3g})"

    def outside(self, y: Tensor) -> Tensor:
        """True where `y` is past a bound by more than rounding explains."""
        low, high = self._bounds
        size = max(abs(self.lower or 0.0), abs(self.upper or 0.0))
        slack = self.slack + 4 * torch.finfo(y.dtype).eps * size
        return (y < low - slack) | (y > high + slack)

    def check(self, y: Tensor, name: str, remedy: str) -> None:
        if (outside := self.outside(y)).any():
            low, high = self._bounds
            raise ValueError(
                f"{name} must lie within the warp's bounds, {low:g} to {high:g}, but "
                f"{int(outside.sum()):,} do not, such as {float(y[outside][0]):.6g}. {remedy}"
            )

    def forward(self, y: Tensor) -> Tensor:
        """z for values `y`. A value past a bound is treated as lying on it."""
        if self.upper is None:
            return _power(y - self._bounds[0], self.power)
        if self.lower is None:
            return -_power(self.upper - y, self.power)
        half = (self.upper - self.lower) / 2
        above, below = _power((y - self.lower) / half, self.power), (self.upper - y) / half
        return torch.where(above <= 1, above - 1, 1 - _power(below, self.power))

    def inverse(self, z: Tensor) -> Tensor:
        """y for values `z`, always within the bounds."""
        if self.upper is None:
            return self._bounds[0] + _power(z, 1 / self.power)
        if self.lower is None:
            return self.upper - _power(-z, 1 / self.power)
        step = (self.upper - self.lower) / 2 * _power(1 - z.abs(), 1 / self.power)
        return torch.where(z <= 0, self.lower + step, self.upper - step)

    def threshold(self, y: Tensor) -> Tensor:
        """The z above which the field exceeds `y`."""
        low, high = self._bounds
        return self.forward(y).masked_fill(y < low, -math.inf).masked_fill(y >= high, math.inf)

    def log_slope(self, y: Tensor) -> Tensor:
        """log dz/dy, for `y` between the bounds."""
        low, high = self._bounds
        half = (high - low) / 2 if math.isfinite(high - low) else 1.0
        distance = torch.minimum(y - low, high - y) / half
        return math.log(self.power / half) + (self.power - 1) * distance.log()

    def side(self, y: Tensor) -> Tensor:
        """-1 at or below the lower bound, 1 at or above the upper one, and otherwise 0."""
        low, high = self._bounds
        return (y >= high).to(y.dtype) - (y <= low).to(y.dtype)

    def noise(self, y: Tensor, variance: Tensor) -> Tensor:
        """The noise variance in z of a reading `y` whose noise has `variance` in the field's units.

        It uses the warp's mean slope over one standard deviation on either side of `y`, because the
        slope itself can be infinite at a bound.
        """
        y, spread = y.nan_to_num(0.0).clamp(*self._bounds), variance.sqrt()
        below, above = (y - spread).clamp(*self._bounds), (y + spread).clamp(*self._bounds)
        width = torch.where(above > below, above - below, math.inf)
        return ((self.forward(above) - self.forward(below)) / width).square() * variance

    def moments(self, mean: Tensor, stddev: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation of y, for a normal z."""
        mean, stddev = torch.broadcast_tensors(mean, stddev)
        flat = mean.flatten(), stddev.flatten()
        runs = blocks(mean.numel(), 256, mean.device)
        parts = [self._moments(*(p[run] for p in flat)) for run in runs]
        means, stddevs = zip(*parts, strict=True)
        return torch.cat(means).view(mean.shape), torch.cat(stddevs).view(mean.shape)

    def _moments(self, mean: Tensor, stddev: Tensor) -> tuple[Tensor, Tensor]:
        # The first two moments are taken about the median, so that they do not cancel.
        median, first, second = self.inverse(mean), 0 * mean, 0 * mean
        ends = self._ends(mean[:, None], stddev[:, None])
        # One more point at each end carries the probability that lies beyond it.
        tails = [(ends[0], torch.special.ndtr(ends[0])), (ends[-1], torch.special.ndtr(-ends[-1]))]
        for t, weight in (*_quadrature(ends, _NODES), *tails):
            step = self.inverse(mean[:, None] + stddev[:, None] * t) - median[:, None]
            first, second = first + (step * weight).sum(-1), second + (step**2 * weight).sum(-1)
        return (median + first).clamp(*self._bounds), (second - first**2).clamp_min(0).sqrt()

    def crps(self, mean: Tensor, stddev: Tensor, y: Tensor, nodes: int = _NODES) -> Tensor:
        """The continuous ranked probability score of values `y`, for a normal z. Lower is better.

        It is twice the pinball loss of the quantile q, averaged over its level p:
        2 (1[q > y] - p) (q - y). `nodes` sets the accuracy; see `_quadrature`.
        """
        mean, stddev, y = torch.broadcast_tensors(mean, stddev, y)
        flat = [part.reshape(-1, 1) for part in (mean, stddev, y)]
        runs = blocks(y.numel(), 8 * nodes, y.device)
        return torch.cat([self._crps(nodes, *(p[run] for p in flat)) for run in runs]).view(y.shape)

    def _crps(self, nodes: int, mean: Tensor, stddev: Tensor, y: Tensor) -> Tensor:
        ends = self._ends(mean, stddev, self.forward(y))
        # Beyond each end q is constant, and the integral is the square of that tail's probability.
        total = torch.zeros_like(y)
        for end, sign in ((ends[0], 1), (ends[-1], -1)):
            miss = self.inverse(mean + stddev * end) - y
            total = total + torch.special.ndtr(sign * end).square() * miss.abs()
        for t, weight in _quadrature(ends, nodes):
            miss = self.inverse(mean + stddev * t) - y
            loss = miss.clamp_min(0) - torch.special.ndtr(t) * miss
            total = total + 2 * (loss * weight).sum(-1, keepdim=True)
        return total[:, 0]

    def _ends(self, mean: Tensor, stddev: Tensor, *kinks: Tensor) -> Sequence[Tensor]:
        """The z-scores (n, 1), in order, between which the inverse is smooth and has no `kinks`."""
        edges: list[float | Tensor]
        edges = [0.0, math.inf] if self.upper is None else [-math.inf, 0.0]
        edges = edges if None in (self.lower, self.upper) else [-1.0, 0.0, 1.0]
        edges.extend(kinks)
        reach = _REACH + (2 / self.power) ** 0.5 - 1  # a high power weighs the tail more
        ends = torch.cat([(edge - mean) / stddev for edge in edges], -1)
        ends = ends.nan_to_num(0.0).clamp(-reach, reach)
        return (ends.sort(-1).values if kinks else ends).split(1, -1)

    @property
    def bounds_of_z(self) -> tuple[float | None, float | None]:
        """Where `lower` and `upper` are taken."""
        if self.upper is None:
            return 0.0, None
        return (None, 0.0) if self.lower is None else (-1.0, 1.0)

    @property
    def _bounds(self) -> tuple[float, float]:
        return (
            -math.inf if self.lower is None else self.lower,
            math.inf if self.upper is None else self.upper,
        )


def _quadrature(ends: Sequence[Tensor], count: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Gauss-Legendre points and weights (n, count) of a standard normal, between the `ends`."""
    nodes, weights = map(ends[0].new_tensor, _legendre(count))
    for low, high in pairwise(ends):
        t = (high + low) / 2 + (high - low) / 2 * nodes
        density = torch.exp(-t.square() / 2) / math.sqrt(2 * math.pi)
        yield t, density * weights * (high - low) / 2


def _power(base: Tensor, exponent: float) -> Tensor:
    """`base ** exponent`, but zero with a zero gradient where `base <= 0`. NaN stays NaN."""
    not_positive = base <= 0
    return base.masked_fill(not_positive, 1.0).pow(exponent).masked_fill(not_positive, 0.0)
