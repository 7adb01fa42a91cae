"""Readings that are only limits, by expectation propagation.

Each limit is replaced by a Gaussian pseudo-reading, with a value and a precision. The cavity
distribution is the reading's prediction from all the others. The pseudo-reading is chosen so that
it gives the cavity the mean and the variance of the cavity cut off at the limit. Each depends on
the others, so all are updated together, with damping, until they settle.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..._progress import progress_bar
from ..covariances.base import Covariance
from ..observations.readings import Readings
from .posterior import Conditioning, Posterior

# Numerical.
_STEPS = 200
_SETTLED = 0.25  # of a spread. A move of that size adds 3% to the expected error.
_VAGUEST = 1e8  # a pseudo-reading's variance, over that of its cavity


def expectation_propagation(
    prior: Covariance,
    readings: Readings,
    condition: Conditioning,
    tolerance: float,
) -> Posterior:
    """The posterior, once no pseudo-reading would move its value by `tolerance` of its spread."""
    noise = replace(readings.noise, sides=None)
    limit = readings.residual
    sides = readings.noise.sides
    if sides is None or not (censored := (sides != 0) & ~limit.isnan()).any():
        return condition(prior, readings._replace(noise=noise))
    # Each pseudo-reading starts at its limit, with the variance that the prior gives that reading.
    first = (prior.diagonal(readings.sensors) + noise.variances).where(censored, 1.0)
    first = first.where(first > 0, prior.source.scale_at(readings.sensors.x))
    precision, value, step, last = 1 / first, limit.nan_to_num(), 0.8, math.inf
    with progress_bar("Settling the limits", " steps") as bar:
        for _ in range(_STEPS):
            pseudo_variances = torch.where(censored, 1 / precision, 0.0)
            replaced = readings._replace(
                residual=value.where(censored, limit),
                noise=noise.with_pseudo_readings(pseudo_variances),
            )
            posterior = condition(prior, replaced)
            # The cavities are the leave-one-out predictions, less the pseudo-readings' variances.
            error, variance = (part.nan_to_num() for part in posterior.leave_one_out())
            variance = torch.maximum(
                variance - pseudo_variances, 1e-14 * torch.maximum(first, pseudo_variances)
            )
            mean = value - error
            new_precision, new_value = _pseudo_reading(
                mean, variance.sqrt(), limit.nan_to_num(), sides
            )
            old, new = (
                _effect(mean, variance, *s)
                for s in ((precision, value), (new_precision, new_value))
            )
            change = float((new - old).detach().abs().where(censored, 0.0).max())
            if change < tolerance:
                return posterior
            if change > last:  # it oscillates, so damp it more
                step = max(0.7 * step, 0.05)
            last = change
            kept, taken = (1 - step) * precision, step * new_precision
            precision = (kept + taken).where(censored, 1.0)
            value = ((kept * value + taken * new_value) / precision).where(censored, 0.0)
            bar.update()
    if change > _SETTLED:
        raise ValueError(
            f"The censored readings did not settle: a further step would move one by {change:.2g} "
            "of its spread. Check that the limits agree with the other readings, and state a noise."
        )
    return posterior


def _pseudo_reading(
    mean: Tensor, spread: Tensor, limit: Tensor, sides: Tensor
) -> tuple[Tensor, Tensor]:
    """The precision and the value that turn N(mean, spread^2) into its truncation's moments."""
    inside = (sides * (mean - limit) / spread).clamp(-300, 7)
    hazard = math.sqrt(2 / math.pi) / torch.special.erfcx(-inside / math.sqrt(2))
    drop = (hazard * (hazard + inside)).clamp_min(1 / _VAGUEST)  # the share of the variance
    start = torch.where(inside > 0, mean, limit + sides * spread * inside)
    return drop / (1 - drop) / spread.square(), start + sides * spread / (hazard + inside)


def _effect(mean: Tensor, variance: Tensor, precision: Tensor, value: Tensor) -> Tensor:
    """The move of the mean and the new spread, both over the old spread."""
    left = 1 / (1 + variance * precision)
    return torch.stack([(1 - left) * (value - mean) * variance.rsqrt(), left.sqrt()])
