"""Values at points or on the nodes, from whatever a user passes to an array in the right order."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from ..._extras import require
from ..._tensors import as_tensor, readable
from ...domains import Grid
from ...labels import Coordinate, Labels
from ...labels.dimensions import UNNAMED, Dimension, as_labels, dimensions_of
from ...labels.readings import at_rows
from ...sources import Layout, Variable
from ..xarray.coordinates import as_coordinate
from .arranging import Target, arranged, pair_dimensions
from .frames import column_of, is_column, unit_column, with_dates
from .labelled import COUNTING, Labelled, decode, has_labels, is_dated
from .matching import order_of, refuse_difference, role
from .quantities import Quantity


class Values(NamedTuple):
    """An array whose last dimension is in the order of some points."""

    values: Any
    labels: Labels | None
    by_label: bool = False  # Whether that order was found, and not assumed.
    moved: bool = False  # Whether the array came in another order.

    def unless_in_doubt(self, moved: bool, name: str) -> Any:
        """The values. If the readings have `moved`, unlabelled ones could be in either order."""
        if moved and not self.by_label:
            values = torch.atleast_1d(as_tensor(self.values, name)).nan_to_num()
            if readable(values) and (values != values[..., :1]).any():
                raise ValueError(
                    f"The readings came in another order than the sensors have, and {name} has no "
                    "labels to say which of the two it follows. Label it by the sensors' names, "
                    "or name a column of their table."
                )
        return self.values


def at_points(
    data: Any, name: str, quantity: Quantity, known: Labels | None, count: int, table: Any = None
) -> Values:
    """`data` laid out as the `known` labels are, whose last dimension is that of `count` points.

    Text names a column of the points' `table`. Anything without labels is returned as it is.
    """
    data = column_of(table, data, name) if isinstance(data, str) else data
    if not has_labels(data):
        return Values(data, known)
    *batch, points = dimensions_of(known) if known else [Dimension(UNNAMED, {})]
    given = decode(data, name, points)
    if count != 1 and given.values.ndim > 1 and given.values.shape[-1] == 1:  # one column
        along = pair_dimensions(given, [*batch, points], name)
        if given.values.shape[-2] == count or along.get(given.values.ndim - 2) == len(batch):
            unit = given.unit[..., 0] if given.unit.ndim else given.unit
            given = given._replace(values=given.values[..., 0], dims=given.dims[:-1], unit=unit)
    targets = [*(Target(d, "the readings' batch") for d in batch), Target(points, "the sensors")]
    found = arranged(given, targets, name)
    square = count > 1 and given.values.shape[-2:] == (count, count)
    if square and found.order is None and is_dated(given.dims[-1]) and is_dated(found.dims[-1]):
        raise ValueError(
            f"{name} is square and has times along its last dimension, which is the sensors'. "
            "Transpose it, or label the rows of the positions as its sensors are labelled."
        )
    if quantity.unit is None and hasattr(table, "columns"):
        found = with_unit_column(found, data, table)
    dates = {key: c for key, c in given.others.items() if not c.dims and c.kind}
    return Values(
        np.asarray(quantity.of(found, name)),
        as_labels(found.dims, dates),
        found.order is not None or is_column(data, table),
        found.moved,
    )


def in_unit(data: Any, name: str, quantity: Quantity) -> Any:
    """`data` decoded and converted, in its own order, where there is nothing to match it to."""
    return np.asarray(quantity.of(decode(data, name), name)) if has_labels(data) else data


def with_unit_column(found: Labelled, data: Any, table: Any) -> Labelled:
    """With each row's own unit, if `data` is a column of a `table` that has a column of units."""
    if getattr(data, "name", None) in table.columns and (units := unit_column(table)) is not None:
        return found._replace(unit=np.where(units == "", found.unit, units))
    return found


