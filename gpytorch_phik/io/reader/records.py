"""The readings of fixed stations over time, and further values laid out as they are."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._tensors import as_tensor, listing
from ...errors import OutOfDomainError
from ...labels import Coordinate, Labels
from ...labels.dates import unpack
from ...labels.dimensions import UNNAMED, Dimension, as_labels, dimensions_of
from ...sources import Source
from .arranging import Target, arranged
from .cells import ABSENT, as_names, label_texts, pandas
from .dates import as_times, date_order, is_date, shown, time_texts
from .frames import column_of, is_column, is_table, stated
from .headers import (
    AND,
    WantedColumn,
    matching,
    named_headers,
    station_headers,
)
from .labelled import Labelled, decode, has_labels, is_dated
from .long_tables import ROUNDING, LongTable
from .matching import naming
from .points import read_positions, tabulated
from .quantities import Quantity
from .rows import Rows, per_row
from .times import by_valid_time, time_dimension, times_of
from .values import Values


@dataclass(frozen=True, eq=False)
class Record:
    """The readings of N stations at T times.

    Args:
        x: The stations' positions (N, d), on the source's device.
        y: The readings (T, N), with NaN where one is missing.
        labels: Those of the times and the stations; see labels/readings.py.
        headers: How a table was read, so that later rows are read alike. It may have the columns
            "time", "station", "reading", "censored", "noise" and those of covariates, the readings'
            "unit" and the dates' "order". Only a long table has "station", which may be empty.
        table: The table of stations, or the rows of the long one, in which columns are looked up.
        moved: Whether the readings came in another order of the stations than they have here.
    """

    x: Tensor
    y: Tensor
    labels: Labels | None
    headers: dict[str, str]
    table: Any = field(default=None, repr=False)
    moved: bool = False

    @property
    def stations(self) -> Dimension:
        return dimensions_of(self.labels)[-1] if self.labels else Dimension("station", {})

    @property
    def time_name(self) -> str:
        return self.labels.dims[0] if self.labels else "time"

    def at(self, times: np.ndarray | None, count: int) -> "Record":
        """The same stations at `count` times with these labels, and with no readings."""
        labelled = times is not None or self.labels is not None
        labels = as_labels([time_dimension(times, self.time_name), self.stations])
        y = self.y.new_full((), torch.nan).expand(count, len(self.x))
        return Record(self.x, y, labels if labelled else None, self.headers)

    def names(self, chosen: Tensor | np.ndarray) -> str:
        """The stations at which `chosen` (N,) is true, for a message."""
        keys, index = naming(self.stations), np.flatnonzero(chosen.tolist())
        names = self.stations.coords[keys[0]].values[index] if keys else index
        return listing(map(repr, names.tolist()))

    @contextmanager
    def naming_stations(self) -> Iterator[None]:
        """Make an error about rows of `x` name the stations, since a long table has other rows."""
        try:
            yield
        except OutOfDomainError as error:
            if error.refused is None or error.refused.shape != (len(self.x),):
                raise
            raise OutOfDomainError(
                f"{error.problem} This holds for {error.refused.sum()} of {len(self.x)} stations: "
                f"{self.names(error.refused)}. ensemble.contains(x) tells which rows are accepted. "
                f"{error.remedy}"
            ) from None

    def looked_up(self, values: Any, name: str) -> Any:
        """The column that a text names, and a dict as a Series. Anything else as it is."""
        if isinstance(values, Mapping) and not is_table(values):
            return pandas().Series(values)
        frame = self.table.frame if isinstance(self.table, Rows) else self.table
        return column_of(frame, values, name) if isinstance(values, str) else values

    def of_stations(self, values: Any, name: str, quantity: Quantity) -> Tensor:
        """One value for each station, (N,).

        `values` is an array, a Series, DataArray or dict by the stations' names, or the name of a
        column. A long table's column must be constant for each station.
        """
        values, count = self.looked_up(values, name), len(self.x)
        if (numbers := self._of_rows(values, name, quantity)) is not None:
            low, high = self.table.ranges(numbers)
            if (varies := high - low > ROUNDING * np.abs(low)).any():
                raise ValueError(
                    f"{name} must have one value for each station, but varies at "
                    f"{self.names(varies)}: at the first from {low[varies][0]:.10g} to "
                    f"{high[varies][0]:.10g}. Use each station's mean."
                )
            return copied(low, name, self.x)
        result = self._laid_out(values, name, quantity, [])
        if result.shape not in ((count,), (count, 1), (1, count)):
            raise ValueError(
                f"{name} must have one value for each station, shape ({count},), or for each row "
                f"of a long table, got {tuple(result.shape)}."
            )
        return result.reshape(count)

    def of_readings(self, values: Any, name: str, quantity: Quantity) -> Tensor:
        """Values that broadcast to the readings, in two dimensions.

        `values` is a number, (N,), (T, N), labelled, or the name of a column. For a long table it
        may have a value for each row, and the result is then NaN where there is no row.
        """
        values = self.looked_up(values, name)
        if (numbers := self._of_rows(values, name, quantity)) is not None:
            return copied(self.table.wide(numbers), name, self.x)
        times = [Target(time_dimension(times_of(self.labels)), "the record's times", extra=True)]
        result = torch.atleast_2d(self._laid_out(values, name, quantity, times))
        sizes = zip(result.shape, self.y.shape, strict=False)
        if result.dim() > 2 or any(size not in (1, full) for size, full in sizes):
            raise ValueError(
                f"{name} must be a number, have shape ({len(self.x)},) or {tuple(self.y.shape)}, "
                f"or have a value for each row of a long table, got {tuple(np.shape(values))}."
            )
        return result

    def _of_rows(self, values: Any, name: str, quantity: Quantity) -> np.ndarray | None:
        """A number for each row of a long table, if `values` has one."""
        column = per_row(values, self.table.frame) if isinstance(self.table, Rows) else None
        return None if column is None else self.table.read(column, name, quantity)

    def _laid_out(self, values: Any, name: str, quantity: Quantity, times: list[Target]) -> Tensor:
        found = Values(values, None)
        if has_labels(values):
            of_table = is_column(values, self.table)
            given = decode(_wide(values, name), name, self.stations, like=times_of(self.labels))
            if not of_table:
                stations = Target(self.stations, "the stations", extra=True)
                given = arranged(given, [*times, stations], name)
            numbers = np.asarray(replace(quantity, x=self.x).of(given, name))
            found = Values(numbers, None, of_table or given.order is not None)
        return copied(found.unless_in_doubt(self.moved, name), name, self.x)


def copied(values: Any, name: str, like: Tensor) -> Tensor:
    return as_tensor(values, name, like.device).clone(memory_format=torch.contiguous_format)


def read_record(
    source: Source, x: Any, y: Any, time: Any, station: Any, check_count: Callable[[int], None]
) -> Record:
    """Read the stations and their readings, as `StationGP` takes them.

    `check_count` is given the number of stations before anything of that size is made.
    """
    if isinstance(y, str) and not is_table(x):
        raise TypeError(f"y names the column {y!r}, so x must be a table, got {type(x).__name__}.")
    if isinstance(y, str) or (is_table(x) and _is_vector(y)):
        table = LongTable(source, x, y, time, station, "x")
        if isinstance(y, str) or table.is_long:
            return _from_long(table, check_count)
    positions, frame, stations = read_stations(source, x, y, station)
    check_count(len(positions))
    labels = as_labels([time_dimension(None), stations]) if stations.coords else None
    headers = {} if time is None else {"time": AND.join(map(str, np.atleast_1d(time)))}
    unread = Record(positions, positions.new_empty(0, len(positions)), labels, headers, frame)
    return with_readings(source, unread, y, later=False)


def _from_long(table: LongTable, check_count: Callable[[int], None]) -> Record:
    rows, places, stations, times, headers = table.read(check_count)
    headers["unit"] = str(stated(table.readings).get("units", ""))
    x = copied(places, "x", rows.x)
    y = copied(rows.wide(rows.read(table.readings, "y", Quantity(table.source.layout))), "y", x)
    moved = bool((np.diff(rows.cells.sort_index().station.unique()) < 0).any())
    return checked(Record(x, y, as_labels([time_dimension(times), stations]), headers, rows, moved))


def _is_vector(y: Any) -> bool:
    if isinstance(y, list | tuple):
        return not any(hasattr(value, "__len__") for value in y[:1])
    return getattr(y, "ndim", 0) == 1


def read_stations(source: Source, x: Any, y: Any, station: Any) -> tuple[Tensor, Any, Dimension]:
    """The stations' positions (N, d), their table if they came in one, and their labels."""
    x = tabulated(source.layout, x, "x")
    if is_table(x) and has_labels(y) and y.shape != (len(x),):  # Else y may be one of its columns.
        x = x.dropna(how="all")
    read = read_positions(source, x, "x", any_time=True)
    if read.x.dim() != 2 or not len(read.x):
        raise ValueError(
            f"x must have shape (N, d), a row for each of one or more fixed stations, got "
            f"{tuple(read.x.shape)}."
        )
    frame = x if is_table(x) else None
    if station is not None and frame is None:
        raise TypeError(f"station names the column {station!r}, so x must be a table.")
    name, coords = dimensions_of(read.rows)[0] if read.rows else Dimension(UNNAMED, {})
    index, keys = coords.get(name), []
    only_numbered = name.startswith(UNNAMED) and (index is None or index.values.dtype.kind in "iu")
    if station not in (None, name):
        keys = named_headers(frame, station, "x")
    elif frame is not None and only_numbered:
        keys = station_headers(frame.columns)[:1]
    if keys:  # The names become the index, and the table's own stays beside them.
        names = as_names(frame, keys)
        labels = names.labels[names.codes]
        if ABSENT in names.codes:
            labels = names.spread(np.array(label_texts(names.labels), str), "")
        coords["station"] = Coordinate((), labels, {})
    elif name.startswith(UNNAMED) and index is not None:
        coords["station"] = index if only_numbered else coords.pop(name)
    name = "station" if keys or name.startswith(UNNAMED) else name
    return read.x.clone(), frame, Dimension(name, coords)


