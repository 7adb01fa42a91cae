"""The labels of the runs in a container of xarray or pandas."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._tensors import listing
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


def trajectory_numbers(trajectories: Any, runs: Runs) -> np.ndarray:
    """For each member, the number of its trajectory, from a label for each of the `runs`."""
    if trajectories is None:
        if runs.labels and all(", " in label for label in runs.labels):
            raise ValueError(
                f"The runs lie along several dimensions (the first is {runs.labels[0]}), so pass "
                "trajectories, with a label for each snapshot. Time must be the last of them."
            )
        return np.zeros(len(runs.kept), dtype=int)
    names = np.array(label_texts(np.asarray(_on_host(trajectories)).ravel()))
    if hasattr(trajectories, "dims"):
        own = run_labels(trajectories, trajectories.dims)
    else:
        is_series = hasattr(trajectories, "iloc") and trajectories.ndim == 1
        numbered = not is_series or type(trajectories.index).__name__ == "RangeIndex"
        own = None if numbered else label_texts(np.asarray(trajectories.index))
    if own is not None and runs.labels is not None:
        by_run, wanted = dict(zip(own, names, strict=True)), [runs.labels[i] for i in runs.kept]
        if len(by_run) < len(own) or not set(wanted) <= set(own):
            raise ValueError(
                f"trajectories must be labelled as the runs are, each once ({listing(wanted)}), "
                f"got {listing(own)}. To go by position, pass its values alone."
            )
        names = np.array([by_run[label] for label in wanted])
    elif len(names) == runs.given:
        names = names[list(runs.kept)]
    elif len(names) != len(runs.kept):
        raise ValueError(
            f"trajectories needs a label for each of the {runs.given} snapshots, got {len(names)}. "
            "For K trajectories of T steps each, pass np.repeat(range(K), T)."
        )
    numbers = np.unique(names, return_inverse=True)[1]
    if np.count_nonzero(np.diff(numbers)) != numbers.max():
        raise ValueError(
            "The snapshots of each trajectory must follow one another, but a label in trajectories "
            "comes back after another. Order the runs by trajectory, and then by time."
        )
    return numbers


def _on_host(values: Any) -> Any:
    return values.cpu() if hasattr(values, "cpu") else values


def _coordinate(data: Any, dim: str) -> np.ndarray | None:
    """The dimension's own coordinate, or else another along it that seems to name the runs."""
    if dim in data.coords:
        return np.asarray(data[dim].values)
    along = [c for _, c in sorted(data.coords.items(), key=lambda c: str(c[0])) if c.dims == (dim,)]
    marked = [c for c in along if c.attrs.get("standard_name") == "realization"]
    names = [c for c in along if c.dtype.kind != "f" and len(set(c.values)) == c.size]
    candidates = marked or names or (along if len(along) == 1 else [])
    return np.asarray(candidates[0].values) if candidates else None
