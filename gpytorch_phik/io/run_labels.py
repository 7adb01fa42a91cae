"""The labels and times of the runs in a container of xarray or pandas."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..labels.dates import pack, to_days
from ..sources.runs import Runs
from .reader.cells import label_texts

_NUMBERED_TIMES = ("time", "t", "step")  # dimensions whose plain numbers are times


def runs_along(data: Any, dims: list[str]) -> Runs:
    """The runs along these dimensions of a DataArray or a Dataset, with their labels and times."""
    shape = [data.sizes[dim] for dim in dims]
    runs = Runs.every(math.prod(shape), run_labels(data, dims))
    for axis, dim in reversed(list(enumerate(dims))):  # the last that has times counts
        if dim in data.coords:
            values, kind = pack(np.asarray(data[dim].values))
            if kind or (dim in _NUMBERED_TIMES and values.dtype.kind in "fiu"):
                return _with_times(runs, values[np.indices(shape)[axis].ravel()], kind)
    return runs


def run_labels(data: Any, dims: Sequence[str]) -> list[str] | None:
    """A label for each member, in the order in which they are read. None without coordinates."""
    coordinates = [_coordinate(data, dim) for dim in dims]
    if all(values is None for values in coordinates):
        return None
    along = [
        label_texts(np.arange(data.sizes[dim]) if values is None else values)
        for dim, values in zip(dims, coordinates, strict=True)
    ]
    order = np.argsort(dims)  # A run's label must not depend on the order of the dimensions.
    return [", ".join(labels[j] for j in order) for labels in itertools.product(*along)]


def runs_of(values: Any, field_dims: int) -> Runs | None:
    """The runs of members (..., M, *field), if they are in a DataArray or a DataFrame."""
    if getattr(values, "ndim", 0) <= field_dims:
        return None
    if hasattr(values, "dims") and hasattr(values, "coords"):
        return runs_along(values, [values.dims[-1 - field_dims]])
    if hasattr(values, "iloc"):
        index = np.asarray(values.index)
        runs, (packed, kind) = Runs.every(len(values), label_texts(index)), pack(index)
        return _with_times(runs, packed, kind) if kind else runs
    return None


def _with_times(runs: Runs, packed: np.ndarray, kind: str) -> Runs:
    """With a time for each run, as `pack` gives them, unless one is missing."""
    times = to_days(packed, kind) if kind else packed.astype(float)
    if not np.isfinite(times).all():
        return runs
    return runs._replace(times=tuple(times.tolist()), in_days=bool(kind))


def _coordinate(data: Any, dim: str) -> np.ndarray | None:
    """The dimension's own coordinate, or else another along it that seems to name the runs."""
    if dim in data.coords:
        return np.asarray(data[dim].values)
    along = [c for _, c in sorted(data.coords.items(), key=lambda c: str(c[0])) if c.dims == (dim,)]
    marked = [c for c in along if c.attrs.get("standard_name") == "realization"]
    names = [c for c in along if c.dtype.kind != "f" and len(set(c.values)) == c.size]
    candidates = marked or names or (along if len(along) == 1 else [])
    return np.asarray(candidates[0].values) if candidates else None
