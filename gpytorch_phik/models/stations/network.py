"""A record's stations and noise as conditioning sees them: the same at all times."""

import math

import torch
from torch import Tensor

from ..._tensors import to_work
from ...ensemble import Ensemble, source_of
from ...gp.covariances.base import Sum
from ...gp.inference.conditioning import condition
from ...gp.inference.posterior import Posterior
from ...gp.observations.noise import Noise
from ...gp.observations.readings import Readings
from ...gp.stations.record import StationPrior
from ...sources import Layout, Source
from ..observations import Observations


def placed(observations: Observations, ensemble: Ensemble) -> Tensor:
    """(N,): false for a station that was never read, and lies where the runs have no values."""
    read = ~observations.y.isnan().all(0)
    return read if read.all() else read | ensemble.contains(observations.x)


def positions(observations: Observations, ensemble: Ensemble) -> Tensor:
    """The stations' positions (N, d). One that is not `placed` borrows another's."""
    x, usable = observations.x.detach(), placed(observations, ensemble)
    return x.where(usable.unsqueeze(-1), x[usable.byte().argmax()])


def typical_noise(observations: Observations, ensemble: Ensemble, given: Noise) -> Tensor:
    """The variance of e_t in the prior's units, which broadcasts to (N,), from the likelihood's."""
    source = source_of(ensemble)
    y, noise = observations.gaussian(source.layout, given)
    if noise.variances.dim() < 2:
        return noise.variances
    # Under a warp a stated noise depends on the reading, and each station takes its average.
    average = noise.variances.where(~y.isnan(), math.nan).nanmean(0)
    if not average.isnan().any():
        return average
    # One without readings takes that of a reading at the runs' mean.
    x = positions(observations, ensemble)
    usual = Observations(x, ensemble.untransform(source.at(x).mean, x))
    return average.where(~average.isnan(), usual.gaussian(source.layout, given)[1].variances)


def by_variable(layout: Layout, readings: Readings, stated: Noise) -> Tensor:
    """(V,): the `stated` variances, with its stations' mean noise for each warped variable."""
    variable, read = layout.variable(readings.sensors.x), readings.observed.any(0)
    parts = list(to_work(stated.variances).expand(len(layout.variables)))
    for j in range(len(parts)):
        if layout.variables[j].warp is not None:
            parts[j] = readings.noise.variances.where(read & (variable == j), math.nan).nanmean()
    return torch.stack(parts)


def at_every_station(
    source: Source, x: Tensor, y: Tensor, noise: Noise, mean: None, covariates: Tensor | None
) -> Readings:
    """As `Readings.of`, but an unread station stays where it is, so that `fill` can predict it."""
    stations = source.at(x).knowing(covariates)
    residual = to_work(y) - stations.mean
    return Readings(stations, residual, ~residual.isnan(), noise, residual.shape[:-1])


def typical_time(prior: StationPrior, readings: Readings) -> Posterior:
    """The posterior of one time of average amplitude, at which every station is read."""
    square = prior.amplitudes[readings.observed.any(1)].square().mean()
    zeros = torch.zeros_like(readings.residual[0]).where(readings.observed.any(0), math.nan)
    noise = type(readings.noise)(square * prior.noise + prior.offsets)
    both = Sum(prior.first.scaled(square), prior.second)
    return condition(both, Readings(readings.sensors, zeros, ~zeros.isnan(), noise, torch.Size()))
