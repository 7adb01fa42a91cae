"""meshio's meshes and files to arrays, and back."""

import errno
import os
from collections.abc import Iterable, Mapping
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from .._extras import require
from .._tensors import as_array, listing
from ..domains import Mesh

# meshio's name for each kind of linear cell, by its dimension and its number of nodes.
CELL_TYPES = {
    (0, 1): "vertex",
    (1, 2): "line",
    (2, 3): "triangle",
    (2, 4): "quad",
    (3, 4): "tetra",
    (3, 8): "hexahedron",
}
# Each quadratic cell's number of corners, and the linear cells that pass through all its nodes.
_QUADRATIC: dict[str, tuple[int, list[list[list[int]]]]] = {
    "line3": (2, [[[0, 2], [2, 1]]]),
    "triangle6": (3, [[[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]]]),
    "quad8": (4, [[[0, 4, 7], [1, 5, 4], [2, 6, 5], [3, 7, 6]], [[4, 5, 6, 7]]]),
    "quad9": (4, [[[0, 4, 8, 7], [4, 1, 5, 8], [8, 5, 2, 6], [7, 8, 6, 3]]]),
    "tetra10": (
        4,
        [
            [[0, 4, 6, 7], [4, 1, 5, 8], [6, 5, 2, 9], [7, 8, 9, 3]],
            [[6, 8, 4, 5], [6, 8, 5, 9], [6, 8, 9, 7], [6, 8, 7, 4]],
        ],
    ),
}


class _Run(NamedTuple):
    name: str
    points: np.ndarray  # (P, d)
    blocks: list[np.ndarray]
    cell_data: bool
    values: np.ndarray  # (P or C, components)


def read_runs(runs: Iterable[Any], name: str) -> tuple[np.ndarray, Mesh]:
    """The field `name` of every run, (M, P or C, components), and the mesh that they share."""
    meshio = require("meshio", "mesh")
    if isinstance(runs, str | bytes | Mapping) or not isinstance(runs, Iterable):
        raise TypeError(
            f"runs must be a list with one mesh or path for each run, got {type(runs).__name__}. "
            'For a folder of files, pass sorted(Path(folder).glob("*.vtu")).'
        )
    first, values = None, []
    for index, source in enumerate(runs):
        if isinstance(source, str | os.PathLike):
            run = _extract(_read(meshio, os.fsdecode(source)), name, os.fsdecode(source))
        elif isinstance(source, meshio.Mesh):
            run = _extract(source, name, f"runs[{index}]")
        else:
            raise TypeError(
                f"runs[{index}] must be a meshio.Mesh or a path, got {type(source).__name__}. "
                "For arrays, use Ensemble.from_mesh."
            )
        first = first or run
        _check_same(run, first, name)
        values.append(run.values)
    if first is None or len(values) < 2:
        raise ValueError(f"runs must hold at least two meshes or paths, got {len(values)}.")
    try:
        mesh = Mesh(first.points, first.blocks, cell_data=first.cell_data)
    except ValueError as error:
        raise ValueError(f"The mesh of {first.name} cannot be used: {error}") from error
    return np.stack(values), mesh


def _read(meshio: Any, path: str) -> Any:
    if not os.path.exists(path):
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), path)
    try:
        with open(path, "rb") as file:  # meshio would first try a .msh file as ANSYS's, and print
            gmsh = file.read(11) == b"$MeshFormat"
        return meshio.read(path, "gmsh" if gmsh else None)
    except MemoryError:
        raise
    except (Exception, SystemExit) as error:  # meshio exits when no reader accepts a file
        reason = "no reader accepts it" if isinstance(error, SystemExit) else repr(error)
        raise ValueError(
            f"meshio cannot read {path}: {reason}. Check that the file is whole and that its "
            "suffix names its format, or read it yourself and pass the mesh."
        ) from error


