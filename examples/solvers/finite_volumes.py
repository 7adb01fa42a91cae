"""Steady Darcy flow and advection-dispersion on a rectangle of square cells.

Arrays are indexed by x, then y. Water enters at x = 0 and leaves at the far end; the other two
sides are closed. A velocity is a pair: its x component on the faces across x, (nx + 1, ny), and
its y component on the faces across y, (nx, ny + 1).
"""

import numpy as np
from scipy.sparse import csc_matrix, diags, identity

from .sparse import factorize

Faces = tuple[np.ndarray, np.ndarray]


def darcy_flux(conductivity: np.ndarray, spacing: float, head_drop: float) -> Faces:
    """-K grad h on the faces, for K (nx, ny) and a drop in head from one end to the other."""
    # Harmonic means between cells. A zero resistance beyond each end leaves half a cell.
    resistance = np.pad(1 / conductivity, ((1, 1), (0, 0)))
    tx = 2 / (resistance[:-1] + resistance[1:])
    ty = _closed(2 / (resistance[1:-1, :-1] + resistance[1:-1, 1:]))
    inflow = np.zeros(conductivity.shape)
    inflow[0] = tx[0] * head_drop
    head = factorize(_outflow((tx, ty), (tx, ty)))(inflow.ravel()).reshape(inflow.shape)
    qx = -tx * np.diff(head, axis=0, prepend=head_drop, append=0)
    qy = -ty * _closed(np.diff(head, axis=1))
    return qx / spacing, qy / spacing


def point_source(shape: tuple[int, int], spacing: float, point: tuple[float, float]) -> np.ndarray:
    """A unit mass shared bilinearly among the nearest cells, so its centre is the point."""
    position = np.asarray(point) / spacing - 0.5
    if not ((position >= 0) & (position <= np.subtract(shape, 1))).all():
        raise ValueError(f"The source must lie half a cell or more inside the domain, got {point}.")
    x, y = ((1 - abs(np.arange(n) - p)).clip(min=0) for n, p in zip(shape, position, strict=True))
    return np.outer(x, y) / spacing**2


def transport_operator(
    velocity: Faces, spacing: float, diffusion: float, dispersivity: tuple[float, float]
) -> csc_matrix:
    """A in dC/dt = -A C, for the dispersion tensor diffusion + diag(dispersivity) |v|.

    C is 0 on the inflow side and has no gradient across the others. Differences are central, and
    upwind on a face whose Peclet number exceeds 2, where central ones would oscillate.
    """
    vx, vy = velocity
    vy_at_x = _between(np.pad(_between(vy, 1), ((1, 1), (0, 0)), "edge"), 0)
    vx_at_y = _between(np.pad(_between(vx, 0), ((0, 0), (1, 1)), "edge"), 1)
    gx = (diffusion + dispersivity[0] * np.hypot(vx, vy_at_x)) / spacing
    gy = (diffusion + dispersivity[1] * np.hypot(vy, vx_at_y)) / spacing
    mix_x, mix_y = np.maximum(gx, abs(vx) / 2), _closed(np.maximum(gy, abs(vy) / 2)[:, 1:-1])
    forward, backward = (mix_x + vx / 2, mix_y + vy / 2), (mix_x - vx / 2, mix_y - vy / 2)
    backward[0][0] = 2 * gx[0]  # dispersion over half a cell, to C = 0
    forward[0][-1] = vx[-1]  # advection alone
    return _outflow(forward, backward) / spacing


def evolve(operator: csc_matrix, initial: np.ndarray, duration: float, steps: int) -> np.ndarray:
    """exp(-A duration) C, by a two-stage Runge-Kutta scheme that needs one sparse LU.

    The scheme is second order and L-stable, so it damps the sharp modes of a point source.
    """
    if steps < 1 or not duration > 0:
        raise ValueError(f"steps and duration must be positive, got {steps} and {duration}.")
    gamma = 1 - np.sqrt(0.5)
    solve = factorize(identity(initial.size) + gamma * duration / steps * operator)
    c = initial.ravel()
    for _ in range(steps):
        c = solve(c + (1 - gamma) / gamma * (solve(c) - c))
    return c.reshape(initial.shape)


def _outflow(forward: Faces, backward: Faces) -> csc_matrix:
    """The net flux out of each cell, when a face carries forward * lower - backward * upper.

    lower and upper are the values in the cells on its two sides, and 0 outside the domain.
    """
    (fx, fy), (bx, by) = forward, backward
    ny = fx.shape[1]
    centre = fx[1:] + bx[:-1] + fy[:, 1:] + by[:, :-1]
    bands = [fx[1:-1], fy[:, 1:].ravel()[:-1], -centre, by[:, 1:].ravel()[:-1], bx[1:-1]]
    return diags([-band.ravel() for band in bands], [-ny, -1, 0, 1, ny], format="csc")


def _closed(interior: np.ndarray) -> np.ndarray:
    """Values on the interior faces across y, with zeros added on the two closed sides."""
    return np.pad(interior, ((0, 0), (1, 1)))


def _between(values: np.ndarray, axis: int) -> np.ndarray:
    return (np.delete(values, 0, axis) + np.delete(values, -1, axis)) / 2
