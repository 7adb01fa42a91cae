"""Scaling the variance, by how well the readings predict one another."""

import torch
from torch import Tensor

from ..._tensors import spread_of

_TINY = 1e-30  # numerical: a member that is rebuilt exactly has no logarithm


def misfit_ratio(squares: Tensor, count: Tensor) -> Tensor:
    """mean z^2 (1 + 2 / N), from the sum of N readings' squared leave-one-out z-scores.

    The mean rests on N errors only, and 1 + 2 / N is about what Student's t adds for that.
    """
    count = count.clamp_min(1).to(squares.dtype)
    return squares / count * (1 + 2 / count)


def inflation(squares: Tensor, count: Tensor) -> Tensor:
    """That ratio, but at least one: readings from quiet places may say little about the others."""
    return misfit_ratio(squares, count).clamp_min(1.0)


def narrowing(ratio: Tensor, at_sensors: Tensor, in_field: Tensor) -> Tensor:
    """min(1, ratio)^b, the factor on the members' errors for readings with a small `ratio` (...).

    Whether quiet readings mean small errors elsewhere is for the members to say. Each has its own
    ratio `at_sensors`, and its squared error `in_field`, both (..., H). b is the slope of the
    second on the first, in logarithms, less its standard error. It is near one for rain, whose days
    differ in amplitude, and near zero for a plume that may pass between the sensors. Readings count
    as no quieter than the quietest member.
    """
    with torch.no_grad():
        logs = ((part + _TINY).log() for part in (at_sensors, in_field))
        x, y = (part - part.mean(-1, keepdim=True) for part in logs)
        size = x.square().sum(-1) + 1e-6  # members that are all alike say nothing
        slope = (x * y).sum(-1) / size
        scatter = (y - slope.unsqueeze(-1) * x).square().sum(-1) / max(x.shape[-1] - 2, 1)
        # In tenths, so that it is locally constant and the error bars' gradients are exact.
        slope = (10 * (slope - spread_of(scatter / size))).round().clamp(0, 10) / 10
    return torch.maximum(ratio, at_sensors.amin(-1)).clamp(_TINY, 1.0) ** slope
