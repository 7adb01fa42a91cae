"""The slopes on a hybrid's covariates: their estimates, and whether the sensors see them."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._tensors import listing
from ..errors import warn
from ..gp.drift import Covariates, estimate, information
from ..gp.posterior import Posterior
from ..gp.readings import Readings
from ..sources import Source

_HIDDEN = 1e8  # numerical: a slope's variance over the constant's, beyond which nothing tells of it


class Slope(NamedTuple):
    """In the field's units over the covariate's, (...) each."""

    mean: Tensor
    stddev: Tensor


def slopes(covariates: Covariates, without: Posterior) -> dict[str, Slope]:
    """By name, under the posterior of a prior that lacks them."""
    mean, variance = (part[..., :-1] for part in estimate(*information(covariates, without)))
    unit = without.source.scales().sqrt() / covariates.spread.to(mean)
    both = (mean * unit).unbind(-1), (variance.sqrt() * unit).unbind(-1)
    return dict(zip(covariates.names, map(Slope, *both), strict=True))


def warn_of_unseen_slopes(covariates: Covariates, readings: Readings, source: Source) -> None:
    """Name the covariates that, among the sensors, are constant or follow from the others."""
    fields = covariates.at(source, readings.sensors.x) * readings.observed.unsqueeze(-1)
    gram = fields.mT @ fields
    variance = torch.atleast_2d(estimate(gram, gram[..., -1])[1]).flatten(0, -2).amin(0)
    unseen = variance[:-1] * gram[..., -1, -1].max() > _HIDDEN
    if names := [name for name, flag in zip(covariates.names, unseen, strict=True) if flag]:
        warn(
            f"The sensors cannot tell the slope of {listing(names)}, since that does not vary "
            "among them, or only as other covariates do. Add sensors where it differs."
        )
