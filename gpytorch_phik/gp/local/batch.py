"""The local solver for a batch: which elements share tiles, and how many are solved at once.

The elements of a batch that differs only in its gaps are called days here, as they mostly are.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._derivatives import on_host
from ..._tensors import broadcast
from ...sources import EnsembleAtPoints
from ..covariances.base import Covariance
from ..linalg.elementwise import BatchElement, BatchElements, ElementwiseSolver, in_batch_order
from .locations import Locations, locations_of
from .solver import LocalSolver
from .tiled_prior import TiledPrior

# Numerical.
DAYS = 32  # the most that are solved at once
_LEAST_READ = 0.45  # of all locations, for a day to share tiles
_THIN_DAYS = 0.05  # the share of days that may have fewer readings than the tiles are made for
_CHANCE = 5.5  # standard deviations by which scattered gaps may leave a tile short of readings
_SHORTFALL = (0.15, 0.5)  # the shares of its readings that a tile may always lack, and at most


class LocalBatch(ElementwiseSolver[LocalSolver]):
    """Each element has tiles of its own."""

    @property
    def rank(self) -> int:
        """That of the largest far field."""
        return max(solver.rank for solver in self.solvers)

    def coefficients(self, residual: Tensor) -> Tensor:
        """Padded with zeros to the longest."""
        rank = self.rank

        def padded(solver: LocalSolver, element: BatchElement) -> list[Tensor]:
            return [pad(solver.coefficients(element.of(residual)), (0, rank - solver.rank))]

        return self.each(padded, [1])[0]

    def misses(self, residual: Tensor) -> Tensor:
        return self._map("misses", residual, 1)


class _Chunk(NamedTuple):
    """Days that are solved at once."""

    days: np.ndarray  # their flat numbers in the batch
    solver: LocalSolver
    stays: bool  # whether there is room for all that the solver holds, between its uses


class RecordSolver(LocalBatch):
    """A batch of `shape` whose days are solved in `chunks`."""

    def __init__(self, shape: torch.Size, chunks: list[_Chunk], device: torch.device) -> None:
        super().__init__(shape, [chunk.solver for chunk in chunks])
        self._chunks, self._device = chunks, device
        self._order = torch.as_tensor(
            np.argsort(np.concatenate([chunk.days for chunk in chunks])), device=device
        )
        self._places = {day: (c, row) for c in chunks for row, day in enumerate(c.days.tolist())}

    def _solver_of(self, number: int) -> LocalSolver:
        chunk, row = self._places[number]
        return chunk.solver if len(chunk.days) == 1 else chunk.solver.days(slice(row, row + 1))

    def each(
        self,
        fn: Callable[[LocalSolver, BatchElement], Sequence[Tensor]],
        event_dims: Sequence[int],
        shape: Sequence[int] = (),
        most: int | None = None,
    ) -> list[Tensor]:
        if most == 1 or torch.Size(shape).numel() != 1:
            return super().each(fn, event_dims, shape)
        whole, groups, results = broadcast(self._shape, shape), [], []
        for chunk in self._chunks:
            for days, solver in _pieces(chunk, most or DAYS):
                groups.append(BatchElements(whole, days, self._device))
                results.append(fn(solver, groups[-1]))
            if not chunk.stays:
                chunk.solver.release()
        columns = zip(zip(*results, strict=True), event_dims, strict=True)
        return [in_batch_order(parts, groups, self._order, dims) for parts, dims in columns]


def _pieces(chunk: _Chunk, most: int) -> Iterator[tuple[np.ndarray, LocalSolver]]:
    if len(chunk.days) <= most:
        yield chunk.days, chunk.solver
        return
    for start in range(0, len(chunk.days), most):
        rows = slice(start, start + most)
        yield chunk.days[rows], chunk.solver.days(rows)


def solve_alone(
    prior: Covariance, sensors: EnsembleAtPoints, noise: Tensor, observed: Tensor, budget: int
) -> LocalSolver:
    """The solver of readings without a batch, on tiles of their own."""
    locations = locations_of(prior, sensors, noise, observed)
    return LocalSolver(
        TiledPrior(prior, locations.points, locations.noise, locations.observed), locations, budget
    )


def solve_record(
    prior: Covariance, sensors: EnsembleAtPoints, noise: Tensor, observed: Tensor, budget: int
) -> LocalBatch:
    """The solver of days that differ only in what is `observed` (..., N).

    The days that share tiles keep up to `budget` numbers of the tiles' matrices and factors, and
    as many for solves at the sensors. Beyond that, a day keeps little more than its readings.
    """
    shape, observed = observed.shape[:-1], observed.flatten(0, -2)
    chunks = list(_sharing(prior, sensors, noise, observed, budget))
    shared = {day for chunk in chunks for day in chunk.days.tolist()}
    alone = {
        day: solve_alone(prior, sensors, noise, observed[day], budget // len(observed))
        for day in range(len(observed))
        if day not in shared
    }
    if not chunks:
        return LocalBatch(shape, list(alone.values()))
    chunks += [_Chunk(np.array([day]), solver, True) for day, solver in alone.items()]
    return RecordSolver(shape, chunks, observed.device)


def _sharing(
    prior: Covariance, sensors: EnsembleAtPoints, noise: Tensor, observed: Tensor, budget: int
) -> Iterator[_Chunk]:
    """The chunks of those days that shared tiles serve as well as tiles of their own would.

    Such a day has readings at many of the locations, and no hole among them. A day without any
    reading is served by any tiles.
    """
    read = on_host(locations_of(prior, sensors, noise, observed).observed).mean(-1)
    days = np.flatnonzero((read >= _LEAST_READ) | (read == 0))
    if len(days) < 2 or not read[days].any():
        return
    locations = locations_of(prior, sensors, noise, observed[_index(days, observed)])
    tiled = _tiled_for(prior, locations, budget // 4)
    near, enough = on_host(tiled.neighbours), _fewest_in_tile(tiled)
    served = np.flatnonzero(
        [not day.any() or day[near].sum(-1).min() >= enough for day in on_host(locations.observed)]
    )
    if not len(served):
        return
    held = len(tiled.owner) * (2 * tiled.width + 3 * tiled.rank)  # by the solver, for each day
    at_once = int(np.clip(2 * budget // held, 1, DAYS))
    for rows in np.array_split(served, -(-len(served) // at_once)):
        factors = 3 * budget // 4 * len(rows) // len(observed)
        solver = LocalSolver(tiled, locations.days(_index(rows, observed)), factors)
        yield _Chunk(days[rows], solver, np.searchsorted(served, rows[0]) * held < budget)


def _fewest_in_tile(tiled: TiledPrior) -> float:
    """The readings that a day must have in every tile. With fewer, it is too thin or has a hole.

    If gaps are scattered the count is binomial, with the variables at one place failing together.
    """
    usual = tiled.coverage * tiled.width
    spread = (usual * (1 - tiled.coverage) * tiled.sensors_at_place) ** 0.5
    return usual * (1 - float(np.clip(_CHANCE * spread / usual, *_SHORTFALL)))


def _tiled_for(prior: Covariance, locations: Locations, budget: int) -> TiledPrior:
    """Tiles made for a day with rather few readings, and for each location's mean noise."""
    counts = on_host(locations.observed).sum(-1)
    by_count = np.argsort(counts, kind="stable")[(counts == 0).sum() :]
    thin_day = locations.observed[int(by_count[int(_THIN_DAYS * len(by_count))])]
    noise = (locations.noise.detach() * locations.observed).sum(0) / locations.observed.sum(
        0
    ).clamp_min(1)
    return TiledPrior(prior, locations.points, noise, thin_day, budget)


def _index(rows: np.ndarray, like: Tensor) -> Tensor:
    return torch.as_tensor(rows, device=like.device)
