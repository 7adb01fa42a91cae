"""The labels of the runs in a container of xarray or pandas."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..sources.runs import Runs
from .reader.cells import label_texts


def run_labels(data: Any, member_dim: str | Sequence[str]) -> list[str] | None:
    """A label for each member, in the order in which they are read. None without coordinates."""
    dims = [member_dim] if isinstance(member_dim, str) else list(member_dim)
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
        dim = values.dims[-1 - field_dims]
        return Runs.every(values.sizes[dim], run_labels(values, [dim]))
    if hasattr(values, "iloc"):
        return Runs.every(len(values), label_texts(np.asarray(values.index)))
    return None


def _coordinate(data: Any, dim: str) -> np.ndarray | None:
    """The dimension's own coordinate, or else another along it that seems to name the runs."""
    if dim in data.coords:
        return np.asarray(data[dim].values)
    along = [c for _, c in sorted(data.coords.items(), key=lambda c: str(c[0])) if c.dims == (dim,)]
    marked = [c for c in along if c.attrs.get("standard_name") == "realization"]
    names = [c for c in along if c.dtype.kind != "f" and len(set(c.values)) == c.size]
    candidates = marked or names or (along if len(along) == 1 else [])
    return np.asarray(candidates[0].values) if candidates else None
