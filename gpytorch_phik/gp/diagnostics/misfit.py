"""Readings that a prior does not account for."""

import torch
from scipy.special import chdtri
from torch import Tensor

from ..._tensors import listing, nanmedian
from ...errors import warn
from ..covariances.base import LowRank
from ..fitting.held_out import HeldOutMembers
from ..inference.low_rank import LowRankPosterior
from ..inference.posterior import Posterior
from ..observations.noise import StatedNoise

# Tolerances of the warnings, on which no result depends.
_RARE = 1e-6  # the chance with which sound readings may exceed the chi-squared limit
_FAR = 50.0  # spreads of the runs, beyond which readings are probably in other units
_RULED_OUT, _UNEXPLAINED = 10.0, 6.0  # standard deviations of the prior, and of the noise
_ROUNDING = 1e-6  # of the mean
_CHI2_MEDIAN = 0.455


def warn_of_contradiction(posterior: LowRankPosterior) -> bool:
    """Warn if the readings fit the prior far worse than any member does. Say whether they do."""
    solver, source, readings = posterior.solver, posterior.source, posterior.readings
    count = int(solver.observed.sum(-1).max())
    distance, allowed = solver.quadratic(readings.residual), float(chdtri(max(count, 1), _RARE))
    if not isinstance(readings.noise, StatedNoise):  # a regulariser is only roughly the noise
        allowed += 3 * max(count - source.rank, 0)
    if not (distance > allowed).any():
        return False
    if source.truncation or min(source.levels) < 3:
        worst = torch.full_like(distance, 4 * allowed)
    else:
        (worst,) = posterior.per_pattern(lambda part: [HeldOutMembers(part).distances()], [0])
    # Under heavy tails, the worst of k times as many draws lies up to k times as far out.
    further = max(distance.numel() / source.rank, 2.0)
    if not (wrong := distance > allowed + worst * further).any():
        return False
    elements = (
        listing(tuple(index) if len(index) > 1 else index[0] for index in wrong.nonzero().tolist())
        if wrong.dim()
        else ""
    )
    warn(
        f"The readings contradict the prior{elements and f' in the batch elements {elements}'}: "
        "they fit the ensemble far worse than any of its own members does. Check that readings "
        "and runs share their units and the order of their coordinates, and that the noise is "
        "large enough. If the simulator is biased, use HybridGP, which learns a correction."
    )
    return True


def warn_of_distance(posterior: Posterior) -> bool:
    """Warn if the readings are nowhere near the runs. Say whether that is so."""
    readings = posterior.readings
    squares = readings.residual.square() / posterior.source.scale_at(readings.sensors.x)
    squares = squares.where(readings.noise.measured(readings.observed), torch.nan)  # no limits
    distance = float(squares.nanmean(-1).nan_to_num().sqrt().max())  # NaN for an empty element
    if not distance > _FAR:
        return False
    warn(
        f"The readings lie {distance:.3g} times the ensemble's spread from its mean, so the "
        "correction must do all the work. Check that readings and runs share their units."
    )
    return True


def warn_of_unfitted(posterior: Posterior) -> bool:
    """Warn of readings that the prior rules out and the noise cannot explain. Say if there are any.

    Where all runs agree, the posterior keeps their value whatever is read.
    """
    sensors, residual, _, noise, _ = posterior.readings
    variance, stated = posterior.prior.diagonal(sensors), isinstance(noise, StatedNoise)
    # A low rank is bound to miss readings, and a learned noise is meant to. Otherwise none may be.
    strict = stated and not isinstance(posterior.prior, LowRank)
    suspects = (residual.square() > _RULED_OUT**2 * variance) | strict
    if not (suspects & (residual.square() > _UNEXPLAINED**2 * noise.variances * stated)).any():
        return False
    missed = posterior.misses()
    rounding = (_ROUNDING * sensors.mean).square()
    allowed = _allowed(posterior, variance, suspects)
    unfitted = suspects & (missed.square() > torch.maximum(allowed, rounding))
    unfitted &= (missed.abs() > residual.abs() / 2) | strict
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


def _allowed(posterior: Posterior, variance: Tensor, suspects: Tensor) -> Tensor:
    """The square of the largest miss that the noise explains, or that does not matter.

    A miss does not matter below a hundredth of the runs' spread, or a tenth if the noise is
    learned. A learned noise grows to hide a miss, so it counts only as far as the other readings
    bear it out. Where most are `suspects`, all have a say.
    """
    source, x, noise = posterior.source, posterior.readings.sensors.x, posterior.readings.noise
    if isinstance(noise, StatedNoise):
        scale = source.cheap_scale_at(x)
        scale = variance.amax(-1, keepdim=True) if scale is None else scale
        return _UNEXPLAINED**2 * noise.variances + 0.01**2 * scale
    scale, errors = source.anchored(x).scale_at(x), posterior.leave_one_out()[0]
    few = 2 * suspects.sum(-1, keepdim=True) < (~errors.isnan()).sum(-1, keepdim=True)
    errors = errors.where(~(suspects & few), torch.nan)
    typical = nanmedian(errors.square() / scale, -1) / _CHI2_MEDIAN
    borne_out = torch.minimum(noise.variances / scale, typical.clamp_max(0.1))
    return scale * (_UNEXPLAINED**2 * borne_out + 0.1**2)
