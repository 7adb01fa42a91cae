"""A unit mass of solute carried for 8 days through 256 m x 128 m of log-normal conductivity.

What the paper leaves open:

- The heads and the mean conductivity, of which only the product K (H1 - H2) matters. A gravel of
  300 m/day (geometric mean) under a gradient of 1% (H1 = 2.56 m, H2 = 0) carries the plume's
  centre from x = 50 m to the middle of the domain. About 99.9% of the mass is still inside.
- The upscaling. A coarse cell takes the geometric mean of its 16 fine conductivities, which is the
  effective conductivity of an isotropic log-normal medium in two dimensions. Coarse runs without a
  fine partner are drawn in the same way, so that the two sets have one distribution.
- The injection. The mass is shared bilinearly among the cells nearest to (50, 64), so that its
  total and its centre are the same on every grid. Concentrations are per square metre.
- The dispersivity tensor is diagonal in x and y, as printed; it does not turn with the flow.
- The time scheme is implicit, with 16 steps on both grids. Its error, about 0.5%, is far below the
  7 to 11% between the grids.
"""

from typing import NamedTuple

import numpy as np

from . import cache, finite_volumes, random_field

EXTENT = (256, 128)  # metres
FINE, COARSE = (256, 128), (64, 32)  # cells

_STREAMS = {"coarse": 0, "pair": 1, "truth": 2}


class Setup(NamedTuple):
    """The physical parameters, in metres and days, and the number of time steps."""

    conductivity: float = 300.0  # the geometric mean
    head_drop: float = 2.56  # H1 - H2
    log_variance: float = 2.0
    correlation_length: float = 5.0
    porosity: float = 0.317
    diffusion: float = 2.5e-5 * 86_400  # in free water
    dispersivity: tuple[float, float] = (5.0, 0.5)
    source: tuple[float, float] = (50.0, 64.0)
    duration: float = 8.0
    steps: int = 16


PAPER = Setup()


def log_conductivity(rng: np.random.Generator, setup: Setup = PAPER) -> np.ndarray:
    """A draw of Z = ln K at the fine cells' centres, (256, 128)."""
    if not (setup.conductivity > 0 and setup.log_variance >= 0):
        raise ValueError(f"setup needs conductivity > 0 and log_variance >= 0, got {setup}.")
    field = random_field.exponential_field(FINE, setup.correlation_length, rng)
    return np.log(setup.conductivity) + np.sqrt(setup.log_variance) * field


def upscale(values: np.ndarray, shape: tuple[int, int] = COARSE) -> np.ndarray:
    """Means of values (nx, ny) over the blocks of a coarser grid."""
    if values.shape[0] % shape[0] or values.shape[1] % shape[1]:
        raise ValueError(f"shape must divide {values.shape}, got {shape}; try {COARSE}.")
    return values.reshape(shape[0], -1, shape[1], values.shape[1] // shape[1]).mean(axis=(1, 3))


def solve(z: np.ndarray, setup: Setup = PAPER) -> np.ndarray:
    """The final concentration (nx, ny) in the medium K = exp(z), given on nx = 2 ny cells."""
    spacing = _spacing(z.shape)
    if not (setup.head_drop >= 0 and setup.porosity > 0):
        raise ValueError(f"setup needs head_drop >= 0 and porosity > 0, got {setup}.")
    qx, qy = finite_volumes.darcy_flux(np.exp(z), spacing, setup.head_drop)
    velocity = (qx / setup.porosity, qy / setup.porosity)
    diffusion = setup.diffusion / setup.porosity ** (1 / 3)
    operator = finite_volumes.transport_operator(velocity, spacing, diffusion, setup.dispersivity)
    initial = finite_volumes.point_source(z.shape, spacing, setup.source)
    return finite_volumes.evolve(operator, initial, setup.duration, setup.steps)


def coarse_runs(
    count: int, setup: Setup = PAPER, *, start: int = 0, folder: cache.Folder = cache.FOLDER
) -> np.ndarray:
    """Cached coarse runs (count, 64, 32) numbered from start, independent of the pairs."""
    return _runs("coarse", COARSE, range(start, start + count), setup, folder)


def pairs(
    count: int, setup: Setup = PAPER, *, start: int = 0, folder: cache.Folder = cache.FOLDER
) -> tuple[np.ndarray, np.ndarray]:
    """Cached fine (count, 256, 128) and coarse (count, 64, 32) runs of the same draws."""
    indices = range(start, start + count)
    return _runs("pair", FINE, indices, setup, folder), _runs(
        "pair", COARSE, indices, setup, folder
    )


def truths(
    count: int, setup: Setup = PAPER, *, start: int = 0, folder: cache.Folder = cache.FOLDER
) -> np.ndarray:
    """Cached fine runs (count, 256, 128) whose draws no member shares."""
    return _runs("truth", FINE, range(start, start + count), setup, folder)


def centres(shape: tuple[int, int] = FINE) -> tuple[np.ndarray, np.ndarray]:
    """The cells' centres along x and along y."""
    return (np.arange(shape[0]) + 0.5) * _spacing(shape), (np.arange(shape[1]) + 0.5) * _spacing(
        shape
    )


def nodes(shape: tuple[int, int] = FINE) -> np.ndarray:
    """The cells' centres, (nx * ny, 2), in the order of a flattened run."""
    return np.stack(np.meshgrid(*centres(shape), indexing="ij"), axis=-1).reshape(-1, 2)


def with_boundary(runs: np.ndarray) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    """Runs (..., nx, ny) extended to the domain's edges, (..., nx + 2, ny + 2), and their axes.

    The edges take the values that the solver imposes: 0 at the inflow, and the nearest cell's
    elsewhere. Grids of any resolution then cover the same rectangle, ``inflow_nodes()`` included.
    Use it as ``Ensemble.from_grid(*with_boundary(runs))``.
    """
    inside = centres(runs.shape[-2:])
    values = np.pad(runs, [(0, 0)] * (runs.ndim - 2) + [(1, 1), (1, 1)], "edge")
    values[..., 0, :] = 0
    return values, tuple(np.r_[0, x, end] for x, end in zip(inside, EXTENT, strict=True))


def inflow_nodes() -> np.ndarray:
    """The centres of the fine grid's faces on x = 0, (128, 2)."""
    y = centres()[1]
    return np.stack([np.zeros_like(y), y], axis=-1)


def _spacing(shape: tuple[int, ...]) -> float:
    if len(shape) != 2 or shape[1] < 2 or shape[0] * EXTENT[1] != shape[1] * EXTENT[0]:
        raise ValueError(f"Expected a grid of square cells over {EXTENT} m, got shape {shape}.")
    return EXTENT[0] / shape[0]


def _runs(
    stream: str, shape: tuple[int, int], indices: range, setup: Setup, folder: cache.Folder
) -> np.ndarray:
    runs = [(setup, shape, stream, index) for index in indices]
    name = f"transport-{stream}-{shape[0]}x{shape[1]}"
    return cache.run_all(_run, runs, name=name, folder=folder, uses=[finite_volumes, random_field])


def _run(setup: Setup, shape: tuple[int, int], stream: str, index: int) -> np.ndarray:
    z = log_conductivity(np.random.default_rng([_STREAMS[stream], index]), setup)
    return solve(upscale(z, shape), setup)
