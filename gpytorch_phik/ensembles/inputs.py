"""Positions, as users pass them, to the (..., n, d) tensors that ensembles read."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._tensors import as_tensor, listing, readable
from ..errors import OutOfDomainError
from ..io.coordinates import is_listed
from ..io.headers import Wanted, find_header, folded
from ..io.labels import Labels
from ..io.reading_labels import sensor_labels
from ..io.tables import read_array, read_table, wanted_columns
from ..io.xarray_columns import as_frame, as_places, is_frame, is_table
from .core import EnsembleCore


def as_inputs(ensemble: EnsembleCore, x: Any, name: str) -> Tensor:
    """`x` as (..., n, d) on the ensemble's device. A vector is n points if d is 1, else one."""
    dim = ensemble.dim
    if ensemble._labels is not None:
        x = _read_labelled(ensemble, ensemble._labels, x, name)
    elif is_table(x) or (dim != 1 and is_frame(x)):
        x = _read_frame(ensemble, x, name)
    x = as_tensor(x, name, None if ensemble._domain_free() else ensemble.device)
    x = _from_indices(ensemble, x, name)
    _check_longitudes(ensemble, x, name)
    if x.dim() < 2:
        if dim in (None, 1) or x.numel() in (0, dim):
            return x.reshape(-1, dim or 1)
    elif dim is None or x.shape[-1] == dim:
        return x
    if x.dim() >= 2 and x.shape[-2] == dim:
        hint = "It seems to be transposed."
    elif getattr(ensemble, "variables", None):
        hint = "A stack needs the variable's index as a last column: use ensemble.inputs(name, x)."
    elif ensemble._labels is not None:
        hint = f"The columns are {listing(ensemble._labels.columns)}."
    else:
        hint = "Give one row for each point and one column for each coordinate."
    raise ValueError(f"{name} must have shape (..., n, {dim}), got {tuple(x.shape)}. {hint}")


def row_labels(ensemble: EnsembleCore, x: Any, name: str) -> Labels | None:
    """What identifies the rows of positions `x`, if anything does."""
    if is_table(x) or (ensemble.dim != 1 and is_frame(x)):
        x = as_frame(x, _wanted(ensemble), name)
    elif getattr(x, "ndim", 0) == 1 and ensemble.dim not in (None, 1):
        return None  # one point
    return sensor_labels(x)


def _wanted(ensemble: EnsembleCore) -> list[Wanted]:
    """Every column by which a table may place its rows."""
    parts = list(getattr(ensemble, "variables", {}).values())
    named = [part._labels for part in parts or [ensemble] if part._labels is not None]
    return [Wanted("variable")] * bool(parts) + [w for each in named for w in wanted_columns(each)]


def _read_labelled(ensemble: EnsembleCore, labels: Labels, x: Any, name: str) -> Any:
    if isinstance(x, dict):
        raise TypeError(f"{name} is a dict. For named columns, pass pandas.DataFrame({name}).")
    first, width = labels.columns[0], len(labels.columns)
    ndim = getattr(x, "ndim", 0) if hasattr(x, "dims") or hasattr(x, "iloc") else 0
    if ndim == 2 and hasattr(x, "dims") and x[x.dims[-1]].dtype.kind in "OU":
        x = x.to_pandas()  # a DataArray that names its columns
    listed = first in labels.coords and is_listed(first, labels.coords[first])
    if listed and ndim == width == 1 and folded(x.name) == folded(first):
        x = (x.to_series() if hasattr(x, "dims") else x).to_frame()  # a table's column of labels
    if is_table(x) or (width > 1 and is_frame(x)):
        return read_table(labels, as_frame(x, wanted_columns(labels), name), name, ensemble._clamp)
    return read_array(labels, x, name)


