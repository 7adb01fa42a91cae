"""Decoding a Series, a DataFrame or a DataArray into numbers, labels and a unit."""

from typing import Any, NamedTuple

import numpy as np

from ..._tensors import listing
from ...labels import Coordinate, Labels
from ...labels.dates import pack
from ...labels.dimensions import UNNAMED, Dimension
from ...labels.gaps import ValidRange
from ..xarray.coordinates import as_coordinate
from ..xarray.values import unpacked, valid_range
from .cells import ABSENT, as_numbers, coded, label_texts, loosely, numbers_in, pandas
from .dates import as_times, is_date, time_column
from .frames import SAVED_INDEX, stated, with_dates
from .headers import dated_headers, named_headers, split, station_headers, time_headers
from .matching import naming
from .units import is_unit

COUNTING = f"{UNNAMED}headers"  # Labels 0, 1, 2, ..., which may or may not be meant as labels.


class Labelled(NamedTuple):
    """An array with all that it says of itself."""

    values: Any  # Floats with NaN for gaps, in NumPy or Dask.
    dims: list[Dimension]
    others: dict[str, Coordinate]  # The coordinates without a dimension, or with several.
    unit: np.ndarray  # Text that broadcasts to the values. It is empty where none is stated.
    valid: ValidRange | None = None
    order: np.ndarray | None = None  # What `arranged` took along the last dimension, by label.

    @property
    def moved(self) -> bool:
        """Whether the last dimension came in another order than it has now."""
        return self.order is not None and bool((np.diff(self.order[self.order >= 0]) < 0).any())


def has_labels(data: Any) -> bool:
    """Whether `data` is a Series, a DataFrame or a DataArray."""
    return hasattr(data, "iloc") or (hasattr(data, "dims") and hasattr(data, "coords"))


def decode(
    data: Any,
    name: str,
    sensors: Dimension | None = None,
    time: Any = None,
    like: np.ndarray | None = None,
) -> Labelled:
    """Decode what `has_labels`.

    Args:
        sensors: Those that a DataFrame's headers may name.
        time: The column of a DataFrame that holds its times, if it has no usual header.
        like: The times with which its own will be compared; see `as_times`.
    """
    if hasattr(data, "data_vars"):
        raise TypeError(f"{name} is a Dataset. Pass one of its variables.")
    if not hasattr(data, "iloc"):
        return _from_xarray(data, name, like)
    if data.ndim == 1:
        attrs = stated(data)
        unit, valid = np.array(attrs.get("units", ""), str), attrs.get("valid")
    else:
        names = _names_of(sensors)
        data, unit = _without_units(_indexed(data, name, names, time), names)
        valid = None
    values = as_numbers(data, name)
    if data.index.nlevels == 1 and (blank := coded(data.index).codes == ABSENT).any():
        if not np.isnan(values[blank]).all():
            rows = listing(np.flatnonzero(blank))
            raise ValueError(f"{name} has values but no label or time in rows {rows}.")
        data, values = data[~blank], values[~blank]
    return Labelled(values, dimensions_in(data, like), {}, unit, valid)


def _from_xarray(array: Any, name: str, like: np.ndarray | None) -> Labelled:
    variable = unpacked(array.variable)
    values = variable.data if variable.chunks else as_numbers(variable.values, name)
    others = {
        str(key): as_coordinate(str(key), with_dates(c.variable))
        for key, c in array.coords.items()
        if c.ndim != 1
    }
    unit = np.array(array.attrs.get("units", ""), str)
    return Labelled(
        values, dimensions_in(array, like), others, unit, valid_range(array.variable, name)
    )


def _names_of(sensors: Dimension | None) -> set[str]:
    coords = [sensors.coords[name] for name in naming(sensors)] if sensors else []
    return {loosely(text) for c in coords for text in label_texts(c.values)}


def _indexed(frame: Any, name: str, names: set[str], time: Any) -> Any:
    """A table as read_csv leaves it, with its times or stations as the index, and no notes."""
    if frame.columns.nlevels > 1 or frame.columns.has_duplicates:
        return frame
    if frame.index.nlevels > 1 and not set(frame.index.names) & {None, *frame.columns}:
        levels = frame.index.to_frame()
        if len(time_headers(levels, name)) == levels.shape[1]:  # such as year, month and day
            frame = frame.reset_index()
    unnamed = [h for h in frame.columns if str(h).startswith("Unnamed: ")]
    frame = frame.drop(columns=[h for h in unnamed if frame[h].isna().all()])
    free = frame[[h for h in frame.columns if isinstance(h, str) and loosely(h) not in names]]
    if time is None or time in frame.index.names:
        times = time_headers(free, name) or dated_headers(free)[:1]
    else:
        times = named_headers(frame, time, name)
    saved = [h for h in free.columns if h == SAVED_INDEX]
    stations = station_headers(free.columns)[:1]
    if times:
        index = pandas().Index(time_column(frame, times, name), name="time")
    elif len(frame.columns) > 1 and (keys := stations or saved):
        index = pandas().Index(frame[keys[0]]).rename(stations[0] if stations else None)
    else:
        index, stations, saved = frame.index, [], []
    frame = frame.drop(columns=[*(times or stations), *saved]).set_axis(index)
    if not any(loosely(header) in names for header in frame.columns):
        return frame
    notes = [h for h in free if h in frame and frame[h].dtype.kind == "O"]
    return frame.drop(columns=[h for h in notes if np.isnan(numbers_in(frame[h].unique())).all()])


