"""Values at points or on the nodes, from whatever a user passes to an array in the right order."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from ..._tensors import as_tensor
from ...labels import Labels
from ...labels.dimensions import UNNAMED, Dimension, as_labels, dimensions_of
from ...labels.readings import at_rows
from .arranging import Target, arranged, pair_dimensions
from .frames import column_of, is_column, unit_column
from .labelled import Labelled, decode, has_labels, is_dated
from .matching import order_of
from .nodes import doubting_numbers, field_dimensions, refuse_other_grid, unstacked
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
            if (values != values[..., :1]).any():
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
    data = unstacked(data, name)
    if hasattr(data, "dims") and variable.labels is not None:
        data = data.squeeze([dim for dim in variable.labels.dropped if data.sizes.get(dim) == 1])
    given = decode(data, name, like=like)
    given = given._replace(dims=[doubting_numbers(dimension) for dimension in given.dims])
    field, shape = field_dimensions(given, layout, name)
    found = arranged(given, [*batch, *(Target(d, "the ensemble's nodes") for d in field)], name)
    values = quantity.of(found, name)
    if variable.labels is not None and len(shape) > 1:
        refuse_other_grid(given, variable, name)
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
