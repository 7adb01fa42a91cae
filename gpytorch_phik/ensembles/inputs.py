"""Positions, as users pass them, to the (..., n, d) tensors that ensembles read."""

from typing import Any

from torch import Tensor

from .._tensors import as_tensor
from .core import EnsembleCore


def as_inputs(ensemble: EnsembleCore, x: Any, name: str) -> Tensor:
    """`x` as (..., n, d) on the ensemble's device. A vector is n points if d is 1, else one."""
    dim = ensemble.dim
    if ensemble._labels is not None:
        x = ensemble._labels.encode(x, name)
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
    else:
        hint = "Give one row for each point and one column for each coordinate."
    raise ValueError(f"{name} must have shape (..., n, {dim}), got {tuple(x.shape)}. {hint}")
