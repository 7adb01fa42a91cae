"""What meshes, clouds and curvilinear grids share: a list of nodes, and recognising them."""

from abc import abstractmethod

import numpy as np
import torch
from scipy.spatial import cKDTree
from torch import Tensor

from .._tensors import readable
from ._arrays import check_finite, host, is_rounding, read_coordinates
from ._geometry import Geometry
from .base import Domain


def read_positions(data: object, name: str) -> tuple[np.ndarray, float, torch.device]:
    """Finite positions (P, d), their precision and their device. A vector is one column."""
    positions, eps, device = read_coordinates(data, name)
    if positions.ndim not in (1, 2) or not positions.size:
        raise ValueError(
            f"{name} must have shape (P, d) with at least one row, got {positions.shape}."
        )
    check_finite(positions, name)
    return positions.reshape(len(positions), -1), eps, device


class Scattered(Domain):
    """A domain whose node positions `sites` (P, d) are stored one by one."""

    def __init__(
        self,
        sites: np.ndarray,
        shape: tuple[int, ...],
        geometry: Geometry,
        eps: np.ndarray,
        device: torch.device,
    ) -> None:
        super().__init__(shape, geometry, eps, device)
        self._sites = sites

    @abstractmethod
    def _interpolate(
        self, query: np.ndarray, x: Tensor, slack: np.ndarray, clamp: np.ndarray
    ) -> tuple[Tensor, Tensor, np.ndarray]:
        """Index, weight and inside at `query` (n, d), which is x on the host.

        `clamp` (n,) marks the rows to move into the domain if they are outside.
        """

    def _nodes(self, index: Tensor) -> Tensor:
        return self._resident("sites", self._sites)[index]

    def _locate(self, x: Tensor, eps: np.ndarray, clamp: bool) -> tuple[Tensor, Tensor, Tensor]:
        if "wrapped" not in self._cache:
            self._cache["wrapped"] = self._geometry.wrap(torch.from_numpy(self._sites)).numpy()
        sites = self._cache["wrapped"]
        if readable(x):
            query = host(x)
            node = self._match(sites, query, eps)
        else:
            query, node = np.tile(sites[0], (len(x), 1)), np.full(len(x), -1)
        hit = node >= 0
        if hit.all() and not (x.requires_grad and len(x)):
            return self._tensor(node[:, None]), 1 + 0 * x[:, :1], self._tensor(hit)
        query = np.where(hit[:, None], sites[node], query)
        index, weight, inside = self._interpolate(query, x, self._slack(eps), ~hit & clamp)
        if hit.any():
            index, weight = _pin(index, weight, self._tensor(node), self._tensor(inside))
        return index, weight, self._tensor(inside | hit)

    def _candidates(self) -> np.ndarray:
        """The nodes that a position can be recognised as."""
        return np.arange(self.size)

    def _match(self, sites: np.ndarray, x: np.ndarray, eps: np.ndarray) -> np.ndarray:
        """(n,): the node that each row of x is, up to rounding, or -1."""
        if not len(x) or np.array_equal(x, sites):
            return np.arange(len(x))
        unit = 2.0 ** np.round(np.log2(self._geometry.extent()))  # dividing by it is exact
        if "matcher" not in self._cache:
            nodes = self._candidates()
            self._cache["matcher"] = nodes, cKDTree(sites[nodes] / unit, balanced_tree=False)
        nodes, tree = self._cache["matcher"]
        slack = self._slack(eps)
        reach = max(float(np.linalg.norm(slack / unit)), 1e-100)
        distance, nearest = tree.query(x / unit, distance_upper_bound=reach)
        node = np.append(nodes, -1)[nearest]
        rows = np.flatnonzero((node >= 0) & (distance > 0))
        if len(rows):
            width = tree.query(x[rows] / unit, k=[2])[0] * unit
            arrays = x[rows] - sites[node[rows]], x[rows], width, eps, slack
            close = is_rounding(*(torch.from_numpy(array) for array in arrays)).all(1).numpy()
            node[rows[~close]] = -1
        return node


def _pin(index: Tensor, weight: Tensor, node: Tensor, inside: Tensor) -> tuple[Tensor, Tensor]:
    """Gives the rows with `node` >= 0 all their weight at that node, and keeps the gradient."""
    hit, node = (node >= 0)[:, None], node[:, None]
    index = torch.where(hit & ~inside[:, None], node, index)
    if (hit[:, 0] & (index != node).all(1)).any():  # a node that hangs on another cell's face
        index = torch.cat([index, torch.where(hit, node, index[:, :1])], 1)
        weight = torch.nn.functional.pad(weight, (0, 1))
    own = index == node
    own = own & (own.cumsum(1) == 1)
    return index, torch.where(hit, own + (weight - weight.detach()), weight)
