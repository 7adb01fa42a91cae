"""Structured grids whose nodes are given by two-dimensional coordinate arrays."""

from typing import Any

import numpy as np
import torch
from scipy.ndimage import distance_transform_edt
from torch import Tensor

from . import _charts
from ._arrays import check_finite, host, in_given_dtype, read_coordinates, typical_width
from ._cells import CellLocations
from ._geometry import RADIUS, Geometry, check_geographic
from ._scattered import ScatteredDomain


class Curvilinear(ScatteredDomain):
    """A bent grid of shape (n1, n2), with bilinear interpolation in each cell.

    Cells without area are ignored, and where cells overlap the smallest is used. The ocean model
    NEMO marks land by setting both latitude and longitude to 0, or to -1. Neighbouring nodes with
    such a mark belong to no cell.

    Args:
        coordinates: Two arrays (n1, n2), one for each input column. A node that is NaN in either
            belongs to no cell, and `nodes` gives it the position of the nearest node, by index,
            that is not NaN.
        longitude, latitude: Which of the two holds degrees east and which degrees north. Give both
            or neither. A global grid is closed across its seam, its poles and its fold.
    """

    def __init__(
        self, coordinates: Any, *, longitude: int | None = None, latitude: int | None = None
    ) -> None:
        read = [read_coordinates(array, "coordinates") for array in coordinates]
        given = np.stack([array for array, _, _ in read], -1)
        missing = np.isnan(given).any(-1)
        known = ~missing.ravel()
        self._quads = _charts.quads(np.arange(missing.size).reshape(missing.shape))
        if missing.any() and len(_charts.between_known_nodes(self._quads, known)):
            given = given[tuple(distance_transform_edt(missing, return_indices=True)[1])]
        positions = given.reshape(-1, 2)
        check_finite(positions, "coordinates (by flat index)")
        longitude, latitude = check_geographic(list(positions.T), longitude, latitude)
        bounds = np.stack([positions.min(0), positions.max(0)])
        periods = {} if longitude is None else {longitude: 360.0}
        geometry = Geometry(bounds, periods, longitude, latitude)
        if longitude is not None:
            embedded = (
                geometry.embed(torch.from_numpy(positions)).numpy().reshape(*missing.shape, 3)
            )
            embedded[missing] = np.nan
            self._quads = np.concatenate([self._quads, _charts.closing_cells(embedded)])
        if missing.any():
            self._quads = _charts.between_known_nodes(self._quads, known)
        if longitude is not None:
            bounds[:, longitude] = _charts.longitude_range(positions[:, longitude], self._quads)
            for pole in _charts.enclosed_poles(positions, self._quads, longitude):
                bounds[int(pole > 0), latitude] = 90 * pole
        eps, device = np.array([eps for _, eps, _ in read]), read[0][2]
        super().__init__(positions, known, missing.shape, geometry, eps, device)

    @property
    def seams(self) -> tuple[int, ...]:
        """The dimensions along which cells join the last nodes to the first."""
        rows, columns = (np.ptp(i, axis=1) for i in np.unravel_index(self._quads, self.shape))
        spans = rows[columns == 1], columns[rows == 1]
        return tuple(j for j in (0, 1) if 1 < spans[j].max(initial=0) == self.shape[j] - 1)

    def state(self) -> dict[str, Any]:
        given = np.where(self._attached, self._positions.T, np.nan).reshape(2, *self.shape)
        return {
            "kind": "curvilinear",
            "longitude": self._geometry.longitude,
            "latitude": self._geometry.latitude,
            **{f"coordinate_{j}": in_given_dtype(given[j], self._eps[j]) for j in (0, 1)},
        }

    def _spacing(self) -> np.ndarray:
        corners = self._positions[self._quads]
        if (j := self._geometry.longitude) is not None:
            corners[..., j] = _charts.unwrapped(corners[..., j])
        return typical_width(corners)

    def _projections(self) -> list[_charts.PlaneProjection]:
        if "projections" not in self._cache:
            points = self._geometry.wrap(torch.from_numpy(self._positions)).numpy()
            if (longitude := self._geometry.longitude) is None:
                projections = _charts.plane_projection(points, self._quads)
            else:
                projections = _charts.globe_projections(
                    points, _charts.between_known_nodes(self._quads, self._not_land()), longitude
                )
            if not projections:
                raise ValueError(
                    "coordinates must span an area, but every cell is degenerate. "
                    "Are the two arrays the same?"
                )
            self._cache["projections"] = projections
        return self._cache["projections"]

    def _not_land(self) -> np.ndarray:
        """(P,): false for a node that shares NEMO's mark for land with a neighbour."""
        first, second = self._positions.T
        marked = self._attached & (first == second) & np.isin(first, (0, -1))
        cells = self._quads[marked[self._quads].any(1)]
        a, b = cells.ravel(), np.roll(cells, 1, 1).ravel()
        twins = marked[a] & marked[b] & (first[a] == first[b]) & (a != b)
        return ~np.isin(np.arange(self.size), [a[twins], b[twins]])

    def _project(self, x: Tensor, pole: int) -> Tensor:
        return _charts.azimuthal(x, self._geometry.longitude or 0, pole) if pole else x

    def _interpolate(
        self, query: np.ndarray, x: Tensor, slack: np.ndarray, clamp: np.ndarray
    ) -> tuple[Tensor, Tensor, np.ndarray]:
        projections, locations = self._projections(), []
        inside = np.zeros(len(query), bool)
        for cells, pole in projections:
            rows = np.flatnonzero(~inside & self._on_globe(query, slack))
            projected = self._project(torch.from_numpy(query[rows]), pole).numpy()
            locations.append(CellLocations.nowhere(query))
            projected_slack = np.full(2, slack.max()) if pole else slack
            locations[-1].put(rows, cells.find(projected, projected_slack))
            inside |= locations[-1].cell >= 0
        if len(rows := np.flatnonzero(clamp & ~inside)):
            self._clamp(locations, query[rows], rows)
            inside[rows] = True
        # A point has zeros in every projection but one, so the stencils can be added.
        index = torch.zeros(len(x), 4, dtype=torch.long, device=x.device)
        weight = x.new_zeros(len(x), 4)
        for (cells, pole), located in zip(projections, locations, strict=True):
            nodes, shares = cells.stencil(located, self._project(x, pole))
            if nodes.shape[1] == 3:
                nodes, shares = nodes[:, [0, 1, 2, 2]], torch.nn.functional.pad(shares, (0, 1))
            index, weight = index + nodes, weight + shares
        return index % self.size, weight, inside

    def _on_globe(self, query: np.ndarray, slack: np.ndarray) -> np.ndarray | bool:
        j = self._geometry.latitude
        return True if j is None else np.abs(query[:, j]) <= 90 + slack[j]

    def _clamp(self, locations: list[CellLocations], query: np.ndarray, rows: np.ndarray) -> None:
        """Moves the points `query`, which are these `rows` of `locations`, to the nearest cell.

        Each projection proposes its nearest point, and the one that is nearest in space is taken.
        """
        scale = np.ones_like(query)
        if (j := self._geometry.latitude) is not None:
            query[:, j] = query[:, j].clip(-90, 90)
            scale[:, 1 - j] = np.maximum(np.cos(query[:, j] / RADIUS), 1e-3)
        target, proposals, distances = torch.from_numpy(query), [], []
        nodes = self._geometry.embed(torch.from_numpy(self._positions))
        for cells, pole in self._projections():
            projected, proposal = self._project(target, pole), CellLocations.nowhere(query)
            cells.project(proposal, host(projected), np.arange(len(rows)), 1.0 if pole else scale)
            index, weight = cells.stencil(proposal, projected)
            reached = (nodes[index % self.size] * weight[..., None]).sum(1)
            proposals.append(proposal)
            distances.append((reached - self._geometry.embed(target)).norm(dim=1).numpy())
        best = np.argmin(distances, 0)
        for i, (located, proposal) in enumerate(zip(locations, proposals, strict=True)):
            located.put(rows[best == i], CellLocations(*(array[best == i] for array in proposal)))
