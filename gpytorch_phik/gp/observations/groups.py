"""Small groups of readings, for work whose cost grows with the cube of their number.

Readings are put in an order that depends on their positions alone, and cut into runs. So the order
of the rows does not matter, and one more reading changes a group by one or two at most.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..._tensors import broadcast, compact, summed_to
from ...sources import Source
from ..linalg.elementwise import BatchElement
from ..linalg.present import ReadingSubset
from .isotropic import IsotropicCoordinates
from .readings import Readings

# Numerical.
_SIZE = 128  # readings in a group
_MOST = 7  # groups of neighbours that a fit reads
_BITS = 60  # of a place along the curve


class Groups(ReadingSubset):
    """Some `readings` in G groups of K, along a new first dimension.

    `rows` (G, ..., K) has their numbers, and -1 for padding. It is kept as `numbers`.
    """

    def __init__(self, readings: Readings, rows: Tensor) -> None:
        super().__init__(rows.clamp_min(0), readings.size)
        self.numbers, self._real = rows, rows >= 0
        residual = self.of(readings.residual).where(self._real, math.nan)
        self.readings = Readings(
            self.points(readings.sensors),
            residual,
            self.of(readings.observed) & self._real,
            readings.noise.map(self.of),
            broadcast(residual.shape[:-1], readings.batch_shape),
        )

    def gathered(self, values: Tensor) -> Tensor:
        """The way back for values (G, ..., K): (..., N), with zeros for readings in no group."""
        return self.spread(values * self._real).sum(0)


def sample_groups(source: Source, readings: Readings, shape: torch.Size) -> list[Groups]:
    """One group from all over the field, and groups of neighbours among any further readings.

    The first shows the large scales and the others the small ones. No reading is in two. Elements
    of a batch that share one of `shape` share their groups.
    """
    places, present = _places(source, readings, shape)
    # A function of position that looks random.
    slopes = places.new_tensor(range(2, places.shape[-1] + 2)).sqrt()
    key = (places @ slopes + 1).sin() * 1e4 % 1
    order = key.where(present, math.inf).argsort(dim=-1, stable=True)
    count = present.sum(-1, keepdim=True)
    groups = [Groups(readings, _runs(order, count, _SIZE, torch.zeros_like(count)[None]))]
    if (most := int(count.max()) - _SIZE) > 0:
        order = _along_a_curve(places, present & (order.argsort() >= _SIZE))
        count = count - _SIZE
        step = ((count - _SIZE) / (_MOST - 1)).clamp_min(_SIZE)  # more, once there are too many
        whole, rest = divmod(min(most, _MOST * _SIZE), _SIZE)
        for runs, size in ((range(whole), _SIZE), (range(whole, whole + bool(rest)), rest)):
            if runs:
                starts = torch.stack([(run * step).long() for run in runs])
                groups.append(Groups(readings, _runs(order, count, size, starts)))
    return groups


def each_group(readings: Readings) -> Iterator[Readings]:
    """The `readings` of `Groups`, one group at a time. Its dimension stays, with size one."""
    shape = (len(readings.observed), *[1] * (len(readings.batch_shape) - 1))
    for index in np.ndindex(shape):
        group = BatchElement(shape, index)
        at = readings.sensors.mapped(partial(group.of, event_dims=2))
        at = at.mapped(partial(compact, event_dims=2))
        residual, observed = group.of(readings.residual), group.of(readings.observed)
        yield Readings(at, residual, observed, readings.noise.map(group.of), residual.shape[:-1])


def partition(places: np.ndarray) -> list[np.ndarray]:
    """All the rows of `places` (N, e), in groups of neighbours."""
    points = torch.from_numpy(places)
    order = _along_a_curve(points, torch.ones_like(points[:, 0]).bool()).numpy()
    return np.array_split(order, math.ceil(len(order) / _SIZE))


def _places(source: Source, readings: Readings, shape: torch.Size) -> tuple[Tensor, Tensor]:
    """The sensors' coordinates (..., N, e), and which have a reading, (..., N)."""
    shape = broadcast(shape, readings.sensors.x.shape[:-2], (1,) * len(readings.batch_shape))
    present = readings.observed[(None,) * (len(shape) + 1 - readings.observed.dim())]
    if readings.observed.dim() > 1:
        present = summed_to(present.long(), (*shape, readings.size)) > 0
    return IsotropicCoordinates(source)(readings.sensors.x), present


def _runs(order: Tensor, count: Tensor, size: int, starts: Tensor) -> Tensor:
    """Runs of the first `count` rows in an `order` (..., N), from `starts` (G, ..., 1) on."""
    ranks = starts + torch.arange(min(size, int(count.max())), device=order.device)
    batch = broadcast(order.shape[:-1], ranks.shape[:-1])
    rows = order.expand(*batch, -1).gather(
        -1, ranks.clamp_max(order.shape[-1] - 1).expand(*batch, -1)
    )
    return rows.where(ranks < count, -1)


def _along_a_curve(places: Tensor, wanted: Tensor) -> Tensor:
    """The rows of `places` (..., N, e) along Morton's space-filling curve, the `wanted` first."""
    dims = min(places.shape[-1], _BITS)
    # `IsotropicCoordinates` stretches an axis 32 times at most. The odd shift keeps the nodes of a
    # regular grid off the cells' edges, where rounding would decide.
    share = (places[..., :dims] / 128 + 0.5 + 1e-5 / math.pi).clamp(0, 1 - 1e-9)
    code = torch.zeros_like(share[..., 0], dtype=torch.long)
    for level in range(1, min(_BITS // dims, 30) + 1):
        for bit in ((share * 2.0**level).long() % 2).unbind(-1):
            code = 2 * code + bit
    return code.where(wanted, 2**_BITS).argsort(dim=-1, stable=True)
