"""Finding the cell that holds a point, on the host, and its weights, on the device."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import cKDTree
from torch import Tensor

from ._elements import Element, solve
from ._tree import BoxTree


class Found(NamedTuple):
    """Where n points are. The arrays are filled in as the search goes on."""

    cell: np.ndarray  # (n,), -1 if there is none
    xi: np.ndarray  # (n, d) local coordinates
    moved: np.ndarray  # (n,), whether the point was outside and has been moved to the cell

    @staticmethod
    def nowhere(x: np.ndarray) -> "Found":
        return Found(np.full(len(x), -1), np.zeros(x.shape), np.zeros(len(x), bool))

    def put(self, rows: np.ndarray, part: "Found") -> None:
        self.cell[rows], self.xi[rows], self.moved[rows] = part


class CellSet:
    """Blocks of cells (C_i, k_i) over `points` (P, d), numbered in turn.

    Where cells overlap, the smallest holds the point.
    """

    def __init__(self, points: np.ndarray, blocks: list[np.ndarray]) -> None:
        dim = points.shape[1]
        blocks = [block for block in blocks if len(block)]
        width = max(block.shape[1] for block in blocks)
        self._points = points
        self._elements = [Element(dim, False), Element(dim, True)]
        self._cube = np.concatenate([np.full(len(b), b.shape[1] > dim + 1) for b in blocks])
        self._cells = np.concatenate(
            [np.pad(block, ((0, 0), (0, width - block.shape[1])), "edge") for block in blocks]
        )
        low = high = points[self._cells[:, 0]]
        for column in self._cells.T[1:]:
            low, high = np.minimum(low, points[column]), np.maximum(high, points[column])
        self._widths = high - low
        self._tree = BoxTree(low, high)
        self._vertex_tree: cKDTree | None = None

    def find(self, x: np.ndarray, slack: np.ndarray, clamp: np.ndarray | bool = False) -> Found:
        """The cells that hold x (n, d), or miss it by at most `slack` (d,) along each column.

        The other rows get no cell, or the nearest where `clamp` (n,) is true.
        """
        found = Found.nowhere(x)
        self._contain(found, x, np.arange(len(x)), None)
        if self._cube.any():  # in a strongly distorted cell Newton's method may need another start
            for corner in self._elements[1].corners(torch.from_numpy(x)):
                self._contain(found, x, np.flatnonzero(found.cell < 0), 0.1 + 0.8 * corner)
        rows = np.flatnonzero(found.cell < 0)
        self._approach(found, x, rows, np.tile(slack * np.sqrt(len(slack)), (len(rows), 1)))
        self.project(found, x, np.flatnonzero(clamp & (found.cell < 0)))
        return found

    def project(
        self, found: Found, x: np.ndarray, rows: np.ndarray, scale: np.ndarray | float = 1.0
    ) -> None:
        """Moves these rows of x to the nearest point of a cell, with distances times `scale`."""
        if not len(rows):
            return
        if self._vertex_tree is None:
            self._vertex_tree = cKDTree(self._points[np.unique(self._cells)], balanced_tree=False)
        vertex = self._vertex_tree.data[self._vertex_tree.query(x[rows])[1]]
        radius = np.linalg.norm((vertex - x[rows]) * scale, axis=1, keepdims=True)
        radius += 1e-12 * self._widths.max()
        self._approach(found, x, rows, radius * (1 + 1e-9) / scale * np.ones(x.shape[1]))
        found.moved[rows] = True

    def stencil(self, found: Found, x: Tensor) -> tuple[Tensor, Tensor]:
        """Index and weight (n, k), differentiable in x (n, d). Zero where no cell was found."""
        rows = np.flatnonzero(found.cell >= 0)
        index = np.zeros((len(x), self._cells.shape[1]), np.int64)
        index[rows] = self._cells[found.cell[rows]]
        weight = x.new_zeros(index.shape) + 0 * x[:, :1]
        for element, chosen, _, vertices in self._by_element(rows, found.cell[rows], None):
            where = torch.from_numpy(chosen).to(x.device)
            xi = torch.from_numpy(found.xi[chosen]).to(x)
            shares = element.weights(xi)
            if x.requires_grad:
                near = _follow(element, vertices.to(x), xi, x[where], found.moved[chosen])
                shares = shares + ((varying := element.weights(near)) - varying.detach())
            shares = torch.nn.functional.pad(shares, (0, index.shape[1] - element.size))
            weight = weight.index_copy(0, where, shares)
        return torch.from_numpy(index).to(x.device), weight

    def _by_element(
        self, rows: np.ndarray, cells: np.ndarray, origin: np.ndarray | None
    ) -> Iterator[tuple[Element, np.ndarray, np.ndarray, Tensor]]:
        """Pairs of rows and cells by kind, with the vertices seen from `origin` or the first."""
        for element in self._elements:
            chosen = self._cube[cells] == element.cube
            if chosen.any():
                vertices = self._points[self._cells[cells[chosen], : element.size]]
                zero = vertices[:, :1] if origin is None else origin[rows[chosen], None]
                yield element, rows[chosen], cells[chosen], torch.from_numpy(vertices - zero)

    def _contain(self, found: Found, x: np.ndarray, rows: np.ndarray, start: Tensor | None) -> None:
        score = np.full(len(x), np.inf)
        for near, candidates in self._tree.pairs(x[rows]):
            for element, which, cells, vertices in self._by_element(rows[near], candidates, x):
                widths = self._widths[cells]
                vertices = vertices / torch.from_numpy(widths)[:, None]
                xi = element.invert(vertices, torch.zeros_like(vertices[:, 0]), start)
                miss = element.position(vertices, xi).abs().amax(1).numpy()
                hit = miss <= np.where(element.pinched(vertices).numpy(), 1e-11, 1e-14)
                size = np.log(widths[hit]).sum(1)
                _keep_least(found, score, which[hit], cells[hit], xi.numpy()[hit], size)

    def _approach(self, found: Found, x: np.ndarray, rows: np.ndarray, reach: np.ndarray) -> None:
        """Gives each row its nearest point of a cell within the ellipsoid of half-axes `reach`."""
        score = np.full(len(x), 1.0)
        for near, candidates in self._tree.pairs(x[rows], reach):
            for element, which, cells, vertices in self._by_element(rows[near], candidates, x):
                vertices = vertices / torch.from_numpy(reach[np.searchsorted(rows, which), None])
                xi, distance = element.closest(vertices, torch.zeros_like(vertices[:, 0]))
                _keep_least(found, score, which, cells, xi.numpy(), distance.numpy())


def _keep_least(
    found: Found,
    best: np.ndarray,
    rows: np.ndarray,
    cells: np.ndarray,
    xi: np.ndarray,
    score: np.ndarray,
) -> None:
    """Records for each row its candidate of least score, if that beats `best` (n,)."""
    order = np.lexsort((score, rows))
    first = order[np.diff(rows[order], prepend=-1) > 0]
    first = first[score[first] < best[rows[first]]]
    rows = rows[first]
    best[rows], found.cell[rows], found.xi[rows] = score[first], cells[first], xi[first]


def _follow(element: Element, vertices: Tensor, xi: Tensor, x: Tensor, moved: np.ndarray) -> Tensor:
    """xi with its first and second derivatives with respect to x.

    Its value is unchanged, except that it backs away from where a cell is pinched and has none.
    """
    shift = x - x.detach()
    if moved.any():  # a clamped point can only slide along the boundary
        rows = torch.from_numpy(np.flatnonzero(moved)).to(x.device)
        tangents = element.tangents(vertices[rows], xi[rows])
        slide = tangents @ torch.linalg.pinv(tangents, rtol=1e3 * torch.finfo(x.dtype).eps)
        shift = shift.index_copy(0, rows, (slide @ shift[rows, :, None])[..., 0])
    inner = xi.clamp(max=1 - 8 * torch.finfo(x.dtype).eps ** 0.5)
    xi = torch.where(element.pinched(vertices)[:, None], inner, xi)
    target = element.position(vertices, xi) + shift
    for _ in range(2 if element.cube else 1):
        miss = target - element.position(vertices, xi)
        xi = xi + solve(element.jacobian(vertices, xi), miss - miss.detach())
    return xi
