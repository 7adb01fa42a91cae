"""The faulty readings of a record."""

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, cast

import torch
from torch import Tensor

from ..._tensors import nanmedian
from ...gp.diagnostics.faults import find_faults
from ...gp.inference.conditioning import condition
from ...gp.observations.noise import LearnedNoise, Noise
from ...gp.observations.readings import Readings
from ...gp.stations.record import StationPrior
from ...gp.stations.shared import SLOPE
from ...sources.marks import impossible_readings

if TYPE_CHECKING:
    from .model import StationGP


# Priors. A shift must stand out as a single faulty reading would, and last for a few readings.
_SHIFT, _SHORTEST = 4.0, 3
_BREAKS = 4.0  # twice the log of the odds that a sensor broke, and was not mended


def screen(model: "StationGP", times: Tensor | None = None) -> None:
    """Discount the faulty readings at these `times`, or at all, if the model is robust.

    Each station's median departure is judged as a reading of the lasting error, and what is left at
    each time as a reading of that time's own anomaly. For a sensor whose level has shifted, that
    median is of its sound part.
    """
    if (before := model.observations.discounted) is None:
        return
    if times is None:
        discounted = record_faults(model)()
    else:
        discounted = before.index_copy(0, times, record_faults(model, before)(times))
    model.observations = model.observations.with_faults(discounted)


@torch.no_grad()
def record_faults(model: "StationGP", known: Tensor | None = None) -> Callable[..., Tensor]:
    """What gives the faults (T, N) at some times. If others are `known`, no shift is sought."""
    prior, readings = cast(StationPrior, model._prior().detached()), model._readings(every=True)
    impossible = impossible_readings(model._source, readings.sensors.x, model.train_targets)
    return partial(_faults, prior, readings, impossible, known)


@torch.no_grad()
def _faults(
    prior: StationPrior,
    readings: Readings,
    impossible: Tensor,
    known: Tensor | None,
    times: slice | Tensor = slice(None),
) -> Tensor:
    departures = (readings.residual - SLOPE * prior.background).masked_fill(impossible, math.nan)
    if known is None:
        shifted = _shifted(prior, readings, departures)
        left_out, impossible = shifted, impossible | shifted
    else:  # A station that was always faulty is still judged by all its readings.
        left_out = known & (~known & readings.observed).any(0)
    lasting = _lasting(prior, readings, departures, left_out)
    stations = find_faults(prior.second, lasting, condition)
    anomalies = (departures - lasting.residual) / prior.amplitudes.unsqueeze(-1)
    anomalies = anomalies.masked_fill(impossible | stations, math.nan)[times]
    noise = readings.noise.map(lambda part, _: part[times] if part.dim() == 2 else part)
    single = find_faults(prior.first, as_readings(readings, anomalies, noise), condition)
    return impossible[times] | single | (stations & readings.observed[times])


def _lasting(
    prior: StationPrior, readings: Readings, departures: Tensor, left_out: Tensor
) -> Readings:
    """Each station's usual departure, as a reading of the lasting error."""
    departures = departures.masked_fill(left_out, math.nan)
    typical = nanmedian(departures, 1)
    usual = nanmedian(departures - typical, 0)[0] + typical.nanmedian()
    return as_readings(readings, usual, LearnedNoise(prior.offsets))


def _shifted(prior: StationPrior, readings: Readings, departures: Tensor) -> Tensor:
    """(T, N): the readings on the wrong side of a sudden and lasting change in a sensor's level.

    It shows in the errors with which the other stations predict that one. The sound side is the one
    whose level the lasting error explains better. Neighbours show the change too, so the clearest
    is taken first.
    """
    order, noise = prior.steps.argsort(), LearnedNoise(prior.noise)
    departures = departures[order]
    shifted = torch.zeros_like(departures, dtype=torch.bool)
    for _ in range(readings.size // 3 if len(order) >= 2 * _SHORTEST else 0):
        rest = departures.masked_fill(shifted, math.nan)
        level = as_readings(readings, rest.nanmean(0), LearnedNoise(prior.offsets))
        errors = condition(
            prior.first, as_readings(readings, rest - level.residual, noise)
        ).leave_one_out()[0]
        clearness, last, levels = _best_split(errors)
        if not clearness[(j := int(clearness.argmax()))] > _SHIFT:
            break
        error, variance = (part[j] for part in condition(prior.second, level).leave_one_out())
        early, late = (error + levels[:, j]).square() / variance
        is_late = torch.arange(len(order), device=order.device) > last[j]
        shifted[:, j] |= (is_late != (early - late > _BREAKS)) & ~rest[:, j].isnan()
    return shifted[order.argsort()]


def _best_split(errors: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The two successive levels (2, N) that best fit each column of `errors` (T, N).

    Before them come their difference over the scatter around them, and the first one's last row.
    """
    counts, sums = (~errors.isnan()).cumsum(0), errors.nan_to_num().cumsum(0)
    counts, sums = (torch.stack([part, part[-1] - part]) for part in (counts, sums))
    explained = (sums.square() / counts).sum(0).where(counts.amin(0) >= _SHORTEST, -math.inf)
    best, last = explained.max(0)
    levels = (sums / counts).gather(1, last.expand(2, 1, -1))[:, 0]
    scatter = (errors.square().nansum(0) - best) / (counts[0, -1] - 2)
    clearness = (levels[0] - levels[1]).abs() / scatter.clamp_min(0.0).sqrt()
    return clearness.nan_to_num(0.0), last, levels


def as_readings(readings: Readings, residual: Tensor, noise: Noise) -> Readings:
    """Other values at the same stations."""
    other = readings._replace(residual=residual, noise=noise, batch_shape=residual.shape[:-1])
    return other.without(residual.isnan())
