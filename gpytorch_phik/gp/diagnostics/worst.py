"""Naming the one reading that clearly fits worst."""

import math

import torch
from scipy.special import stdtrit
from torch import Tensor

from ..inference.posterior import Posterior

# Tolerances of the two tests that a sensor must pass to be named as the suspect.
_SIGNIFICANCE = 0.01  # the chance that any sound sensor would stand out as far as it does
_ODDS = 20.0  # how much likelier a fault must be in it than in any sensor correlated with it


def worst_reading(posterior: Posterior, errors: Tensor | None) -> Tensor:
    """(...): the reading whose removal explains most of the misfit, or -1 if that is not clear.

    Removing reading i lowers r' A^-1 r by z_i^2, and what remains estimates the scale of the error
    bars. z_i over that scale is the externally studentised residual, which follows Student's t even
    if all the error bars are too narrow. The largest is tested with a Bonferroni correction.

    `errors` (..., N) are those of `Posterior.left_out` without groups, if they are at hand.
    """
    solver, residual = posterior.solver, posterior.readings.residual
    errors = posterior.leave_one_out()[0] if errors is None else errors
    errors = errors.where(posterior.readings.noise.measured(~errors.isnan()), math.nan)
    variance = solver.leave_one_out(residual)[1].masked_fill(~solver.observed, math.nan)
    squares = (errors.square() / variance).nan_to_num(0.0)
    worst, index = squares.max(-1, keepdim=True)
    count = (~errors.isnan()).sum(-1, keepdim=True)
    others = (count - 1).clamp_min(1)
    scale = ((solver.quadratic(residual).unsqueeze(-1) - worst) / others).clamp_min(1.0)
    tail = _SIGNIFICANCE / 2 / count.clamp_min(1).cpu().numpy()
    stands_out = worst > scale * errors.new_tensor(stdtrit(others.cpu().numpy(), tail)).square()

    # A fault also shows in the errors that are correlated with its own. If one of those explains
    # the misfit almost as well, the two sensors cannot be told apart.
    chosen = torch.zeros_like(errors).scatter_(-1, index, 1.0)
    worst_variance = variance.expand(errors.shape).gather(-1, index)
    correlation = solver.solve(chosen) * (variance * worst_variance).sqrt()
    close = worst - squares < 2 * math.log(_ODDS) * scale
    rivals = (correlation.abs() > 0.5) & close & (chosen == 0)
    return index.where(stands_out & ~rivals.any(-1, keepdim=True), -1)[..., 0]
