"""The kinds of table that users pass, each as a pandas DataFrame."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ..._extras import require
from ...labels.coordinates import quantity_of
from ..xarray.values import unpacked, valid_range, with_gaps
from .cells import pandas
from .headers import WantedColumn, key, matching, named_headers, split

SAVED_INDEX = "Unnamed: 0"  # What read_csv calls an index that to_csv wrote without a name.


def is_table(x: Any) -> bool:
    """Whether `x` is a DataFrame or a Dataset."""
    return hasattr(x, "columns") or hasattr(x, "data_vars")


def is_row(x: Any) -> bool:
    """Whether `x` looks like one row of a DataFrame: a Series with headers as its index."""
    labelled = hasattr(x, "to_frame") and hasattr(x, "iloc")
    return labelled and len(x) > 1 and all(isinstance(label, str) for label in x.index)


def column_of(table: Any, header: str, name: str) -> Any:
    """The column of the positions' `table` that the argument `name` names."""
    if not is_table(table):
        raise TypeError(f"{name} names the column {header!r}, but the positions are no table.")
    return table[named_headers(table, [header], f"The table for {name}")[0]]


def is_column(values: Any, table: Any) -> bool:
    """Whether `values` is a Series with the name of a column of the `table`, and on its rows."""
    named = hasattr(values, "iloc") and values.ndim == 1 and hasattr(table, "columns")
    return named and values.name in table.columns and values.index.equals(table.index)


def stated(column: Any) -> dict[str, Any]:
    """What a Series states of itself: its "units", and for a Dataset's variable more attributes."""
    attrs = dict(column.attrs.get("variables", {}).get(column.name, {}))
    units = column.attrs.get("units")
    units = units.get(column.name) if isinstance(units, dict) else units
    if units := units or (split(column.name)[1] if isinstance(column.name, str) else ""):
        attrs.setdefault("units", units)
    return attrs


def unit_column(table: Any) -> np.ndarray | None:
    """The unit of each row's reading, if the table has a column of them."""
    for header in table.columns:
        if key(header) in ("unit", "units") and table[header].dtype.kind == "O":
            return table[header].astype("string").fillna("").to_numpy(str)
    return None


def with_dates(variable: Any) -> Any:
    """An xarray variable whose CF times are decoded, if they were left as numbers."""
    if " since " in str(variable.attrs.get("units")) and variable.dtype.kind in "fiu":
        xarray = require("xarray", "xarray")
        with suppress(ValueError):  # "months since" has no dates, and stays a unit.
            return xarray.decode_cf(xarray.Dataset({"__times": variable}))["__times"].variable
    return variable


def as_frame(x: Any, wanted: Sequence[WantedColumn], name: str) -> Any:
    """A DataFrame, one of its rows or a Dataset as a DataFrame.

    A Dataset's rows lie along the dimension of its `wanted` variables. Variables that have further
    dimensions are left out.
    """
    if not hasattr(x, "data_vars"):
        return x.to_frame().T if is_row(x) else x
    for column in wanted:  # A variable that only its attributes identify gets the usual name too.
        quantities = {label: quantity_of(label, v.attrs) for label, v in x.variables.items()}
        labels = [label for label, q in quantities.items() if q and q in column.quantities]
        if len(labels) == 1 and not matching(quantities, column):
            x = x.assign({quantities[labels[0]]: x.variables[labels[0]]})
    placing = [label for column in wanted for label in matching(x.variables, column)]
    spanned = list({dim: None for label in placing or x.variables for dim in x[label].dims})
    dims = [dim for dim in spanned if x.sizes[dim] != 1] or spanned[:1]
    if len(dims) > 1:
        raise TypeError(
            f"{name} is a Dataset whose positions span the dimensions {dims}, and a table has one. "
            f"Select along the others, or use .stack(row={dims}) for positions and readings alike."
        )
    x = x.squeeze([dim for dim, size in x.sizes.items() if size == 1 and dim not in dims])
    variables = {label: v for label, v in x.variables.items() if set(v.dims) <= set(dims)}
    count, columns, attrs = x.sizes[dims[0]] if dims else 1, {}, {}
    for label, variable in variables.items():
        decoded = with_dates(unpacked(variable))
        columns[label] = np.broadcast_to(with_gaps(np.asarray(decoded.values)), count)
        attrs[label] = {k: decoded.attrs[k] for k in ("units", "positive") if k in decoded.attrs}
        attrs[label]["valid"] = valid_range(variable, repr(label))
    frame = pandas().DataFrame(columns)
    if dims:  # Readings are matched to the rows by this index.
        frame.index = frame[dims[0]] if dims[0] in columns else frame.index.rename(dims[0])
    frame.attrs["variables"] = attrs
    return frame
