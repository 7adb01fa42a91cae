"""The labels that a model keeps for its readings, and how they follow a change of sensors.

They are `Labels` without columns. Their `dims` are the dimensions of the batch followed by that of
the sensors, and their `coords` lie along these. Rows that are merely numbered have no coordinate.
"""

import numpy as np

from .coordinates import Coordinate
from .dimensions import UNNAMED, Dimension, as_labels, dimensions_of
from .labels import Labels


def appended(old: Labels | None, new: Labels | None) -> Labels | None:
    """The labels of `new`'s batch, at the `old` sensors followed by the `new` ones."""
    if not (old and new):
        return with_sensors(new, None)
    first, second = dimensions_of(old)[-1], dimensions_of(new)[-1]
    coords = {}
    for name, c in first.coords.items():
        other = second.coords.get(second.name if name == first.name else name)
        if other and other.kind == c.kind and other.values.dtype.kind == c.values.dtype.kind:
            coords[name] = c._replace(values=np.concatenate([c.values, other.values]))
    return with_sensors(new, as_labels([Dimension(first.name, coords)]))


def of_sensors(labels: Labels | None) -> Labels | None:
    """The labels without those of the batch."""
    return labels and as_labels(dimensions_of(labels)[-1:])


def with_sensors(labels: Labels | None, sensors: Labels | None) -> Labels | None:
    """The labels of the same batch at other sensors."""
    if labels is None:
        return sensors
    last = Dimension(UNNAMED, {}) if sensors is None else dimensions_of(sensors)[-1]
    return as_labels([*dimensions_of(labels)[:-1], last], _scalars(labels))


def at_rows(batch: Labels, rows: Labels | None) -> Labels:
    """The labels of a `batch`, followed by those of some points."""
    last = Dimension(UNNAMED, {}) if rows is None else dimensions_of(rows)[-1]
    return as_labels([*dimensions_of(batch), last])


def batch_of(labels: Labels | None) -> Labels:
    """The labels of the batch. An unnamed dimension is "time" if it holds dates, else "batch"."""
    if labels is None:
        return as_labels([])
    batch = dimensions_of(labels)[:-1]
    for j, (name, coords) in enumerate(batch):
        if name.startswith(UNNAMED):
            shown = "time" if name in coords and coords[name].kind else "batch"
            batch[j] = Dimension(shown, {shown if n == name else n: c for n, c in coords.items()})
    return as_labels(batch, _scalars(labels))


def during(batch: Labels, index: np.ndarray) -> Labels:
    """The labels of a `batch` of times at some `index`. For a scalar, the dimension goes."""
    name = batch.dims[0] if batch.dims and batch.dims[0] != "batch" else "time"
    dims = (name,) * index.ndim
    coords = {
        name if key == "batch" else key: c._replace(dims=dims, values=np.asarray(c.values[index]))
        if c.dims
        else c
        for key, c in batch.coords.items()
    }
    return Labels((), dims=dims, coords=coords)


def _scalars(labels: Labels) -> dict[str, Coordinate]:
    return {name: c for name, c in labels.coords.items() if not c.dims}
