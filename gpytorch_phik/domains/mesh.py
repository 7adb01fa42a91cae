"""Unstructured meshes, with linear or multilinear interpolation in each cell."""

from typing import Any

import numpy as np
from torch import Tensor

from .._tensors import listing
from ._arrays import as_given, read_coordinates
from ._cells import CellSet
from ._geometry import Geometry
from ._quality import usable
from ._scattered import Scattered, read_positions

_WIDTHS = {1: "2 (segments)", 2: "3 (triangles) or 4 (quads)", 3: "4 (tetrahedra) or 8 (hexahedra)"}


class Mesh(Scattered):
    """Cells that fill a region of any shape, in either orientation.

    Args:
        nodes: (P, d) positions, with d at most 3. A vector for d = 1.
        cells: (C, k) zero-based node numbers of segments, triangles, quads, tetrahedra or
            hexahedra in VTK order, or a list of such blocks.
        cell_data: whether values belong to the cells and are constant in each. The domain's
            `nodes()` are then the means of the cells' vertices.
    """

    def __init__(self, nodes: Any, cells: Any, *, cell_data: bool = False) -> None:
        points, eps, device = read_positions(nodes, "nodes")
        if points.shape[1] > 3:
            raise ValueError(
                f"nodes must have shape (P, d) with d at most 3, got {points.shape}. "
                "Transpose it if the nodes are its columns."
            )
        self._points, self._blocks = points, _read_blocks(cells, *points.shape)
        self._cell_data = bool(cell_data)
        self._pieces, self._owner = _pieces(points, self._blocks)
        self._used = np.zeros(len(points), bool)
        for block in self._blocks:
            self._used[block] = True
        sites = np.concatenate([points[b].mean(1) for b in self._blocks]) if cell_data else points
        used = points[self._used]
        geometry = Geometry(np.stack([used.min(0), used.max(0)]))
        super().__init__(sites, (len(sites),), geometry, np.full(points.shape[1], eps), device)

    @property
    def points(self) -> Tensor:
        """(P, d): the vertices."""
        return self._tensor(self._points.copy())

    @property
    def cells(self) -> tuple[Tensor, ...]:
        """The blocks of cells, each (C, k)."""
        return tuple(self._tensor(block.copy()) for block in self._blocks)

    @property
    def cell_data(self) -> bool:
        return self._cell_data

    def state(self) -> dict[str, Any]:
        return {
            "kind": "mesh",
            "points": as_given(self._points, self._eps[0]),
            "cell_data": self._cell_data,
            **{f"cells_{i}": block.copy() for i, block in enumerate(self._blocks)},
        }

    def _describe(self) -> str:
        text = f"nodes={len(self._points)}, cells={sum(len(block) for block in self._blocks)}"
        return f"{text}, cell_data=True" if self._cell_data else text

    def _spacing(self) -> np.ndarray:
        return np.max([np.ptp(self._points[b], axis=1).max(0, initial=0) for b in self._blocks], 0)

    def attached(self) -> Tensor:
        return super().attached() if self._cell_data else self._tensor(self._used.copy())

    def _candidates(self) -> np.ndarray:
        if self._cell_data or self._used.all():
            return super()._candidates()
        return np.flatnonzero(self._used)

    def _interpolate(
        self, query: np.ndarray, x: Tensor, slack: np.ndarray, clamp: np.ndarray
    ) -> tuple[Tensor, Tensor, np.ndarray]:
        if "cells" not in self._cache:
            self._cache["cells"] = CellSet(self._points, self._pieces)
        cells = self._cache["cells"]
        found = cells.find(query, slack, clamp)
        if self._cell_data:
            return self._tensor(self._owner[found.cell, None]), 1 + 0 * x[:, :1], found.cell >= 0
        return (*cells.stencil(found, x), found.cell >= 0)


def _read_blocks(cells: Any, count: int, dim: int) -> list[np.ndarray]:
    several = isinstance(cells, list | tuple) and len(cells) > 0 and _is_block(cells[0])
    blocks = [read_coordinates(block, "cells")[0] for block in (cells if several else [cells])]
    if not any(block.size for block in blocks):
        raise ValueError("cells must hold at least one cell. For nodes alone, use a point cloud.")
    for block in blocks:
        if block.ndim != 2 or block.shape[1] not in (dim + 1, 2**dim):
            remedy = "Transpose cells if the cells are its columns, and keep only corner nodes."
            if block.ndim == 2 and block.shape[1] <= dim:
                remedy = (
                    "Surface and line meshes are not supported: drop a constant coordinate of the "
                    "nodes, leave out blocks of boundary cells, or use the nodes as a point cloud."
                )
            raise ValueError(
                f"With nodes in {dim} dimensions, cells must have shape (C, k) with k = "
                f"{_WIDTHS[dim]}, got {block.shape}. {remedy}"
            )
    wrong = np.concatenate([((b < 0) | (b >= count) | (b != np.round(b))).any(1) for b in blocks])
    if wrong.any():
        numbers = np.concatenate([block.ravel() for block in blocks])
        one_based = numbers.min() >= 1 and numbers.max() == count
        raise ValueError(
            f"cells must hold whole node numbers from 0 to {count - 1}, but cells "
            f"{listing(np.flatnonzero(wrong))} do not: the numbers run from {numbers.min():.10g} "
            f"to {numbers.max():.10g}. "
            + ("They look one-based: subtract 1." if one_based else "Check that they index nodes.")
        )
    return [block.astype(np.int64) for block in blocks]


def _pieces(points: np.ndarray, blocks: list[np.ndarray]) -> tuple[list[np.ndarray], np.ndarray]:
    """The blocks to interpolate in, and for each of their cells the given cell it is part of."""
    pieces, owners, flats, tangles, start = [], [], [], [], 0
    for block in filter(len, blocks):
        parts, flat, tangled = usable(points, block)
        pieces += [cells for cells, _ in parts]
        owners += [start + rows for _, rows in parts]
        flats += list(start + np.flatnonzero(flat))
        tangles += list(start + np.flatnonzero(tangled))
        start += len(block)
    if flats:
        remedy = "Remove them from cells."
        if points.shape[1] > 1 and len(flats) == start:
            remedy = "If this is a plane or surface mesh, drop the nodes' constant coordinate."
        raise ValueError(
            f"cells {listing(flats)} are degenerate: they have no extent in {points.shape[1]} "
            f"dimensions, as when nodes repeat or lie in one line or plane. {remedy}"
        )
    if tangles:
        raise ValueError(
            f"cells {listing(tangles)} are tangled. List the nodes in VTK order: round a quad, and "
            "round a hexahedron's bottom, then its top. Or split these cells into simplices."
        )
    return pieces, np.concatenate(owners)


def _is_block(entry: Any) -> bool:
    return (entry.ndim if hasattr(entry, "ndim") else np.ndim(entry)) == 2
