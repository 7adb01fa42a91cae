"""A model's training data and noise, from the sensors and readings that it is given."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._derivatives import outside_vmap, tracked
from .._tensors import as_tensor, broadcast, compact, listing
from ..gp.observations.readings import observed_readings
from ..io.parameters import parameter_rows
from ..io.reader.points import LabelledPositions, read_positions
from ..io.reader.pooling import refuse_pooling
from ..io.reader.quantities import Quantity
from ..io.reader.values import at_points, between_points
from ..labels import Labels
from ..sources import Source


class TrainingData(NamedTuple):
    """A model's own copies of its data."""

    x: Tensor  # (..., N, d)
    y: Tensor  # (..., N)
    labels: Labels | None  # Those of y's dimensions; see labels/readings.py.
    moved: bool = False  # Whether the readings came in another order than the sensors.
    table: Any = None  # What the sensors were given as, in which columns are looked up.

    @property
    def read_x(self) -> Tensor:
        """The sensors that have a reading in any batch element, (..., n, d)."""
        missing = outside_vmap(self.y.isnan())
        if not missing.any() or missing.all():
            return self.x
        return self.x[..., ~missing.reshape(-1, missing.shape[-1]).all(0), :]


def as_data(source: Source, x: Any, y: Any) -> TrainingData:
    """A model's data from its arguments `train_x` and `train_y`."""
    sensors = read_sensors(source, x)
    rows = sensors.rows or parameter_rows(source.layout, sensors.x)
    data = with_readings(source, sensors, y, rows)
    refuse_pooling(sensors, data.y, "train_x")
    return data


def read_sensors(source: Source, x: Any) -> LabelledPositions:
    """The positions and labels of the sensors. None stands for no sensors."""
    return read_positions(source, [] if x is None else x, "train_x")


def with_readings(
    source: Source, sensors: LabelledPositions, y: Any, labels: Labels | None
) -> TrainingData:
    """Match the readings `y` to the sensors, check both, and copy them.

    `labels` are the sensors' rows, preceded by the dimensions of the batch if those are known.
    """
    x, count = sensors.x, sensors.x.shape[-2]
    quantity = Quantity(source.layout, x, timed=True)
    y, labels, _, moved = at_points(y, "train_y", quantity, labels, count, sensors.given)
    y = torch.atleast_1d(as_tensor([] if y is None else y, "train_y", x.device))
    if count != 1 and y.shape[-2:] == (count, 1):
        y = y.squeeze(-1)
    if y.shape[-1] != count:
        raise ValueError(
            f"train_y must have shape (..., {count}), one reading for each row of train_x, got "
            f"{tuple(y.shape)}. Batch dimensions go first."
        )
    check_batches(train_x=x.shape[:-2], train_y=y.shape[:-1], ensemble=source.batch_shape)
    if outside_vmap(y.isinf()).any():
        infinite = listing(y.isinf().nonzero()[:, -1].unique().tolist())
        raise ValueError(
            f"train_y is infinite at sensors {infinite}. Use NaN for a missing reading."
        )
    if count:
        source.check_sensors(x, observed_readings(y))
    x = x if tracked(x) else compact(x, 2).clone().expand(x.shape)
    return TrainingData(x, y if tracked(y) else y.clone(), labels, moved, sensors.given)


def as_noise(source: Source, noise: Any, data: TrainingData) -> Any:
    """`noise` as the likelihood takes it. It may be NaN where the reading is missing."""
    if hasattr(noise, "iloc") and set(noise.index) == set(source.layout.names):
        return dict(noise)  # A Series with one variance for each variable of a stack.
    if noise is None or isinstance(noise, Mapping):
        return noise
    x, y, labels, moved, table = data
    quantity = Quantity(source.layout, x, variance=True)
    found = at_points(noise, "noise", quantity, labels, y.shape[-1], table)
    noise = found.values
    noise = torch.atleast_1d(as_tensor(noise, "noise", y.device))
    if noise.shape[-1] in (1, x.shape[-2]):
        _refuse_a_matrix(noise, x, y)
    check_noise(noise, x, y)
    found.unless_in_doubt(moved, "noise")
    if noise.isnan().any():
        return torch.where(noise.isnan() & y.isnan(), 0.0, noise)
    return noise


def as_noise_covariance(source: Source, matrix: Any, data: TrainingData) -> Tensor | None:
    """The matrix in the sensors' order. It may be NaN where a reading is always missing."""
    if matrix is None:
        return None
    name, count = "noise_covariance", data.y.shape[-1]
    found = between_points(matrix, name, Quantity(source.layout, variance=True), data.labels)
    values = as_tensor(found.unless_in_doubt(data.moved, name), name, data.y.device)
    if values.shape[-2:] != (count, count):
        raise ValueError(
            f"{name} must have shape (..., {count}, {count}), a row and a column for each sensor, "
            f"got {tuple(values.shape)}. For independent errors, use noise."
        )
    check_batches(train_x=data.x.shape[:-2], train_y=data.y.shape[:-1], noise=values.shape[:-2])
    unused = torch.atleast_2d(data.y.isnan()).flatten(0, -2).all(0)
    return values.masked_fill(values.isnan() & (unused | unused[:, None]), 0.0)


def check_noise(noise: Tensor, x: Tensor, y: Tensor) -> None:
    """Refuse variances whose shape does not fit the sensors `x` and the readings `y`."""
    if noise.shape[-1] not in (1, x.shape[-2]):
        raise ValueError(
            f"noise must be a scalar or have shape (..., {x.shape[-2]}), one variance for each "
            f"sensor, got {tuple(noise.shape)}."
        )
    check_batches(train_x=x.shape[:-2], train_y=y.shape[:-1], noise=noise.shape[:-1])


def _refuse_a_matrix(noise: Tensor, x: Tensor, y: Tensor) -> None:
    """Refuse noise (N, N) or (N, 1), unless the data has a batch of N to explain the rows."""
    count = x.shape[-2]
    if (
        count > 1
        and noise.shape[-2:-1] == (count,)
        and count not in (*y.shape[-2:-1], *x.shape[-3:-2])
    ):
        raise ValueError(
            f"noise of shape {tuple(noise.shape)} would make a batch of {count} models. For one "
            "variance for each sensor, drop its last dimension, or pass a covariance matrix "
            "as noise_covariance."
        )


def check_batches(**shapes: tuple[int, ...]) -> None:
    """Refuse batch shapes that do not broadcast. The keywords name them in the error."""
    try:
        broadcast(*shapes.values())
    except RuntimeError:
        listed = ", ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items())
        raise ValueError(f"The batch dimensions must broadcast, got {listed}.") from None