def _extract(mesh: Any, name: str, source: str) -> _Run:
    if name not in mesh.point_data and name not in mesh.cell_data:
        raise ValueError(
            f"{source} has no data named {name!r}. Its point data: "
            f"{listing(mesh.point_data, 30) or 'none'}. Its cell data: "
            f"{listing(mesh.cell_data, 30) or 'none'}."
        )
    dim = max((block.dim for block in mesh.cells if len(block)), default=0)
    if not dim:
        raise ValueError(f"{source} has points but no cells. Use Ensemble.from_points.")
    kept = [i for i, block in enumerate(mesh.cells) if block.dim == dim and len(block)]
    cell_data = name not in mesh.point_data
    blocks = [part for i in kept for part in _linear(mesh.cells[i], cell_data, source)]
    fields = [(mesh.point_data.get(name), len(mesh.points))]
    if cell_data:
        fields = [(mesh.cell_data[name][i], len(mesh.cells[i])) for i in kept]
    parts = []
    for field, count in fields:
        part = as_array(field, f"{name!r} in {source}")
        if part.shape[:1] != (count,):
            raise ValueError(f"{name!r} in {source} must have {count} rows, got {part.shape}.")
        parts.append(part.reshape(count, -1))
    points = _flattened(as_array(mesh.points, f"The points of {source}"), dim, source)
    return _Run(source, points, _joined(blocks), cell_data, np.concatenate(parts))


def _linear(block: Any, cell_data: bool, source: str) -> list[np.ndarray]:
    if block.type in CELL_TYPES.values():
        return [block.data]
    if block.type not in _QUADRATIC:
        raise ValueError(
            f"{source} has cells of type {block.type!r}, but only "
            f"{listing([*list(CELL_TYPES.values())[1:], *_QUADRATIC], 20)} are supported. Split "
            "them into triangles or tetrahedra, or use the nodes with Ensemble.from_points."
        )
    corners, splits = _QUADRATIC[block.type]
    if cell_data:
        return [block.data[:, :corners]]
    return [block.data[:, split].reshape(-1, len(split[0])) for split in splits]


def _joined(blocks: list[np.ndarray]) -> list[np.ndarray]:
    """Neighbouring blocks of one kind as one, since file formats divide them differently."""
    groups = (group for _, group in groupby(blocks, lambda block: block.shape[1]))
    return [np.concatenate(list(group)) for group in groups]


def _flattened(points: np.ndarray, dim: int, source: str) -> np.ndarray:
    """The points without the zero coordinates that file formats add."""
    points = points.reshape(len(points), -1)
    beyond = np.abs(points[:, dim:]).max(initial=0)
    if beyond > 16 * np.finfo(points.dtype).eps * np.abs(points).max():
        raise ValueError(
            f"{source} has {dim}-D cells, so its coordinates after the first {dim} must be zero, "
            f"but they reach {beyond:.6g}. If the mesh is flat, keep only the columns of "
            "mesh.points that vary. For a curved surface or line, use Ensemble.from_points."
        )
    return points[:, :dim].copy()


def _check_same(run: _Run, first: _Run, name: str) -> None:
    if (run.cell_data, run.values.shape[1]) != (first.cell_data, first.values.shape[1]):
        a, b = (
            f"{'cell' if r.cell_data else 'point'} data of width {r.values.shape[1]} in {r.name}"
            for r in (run, first)
        )
        raise ValueError(f"{name!r} must be alike in all runs, but is {a} and {b}.")
    eps = max(np.finfo(r.points.dtype).eps for r in (run, first))
    slack = 1e-6 * np.ptp(first.points, axis=0) + 2 * eps * np.abs(first.points).max(0)
    if run.points.shape != first.points.shape:
        difference = f"its points have shape {run.points.shape}, not {first.points.shape}"
    elif run is not first and (moved := ~(np.abs(run.points - first.points) <= slack).all(1)).any():
        difference = f"nodes {listing(np.flatnonzero(moved), 4)} lie elsewhere"
    elif len(run.blocks) != len(first.blocks) or not all(
        map(np.array_equal, run.blocks, first.blocks)
    ):
        difference = "its cells differ, or are in another order"
    else:
        return
    raise ValueError(
        f"{run.name} is on another mesh than {first.name}: {difference}. Interpolate all runs "
        "onto one mesh, or for runs at several resolutions use MultilevelEnsemble."
    )
