"""Values that belong to single points, such as a station's true height: `sensor_covariates`."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._tensors import as_tensor, listing, to_work
from ..gp.covariances.drift import Covariates
from ..io.reader.frames import column_of
from ..io.reader.points import LabelledPositions
from ..io.reader.pooling import refuse_pooling
from ..io.reader.quantities import Quantity
from ..io.reader.values import at_points
from ..labels import Labels
from ..labels.gaps import refuse_marks
from ..sources import Source
from .readings import TrainingData, check_batches


def names_in(given: Any) -> list[str]:
    """The names in a user's `sensor_covariates`, which may be None."""
    if given is None:
        return []
    if not (isinstance(given, Mapping) and all(isinstance(name, str) for name in given)):
        raise TypeError(
            'sensor_covariates must be a dict of names and values, as {"height": values}, or of '
            'names and columns of the table of positions, as {"height": "elevation"}.'
        )
    return list(given)


def looked_up(given: Any, table: Any) -> dict[str, Any]:
    """A user's `sensor_covariates`, with the columns of the `table` in place of their names."""
    return {
        name: column_of(table, given[name], f"sensor_covariates[{name!r}]")
        if isinstance(given[name], str)
        else given[name]
        for name in names_in(given)
    }


def covariates_of_sensors(
    source: Source,
    covariates: Covariates | None,
    given: Any,
    sensors: LabelledPositions,
    data: TrainingData,
) -> Tensor | None:
    """`covariates_at` the sensors. Rows that even these cannot tell apart must be of one time."""
    values = covariates_at(source, covariates, given, sensors, data.labels, data)
    if values is not None and values.dim() == sensors.x.dim() == 2:
        sensors = replace(sensors, x=torch.cat([to_work(sensors.x), values.nan_to_num()], dim=-1))
    refuse_pooling(sensors, data.y, "train_x")
    return values


def covariates_at(
    source: Source,
    covariates: Covariates | None,
    given: Any,
    points: LabelledPositions | None,
    labels: Labels | None,
    data: TrainingData | None = None,
) -> Tensor | None:
    """A user's `sensor_covariates` at n points, as `EnsembleAtPoints.knowing` takes them.

    Args:
        source, covariates: The model's.
        given: What the user passed.
        points: None stands for the whole field.
        labels: Those of the batch and the points.
        data: The readings, if the points are sensors. One that has none needs no value.
    """
    names = names_in(given)
    if unknown := [name for name in names if name not in (covariates.names if covariates else ())]:
        known = f"only {listing(covariates.names)}" if covariates else "none"
        raise ValueError(
            f"sensor_covariates has {listing(unknown)}, but the model was built with {known}."
        )
    if covariates is None:
        return None
    if points is None:
        if names:
            raise ValueError("sensor_covariates are the values at some points, so pass those too.")
        covariates.require_fields("A whole map")
        return None
    x = points.x
    if (lacking := [name for name in covariates.fieldless if name not in names]) and x.numel():
        raise ValueError(
            f"The model has no field of {listing(lacking)}, so these points need values of their "
            f"own: pass sensor_covariates={{{lacking[0]!r}: values}}. Or build the model with "
            f"covariates={{{lacking[0]!r}: field}} as well."
        )
    if not names:
        return None
    blank = to_work(x).new_full(x.shape[-2:-1], math.nan)
    columns = [blank] * len(covariates.names)
    for name in names:
        quantity = Quantity(source.layout, unit=covariates.stated_units.get(name, ""))
        column = _column(name, given[name], quantity, points, labels, data)
        columns[covariates.names.index(name)] = column
    batches = {name: c.shape[:-1] for name, c in zip(covariates.names, columns, strict=True)}
    check_batches(**{"positions": x.shape[:-2], **batches})
    return torch.stack(torch.broadcast_tensors(*columns), dim=-1)


def _column(
    name: str,
    values: Any,
    quantity: Quantity,
    points: LabelledPositions,
    labels: Labels | None,
    data: TrainingData | None,
) -> Tensor:
    """One covariate's values (..., n), all finite."""
    what, table, count = f"sensor_covariates[{name!r}]", points.given, points.x.shape[-2]
    y, moved = (None, False) if data is None else (data.y, data.moved)
    values = at_points(values, what, quantity, labels, count, table).unless_in_doubt(moved, what)
    values = to_work(torch.atleast_1d(as_tensor(values, what, points.x.device))).detach()
    values = values.squeeze(-1) if count != 1 and values.shape[-2:] == (count, 1) else values
    if values.shape[-1] != count:
        raise ValueError(
            f"{what} must have shape ({count},), one value for each point, got "
            f"{tuple(values.shape)}. A field on the nodes goes in covariates."
        )
    known = values.isfinite()
    if y is not None:
        check_batches(train_y=y.shape[:-1], sensor_covariates=values.shape[:-1])
    wrong = ~known if y is None else ~known & ~y.isnan()
    if wrong.any():
        rows = wrong.nonzero()[:, -1].unique().tolist()
        raise ValueError(
            f"{what} must be finite, but is not at {len(rows):,} of {count:,} points: rows "
            f"{listing(rows)}. Fill it in, or leave those points out."
        )
    used = values if y is None else values.where(~y[None].isnan().flatten(0, -2).all(0), math.nan)
    remedy = "Fill it in, or leave those points out."
    refuse_marks(used.cpu().numpy(), what, quantity.layout.accepted, remedy)
    # A sensor that was never read gets a typical value, which no result depends on.
    return values.where(known, values.where(known, math.nan).nanmean().nan_to_num())
