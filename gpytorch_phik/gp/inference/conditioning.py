"""From a prior and readings to a posterior, by the solver that suits the prior."""

from typing import NamedTuple, cast, overload

import numpy as np
import torch
from torch import Tensor

from ..._tensors import broadcast
from ...sources import EnsembleAtPoints
from ..covariances.base import Covariance, LowRank
from ..linalg.elementwise import BatchElement
from ..linalg.gaps import GappySolver, dense_solver, low_rank_solver, only_gaps_vary
from ..linalg.present import PresentSolver, ReadingSubset, most_present
from ..linalg.solvers import DenseSolver, Solver, WeightSolver, noise_floor
from ..local.batch import LocalBatch, solve_alone, solve_record
from ..observations.noise import Noise
from ..observations.readings import Readings
from .censoring import expectation_propagation
from .dense import DensePosterior
from .gappy import GappyDensePosterior, GappyKrigingPosterior
from .local import LocalPosterior
from .low_rank import KrigingPosterior
from .posterior import Posterior

# Numerical.
_KEPT_NUMBERS = 2**27  # of the tiles' factors: 1 GiB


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
    """The posterior. If `prior` is one already, the readings are added to its own."""
    if isinstance(prior, Posterior):
        every = prior.readings.append(readings, prior.source)
        if isinstance(prior, LocalPosterior):
            return condition_locally(prior.prior, every)
        return prior.alike(condition(prior.prior, every))
    if readings.noise.sides is not None:
        return expectation_propagation(prior, readings, condition, 1e-6)
    sensors, observed = readings.sensors, readings.observed
    if isinstance(prior, LowRank):
        noise = readings.noise.having(_floored(prior, readings))
        solver = factorise(Factor(prior.factor(sensors)), noise, observed)
        kind = GappyKrigingPosterior if isinstance(solver, GappySolver) else KrigingPosterior
        return kind(prior, readings._replace(noise=noise), solver)
    noise, present = readings.noise, None
    if _apart_is_cheaper(prior, readings):
        present = ReadingSubset.present(observed)
        sensors = present.points(sensors)
        noise = noise.map(present.of)
        observed = present.of(observed)
    batch = broadcast(prior.batch_shape, sensors.x.shape[:-2])
    DenseSolver.check_size((*batch, sensors.x.shape[-2]), 8, "Conditioning a hybrid prior")
    dense = factorise(prior.cross(sensors, sensors), noise, observed)
    if isinstance(dense, GappySolver):
        return GappyDensePosterior(prior, readings, dense)
    return DensePosterior(
        prior,
        readings,
        PresentSolver(cast(DenseSolver, dense), present) if present else dense,
        sensors,
    )


def _apart_is_cheaper(prior: Covariance, readings: Readings) -> bool:
    """Whether to evaluate the covariance among each time's readings, and not among all sensors."""
    most, count = most_present(readings.residual), readings.size
    if 2 * most >= count:
        return False
    noise = readings.noise
    shared = only_gaps_vary(readings.observed, noise.variances, readings.sensors.x)
    shared = shared and prior.batch_shape.numel() == 1
    return not shared or readings.observed.shape[:-1].numel() * most**2 < count**2


def condition_locally(prior: Covariance, readings: Readings) -> Posterior:
    """An approximation to the posterior, whose cost is linear in readings and points.

    The errors must be independent. Readings at one position are merged, and days that differ only
    in their gaps share tiles.
    """
    sensors, _, observed, noise, _ = readings
    if not observed.any():
        return condition(prior, readings)
    if noise.sides is not None:
        return expectation_propagation(prior, readings, condition_locally, 1e-2)
    source = prior.source
    settings = broadcast(prior.batch_shape, sensors.shape[:-1], noise.variances.shape[:-1])
    shape = broadcast(settings, observed.shape[:-1])

    def problem(index: tuple[int, ...]) -> tuple[Covariance, EnsembleAtPoints, Tensor, Tensor]:
        element = BatchElement(shape, index)
        scenario = source.scenarios(shape, index) if source.batch_shape else source
        return (
            (prior.batch_element(shape, index, scenario) if prior.batch_shape else prior).pruned(),
            element.points(sensors).flat(),
            element.of(noise.variances).flatten(),
            element.of(observed).flatten(),
        )

    if settings.numel() == 1 < shape.numel():
        shared = problem((0,) * len(shape))[:3]
        solver = solve_record(*shared, observed.expand(*shape, -1), _KEPT_NUMBERS)
    else:
        budget, indices = _KEPT_NUMBERS // shape.numel(), np.ndindex(tuple(shape))
        solver = LocalBatch(shape, [solve_alone(*problem(i), budget) for i in indices])
    return LocalPosterior(prior, readings, solver)


def _floored(prior: LowRank, readings: Readings) -> Tensor:
    """Zero noise as one tiny value for each variable, which gives the least-squares limit."""
    x, noise = readings.sensors.x, readings.noise.variances
    variance = prior.diagonal(readings.sensors).detach()
    if not variance.numel() or (noise > 1e-8 * variance).all():
        return noise
    with torch.no_grad():
        floor = variance.amax(-1, keepdim=True)
        if (scale := prior.source.cheap_scale_at(x)) is not None:
            floor = scale * (variance / scale).amax(-1, keepdim=True).clamp_min(1e-6)
    return torch.maximum(noise, noise_floor(prior.source.result_dtype(x)) * floor)
