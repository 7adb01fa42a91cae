"""The one way in for positions: from what users pass to the tensors that ensembles read."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._derivatives import on_host
from ..._tensors import as_tensor, listing
from ...errors import OutOfDomainError
from ...labels import Labels
from ...labels.coordinates import is_listed
from ...sources import Layout, Source
from .cells import as_numbers, numbers_in, pandas
from .columns import TableReader, as_column, as_indices, wanted_columns
from .frames import as_frame, is_row, is_table, stated
from .headers import MissingColumnError, WantedColumn, find_header, matching
from .labelled import sensor_labels
from .units import in_units_of

_DEGREES = {"latitude": 90.001, "longitude": 900.0}  # The most: a few turns, but not 999.


@dataclass(frozen=True, eq=False)
class LabelledPositions:
    """Positions, together with what they were read from.

    Args:
        x: The positions (..., n, d), on the source's device.
        given: What the user passed. A table of any kind has become a DataFrame.
        used: The headers of that table which gave the positions.
    """

    x: Tensor
    given: Any
    used: tuple[Any, ...] = ()

    @cached_property
    def rows(self) -> Labels | None:
        """The labels of the n rows, by which readings are matched to them. None without any."""
        one_point = getattr(self.given, "ndim", 0) == 1 and self.x.shape[-1] != 1
        return None if one_point else sensor_labels(self.given)


def read_positions(source: Source, x: Any, name: str, any_time: bool = False) -> LabelledPositions:
    """Read an array or a table of positions, which errors call `name`.

    A vector is n points if the source has one input column, and otherwise one point. With
    `any_time`, a table's times need not be the single one that the runs may state.
    """
    layout = source.layout
    x = numbers = tabulated(layout, x, name)
    used: list[Any] = []
    if isinstance(x, dict):
        raise TypeError(f"{name} is a dict. For named columns, pass pandas.DataFrame({name}).")
    if is_table(table := _with_named_columns(x, layout.labels)):
        numbers, used = _read_table(source, table, name, any_time)
    elif layout.labels is not None and not torch.is_tensor(x):
        numbers = _read_array(layout.labels, x, name)
    tensor = as_tensor(numbers, name, source.device if layout.has_nodes else None)
    tensor = _as_rows(layout, tensor, name)
    _refuse_marks(layout, tensor, name)
    return LabelledPositions(tensor, x, tuple(used))


def as_inputs(source: Source, x: Any, name: str) -> Tensor:
    """The positions (..., n, d) alone, for callers that match nothing to their rows."""
    return read_positions(source, x, name).x


def tabulated(layout: Layout, x: Any, name: str) -> Any:
    """A table of any kind, or one of its rows, as a DataFrame. Anything else as it is."""
    if not (is_table(x) or (layout.dim != 1 and is_row(x))):
        return x
    labelled = [variable.labels for variable in layout.variables if variable.labels is not None]
    wanted = [column for labels in labelled for column in wanted_columns(labels)]
    return as_frame(x, [WantedColumn("variable")] * bool(layout.names) + wanted, name)


def _with_named_columns(x: Any, labels: Labels | None) -> Any:
    """An array that names its columns as a DataFrame, and anything else as it is.

    That is a DataArray with text along its second dimension, or a vector with the name of the
    field's only input column.
    """
    ndim = getattr(x, "ndim", 0) if hasattr(x, "dims") or hasattr(x, "iloc") else 0
    if labels is None or is_table(x):
        return x
    if ndim == 2 and x[x.dims[-1]].dtype.kind in "OU":
        return x.to_pandas()
    first = labels.columns[0]
    if not (ndim == len(labels.columns) == 1 and matching([x.name], WantedColumn(first))):
        return x
    frame = (x.to_series() if hasattr(x, "dims") else x).to_frame()
    if hasattr(x, "dims"):
        frame.attrs["variables"] = {x.name: dict(x.attrs)}
    return frame if first in labels.coords else x


def _read_table(source: Source, frame: Any, name: str, any_time: bool) -> tuple[np.ndarray, list]:
    """The positions (n, d) in a DataFrame, and the headers that gave them."""
    layout = source.layout
    if layout.names:
        return _read_stack(source, frame, name, any_time)
    if layout.labels is None:
        return _read_unnamed(layout, frame, name)
    table = TableReader(layout.labels, frame, name)
    x = table.positions(layout.variables[0])
    table.refuse_other_levels(any_time)
    return x, table.used


def _read_unnamed(layout: Layout, frame: Any, name: str) -> tuple[np.ndarray, list]:
    """For coordinates without names, the columns are x0, x1, ... or x, y, z, in the axes' order."""
    headers, domain = list(frame.columns), layout.variables[0].domain
    count = layout.dim or len(headers)
    numbered = [f"x{j}" for j in range(count)]
    known = {} if domain is None else {getattr(domain.geometry, q): q for q in _DEGREES}
    for names in (numbered, [known.get(j, x) for j, x in enumerate(numbered)], list("xyz"[:count])):
        wanted = [WantedColumn(n, (n,) if n in _DEGREES else ()) for n in names]
        wanted = [column for column in wanted if matching(headers, column)]
        if wanted and len(wanted) == (layout.dim or len(wanted)):
            used = [find_header(frame, column, name) for column in wanted]
            break
    else:
        if not len(headers) == count == 1:
            raise MissingColumnError(
                f"{name} has the columns [{listing(map(repr, headers), 12)}], but this ensemble's "
                "coordinates have no names to match them with. Rename those of the position to "
                f"{listing(numbered[: layout.dim or 2])}, in the order of the ensemble's axes, or "
                "build the ensemble with from_xarray."
            )
        used = headers
    columns = []
    for j, header in enumerate(used):
        what = f"Column {header!r} of {name}"
        values = as_numbers(frame[header], what)
        columns.append(in_units_of(values, stated(frame[header]), known.get(j, ""), {}, what))
    return np.stack(columns, -1), used


