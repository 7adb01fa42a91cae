"""The triangles of a cloud on the sphere: Delaunay's, less those across its gaps."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull, QhullError, cKDTree

from ._polygons import turn
from ._triangles import longest_edges, vectors


class Cover(NamedTuple):
    triangles: np.ndarray  # (T, 3), anticlockwise
    # (T,): how far from every node a point of the triangle can be without being in a gap.
    reach: np.ndarray


def cover(degrees: np.ndarray, rounding: float) -> Cover:
    """Triangles between the places (P, 2), which are known to within `rounding` radians.

    A triangle spans a gap if it is much longer than the typical one and than the nodes' spacing at
    each of its corners. It is left out, unless the cloud lies within 180 degrees of longitude and
    the triangle within its convex outline on the map. Of nodes in one place, the first is used.
    Places along one line have no triangles.
    """
    points = vectors(degrees)
    distinct = np.sort(np.unique(points.round(13) + 0.0, axis=0, return_index=True)[1])
    degrees, points = degrees[distinct], points[distinct]
    middle = np.degrees(np.arctan2(points[:, 1].sum(), points[:, 0].sum()))
    chart = _chart(points, middle)
    regional = np.ptp(chart[:, 1]) < 180
    flat = not np.ptp(degrees[:, 0]) or (regional and _in_line(chart, np.degrees(rounding)))
    triangles = np.zeros((0, 3), np.int64) if flat else _delaunay(points)
    longest, area = longest_edges(points, triangles), turn(*points[triangles.T])
    # Rounding bends a straight rim, and slivers that join distant nodes would fill the dents.
    sound = np.abs(area) > longest * np.minimum(rounding, 1e-2 * longest)
    if not sound.any():
        return Cover(triangles[sound], longest[sound])
    triangles = np.where(area[:, None] < 0, triangles[:, ::-1], triangles)[sound]
    longest = longest[sound]
    spacing = cKDTree(points, balanced_tree=False).query(points, k=[min(7, len(points))])[0][:, 0]
    limit = np.maximum(4 * np.median(longest), 3 * spacing[triangles].max(1))
    kept = longest <= limit
    reach = np.where(kept, np.inf, limit / 2)
    if regional and not kept.all():
        centres = _chart(points[triangles[~kept]].sum(1), middle)
        within = np.ones(len(centres), bool)
        for *normal, offset in ConvexHull(chart).equations:
            within &= centres @ normal + offset < 0
        kept[~kept] = within
    return Cover(distinct[triangles[kept]], reach[kept])


def _chart(points: np.ndarray, middle: float) -> np.ndarray:
    """(n, 2): the latitudes of vectors, and their longitudes east of `middle`."""
    x, y, z = points.T
    east = (np.degrees(np.arctan2(y, x)) - middle + 180) % 360 - 180
    return np.stack([np.degrees(np.arctan2(z, np.hypot(x, y))), east], 1)


def _in_line(chart: np.ndarray, rounding: float) -> bool:
    centred = chart - chart.mean(0)
    across = np.linalg.svd(centred, full_matrices=False)[2][-1]
    return bool(np.ptp(centred @ across) <= min(rounding, 1e-2 * np.ptp(centred, axis=0).max()))


def _delaunay(points: np.ndarray) -> np.ndarray:
    """(T, 3): the facets of the convex hull that face away from the sphere's centre.

    The hull is taken in coordinates stretched to the cloud, or a small one would be flat to within
    rounding. A point below the cloud closes it.
    """
    total = points.sum(0)
    axis = total / np.linalg.norm(total) if total.any() else points[0]
    offsets = points - axis
    local = np.column_stack([offsets @ np.linalg.svd(axis[None])[2][1:].T, (offsets**2).sum(1) / 2])
    scale = np.abs(local).max(0)
    below = [0, 0, min(2 * scale[2], 1)]
    try:
        hull = ConvexHull(np.vstack([local, below]) / np.where(scale > 0, scale, 1))
    except QhullError:
        return np.zeros((0, 3), np.int64)
    outward = hull.equations[:, 2] / scale[2] + hull.equations[:, 3] < 0
    return hull.simplices[outward & (hull.simplices < len(points)).all(1)].astype(np.int64)
