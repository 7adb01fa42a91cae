"""Finding the readings that are more likely faulty than sound.

The prior may be wrong too, so `fault_search` is tried with several nuggets, and several sizes of a
hybrid's correction. It judges groups of neighbours. A station that is always off agrees with
itself, so the same search also judges each station's mean as one reading.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ..._limits import per_block
from ..._tensors import broadcast
from ..covariances.base import Covariance
from ..fitting.localization import why_not_learnable
from ..fitting.nuggets import nuggets
from ..inference.posterior import Conditioning
from ..linalg.gaps import only_gaps_vary
from ..observations.noise import StatedNoise
from ..observations.readings import Readings
from .fault_items import ItemMeans, arrange_items

# Priors.
_DOUBT = 5.0  # the log odds against a stated noise being too small
_SLOPE = 1.0  # and against each decade of nugget beyond what the members need
_FALSE_ALARMS = 0.01  # the share of sound fields in which a fault may be found
_LEAST_NEEDED = 1e-5  # a nugget up to this is free, whatever the members need
# Numerical.
_NUMBERS_PER_TIME = 2**17  # of a record with gaps: a group's matrix for each nugget


# Gives the faulty readings (..., N). It may be told which elements (...) of the batch matter, and
# can then skip the others.
FaultSearch = Callable[[Tensor | None], Tensor]


def deferred_search(
    prior: Covariance, readings: Readings, condition: Conditioning, known: Tensor
) -> FaultSearch:
    """`find_faults` for later, together with the faults that are `known` already."""

    def faults(elements: Tensor | None) -> Tensor:
        batched = prior.batch_shape or readings.noise.batch_shape or readings.sensors.x.dim() > 2
        if elements is None or batched or not elements.dim():
            return known | find_faults(prior, readings, condition)
        residual, faulty = readings.residual[elements], known.clone()
        chosen = readings._replace(residual=residual, batch_shape=residual.shape[:-1])
        faulty[elements] |= find_faults(prior, chosen.without(residual.isnan()), condition)
        return faulty

    return faults


@torch.no_grad()
def find_faults(
    prior: Covariance,
    readings: Readings,
    condition: Conditioning,
) -> Tensor:
    """(..., N), true for the faulty ones.

    A limit that the sound readings contradict is judged as a reading at that limit.
    """
    sensors, residual, _, noise, _ = readings
    if noise.sides is None:
        return _among_values(prior, readings)
    values = readings._replace(noise=replace(noise, sides=None))
    measured = values.without(noise.sides != 0)
    others = condition(prior, measured.without(_among_values(prior, measured)))
    possible = noise.sides * (others.moments(sensors)[0] - residual) > 0
    return _among_values(prior, values.without(possible))


def _among_values(prior: Covariance, readings: Readings) -> Tensor:
    """Single faults go first, since one of them would spoil its station's mean."""
    shape = broadcast(readings.residual.shape[:-1], readings.batch_shape, prior.batch_shape)
    readings = readings._replace(batch_shape=shape)
    shared = only_gaps_vary(readings.observed, readings.noise.variances, readings.sensors.x)
    at_once = per_block(_NUMBERS_PER_TIME, readings.residual.device)
    if shared and prior.batch_shape.numel() == 1 and shape.numel() > at_once:
        # Each pattern of gaps has groups and matrices of its own, so few are held at once.
        parts = []
        for y in readings.residual.expand(*shape, -1).flatten(0, -2).split(at_once):
            times = readings._replace(residual=y, batch_shape=y.shape[:-1]).without(y.isnan())
            parts.append(_among_values(prior, times).flatten())
        return torch.cat(parts).view(*shape, -1)
    single = _judged(prior, readings, by_station=False)
    stations = _judged(prior, readings.without(single), by_station=True)
    if not stations.any():
        return single
    return stations | _judged(prior, readings.without(stations), by_station=False)


def _judged(prior: Covariance, readings: Readings, by_station: bool) -> Tensor:
    """(..., N): the faults among the readings, or the readings of the faulty stations."""
    rows, owner = arrange_items(prior, readings, by_station)
    faulty = owner.new_zeros(*readings.batch_shape, readings.size, dtype=torch.bool)
    if not (rows >= 0).any():
        return faulty
    grid = nuggets(readings.residual, 1, -7, 0)
    entries = readings.batch_shape.numel() * (rows.shape[-2] * rows.shape[-1]) ** 2
    step = per_block(4 * entries, rows.device)
    parts = [ItemMeans(prior, readings, some_groups, grid) for some_groups in rows.split(step)]
    needed, margin = (
        grid.new_zeros(2) if why_not_learnable(prior.source) else _from_members(parts, grid)
    )
    decades = (grid / needed.clamp_min(_LEAST_NEEDED).unsqueeze(-1)).log10().round()
    decades = decades.clamp_min(0).movedim(-1, 0)
    costs = _SLOPE * decades + _DOUBT * isinstance(readings.noise, StatedNoise) * (decades > 0)
    for part in parts:
        faulty |= part.faults(costs, margin)
    return faulty.gather(-1, owner.clamp_min(0).expand(faulty.shape)) & (owner >= 0)


def _from_members(parts: list[ItemMeans], grid: Tensor) -> tuple[Tensor, Tensor]:
    """The nugget under which held-out members are most probable, and a margin, (...) each.

    The margin is the further log odds that a fault needs, so that only `_FALSE_ALARMS` of the
    members would get one. That matters where the field has heavy tails, as rain does. Tens of
    members do not show such a quantile, so it is taken from an exponential tail of the top quarter.
    """
    totals, gains = [], []
    for part in parts:
        none, one = (torch.cat(scores, dim=-1) for scores in zip(*part.members(), strict=True))
        totals.append(none.sum((1, -1)))
        gain = one.amax(0) - none.amax(0)
        gains.append(gain.where(part.seen.any(-1, keepdim=True), -math.inf).amax(0))
    every = torch.stack(gains).amax(0).nan_to_num(0.0, 0.0, 0.0)
    count = max(every.shape[-1] // 4, 2)
    top = every.topk(count + 1).values
    scale = top[..., :-1].mean(-1) - top[..., -1]
    margin = top[..., -1] + scale * math.log(count / every.shape[-1] / _FALSE_ALARMS)
    return grid[torch.stack(totals).sum(0).argmax(0)], margin.clamp_min(0.0)
