"""Unstructured nodes on the sphere, as ICON, MPAS, FESOM and FVCOM write them."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import warn
from ._arrays import (
    check_finite,
    describe_point,
    host,
    in_given_dtype,
    read_coordinates,
    typical_width,
)
from ._charts import longitude_range
from ._cover import triangulate_cloud
from ._geometry import RADIUS, Geometry, check_geographic
from ._polygons import by_corner_count, read_faces, triangulate, triple_product, without_padding
from ._scattered import ScatteredDomain
from ._triangles import SphericalTriangles, host_unit_vectors


class NoAreaError(ValueError):
    """The nodes of a cloud lie along one line."""


class SphericalMesh(ScatteredDomain):
    """P nodes on the sphere. The input columns are latitude and longitude, in degrees.

    Values are linear in triangles whose edges are great circles.

    Args:
        latitude, longitude: (P,), where the values live, in either convention of longitude.
        faces: (F, k) zero-based corners in order round each face, padded with -1. The domain is
            their union. Without them it is the Delaunay triangulation, less the gaps that are
            several times wider than the nodes' spacing, such as the continents of an ocean model.
            A cloud within 180 degrees of longitude keeps the gaps inside its convex outline, and
            a position deep in one gets a warning.
        corners: The latitudes and longitudes that `faces` indexes, if values belong to the faces
            and are constant in each. `latitude` and `longitude` are then the F centres.
        linear: With `corners`, values are instead linear between the centres of faces that touch,
            and constant only from the outermost centres to the rim.
    """

    def __init__(
        self,
        latitude: Any,
        longitude: Any,
        faces: Any = None,
        *,
        corners: Any = None,
        linear: bool = False,
    ) -> None:
        positions, eps, device = _read_degrees(latitude, longitude, "latitude and longitude")
        self._points, self._given_eps = positions, (eps, eps)
        if corners is not None:
            self._points, corner_eps, _ = _read_degrees(corners[0], corners[1], "corners")
            self._given_eps = eps, corner_eps
        self._cell_data, eps = corners is not None, np.maximum(*self._given_eps)
        self._linear = self._cell_data and bool(linear)
        self._faces = None if faces is None else read_faces(faces, len(self._points))
        attached, self._reach = np.ones(len(positions), bool), None
        points = host_unit_vectors(self._points)
        if self._faces is None:
            self._triangles, reach = triangulate_cloud(positions, 8 * np.pi * eps.max())
            if not len(self._triangles):
                raise NoAreaError(
                    "latitude and longitude must span an area, but the nodes lie along one line. "
                    "Use the distance along it as the coordinate, or Ensemble.from_points."
                )
            self._reach = reach if np.isfinite(reach).any() else None
        else:
            self._triangles, self._owner = _triangulate_faces(points, self._faces)
            if not self._cell_data:
                in_faces = without_padding(self._faces).ravel()
                attached = np.bincount(in_faces, minlength=len(positions)) > 0
        geometry = Geometry(self._bounds(points), {1: 360.0}, 1, 0)
        super().__init__(positions, attached, (len(positions),), geometry, eps, device)

    @property
    def points(self) -> Tensor:
        """(V, 2): the latitudes and longitudes that `faces` indexes."""
        return self._tensor(self._points.copy())

    @property
    def faces(self) -> Tensor:
        """(F, k), padded with -1: the faces given, or else the cloud's triangles."""
        return self._tensor((self._triangles if self._faces is None else self._faces).copy())

    @property
    def cell_data(self) -> bool:
        return self._cell_data

    def state(self) -> dict[str, Any]:
        state: dict[str, Any] = {"kind": "spherical", **({"linear": True} if self._linear else {})}
        for j, name in enumerate(("latitude", "longitude")):
            state[name] = in_given_dtype(self._positions[:, j], self._given_eps[0][j])
            if self._cell_data:
                state[f"corner_{name}"] = in_given_dtype(self._points[:, j], self._given_eps[1][j])
        return state if self._faces is None else {**state, "faces": self._faces.copy()}

    def _describe(self) -> str:
        faces = "" if self._faces is None else f", faces={len(self._faces)}"
        return f"nodes={len(self._points)}{faces}{', cell_data=True' if self._cell_data else ''}"

    def _gap_text(self) -> str:
        if self._faces is None:
            return "The point is within the bounds, but beyond the nodes or in a wide gap in them."
        return "The point is within the bounds, but in no face, as on an ocean model's land."

    def _bounds(self, points: np.ndarray) -> np.ndarray:
        """(2, 2): the limits of latitude and longitude. They include a pole that is in a face."""
        used, cells = np.unique(self._triangles, return_inverse=True)
        north, east = self._points[used].T
        bounds = np.array([[north.min(), north.max()], longitude_range(east, cells.reshape(-1, 3))])
        for side, pole in enumerate(np.array([[0, 0, -1.0], [0, 0, 1.0]])):
            a, b, c = points[self._triangles[(points @ pole > 0)[self._triangles].any(1)].T]
            # A triangle holds the pole if the pole lies to the left of all three of its edges.
            left_of = [triple_product(pole, *edge) for edge in ((a, b), (b, c), (c, a))]
            if (np.min(left_of, 0) >= 0).any():
                bounds[0, side] = 90 * pole[2]
        return bounds.T.copy()

    def _spacing(self) -> np.ndarray:
        faces = self._triangles if self._faces is None else without_padding(self._faces)
        corners = self._points[faces]
        corners[..., 1] = (corners[..., 1] - corners[:, :1, 1] + 180) % 360
        return typical_width(corners)

    def _search(self) -> SphericalTriangles:
        if "search" not in self._cache:
            self._cache["search"] = SphericalTriangles(self._points, self._triangles)
        return self._cache["search"]

    def _interpolate(
        self, query: np.ndarray, x: Tensor, slack: np.ndarray, clamp: np.ndarray
    ) -> tuple[Tensor, Tensor, np.ndarray]:
        locations = self._search().find(query, slack.max(), clamp)
        if not self._cell_data:
            return (*self._search().stencil(locations, query, x), locations.cell >= 0)
        index, weight = self._tensor(self._owner[locations.cell, None]), 1 + 0 * x[:, :1]
        if self._linear and (between := self._centre_triangles()) is not None:
            inner = between.find(query, slack.max(), np.zeros(len(query), bool))
            nodes, shares = between.stencil(inner, query, x)
            rim = self._tensor(inner.cell[:, None] < 0)
            index = torch.where(rim, index, nodes)
            weight = torch.where(rim, torch.nn.functional.pad(weight, (0, 2)), shares)
        return index, weight, locations.cell >= 0

    def _centre_triangles(self) -> SphericalTriangles | None:
        """The Delaunay triangles between the centres of faces that touch, or None without any.

        Two faces count as touching if their bounding circles overlap.
        """
        if "between" not in self._cache and self._faces is not None:
            centres = host_unit_vectors(self._positions)
            corners = host_unit_vectors(self._points)[without_padding(self._faces).T]
            radius = 1.01 * np.linalg.norm(corners - centres, axis=2).max(0)
            cells = triangulate_cloud(self._positions, 8 * np.pi * self._eps.max()).triangles
            others = np.roll(cells, 1, 1)
            apart = np.linalg.norm(centres[cells] - centres[others], axis=2)
            cells = cells[(apart <= radius[cells] + radius[others]).all(1)]
            triangles = SphericalTriangles(self._positions, cells) if len(cells) else None
            self._cache["between"] = triangles
        return self._cache.get("between")

    def _warn_of_gaps(self, x: Tensor) -> None:
        if self._reach is None:
            return
        query = host(x)
        distance = self._search().to_nearest_corner(host_unit_vectors(query))
        rows = np.flatnonzero(distance > self._reach.min())
        cell = self._search().find(query[rows], 1e-12, np.zeros(len(rows), bool)).cell
        far = np.zeros(len(query), bool)
        far[rows] = (cell >= 0) & (distance[rows] > self._reach[cell])
        if far.any():
            point = describe_point(x, x.shape[:1], torch.from_numpy(far))
            warn(
                f"In x, {point} lies in a gap in the nodes, {RADIUS * distance[far][0]:.3g} "
                "degrees from the nearest, and is interpolated across it. If the gap is land, drop "
                "the point, or give the mesh's faces so that land is outside."
            )


def _read_degrees(
    latitude: object, longitude: object, name: str
) -> tuple[np.ndarray, np.ndarray, torch.device]:
    """Finite positions (P, 2), the precision of each column, and their device."""
    north, north_eps, device = read_coordinates(latitude, name)
    east, east_eps, _ = read_coordinates(longitude, name)
    positions = np.stack([north, east], 1)
    check_finite(positions, name)
    check_geographic([north, east], 1, 0)
    if (largest := np.abs(east).max()) > 720:
        raise ValueError(
            f"Longitudes must be in degrees, but in {name} they reach {largest:g}. Drop the nodes "
            "that hold a fill value."
        )
    return positions, np.array([north_eps, east_eps]), device


def _triangulate_faces(points: np.ndarray, faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The triangles that fill the faces, and the face of each."""
    parts = [triangulate(points, block, rows) for block, rows in by_corner_count(points, faces)]
    if not any(len(triangles) for triangles, _ in parts):
        raise ValueError("faces must cover an area, but all have their corners along one line.")
    return np.concatenate([t for t, _ in parts]), np.concatenate([rows for _, rows in parts])