def _wide(data: Any, name: str) -> Any:
    """A Series by time and station as a DataFrame, and a forecast under its valid times."""
    if hasattr(data, "iloc") and data.ndim == 1 and data.index.nlevels == 2:
        if not data.index.is_unique:
            twice = listing(data.index[data.index.duplicated()])
            raise ValueError(f"{name} has several values for {twice}. Keep one of each.")
        unit, data = stated(data).get("units", ""), data.unstack()
        data.attrs["units"] = unit
    return by_valid_time(data, name) if hasattr(data, "dims") and hasattr(data, "name") else data


def _decoded(y: Any, known: Record, later: bool) -> Labelled:
    """Labelled wide readings, (T, N) or (N,), in the order of the `known` stations."""
    if hasattr(y, "iloc") and y.ndim == 1 and y.index.nlevels == 1 and is_date(y.name):
        y = y.to_frame().T  # one row of a wide table
    named, column = known.headers.get("time", ""), None
    if named and hasattr(y, "columns") and "station" not in known.headers:
        has_it = matching(y.columns, WantedColumn(named.split(AND)[0]))
        column = named if has_it or not later else None
    given = decode(_wide(y, "y"), "y", known.stations, column, times_of(known.labels))
    targets = [Target(known.stations, "the stations", lacking=later)]
    if given.values.ndim > 1 or is_dated(given.dims[0]):
        name = named if any(named == d.name for d in given.dims) else known.time_name
        targets.insert(0, Target(Dimension(name, {}), "its record"))
    return arranged(given, targets, "y")


