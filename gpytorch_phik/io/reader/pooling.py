"""Refusing a table with several times or depths, whose rows would be pooled into one map."""

from typing import Any

import numpy as np
from torch import Tensor

from ..._tensors import listing
from ...labels.dates import pack, to_days
from .cells import coded, pandas
from .dates import are_dates, as_times, is_date, joined_times
from .frames import is_table
from .headers import DATE_PARTS, is_time, key, quantity_in, station_headers, time_headers
from .points import LabelledPositions
from .rows import with_levels


def refuse_pooling(sensors: LabelledPositions, y: Tensor, name: str) -> None:
    """Raise if the rows with readings `y` (..., n) differ in a coordinate that the field lacks.

    That is a time, where they span a day or more. Among rows at one position, it is any date and
    any column with the name of a coordinate.
    """
    x = sensors.x.detach()
    if not is_table(sensors.given) or x.dim() != 2 or not y.numel():
        return
    readings = y.detach().reshape(-1, len(x)).cpu().numpy()
    read = ~np.isnan(readings).all(0)
    frame = with_levels(sensors.given.loc[:, ~sensors.given.columns.duplicated()])[0]
    frame = frame.drop(columns=list(sensors.used))[read]
    position = np.unique(x.cpu().numpy()[read], axis=0, return_inverse=True)[1].ravel()
    times = [header for header in frame.columns if is_time(header)] or time_headers(frame, name)
    parts = [times] if times and not is_time(times[0]) else [[header] for header in times]
    headers = [
        h for part in parts if len(readings) == 1 and _spans_days(frame, part, name) for h in part
    ]
    if not headers:
        headers = [
            header
            for header, column in frame.items()
            if (header in times or _is_coordinate(column))
            and not np.array_equal(column, readings[0, read])
            and pandas().Series(coded(column).codes).groupby(position).nunique().max() > 1
        ]
    if headers:
        raise ValueError(
            f"The rows of {name} differ in {listing(map(repr, headers))}, which the field lacks, "
            "so they would be pooled into one map. For a map of each time use StationGP, or pivot "
            "the readings to a column for each sensor. To pool them, drop that column."
        )


def _spans_days(frame: Any, headers: list, name: str) -> bool:
    """Whether the time that these columns make up varies by a day or more."""
    if len(frame[headers].dropna().drop_duplicates()) < 2:
        return False
    try:
        times = as_times(joined_times(frame, headers, name), name).labels
    except ValueError:  # They differ, and cannot be shown to lie within a day.
        return True
    return are_dates(times) and np.ptp(to_days(*pack(times))) >= 1


def _is_coordinate(column: Any) -> bool:
    dated = column.dtype.kind == "O" and any(map(is_date, column.dropna()[:1]))
    named = quantity_in(column.name) is not None or key(column.name) in DATE_PARTS
    dated = dated and not station_headers([column.name])
    return dated or named or column.dtype.kind in "Mm"
