"""Posterior draws as functions, by Matheron's rule: f + k(., X) A^-1 (y - f(X) - e).

f is a draw of the prior, and e one of the noise. This file draws f: at any points from random
features, or exactly at a few. `Posterior` applies the rule.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._tensors import broadcast, work_dtype
from ...sources import EnsembleAtPoints
from ...sources.at_points import joined
from ..covariances.base import Covariance
from ..covariances.pairs import cross_matrix
from ..covariances.random_features import WIDTH, RandomStream
from ..linalg.triangular import cholesky

# Numerical.
_SHARING = 32  # draws that combine the same features. Their average is the covariance.


class StandardNormals:
    """Standard normal numbers for `count` samples of each element of a `batch`."""

    def __init__(
        self, batch: torch.Size, count: int, device: torch.device, generator: torch.Generator | None
    ) -> None:
        self.batch, self.count, self._device, self._generator = batch, count, device, generator

    def __call__(self, width: int) -> Tensor:
        """(*batch, count, width)."""
        shape, device = (*self.batch, self.count, width), self._device
        return torch.randn(
            shape, dtype=work_dtype(device), device=device, generator=self._generator
        )

    def unbatched(self) -> "StandardNormals":
        """From the same generator, for what the whole batch shares."""
        return StandardNormals(torch.Size(), self.count, self._device, self._generator)

    def seeds(self, count: int) -> list[int]:
        return torch.randint(
            2**62, (count,), device=self._device, generator=self._generator
        ).tolist()


Paths = Callable[[EnsembleAtPoints], Tensor]  # gives draws (..., samples, n) at any n points
PriorSampler = Callable[[Covariance, StandardNormals], Paths]


def joint_sampler(sensors: EnsembleAtPoints, at: EnsembleAtPoints) -> PriorSampler:
    """Exact draws by one Cholesky factor, which can be read at these two sets of points alone."""
    both, count = joined([sensors, at]), sensors.shape[-1]

    def sampler(prior: Covariance, normal: StandardNormals) -> Paths:
        draws = normal(both.shape[-1]) @ cholesky(cross_matrix(prior, both, both)).mT
        return lambda points: draws[..., :count] if points is sensors else draws[..., count:]

    return sampler


class PriorPaths:
    """Draws of a `prior` without its mean, from random features. It is a `PriorSampler`."""

    def __init__(self, prior: Covariance, normal: StandardNormals) -> None:
        self._prior, self._batch = prior.pruned(), normal.batch
        self._counts = [min(_SHARING, normal.count - s) for s in range(0, normal.count, _SHARING)]
        self._seeds = normal.seeds(len(self._counts))

    def __call__(self, at: EnsembleAtPoints) -> Tensor:
        """(..., count, n)."""
        batch = broadcast(self._prior.batch_shape, at.x.shape[:-2]).numel()
        width = WIDTH * batch * torch.finfo(at.dtype).bits // 32
        return torch.cat([self._block(part) for part in at.split(width)], dim=-1)

    def _block(self, at: EnsembleAtPoints) -> Tensor:
        draws = []
        for seed, count in zip(self._seeds, self._counts, strict=True):
            stream = RandomStream(seed, at.mean.device, at.dtype)
            total = at.mean.new_zeros(*self._batch, count, at.x.shape[-2])
            for features in self._prior.random_features(at, stream):
                total = total + features.draw(stream, self._batch, count)
            draws.append(total)
        return torch.cat(draws, dim=-2)
