"""The positions in a table, column by column."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch

from ..._tensors import listing
from ...errors import OutOfDomainError
from ...labels import AlternateCoordinates, Coordinate, Labels
from ...labels.coordinates import (
    axis_of,
    is_count,
    is_downward,
    is_identifier,
    is_listed,
    is_monotonic,
    named_quantity,
    quantity_of,
)
from ...labels.dates import pack, to_days, unpack
from ...sources import Variable
from .cells import ABSENT, as_numbers, coded, label_texts, numbers_in, pandas
from .dates import are_dates, are_whole, as_times, shown, time_column
from .frames import stated
from .headers import WantedColumn, find_header, folded, matching, quantity_in, time_headers
from .matching import REPEATED, codes, places
from .quantities import fixed_coordinates
from .units import conversion, in_units_of, is_stated

_VERTICAL = ("depth", "height", "z")


def as_indices(column: Any, labels: np.ndarray, what: str) -> np.ndarray:
    """A column (n,) of labels as indices into `labels`, with NaN for a blank cell.

    A column of numbers is taken to hold indices already, unless some label is a number.
    """
    cells = coded(column)
    if cells.labels.dtype.kind in "fiu" and np.isnan(numbers_in(labels)).all():
        return cells.spread(cells.labels.astype(float), np.nan)
    spelt = (
        cells.labels if cells.labels.dtype.kind in "fiu" else np.array(label_texts(cells.labels))
    )
    found = places(*codes(Coordinate((), labels, {}), Coordinate((), spelt, {}), ""))
    if (unknown := cells.spread(found < 0, False)).any():
        remedy = f"It must be one of: {listing(label_texts(labels))}."
        if (found == REPEATED).any():
            remedy += " Some are the same number, so read it as text: read_csv(..., dtype=str)."
        cell = label_texts(cells.labels)[cells.codes[unknown.argmax()]]
        problem = f"{what} holds {cell!r} in row {unknown.argmax()}. It is no known label."
        raise OutOfDomainError(problem, unknown, remedy)
    return cells.spread(found.astype(float), np.nan)


def as_days(column: Any, c: Coordinate, what: str) -> np.ndarray:
    """A column (n,) of dates or durations in days, for the coordinate `c`."""
    if c.kind.startswith("timedelta"):
        cells = coded(column)
        if cells.labels.dtype.kind == "m" or np.isnan(numbers_in(cells.labels)).all():
            durations = np.asarray(pandas().to_timedelta(cells.labels, errors="coerce"))
            if not np.isnat(durations).any():
                return cells.spread(to_days(*pack(durations)), np.nan)
        elif unit := stated(column).get("units"):
            return as_numbers(column, what) * conversion(unit, "day", what).gain
        raise ValueError(f"{what} needs durations: use pandas.to_timedelta(column, unit=...).")
    times = as_times(column, what, unpack(c.values.ravel(), c.kind))
    if len(times.labels) and not are_dates(times.labels):
        raise ValueError(
            f"{what} holds {shown(times.labels)[0]!r}, but needs dates, as in 2024-02-01 12:00. "
            "Convert it with pandas.to_datetime."
        )
    return times.spread(to_days(*pack(times.labels)) if len(times.labels) else np.zeros(0), np.nan)


def as_column(column: Any, key: str, c: Coordinate | None, what: str) -> np.ndarray:
    """A Series as the numbers (n,) of the input column `key`, whose coordinate is `c`."""
    if c is None:
        return as_numbers(column, what)
    if c.kind:
        return as_days(column, c, what)
    if is_listed(key, c):
        return as_indices(column, c.values, what)
    if is_identifier(key, c):
        indices = as_indices(column, c.values, what)
        return np.where(np.isnan(indices), np.nan, c.values[np.nan_to_num(indices).astype(int)])
    attrs = stated(column)
    if quantity_in(column.name) == "depth" and named_quantity(key) != "depth":
        # A depth for a coordinate such as "z", which may point up or have another unit.
        attrs.setdefault("positive", "down")
        if "units" not in attrs and _metres_in(c) not in (None, 1.0):
            raise ValueError(
                f"{what} is in {c.attrs['units']}, and {column.name!r} may be in metres. State its "
                f"unit, as in '{column.name} (m)'."
            )
    return in_units_of(as_numbers(column, what), attrs, key, c.attrs, what)


def _metres_in(c: Coordinate) -> float | None:
    """How many metres one unit of a coordinate is. None unless it is a length."""
    with suppress(ValueError):
        return (
            conversion(c.attrs["units"], "m", "").gain if is_stated(c.attrs.get("units")) else None
        )
    return None


def wanted_columns(labels: Labels) -> list[WantedColumn]:
    """Every column by which a table may place its rows."""
    alternates = [*labels.alternates, *([labels.by_index] if labels.by_index else [])]
    others = [_wanted(labels, column, a) for a in alternates for column in a.columns]
    return [*(_wanted(labels, column) for column in labels.columns), *others]


def _wanted(
    labels: Labels, column: str, alternate: AlternateCoordinates | None = None
) -> WantedColumn:
    """How to find `column`. A usual name serves only if no other column measures the same."""

    def quantity(name: str) -> str | None:
        return quantity_of(name, labels.coords[name].attrs if name in labels.coords else {})

    others = [c for c in (alternate.columns if alternate else labels.columns) if c != column]
    quantities, c = {quantity(column)}, labels.coords.get(column)
    if alternate and c and len(c.dims) == 1 and not str(quantity(column)).endswith("tude"):
        quantities.add(named_quantity(c.dims[0]))
    if c and quantity(column) in (None, *_VERTICAL) and "positive" in c.attrs and _metres_in(c):
        quantities.add("depth")
    quantities -= {quantity(other) for other in others}
    return WantedColumn(column, tuple(quantities), folded(column) in map(folded, others))


class TableReader:
    """Reads a DataFrame's rows as positions in a labelled field, and notes the headers `used`."""

    def __init__(self, labels: Labels, frame: Any, name: str) -> None:
        self.labels, self.frame, self.name = labels, frame, name
        self.used: list[Any] = []

    def positions(self, variable: Variable) -> np.ndarray:
        """(n, d). The table may name a mesh's nodes by their numbers, in place of coordinates."""
        labels = self.labels
        columns, converted = labels.columns, {}
        if labels.by_index and not self._has(columns) and self._has(labels.by_index.columns):
            columns = labels.by_index.columns
        for alternate in labels.alternates:
            replaced = [columns[labels.dims.index(dim)] for dim in alternate.dims]
            if self._prefers(alternate, replaced):
                needed = alternate.columns
                x = np.stack([self._read(column, needed, alternate) for column in needed], -1)
                indices = alternate.indices(x, self.name, variable.clamp).T
                for column, size, index in zip(
                    replaced, alternate.domain.shape, indices, strict=True
                ):
                    converted[column] = self._on_axis(column, size, index, alternate)
        parts = [converted[c] if c in converted else self._read(c, columns) for c in columns]
        x = np.stack(parts, axis=-1)
        return x if columns == labels.columns else _at_numbered_nodes(variable, x, self.name)

    def _headers(self, column: str, alternate: AlternateCoordinates | None = None) -> list[Any]:
        found = matching(self.frame.columns, _wanted(self.labels, column, alternate))
        return found or (self._times() if _is_dated(self.labels.coords.get(column)) else [])

    def _times(self) -> list[Any]:
        return time_headers(self.frame.drop(columns=self.used), self.name)

    def _has(self, columns: Sequence[str], alternate: AlternateCoordinates | None = None) -> bool:
        return all(self._headers(column, alternate) for column in columns)

    def _prefers(self, alternate: AlternateCoordinates, replaced: list[str]) -> bool:
        """Whether to place the rows by `alternate`, and not by the input columns `replaced`.

        If the table has both, the input columns win. The exception is a dimension that merely
        counts but has a physical name, such as WRF's "Time": a header of that name is then taken
        to mean the quantity, and not the index.
        """
        coords = self.labels.coords
        if not self._has(replaced):  # If it has neither, the error should ask for coordinates.
            return self._has(alternate.columns, alternate) or all(c not in coords for c in replaced)
        counting = [c for c in replaced if c not in coords or is_count(coords[c])]
        if not any(map(named_quantity, counting)):  # They are coordinates, or plainly indices.
            return False
        if not self._has(alternate.columns, alternate):
            return False
        first = self.frame[self._headers(alternate.columns[0], alternate)[0]]
        # Plain numbers where the alternate coordinate has dates are the numbers of time steps.
        return not (coords[alternate.columns[0]].kind and first.dtype.kind in "fiu")

    def _read(
        self, column: str, needed: tuple[str, ...], alternate: AlternateCoordinates | None = None
    ) -> np.ndarray:
        """One input column (n,). `needed` lists them all, for the error."""
        c, what = self.labels.coords.get(column), f"Column {column!r} of {self.name}"
        wanted = _wanted(self.labels, column, alternate)
        if c is not None and (from_times := self._read_times(wanted, c, what)) is not None:
            return from_times
        header = find_header(self.frame, wanted, self.name, needed)
        self.used.append(header)
        cells = self.frame[header]
        if c is None and (named_quantity(column) or stated(cells).get("units")):
            raise ValueError(
                f"{what} can only hold indices, since the field's dimension {column!r} has no "
                "coordinate. For physical positions, give it one with .assign_coords(), or build "
                "the ensemble from a Dataset that holds one. For indices, pass an array."
            )
        if _is_dated(c):
            cells = time_column(self.frame, [header], self.name)
        return as_column(cells, column, c, what)

    def _read_times(self, wanted: WantedColumn, c: Coordinate, what: str) -> np.ndarray | None:
        """A column of times, or of a forecast's steps, from the table's usual headers of times."""
        valid = _valid_times(self.labels, wanted.name, c)
        times = self._times() if valid or _is_dated(c) else []
        own = matching(self.frame.columns, wanted)
        is_start = valid is not None and _is_dated(c)  # Then its own column is passed over.
        if not times or (own and own[0] not in times and not is_start):
            return None
        self.used += times
        days = as_days(time_column(self.frame, times, self.name), valid or c, what)
        axis = axis_of(wanted.name, {wanted.name: c}, len(c.values))
        return days if valid is None else _along(days, valid, axis, what)

    def _on_axis(
        self, column: str, size: int, index: np.ndarray, alternate: AlternateCoordinates
    ) -> np.ndarray:
        """Fractional indices as values of an input column."""
        if column not in self.labels.coords:
            return index
        if (index > size - 1).any():
            raise OutOfDomainError(
                f"A point of {self.name} lies between the last {column!r} and the first.",
                index > size - 1,
                f"Build the ensemble from dataset.set_coords({list(alternate.columns)}), which "
                "interpolates there.",
            )
        return np.interp(index, np.arange(size), axis_of(column, self.labels.coords, size))

    def refuse_other_levels(self, any_time: bool) -> None:
        """Refuse rows that are not at a depth, a time or the like of which the field has one."""
        fixed = fixed_coordinates(self.labels.coords)
        known = {quantity_of(key, c.attrs) for key, c in fixed.items()}
        for dim in self.labels.dropped:  # One layer without a coordinate is the surface.
            if named_quantity(dim) in _VERTICAL and not known & {*_VERTICAL} and dim not in fixed:
                fixed[dim] = Coordinate((), np.zeros(()), {})
        for key, c in fixed.items():
            quantity = quantity_of(key, c.attrs)
            if quantity == "time" and _is_dated(c):
                headers = [] if any_time else self._times()
            else:
                depth = "depth" if quantity in (None, "z") and is_downward(c.attrs) else None
                unused = (header for header in self.frame.columns if header not in self.used)
                headers = matching(unused, WantedColumn(key, (quantity, depth)))[:1]
            if headers and (elsewhere := self._elsewhere(headers, key, c)).any():
                at = shown(unpack(c.values.reshape(1), c.kind))[0]
                raise OutOfDomainError(
                    f"The field has the single {key!r} {at}, but {self.name} has another in "
                    f"{listing(map(repr, headers))}.",
                    elsewhere,
                    "Use a field that spans it. If the column means something else, or makes no "
                    "difference, rename or drop it.",
                )

    def _elsewhere(self, headers: list[Any], key: str, c: Coordinate) -> np.ndarray:
        """Which rows (n,) are not at the scalar coordinate `c`. Blank cells are."""
        what, c = f"Column {headers[0]!r} of {self.name}", c._replace(values=c.values.reshape(1))
        frame = self.frame.loc[:, ~self.frame.columns.duplicated()]
        if c.values.dtype.kind in "US":
            cells = coded(frame[headers[0]])
            spelt = Coordinate((), np.array(label_texts(cells.labels), str), {})
            return cells.spread(places(*codes(c, spelt, key)) == ABSENT, False)
        column = time_column(frame, headers, self.name) if _is_dated(c) else frame[headers[0]]
        values, fixed = as_column(column, key, c, what), float(axis_of(key, {key: c}, 1)[0])
        if _is_dated(c) and are_whole(as_times(column, what).labels, "D"):
            fixed = np.floor(fixed)  # A date agrees with any time of that day.
        apart = values - fixed
        if quantity_of(key, c.attrs) == "longitude":
            apart = (apart + 180) % 360 - 180
        rounding = 1 / 86400 if c.kind else 1e-3 * min(abs(fixed), 10) + 1e-6 * abs(fixed)
        return np.abs(apart) > rounding


