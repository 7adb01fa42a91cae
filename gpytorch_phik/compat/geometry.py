"""Rebuilding the geometry that an earlier release gave a field.

The lengths in a `state_dict` belong to the geometry in which they were fitted, but a state holds no
domain. So loading an earlier state rebuilds that release's geometry, which differs in these ways:

Format version 1 (release 0.1.0):
    Latitudes and longitudes along one dimension were points in a plane, not on a sphere.
    A region across the seam of the longitudes was a full circle, with its gap as one cell.
    On a mesh whose coordinates were not found, distances counted node indices.

    A user's own correction saw those indices too, and later releases kept that for such a kernel.

Format versions 1 and 2 (up to release 0.2.0):
    No point cloud had a stretch.
"""

from dataclasses import fields, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from .._derivatives import outside_transforms
from ..domains import Domain, Grid, PointCloud, SphericalMesh, domain_from_state
from ..sources import Source, Variable
from ..sources.clouds import stretched_clouds


class IndexedVariable(Variable):
    """A variable on a mesh whose distances count nodes along a member's dimensions.

    Its `space` is the grid of those dimensions with one more column, which is always zero. That
    makes as many columns as the mesh's inputs have, so hyperparameters have the same shapes in both
    geometries.
    """

    spare_axes = 1

    @classmethod
    def of(cls, variable: Variable) -> Variable:
        """`variable` with distances by index. It is unchanged if its nodes have no such index."""
        if not _counts_nodes(variable):
            return variable
        return cls(**{field.name: getattr(variable, field.name) for field in fields(variable)})

    @cached_property
    def space(self) -> Domain:
        assert self.labels is not None and self.labels.by_index is not None
        grid = self.labels.by_index.domain
        zeros = {f"axis_{grid.dim}": np.zeros(1)}
        with torch.inference_mode(False), outside_transforms():
            return domain_from_state(grid.state() | zeros).to(self.nodal.device)

    def in_space(self, x: Tensor) -> Tensor:
        index, weight = self.nodal.locate(x, clamp=True)
        return (self.space.nodes(index) * weight.unsqueeze(-1)).sum(-2)


def geometry_version(source: Source) -> int:
    """The first format version that gave this field its present geometry."""

    def compute() -> int:
        changed = any(_was_indexed(v) or _former_domain_fields(v) for v in source.layout.variables)
        if stretched_clouds(source):
            return 3
        return 2 if changed else 1

    return source.remembered("geometry version", compute)


def as_in_version(source: Source, version: int) -> Source:
    """The source with the geometry that it had in that format version."""
    if version < 3 and geometry_version(source) == 3:
        source = source.remembered("unstretched", partial(source.with_variables, _unstretched))
    return _in_version_1(source) if version < geometry_version(source) else source


def _unstretched(variable: Variable) -> Variable:
    if not isinstance(variable.domain, PointCloud):
        return variable
    return replace(variable, domain=variable.domain.stretched(None))


def _in_version_1(source: Source) -> Source:
    """The source with the geometry of 0.1.0. It is cached, so a model's modules all share it."""
    return source.remembered("former", lambda: source.with_variables(_as_in_version_1))


def for_axes(lengths: Tensor, source: Source) -> Tensor:
    """`lengths` (..., d) with one for each of the source's axes: cut, or with the last repeated."""
    count = max(source.layout.embed_axes) + 1
    return lengths.detach()[..., [min(j, lengths.shape[-1] - 1) for j in range(count)]]


def restore_correction_inputs(source: Source, correction: Kernel) -> None:
    """Have a saved `correction` see a mesh's node indices, if its lengthscales are for those.

    It has one for each index column then, which is too few for the mesh's coordinates.
    """
    variables = source.layout.variables
    count = max(v.nodal.dim - _counts_nodes(v) for v in variables) if source.layout.has_nodes else 0
    parts = [part for part in correction.modules() if isinstance(part, Kernel)]
    matches = any(part.ard_num_dims == count and part.active_dims is None for part in parts)
    if matches and count < max(v.nodal.dim for v in variables):
        correction.unit_inputs = partial(_unit_indices, count)


def _unit_indices(count: int, source: Source, x: Tensor) -> Tensor:
    return _in_version_1(source).layout.coordinates(x, Variable.unit_box)[..., :count]


def _counts_nodes(variable: Variable) -> bool:
    """Whether the variable is on a mesh that 0.1.0 knew by index only."""
    return variable.labels is not None and variable.labels.by_index is not None


def _as_in_version_1(variable: Variable) -> Variable:
    if _was_indexed(variable):
        return IndexedVariable.of(variable)
    if not (changes := _former_domain_fields(variable)):
        return variable
    domain = domain_from_state(variable.nodal.state() | changes)
    return replace(variable, domain=domain.to(variable.nodal.device))


def _was_indexed(variable: Variable) -> bool:
    """Whether 0.1.0 measured this variable's distances by index, and the variable does not."""
    return _counts_nodes(variable) and not isinstance(variable, IndexedVariable)


def _former_domain_fields(variable: Variable) -> dict[str, Any]:
    """The fields of the domain's `state()` that were different in 0.1.0, with their values then."""
    if not isinstance(variable.domain, Grid | SphericalMesh) or (
        variable.labels and variable.labels.by_index
    ):
        return {}
    state = variable.domain.state()
    if state["kind"] == "spherical" and "faces" not in state:
        points = np.column_stack([state["latitude"], state["longitude"]])
        return {"kind": "points", "points": points, "method": None}
    return {"region": False} if state.get("region") else {}
