"""The times of a record: selecting among them, adding to them, and a field's valid times."""

import re
from typing import Any

import numpy as np
import torch

from ..._extras import require
from ..._tensors import listing
from ...labels import Coordinate, Labels
from ...labels.dates import pack, unpack
from ...labels.dimensions import UNNAMED, Dimension
from .cells import pandas
from .dates import are_dates, are_whole, as_times, kind_of, shown, time_texts
from .frames import with_dates
from .labelled import dimensions_in, has_labels
from .matching import order_of

_SORTS = {"M": "dates", "m": "durations", "U": "text"}


def times_of(labels: Labels | None) -> np.ndarray | None:
    """The labels (T,) of a record's times, if they have any."""
    c = None if labels is None else labels.coords.get(labels.dims[0])
    return None if c is None else unpack(c.values, c.kind)


def time_dimension(times: np.ndarray | None, name: str = "time") -> Dimension:
    """The first dimension of a record's labels."""
    name = "time" if name.startswith(UNNAMED) else name
    if times is None:
        return Dimension(name, {})
    values, kind = pack(times)
    return Dimension(name, {name: Coordinate((name,), values, {}, kind)})


def time_indices(labels: Labels | None, count: int, times: Any) -> np.ndarray:
    """The indices of `times` among the `count` times of a record: () for one, and otherwise (k,).

    Whole numbers always count, from 0 or back from -1. Labels are looked up as by pandas' `loc`, so
    a slice includes both ends, and "2024-02" is all the times of that month. None is every time.
    """
    recorded, every = times_of(labels), np.arange(count)
    times = slice(None) if times is None else times
    if isinstance(times, slice):
        if all(
            end is None or isinstance(end, int | np.integer) for end in (times.start, times.stop)
        ):
            found = every[times].copy()  # torch refuses a view that runs backwards
        else:
            found = np.sort(_looked_up(recorded, slice(times.start, times.stop)))[
                :: times.step
            ].copy()
    else:
        given = times.detach().cpu().numpy() if torch.is_tensor(times) else np.asarray(times)
        if given.ndim > 1:
            raise ValueError(f"times must be one time or a list of them, got shape {given.shape}.")
        if given.dtype.kind == "b":
            found = _by_mask(times, given, recorded, count)
        elif given.dtype.kind in "iu" or not given.size:
            if (outside := (given < -count) | (given >= count)).any():
                raise ValueError(
                    f"times holds {listing(given[outside])}, but the record has {count} times, so "
                    f"whole numbers must be from {-count} to {count - 1}. Give a label as text."
                )
            found = np.asarray(every[given.astype(int)])
        elif given.ndim:
            found = np.concatenate([_looked_up(recorded, time).ravel() for time in given])
        else:
            found = _looked_up(recorded, given[()])
    if not found.size:
        raise ValueError(f"times={times!r} selects none of the record's {count} times.")
    return found


def _by_mask(mask: Any, flags: np.ndarray, recorded: np.ndarray | None, count: int) -> np.ndarray:
    if has_labels(mask) and flags.ndim:
        sides = dimensions_in(mask, recorded)[0], time_dimension(recorded)
        order = order_of(*sides, "The mask of times", "the record", extra=True)
        flags = flags if order is None else flags[order] & (order >= 0)
    if flags.shape != (count,):
        raise ValueError(f"A mask of times must have shape ({count},), got {flags.shape}.")
    return np.flatnonzero(flags)


def _looked_up(recorded: np.ndarray | None, wanted: Any) -> np.ndarray:
    """The indices of one label, or of a slice of them."""
    if recorded is None:
        raise ValueError(
            f"times holds {wanted}, but the record's times have no labels. Give whole numbers, "
            "which count from 0, or build the model from a table with dates."
        )

    def label(given: Any) -> Any:
        if given is None:
            return None
        time = as_times(pandas().Series([given]), "times", recorded).labels[0]
        # Text without a time of day may stand for a whole day or month, which pandas knows.
        period = are_dates(recorded) and isinstance(given, str) and ":" not in given
        return str(given) if period else time

    make = require("xarray", "xarray").CFTimeIndex if recorded.dtype.kind == "O" else pandas().Index
    index = pandas().Series(np.arange(len(recorded)), make(recorded))[time_texts(recorded) != ""]
    index = index if recorded.dtype.kind == "U" else index.sort_index()
    is_slice = isinstance(wanted, slice)
    key = slice(label(wanted.start), label(wanted.stop)) if is_slice else label(wanted)
    try:
        found = np.asarray(index.loc[key])
    except (KeyError, TypeError):
        found = np.zeros(0, int)
    if not (found.size or is_slice):
        raise ValueError(
            f"The record has nothing for {wanted}. Its times are {listing(shown(recorded), 3)}."
        )
    # pandas takes "2024-02" for a range of times. In a monthly record it is a single one.
    names_a_month = not is_slice and re.search(r"\D", str(wanted)) and are_whole(recorded, "M")
    return found.reshape(()) if names_a_month and found.size == 1 else found


