"""Positions, as users pass them, to the (..., n, d) tensors that ensembles read."""

from typing import Any

import numpy as np
from torch import Tensor

from .._tensors import as_tensor, listing
from ..io.xarray_columns import as_frame, as_places, find_column, is_frame
from .core import EnsembleCore


def as_inputs(ensemble: EnsembleCore, x: Any, name: str) -> Tensor:
    """`x` as (..., n, d) on the ensemble's device. A vector is n points if d is 1, else one."""
    dim = ensemble.dim
    if ensemble._labels is not None:
        x = ensemble._labels.encode(x, name)
    elif hasattr(x, "columns") or (dim != 1 and is_frame(x)):
        x = _read_frame(ensemble, as_frame(x), name)
    x = as_tensor(x, name, None if ensemble._domain_free() else ensemble.device)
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


def _read_frame(ensemble: EnsembleCore, frame: Any, name: str) -> Any:
    """A table for a stack, or for an ensemble that has no names to match its columns with."""
    parts = getattr(ensemble, "variables", None)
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
    column = find_column(frame, "variable", ["variable"], name)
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
