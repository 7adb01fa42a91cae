"""Leaving one station out of a record, at all its times, in closed form."""

import torch
from torch import Tensor

from ..linalg.triangular import cholesky, solve_lower
from .record import SolvedRecord


def one_station_left_out(posterior: SolvedRecord, station: Tensor) -> Tensor:
    """The errors and their variances (2, T), for the one `station` that is true in (N,).

    For the precision P of all readings, the errors are P_ii^-1 (P r)_i, where the block P_ii (T, T)
    is S (I - Y Y') S. S^2 is each time's own precision there, and Y has a column for each shared
    unknown.
    """
    shared, read = posterior.shared, posterior.readings.observed[:, station][:, 0]
    unit = station.to(posterior.solved_alone).expand(len(read), -1)
    columns = posterior.precision.solve(unit)
    precision_there, weights = (columns * unit).sum(-1), 1 / posterior.squares[:, 0]
    size = (weights * precision_there).where(read, 1.0).sqrt()  # S
    solved, of_background = (posterior.solved_alone * unit).sum(-1)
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
