"""Parts of a field that the runs show to be unrelated, such as two seas with land between them.

Where runs are smooth, neighbouring nodes are highly correlated. Such links join a sample of nodes
into groups, and two large groups are separate basins if even their closest nodes are uncorrelated.
"""

from functools import reduce

import numpy as np
import torch
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from torch import Tensor

from ..._derivatives import outside_transforms, plain
from ...sources import EnsembleAtPoints, Source, Variable
from ...sources.base import SAMPLE_NODES
from .base import Covariance
from .terms import SameVariable

# Priors, on what makes a basin.
_NEIGHBOURS = 8
_SMOOTH, _LINKED, _UNRELATED = 0.85, 0.7, 0.5  # sizes of a correlation
_SMALLEST = 0.03  # basin, as a share of its variable's nodes


class SameBasin(SameVariable):
    """One within a basin, and zero between basins. `basins` is what `find_basins` gave.

    A point belongs with that one of the nearest sampled nodes to which it is best correlated.
    """

    def __init__(self, source: Source, basins: Tensor) -> None:
        super().__init__(source)

        def compute() -> tuple[KDTree, Tensor]:
            at = source.sample(SAMPLE_NODES)
            return KDTree(_places(source, at.x)), _directions(at)

        self.basins = basins
        self.tree, self.directions = source.remembered("sampled nodes", compute)

    @property
    def count(self) -> int:
        return int(self.basins.max()) + 1

    def batch_element(
        self, shape: torch.Size, index: tuple[int, ...], source: Source
    ) -> Covariance:
        return SameBasin(source, self.basins)

    def describe(self, at: EnsembleAtPoints) -> Tensor:
        places = np.nan_to_num(_places(self.source, at.x))
        nearest = torch.as_tensor(self.tree.query(places, _NEIGHBOURS)[1], device=at.x.device)
        options = self.basins[nearest]
        unclear = (options != options[..., :1]).any(-1).reshape(-1, at.x.shape[-2] or 1).any(0)
        if not unclear.any():
            return options[..., :1]
        alike = (at.take(unclear.nonzero()[:, 0]).features.detach() @ self.directions.mT).abs()
        shape = (*alike.shape[:-2], -1, -1)
        best = alike.gather(-1, nearest[..., unclear, :].expand(shape)).argmax(-1, keepdim=True)
        choice = (
            torch.zeros_like(options[..., :1]).expand(shape).masked_scatter(unclear[:, None], best)
        )
        return options.expand(shape).gather(-1, choice)


def regions(source: Source, basins: Tensor) -> SameVariable:
    """What keeps a stationary term within a variable, and within a basin if there are any."""
    return SameBasin(source, basins) if len(basins) else SameVariable(source)


def find_basins(source: Source) -> Tensor:
    """A number for each node of `source.sample`, or none if each variable is all of a piece.

    States and files hold these numbers, so the nodes of that sample must never change.
    """
    at = source.sample(SAMPLE_NODES)
    places, directions = _places(source, at.x), _directions(at).cpu().numpy()
    variable = source.layout.variable(at.x).expand(len(places)).cpu().numpy()
    basins = np.zeros(len(places), dtype=np.int64)
    for number in np.unique(variable):
        rows_of_variable = np.flatnonzero(variable == number)
        scenarios = directions[..., rows_of_variable, :].reshape(
            -1, len(rows_of_variable), source.rank
        )
        alike = reduce(np.add, (np.abs(rows @ rows.T) for rows in scenarios)) / len(scenarios)
        basins[rows_of_variable] = (
            basins.max()
            + 1
            + _basins(cdist(places[rows_of_variable], places[rows_of_variable]), alike)
        )
    whole = len(np.unique(basins)) == len(np.unique(variable))
    return torch.as_tensor(basins[: 0 if whole else None], device=source.device)


def _basins(distance: np.ndarray, alike: np.ndarray) -> np.ndarray:
    """From the distances and the sizes of the correlations between the nodes, (n, n) each."""
    count, none = len(distance), np.zeros(len(distance), dtype=np.int64)
    varying = np.flatnonzero(np.diag(alike) > 0)
    if len(varying) < 4 * _NEIGHBOURS:
        return none
    among = distance if len(varying) == count else distance[np.ix_(varying, varying)]
    near = varying[_smallest(among.round(9), _NEIGHBOURS + 1)[:, 1:]]
    strength = alike[varying[:, None], near]
    if np.median(strength.max(1)) < _SMOOTH:
        return none
    rows, columns = np.nonzero(strength > _LINKED)
    links = coo_matrix((np.ones(len(rows)), (varying[rows], near[rows, columns])), (count, count))
    groups = connected_components(links, directed=False)[1]
    large = np.flatnonzero(np.bincount(groups) >= max(_SMALLEST * count, _NEIGHBOURS)).tolist()
    placed = np.flatnonzero(np.isin(groups, large))
    if len(large) < 2 or len(placed) < 0.9 * len(varying):
        return none

    def related(first: int, second: int) -> bool:
        pairs = np.ix_(groups == first, groups == second)
        closest = np.argsort(distance[pairs].round(9), axis=None, kind="stable")[: 2 * _NEIGHBOURS]
        return alike[pairs].ravel()[closest].mean() > _UNRELATED

    joined = connected_components(np.array([[related(a, b) for a in large] for b in large]))[1]
    nearest = placed[(distance[:, placed] * (2 - alike[:, placed])).argmin(1)]
    return joined[np.searchsorted(large, groups[nearest])]


def _smallest(values: np.ndarray, count: int) -> np.ndarray:
    """The first `count` columns of each row's stable argsort, without sorting the rest."""
    limits = np.partition(values, count - 1)[:, count - 1, None]
    rows, columns = np.nonzero(values <= limits)
    columns = columns[np.lexsort((values[rows, columns], rows))]
    return columns[np.searchsorted(rows, np.arange(len(values)))[:, None] + np.arange(count)]


def _places(source: Source, x: Tensor) -> np.ndarray:
    """Unit coordinates, with the variables far apart."""
    places = source.layout.coordinates(x, Variable.unit_embedding)
    values = plain(places + 10 * source.layout.variable(x).unsqueeze(-1))
    with outside_transforms():
        return values.cpu().numpy()


def _directions(at: EnsembleAtPoints) -> Tensor:
    return torch.nn.functional.normalize(at.features.detach(), dim=-1, eps=1e-150)
