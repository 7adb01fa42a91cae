"""The modified Branin function on the unit square, and the paper's random model of it.

The model replaces the coefficients b and q by random fields of twelve standard normal numbers. It
is wrong on purpose: b is 10% low on average, and the constant term is 20 where the truth has 10.
"""

import numpy as np
from numpy.typing import ArrayLike

AXES = (np.linspace(0.0, 1.0, 41), np.linspace(0.0, 1.0, 41))

_B = 5.1 / (4 * np.pi**2)
_Q = 5.0


def nodes() -> np.ndarray:
    """The grid's points, (1681, 2), in the order of a flattened member."""
    return np.stack(np.meshgrid(*AXES, indexing="ij"), axis=-1).reshape(-1, 2)


def truth(x: ArrayLike) -> np.ndarray:
    """The exact function at points x (..., 2); returns (...)."""
    x = np.asarray(x, dtype=float)
    if x.shape[-1:] != (2,):
        raise ValueError(f"x must have shape (..., 2), got {x.shape}; put x and y last.")
    return _branin(x[..., 0], x[..., 1], _B, _Q, 10.0)


def members(count: int, rng: np.random.Generator | int) -> np.ndarray:
    """Draws of the random model on the grid, (count, 41, 41), indexed by member, x and y."""
    xi = np.random.default_rng(rng).standard_normal((count, 12)).T[..., None, None]
    x, y = np.meshgrid(*AXES, indexing="ij")
    b = q = 0.0
    for i in (1, 2, 3):
        b = b + np.sin((2 * i - 0.5) * np.pi * x) / (4 * i - 1) * xi[2 * i - 2]
        b = b + np.sin((2 * i + 0.5) * np.pi * y) / (4 * i + 1) * xi[2 * i - 1]
        q = q + np.cos((2 * i - 1.5) * np.pi * x) / (4 * i - 3) * xi[2 * i + 4]
        q = q + np.cos((2 * i - 0.5) * np.pi * y) / (4 * i - 1) * xi[2 * i + 5]
    return _branin(x, y, _B * (0.9 + 0.2 / np.pi * b), _Q * (1.0 + 0.6 / np.pi * q), 20.0)


def _branin(
    x: np.ndarray, y: np.ndarray, b: np.ndarray | float, q: np.ndarray | float, constant: float
) -> np.ndarray:
    s, t = 15 * x - 5, 15 * y
    valley = t - b * s**2 + 5 / np.pi * s - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(s) + constant + q * x
