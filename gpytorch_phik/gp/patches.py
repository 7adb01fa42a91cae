"""A few small groups of readings that stand for very many, when hyperparameters are fitted.

The groups count as independent, so the cost of a step does not grow with the readings.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._tensors import broadcast, compact
from ..sources import Source
from .readings import observed_readings
from .tiles import Places, on_host

SIZE, _MOST = 64, 16  # readings in a patch, and patches


def choose_patches(points: np.ndarray) -> list[np.ndarray]:
    """Groups of rows of `points` (N, e), none of them twice.

    Every other patch holds neighbours. The rest are ever wider, up to the whole domain.
    """
    rng, size = np.random.default_rng(0), min(SIZE, len(points))
    count, left, found = min(_MOST, -(-len(points) // size)), rng.permutation(len(points)), []
    for number in range(count):
        width = number % 2 * (number + 1) / count
        some = left[: max(round(len(left) ** (1 - width) * size**width), size)]
        distance = np.square(points[some] - points[some[0]]).sum(-1).round(12)
        own = np.argsort(distance, kind="stable")[:size]
        found.append(some[own])
        left = np.delete(left, own)
    return found


def partition(points: np.ndarray) -> list[np.ndarray]:
    """All the rows, in groups of neighbours."""
    groups = [np.arange(len(points))]
    while len(groups[0]) > (2 * SIZE if len(groups) == 1 else 1.5 * SIZE):
        widest = [points[rows, np.ptp(points[rows], axis=0).round(9).argmax()] for rows in groups]
        ordered = [
            r[np.argsort(v.round(12), kind="stable")] for r, v in zip(groups, widest, strict=True)
        ]
        groups = [half for rows in ordered for half in np.array_split(rows, 2)]
    return groups


class Patches:
    """Those of each entry of readings `y` (..., N) at `x`, along a new first dimension.

    `dims` is how many batch dimensions follow it.
    """

    def __init__(
        self,
        source: Source,
        x: Tensor,
        y: Tensor,
        dims: int,
        choose: Callable[[np.ndarray], list[np.ndarray]] = choose_patches,
    ) -> None:
        x, observed = compact(x, 2), observed_readings(y)
        shape = broadcast(x.shape[:-2], observed.shape[:-1], (1,) * dims)
        known = source.at_sensors(x, observed).x
        points = on_host(Places(source)(known).expand(*shape, -1, -1))
        seen = on_host(observed.expand(*shape, -1))
        found: dict[tuple[int, ...], np.ndarray] = {}
        for index in np.ndindex(tuple(shape)):
            if len(used := np.flatnonzero(seen[index])):
                found |= {
                    (g, *index): used[own] for g, own in enumerate(choose(points[index][used]))
                }
        rows = np.full(
            (1 + max(key[0] for key in found), *shape, max(map(len, found.values()))), -1
        )
        for key, own in found.items():
            rows[key][: len(own)] = own
        self._rows = torch.as_tensor(rows.clip(min=0), device=x.device)
        columns = [self.of(column.expand(*shape, -1)) for column in known.unbind(-1)]
        self.x = torch.stack(columns, dim=-1)
        self.y = self.of(y).where(torch.as_tensor(rows >= 0, device=x.device), torch.nan)

    def of(self, values: Tensor, dims: int = 1) -> Tensor:
        """Values (..., N), or with two `dims` (..., N, N), in the patches."""
        if values.shape[-1] == 1:
            return values[(None,) * (self._rows.dim() + dims - 1 - values.dim())]
        batch = broadcast(values.shape[:-dims], self._rows.shape[:-1])
        rows = self._rows.expand(*batch, -1)
        if dims == 1:
            return values.expand(*batch, -1).gather(-1, rows)
        pairs = rows.unsqueeze(-1) * values.shape[-1] + rows.unsqueeze(-2)
        return values.flatten(-2).expand(*batch, -1).gather(-1, pairs.flatten(-2)).view(pairs.shape)

    def spread(self, flags: Tensor, count: int) -> Tensor:
        """Flags in the patches as flags (..., count) of the readings."""
        rows, own = (p.expand(flags.shape).movedim(0, -2).flatten(-2) for p in (self._rows, flags))
        return rows.new_zeros(*rows.shape[:-1], count).scatter_add_(-1, rows, own.long()) > 0
