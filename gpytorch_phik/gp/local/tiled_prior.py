"""A prior split as F F' + R, and tiles for R: all that days with different gaps can share."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._derivatives import on_host
from ..._limits import check_size, per_block
from ..._tensors import rows_of
from ...sources import EnsembleAtPoints
from ...sources.base import SAMPLE_NODES
from ..covariances.base import Covariance
from ..linalg.solvers import DenseSolver
from ..observations.isotropic import IsotropicCoordinates
from .far_field import FarField
from .tiles import NeighbourIndex, Tiles, batches, in_gaps

# Numerical.
_WIDTHS = (128, 80, 48)  # readings for each tile
_TRIAL, _LOSS = 48, 0.005  # nodes, and how much more variance fewer readings may leave there
REMEDY = "Average or thin the readings, or ask for fewer points at a time."


class Visit(NamedTuple):
    """Some points, in G rows of n that each lie in one tile."""

    tiles: np.ndarray  # (G,)
    neighbours: Tensor  # (G, K)
    rows: Tensor  # (G, n), the points' numbers
    share: Tensor  # (G, n), zero for padding


class KeptMatrices:
    """A matrix (..., K, K) for each of up to `room` tiles."""

    def __init__(self, room: int) -> None:
        self.room = room
        self.by_tile: dict[int, Tensor] = {}

    def keep(self, tiles: np.ndarray, matrices: Tensor) -> None:
        if len(self.by_tile) + len(tiles) <= self.room:
            self.by_tile.update(zip(tiles.tolist(), matrices.unbind(-3), strict=True))

    def get(
        self, tiles: np.ndarray, compute: Callable[[np.ndarray], Tensor], days: slice | None = None
    ) -> Tensor:
        """(..., G, K, K), for some `days` or all. It has `compute` make those that it lacks."""
        numbers = tiles.tolist()
        matrices = {tile: self.by_tile[tile] for tile in numbers if tile in self.by_tile}
        if days is not None:
            matrices = {tile: matrix[days] for tile, matrix in matrices.items()}
        missing = [tile for tile in dict.fromkeys(numbers) if tile not in matrices]
        if missing == numbers:
            return compute(tiles)
        if missing:
            matrices.update(zip(missing, compute(np.array(missing)).unbind(-3), strict=True))
        return torch.stack([matrices[tile] for tile in numbers], dim=-3)


class TiledPrior:
    """A `prior` without a batch, on tiles that suit U `sensors` with this `noise` (U,).

    If a typical day has only the readings that are `observed` (U,), the tiles take so many more
    sensors that such a day has the usual number in each. It keeps up to `budget` numbers of R.
    """

    def __init__(
        self,
        prior: Covariance,
        sensors: EnsembleAtPoints,
        noise: Tensor,
        observed: Tensor,
        budget: int = 0,
    ) -> None:
        source, self.prior, self.sensors, self._device = prior.source, prior, sensors, noise.device
        self._places = IsotropicCoordinates(source)
        points = on_host(self._places(sensors.x))
        sample = source.sample(SAMPLE_NODES).standing_in_for(sensors)
        nodes = on_host(self._places(sample.x))
        every = np.concatenate([points, nodes])
        variable = on_host(source.layout.variable(sensors.x).expand(len(points)))
        self.far = FarField(prior, sensors, noise, sample.take(self.index(in_gaps(points, nodes))))
        self.rank = self.far.factor(sensors.block(slice(0, 1))).shape[-1]
        size = (len(points), 2 * _WIDTHS[0] + 6 * self.rank)
        check_size(size, f"Conditioning on {len(points):,} readings", REMEDY)
        self.factor = torch.cat([self.far.factor(at) for at in sensors.split(self.rank)])
        index = NeighbourIndex(points, variable, np.stack([every.min(0), every.max(0)]))
        self.sensors_at_place = len(points) / index.distinct.n
        self.coverage = float(on_host(observed).mean()) or 1.0
        self.tiles = self._narrowest(index, sample, nodes, noise, observed)
        self.neighbours = self.index(self.tiles.neighbours())
        self.owner = self.index(self.tiles.owner)
        self.width = self.neighbours.shape[-1]
        self.kept = KeptMatrices(budget // self.width**2)

    def index(self, array: np.ndarray) -> Tensor:
        return torch.as_tensor(array, device=self._device)

    @torch.no_grad()
    def _narrowest(
        self,
        index: NeighbourIndex,
        sample: EnsembleAtPoints,
        nodes: np.ndarray,
        noise: Tensor,
        observed: Tensor,
    ) -> Tiles:
        """The tiles with the fewest readings that leave about as little unknown as the most do."""
        widest, *narrower = (int(np.ceil(width / self.coverage)) for width in _WIDTHS)
        best = Tiles(index, widest)
        if len(best.centres) == 1:
            return best
        rows = np.arange(0, len(nodes), len(nodes) // _TRIAL + 1)

        def variances(tiles: Tiles) -> Tensor:
            order, tile = tiles.cover(nodes[rows], overlap=0.0)
            near = self.index(tiles.neighbours(tile[np.argsort(order)]))
            at = sample.take(self.index(rows[:, None]))
            factor = self.far.factor(at.flat()).unsqueeze(-2)
            solver = DenseSolver(self._among(near), noise[near], observed[near])
            white = solver.whiten(self.rest(near, at, factor))
            prior = self.prior.diagonal(at)[:, 0]
            return prior * (1 + 1e-12) - factor.square().sum((1, 2)) - white.square().sum((1, 2))

        least = variances(best)
        for width in narrower:
            tiles = Tiles(index, width)
            if not (variances(tiles) / least).nanmean() < 1 + _LOSS:
                break
            best = tiles
        return best

    def rest(self, near: Tensor, at: EnsembleAtPoints, factor: Tensor) -> Tensor:
        """R between some sensors and points, whose F is `factor`."""
        whole = self.prior.cross(self.sensors.take(near), at)
        return whole - rows_of(self.factor, near) @ factor.mT

    def _among(self, near: Tensor) -> Tensor:
        return self.rest(near, self.sensors.take(near), rows_of(self.factor, near))

    def matrices(self, tiles: np.ndarray, keep: bool = False) -> Tensor:
        """R (G, K, K) among each tile's neighbours. With `keep`, new ones are kept if they fit."""

        def compute(missing: np.ndarray) -> Tensor:
            matrices = self._among(self.neighbours[self.index(missing)])
            if keep:
                self.kept.keep(missing, matrices)
            return matrices

        return self.kept.get(tiles, compute)

    def owning(self) -> list[np.ndarray]:
        """The tiles that own a sensor, a block of them at a time."""
        every, step = np.unique(self.tiles.owner), per_block(4 * self.width**2, self.factor.device)
        return [every[start : start + step] for start in range(0, len(every), step)]

    def visits(self, at: EnsembleAtPoints, least: int) -> Iterator[Visit]:
        """Points without a batch, by tile. A tile counts as having at `least` so many of them."""
        rows, tile, share = self.tiles.shares(self._places(at.x))
        most = per_block(4 * self.width * torch.finfo(at.dtype).bits // 64, self.factor.device)
        for tiles, pairs, real in batches(tile, most, least):
            near, shares = self.neighbours[self.index(tiles)], share[self.index(pairs)]
            yield Visit(tiles, near, self.index(rows[pairs]), shares * self.index(real))