def _from_indices(ensemble: EnsembleCore, x: Tensor, name: str) -> Tensor:
    """Positions that count along a mesh's dimension, with one column fewer, as its nodes'."""
    if parts := getattr(ensemble, "variables", None):
        return _from_stacked_indices(ensemble, list(parts.values()), x, name)
    chart = ensemble._labels and ensemble._labels.by_index
    if not chart or not x.numel() or not readable(x):
        return x
    width, grid = len(chart.columns), chart.domain
    if x.dim() < 2 and width == 1:  # two numbers are one point, unless both can be indices
        if x.numel() == 2 and not ((x == x.round()) & (x >= 0) & (x < grid.size)).all():
            return x
        x = x.reshape(-1, 1)
    if x.shape[-1:] != (width,):
        return x
    index, weight = grid.locate(torch.atleast_2d(x.detach().cpu()), clamp=ensemble._clamp)
    corners = ensemble._nodal_domain().nodes(index).cpu()
    nearest = corners.take_along_dim(weight.argmax(-1)[..., None, None], dim=-2)
    labels = ensemble._labels
    dims = [labels.coords[c].dims if c in labels.coords else c for c in labels.columns]
    pair = [j for j, own in enumerate(dims) if dims.count(own) > 1]
    if ((corners != nearest)[..., pair].any(-1) & (weight > 0)).any():
        raise ValueError(
            f"{name} has the columns {listing(chart.columns)}, and an index along a mesh must be "
            f"whole. For points between the nodes, give {listing(labels.columns)}."
        )
    return (nearest[..., 0, :] + ((corners - nearest) * weight[..., None]).sum(-2)).to(x.device)


def _from_stacked_indices(
    stack: EnsembleCore, parts: list[EnsembleCore], x: Tensor, name: str
) -> Tensor:
    widths = [(part.dim or 1) - bool(part._labels and part._labels.by_index) for part in parts]
    if x.shape[-1:] != (max(widths) + 1,) or x.shape[-1] == stack.dim or not readable(x):
        return x
    x = torch.atleast_2d(x)
    result = torch.nn.functional.pad(x[..., -1:].double(), (x.shape[-1], 0))
    for number, (part, width) in enumerate(zip(parts, widths, strict=True)):
        if (rows := x[..., -1] == number).any():
            result[rows, : part.dim] = as_inputs(part, x[rows][:, :width], name).double()
    return result


def _check_longitudes(ensemble: EnsembleCore, x: Tensor, name: str) -> None:
    """Refuses the marks for a missing position, such as -999, which would wrap into range."""
    j = None if ensemble._domain is None else ensemble._domain._geometry.longitude
    if j is None or not readable(x) or not (ensemble.dim == 1 or x.shape[-1:] == (ensemble.dim,)):
        return
    east = x.detach() if ensemble.dim == 1 else x.detach()[..., j]
    marks = east.isfinite() & ((east.abs().floor() == 999) | (east.abs() >= 9999))
    if marks.any():
        raise OutOfDomainError(
            f"{name} holds the longitude {east[marks][0]:.10g}, which seems to mark a missing "
            "position. Drop such points."
        )


def _read_frame(ensemble: EnsembleCore, frame: Any, name: str) -> Any:
    """A table for a stack, or for an ensemble that has no names to match its columns with."""
    parts = getattr(ensemble, "variables", None) or {}
    frame = as_frame(frame, _wanted(ensemble), name)
    if not parts:
        if len(frame.columns) == 1 and ensemble.dim in (None, 1):
            return np.asarray(frame)
        raise TypeError(
            f"{name} is a DataFrame with the columns {listing(frame.columns)}, but this ensemble's "
            "coordinates have no names to match them with. Pass frame[[...]].to_numpy() with the "
            "columns in the order of the axes, or build the ensemble with from_xarray."
        )
    if not any("variable" in str(column).casefold() for column in frame.columns):
        if len(parts) > 1:
            raise ValueError(
                f"{name} has no column 'variable', which must say which of {listing(parts)} each "
                "row reads. For one of them alone, build the ensemble from dataset[name]."
            )
        frame = frame.assign(variable=next(iter(parts)))
    column = np.asarray(frame[find_header(frame, Wanted("variable"), ["variable"], name)])
    index = as_places(column, list(parts), f"Column 'variable' of {name}")
    unknown = np.flatnonzero(~np.isin(index, range(len(parts))))
    if len(unknown):
        raise ValueError(
            f"Column 'variable' of {name} must hold one of {listing(parts)}, and does not in rows "
            f"{listing(unknown)}."
        )
    x = np.zeros((len(index), ensemble.dim or 1))
    x[:, -1] = index
    for number, (variable, part) in enumerate(parts.items()):
        if (rows := index == number).any():
            own = as_inputs(part, frame[rows], f"the {variable!r} rows of {name}")
            x[rows, : part.dim] = own.cpu().numpy()
    return x
