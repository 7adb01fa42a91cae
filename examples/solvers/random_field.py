"""Exact Gaussian random fields on a regular grid, by circulant embedding."""

from functools import lru_cache

import numpy as np
from scipy.fft import irfft2, rfft2


def exponential_field(
    shape: tuple[int, int], length: float, rng: np.random.Generator
) -> np.ndarray:
    """A draw of the given shape with mean 0 and covariance exp(-|x - x'| / length), x in cells."""
    torus, amplitude = _embedding(shape, length)
    return irfft2(amplitude * rfft2(rng.standard_normal(torus)), torus)[: shape[0], : shape[1]]


@lru_cache(maxsize=4)
def _embedding(shape: tuple[int, int], length: float) -> tuple[tuple[int, int], np.ndarray]:
    """A periodic grid on which the covariance is positive definite, and its root spectrum."""
    if not length > 0:
        raise ValueError(f"length must be positive, got {length}.")
    for factor in (2, 4, 8, 16):
        torus = (factor * shape[0], factor * shape[1])
        x, y = (np.minimum(np.arange(n), n - np.arange(n)) for n in torus)
        spectrum = rfft2(np.exp(-np.hypot(x[:, None], y) / length)).real
        if spectrum.min() >= 0:
            return torus, np.sqrt(spectrum)
    raise ValueError(f"length {length} is too long for exact draws on {shape} cells; shorten it.")
