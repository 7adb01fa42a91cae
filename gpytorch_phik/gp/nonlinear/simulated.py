"""What each member would read at the sensors, and the kernel between two sets of readings.

With r for readings less the runs' mean, D for PhIK's regulariser and M members, the kernel is

    k(r, r') = (c r . D^-1 r' + a g(z(r), z(r'))) / (M - 1)

With c = 1 and a = 0, regressing the runs on their readings with this kernel and a unit ridge is
PhIK. g is any GPyTorch kernel. Its input z keeps each principal direction of the members' readings
by its share of signal, and divides it by its spread to a power between zero and one. A further
gain for each decade of variance lets the smaller directions count for more or for less.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._derivatives import on_host
from ..._limits import check_size
from ..fitting.regulariser import Regulariser
from ..inference.low_rank import LowRankPosterior
from ..observations.noise import StatedNoise

# Numerical.
DECADES = 6
_LEAST_RIDGE = 1e-9  # of the readings' total variance, so that a Cholesky factor keeps its digits


class Settings(NamedTuple):
    """The parameters of k."""

    kernel: Callable[..., Tensor]  # g, of (n, N) and (m, N). With diag=True it gives (n,).
    linear: Tensor  # c
    curved: Tensor  # a
    length: Tensor  # which divides z
    power: Tensor  # of the spread
    gains: Tensor  # (DECADES,): further factors, by the direction's variance


class SimulatedReadings:
    """The members' readings at the N sensors of PhIK's posterior, each in units of its `scale_at`.

    A sensor that is never read has zeros.

    Attributes:
        members: (M, N), without noise.
        used: (N,), whether a sensor is ever read.
        ridge: (N,), D.
    """

    def __init__(self, linear: LowRankPosterior) -> None:
        source, readings = linear.source, linear.readings
        count, x = readings.size, readings.sensors.x.reshape(readings.sensors.x.shape[-2:])
        check_size((6, count, max(count, source.rank)), "NonlinearGP", "Use PhIKGP.")
        self.used = readings.observed.reshape(-1, count).any(0)
        self._unit = source.scale_at(x).sqrt().expand(count)
        features = linear.prior.factor(readings.sensors).reshape(count, -1)
        features = features * (self.used / self._unit).unsqueeze(-1)
        self.members = features.mT * math.sqrt(source.rank - 1)
        ridges = readings.noise.variances  # each element of a batch may have its own
        ridge = ridges.reshape(-1, ridges.shape[-1]).log().mean(0).exp() / self._unit.square()
        self.ridge = ridge.clamp_min(_LEAST_RIDGE * features.square().sum().clamp_min(1.0))
        self._errors = self.used * (_instruments(linear).flatten() / self._unit.square()).sqrt()
        self.has_noise = bool(self._errors.any())
        # Noise is drawn in an order of the sensors that does not depend on the one given.
        keys = torch.cat([self._errors.unsqueeze(-1), x, ~self.used.unsqueeze(-1)], dim=-1)
        self._order = np.argsort(np.lexsort(on_host(keys.detach()).T))

        covariance = features @ features.mT
        # C (C + D)^-1 r is PhIK's estimate of the field at the sensors.
        self._denoise = torch.linalg.solve(covariance + torch.diag(self.ridge), covariance)
        variances, self._directions = torch.linalg.eigh(covariance)
        self._variances = variances.clamp_min(_LEAST_RIDGE * variances[-1].clamp_min(1.0))
        self._signal = (self.members @ self._denoise @ self._directions).square().mean(0)

    def scaled(self, residual: Tensor) -> Tensor:
        """Readings less the runs' mean, (..., N), in the units of `members`."""
        return residual / self._unit

    def noisy(self, index: Tensor, total: int, seed: int = 0) -> Tensor:
        """(R, H, N): what the members `index` (H,) read with noise, the same on every call.

        Few members each get several draws of it, for about `total` sets of readings in all.
        """
        repeats = max(total // len(index), 1) if self.has_noise else 1
        draws = np.random.default_rng(seed).standard_normal((len(self._order), len(index), repeats))
        return (
            self.members[index]
            + torch.as_tensor(draws[self._order].T).to(self._errors) * self._errors
        )

    @cached_property
    def twins(self) -> Tensor:
        """(M,): a number that the members with the same readings share, as replicates do."""
        return torch.unique(self.members.float(), dim=0, return_inverse=True)[1]

    def least_variances(self) -> Tensor:
        """(N,): what a reading's own noise adds to its error, and at least a rounding error."""
        return (self._errors.square() + _LEAST_RIDGE) * self._unit.square()

    def linear_features(self, readings: Tensor) -> Tensor:
        """D^-1/2 r."""
        return readings * self.ridge.rsqrt()

    def to_inputs(self, settings: Settings) -> Tensor:
        """The matrix (N, N) that turns readings into z. The members' z have a length of about 1."""
        decade = (self._variances[-1] / self._variances).log10().clamp_max(DECADES - 1)
        knots = torch.arange(DECADES, device=decade.device)
        between = (1 - (decade.unsqueeze(-1) - knots).abs()).clamp_min(0.0)
        gains = self._variances ** (-settings.power / 2) * (between @ settings.gains.log()).exp()
        size = (self._signal * gains.square()).sum().clamp_min(1e-30).sqrt() * settings.length
        return self._denoise @ (self._directions * (gains / size)) @ self._directions.mT


def _instruments(linear: LowRankPosterior) -> Tensor:
    """The variances of the sensors' own errors: as stated, or as the whole batch suggests."""
    noise = linear.readings.noise
    if isinstance(noise, StatedNoise):
        return noise.variances if noise.instruments is None else noise.instruments
    (relative,) = linear.per_pattern(lambda part: [Regulariser(part).instrument_noise()], [0])
    read = ~linear.readings.residual.isnan().all(-1)
    typical = relative.expand(read.shape)[read].mean()
    return typical * linear.source.scale_at(linear.readings.sensors.x)
