"""Matching labelled readings and noise to the sensors, and to the times of a batch.

The labels of an array are kept as `Labels` without columns: `dims` are the batch's dimensions and
then the sensors', and `coords` lie along them. Rows that are merely numbered have no coordinate.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._tensors import as_array, listing
from ..labels import Labels
from ..labels.coordinates import Coordinate
from ..labels.dates import pack, unpack
from .run_labels import label_texts
from .xarray_coordinates import as_coordinate

UNNAMED = "_"  # starts the name of a dimension that has none


class _Axis(NamedTuple):
    name: str
    coords: dict[str, Coordinate]

    @property
    def indexed(self) -> bool:
        return self.name in self.coords

    def texts(self) -> Iterator[list[str]]:
        """The labels of its own index, and then of each coordinate that could identify a row."""
        for name in sorted(self.coords, key=lambda name: name != self.name):
            c = self.coords[name]
            if name == self.name or c.values.dtype.kind != "f":
                yield label_texts(unpack(c.values, c.kind))


def labels_of(data: Any) -> Labels | None:
    """The labels of a Series, a DataFrame or a DataArray. None for anything else."""
    if hasattr(data, "dims") and hasattr(data, "coords"):
        flat = {str(name): c for name, c in data.coords.items() if c.ndim < 2}
        coords = {name: as_coordinate(name, c.variable) for name, c in flat.items()}
        return Labels((), dims=tuple(map(str, data.dims)), coords=coords)
    if not hasattr(data, "iloc"):
        return None
    dims, coords = [], {}
    for number, index in enumerate(data.axes):
        name = str(index.name) if index.name is not None else f"{UNNAMED}{number}"
        dims.append(name + UNNAMED * (name in dims))
        values, kind = pack(np.asarray(index))
        if kind or not np.array_equal(values, np.arange(len(index))):
            coords[dims[-1]] = Coordinate((dims[-1],), values, {}, kind)
    return Labels((), dims=tuple(dims), coords=coords)


def sensor_labels(x: Any) -> Labels | None:
    """What identifies the rows of positions `x`: their index, and columns of distinct labels."""
    labels = labels_of(x)
    if labels is None or not labels.dims:
        return None
    axis = _axes(labels)[-min(2, len(labels.dims))]
    coords = dict(axis.coords)
    for name, column in x.items() if hasattr(x, "columns") else ():
        if column.dtype.kind not in "fb" and column.is_unique and str(name) != axis.name:
            values, kind = pack(np.asarray(column))
            coords[str(name)] = Coordinate((axis.name,), values, {}, kind)
    return Labels((), dims=(axis.name,), coords=coords)


def matched(data: Any, known: Labels | None, count: int, name: str) -> tuple[Any, Labels | None]:
    """`data` laid out as `known`, whose last dimension is the `count` sensors, and its labels.

    Dimensions are matched by name or by their labels, and the rest by their order. Further ones
    go in front. Anything without labels is returned as it is.
    """
    own = labels_of(data)
    if own is None or not own.dims:
        return data, known
    values, axes = as_array(data, name), _axes(own)
    if count != 1 and values.shape[-2:] == (count, 1):
        values, axes = values[..., 0], axes[:-1]
    targets = [_Axis(UNNAMED, {})] if known is None else _axes(known)
    places = _places(axes, targets, values.shape, name)
    for j, place in places.items():
        if values.shape[j] > 1 or count == 1:
            size = count if place == len(targets) - 1 else None
            order = _order(axes[j], targets[place], values.shape[j], size, name)
            values = values if order is None else values.take(order, j)
    further = [j for j in range(len(axes)) if j not in places]
    values = values.transpose(*further, *sorted(places, key=places.__getitem__))
    first = 0 if further else min(places.values())
    lacking = [t - first for t in range(first, len(targets)) if t not in places.values()]
    values = np.expand_dims(values, [len(further) + t for t in lacking])
    for j, place in places.items():  # where nothing was known, the data's own labels now hold
        targets[place] = targets[place] if targets[place].coords else axes[j]
    dates = {key: c for key, c in own.coords.items() if not c.dims and c.kind}
    return values, _joined([*(axes[j] for j in further), *targets], dates)


def of_sensors(labels: Labels | None) -> Labels | None:
    """The labels without those of the batch."""
    return labels and _joined(_axes(labels)[-1:], {})


def with_sensors(labels: Labels | None, sensors: Labels | None) -> Labels | None:
    """The labels of the same batch at other sensors."""
    if labels is None:
        return sensors
    last = _Axis(UNNAMED, {}) if sensors is None else _axes(sensors)[-1]
    return _joined(
        [*_axes(labels)[:-1], last], {n: c for n, c in labels.coords.items() if not c.dims}
    )


def batch_of(labels: Labels | None) -> Labels:
    """The batch's dimensions and coordinates. An unnamed one is "time" if it holds dates."""
    axes = _axes(labels)[:-1] if labels else []
    for j, (name, coords) in enumerate(axes):
        if name.startswith(UNNAMED):
            plain = "time" if name in coords and coords[name].kind else "batch"
            axes[j] = _Axis(plain, {plain if key == name else key: c for key, c in coords.items()})
    return _joined(axes, {n: c for n, c in labels.coords.items() if not c.dims} if labels else {})


