"""From a model's data and its arguments `censored` and `robust` to its `Observations`."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._tensors import as_tensor
from ..io.reader.frames import column_of
from ..io.reader.quantities import Quantity
from ..io.reader.values import at_points
from ..labels.gaps import is_trusted
from ..sources import Layout, Source
from ..sources.marks import impossible_readings, refuse_marked_readings
from .observations import Observations
from .readings import TrainingData, check_batches


def with_flags(source: Source, data: TrainingData, censored: Any, robust: Any) -> Observations:
    """Readings that cannot be true are refused, unless the model is `robust` and discounts them."""
    if not isinstance(robust, bool):
        raise TypeError(f"robust must be True or False, got {robust!r}.")
    x, y, layout = data.x, data.y, source.layout
    sides = _as_sides(censored, layout, data)
    if robust:
        return Observations(x, y, data.labels, sides, impossible_readings(source, x, y))
    if not is_trusted():
        refuse_marked_readings(source, x, y)
    if layout.warped:
        layout.check_bounds(layout.variable(x), y, "The readings")
    return Observations(x, y, data.labels, sides)


def refuse_booleans(flags: Any) -> None:
    """Flags of censored readings need a side, which True does not give."""
    if torch.is_tensor(flags):
        boolean = flags.dtype == torch.bool
    else:
        array = np.asarray(flags)  # pandas' nullable booleans come as objects
        objects = array.flat if array.dtype == object else array.flat[:1]
        boolean = any(isinstance(flag, bool | np.bool_) for flag in objects)
    if boolean:
        raise TypeError(
            "censored must hold -1 (at most y), 1 (at least y) or 0, not booleans. For a detection "
            "limit pass np.where(below, -1, 0), and for saturation np.where(above, 1, 0)."
        )


def _as_sides(censored: Any, layout: Layout, data: TrainingData) -> Tensor | None:
    if censored is None:
        return None
    x, y, count = data.x, data.y, data.y.shape[-1]
    if isinstance(censored, str):
        censored = column_of(data.table, censored, "censored")
    refuse_booleans(censored)
    found = at_points(
        censored, "censored", Quantity(layout, unit=""), data.labels, count, data.table
    )
    flags = found.unless_in_doubt(data.moved, "censored")
    flags = torch.atleast_1d(as_tensor(flags, "censored", y.device))
    flags = flags.squeeze(-1) if count != 1 and flags.shape[-2:] == (count, 1) else flags
    if flags.shape[-1] != count:
        raise ValueError(
            f"censored must have shape (..., {count}), as train_y, got {tuple(flags.shape)}."
        )
    check_batches(train_x=x.shape[:-2], train_y=y.shape[:-1], censored=flags.shape[:-1])
    wrong = ~((flags == 0) | (flags.abs() == 1) | (flags.isnan() & y.isnan()))
    if wrong.any():
        raise ValueError(
            "censored must hold -1 (the value is at most y), 1 (at least y) or 0 (measured), got "
            f"{float(flags.expand(wrong.shape)[wrong][0]):g}."
        )
    return flags.nan_to_num().to(torch.int8)
