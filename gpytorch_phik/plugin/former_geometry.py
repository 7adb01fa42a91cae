"""The geometry that 0.1.0 gave a field, to which that release's states belong.

It took latitude and longitude along one dimension for a plane, and the gap beside a region across
the seam for a cell. A mesh whose coordinates it did not find, it knew by index. A `state_dict`
holds no domain, so the former one is rebuilt from today's.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from gpytorch.kernels import Kernel
from torch import Tensor

from ..domains import Domain, Grid, SphericalMesh, domain_from_state
from ..sources import Source, Variable
from ..sources.by_index import counts_nodes, index_width
from ..sources.ruler import Ruler


def has_changed(source: Source) -> bool:
    """Whether 0.1.0 read this field with another geometry."""
    variables = source.layout.variables
    return source.remembered("changed", lambda: any(_indexed(v) or _changes(v) for v in variables))


def as_formerly(source: Source) -> Source:
    """The source with that geometry: one and the same for all the modules of a model."""
    return source.remembered("former", lambda: source.with_variables(_former))


def for_axes(lengths: Tensor, source: Source) -> Tensor:
    """`lengths` (..., d), cut or continued to one for each of the source's axes."""
    count = max(source.layout.embed_axes) + 1
    return lengths.detach()[..., [min(j, lengths.shape[-1] - 1) for j in range(count)]]


def index_columns(source: Source, kernel: Kernel) -> int | None:
    """How many columns index a mesh's nodes, if `kernel` has just so many lengthscales."""
    variables = source.layout.variables
    if not any(map(counts_nodes, variables)):
        return None
    count = max(map(index_width, variables))
    parts = [part for part in kernel.modules() if isinstance(part, Kernel)]
    fits = any(part.ard_num_dims == count and part.active_dims is None for part in parts)
    return count if fits and count < max(v.nodal.dim for v in variables) else None


def _former(variable: Variable) -> Variable:
    if indexed := _indexed(variable):
        return replace(variable, ruler=Ruler(indexed))
    if not (changes := _changes(variable)):
        return variable
    domain = domain_from_state(variable.nodal.state() | changes)
    return replace(variable, domain=domain.to(variable.nodal.device))


def _indexed(variable: Variable) -> Domain | None:
    """The grid by which it measured distances on a mesh, unless that is in use already."""
    chart = variable.labels and variable.labels.by_index
    return chart.domain if chart and variable.ruler is None else None


def _changes(variable: Variable) -> dict[str, Any]:
    """What differs in the state of its domain."""
    if not isinstance(variable.domain, Grid | SphericalMesh) or (
        variable.labels and variable.labels.by_index
    ):
        return {}
    state = variable.domain.state()
    if state["kind"] == "spherical" and "faces" not in state:
        points = np.column_stack([state["latitude"], state["longitude"]])
        return {"kind": "points", "points": points, "method": None}
    return {"region": False} if state.get("region") else {}