def _read_stack(source: Source, frame: Any, name: str, any_time: bool) -> tuple[np.ndarray, list]:
    """A table for a stack. Each row is read by the part that its column "variable" names."""
    layout, wanted = source.layout, WantedColumn("variable")
    parts = dict(zip(layout.names, source.parts, strict=False))
    used, index = [], np.zeros(len(frame))
    if matching(frame.columns, wanted):
        used = [find_header(frame, wanted, name)]
        index = as_indices(frame[used[0]], np.array(list(parts)), f"Column 'variable' of {name}")
    elif len(parts) > 1:
        raise MissingColumnError(
            f"{name} has no column 'variable', which must say which of {listing(parts)} each "
            "row reads. For one of them alone, build the ensemble from dataset[name]."
        )
    empty = frame.isna().all(axis=1).to_numpy()
    if (unknown := ~np.isin(index, range(len(parts))) & ~empty).any():
        raise OutOfDomainError(
            f"Column 'variable' of {name} must hold one of {listing(parts)}, and does not.",
            unknown,
            "Drop or correct the others.",
        )
    x, places = np.zeros((len(index), layout.dim or 1)), frame.drop(columns=used)
    x[:, -1] = index = np.nan_to_num(index)
    for number, (variable, part) in enumerate(parts.items()):
        if (rows := index == number).any():
            what = f"the {variable!r} rows of {name}"
            try:
                found = read_positions(part, places[rows], what, any_time)
            except OutOfDomainError as error:
                raise error.among(rows) from None
            x[rows, : part.layout.dim] = found.x.cpu().numpy()
            used += [header for header in found.used if header not in used]
    return x, used


def _read_array(labels: Labels, x: Any, name: str) -> Any:
    """Positions that hold dates or names as numbers (..., n, d). Any others as they are."""
    try:
        array = np.asarray(x)
    except (ValueError, TypeError, RuntimeError):  # Ragged lists and tensors are checked later.
        return x
    width = len(labels.columns)
    if array.dtype.kind not in "OUSMm":
        if (
            array.dtype.kind in "fiu"
            and array.size
            and (width == 1 or array.shape[-1:] == (width,))
        ):
            _refuse_identifiers(labels, array.reshape(-1, width), name)
        return x
    array = array.reshape(-1, 1) if width == 1 and array.ndim < 2 else np.atleast_2d(array)
    if array.shape[-1] != width:
        raise ValueError(
            f"{name} must have a column for each of {list(labels.columns)}, got shape "
            f"{array.shape}."
        )
    numbers = []
    for key, values in zip(labels.columns, array.reshape(-1, width).T, strict=True):
        c, column = labels.coords.get(key), pandas().Series(values).infer_objects()
        if c is not None and c.kind and not np.isnan(numbers_in(values)).any():
            c = None  # In an array, a number in a column of times is in days.
        try:
            numbers.append(as_column(column, key, c, f"Column {key!r} of {name}"))
        except OutOfDomainError as error:
            raise error.among(np.ones(array.shape[:-1], bool)) from None
    return np.stack(numbers, axis=-1).reshape(array.shape)


def _refuse_identifiers(labels: Labels, x: np.ndarray, name: str) -> None:
    """Refuse numbers (n, d) that could be either identifiers or indices into them."""
    for column, values in zip(labels.columns, x.T, strict=True):
        c = labels.coords.get(column)
        if c is not None and is_listed(column, c) and c.values.dtype.kind in "iu":
            if_indices = c.values[np.nan_to_num(values).clip(0, len(c.values) - 1).astype(int)]
            if np.isin(values, c.values).all() and (if_indices != values).any():
                raise ValueError(
                    f"{name} may hold identifiers or places 0, 1, 2, ... in {column!r}. Pass "
                    f"identifiers in a DataFrame with the column {column!r}, or places in a tensor."
                )


def _as_rows(layout: Layout, x: Tensor, name: str) -> Tensor:
    """`x` in the shape (..., n, d)."""
    dim, labels = layout.dim, layout.labels
    if x.dim() < 2:
        if dim in (None, 1) or x.numel() in (0, dim):
            return x.reshape(-1, dim or 1)
    elif dim is None or x.shape[-1] == dim:
        return x
    if x.dim() >= 2 and x.shape[-2] == dim:
        hint = "It seems to be transposed."
    elif layout.names:
        hint = "A stack needs the variable's index as a last column: use ensemble.inputs(name, x)."
    elif labels is not None:
        hint = f"The columns are {listing(labels.columns)}."
    else:
        hint = "Give one row for each point and one column for each coordinate."
    raise ValueError(f"{name} must have shape (..., n, {dim}), got {tuple(x.shape)}. {hint}")


def _refuse_marks(layout: Layout, x: Tensor, name: str) -> None:
    """Refuse what is no latitude or longitude, such as -999, and would be wrapped or clamped."""
    for index, variable in enumerate(layout.variables):
        for quantity, most in _DEGREES.items() if variable.domain else ():
            if (j := getattr(variable.nodal.geometry, quantity)) is None:
                continue
            degrees = x.detach()[..., j]
            wrong = degrees.isfinite() & (degrees.abs() > most)
            wrong = wrong & (x.detach()[..., -1] == index) if layout.names else wrong
            if wrong.any():
                raise OutOfDomainError(
                    f"{name} holds {degrees[wrong][0]:.10g}, which is no {quantity}.",
                    on_host(wrong),
                    "If it marks a missing position, drop the row. If not, check that the columns "
                    "are not swapped.",
                )
