"""Features whose inner products are the kernel k of `simulated.py`, and the regression on them.

g enters by Nystrom's features L^-1 g(Z, z), for L L' = g(Z, Z) at up to `INDUCING` members Z.
That is exact for so many members, and costs O(M) for more.

The members' readings are free of noise, and real ones are not. So each combination of features is
penalised by how far the sensors' noise moves it. For linear features, that is PhIK's ridge again.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ..fitting.windows import Windows
from ..linalg.triangular import cholesky, solve_lower
from .ridge import Ridge
from .simulated import Settings, SimulatedReadings

# Numerical.
INDUCING = 1500
_JITTER = 1e-10  # of g's variance
_DRAWS = 512  # sets of noisy readings for the penalty, if the members are fewer


class KernelRidge:
    """The members numbered `index`, regressed on their readings. The `windows` are among those."""

    def __init__(
        self, simulated: SimulatedReadings, settings: Settings, index: Tensor, windows: Windows
    ) -> None:
        members, count = simulated.members[index], len(index)
        self._simulated, self._settings, self._scale = simulated, settings, 1 / math.sqrt(count - 1)
        self._to_inputs = simulated.to_inputs(settings)
        self._inducing = members[evenly(count, INDUCING, index.device)] @ self._to_inputs
        among = settings.kernel(self._inducing, self._inducing)
        self._lower = cholesky(among + torch.diag(_JITTER * among.diagonal().clamp_min(1e-30)))
        features, moves = self._features(members)[0], None
        if simulated.has_noise:
            noisy = simulated.noisy(index, _DRAWS, seed=1)
            moves = (self._features(noisy)[0] - features).flatten(0, 1) / math.sqrt(len(noisy))
        self._ridge = Ridge(features, windows, moves)

    def _features(self, readings: Tensor) -> tuple[Tensor, Tensor]:
        """Those (..., d) of `readings` (..., N), and the variance of k that they leave out."""
        settings, shape = self._settings, readings.shape[:-1]
        z = readings.flatten(0, -2) @ self._to_inputs
        curved = solve_lower(self._lower, settings.kernel(self._inducing, z)).mT
        rest = (settings.kernel(z, z, diag=True) - curved.square().sum(-1)).clamp_min(0.0)
        linear = self._simulated.linear_features(readings) * settings.linear.sqrt()
        features = torch.cat([linear, (curved * settings.curved.sqrt()).unflatten(0, shape)], -1)
        return features * self._scale, rest.view(shape) * settings.curved * self._scale**2

    def weights(self, readings: Tensor) -> tuple[Tensor, Tensor]:
        """The weights (n, M) for `readings` without gaps, and the variance (n,) of a new run."""
        features, rest = self._features(readings)
        weights, variance = self._ridge.weights(features)
        return weights, 1 + variance + rest

    def held_out(self, readings: Tensor) -> tuple[Tensor, Tensor]:
        """The same for the held-out members' `readings` (..., H, N), each without its window."""
        features, rest = self._features(readings)
        weights, variance = self._ridge.held_out(features)
        return weights, 1 + variance + rest


def evenly(count: int, most: int, device: torch.device) -> Tensor:
    """The numbers of up to `most` of `count` members, one from each of as many equal stretches.

    A fixed stride could fall in step with a factorial design, and see one level of a factor alone.
    """
    edges = np.arange(min(count, most) + 1) * count // min(count, most)
    return torch.as_tensor(np.random.default_rng(0).integers(edges[:-1], edges[1:]), device=device)