def joined_times(
    old: np.ndarray | None, old_count: int, new: np.ndarray | None, new_count: int
) -> tuple[np.ndarray | None, np.ndarray]:
    """The labels of earlier and further times, and the row of each further one, which may be old.

    If only one side has labels, the other's are left blank.
    """
    rows = old_count + np.arange(new_count)
    if old is None:
        return None if new is None else np.concatenate([_blank(new, old_count), new]), rows
    if new is None:
        return np.concatenate([old, _blank(old, new_count)]), rows
    sorts = [
        f"dates of the {kind_of(t)} calendar"
        if t.dtype.kind == "O"
        else _SORTS.get(t.dtype.kind, "numbers")
        for t in (old, new)
    ]
    if sorts[0] != sorts[1]:
        raise ValueError(
            f"The record's times are {sorts[0]}, but those of y are {sorts[1]}: "
            f"{listing(shown(new), 3)}. Label them alike, or pass y without labels."
        )
    # Texts tell which times are equal. They are slow to make, so only recent dates get them.
    first = 0
    if old.dtype.kind == "M" and not np.isnat(new).any():
        first = int(np.r_[old >= new.min() - np.timedelta64(1, "s"), True].argmax())
    known = {text: first + j for j, text in enumerate(time_texts(old[first:])) if text}
    rows = np.array([known.get(text, -1) for text in time_texts(new)])
    is_new = rows < 0
    rows[is_new] = old_count + np.arange(is_new.sum())
    return np.concatenate([old, new[is_new]]), rows


def times_in(field: Any, like: np.ndarray, name: str) -> np.ndarray:
    """The times at which a background has any value, if it has labels `like` a record's times.

    Numbers count only along the dimension that has the record's `name` for its times.
    """
    if hasattr(field, "iloc"):
        field = field.dropna(how="all")
    elif hasattr(field, "dims") and hasattr(field, "name"):
        field = by_valid_time(field, "background")
    else:
        return like[:0]
    for j, (dim, coords) in enumerate(dimensions_in(field, like)):
        if dim not in coords or not (coords[dim].kind or dim == name):
            continue
        if (times := unpack(coords[dim].values, coords[dim].kind)).dtype.kind != like.dtype.kind:
            continue
        if hasattr(field, "iloc") or field.chunks is not None:  # a lazy field is not read for this
            return times
        return times[field.notnull().any(set(field.dims) - {field.dims[j]}).values]
    return like[:0]


def _blank(like: np.ndarray, count: int) -> np.ndarray:
    if like.dtype.kind == "O":
        raise ValueError(
            f"Dates of the {kind_of(like)} calendar cannot be mixed with times that have none. "
            "Give dates for both the record and y, or for neither."
        )
    if like.dtype.kind in "fiu":
        return np.full(count, np.nan)
    return np.full(count, "" if like.dtype.kind == "U" else "NaT", like.dtype)


def by_valid_time(array: Any, name: str) -> Any:
    """A DataArray whose dimension "time" holds the dates at which it is valid, if it has any.

    A forecast's are its valid times, or its start plus its step. A single date makes a dimension.
    """
    coords = {key: with_dates(c.variable) for key, c in array.coords.items()}
    dated = {
        k: c for k, c in coords.items() if c.size and are_dates(unpack(*pack(c.values.ravel()[:1])))
    }
    marked = {c.attrs.get("standard_name"): key for key, c in coords.items()}
    stated = [key for key in ("valid_time", marked.get("time")) if key in dated]
    candidates = [  # From the most certain to the least.
        *stated,
        *(key for key in dated if key == "time"),
        *(key for key in dated if key in array.dims),
        *(dated if len(dated) == 1 else ()),
    ]
    if not candidates or getattr(array.indexes.get(candidates[0]), "tz", None):
        return array
    times = dated[candidates[0]]
    is_start = times.attrs.get("standard_name") == "forecast_reference_time"
    step = coords.get(marked.get("forecast_period") if is_start else None, coords.get("step"))
    if not stated and step is not None:
        if step.dtype.kind == "m":
            times = times + step
        elif is_start:
            raise ValueError(f"{name} is a forecast whose steps are numbers. Give it a valid_time.")
    # Dimensions of length one are dropped, as long as one dimension is left.
    single = [dim for dim in times.dims if array.sizes[dim] == 1][: times.ndim - 1]
    array, times = array.squeeze(single), times.squeeze(single)
    if times.ndim > 1:
        raise ValueError(f"{name} has valid times along all of {times.dims}. Select along one.")
    array = array.drop_vars([*dated, *times.dims, "time"], errors="ignore")
    if not times.ndim:
        return array.expand_dims(time=times.values.reshape(1))
    dim = times.dims[0]
    return array.assign_coords({dim: times.values})


def refuse_finer_steps(field: Any, recorded: np.ndarray | None, name: str) -> None:
    """Refuse a field with several times in each day, or month, of a record that has only one.

    The record's would be the means of those periods, and the field's first value is not.
    """
    if recorded is None or not are_dates(recorded):
        return
    for dimension in dimensions_in(field, recorded):
        c = dimension.coords.get(dimension.name)
        if c is None or not are_dates(times := unpack(c.values, c.kind)):
            continue
        # A time's text, cut to its first ten or seven characters, names its day or its month.
        for period, length, word, rule in (("D", "U10", "day", "D"), ("M", "U7", "month", "MS")):
            periods = np.unique(time_texts(times)).astype(length)
            periods = periods[np.isin(periods, time_texts(recorded).astype(length))]
            whole = are_whole(recorded, period) and (period == "D" or len(recorded) > 1)
            if whole and len(set(periods)) < len(periods):
                raise ValueError(
                    f"The readings have one time for each {word}, but {name} has shorter steps. "
                    f"Resample it, as by .resample(time={rule!r}).mean(), or select the readings' "
                    "times if they are instants."
                )