def _without_units(frame: Any, names: set[str]) -> tuple[Any, np.ndarray]:
    """The table with "A" for "A (degC)", unless that is a sensor's name, and each column's unit."""
    whole = frame.attrs.get("units")
    headers, units = list(frame.columns), [whole if isinstance(whole, str) else ""] * frame.shape[1]
    for j, header in enumerate(headers):
        bare, unit = split(header) if isinstance(header, str) else (header, "")
        is_name = loosely(header) in names
        if unit and not is_name and (len(headers) == 1 or loosely(bare) in names or is_unit(unit)):
            headers[j], units[j] = bare, unit
    if headers != list(frame.columns):
        frame = frame.set_axis(pandas().Index(headers, name=frame.columns.name), axis=1)
    return frame, np.array([units], str)


def dimensions_in(data: Any, like: np.ndarray | None = None) -> list[Dimension]:
    """The dimensions of what `has_labels`. Rows that are merely numbered have no index."""
    if not hasattr(data, "iloc"):
        return [_along(data, dim, like) for dim in data.dims]
    dimensions: list[Dimension] = []
    for number, index in enumerate(data.axes):
        dim = f"{UNNAMED}{number}" if index.name is None else str(index.name)
        if dimensions and dim == dimensions[0].name:  # The columns have the name of the index.
            dim += UNNAMED
        coords = {dim: coordinate(dim, index, like)}
        if not coords[dim].kind and np.array_equal(coords[dim].values, np.arange(len(index))):
            unnamed_rows = number == 0 and not index.name
            made_up = unnamed_rows or type(index).__name__ == "RangeIndex"
            coords = {} if made_up else {COUNTING: coords[dim]}
        for j in range(index.nlevels if index.nlevels > 1 else 0):
            level = index.get_level_values(j)
            coords[str(level.name or f"{UNNAMED}level_{j}")] = coordinate(dim, level)
        dimensions.append(Dimension(dim, coords))
    return dimensions


def _along(array: Any, dim: Any, like: np.ndarray | None) -> Dimension:
    coords = {
        str(key): as_coordinate(str(key), with_dates(c.variable))
        for key, c in array.coords.items()
        if c.dims == (dim,)
    }
    if getattr(array.indexes.get(dim), "tz", None):
        coords[str(dim)] = coordinate(str(dim), array.indexes[dim], like)
    return Dimension(str(dim), coords)


def coordinate(dim: str, labels: Any, like: np.ndarray | None = None) -> Coordinate:
    """An index or a column of pandas as plain data."""
    values = np.asarray(labels)
    if labels.dtype.kind in "fiu" and values.dtype.kind == "O":  # It is nullable, and has gaps.
        values = as_numbers(values, dim)
    elif values.dtype.kind == "O" and len(values) and hasattr(values[0], "start_time"):
        values = np.asarray(labels.astype("datetime64[us]"))  # A period stands for its start.
    elif getattr(labels.dtype, "tz", None) is not None:
        times = as_times(labels, dim, like)
        values = times.spread(times.labels, "NaT")
    packed, kind = pack(values)
    return Coordinate((dim,), packed, {}, kind)


def is_dated(dimension: Dimension) -> bool:
    """Whether a dimension is one of times, by its name or its index."""
    c = dimension.coords.get(dimension.name)
    text = c is not None and c.values.dtype.kind == "U" and any(map(is_date, c.values[:1]))
    return dimension.name == "time" or text or bool(c and c.kind)


def sensor_labels(x: Any) -> Labels | None:
    """What identifies the rows of positions `x`: the index, floats, and columns that name them.

    A column of names counts even if some repeat, so that the repeat is refused and not overlooked.
    """
    if not has_labels(x) or not x.ndim:
        return None
    dim, coords = dimensions_in(x)[-min(2, x.ndim)]
    usual = station_headers(getattr(x, "columns", ()))
    for header, column in x.items() if hasattr(x, "columns") else ():
        if column.dtype.kind == "O":  # Text is taken for names if most of it is distinct.
            identifies = header in usual or 2 * column.astype(str).nunique() > len(column)
        else:
            identifies = header in usual or column.dtype.kind == "f" or column.is_unique
        if identifies and str(header) != dim:
            coords[str(header)] = coordinate(dim, column)
    return Labels((), dims=(dim,), coords=coords)
