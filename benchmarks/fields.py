"""Random fields for the benchmarks."""

import numpy as np
from scipy.fft import idctn


def centres(shape: tuple[int, int]) -> list[np.ndarray]:
    return [(np.arange(size) + 0.5) / size for size in shape]


def smooth_runs(members: int, shape: tuple[int, int], seed: int = 0) -> np.ndarray:
    """(members, *shape): 32 x 32 cosine modes with a decaying spectrum, so the rank is full.

    A seed gives the same draws at every resolution.
    """
    modes = np.arange(32)
    first, second = (np.cos(np.pi * np.outer(modes, axis)) for axis in centres(shape))
    spectrum = (1 + (modes[:, None] ** 2 + modes**2) / 9) ** -1.5
    weights = np.random.default_rng(seed).normal(size=(members, 32, 32)) * spectrum
    runs = first.T @ weights @ second
    runs += 10
    return runs


def rough_runs(
    members: int, shape: tuple[int, int], seed: int = 0, smoothness: float = 1.0
) -> np.ndarray:
    """(members, *shape): every cosine mode, with Matern's spectrum and a mean variance of one.

    The correlation falls to a half at about a tenth of the side.
    """
    first, second = (np.pi * np.arange(size) for size in shape)
    spectrum = (smoothness * 150 + first[:, None] ** 2 + second**2) ** (-(smoothness + 1) / 2)
    spectrum /= np.sqrt(np.mean(spectrum**2))
    rng = np.random.default_rng(seed)
    runs = np.empty((members, *shape))
    for run in runs:
        run[:] = 10 + idctn(rng.normal(size=shape) * spectrum, norm="ortho")
    return runs


def uneven_runs(members: int, shape: tuple[int, int], seed: int = 0) -> np.ndarray:
    """(members, *shape): smoother than `rough_runs`, with a spread that triples along one axis.

    The power at k waves a side is (1 + (k / 4)^2)^-2.5.
    """
    first, second = (np.fft.fftfreq(size, 1 / size) for size in shape)
    spectrum = (1 + (first[:, None] ** 2 + second**2) / 16) ** -1.25
    spectrum /= np.sqrt(np.mean(spectrum**2))
    white = np.random.default_rng(seed).normal(size=(members, *shape))
    spread = 0.5 + centres(shape)[0][:, None]
    return 10 + spread * np.fft.ifft2(np.fft.fft2(white) * spectrum).real


def sensors(count: int, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The flat indices of random nodes, their positions, and readings of a further run."""
    index = np.random.default_rng(1).choice(shape[0] * shape[1], count, replace=False)
    rows, columns = np.unravel_index(index, shape)
    first, second = centres(shape)
    readings = smooth_runs(1, shape, seed=99).ravel()[index]
    return index, np.column_stack([first[rows], second[columns]]), readings
