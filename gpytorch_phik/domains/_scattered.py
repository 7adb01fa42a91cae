"""The base class of the domains that list their nodes: meshes, clouds and curvilinear grids."""

from abc import abstractmethod

import numpy as np
import torch
from scipy.spatial import cKDTree
from torch import Tensor

from ._arrays import check_finite, host, read_coordinates, within_rounding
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


class ScatteredDomain(Domain):
    """A domain whose node `positions` (P, d) are stored one by one.

    A point that is a node, up to rounding, is recognised with a k-d tree and gets exactly that
    node's value. A subclass gives `_interpolate` for all other points. `attached` (P,) is false for
    the nodes that are no part of the domain, which are never recognised.
    """

    def __init__(
        self,
        positions: np.ndarray,
        attached: np.ndarray,
        shape: tuple[int, ...],
        geometry: Geometry,
        eps: np.ndarray,
        device: torch.device,
    ) -> None:
        super().__init__(shape, geometry, eps, device)
        self._positions, self._attached = positions, attached

    def attached(self) -> Tensor:
        return self._tensor(self._attached.copy())

    @abstractmethod
    def _interpolate(
        self, query: np.ndarray, x: Tensor, slack: np.ndarray, clamp: np.ndarray
    ) -> tuple[Tensor, Tensor, np.ndarray]:
        """Node indices (n, k), weights (n, k), and which points are inside (n,).

        `query` (n, d) holds the values of x on the host, for the search, and x itself carries the
        gradient. A point within `slack` (d,) of the domain counts as inside. `clamp` (n,) marks the
        rows to move into the domain if they are outside.
        """

    def _nodes(self, index: Tensor) -> Tensor:
        return self._on_device("positions", self._positions)[index]

    def _locate(self, x: Tensor, eps: np.ndarray, clamp: bool) -> tuple[Tensor, Tensor, Tensor]:
        if "wrapped" not in self._cache:
            self._cache["wrapped"] = self._geometry.wrap(torch.from_numpy(self._positions)).numpy()
        positions = self._cache["wrapped"]
        query = host(x)
        node = self._match(positions, query, eps)
        on_node = node >= 0
        if on_node.all() and not (x.requires_grad and len(x)):
            # Here and in the subclasses, 1 + 0 * x is a weight of one that stays in the graph of x.
            return self._tensor(node[:, None]), 1 + 0 * x[:, :1], self._tensor(on_node)
        query = np.where(on_node[:, None], positions[node], query)
        index, weight, inside = self._interpolate(query, x, self._slack(eps), ~on_node & clamp)
        if on_node.any():
            index, weight = _pin_to_nodes(index, weight, self._tensor(node), self._tensor(inside))
        return index, weight, self._tensor(inside | on_node)

    def _match(self, positions: np.ndarray, x: np.ndarray, eps: np.ndarray) -> np.ndarray:
        """(n,): the node that each row of x is, up to rounding, or -1."""
        if not len(x) or np.array_equal(x, positions):
            return np.arange(len(x))
        unit = 2.0 ** np.round(np.log2(self._geometry.extent()))  # dividing by it is exact
        if "matcher" not in self._cache:
            nodes = np.flatnonzero(self._attached)
            self._cache["matcher"] = nodes, cKDTree(positions[nodes] / unit, balanced_tree=False)
        nodes, tree = self._cache["matcher"]
        slack = self._slack(eps)
        reach = max(float(np.linalg.norm(slack / unit)), 1e-100)
        distance, nearest = tree.query(x / unit, distance_upper_bound=reach)
        node = np.append(nodes, -1)[nearest]
        rows = np.flatnonzero((node >= 0) & (distance > 0))
        if len(rows):
            width = tree.query(x[rows] / unit, k=[2])[0] * unit
            arrays = x[rows] - positions[node[rows]], x[rows], width, eps, slack
            close = within_rounding(*(torch.from_numpy(array) for array in arrays)).all(1).numpy()
            node[rows[~close]] = -1
        return node


def _pin_to_nodes(
    index: Tensor, weight: Tensor, node: Tensor, inside: Tensor
) -> tuple[Tensor, Tensor]:
    """Gives the rows with `node` >= 0 all their weight at that node, and keeps the gradient."""
    on_node, node = (node >= 0)[:, None], node[:, None]
    index = torch.where(on_node & ~inside[:, None], node, index)
    # A hanging node lies on the face of a cell without being its vertex, so it needs a new column.
    if (on_node[:, 0] & (index != node).all(1)).any():
        index = torch.cat([index, torch.where(on_node, node, index[:, :1])], 1)
        weight = torch.nn.functional.pad(weight, (0, 1))
    is_that_node = index == node
    # A stencil can list a node twice. Only the first occurrence gets the weight.
    is_that_node = is_that_node & (is_that_node.cumsum(1) == 1)
    return index, torch.where(on_node, is_that_node + (weight - weight.detach()), weight)
