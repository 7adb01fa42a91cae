"""Readings as conditioning sees them."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._derivatives import outside_vmap
from ..._tensors import broadcast, distinct, to_work
from ...sources import EnsembleAtPoints, Source
from .noise import Noise


class Readings(NamedTuple):
    """N readings in working precision. Batch dimensions that are mere repeats are left out."""

    sensors: EnsembleAtPoints
    residual: Tensor  # (..., N): the readings less the prior mean, NaN where missing
    observed: Tensor  # (N,) if the whole batch agrees, so that it shares one solver; else (..., N)
    noise: Noise
    batch_shape: torch.Size  # with the repeats

    @classmethod
    def of(
        cls,
        source: Source,
        x: Tensor,
        y: Tensor,
        noise: Noise,
        mean: Tensor | None = None,
        covariates: Tensor | None = None,
    ) -> "Readings":
        """Readings `y` (..., N) at `x` (..., N, d). The prior `mean` is the source's by default."""
        observed = observed_readings(y)
        sensors = source.at_sensors(x, observed).knowing(covariates)
        residual = to_work(y) - (sensors.mean if mean is None else to_work(mean))
        batch = broadcast(
            residual.shape[:-1], x.shape[:-2], sensors.x.shape[:-2], noise.batch_shape
        )
        noise = noise.map(lambda part, dims: distinct(to_work(part), dims))
        return cls(sensors, residual, observed, noise, batch)

    @property
    def size(self) -> int:
        return self.residual.shape[-1]

    def without(self, unwanted: Tensor) -> "Readings":
        """With the `unwanted` readings (..., N) missing."""
        residual = torch.where(unwanted, torch.nan, self.residual)
        return self._replace(residual=residual, observed=observed_readings(residual))


def observed_readings(y: Tensor) -> Tensor:
    """Which readings are not NaN: (N,) if the whole batch agrees, and otherwise like `y`."""
    observed = outside_vmap(~y.isnan())
    if y.dim() == 1 or not y.numel():
        return observed
    rows = observed.reshape(-1, y.shape[-1])
    return rows[0] if (rows == rows[0]).all() else observed