def _axes(labels: Labels) -> list[_Axis]:
    coords = labels.coords.items()
    return [_Axis(dim, {n: c for n, c in coords if c.dims == (dim,)}) for dim in labels.dims]


def _joined(axes: list[_Axis], coords: dict[str, Coordinate]) -> Labels:
    dims: list[str] = []
    for axis in axes:
        dims.append(axis.name + UNNAMED * (axis.name in dims or axis.name in coords))
        for name, c in axis.coords.items():
            coords.setdefault(dims[-1] if name == axis.name else name, c._replace(dims=(dims[-1],)))
    return Labels((), dims=tuple(dims), coords=coords)


def _places(
    axes: list[_Axis], targets: list[_Axis], shape: tuple[int, ...], name: str
) -> dict[int, int]:
    """For each axis that has one, the number of its target."""
    places: dict[int, int] = {}
    for alike in (_same_name, _same_labels):
        for t in reversed(range(len(targets))):
            free = [j for j in range(len(axes)) if j not in places and t not in places.values()]
            found = [j for j in free if alike(axes[j], targets[t])]
            if len(found) > 1:
                raise ValueError(
                    f"{name} has the same labels along two dimensions, as a covariance matrix "
                    "has. Give one value for each sensor; correlated noise is not supported."
                )
            places |= dict.fromkeys(found, t)
    last = axes[-1].coords.get(axes[-1].name)
    if not places and len(shape) > 1 and shape[-1] == shape[-2] and last and last.kind:
        raise ValueError(
            f"{name} is square and has times along its last dimension, which is the sensors'. "
            "Transpose it, or label the rows of the positions as its sensors are labelled."
        )
    rest = [j for j in reversed(range(len(axes))) if j not in places]
    open_ = [t for t in reversed(range(len(targets))) if t not in places.values()]
    return places | dict(zip(rest, open_, strict=False))


def _same_name(a: _Axis, b: _Axis) -> bool:
    return a.name == b.name and not a.name.startswith(UNNAMED)


def _same_labels(a: _Axis, b: _Axis) -> bool:
    return any(set(own) == set(other) for own in a.texts() for other in b.texts())


def _order(axis: _Axis, target: _Axis, size: int, count: int | None, name: str) -> list[int] | None:
    """Which entry of `axis` belongs at each place of `target`. None if they are in order."""
    pairs = [(own, other) for own in axis.texts() for other in target.texts()]
    both = axis.indexed and target.indexed
    for number, (own, other) in enumerate(pairs):
        if own == other and (number == 0 or len(set(own)) == len(own)):
            return None
        if sorted(own) == sorted(other) and len(set(own)) == len(own):
            place = {label: j for j, label in enumerate(own)}
            return [place[label] for label in other]
        if both and set(own) & set(other):
            break
    what = "the readings' batch" if count is None else "the sensors"
    for own, other in pairs:
        words = not all(label.isdigit() for label in own)
        if both or (words and set(own) & set(other)):
            lacking, extra = (sorted(set(a) - set(b)) for a, b in ((other, own), (own, other)))
            raise ValueError(
                f"The labels of {name} do not match those of {what} one to one: it lacks "
                f"[{listing(lacking)}], and has [{listing(extra)}] besides. Select or reindex it, "
                "with NaN for a missing reading, or pass .to_numpy() to match by position."
            )
    numbers = [str(j) for j in range(size)]
    for one in (axis, target):  # sorted on its own, or numbered anew: there is no telling which
        if one.indexed and (own := next(one.texts())) != numbers and set(own) == set(numbers):
            raise ValueError(
                f"{name} has the rows of train_x in another order. Pass {name}.loc[train_x.index] "
                "to match them by label, or .to_numpy() by position."
            )
    return None
