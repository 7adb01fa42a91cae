"""The posterior under very many readings, blended from overlapping tiles."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..._tensors import broadcast
from ...sources import EnsembleAtPoints
from ..covariances.base import Covariance, batch_size
from ..covariances.pairs import sums_of
from ..linalg.elementwise import BatchElement
from ..local.batch import DAYS, LocalBatch, RecordSolver, solve_alone, solve_record
from ..local.solver import LocalSolver
from ..local.sums import covariance_of_sums
from ..observations.readings import Readings
from .censoring import expectation_propagation
from .conditioning import condition
from .left_out import by_conditioning, with_limits_settled
from .posterior import Posterior

# Numerical.
_KEPT_NUMBERS = 2**27  # of the tiles' factors: 1 GiB
_MOST_GROUPS = 100  # that are left out, each of which costs a pass over all readings
_KRIGING_WEIGHTS = 2**24  # of all the days whose covariances are formed at once
_FEW_POINTS = 256  # in a sum of more, each point's own variance hardly counts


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
    return LocalPosterior(prior, readings, solver, condition_locally)


class LocalPosterior(Posterior):
    """Its `coefficients` are the weights on the far field; see `gp/local/solver.py`."""

    solver: LocalBatch

    def moments(self, at: EnsembleAtPoints) -> tuple[Tensor, Tensor]:
        return self._moments(at, self.readings.residual, self.coefficients)

    def misses(self) -> Tensor:
        return self.solver.misses(self.readings.residual)

    def diagonal(self, at: EnsembleAtPoints) -> Tensor:
        zeros = (p.new_zeros(p.shape[-1]) for p in (self.readings.residual, self.coefficients))
        return self._moments(at, *zeros)[1]

    def _moments(
        self, at: EnsembleAtPoints, residual: Tensor, weights: Tensor
    ) -> tuple[Tensor, Tensor]:
        def one(solver: LocalSolver, element: BatchElement) -> tuple[Tensor, Tensor]:
            far_weights = element.of(weights)[..., : solver.rank]
            return solver.moments(element.points(at), element.of(residual), far_weights)

        shift, variance = self.solver.each(one, [1, 1], most=self._most_at(at))
        return shift.expand(broadcast(shift.shape, (*weights.shape[:-1], 1))).clone(), variance

    def response(
        self, residual: Tensor, term: int | None = None
    ) -> Callable[[EnsembleAtPoints], Tensor]:
        weights = self.solver.coefficients(residual)

        def moves(at: EnsembleAtPoints) -> Tensor:
            def one(solver: LocalSolver, element: BatchElement) -> list[Tensor]:
                far_weights = element.of(weights)[..., : solver.rank]
                return [solver.moves(element.points(at), element.of(residual), far_weights, term)]

            return self.solver.each(one, [1], most=self._most_at(at))[0]

        return moves

    def _most_at(self, at: EnsembleAtPoints) -> int | None:
        """Days that are asked for at points of their own are taken one at a time."""
        sizes = zip(at.shape[-2::-1], self.batch_shape[::-1], strict=False)
        return 1 if any(min(pair) > 1 for pair in sizes) else None

    def cross(self, a: EnsembleAtPoints, b: EnsembleAtPoints) -> Tensor:
        def one(solver: LocalSolver, element: BatchElement) -> list[Tensor]:
            first = element.points(a)
            return [solver.cross(first, first if a is b else element.points(b))]

        weights = max(a.shape[-1], b.shape[-1], 1) * self.readings.size
        shape, most = broadcast(a.shape[:-1], b.shape[:-1]), max(_KRIGING_WEIGHTS // weights, 1)
        (matrix,) = self.solver.each(one, [2], shape, most)
        if a is not b:
            return matrix
        # Where tiles overlap, the variance that is reported is a little above that of the errors.
        slack = 1e3 * torch.finfo(matrix.dtype).eps * self.prior.diagonal(a).detach()
        extra = (self.diagonal(a) - matrix.diagonal(dim1=-2, dim2=-1)).clamp_min(0.0) + slack
        return (matrix + matrix.mT) / 2 + torch.diag_embed(extra)

    def covariance_of_sums(self, at: EnsembleAtPoints, weights: Tensor) -> Tensor:
        """For many points, it leaves out what `cross` adds to the diagonal."""
        if at.shape[-1] <= _FEW_POINTS:
            return sums_of(self, at, weights)

        def one(solver: LocalSolver, element: BatchElement) -> list[Tensor]:
            return [covariance_of_sums(solver, element.points(at).flat(), weights)]

        return self.solver.each(one, [2], at.shape[:-1])[0]

    def paired(self, a: EnsembleAtPoints, b: EnsembleAtPoints) -> Tensor:
        if a is b:
            return self.diagonal(a)
        runs = [slice(start, start + 64) for start in range(0, max(a.shape[-1], 1), 64)]
        pairs = ((a.block(rows), b.block(rows)) for rows in runs)  # few, as each gives a matrix
        return torch.cat([self.cross(*pair).diagonal(dim1=-2, dim2=-1) for pair in pairs], dim=-1)

    def left_out(self, given: Readings, groups: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The solver has no Q_gg, so it conditions once for each group."""
        if groups is None:  # Limits are settled again only for few readings, and then exactly.
            return with_limits_settled(self, given, None, partial(condition, self.prior))
        observed = self.solver.observed
        ever = torch.atleast_2d(observed).flatten(0, -2).any(0)
        if (count := len(groups[ever].unique())) > _MOST_GROUPS:
            raise ValueError(
                f"The local solver conditions once for each group, so groups may hold "
                f"{_MOST_GROUPS} different labels, got {count}. Merge them into folds, as with "
                "pandas.factorize(groups)[0] % 10, or build the model with solver='exact'."
            )
        unknown = torch.full_like(given.residual, math.nan)
        # All times lose the same group, so that they still share their tiles.
        errors, variances = by_conditioning(self.given, given, groups, ever, (unknown, unknown))
        return errors.where(observed, math.nan), variances.where(observed, math.nan)

    def scratch(self, x: Tensor | None) -> int:
        """Understated, so that a block of points holds whole tiles. Few are evaluated at once."""
        means = math.prod(self.mean_shape)
        at_once = min(means, DAYS) if isinstance(self.solver, RecordSolver) else means
        features = self.source.rank * batch_size(self.prior.batch_shape, x)
        return (features + self.solver.rank + max(8 * at_once, means)) * batch_size((), x) // 8
