"""From a prior and readings to a posterior, by the solver that suits the prior.

A prior of low rank, such as the runs' own covariance, leads to `low_rank.py`, and any other to
`dense.py`. A batch that differs only in its missing readings shares one factorisation (`gappy.py`).
Readings that are only limits first become Gaussian ones (`censoring.py`).
"""

from typing import NamedTuple, overload

import torch
from torch import Tensor

from ..._tensors import broadcast
from ..covariances.base import Covariance, LowRank
from ..linalg.gaps import GappySolver, dense_solver, low_rank_solver, only_gaps_vary
from ..linalg.present import PresentSolver, ReadingSubset, most_present
from ..linalg.solvers import DenseSolver, Solver, WeightSolver, noise_floor
from ..observations.noise import Noise
from ..observations.readings import Readings
from .censoring import expectation_propagation
from .dense import DensePosterior
from .gappy import GappyDensePosterior, GappyKrigingPosterior
from .low_rank import KrigingPosterior
from .posterior import Posterior


class Factor(NamedTuple):
    """F (..., N, r), standing for the matrix F F'."""

    columns: Tensor


@overload
def factorise(covariance: Factor, noise: Noise, observed: Tensor) -> WeightSolver: ...


@overload
def factorise(covariance: Tensor, noise: Noise, observed: Tensor) -> Solver: ...


def factorise(covariance: Factor | Tensor, noise: Noise, observed: Tensor) -> Solver:
    """The solver for a `covariance` (..., N, N) plus the noise."""
    rest = noise.variances, observed, noise.correlation
    if isinstance(covariance, Factor):
        return low_rank_solver(covariance.columns, *rest)
    return dense_solver(covariance, *rest)


def condition(prior: Covariance, readings: Readings) -> Posterior:
    """The exact posterior."""
    if readings.noise.sides is not None:
        return expectation_propagation(prior, readings, condition, 1e-6)
    sensors, observed = readings.sensors, readings.observed
    if isinstance(prior, LowRank):
        noise = readings.noise.having(_floored(prior, readings))
        solver = factorise(Factor(prior.factor(sensors)), noise, observed)
        kind = GappyKrigingPosterior if isinstance(solver, GappySolver) else KrigingPosterior
        return kind(prior, readings._replace(noise=noise), solver, condition)
    noise, present = readings.noise, None
    if _apart_is_cheaper(prior, readings):  # keep only the sensors that each element has read
        present = ReadingSubset.present(observed)
        sensors = present.points(sensors)
        noise = noise.map(present.of)
        observed = present.of(observed)
    batch = broadcast(prior.batch_shape, sensors.x.shape[:-2])
    DenseSolver.check_size((*batch, sensors.x.shape[-2]), 8, "Conditioning a hybrid prior")
    dense = factorise(prior.cross(sensors, sensors), noise, observed)
    if isinstance(dense, GappySolver):
        return GappyDensePosterior(prior, readings, dense, condition)
    dense = dense if present is None else PresentSolver(dense, present)
    return DensePosterior(prior, readings, dense, condition, sensors)


def _apart_is_cheaper(prior: Covariance, readings: Readings) -> bool:
    """Whether to evaluate the covariance among each element's readings, not among all sensors."""
    most, count = most_present(readings.residual), readings.size
    if 2 * most >= count:
        return False
    noise = readings.noise
    shared = only_gaps_vary(readings.observed, noise.variances, readings.sensors.x)
    shared = shared and prior.batch_shape.numel() == 1
    return not shared or readings.observed.shape[:-1].numel() * most**2 < count**2


def _floored(prior: LowRank, readings: Readings) -> Tensor:
    """The noise, with zero replaced by a tiny value that all sensors of a variable share.

    The solver's own floor differs from sensor to sensor. With equal ones, exact readings that the
    runs cannot all fit are fitted by plain least squares.
    """
    x, noise = readings.sensors.x, readings.noise.variances
    variance = prior.diagonal(readings.sensors).detach()
    if not variance.numel() or (noise > 1e-8 * variance).all():
        return noise
    with torch.no_grad():
        floor = variance.amax(-1, keepdim=True)
        if (scale := prior.source.cheap_scale_at(x)) is not None:
            floor = scale * (variance / scale).amax(-1, keepdim=True).clamp_min(1e-6)
    return torch.maximum(noise, noise_floor(prior.source.result_dtype(x)) * floor)
