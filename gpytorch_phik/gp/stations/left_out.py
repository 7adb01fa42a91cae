"""Leaving whole stations out of a record. The amplitudes and pseudo-readings are held fixed."""

import math

import torch
from torch import Tensor

from ..._progress import progress_bar
from ..linalg.triangular import cholesky, solve_lower
from .posterior import StationPosterior


def left_out_stations(posterior: StationPosterior, groups: Tensor | None) -> tuple[Tensor, Tensor]:
    """Each reading less its prediction from the other stations, and that error's variance, (T, N).

    Stations with one number in `groups` (N,) are left out together. By default each is alone.
    """
    posterior = posterior.during(slice(None))
    readings = posterior.readings
    stations = torch.arange(readings.size, device=readings.residual.device)
    groups = stations if groups is None else groups
    both = readings.residual.new_full((2, *readings.residual.shape), math.nan)
    numbers = groups[readings.observed.any(0)].unique().tolist()
    with progress_bar("Validating", " stations", len(numbers)) as bar:
        for number in numbers:
            inside = groups == number
            if readings.noise.pseudo_variances is None and int(inside.sum()) == 1:
                result = _one_station(posterior, inside).unsqueeze(-1)
            else:
                mean, variance = StationPosterior(
                    posterior.prior, readings.without(inside)
                ).of_readings()
                result = torch.stack([readings.residual - mean, variance])
            both = result.where(inside, both)
            bar.update()
    errors, variances = both.masked_fill(~readings.noise.measured(readings.observed), math.nan)
    return errors, variances


def _one_station(posterior: StationPosterior, station: Tensor) -> Tensor:
    """(2, T), in closed form for the one `station` that is true in (N,).

    For the precision P of all readings, the errors are P_ii^-1 (P r)_i, where the block P_ii (T, T)
    is S (I - Y Y') S. S^2 is each time's own precision there, and Y has a column for each shared
    unknown.
    """
    shared, read = posterior.shared, posterior.readings.observed[:, station][:, 0]
    unit = station.to(posterior.solved).expand(len(read), -1)
    columns = posterior.precision.solve(unit)
    precision_there, weights = (columns * unit).sum(-1), 1 / posterior.squares[:, 0]
    size = (weights * precision_there).where(read, 1.0).sqrt()  # S
    solved, of_background = (posterior.solved * unit).sum(-1)
    slope = shared.slope_variance.sqrt() * of_background.unsqueeze(-1)
    y = torch.cat([columns @ shared.spread.mT, slope], dim=-1) * (weights * read / size)[:, None]
    white = weights * solved * read / size
    if y.shape[0] <= y.shape[1]:
        inverse = torch.cholesky_inverse(_root_of_complement(y))
        errors, variances = inverse @ white, inverse.diagonal()
    else:  # by Woodbury's formula
        z = solve_lower(_root_of_complement(y.mT), y.mT)
        errors, variances = white + (z @ white) @ z, 1 + z.square().sum(0)
    return torch.stack([errors / size, variances / size.square()])


def _root_of_complement(y: Tensor) -> Tensor:
    """The Cholesky factor of I - Y Y'."""
    return cholesky(torch.eye(len(y), dtype=y.dtype, device=y.device) - y @ y.mT)
