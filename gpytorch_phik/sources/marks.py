"""Readings that are a mark for a missing value, such as -999. `labels/gaps.py` has the rule."""

import math

import numpy as np
import torch
from torch import Tensor

from .._derivatives import on_host, transformed
from ..labels.gaps import is_customary, mark_error, stray_marks
from .base import Source

_REACH = 5.0  # prior: standard deviations of the runs, within which a value is taken to be usual


def _marked(source: Source, x: Tensor, y: Tensor) -> np.ndarray | None:
    """True for the readings `y` (..., N) at `x` that are marks. None if none is suspected.

    Each variable is judged alone. The runs show what is usual too, since all readings may be marks.
    """
    layout, marked = source.layout, None
    if "marks" in layout.accepted or transformed(y) or not y.numel():
        return marked
    for index in range(len(layout.variables)):
        values = y.detach()
        values = values.where(layout.variable(x) == index, math.nan) if layout.names else values
        if not is_customary(on_host(torch.stack(values.nan_to_num().aminmax()))).any():
            continue
        numbers = on_host(values)
        sensors = np.flatnonzero(is_customary(numbers).reshape(-1, y.shape[-1]).any(0))
        usual = _usual(source, x.detach()[..., torch.as_tensor(sensors, device=x.device), :])
        found = np.isin(numbers, stray_marks([numbers, usual]))
        marked = found if marked is None else marked | found
    return marked


def impossible_readings(source: Source, x: Tensor, y: Tensor) -> Tensor:
    """True for the readings that a robust model discounts unseen: marks, and those past a bound."""
    outside, marked = source.layout.outside_bounds(x, y), _marked(source, x, y)
    return outside if marked is None else outside | torch.as_tensor(marked, device=y.device)


def refuse_marked_readings(source: Source, x: Tensor, y: Tensor) -> None:
    if (marked := _marked(source, x, y)) is not None and marked.any():
        place = tuple(np.argwhere(marked)[0])
        remedy = "Set it to NaN, as by read_csv(..., na_values=[...]), or use robust=True."
        mark = np.broadcast_to(on_host(y.detach()), marked.shape)[place]
        raise mark_error(f"Among the readings, sensor {place[-1]}", mark, remedy)


@torch.no_grad()
def _usual(source: Source, x: Tensor) -> np.ndarray:
    """The least and the greatest values that the runs lead one to expect at `x`."""
    x = x.reshape(-1, x.shape[-1])
    x = x[x.isfinite().all(-1)]
    at, layout = source.at(x, clamp=True), source.layout
    reach = _REACH * at.variance.sqrt()
    ends = torch.stack([at.mean - reach, at.mean + reach])
    return on_host(layout.by_warp(layout.variable(x), ends, lambda warp: warp.inverse(ends)))
