"""Further readings for a record: at new times, at times that it has, and at new stations."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from ..._tensors import listing
from ...labels.dimensions import Dimension, as_labels
from ...sources import Source
from .cells import ABSENT
from .dates import shown
from .frames import stated
from .headers import WantedColumn, matching, split, station_headers, time_headers
from .long_tables import ROUNDING, LongTable
from .matching import order_of
from .quantities import Quantity
from .records import Record, checked, copied, read_stations, with_readings
from .rows import Rows
from .times import joined_times, time_dimension, times_of


class Further(NamedTuple):
    record: Record  # at the known stations, followed by any new ones
    stations: Record | None  # the new ones alone, without times


def read_further(source: Source, known: Record, y: Any, x: Any = None) -> Further:
    """Read `y` as the `known` record was read. Stations that a labelled `y` lacks are missing.

    New stations are those of `x`, or those of a long table that the record lacks.
    """
    headers = known.headers
    labels = getattr(y, "variables", getattr(y, "columns", ()))
    if headers.get("reading") and matching(labels, WantedColumn(headers["reading"])):
        if x is not None:
            raise ValueError(
                "y is a long table, which places its new stations itself. Leave out x."
            )
        return _from_long(source, known, y)
    if hasattr(y, "columns") and station_headers(labels) and time_headers(y, "y"):
        raise ValueError(
            f"y is a long table, but lacks the model's column of readings "
            f"{headers.get('reading') or '(it was given none)'}. Pivot it to a column for "
            "each station, or build the model with the name of that column."
        )
    stations = None
    if x is not None:
        positions, frame, names = read_stations(source, x, None, None)
        stations = _stations(positions, names, frame)
        known = _with_stations(known, stations)
    return Further(with_readings(source, known, y, later=True), stations)


def _from_long(source: Source, known: Record, y: Any) -> Further:
    headers, count = known.headers, len(known.x)
    table = LongTable(
        source, y, headers["reading"], headers["time"] or None, headers["station"], "y"
    )
    like, order = times_of(known.labels), headers.get("order", "")
    rows, places, names, times, found = table.read(lambda _: None, True, like, order)
    index, stations = _among(known, places, names), None
    cells = rows.cells.assign(station=index[rows.cells.station])
    if (new := index >= count).any():
        coords = {key: c._replace(values=c.values[new]) for key, c in names.coords.items()}
        own = cells[cells.station >= count]
        of_new = Rows(
            rows.frame,
            rows.x,
            own.assign(station=own.station - count),
            (rows.shape[0], int(new.sum())),
        )
        stations = _stations(
            copied(places[new], "x", known.x), Dimension(names.name, coords), of_new
        )
        known = _with_stations(known, stations)
    of_rows = cells.station.reindex(range(len(rows.frame)), fill_value=0).tolist()
    rows = Rows(rows.frame, known.x[of_rows], cells, (rows.shape[0], len(known.x)))
    column = table.readings.copy(deep=False)
    if not stated(column).get("units"):
        column.attrs["units"] = headers.get("unit") or split(headers["reading"])[1]
    readings = copied(rows.wide(rows.read(column, "y", Quantity(source.layout))), "y", known.x)
    labels = as_labels([time_dimension(times, known.time_name), known.stations])
    record = Record(known.x, readings, labels, headers | {"order": found["order"]}, rows)
    return Further(checked(record), stations)


def _stations(x: torch.Tensor, names: Dimension, table: Any) -> Record:
    return Record(x, x.new_empty(0, len(x)), as_labels([time_dimension(None), names]), {}, table)


def _with_stations(known: Record, new: Record) -> Record:
    """The `known` record without its readings, and with the `new` stations after its own."""
    old, coords = known.stations, {}
    for key, c in old.coords.items():
        if (
            other := new.stations.coords.get(new.stations.name if key == old.name else key)
        ) is not None:
            coords[key] = c._replace(values=np.concatenate([c.values, other.values]))
    if old.indexed and (
        old.name not in coords or len(set(coords[old.name].values)) < len(known.x) + len(new.x)
    ):
        raise ValueError(
            "The record's stations have names, so each new one needs a name that no other has. "
            "Give them in a table that has those as its index."
        )
    times = time_dimension(times_of(known.labels), known.time_name)
    labels = known.labels and as_labels([times, Dimension(old.name, coords)])
    x = torch.cat([known.x, new.x.to(known.x)])
    return replace(known, x=x, y=known.y.new_empty(0, len(x)), labels=labels)


def _among(known: Record, places: np.ndarray, stations: Dimension) -> np.ndarray:
    """The index of each of these `stations` at `places`. New ones follow the `known` record's."""
    old, index = known.x.detach().cpu().numpy(), np.full(len(places), ABSENT)
    can_place = bool(places.shape[1])
    if stations.indexed:
        given, wanted = (
            d._replace(coords={d.name: d.coords[d.name]}) for d in (stations, known.stations)
        )
        order = order_of(given, wanted, "y", "the record's stations", lacking=True, extra=can_place)
        assert order is not None
        index[order[order != ABSENT]] = np.flatnonzero(order != ABSENT)
    else:  # each position is a station
        same = np.isclose(places[:, None], old, ROUNDING, 0).all(-1)
        index = np.where(same.any(1), same.argmax(1), index)
    new = index == ABSENT
    there, here = places[~new], old[index[~new]]
    if can_place and (np.abs(there - here) > ROUNDING * np.abs(here)).any():
        j = np.nan_to_num(np.abs(there - here)).sum(-1).argmax()
        raise ValueError(
            f"Station {known.names(np.arange(len(old)) == index[~new][j])} has moved: the record "
            f"has it at {here[j].tolist()}, and y at {there[j].tolist()}. Leave it out, or give it "
            "another name at its new position."
        )
    index[new] = len(old) + np.arange(new.sum())
    return index


def joined(known: Record, further: Record) -> tuple[Record, np.ndarray]:
    """The times and stations of both, without readings, and the row of each of the `further` times.

    A late reading may fill a gap or repeat what the record has, but not change it.
    """
    count, new = len(known.y), times_of(further.labels)
    times, rows = joined_times(times_of(known.labels), count, new, len(further.y))
    if new is not None and (late := rows < count).any():
        before = known.y[rows[late].tolist()]
        after = further.y[np.flatnonzero(late).tolist(), : len(known.x)].to(before)
        differ = ~(before.isnan() | after.isnan() | torch.isclose(before, after, ROUNDING, 0))
        if differ.any():
            when = listing(shown(new[late][differ.any(1).tolist()]))
            raise ValueError(
                f"The record already has other readings for {when}, at the stations "
                f"{known.names(differ.any(0))}. Leave them out, or to change earlier readings, "
                "build a new model."
            )
    return further.at(times, max(count, rows.max() + 1)), rows
