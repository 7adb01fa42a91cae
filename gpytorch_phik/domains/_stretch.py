"""Which nodes of a cloud are neighbours, judged by the runs and not by the axes' units.

Positions alone cannot say. A layer of 20 km x 5 m and a strip of 20 km x 5 m look alike, but the
field may change as fast across the one as along it, or as fast in a metre either way.
"""

from collections.abc import Callable

import numpy as np
from scipy.spatial import cKDTree

_MOST_NODES, _LEFT_OUT = 2**16, 384  # numerical: the sample's size, and the nodes that are scored
_POWERS = np.arange(-12.0, 13.0, 2.0), np.array([-1.0, 1.0]), np.array([-0.5, 0.5])  # of two
_EVIDENCE = 3.0  # standard errors by which a stretch must beat none


def choose_stretch(
    box: np.ndarray, nodes: np.ndarray, read: Callable[[np.ndarray], np.ndarray], linear: bool
) -> np.ndarray:
    """The factors (d,) on the axes under which nodes are best interpolated from their neighbours.

    Args:
        box: The positions (P, d), with each column scaled to [0, 1].
        nodes: The numbers of those that have values.
        read: Gives the values (..., K) of the fields at node numbers (...).
        linear: Whether the interpolation is exact for a linear field.
    """
    dim = box.shape[1]
    if len(nodes) < 8 * dim:
        return np.ones(dim)
    # In an order that depends on the positions alone.
    nodes = nodes[np.argsort(box[nodes] @ np.sqrt(np.arange(2, dim + 2)) * 1e4 % 1)[:_MOST_NODES]]

    def errors(powers: np.ndarray) -> np.ndarray:
        near, weights = _from_neighbours(box[nodes] * 2**powers, linear)
        found = np.einsum("nj,njk->nk", weights, read(nodes[near]))
        return np.linalg.norm(found - read(nodes[:_LEFT_OUT]), axis=-1)

    powers = np.zeros(dim)
    best = plain = errors(powers)
    rounding = 1e-9 * np.linalg.norm(read(nodes[:_LEFT_OUT]), axis=-1).mean()
    for steps in _POWERS:
        for axis in np.eye(dim)[: 1 if dim == 2 else dim]:  # only the ratios matter
            for trial in powers + steps[steps != 0, None] * axis:
                if (found := errors(trial)).mean() < best.mean() - rounding:
                    powers, best = trial, found
    gain = plain - best
    clear = gain.mean() > _EVIDENCE * gain.std() / np.sqrt(len(gain))
    return 2 ** (powers - powers.max()) if clear else np.ones(dim)


def _from_neighbours(points: np.ndarray, linear: bool) -> tuple[np.ndarray, np.ndarray]:
    """For the first few points, their neighbours (n, k) and the weights that interpolate there.

    Those are inverse squared distances, or the least-squares plane under such weights.
    """
    dim, targets = points.shape[1], points[:_LEFT_OUT]
    tree = cKDTree(points, balanced_tree=False)
    distance, near = tree.query(targets, k=np.arange(2, 2 * dim + 4))
    distance = np.maximum(distance, 1e-15)
    weights = (distance[:, :1] / distance) ** 2
    weights /= weights.sum(1, keepdims=True)
    if not linear:
        return near, weights
    offsets = (points[near] - targets[:, None]) / distance[:, -1:, None]
    centre = weights[:, None] @ offsets
    spread = offsets - centre
    scatter = spread.transpose(0, 2, 1) @ (weights[..., None] * spread) + 1e-4 * np.eye(dim)
    slope = np.linalg.solve(scatter, centre.transpose(0, 2, 1))
    return near, weights * (1 - (spread @ slope)[..., 0])
