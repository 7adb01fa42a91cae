"""The slopes on a hybrid's covariates: fitting their priors, and reporting them."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._tensors import listing, pooled
from ..errors import warn
from ..gp.drift import VAGUE, Covariates, earned_scale, estimate, information
from ..gp.posterior import Posterior
from ..gp.readings import Readings
from ..sources import Source

_HIDDEN = 1e8  # a slope's variance over the constant's alone, beyond which nothing tells of it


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


def loosen(scale: Tensor, source: Source, readings: Readings) -> None:
    """Set the priors' `scale` (..., J) so that the slopes are all but free."""
    squares, shape = readings.residual.square() / source.scales(), scale.shape[:-1]
    total, count = pooled(squares.nansum(-1), shape), pooled(squares.isfinite().sum(-1), shape)
    scale.copy_(VAGUE * (total / count.clamp_min(1)).clamp_min(1).unsqueeze(-1))


def settle(
    scale: Tensor, covariates: Covariates, without: Posterior, joined: Callable[[Tensor], Tensor]
) -> None:
    """Set it to what the readings favour. `joined` adds up any patches."""
    gram, moment = map(joined, information(covariates, without))
    scale.copy_(earned_scale(gram, moment, scale.shape[:-1]))
    least = torch.atleast_2d(estimate(gram, moment)[1]).flatten(0, -2).amin(0)
    unseen = least[:-1] * gram[..., -1, -1].max() > _HIDDEN
    if names := [name for name, flag in zip(covariates.names, unseen, strict=True) if flag]:
        warn(
            f"The sensors cannot tell the slope of {listing(names)}, since that does not vary "
            "among them, or only as other covariates do. Add sensors where it differs."
        )
