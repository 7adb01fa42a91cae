"""A long table, with a row for each station and time in any order, as a wide one."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._limits import check_size
from ..._tensors import listing
from ...errors import warn
from ...labels import Coordinate
from ...labels.dimensions import Dimension, dimensions_of
from ...sources import Source
from .cells import ABSENT, Coded, as_names, as_numbers, pandas
from .dates import as_times, date_order, shown, time_column
from .frames import column_of
from .headers import (
    AND,
    MissingColumnError,
    dated_headers,
    key,
    named_headers,
    station_header_groups,
    station_headers,
    time_headers,
)
from .labelled import sensor_labels
from .points import read_positions
from .rows import Rows, flat_table, per_row

# Numerical: positions that differ by less may have been rounded to single precision.
ROUNDING = float(np.finfo(np.float32).eps)


class LongTable:
    """A table that may be long, and which of its columns hold the stations and the times.

    Args:
        source: What the positions are read for.
        table: A DataFrame or a Dataset, which errors call `name`.
        y: The header of the readings, or a reading for each row.
        time, station: The headers that the user named, or None to find them. An empty text says
            that there is no such column.
    """

    def __init__(
        self, source: Source, table: Any, y: Any, time: Any, station: Any, name: str
    ) -> None:
        self.source, self.name = source, name
        self.frame, self.levels = frame, _ = flat_table(source, table, y, name)
        self.readings = column_of(frame, y, name) if isinstance(y, str) else per_row(y, frame)
        header = getattr(self.readings, "name", None)
        # A Series keeps its name through arithmetic, so compare the values.
        is_column = (
            isinstance(header, str) and header in frame and frame[header].equals(self.readings)
        )
        self.reading = header if is_column else ""
        free = frame.drop(columns=header) if is_column else frame
        self.time = time_headers(free, name) if time is None else named_headers(frame, time, name)
        self._dated = dated_headers(free) if time is None and not self.time else []
        free = free.drop(columns=self.time)
        self.station = (
            self._stations(free) if station is None else named_headers(frame, station, name)
        )
        self._find_station = station is None

    def _stations(self, frame: Any) -> list[Any]:
        """The column with the most telling of the usual headers, if there is one."""
        several_times = any(self.frame[h].nunique() > 1 for h in self.time + self._dated)
        for group in station_header_groups(frame.columns):
            if several_times:  # An "id" that differs in each row numbers the rows.
                group = [h for h in group if key(h) != "id" or not frame[h].dropna().is_unique]
            if len(group) > 1 and not _agree(frame, group):
                raise ValueError(
                    f"{self.name} has several columns that could name the stations, and they "
                    f"disagree: {group}. Name one, as in station={group[0]!r}."
                )
            if group:
                return group[:1]
        return []

    @property
    def is_long(self) -> bool:
        """Whether the rows repeat a station, or each have a reading and a time.

        In a list of named stations, dates without a usual header are not the readings' times: they
        may say when each station was built. In a MultiIndex they are.
        """
        frame, index = self.frame, self.frame.index
        if self.station and frame[self.station].dropna().duplicated().any():
            return True
        lists_stations = self.station or (index.dtype.kind == "O" and index.is_unique)
        has_times = self.time or (self._dated and (index.nlevels > 1 or not lists_stations))
        return self.readings is not None and bool(has_times)

    def read(
        self,
        check_count: Callable[[int], None],
        known: bool = False,
        like: np.ndarray | None = None,
        order: str = "",
    ) -> tuple[Rows, np.ndarray, Dimension, np.ndarray | None, dict[str, str]]:
        """The rows, the stations' positions (N, d) and labels, the times, and what was found.

        Stations and times are sorted. `check_count` sees the number of stations before the table
        is made wide. Stations that are `known` need only their names. `like` and `order` are those
        of earlier rows; see `as_times`.
        """
        frame, name = self.frame, self.name
        if self.readings is None:
            raise ValueError(
                f"{name} is a long table, so y must name its column of readings, or have one "
                f"value for each of its {len(frame)} rows, under the same index."
            )
        x, used = self._positions(optional=known)
        self._complete(x, used)
        read = ~np.isnan(as_numbers(self.readings, f"Column {self.reading!r} of {name}"))
        times, order = self._times(like, order)
        if self.station:
            stations = as_names(frame, self.station)
        else:
            groups = pandas().DataFrame(x.cpu().numpy()).groupby(list(range(x.shape[1]))).ngroup()
            stations = Coded(np.arange(groups.max() + 1), groups.fillna(ABSENT).to_numpy(int))
        cells = pandas().DataFrame({"time": times.codes, "station": stations.codes})
        for what in cells:
            if (blank := read & (cells[what] == ABSENT)).any():
                lacks = "position" if what == "station" and not self.station else what
                raise ValueError(
                    f"{name} has a reading but no {lacks} in rows "
                    f"{listing(np.flatnonzero(blank))}, counted from 0. Drop them, or if a blank "
                    "cell means the same as the one above it, use .ffill() on that column."
                )
        cells = cells[(cells != ABSENT).all(axis=1)]
        if not len(cells):
            raise ValueError(f"{name} has no rows with a station and a time.")
        self._refuse_repeats(cells[read[cells.index]], times, stations)
        (when, time), (which, station) = (np.unique(cells[c], return_inverse=True) for c in cells)
        check_count(len(which))
        check_size(
            (len(when), len(which), 4), f"A table of {len(when):,} times", "Round the times."
        )
        cells = cells.assign(time=time, station=station)
        every = Rows(frame, x, cells, (len(when), len(which)))
        names = stations.labels[which]
        places = self._place_of_each(every, names)
        labels = self._station_labels(cells, names, used)
        # A row without a reading gives way to one that has it.
        cells = cells.iloc[np.argsort(~read[cells.index], kind="stable")].drop_duplicates()
        found = {"time": self.time, "station": self.station, "reading": [self.reading]}
        headers = {role: AND.join(map(str, parts)) for role, parts in found.items()}
        rows = Rows(frame, x, cells, every.shape)
        return (
            rows,
            places,
            labels,
            times.labels[when] if self.time else None,
            headers | {"order": order},
        )

    def _positions(self, optional: bool) -> tuple[Tensor, tuple[Any, ...]]:
        frame = self.frame.drop(columns=[h for h in (*self.time, self.reading) if h != ""])
        try:
            found = read_positions(self.source, frame, self.name, any_time=True)
        except MissingColumnError:
            if not (optional and self.station):
                raise
            return torch.zeros(len(frame), 0, device=self.source.device), ()
        return found.x.detach(), found.used

    def _complete(self, x: Tensor, used: tuple[Any, ...]) -> None:
        """Where no header said so, take the stations from the index and the times by their dtype.

        Dates beside stations that do not repeat may well say when each was built, so they count
        only if they are all one.
        """
        levels = [h for h in self.levels if h not in (*used, *self.time, *self._dated)]
        if self._find_station and not self.station and len(levels) == 1:
            # An index of one level names the stations only if it is text: numbers may count rows.
            holds_names = len(self.levels) > 1 or self.frame[levels[0]].dtype.kind == "O"
            self.station = levels if holds_names else []
        keys = self.frame[self.station] if self.station else pandas().DataFrame(x.cpu().numpy())
        if len(self._dated) == 1:
            if keys.dropna().duplicated().any() or self.frame[self._dated[0]].nunique() == 1:
                self.time = self._dated
        elif not self.time and len(self.levels) == 2 and set(self.station) & set(self.levels):
            self.time = [h for h in levels if h not in self.station]

    def _times(self, like: np.ndarray | None, order: str) -> tuple[Coded, str]:
        if not self.time:
            return Coded(np.zeros(1), np.zeros(len(self.frame), int)), order
        column = time_column(self.frame, self.time, self.name)
        what = f"Column {AND.join(map(repr, self.time))} of {self.name}"
        times = as_times(column, what, like, order)
        return times, date_order(column, what, order) if column.dtype.kind == "O" else order

    def _refuse_repeats(self, cells: Any, times: Coded, stations: Coded) -> None:
        """Refuse two readings of one station at one time, and warn if hardly any time is shared."""
        mostly_alone = (cells.time.value_counts() == 1).sum() > len(cells) / 2
        if mostly_alone and len(cells) > cells.station.nunique() > 2:
            warn(
                f"Most readings in {self.name} have a time that no other station shares, so they "
                "tell each other little. If clocks differ slightly, use .dt.round() on the times."
            )
        if not (twice := cells.duplicated(keep=False)).any():
            return
        time, station = cells[twice].iloc[0]
        rows = cells.index[(cells.time == time) & (cells.station == station)]
        who = f"station {stations.labels[station].item()!r}" if self.station else "one position"
        headers = listing(map(repr, self.frame.columns), 12)
        if not self.time:
            raise ValueError(
                f"{self.name} has several readings for {who}, but no column that is clearly the "
                f"time. Name it with time=..., among [{headers}]."
            )
        raise ValueError(
            f"{self.name} has {len(rows)} readings for {who} at {shown(times.labels)[time]}, in "
            f"rows {listing(rows)}. Keep one, or average them. If other columns tell them apart, "
            f"list those in station=[...] or time=[...], among [{headers}]."
        )

    def _place_of_each(self, rows: Rows, names: np.ndarray) -> np.ndarray:
        """Each station's position, (N, d). Refuses a station that has two."""
        if not rows.x.shape[1]:
            return np.zeros((len(names), 0))
        low, high = rows.ranges(rows.x.cpu().numpy())
        if (moves := (high - low > ROUNDING * np.abs(low)).any(-1)).any():
            j = moves.argmax()
            raise ValueError(
                f"Station {names[j].item()!r} moves: {self.name} has it between {low[j].tolist()} "
                f"and {high[j].tolist()} ({moves.sum()} of {len(names)} stations in the column "
                f"{self.station[0]!r} move). Give it another name at each position, or one "
                "position if they differ only by rounding."
            )
        return low

    def _station_labels(self, cells: Any, names: np.ndarray, used: tuple[Any, ...]) -> Dimension:
        """The names, the coordinates, and any further column that names the same stations."""
        usual = station_headers(self.frame.columns)
        headers = [h for h in dict.fromkeys([*used, *usual]) if h not in (*self.station, "station")]
        groups = self.frame[headers].iloc[cells.index].groupby(cells.station.to_numpy())
        table = groups.first().loc[:, groups.nunique().max() <= 1]
        labels = sensor_labels(table.reset_index(drop=True).rename_axis("station"))
        coords = {} if labels is None else dimensions_of(labels)[0].coords
        if self.station:
            coords = {"station": Coordinate(("station",), names, {}), **coords}
        return Dimension("station", coords)


def _agree(frame: Any, headers: list[Any]) -> bool:
    """Whether these columns of names divide the rows alike."""
    together = len(as_names(frame, headers).labels)
    return all(len(as_names(frame, [header]).labels) == together for header in headers)
