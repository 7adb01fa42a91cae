"""A few small groups of readings that stand for very many, when hyperparameters are fitted.

The groups count as independent, so the cost of a step does not grow with the readings.
"""

import numpy as np
import torch
from torch import Tensor

from .._tensors import broadcast, compact
from ..sources import Source
from .readings import observed_readings
from .tiles import Places, on_host

SIZE, _MOST = 64, 16  # readings in a patch, and patches


def choose_patches(points: np.ndarray, most: int = _MOST) -> np.ndarray:
    """Rows (G, n) of `points` (N, e), none of them twice.

    Every other patch holds neighbours. The rest are ever wider, up to the whole domain.
    """
    rng, size = np.random.default_rng(0), min(SIZE, len(points))
    count, left, found = min(most, len(points) // size), rng.permutation(len(points)), []
    for number in range(count):
        width = number % 2 * (number + 1) / count
        some = left[: round(len(left) ** (1 - width) * size**width)]
        distance = np.square(points[some] - points[some[0]]).sum(-1).round(12)
        own = np.argsort(distance, kind="stable")[:size]
        found.append(some[own])
        left = np.delete(left, own)
    return np.stack(found)


class Patches:
    """Those of each entry of readings `y` (..., N) at `x`, along a new first dimension.

    `dims` is how many batch dimensions follow it.
    """

    def __init__(self, source: Source, x: Tensor, y: Tensor, dims: int) -> None:
        x, observed = compact(x, 2), observed_readings(y)
        shape = broadcast(x.shape[:-2], observed.shape[:-1], (1,) * dims)
        known = source.at_sensors(x, observed).x
        points = on_host(Places(source)(known).expand(*shape, -1, -1))
        seen = on_host(observed.expand(*shape, -1))
        rows = np.full((_MOST, *shape, SIZE), -1)
        for index in np.ndindex(tuple(shape)):
            if len(used := np.flatnonzero(seen[index])):
                own = used[choose_patches(points[index][used])]
                rows[(slice(len(own)), *index, slice(own.shape[1]))] = own
        rows = rows[(rows >= 0).reshape(_MOST, -1).any(1)]
        self._rows = torch.as_tensor(rows.clip(min=0), device=x.device)
        self.x = torch.stack([self.of(column) for column in known.unbind(-1)], dim=-1)
        self.y = self.of(y).where(torch.as_tensor(rows >= 0, device=x.device), torch.nan)

    def of(self, values: Tensor) -> Tensor:
        """Values (..., N) in the patches. One value for all stays as it is."""
        if values.shape[-1] == 1 and self._rows.any():
            return values
        batch = broadcast(values.shape[:-1], self._rows.shape[:-1])
        return values.expand(*batch, -1).gather(-1, self._rows.expand(*batch, -1))