def between_points(matrix: Any, name: str, quantity: Quantity, known: Labels | None) -> Values:
    """A matrix (..., n, n) with its rows and its columns in the order of the `known` points."""
    if not has_labels(matrix) or matrix.ndim < 2:
        return Values(matrix, known)
    points = dimensions_of(known)[-1] if known else Dimension(UNNAMED, {})
    given = decode(matrix, name, points)
    values = np.asarray(quantity.of(given, name))
    orders = [order_of(side, points, name, "the sensors") for side in given.dims[-2:]]
    if len(found := [order for order in orders if order is not None]):
        # A side without labels is in the order of the other.
        values = values[..., found[0][:, None], found[-1]]
    return Values(values, known, bool(found))


def on_nodes(
    data: Any,
    name: str,
    quantity: Quantity,
    batch: Sequence[Target] = (),
    like: np.ndarray | None = None,
) -> Values:
    """`data` in the order of the nodes, after any of the dimensions of a `batch`.

    It is repeated along the field's dimensions that it lacks, and stays lazy if Dask backs it.
    Anything without labels is returned as it is. `like` is as for `decode`.
    """
    layout = quantity.layout
    if not has_labels(data) or not layout.has_nodes:
        return Values(data, None)
    variable = layout.variables[0]
    data = _unstacked(data, name)
    if hasattr(data, "dims") and variable.labels is not None:
        data = data.squeeze([dim for dim in variable.labels.dropped if data.sizes.get(dim) == 1])
    given = decode(data, name, like=like)
    given = given._replace(dims=[_doubting_numbers(dimension) for dimension in given.dims])
    field, shape = _field_dimensions(given, layout, name)
    found = arranged(given, [*batch, *(Target(d, "the ensemble's nodes") for d in field)], name)
    values = quantity.of(found, name)
    if variable.labels is not None and len(shape) > 1:
        _refuse_other_grid(given, variable, name)
    sizes = zip(values.shape[::-1], shape[::-1], strict=False)
    if values.ndim and all(size in (1, full) for size, full in sizes):
        values = np.broadcast_to(values, (*values.shape[: -len(shape)], *shape))
    return Values(values, as_labels(found.dims[: -len(field)]))


def for_result(
    data: Any, name: str, quantity: Quantity, batch: Labels, rows: Labels | None, table: Any = None
) -> Any:
    """`data` laid out as a prediction is: at the `quantity`'s positions, or else on the nodes."""
    if quantity.x is not None:
        known = at_rows(batch, rows)
        return at_points(data, name, quantity, known, quantity.x.shape[-2], table).values
    data = column_of(table, data, name) if isinstance(data, str) else data
    targets = [Target(dimension, "the prediction") for dimension in dimensions_of(batch)]
    if has_labels(data) and not quantity.layout.has_nodes:  # It is one of sums.
        return quantity.of(arranged(decode(data, name), targets, name), name)
    return on_nodes(data, name, quantity, targets).values


def _unstacked(data: Any, name: str) -> Any:
    """With a dimension for each level of a MultiIndex."""
    indexes = data.axes if hasattr(data, "iloc") else data.indexes.values()
    if all(index.nlevels == 1 for index in indexes):
        return data
    if not all(index.is_unique for index in indexes):
        raise ValueError(f"{name} has several values for the same labels. Keep one of each.")
    return require("xarray", "xarray").DataArray(data).unstack()


def _doubting_numbers(dimension: Dimension) -> Dimension:
    """Whole numbers in an index without a name may be those of rows. They count if they all fit."""
    index = dimension.coords.get(dimension.name)
    made_up = dimension.name.startswith((UNNAMED, "dim_"))
    if index is None or not made_up or index.kind or index.values.dtype.kind not in "iu":
        return dimension
    counts = np.array_equal(index.values, np.arange(len(index.values)))
    return Dimension(dimension.name, {} if counts else {COUNTING: index})


def _field_dimensions(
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


def _refuse_other_grid(given: Labelled, variable: Variable, name: str) -> None:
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
