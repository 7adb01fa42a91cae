"""Finding the readings that are more likely faulty than sound.

The prior may be wrong too, so `fault_search` is tried with several further noises, and several
sizes of a hybrid's correction. Many readings are judged in groups of neighbours.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from .._tensors import broadcast
from ..sources import HeldProbe, Probe
from .covariance import Covariance
from .fault_search import search, without_the_worst
from .folds import folds, needed_nugget
from .learning import obstacle
from .noise import Stated
from .patches import Patches, partition
from .posterior import Posterior
from .readings import Readings, observed_readings

_NUGGETS = (0.0, 1e-5, 1e-4, 1e-3, 1e-2, 0.1, 1.0)  # of the runs' mean variance
_CORRECTIONS = (0.0, 1.0, 100.0)  # times a hybrid's own
_DOUBT = 5.0  # the log odds against a stated noise being too small
_SLOPE = 1.0  # and against each decade of noise beyond what the members need


@torch.no_grad()
def find_faults(
    prior: Covariance,
    readings: Readings,
    condition: Callable[[Covariance, Readings, None], Posterior],
) -> Tensor:
    """(..., N), true for the faulty ones.

    A limit that the sound readings contradict is judged as a reading at that limit.
    """
    sensors, residual, _, noise, _ = readings
    if noise.sides is None:
        return _among_values(prior, readings)
    measured = residual.where(noise.sides == 0, math.nan)
    values = readings._replace(residual=measured, noise=replace(noise, sides=None))
    sound = torch.where(_among_values(prior, values), math.nan, measured)
    others = condition(
        prior, values._replace(residual=sound, observed=observed_readings(sound)), None
    )
    possible = noise.sides * (others.moments(sensors)[0] - residual) > 0
    return _among_values(prior, values._replace(residual=torch.where(possible, math.nan, residual)))


def _among_values(prior: Covariance, readings: Readings) -> Tensor:
    source, (sensors, residual, _, noise, _) = prior.source, readings
    shape = broadcast(residual.shape[:-1], readings.batch_shape, prior.batch_shape)
    if residual.isnan().all():
        return residual.new_zeros(*shape, readings.size, dtype=torch.bool)
    groups, stated = (
        Patches(source, sensors.x, residual, len(shape), partition),
        isinstance(noise, Stated),
    )
    count, errors = groups.y.shape[-1], noise.map(groups.of)
    needed = residual.new_zeros((1,) * (len(shape) + 1))
    if not obstacle(source):
        needed = needed + needed_nugget(prior.terms[0], sensors.x, prior.batch_shape)
    nuggets = torch.stack([needed, *(torch.full_like(needed, size) for size in _NUGGETS)])
    beyond = (nuggets / needed.clamp_min(1e-5)).log10().clamp_min(0)
    costs = _SLOPE * beyond + _DOUBT * stated * (beyond > 0)
    further = torch.diag_embed(nuggets.unsqueeze(-1).expand(*nuggets.shape, count))
    found, margin, step = [], None, max(2**18 // (shape.numel() * count**2), 1)
    for run in (slice(start, start + step) for start in range(0, len(groups.y), step)):
        at = source.at(groups.x[run])
        unit = source.scale_at(at.x).sqrt().expand(at.shape)
        units, y = unit[..., None] * unit[..., None, :], groups.y[run] / unit
        own = errors.map(lambda part, _, run=run: part[run] if len(part) > 1 else part)  # type: ignore[misc]
        noises = own.matrix(count) * stated / units + further
        physics, *rest = (term.cross(at, at) / units for term in prior.terms)
        if margin is None:
            margin = _margin(prior.terms[0], at, noises, y.isfinite())
        priors = [physics + size * rest[0] for size in _CORRECTIONS] if rest else [physics]
        score, faulty = search(torch.cat([matrix + noises for matrix in priors]), y, margin)
        best = (score - torch.cat([costs] * len(priors))).argmax(0, keepdim=True)
        found.append(faulty.gather(0, best[..., None].expand(1, *faulty.shape[1:]))[0])
    return groups.spread(torch.cat(found), readings.size)


def _margin(physics: Covariance, at: Probe, noises: Tensor, observed: Tensor) -> Tensor:
    """The further log odds (...) that a fault needs, so that few held-out members would get one.

    That matters where the field has heavy tails, as rain does.
    """
    source = physics.source
    if obstacle(source):
        return noises.new_zeros(())
    unit, gains = source.scale_at(at.x).sqrt().expand(at.shape).unsqueeze(-1), []
    for kept, held in folds(at.features, source.levels):
        others = HeldProbe(at.x, at.mean, kept)
        matrix = physics.cross(others, others) / (unit * unit.mT)
        tried = (without_the_worst(matrix + noise, (held / unit).mT, observed) for noise in noises)
        none, one = (torch.stack(scores).amax(0) for scores in zip(*tried, strict=True))
        gains.append(one - none)
    every = torch.cat(gains, dim=-1).movedim(0, -1).flatten(-2).nan_to_num(0.0, 0.0, 0.0)
    return every.quantile(0.95, dim=-1).clamp_min(0.0)
