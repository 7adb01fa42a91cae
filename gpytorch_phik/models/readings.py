"""Checking the sensors and readings that a model is given."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .._tensors import as_tensor, broadcast, compact, listing, readable
from ..ensembles import Ensemble
from ..ensembles.inputs import as_inputs
from ..inference.posterior import observed_readings, place_sensors


def as_readings(ensemble: Ensemble, x: Any, y: Any) -> tuple[Tensor, Tensor]:
    """The model's own copies of sensors (..., N, d) and readings (..., N). None is no sensors."""
    _check_rows(x, y, "train_y")
    x = as_inputs(ensemble, [] if x is None else x, "train_x")
    y = torch.atleast_1d(as_tensor([] if y is None else y, "train_y", x.device))
    count = x.shape[-2]
    if count != 1 and y.shape[-2:] == (count, 1):
        y = y.squeeze(-1)
    if y.shape[-1] != count:
        raise ValueError(
            f"train_y must have shape (..., {count}), one reading for each row of train_x, got "
            f"{tuple(y.shape)}. Batch dimensions go first."
        )
    check_batches(train_x=x.shape[:-2], train_y=y.shape[:-1], ensemble=ensemble.batch_shape)
    if readable(y) and y.isinf().any():
        sensors = listing(y.isinf().nonzero()[:, -1].unique().tolist())
        raise ValueError(
            f"train_y is infinite at sensors {sensors}. Use NaN for a missing reading."
        )
    if count and not ensemble._lazy:
        with torch.no_grad():
            place_sensors(ensemble, x, observed_readings(y))
    x = x if x.requires_grad else compact(x, 2).clone().expand(x.shape)
    return x, y if y.requires_grad else y.clone()


def as_noise(ensemble: Ensemble, noise: Any, given_x: Any, y: Tensor) -> Any:
    """`noise` as the likelihood takes it. It may be NaN where the reading is missing."""
    if hasattr(noise, "iloc") and set(noise.index) == set(ensemble.variables):
        return dict(noise)
    if noise is None or isinstance(noise, Mapping):
        return noise
    _check_rows(given_x, noise, "noise")
    noise = as_tensor(noise, "noise", y.device)
    if readable(noise) and noise.shape[-1:] == y.shape[-1:] and noise.isnan().any():
        return torch.where(noise.isnan() & y.isnan(), 0.0, noise)
    return noise


def _check_rows(x: Any, values: Any, name: str) -> None:
    """Rows are matched by position, which is wrong for a table that was sorted on its own."""
    if hasattr(x, "iloc") and hasattr(values, "iloc") and not x.index.equals(values.index):
        ours, theirs = set(x.index), set(values.index)
        if ours == theirs and len(ours) == len(x):
            raise ValueError(
                f"{name} has the rows of train_x in another order. Pass "
                f"{name}.loc[train_x.index] to match them by label, or .to_numpy() by position."
            )


def check_noise(noise: Tensor, x: Tensor, y: Tensor) -> None:
    if noise.shape[-1] not in (1, x.shape[-2]):
        raise ValueError(
            f"noise must be a scalar or have shape (..., {x.shape[-2]}), one variance for each "
            f"sensor, got {tuple(noise.shape)}."
        )
    count = x.shape[-2]
    if (
        count > 1
        and noise.shape[-2:-1] == (count,)
        and count not in (*y.shape[-2:-1], *x.shape[-3:-2])
    ):
        raise ValueError(
            f"noise of shape {tuple(noise.shape)} would make a batch of {count} models. For one "
            "variance for each sensor, drop its last dimension, or take the diagonal of a "
            "covariance matrix; correlated noise is not supported."
        )
    check_batches(train_x=x.shape[:-2], train_y=y.shape[:-1], noise=noise.shape[:-1])


def check_batches(**shapes: tuple[int, ...]) -> None:
    try:
        broadcast(*shapes.values())
    except RuntimeError:
        found = ", ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items())
        raise ValueError(f"The batch dimensions must broadcast, got {found}.") from None
