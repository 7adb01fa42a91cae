"""The geometry that 0.1.0 gave a field, to which that release's states belong.

It took latitude and longitude along one dimension for a plane, and the gap beside a region across
the seam for a cell. A `state_dict` holds no domain, so the former one is rebuilt from today's.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ..domains import Grid, SphericalMesh, domain_from_state
from ..sources import Source, Variable


def has_changed(source: Source) -> bool:
    """Whether 0.1.0 read this field with another geometry."""
    return source.remembered("changed", lambda: any(map(_changes, source.layout.variables)))


def as_formerly(source: Source) -> Source:
    """The source with that geometry: one and the same for all the modules of a model."""
    return source.remembered("former", lambda: source.with_variables(_former))


def _former(variable: Variable) -> Variable:
    if not (changes := _changes(variable)):
        return variable
    domain = domain_from_state(variable.nodal.state() | changes)
    return replace(variable, domain=domain.to(variable.nodal.device))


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