def _is_dated(c: Coordinate | None) -> bool:
    return c is not None and bool(c.kind) and not c.kind.startswith("timedelta")


def _valid_times(labels: Labels, column: str, c: Coordinate) -> Coordinate | None:
    """A forecast's valid times, if they lie along the input column of its starts or its steps."""
    for key, other in labels.coords.items():
        valid = key == "valid_time" or other.attrs.get("standard_name") == "time"
        beside = column not in (key, "valid_time") and other.dims == c.dims and len(c.dims) == 1
        if valid and beside and _is_dated(other) and is_monotonic(other.values):
            return other
    return None


def _along(days: np.ndarray, valid: Coordinate, axis: np.ndarray, what: str) -> np.ndarray:
    """The place on an `axis` at which each of the `days` is the valid time."""
    known = to_days(valid.values, valid.kind)
    if (outside := (days < known.min()) | (days > known.max())).any():
        raise OutOfDomainError(
            f"{what} is outside the field's valid times.", outside, "Drop those."
        )
    return np.interp(days, np.sort(known), axis[known.argsort()])


def _at_numbered_nodes(variable: Variable, x: np.ndarray, name: str) -> np.ndarray:
    """Inputs by node number as positions. Other columns, such as depth, may lie between nodes."""
    labels = variable.labels
    assert labels is not None and labels.by_index is not None
    index, weight = labels.by_index.domain.locate(torch.from_numpy(x), clamp=variable.clamp)
    corners = variable.nodal.nodes(index).cpu()
    nearest = corners.take_along_dim(weight.argmax(-1)[:, None, None], dim=-2)
    # The mesh's two coordinates are the columns that lie along the same dimension.
    dims = [labels.coords[c].dims if c in labels.coords else c for c in labels.columns]
    mesh_columns = [j for j, dim in enumerate(dims) if dims.count(dim) > 1]
    between = ((corners != nearest)[..., mesh_columns].any(-1) & (weight > 0)).any(-1)
    if between.any():
        raise OutOfDomainError(
            f"{name} has the columns {listing(labels.by_index.columns)}, and an index along a "
            "mesh must be whole.",
            between.numpy(),
            f"For points between the nodes, give {listing(labels.columns)}.",
        )
    return (nearest[:, 0] + ((corners - nearest) * weight[..., None]).sum(-2)).numpy()
