"""A mesh of curved quadratic tetrahedra in a hollow sphere."""

from dataclasses import replace
from itertools import combinations, product

import numpy as np
from scipy.spatial import ConvexHull
from skfem import MeshTet, MeshTet2

# A quadratic tetrahedron numbers its corners 0 to 3, then its edges 01, 12, 02, 03, 13, 23.
_CORNERS = [[0, 4, 6, 7], [1, 4, 5, 8], [2, 5, 6, 9], [3, 7, 8, 9]]
_DIAGONALS = np.array([[4, 9], [5, 7], [6, 8]])
_RINGS = [[5, 6, 7, 8], [4, 6, 9, 8], [4, 5, 9, 7]]  # the nodes around each diagonal


def hollow_sphere(inner: float, outer: float, divisions: int, layers: int) -> MeshTet2:
    """Layers of prisms over an icosahedron whose edges are cut in ``divisions``, three cells each.

    The mesh has (40 divisions^2 + 2)(2 layers + 1) nodes, on evenly spaced spheres. Each sphere
    has a node on each of the six half axes.
    """
    if divisions < 1 or layers < 1:
        raise ValueError(f"divisions and layers must be at least 1, got {divisions} and {layers}.")
    directions = _geodesic_points(divisions)
    # Sorted corners make neighbouring prisms cut their common face along the same diagonal.
    triangles = np.sort(ConvexHull(directions).simplices)
    prisms = np.hstack([triangles, triangles + len(directions)])
    layer = np.vstack([prisms[:, first : first + 4] for first in range(3)])
    cells = np.vstack([layer + k * len(directions) for k in range(layers)])
    points = np.vstack([r * directions for r in np.linspace(inner, outer, layers + 1)])
    straight = MeshTet(points.T.copy(), cells.T.copy())

    ends = points[straight.edges]
    radii = np.linalg.norm(ends, axis=-1, keepdims=True)
    middles = radii.mean(axis=0) * _unit((ends / radii).sum(axis=0))
    return replace(MeshTet2.from_mesh(straight), doflocs=np.vstack([points, middles]).T.copy())


def split_in_eight(nodes: np.ndarray, quadratic: np.ndarray) -> np.ndarray:
    """Linear tetrahedra (8 C, 4) on the nodes (P, 3) of quadratic ones (C, 10).

    Four are at the corners. The octahedron between them is cut along its shortest diagonal.
    """
    ends = nodes[quadratic[:, _DIAGONALS]]
    shortest = np.linalg.norm(ends[:, :, 0] - ends[:, :, 1], axis=-1).argmin(axis=1)
    parts = []
    for k, ring in enumerate(_RINGS):
        middle = [[*_DIAGONALS[k], ring[i - 1], ring[i]] for i in range(4)]
        parts.append(quadratic[shortest == k][:, _CORNERS + middle].reshape(-1, 4))
    return np.vstack(parts).astype(np.int64)


def _geodesic_points(divisions: int) -> np.ndarray:
    """10 divisions^2 + 2 nearly even points on the unit sphere."""
    golden = (1 + np.sqrt(5)) / 2
    corners = np.array(
        [np.roll([0, a, b * golden], k) for a, b, k in product((-1, 1), (-1, 1), range(3))]
    )
    weights = set()  # whole numbers, so that a point shared by several faces is found once
    for face in ConvexHull(corners).simplices:
        for i, j in combinations(range(divisions + 2), 2):
            row = np.zeros(12, dtype=int)
            row[face] = i, j - i - 1, divisions + 1 - j
            weights.add(tuple(row))
    return _unit(np.array(sorted(weights)) @ corners)


def _unit(x: np.ndarray) -> np.ndarray:
    return x / np.linalg.norm(x, axis=-1, keepdims=True)