def with_readings(source: Source, known: Record, y: Any, *, later: bool) -> Record:
    """The `known` stations with wide readings `y`. Those that are `later` may lack stations."""
    count, stations, headers = len(known.x), known.stations, dict(known.headers)
    times, name, moved = None, known.time_name, False
    if has_labels(y):
        found = _decoded(y, known, later)
        y, moved = np.asarray(Quantity(source.layout, known.x).of(found, "y")), found.moved
        along, stations = found.dims[0], stations if later else found.dims[-1]
        if y.ndim == 2 and along.indexed:
            index, what = along.coords[along.name], "The index of y"
            cells, like = unpack(index.values, index.kind), times_of(known.labels)
            coded = as_times(cells, what, like, headers.get("order", ""))
            if not index.kind:
                headers["order"] = date_order(cells, what, headers.get("order", ""))
            times, name = coded.labels[coded.codes], name if later else along.name
    values = torch.atleast_2d(copied(y, "y", known.x))
    if values.dim() != 2 or values.shape[1] != count:
        hint = " It seems to be transposed." * (values.dim() == 2 and len(values) == count)
        raise ValueError(
            f"y must have shape (T, {count}), a row for each time and a column for each station, "
            f"or ({count},) for one time, got {tuple(np.shape(y))}.{hint} For a long table, name "
            "its column of readings as y when the model is built."
        )
    if stations.name.startswith(UNNAMED):
        names = {"station": stations.coords[stations.name]} if stations.indexed else {}
        stations = Dimension("station", names)
    labelled = stations.coords or times is not None or known.labels is not None
    labels = as_labels([time_dimension(times, name), stations]) if labelled else None
    return checked(Record(known.x, values, labels, headers, None if later else known.table, moved))


def checked(record: Record) -> Record:
    """Refuse infinite readings, and times that repeat."""
    if not len(record.y):
        raise ValueError("y has no times. It needs at least one row.")
    if (times := times_of(record.labels)) is not None:
        texts, first, counts = np.unique(time_texts(times), return_index=True, return_counts=True)
        if (again := first[(counts > 1) & (texts != "")]).size:
            raise ValueError(
                f"y has several rows for the times {listing(shown(times[again]))}, so a station "
                "has two readings at one time. Keep one of each, or average them."
            )
    if (infinite := record.y.isinf().any(0)).any():
        where = record.names(infinite)
        raise ValueError(f"y is infinite at the stations {where}. Use NaN for a missing reading.")
    return record
