"""Unstructured meshes, with linear or multilinear interpolation in each cell."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

from .._tensors import listing
from ._arrays import check_node_numbers, in_given_dtype, read_coordinates
from ._cells import CellSet
from ._geometry import Geometry
from ._polygons import by_corner_count, read_faces, triangulate, without_padding
from ._quality import usable_cells
from ._scattered import ScatteredDomain, read_positions

_WIDTHS = {
    1: {2: "segments"},
    2: {3: "triangles", 4: "quads"},
    3: {4: "tetrahedra", 5: "pyramids", 6: "wedges", 8: "hexahedra"},
}
# A pyramid or a wedge is treated as a hexahedron with repeated corners.
_AS_HEXAHEDRON = {5: [0, 1, 2, 3, 4, 4, 4, 4], 6: [0, 1, 2, 2, 3, 4, 5, 5]}


class Mesh(ScatteredDomain):
    """Cells that fill a region of any shape, in either orientation.

    Args:
        nodes: (P, d) positions, with d at most 3. A vector for d = 1.
        cells: (C, k) zero-based node numbers of segments, triangles, quads, tetrahedra, pyramids,
            wedges or hexahedra in VTK order, or a list of such blocks.
        cell_data: Whether values belong to the cells and are constant in each. The domain's
            `nodes()` are then the means of the cells' vertices.
        plane: For a flat mesh in space, the columns that `nodes` leaves out and their constant
            values, as in {2: 5.0}. They matter only when a field is written to a file.
    """

    def __init__(
        self,
        nodes: Any,
        cells: Any,
        *,
        cell_data: bool = False,
        plane: Mapping[int, float] | None = None,
    ) -> None:
        points, eps, device = read_positions(nodes, "nodes")
        if points.shape[1] > 3:
            raise ValueError(
                f"nodes must have shape (P, d) with d at most 3, got {points.shape}. "
                "Transpose it if the nodes are its columns."
            )
        self._points, self._cell_data = points, bool(cell_data)
        self.plane = dict(sorted((plane or {}).items()))
        centres = self._read_cells(cells)
        in_cell = np.zeros(len(points), bool)
        for block in self._blocks:
            in_cell[block] = True
        positions = points if centres is None else centres
        super().__init__(
            positions,
            in_cell if centres is None else np.ones(len(centres), bool),
            (len(positions),),
            Geometry(np.stack([points[in_cell].min(0), points[in_cell].max(0)])),
            np.full(points.shape[1], eps),
            device,
        )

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
            "points": in_given_dtype(self._points, self._eps[0]),
            "cell_data": self._cell_data,
            **({"plane": [list(pair) for pair in self.plane.items()]} if self.plane else {}),
            **self._cell_state(),
        }

    def _cell_state(self) -> dict[str, np.ndarray]:
        return {f"cells_{i}": block.copy() for i, block in enumerate(self._blocks)}

    def _read_cells(self, cells: object) -> np.ndarray | None:
        """Reads the cells, and returns their centres if the values belong to cells.

        It sets `_blocks`, the cells as given, `_pieces`, the cells to interpolate in, and `_owner`,
        the given cell that each piece is part of.
        """
        self._blocks = _read_blocks(cells, *self._points.shape)
        ends = np.cumsum([len(block) for block in self._blocks])
        rows = np.split(np.arange(ends[-1]), ends[:-1])
        self._pieces, self._owner = _pieces(self._points, self._blocks, rows, ends[-1])
        if not self._cell_data:
            return None
        return np.concatenate([self._points[block].mean(1) for block in self._blocks])

    def _describe(self) -> str:
        text = f"nodes={len(self._points)}, cells={sum(len(block) for block in self._blocks)}"
        return f"{text}, cell_data=True" if self._cell_data else text

    def _spacing(self) -> np.ndarray:
        return np.max([np.ptp(self._points[b], axis=1).max(0, initial=0) for b in self._blocks], 0)

    def _interpolate(
        self, query: np.ndarray, x: Tensor, slack: np.ndarray, clamp: np.ndarray
    ) -> tuple[Tensor, Tensor, np.ndarray]:
        if "cells" not in self._cache:
            self._cache["cells"] = CellSet(self._points, self._pieces)
        cells = self._cache["cells"]
        locations = cells.find(query, slack, clamp)
        inside = locations.cell >= 0
        if self._cell_data:
            return self._tensor(self._owner[locations.cell, None]), 1 + 0 * x[:, :1], inside
        return (*cells.stencil(locations, x), inside)


class PolygonMesh(Mesh):
    """A plane mesh whose one block of `cells` (F, k) lists each face's corners, padded with -1.

    The corners are in order round the face. Quads are bilinear, and faces of more corners are cut
    into triangles.
    """

    @property
    def cells(self) -> tuple[Tensor, ...]:
        return (self._tensor(self._faces.copy()),)

    def _cell_state(self) -> dict[str, np.ndarray]:
        return {"faces": self._faces.copy()}

    def _read_cells(self, cells: object) -> np.ndarray | None:
        points = self._points
        if points.shape[1] != 2:
            raise ValueError(f"Polygons need nodes of shape (P, 2), got {points.shape}.")
        self._faces = read_faces(cells, len(points))
        self._blocks = [without_padding(self._faces)]
        lifted = np.column_stack([points, np.ones(len(points))])
        parts = [
            (block, rows) if block.shape[1] <= 4 else triangulate(lifted, block, rows)
            for block, rows in by_corner_count(lifted, self._faces)
        ]
        blocks, owners = [block for block, _ in parts], [rows for _, rows in parts]
        self._pieces, self._owner = _pieces(points, blocks, owners, len(self._faces))
        if not self._cell_data:
            return None
        is_corner = self._faces[..., None] >= 0
        return (points[self._faces] * is_corner).sum(1) / is_corner.sum(1)


def _read_blocks(cells: Any, count: int, dim: int) -> list[np.ndarray]:
    several = isinstance(cells, list | tuple) and len(cells) > 0 and _is_block(cells[0])
    blocks = [read_coordinates(block, "cells")[0] for block in (cells if several else [cells])]
    if not any(block.size for block in blocks):
        raise ValueError("cells must hold at least one cell. For nodes alone, use a point cloud.")
    for block in blocks:
        if block.ndim != 2 or block.shape[1] not in _WIDTHS[dim]:
            remedy = "Transpose cells if the cells are its columns, and keep only corner nodes."
            if block.ndim == 2 and block.shape[1] <= dim:
                remedy = (
                    "Surface and line meshes are not supported: drop a constant coordinate of the "
                    "nodes, leave out blocks of boundary cells, or use the nodes as a point cloud."
                )
            widths = " or ".join(f"{k} ({name})" for k, name in _WIDTHS[dim].items())
            raise ValueError(
                f"With nodes in {dim} dimensions, cells must have shape (C, k) with k = "
                f"{widths}, got {block.shape}. {remedy}"
            )
    check_node_numbers(blocks, count, "cells")
    return [block.astype(np.int64) for block in blocks]


def _pieces(
    points: np.ndarray, blocks: list[np.ndarray], numbers: list[np.ndarray], count: int
) -> tuple[list[np.ndarray], np.ndarray]:
    """The blocks to interpolate in, and for each of their cells the given cell that it is part of.

    The user gave `count` cells, and `numbers` says which of them each row of `blocks` belongs to. A
    degenerate or tangled cell raises a ValueError.
    """
    pieces, owners, tangles, solid = [], [], [], np.zeros(count, bool)
    for block, number in zip(blocks, numbers, strict=True):
        if len(block):
            corners = _AS_HEXAHEDRON.get(block.shape[1])
            parts, flat, tangled = usable_cells(
                points, block if corners is None else block[:, corners]
            )
            pieces += [cells for cells, _ in parts]
            owners += [number[rows] for _, rows in parts]
            tangles += list(number[tangled])
            solid[number[~flat]] = True
    if flats := list(np.flatnonzero(~solid)):
        remedy = "Remove them from cells."
        if points.shape[1] > 1 and len(flats) == count:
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


def _is_block(item: Any) -> bool:
    return (item.ndim if hasattr(item, "ndim") else np.ndim(item)) == 2
