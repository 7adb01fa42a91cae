"""Finding the spherical triangle that holds a point, and the weights of its corners.

The weights are the barycentric coordinates of the place where the ray to the point meets the flat
triangle. Edges are thus great circles, and neither the date line nor a pole is special.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import cKDTree
from torch import Tensor

from ._geometry import RADIUS
from ._polygons import turn
from ._tree import BoxTree

# How far beyond an edge, as a share of its length, a point can count as on it.
_BULGE, _BULGE_ON_PARALLEL = 1e-4, 0.05


def directions(x: Tensor) -> Tensor:
    """(n, 3): unit vectors at latitudes and longitudes x (n, 2)."""
    north, east = x[:, 0].clamp(-90, 90) / RADIUS, x[:, 1] / RADIUS
    return torch.stack([north.cos() * east.cos(), north.cos() * east.sin(), north.sin()], 1)


def vectors(degrees: np.ndarray) -> np.ndarray:
    """`directions` on the host."""
    return directions(torch.from_numpy(degrees)).numpy()


def longest_edges(points: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    a, b, c = points[triangles.T]
    return np.max([np.linalg.norm(side, axis=1) for side in (a - b, b - c, c - a)], 0)


class Place(NamedTuple):
    """Where n points are. The arrays are filled in as the search goes on."""

    cell: np.ndarray  # (n,), -1 if there is none
    weight: np.ndarray  # (n, 3)
    moved: np.ndarray  # (n,), whether the point was outside and has been moved to the cell


class Triangles:
    """Anticlockwise `cells` (T, 3) between the latitudes and longitudes `degrees` (P, 2)."""

    def __init__(self, degrees: np.ndarray, cells: np.ndarray) -> None:
        self._degrees, self._points, self._cells = degrees, vectors(degrees), cells
        longest = longest_edges(self._points, cells)[:, None]
        # The sphere rises above the flat triangle by no more than the first term.
        margin = 1 - np.sqrt(np.maximum(1 - longest**2 / 3, 0)) + _BULGE_ON_PARALLEL * longest
        corners = self._points[cells.T]
        self._tree = BoxTree(corners.min(0) - margin, corners.max(0) + margin)
        self._vertex_tree: cKDTree | None = None

    def find(self, degrees: np.ndarray, slack: float, clamp: np.ndarray) -> Place:
        """The triangles that hold the positions (n, 2), or miss them by at most `slack` degrees.

        The other rows get none, or the nearest where `clamp` (n,) is true.
        """
        x, count = vectors(degrees), len(degrees)
        place = Place(np.full(count, -1), np.full((count, 3), 1 / 3), np.zeros(count, bool))
        real = np.flatnonzero(np.abs(degrees[:, 0]) <= 90 + slack)
        for near, cells in self._tree.pairs(x[real]):
            rows = real[near]
            at, (a, b, c) = x[rows], self._points[self._cells[cells].T]
            shares = np.stack([turn(at, b, c), turn(at, c, a), turn(at, a, b)], 1)
            hits = np.flatnonzero((shares >= 0).all(1) & (shares > 0).any(1))
            hits = hits[np.diff(rows[hits], prepend=-1) > 0]
            place.cell[rows[hits]] = cells[hits]
            place.weight[rows[hits]] = shares[hits] / shares[hits].sum(1, keepdims=True)
        rows = real[place.cell[real] < 0]
        self._approach(place, x, rows, np.full(len(rows), slack / RADIUS), slack / RADIUS)
        if len(rows := np.flatnonzero(clamp & (place.cell < 0))):
            self._approach(place, x, rows, self.to_nearest_corner(x[rows]) + 1e-12, np.inf)
            place.moved[rows] = True
        return place

    def to_nearest_corner(self, x: np.ndarray) -> np.ndarray:
        """(n,): the chord from each unit vector to the nearest corner of a triangle."""
        if self._vertex_tree is None:
            self._vertex_tree = cKDTree(self._points[np.unique(self._cells)], balanced_tree=False)
        return np.asarray(self._vertex_tree.query(x)[0])

    def stencil(self, place: Place, query: np.ndarray, x: Tensor) -> tuple[Tensor, Tensor]:
        """Index and weight (n, 3), differentiable in x (n, 2), which is `query` on the host."""
        index, weight = self._cells[place.cell], torch.from_numpy(place.weight).to(x)
        if x.requires_grad:
            # Before they are normalised, the weights are linear in the unit vector.
            slopes = torch.from_numpy(self._slopes(place, vectors(query))).to(x)
            unit = directions(torch.from_numpy(query).to(x) + (x - x.detach()))
            weight = weight + (slopes @ (unit - unit.detach())[..., None])[..., 0]
            total = weight.sum(1, keepdim=True)
            weight = weight / (1 + (total - total.detach()))
        return torch.from_numpy(index).to(x.device), weight

    def _slopes(self, place: Place, x: np.ndarray) -> np.ndarray:
        """(n, 3, 3): for each corner, the vector whose product with x is its weight."""
        corners = self._points[self._cells[place.cell]]
        after, before = np.roll(corners, -1, 1), np.roll(corners, 1, 1)
        slopes = np.cross(after, before - after)
        # A clamped point can only slide along its edge, so the part across the edge is taken out.
        rows = np.flatnonzero(place.moved)
        across = slopes[rows, place.weight[rows].argmin(1)][:, None]
        across = across / np.linalg.norm(across, axis=2, keepdims=True)
        slopes[rows] -= (slopes[rows] * across).sum(2, keepdims=True) * across
        slopes[rows] *= ((place.weight[rows] > 0) & (place.weight[rows] < 1))[..., None]
        total = np.einsum("nki,ni->n", slopes, x)
        return slopes / np.where(total > 0, total, np.inf)[:, None, None]

    def _approach(
        self, place: Place, x: np.ndarray, rows: np.ndarray, reach: np.ndarray, slack: float
    ) -> None:
        """Gives each row its nearest point of an edge, looking as far as `reach`.

        The edge may be `slack` away, and farther where the straight line in latitude and longitude
        is: the rim of a regional mesh often follows a parallel, which is no great circle.
        """
        for near, cells in self._tree.pairs(x[rows], np.tile(reach[:, None], 3)):
            start, at = self._cells[cells], x[rows[near], None]
            end = np.roll(start, -1, 1)
            share, nearest = _on_arc(self._points[start], self._points[end], at)
            distance = np.linalg.norm(at - nearest, axis=2)
            step = self._degrees[end] - self._degrees[start]
            step[..., 1] = (step[..., 1] + 180) % 360 - 180
            line = vectors((self._degrees[start] + share[..., None] * step).reshape(-1, 2))
            outward = (at - nearest) / np.maximum(distance, 1e-300)[..., None]
            bulge = 1.1 * ((line.reshape(nearest.shape) - nearest) * outward).sum(2)
            most = np.where(np.abs(step[..., 0]) <= RADIUS * slack, _BULGE_ON_PARALLEL, _BULGE)
            most *= np.linalg.norm(self._points[end] - self._points[start], axis=2)
            distance[distance > slack + bulge.clip(0, most)] = np.inf
            order = np.lexsort((distance.min(1), near))
            best = order[np.diff(near[order], prepend=-1) > 0]
            best = best[np.isfinite(distance[best].min(1))]
            chosen, edge = rows[near[best]], distance[best].argmin(1)
            place.cell[chosen], place.weight[chosen] = cells[best], 0
            place.weight[chosen, edge] = 1 - share[best, edge]
            place.weight[chosen, (edge + 1) % 3] = share[best, edge]


def _on_arc(a: np.ndarray, b: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The point of the arc from a to b that is nearest to x: b's weight in it, and the point."""
    normal = np.cross(a, b - a)
    of_a, of_b = (np.cross(x, b - x) * normal).sum(-1), (np.cross(a - x, x) * normal).sum(-1)
    between = (of_a > 0) & (of_b > 0)
    nearer_b = np.linalg.norm(x - b, axis=-1) < np.linalg.norm(x - a, axis=-1)
    share = np.where(between, of_b / np.where(between, of_a + of_b, 1), nearer_b)
    point = a + share[..., None] * (b - a)
    return share, point / np.linalg.norm(point, axis=-1, keepdims=True)
