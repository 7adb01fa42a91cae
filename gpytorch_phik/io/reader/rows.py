"""The rows of a long table: as one flat DataFrame, and where each lies in the wide table."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._extras import require
from ...sources import Source
from ..xarray.values import unpacked
from .cells import as_numbers, pandas
from .frames import column_of, stated
from .headers import station_headers
from .labelled import Labelled
from .points import tabulated
from .quantities import Quantity
from .values import with_unit_column


def with_levels(table: Any) -> tuple[Any, list[Any]]:
    """A DataFrame with the levels of its index as columns too, and the headers of those."""
    index, frame, levels = table.index, table.copy(deep=False), []
    for j, level in enumerate(index.names):
        if level is not None or index.nlevels > 1 or index.dtype.kind not in "iu":
            levels.append(f"level_{j}" if level is None else level)
            if levels[-1] not in frame.columns:
                frame[levels[-1]] = index.get_level_values(j)
    return frame, levels


def flat_table(source: Source, table: Any, y: Any, name: str) -> tuple[Any, list[Any]]:
    """`with_levels` for any table. A Dataset gets a row for each element of its variable `y`."""
    if not hasattr(table, "data_vars") or not isinstance(y, str):
        frame, levels = with_levels(tabulated(source.layout, table, name))
        if frame.columns.has_duplicates:
            twice = frame.columns[frame.columns.duplicated()]
            raise ValueError(f"{name} has several columns named {twice[0]!r}. Keep one of them.")
        return frame, levels
    table = _without_ragged_rows(table)
    header = column_of(pandas().DataFrame(columns=list(table.variables)), y, name).name
    dims = list(table[header].dims)
    table = table.drop_dims([dim for dim in table.dims if dim not in dims])
    names = [key for key, v in table.variables.items() if v.attrs.get("cf_role") == "timeseries_id"]
    has_names = names or station_headers(table.variables)
    numbered = [
        dim for dim in dims if dim not in table and not (has_names and station_headers([dim]))
    ]
    table = table.assign_coords({dim: table[dim].values for dim in numbered})
    frame = tabulated(source.layout, table.stack(_row=dims, create_index=False), name)
    if names:  # CF's own mark of the stations goes before any usual header.
        frame["station"] = frame[names[0]]
    return frame, [dim for dim in dims if dim in frame]


def _without_ragged_rows(dataset: Any) -> Any:
    """CF's two ragged forms, with each station's variables repeated for each of its readings."""
    for label, v in dataset.variables.items():
        if "sample_dimension" in v.attrs:
            dim, index = v.dims[0], np.repeat(np.arange(v.size), v.values.astype(int))
            along = v.attrs["sample_dimension"]
        elif "instance_dimension" in v.attrs:
            dim, index, along = v.attrs["instance_dimension"], v.values.astype(int), v.dims[0]
        else:
            continue
        rows = require("xarray", "xarray").Variable(along, index)
        return dataset.drop_vars([label]).isel({dim: rows})
    return dataset


def per_row(values: Any, frame: Any) -> Any:
    """`values` in the order of the table's rows, if it has one for each. Otherwise None."""
    if np.shape(values) != (len(frame),):
        return None
    if hasattr(values, "coords"):
        index = values.indexes.get(values.dims[0], frame.index)
        unit, name = values.attrs.get("units", ""), values.name
        values = pandas().Series(unpacked(values.variable).values, index, name=name)
        values.attrs["units"] = unit
    if not hasattr(values, "iloc"):
        values = values.detach().cpu().numpy() if torch.is_tensor(values) else values
        return pandas().Series(np.ma.asanyarray(values), frame.index)
    if values.index.equals(frame.index):
        return values
    if values.index.names != frame.index.names:  # Stations' numbers are not those of rows.
        return None
    if values.index.is_unique and frame.index.is_unique and values.index.isin(frame.index).all():
        return values.reindex(frame.index)
    return None


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows of a long table, and where each belongs.

    Args:
        frame: The table.
        x: Each row's position, (n, d).
        cells: A DataFrame of each row's "time" and "station", as indices. Its own index is the
            row's number, and it has at most one row for a cell.
        shape: (T, N).
    """

    frame: Any
    x: Tensor
    cells: Any
    shape: tuple[int, int]

    def read(self, column: Any, name: str, quantity: Quantity) -> np.ndarray:
        """A Series on the table's rows as numbers (n,) in the unit of the `quantity`."""
        attrs, what = stated(column), f"Column {column.name!r}" if column.name else name
        unit = np.array(attrs.get("units", ""), str)
        found = Labelled(as_numbers(column, what), [], {}, unit, attrs.get("valid"))
        if quantity.unit is None:
            found = with_unit_column(found, column, self.frame)
        return replace(quantity, x=self.x).of(found, what)

    def wide(self, values: np.ndarray) -> np.ndarray:
        """(T, N) from a number for each row, with NaN where there is no row."""
        table = np.full(self.shape, np.nan, values.dtype)
        table[self.cells.time, self.cells.station] = values[self.cells.index]
        return table

    def ranges(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest (N, ...) of each station's values. Blank ones do not count."""
        table = pandas().DataFrame(values[self.cells.index].reshape(len(self.cells), -1))
        groups = table.groupby(self.cells.station.to_numpy())
        shape = self.shape[1], *values.shape[1:]
        return groups.min().to_numpy().reshape(shape), groups.max().to_numpy().reshape(shape)
