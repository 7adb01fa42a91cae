"""Point clouds: nodes without cells."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy.spatial import cKDTree
from torch import Tensor

from .._tensors import listing
from ._arrays import in_given_dtype
from ._geometry import Geometry
from ._hull import DelaunayInterpolator
from ._scattered import ScatteredDomain, read_positions
from ._stretch import choose_stretch

_METHODS = ("linear", "idw", "nearest")


class PointCloud(ScatteredDomain):
    """A cloud of distinct points (P, d), or a vector of them for d = 1.

    `method` is one of:

    - "linear": linear in the Delaunay triangulation, so the domain is the convex hull. The default
      for d <= 3, unless the cloud is flat.
    - "idw": inverse distance weighting over the nearest 2d + 2 nodes, by the modified Shepard
      method. The weights are (1/r - 1/R)^2, where R is the distance to the next node, so the field
      is continuous. The domain is the bounding box.
    - "nearest": the nearest node's value. The domain is the bounding box.

    To find neighbours, each column is divided by its range and multiplied by its `stretch` (d,).
    Without a stretch, the columns are taken to share a unit, unless their ranges differ by a factor
    of more than 10^4. Files and states up to format 2 hold clouds without a stretch.
    """

    def __init__(self, points: Any, *, method: str | None = None, stretch: Any = None) -> None:
        positions, eps, device = read_positions(points, "points")
        if method is not None and method not in _METHODS:
            raise ValueError(f"method must be None or one of {_METHODS}, got {method!r}.")
        _check_distinct(positions)
        geometry = Geometry(np.stack([positions.min(0), positions.max(0)]))
        count, dim = positions.shape
        super().__init__(
            positions, np.ones(count, bool), (count,), geometry, np.full(dim, eps), device
        )
        self._set_stretch(stretch)
        if method is None:
            method = "linear" if self.dim <= 3 and not self._is_flat() else "idw"
        elif method == "linear" and self._is_flat():
            raise ValueError(
                f'method="linear" needs points that span all {self.dim} dimensions, but these lie '
                'in a line or plane. Drop the redundant coordinate, or use method="idw".'
            )
        self._method = method

    def _set_stretch(self, stretch: Any) -> None:
        """Sets `stretch` and `_unit` (d,), the length along each column that counts as one."""
        self.stretch = None if stretch is None else np.array(stretch, dtype=float)
        ranges = np.ptp(self._positions, axis=0)
        varies, largest = ranges > self._slack(self._eps), ranges.max() or 1.0
        if self.stretch is None:
            varies &= largest > 1e4 * ranges[varies].min(initial=np.inf)
        self._unit = np.where(varies, ranges, largest) / (1 if stretch is None else self.stretch)

    def stretched(self, stretch: np.ndarray | None) -> "PointCloud":
        """The same nodes with another stretch."""
        other = copy.copy(self)
        other._cache = {}
        other._set_stretch(stretch)
        return other

    def suited_to(
        self, read: Callable[[np.ndarray], np.ndarray], nodes: np.ndarray
    ) -> "PointCloud":
        """The same nodes, with the stretch under which the fields are interpolated best.

        `read` gives the fields' values (..., K) at node numbers (...), and `nodes` lists the nodes
        that have values.
        """
        box = self.stretched(np.ones(self.dim))._scaled(self._positions)
        return self.stretched(choose_stretch(box, nodes, read, self._method == "linear"))

    def has_nodes_of(self, other: "PointCloud") -> bool:
        return np.array_equal(self._positions, other._positions)

    def state(self) -> dict[str, Any]:
        points = in_given_dtype(self._positions, self._eps[0])
        stretch = {} if self.stretch is None else {"stretch": self.stretch.copy()}
        return {"kind": "points", "points": points, "method": self._method, **stretch}

    def _describe(self) -> str:
        return f"nodes={self.size}, method={self._method!r}"

    def _gap_text(self) -> str:
        return 'It is within the bounds but not the convex hull, which method="idw" does not need.'

    def _scaled(self, x: np.ndarray) -> np.ndarray:
        """x (n, d) in the coordinates in which neighbours are found."""
        box = (x - self._geometry.bounds[0]) / self._unit
        if self.stretch is None:
            return box
        # On a lattice many neighbours are equally far. Rounding off the last bits makes those ties
        # fall the same way in any units.
        return np.round(box / self.stretch * 2**40) / 2**40 * self.stretch

    def _is_flat(self) -> bool:
        """Whether the cloud is no thicker than rounding in some direction."""
        ranges = np.ptp(self._positions, axis=0)
        if self.size <= self.dim or not ranges.all():
            return True
        if self.dim == 1:
            return False
        scaled = (self._positions - self._positions[0]) / ranges
        scaled -= scaled.mean(0)
        normal = np.linalg.svd(scaled, full_matrices=False)[2][-1]
        rounding = np.abs(normal) @ (self._slack(self._eps) / ranges)
        return bool(np.ptp(scaled @ normal) <= max(rounding, 1e-11))

    def _tree(self) -> cKDTree:
        if "tree" not in self._cache:
            self._cache["tree"] = cKDTree(self._scaled(self._positions), balanced_tree=False)
        return self._cache["tree"]

    def _spacing(self) -> np.ndarray:
        if self.dim == 1 or self.size == 1:
            return np.diff(np.sort(self._positions, 0), axis=0).max(0, initial=0)
        tree = self._tree()
        return 2 * tree.query(tree.data, k=[min(self.dim + 2, self.size)])[0].max() * self._unit

    def _hull(self) -> DelaunayInterpolator:
        if "hull" not in self._cache:
            scaled = self._scaled(self._positions)
            self._cache["hull"] = DelaunayInterpolator(
                self._positions, scaled, self._slack(self._eps) / self._unit
            )
        return self._cache["hull"]

    def _interpolate(
        self, query: np.ndarray, x: Tensor, slack: np.ndarray, clamp: np.ndarray
    ) -> tuple[Tensor, Tensor, np.ndarray]:
        if self._method == "linear":
            return self._hull().interpolate(query, x, slack, clamp)
        low, high = self._geometry.bounds
        within = (query >= low - slack) & (query <= high + slack)
        query = query.clip(low, high)
        count = 1 if self._method == "nearest" else 2 * self.dim + 2
        ranks = np.arange(min(count + (count > 1), self.size)) + 1
        index = self._tree().query(self._scaled(query), k=ranks)[1].astype(np.int64)
        if len(ranks) == 1:
            return self._tensor(index), 1 + 0 * x[:, :1], within.all(1)
        shift = (x - x.detach()) * self._tensor(within)
        offset = self._tensor(query[:, None] - self._positions[index]) + shift[:, None]
        weight = _inverse_distance(offset / self._tensor(self._unit), count)
        return self._tensor(index[:, :count]), weight, within.all(1)


def _inverse_distance(offset: Tensor, count: int) -> Tensor:
    """Weights of the first `count` neighbours, at `offset` (n, k, d) in order of distance."""
    on_node = (offset[:, :1] == 0).all(-1)
    distance = offset.masked_fill(on_node[..., None], 1).square().sum(-1).sqrt()
    near = distance[:, :count]
    weight = (near[:, :1] / near) ** 2
    # The eps gives equal weights, and not 0 / 0, where all neighbours are equally far.
    if distance.shape[1] > count:
        weight = weight * ((1 - near / distance[:, -1:]) ** 2 + torch.finfo(near.dtype).eps)
    first = torch.arange(near.shape[1], device=near.device) == 0
    return torch.where(on_node, first.to(near.dtype), weight / weight.sum(1, keepdim=True))


def _check_distinct(points: np.ndarray) -> None:
    order = np.lexsort(points.T)
    twins = np.flatnonzero((points[order[1:]] == points[order[:-1]]).all(1))
    if len(twins):
        pairs = listing((f"{order[i]} = {order[i + 1]}" for i in twins), 5)
        raise ValueError(
            f"points must be distinct, but has duplicate rows: {pairs}. Keep one of each, with "
            "np.unique(points, axis=0, return_index=True), and the same columns of the values."
        )
