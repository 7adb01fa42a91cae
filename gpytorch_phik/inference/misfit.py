"""Readings that a model cannot follow."""

import math

import torch
from torch import Tensor

from .._tensors import listing
from ..errors import warn
from .posterior import Posterior


def warn_of_unfitted(posterior: Posterior, stated: bool) -> bool:
    """Warn of readings that the prior rules out and the noise cannot explain. Say if there are any.

    Where all runs agree, the posterior keeps their value whatever is read. A noise that was not
    `stated` grows to hide that, so it counts only as far as the other readings bear it out.
    """
    ensemble, sensors, residual = posterior.ensemble, posterior.sensors, posterior.residual
    variance, noise = posterior.prior.diagonal(sensors), posterior.noise
    # Beyond a low rank, readings that are missed are to be expected, and calibration covers them.
    ruled_out = (residual.square() > 100 * variance) | (stated and not posterior.low_rank)
    if not (ruled_out & (residual.square() > (36 * noise if stated else 0.0))).any():
        return False
    if stated and not ensemble._scale_is_free:
        scale = variance.amax(-1, keepdim=True)
    else:
        scale = ensemble._by_variable(ensemble._scales(), sensors.x)
    if stated:
        allowed = 36 * noise + 1e-4 * scale
    else:
        errors = Posterior._leave_one_out(posterior)[0].masked_fill(residual.isnan(), math.nan)
        typical = (errors.square() / scale).nanmedian(-1, keepdim=True).values / 0.455
        allowed = scale * (36 * torch.minimum(noise / scale, typical.clamp_max(0.1)) + 1e-2)
    missed = residual - posterior.moments(sensors)[0]
    unfitted = ruled_out & (missed.square() > torch.maximum(allowed, _rounding(posterior)))
    if posterior.low_rank or not stated:
        unfitted &= missed.abs() > residual.abs() / 2
    if not unfitted.any():
        return False
    worst = missed.abs().where(unfitted, 0.0).argmax()
    reading = (residual + sensors.mean).expand(missed.shape).flatten()[worst]
    warn(
        "The readings contradict the prior at sensors "
        f"{listing(unfitted.nonzero()[:, -1].unique().tolist())}, which the model cannot fit: it "
        f"gives {reading - missed.flatten()[worst]:.6g} where {reading:.6g} was read. The runs "
        "hardly vary there, or the readings disagree. Check these readings, their units, and that "
        "the noise is large enough. If the runs are wrong, use HybridGP without shaped=True."
    )
    return True


def _rounding(posterior: Posterior) -> Tensor:
    """The square of a difference that single precision could have made."""
    return (1e-6 * posterior.sensors.mean).square()
