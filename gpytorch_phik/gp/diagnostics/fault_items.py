"""What the fault search judges: items, each a reading or a station's mean, in small groups."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ..._derivatives import on_host
from ..._tensors import broadcast
from ...sources import EnsembleAtPoints, HeldAtPoints
from ..covariances.base import Covariance
from ..fitting.folds import folds
from ..observations.groups import Groups, partition
from ..observations.isotropic import IsotropicCoordinates
from ..observations.noise import StatedNoise
from ..observations.readings import Readings
from ..observations.stations import station_numbers, station_rows
from .fault_search import search, without_the_worst

# Prior.
_CORRECTIONS = (0.0, 1.0, 100.0)  # times a hybrid's own, equally likely


def arrange_items(prior: Covariance, readings: Readings, by_station: bool) -> tuple[Tensor, Tensor]:
    """What is judged, in groups of neighbours: for each item its rows, (G, ..., K, R).

    An item is a reading or a station. The second tensor (..., N) has the first row of each
    reading's item. Both are -1 where there is none.
    """
    x, observed, dims = readings.sensors.x, readings.observed, len(readings.batch_shape)
    shape = broadcast(x.shape[:-2], observed.shape[:-1], (1,) * dims)
    places = on_host(IsotropicCoordinates(prior.source)(x).expand(*shape, -1, -1))
    positions = x.shape[-1] - bool(prior.source.layout.names)
    x_host, seen = on_host(x.expand(*shape, -1, -1)), on_host(observed.expand(*shape, -1))
    owner, groups = np.full(seen.shape, -1), {}
    for index in np.ndindex(tuple(shape)):
        used = np.flatnonzero(seen[index])
        inputs = x_host[index][used]
        numbers = station_numbers(inputs, positions) if by_station and len(used) else None
        if not len(used) or (by_station and numbers is None):
            continue
        items = np.arange(len(used))[:, None] if numbers is None else station_rows(numbers, inputs)
        items = np.where(items >= 0, used[items], -1)
        owner[index][used] = used if numbers is None else items[numbers, 0]
        for g, members in enumerate(partition(places[index][items[:, 0]])):
            groups[(g, *index)] = items[members]
    sizes = np.max(
        [(1, 1, 1), *((key[0] + 1, *group.shape) for key, group in groups.items())], axis=0
    )
    rows = np.full((sizes[0], *shape, *sizes[1:]), -1)
    for key, group in groups.items():
        rows[key][: len(group), : group.shape[1]] = group
    return torch.as_tensor(rows, device=x.device), torch.as_tensor(owner, device=x.device)


class ItemMeans:
    """The mean reading of each item in some groups, in units of the runs' spread."""

    def __init__(self, prior: Covariance, readings: Readings, rows: Tensor, grid: Tensor) -> None:
        self._prior, self._readings, self._rows, self._grid = prior, readings, rows, grid
        self.seen = rows[..., 0] >= 0

    def _gathered(self) -> tuple[Groups, Tensor, Tensor]:
        """The groups, what takes their readings to the means, and the noise under each nugget.

        They are not kept between the two passes, so that only one part's are in memory.
        """
        groups, real = Groups(self._readings, self._rows.flatten(-2)), self._rows >= 0
        at, noise, count = groups.readings.sensors, groups.readings.noise, groups.readings.size
        unit = self._prior.source.scale_at(at.x).sqrt().expand(at.shape)
        weights = (
            real / real.sum(-1, keepdim=True).clamp_min(1) / unit.unflatten(-1, real.shape[-2:])
        )
        stated = _of_means(noise.matrix(count), weights) * isinstance(noise, StatedNoise)
        grid = self._grid.view(-1, *[1] * weights.dim())
        return groups, weights, stated + grid * torch.eye(real.shape[-2], device=grid.device)

    def members(self) -> Iterator[tuple[Tensor, Tensor]]:
        """`without_the_worst` for each fold of held-out members, (nuggets, G, ..., h) each."""
        groups, weights, noises = self._gathered()
        at, physics = groups.readings.sensors, self._prior.terms[0]
        for kept, held in folds(at.features, physics.source):
            others: EnsembleAtPoints = HeldAtPoints(at.x, at.mean, kept)
            matrix = _of_means(physics.cross(others, others), weights)
            yield without_the_worst(matrix + noises, _means(held, weights).mT, self.seen)

    def faults(self, costs: Tensor, margin: Tensor) -> Tensor:
        """(..., N), true at the first row of each faulty item."""
        groups, weights, noises = self._gathered()
        at, residual = groups.readings.sensors, groups.readings.residual.nan_to_num()
        y = _means(residual.unsqueeze(-1), weights)[..., 0].where(self.seen, math.nan)
        physics, *rest = (_of_means(term.cross(at, at), weights) for term in self._prior.terms)
        priors = [physics + size * rest[0] for size in _CORRECTIONS] if rest else [physics]
        score, faulty = search(torch.cat([matrix + noises for matrix in priors]), y, margin)
        costs = torch.cat([costs] * len(priors))
        score = score - costs.reshape(
            len(costs), *[1] * (score.dim() - costs.dim()), *costs.shape[1:]
        )
        faulty = faulty.gather(0, score.argmax(0)[None, ..., None].expand(1, *faulty.shape[1:]))[0]
        return Groups(self._readings, self._rows[..., 0]).gathered(faulty.long()) > 0


def _means(columns: Tensor, weights: Tensor) -> Tensor:
    """`columns` (..., K R, n) as (..., K, n), under `weights` (..., K, R)."""
    return (columns.unflatten(-2, weights.shape[-2:]) * weights.unsqueeze(-1)).sum(-2)


def _of_means(covariance: Tensor, weights: Tensor) -> Tensor:
    return _means(_means(covariance, weights).mT, weights)
