"""The labels of an ensemble's nodes, in the form in which a user's field is matched to them."""

import math
from typing import Any

import numpy as np
import torch

from ..._extras import require
from ...domains import Grid
from ...labels import Coordinate
from ...labels.dimensions import UNNAMED, Dimension, dimensions_of
from ...sources import Layout, Variable
from ..xarray.coordinates import as_coordinate
from .arranging import Target, arranged
from .frames import with_dates
from .labelled import COUNTING, Labelled
from .matching import refuse_difference, role


def unstacked(data: Any, name: str) -> Any:
    """With a dimension for each level of a MultiIndex."""
    indexes = data.axes if hasattr(data, "iloc") else data.indexes.values()
    if all(index.nlevels == 1 for index in indexes):
        return data
    if not all(index.is_unique for index in indexes):
        raise ValueError(f"{name} has several values for the same labels. Keep one of each.")
    return require("xarray", "xarray").DataArray(data).unstack()


def doubting_numbers(dimension: Dimension) -> Dimension:
    """Whole numbers in an index without a name may be those of rows. They count if they all fit."""
    index = dimension.coords.get(dimension.name)
    made_up = dimension.name.startswith((UNNAMED, "dim_"))
    if index is None or not made_up or index.kind or index.values.dtype.kind not in "iu":
        return dimension
    counts = np.array_equal(index.values, np.arange(len(index.values)))
    return Dimension(dimension.name, {} if counts else {COUNTING: index})


def field_dimensions(
    given: Labelled, layout: Layout, name: str
) -> tuple[list[Dimension], tuple[int, ...]]:
    """The dimensions of one member and their sizes: its own, or one if `given` is flat."""
    variable, shape = layout.variables[0], tuple(layout.variables[0].nodal.shape)
    if any(not _same_nodes(other, variable) for other in layout.variables[1:]):
        if any(dimension.coords for dimension in given.dims[-1:]):
            raise ValueError(
                f"{name} has labels, but the stack's variables lie on different nodes. Pick one "
                "variable, or pass .to_numpy() in the order of ensemble.nodes."
            )
        return [Dimension(f"{UNNAMED}nodes{j}", {}) for j in layout.shape], layout.shape
    field = _own_dimensions(variable)
    if layout.names and given.values.ndim > len(shape):
        names = Coordinate(("variable",), np.array(layout.names), {})
        field, shape = [Dimension("variable", {"variable": names}), *field], layout.shape
    fits = given.values.shape[-1:] in ((math.prod(shape),), (sum(layout.sizes),))
    named = {role(d.name) for d in given.dims} & {role(d.name) for d in field}
    if len(shape) > 1 and fits and not named:
        roles = {role(key, c) for key, c in given.dims[-1].coords.items()}
        coords = {} if variable.labels is None or layout.names else variable.labels.coords
        flat = {
            key: c._replace(dims=(UNNAMED,), values=_on_every_node(c, field, shape).ravel())
            for key, c in coords.items()
            if c.dims and role(key, c) in roles
        }
        return [Dimension(UNNAMED, flat)], given.values.shape[-1:]
    return field, shape


def _own_dimensions(variable: Variable) -> list[Dimension]:
    domain, labels = variable.nodal, variable.labels
    if labels is not None and labels.dims:
        return [
            Dimension(dim, {key: _decoded(key, c) for key, c in coords.items()})
            for dim, coords in dimensions_of(labels)
        ]
    if not isinstance(domain, Grid):
        return [Dimension(f"{UNNAMED}axis{j}", {}) for j in range(len(domain.shape))]
    # Axes without names still put a field in order, if it has all their values.
    names = {domain.geometry.latitude: "latitude", domain.geometry.longitude: "longitude"}
    dims = [names.get(j, f"{UNNAMED}axis{j}") for j in range(domain.dim)]
    return [
        Dimension(
            dim, {dim if j in names else COUNTING: Coordinate((dim,), axis.cpu().numpy(), {})}
        )
        for j, (dim, axis) in enumerate(zip(dims, domain.axes, strict=True))
    ]


def _decoded(key: str, c: Coordinate) -> Coordinate:
    if " since " not in str(c.attrs.get("units")):
        return c
    variable = require("xarray", "xarray").Variable(c.dims, c.values, c.attrs)
    return as_coordinate(key, with_dates(variable))


def _same_nodes(a: Variable, b: Variable) -> bool:
    if a.nodal is b.nodal:
        return True
    return a.nodal.shape == b.nodal.shape and torch.equal(a.nodal.nodes(), b.nodal.nodes())


def _on_every_node(c: Coordinate, dims: list[Dimension], shape: tuple[int, ...]) -> np.ndarray:
    variable = require("xarray", "xarray").Variable(c.dims, c.values)
    return variable.set_dims({d.name: n for d, n in zip(dims, shape, strict=True)}).values


def refuse_other_grid(given: Labelled, variable: Variable, name: str) -> None:
    """Compare the coordinates of two dimensions, such as a curvilinear grid's latitude."""
    field, shape = _own_dimensions(variable), tuple(variable.nodal.shape)
    coords = variable.labels.coords if variable.labels else {}
    known = {role(key, c): (key, c) for key, c in coords.items() if c.dims}
    for label, c in given.others.items():
        if len(c.dims) > 1 and role(label, c) in known:
            key, wanted = known[role(label, c)]
            dims = [next(d for d in given.dims if d.name == dim) for dim in c.dims]
            as_values = Labelled(c.values, dims, {}, np.array(""))
            values = arranged(as_values, [Target(d, "the nodes") for d in field], name).values
            values, others = np.broadcast_arrays(values, _on_every_node(wanted, field, shape))
            pair = c._replace(values=values), wanted._replace(values=others)
            refuse_difference(*pair, key, name, "the ensemble's nodes")
