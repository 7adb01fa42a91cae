"""Linear interpolation in the Delaunay triangulation of a cloud."""

import numpy as np
from scipy.spatial import Delaunay, QhullError
from torch import Tensor

from ._cells import CellSet
from ._quality import usable


class Hull:
    """The convex hull of `points` (P, d), triangulated in the coordinates `scaled` (P, d).

    Rounding, of size `rounding` (d,) in those coordinates, bends a straight rim, and Delaunay fills
    the dents with slivers that join distant nodes. They serve only where no other cell does.
    """

    def __init__(self, points: np.ndarray, scaled: np.ndarray, rounding: np.ndarray) -> None:
        cells = np.concatenate([block for block, _ in usable(points, _simplices(scaled))[0]])
        sizes = np.linalg.svd(scaled[cells[:, 1:]] - scaled[cells[:, :1]], compute_uv=False)
        thin = sizes[:, -1] < np.minimum(np.linalg.norm(rounding), 1e-2 * sizes[:, 0])
        # The slivers come last, so both sets number the other cells alike.
        self._all = CellSet(points, [cells[~thin], cells[thin]])
        self._sound = CellSet(points, [cells[~thin]]) if 0 < thin.sum() < len(thin) else self._all

    def interpolate(
        self, query: np.ndarray, x: Tensor, slack: np.ndarray, clamp: np.ndarray
    ) -> tuple[Tensor, Tensor, np.ndarray]:
        """Index, weight and inside at `query` (n, d), which is x on the host."""
        found = self._sound.find(query, slack)
        if self._sound is not self._all:
            rows = np.flatnonzero(found.cell < 0)
            found.put(rows, self._all.find(query[rows], slack))
        self._sound.project(found, query, np.flatnonzero(clamp & (found.cell < 0)))
        return (*self._all.stencil(found, x), found.cell >= 0)


def _simplices(points: np.ndarray) -> np.ndarray:
    if points.shape[1] == 1:
        order = np.argsort(points[:, 0])
        return np.stack([order[:-1], order[1:]], 1)
    try:
        return Delaunay(points).simplices.astype(np.int64)
    except QhullError as error:
        raise ValueError(
            'The points are too nearly flat for a Delaunay triangulation. Use method="idw".'
        ) from error
