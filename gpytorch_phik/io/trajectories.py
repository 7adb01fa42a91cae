"""Which snapshots follow one another by one step, and whether a stream has that step too."""

from typing import Any

import numpy as np
import torch

from .._derivatives import on_host
from .._tensors import listing
from ..labels import Coordinate, Labels
from ..labels.dates import pack, to_days
from ..labels.dimensions import Dimension, dimensions_of
from ..labels.readings import batch_of
from ..sources.runs import Runs
from .reader.cells import label_texts
from .reader.dates import as_times
from .reader.labelled import is_dated
from .run_labels import run_labels

_SLACK = 0.2  # of a step, which lets months of any length pass


def trajectory_numbers(trajectories: Any, runs: Runs) -> np.ndarray:
    """For each member, the number of its trajectory.

    One ends where the label in `trajectories` changes, or the time does not go on by one step.
    """
    ends = np.diff(_by_labels(trajectories, runs)) != 0
    if runs.times is not None:
        ends |= ~_are_steps(_intervals(runs), _step(runs))
        if ends.mean() >= 0.5:
            raise ValueError(
                "The snapshots' times must ascend in even steps, but most do not. Sort them with "
                "sortby, and put time last in member_dim. To go by their order alone, drop the "
                "coordinate of times."
            )
    return np.r_[0, ends.cumsum()]


def check_stream(labels: Labels | None, runs: Runs) -> None:
    """Refuse readings whose own times show a row missing or out of order, or another step."""
    batch = dimensions_of(batch_of(labels))
    timed = [j for j, dimension in enumerate(batch) if _dates_along(dimension)]
    if timed and timed[-1] != len(batch) - 1:
        raise ValueError(
            f"y must have its times last but for the sensors, got {batch[timed[-1]].name!r} before "
            f"{batch[-1].name!r}. Transpose it."
        )
    times = batch and (_dates_along(batch[-1]) or batch[-1].coords.get(batch[-1].name))
    if not times or times.values.dtype.kind not in "fiu" or len(times.values) < 2:
        return
    values = to_days(times.values, times.kind) if times.kind else times.values.astype(float)
    intervals = np.diff(values)
    if not _are_steps(intervals, step := np.median(intervals)).all():
        raise ValueError(
            "The times of y must ascend in even steps, those of the snapshots. Sort them, and add "
            "rows of NaN for the missing ones, as with y.asfreq() or y.reindex()."
        )
    if times.kind and runs.in_days and not _are_steps(step, _step(runs)):
        raise ValueError(
            f"The times of y are {24 * step:.6g} hours apart, and the snapshots "
            f"{24 * _step(runs):.6g}. Resample one of them to the other's step."
        )


def _dates_along(dimension: Dimension) -> Coordinate | None:
    """Its index if that holds dates, even as text, and else any coordinate of them."""
    index = dimension.coords.get(dimension.name)
    if index is not None and not index.kind and is_dated(dimension):
        read = as_times(index.values, "The index of y")
        values, kind = pack(read.labels[read.codes])
        index = index._replace(values=values, kind=kind)
    return next((c for c in (index, *dimension.coords.values()) if c and c.kind), None)


def _intervals(runs: Runs) -> np.ndarray:
    return np.diff(np.array(runs.times)[list(runs.kept)])


def _step(runs: Runs) -> float:
    return float(np.quantile(_intervals(runs), 0.5, method="lower"))


def _are_steps(intervals: Any, step: float) -> np.ndarray:
    """Never if the step is not positive."""
    return np.abs(intervals - step) < _SLACK * step


def _by_labels(trajectories: Any, runs: Runs) -> np.ndarray:
    """The number of each member's label in `trajectories`."""
    if trajectories is None:
        if runs.times is None and runs.labels and all(", " in label for label in runs.labels):
            raise ValueError(
                f"The runs lie along several dimensions (the first is {runs.labels[0]}), so pass "
                "trajectories, with a label for each snapshot. Time must be the last of them."
            )
        return np.zeros(len(runs.kept), dtype=int)
    values = on_host(trajectories) if torch.is_tensor(trajectories) else np.asarray(trajectories)
    names = np.array(label_texts(values.ravel()))
    if hasattr(trajectories, "dims"):
        own = run_labels(trajectories, trajectories.dims)
    else:
        is_series = hasattr(trajectories, "iloc") and trajectories.ndim == 1
        numbered = not is_series or type(trajectories.index).__name__ == "RangeIndex"
        own = None if numbered else label_texts(np.asarray(trajectories.index))
    if own is not None and runs.labels is not None:
        by_run, wanted = dict(zip(own, names, strict=True)), [runs.labels[i] for i in runs.kept]
        if len(by_run) < len(own) or not set(wanted) <= set(own):
            raise ValueError(
                f"trajectories must be labelled as the runs are, each once ({listing(wanted)}), "
                f"got {listing(own)}. To go by position, pass its values alone."
            )
        names = np.array([by_run[label] for label in wanted])
    elif len(names) == runs.given:
        names = names[list(runs.kept)]
    elif len(names) != len(runs.kept):
        raise ValueError(
            f"trajectories needs a label for each of the {runs.given} snapshots, got {len(names)}. "
            "For K trajectories of T steps each, pass np.repeat(range(K), T)."
        )
    numbers = np.unique(names, return_inverse=True)[1]
    if np.count_nonzero(np.diff(numbers)) != numbers.max():
        raise ValueError(
            "The snapshots of each trajectory must follow one another, but a label in trajectories "
            "comes back after another. Order the runs by trajectory, and then by time."
        )
    return numbers
