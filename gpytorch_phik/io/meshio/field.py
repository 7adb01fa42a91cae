"""From meshio's meshes and files to the runs' values and their mesh."""

import os
from collections.abc import Iterable, Iterator, Mapping
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from ..._extras import require
from ..._tensors import as_array, listing
from ...domains import Mesh, PolygonMesh
from .cells import linear_cells
from .files import read_steps


class _Run(NamedTuple):
    """One run: its mesh, its values, and what to call it in an error."""

    name: str
    points: np.ndarray  # (P, 3)
    dim: int  # of the cells
    blocks: list[np.ndarray]
    cell_data: bool
    values: np.ndarray  # (P or C, components)


def read_runs(runs: Iterable[Any] | os.PathLike, name: str) -> tuple[np.ndarray, Mesh]:
    """The field `name` of every run, (M, P or C, components), and the mesh that they share."""
    first, values = None, []
    for mesh, source in _meshes(runs, name):
        run = _extract(mesh, name, source)
        first = first or run
        _check_same(run, first, name)
        values.append(run.values)
    if first is None or len(values) < 2:
        raise ValueError(
            "runs must hold at least two meshes or paths, or be an XDMF time series of at least "
            f"two steps, got {len(values)}."
        )
    points, plane = _flattened(first)
    domain: Mesh
    try:
        if first.dim == 2 and (width := max(block.shape[1] for block in first.blocks)) > 4:
            faces = np.concatenate([_padded(block, width) for block in first.blocks])
            domain = PolygonMesh(points, faces, cell_data=first.cell_data, plane=plane)
        else:
            domain = Mesh(points, first.blocks, cell_data=first.cell_data, plane=plane)
    except ValueError as error:
        raise ValueError(f"The mesh of {first.name} cannot be used: {error}") from error
    return np.stack(values), domain


def _meshes(runs: Iterable[Any] | os.PathLike, name: str) -> Iterator[tuple[Any, str]]:
    """Each run's mesh, and what to call it in an error."""
    meshio = require("meshio", "mesh")
    if isinstance(runs, str | os.PathLike) and (
        os.path.isfile(runs) or os.fsdecode(runs).lower().endswith((".xdmf", ".xmf"))
    ):
        runs = [runs]
    if isinstance(runs, str | bytes | Mapping) or not isinstance(runs, Iterable):
        raise TypeError(
            "runs must be a list with one mesh or path for each run, or the path of an XDMF time "
            f"series, got {type(runs).__name__}. For a folder of files, pass "
            'sorted(Path(folder).glob("*.vtu")).'
        )
    alone = isinstance(runs, list | tuple) and len(runs) == 1
    for index, source in enumerate(runs):
        if isinstance(source, str | os.PathLike):
            yield from read_steps(os.fsdecode(source), name, series=alone)
        elif isinstance(source, meshio.Mesh):
            yield source, f"runs[{index}]"
        else:
            raise TypeError(
                f"runs[{index}] must be a meshio.Mesh or a path, got {type(source).__name__}. "
                "For arrays, use Ensemble.from_mesh."
            )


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
    points = as_array(mesh.points, f"The points of {source}").reshape(len(mesh.points), -1)
    points = np.pad(points, ((0, 0), (0, max(3 - points.shape[1], 0))))
    blocks = [part for i in kept for part in linear_cells(mesh.cells[i], points, cell_data, source)]
    fields = [(mesh.point_data.get(name), len(mesh.points))]
    if cell_data:
        fields = [(mesh.cell_data[name][i], len(mesh.cells[i])) for i in kept]
    parts = []
    for field, count in fields:
        part = as_array(field, f"{name!r} in {source}")
        if part.shape[:1] != (count,):
            raise ValueError(f"{name!r} in {source} must have {count} rows, got {part.shape}.")
        parts.append(part.reshape(count, -1))
    return _Run(source, points, dim, _joined(blocks), cell_data, np.concatenate(parts))


def _padded(block: np.ndarray, width: int) -> np.ndarray:
    return np.pad(block, ((0, 0), (0, width - block.shape[1])), constant_values=-1)


def _joined(blocks: list[np.ndarray]) -> list[np.ndarray]:
    """Neighbouring blocks of one kind as one, since file formats divide them differently."""
    groups = (group for _, group in groupby(blocks, lambda block: block.shape[1]))
    return [np.concatenate(list(group)) for group in groups]


def _flattened(run: _Run) -> tuple[np.ndarray, dict[int, float]]:
    """The points without the coordinates that are constant, as z is on a flat mesh.

    Also the value of each such coordinate by its column, so that an export can restore it. That is
    empty if they are the last columns and are negligible.
    """
    points, dim = run.points, run.dim
    ranges = np.ptp(points, axis=0)
    rounding = 16 * np.finfo(points.dtype).eps * np.abs(points).max()
    beyond = np.abs(points[:, dim:]).max(initial=0)
    if not beyond > rounding and not beyond > ranges[:dim].min():
        return points[:, :dim].copy(), {}
    constant = np.sort(np.argsort(ranges, kind="stable")[: len(ranges) - dim])
    if ranges[constant].max() > rounding:
        raise ValueError(
            f"{run.name} has {dim}-D cells, so only {dim} of its coordinates may vary, but their "
            f"ranges are {listing(f'{size:.6g}' for size in ranges)}. If the mesh is flat, rotate "
            "mesh.points into a plane of the axes. For a curved surface or line, use "
            "Ensemble.from_points."
        )
    return np.delete(points, constant, 1), {int(j): float(points[0, j]) for j in constant}


def _check_same(run: _Run, first: _Run, name: str) -> None:
    """Refuse a run whose mesh or kind of data differs from that of the first."""
    if (run.cell_data, run.values.shape[1]) != (first.cell_data, first.values.shape[1]):
        a, b = (
            f"{'cell' if r.cell_data else 'point'} data of width {r.values.shape[1]} in {r.name}"
            for r in (run, first)
        )
        raise ValueError(f"{name!r} must be alike in all runs, but is {a} and {b}.")
    eps = max(np.finfo(r.points.dtype).eps for r in (run, first))
    size = np.abs(first.points).max()
    slack = 1e-6 * np.ptp(first.points, axis=0) + 2 * eps * np.abs(first.points).max(0)
    slack[np.ptp(first.points, axis=0) <= 16 * eps * size] += 32 * eps * size  # Across a flat mesh.
    if run.points.shape != first.points.shape:
        difference = f"its points have shape {run.points.shape}, not {first.points.shape}"
    elif run is not first and (moved := ~(np.abs(run.points - first.points) <= slack).all(1)).any():
        difference = f"nodes {listing(np.flatnonzero(moved), 4)} lie elsewhere"
    elif (run.dim, len(run.blocks)) != (first.dim, len(first.blocks)) or not all(
        map(np.array_equal, run.blocks, first.blocks)
    ):
        difference = "its cells differ, or are in another order"
    else:
        return
    raise ValueError(
        f"{run.name} is on another mesh than {first.name}: {difference}. Interpolate all runs "
        "onto one mesh, or for runs at several resolutions use MultilevelEnsemble."
    )
