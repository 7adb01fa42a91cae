"""Solves for a batch that shares its covariance, and whose elements lack different readings.

`patterns.py` sorts the times into buckets, and each bucket gets a solver. Where few readings are
missing, that is downdated from a solver of them all (`downdate.py`). Where most are, or where that
would lose digits, it is a direct one for those present (`present.py`). So a pattern mostly holds a
matrix of the size of its gaps or of its readings, whichever are fewer.

A bucket's solver has a batch of its G patterns. It takes residuals (E, D, G, N): D times for each
pattern, and E for all other batch dimensions together.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._tensors import broadcast, cached_with_gradients, submatrices
from .downdate import DowndatedSolver, GuardedLowRankSolver, GuardedSolver
from .inverse import InverseSolver
from .patterns import Bucket, Patterns
from .present import PresentLowRankSolver, PresentSolver, ReadingSubset
from .solvers import DenseSolver, LowRankSolver, Solver, WeightSolver

_Complete = TypeVar("_Complete", DenseSolver, LowRankSolver)


def only_gaps_vary(observed: Tensor, noise: Tensor, *matrices: Tensor | None) -> bool:
    """Whether a batch differs in what is `observed` alone, and not in `noise` or the `matrices`."""
    batches = [noise.shape[:-1], *(matrix.shape[:-2] for matrix in matrices if matrix is not None)]
    shared = all(batch.numel() == 1 and len(batch) < observed.dim() for batch in batches)
    return shared and observed.shape[:-1].numel() > 1


class GappySolver(Solver):
    """Each time's solves, by the one of the `parts` that serves its bucket of the `patterns`.

    `batch` holds any dimensions that the covariance has in front of the times.
    """

    def __init__(self, patterns: Patterns, batch: tuple[int, ...] = ()) -> None:
        self.patterns = patterns
        self.parts: list[Any] = [self._part(bucket) for bucket in patterns.buckets]
        self._logdet = patterns.join([part.logdet() for part in self.parts], batch, 0)

    def _part(self, bucket: Bucket) -> Solver:
        raise NotImplementedError

    def _map(self, method: str, residual: Tensor, event_dims: int) -> Tensor:
        """Each part's `method` of its own times' `residual`, joined."""
        pairs = zip(self.parts, self.patterns.split(residual), strict=True)
        results = [getattr(part, method)(values) for part, values in pairs]
        batch = broadcast(residual.shape[:-1], self.batch_shape)
        return self.patterns.join(results, batch, event_dims)

    @cached_with_gradients
    def observed(self) -> Tensor:
        return self.patterns.join_shared([part.observed for part in self.parts])

    def logdet(self) -> Tensor:
        return self._logdet

    def quadratic(self, residual: Tensor) -> Tensor:
        return self._map("quadratic", residual, 0)

    def solve(self, residual: Tensor) -> Tensor:
        return self._map("solve", residual, 1)

    def precision(self) -> Tensor:
        return self.patterns.join_shared([part.precision() for part in self.parts])


class GappyInverseSolver(GappySolver):
    """For a fit and for a record of stations, which need speed and have noise.

    `complete` is for one covariance of all sensors. Or it is for the S that a fit tries, as a batch
    (S, 1, 1) that broadcasts with (E, D, G). Results then have S in front of the times, which must
    lie along one dimension. Residuals must be finite in their gaps too.
    """

    def __init__(self, complete: InverseSolver, patterns: Patterns) -> None:
        self.complete = complete
        super().__init__(patterns, complete.batch_shape[:2])

    def _part(self, bucket: Bucket) -> Solver:
        if bucket.few_missing:
            return DowndatedSolver(self.complete, bucket)
        matrix = submatrices(self.complete.matrix, bucket.subset.rows)
        return PresentSolver(InverseSolver(bucket.with_extra(matrix), bucket.real), bucket.subset)


class GuardedGaps(GappySolver, Generic[_Complete]):
    """For any noise, zero included. It takes the arguments of the solver that it stands for.

    So `prior` is a covariance (N, N), or features (N, M).
    """

    _kind: type[_Complete]
    _downdated: type[GuardedSolver]

    def __init__(
        self, prior: Tensor, noise: Tensor, observed: Tensor, correlation: Tensor | None = None
    ) -> None:
        self._prior, self._noise = prior.reshape(prior.shape[-2:]), noise.flatten()
        self._correlation = correlation
        if correlation is not None:
            self._correlation = correlation.reshape(correlation.shape[-2:])
        self._ever = observed.flatten(0, -2).any(0)
        # With over 2 M gaps, an SVD of the features that are present is cheaper than a downdate.
        super().__init__(Patterns(observed, most_missing=2 * prior.shape[-1]))

    @cached_property
    def complete(self) -> _Complete:
        """The solver for all sensors that are ever read. Only downdated parts need it."""
        return self._kind(self._prior, self._noise, self._ever, self._correlation)

    def _part(self, bucket: Bucket) -> Solver:
        direct = partial(self._direct, self._prior, self._noise, self._correlation, bucket.observed)
        if bucket.few_missing:
            downdated = self._downdated(self.complete, bucket, direct)
            if downdated.accurate:
                return downdated
        return direct()

    @staticmethod
    def _direct(
        prior: Tensor, noise: Tensor, correlation: Tensor | None, observed: Tensor
    ) -> PresentSolver:
        raise NotImplementedError

    @cached_with_gradients
    def ever_missing(self) -> tuple[Tensor, Tensor]:
        """The U sensors that some downdated part leaves out, and each sensor's row among them."""
        rows: list[Tensor] = [
            p.gaps.rows.flatten() for p in self.parts if isinstance(p, DowndatedSolver)
        ]
        every = torch.arange(len(self._ever), device=self._ever.device)
        sensors = torch.cat([every[:0], *rows]).unique()
        return sensors, torch.searchsorted(sensors, every)

    def variances(
        self, complete: Callable[[], tuple[Tensor, Tensor]], direct: Callable[[Any], Tensor]
    ) -> Tensor:
        """The posterior variance (..., n) of each time at n points.

        Args:
            complete: Gives the variance (n,) from all readings, and the kriging weights (U, n) of
                the sensors that are `ever_missing`.
            direct: Gives the variance (G, n) under a part that solves for the readings present.
        """
        sensors, rows = self.ever_missing
        if len(sensors):
            variance, weights = complete()
        parts = [
            variance + part.added_variance(weights, rows)
            if isinstance(part, DowndatedSolver)
            else direct(part)
            for part in self.parts
        ]
        return self.patterns.join_shared(parts)


class GappyDenseSolver(GuardedGaps[DenseSolver]):
    """For `DenseSolver`. Its `coefficients` are A^-1 r."""

    _kind, _downdated = DenseSolver, GuardedSolver

    @staticmethod
    def _direct(
        prior: Tensor, noise: Tensor, correlation: Tensor | None, observed: Tensor
    ) -> PresentSolver:
        present = ReadingSubset.present(observed)
        rest = present.noise(noise, observed, correlation)
        return PresentSolver(DenseSolver(present.of(prior, 2), *rest), present)

    def coefficients(self, residual: Tensor) -> Tensor:
        return self.solve(residual)

    def loses_digits(self) -> bool:
        solvers = {p.complete if isinstance(p, DowndatedSolver) else p.solver for p in self.parts}
        return any(solver.loses_digits() for solver in solvers)


class GappyLowRankSolver(GuardedGaps[LowRankSolver], WeightSolver):
    """For `LowRankSolver`.

    `root` and `sensitivity` have a matrix for each time, so they are for small batches.
    """

    _kind, _downdated = LowRankSolver, GuardedLowRankSolver

    @staticmethod
    def _direct(
        prior: Tensor, noise: Tensor, correlation: Tensor | None, observed: Tensor
    ) -> PresentSolver:
        present = ReadingSubset.present(observed)
        rest = present.noise(noise, observed, correlation)
        return PresentLowRankSolver(LowRankSolver(present.rows_of(prior), *rest), present)

    def member_weights(self, residual: Tensor) -> Tensor:
        return self._map("member_weights", residual, 1)

    @property
    def basis(self) -> Tensor:  # type: ignore[override]
        return torch.eye(self._prior.shape[-1], dtype=self._prior.dtype, device=self._prior.device)

    @cached_with_gradients
    def weight(self) -> Tensor:
        return self.patterns.join_shared([part.weight for part in self.parts])

    @property
    def root(self) -> Tensor:
        return self.patterns.join_shared(with_equal_rows([part.root for part in self.parts]))

    @property
    def sensitivity(self) -> Tensor:
        return self.patterns.join_shared([part.sensitivity for part in self.parts])


def with_equal_rows(matrices: list[Tensor]) -> list[Tensor]:
    """The `matrices` (..., r, M), padded with rows of zeros to the tallest."""
    most = max(matrix.shape[-2] for matrix in matrices)
    return [pad(matrix, (0, 0, 0, most - matrix.shape[-2])) for matrix in matrices]


def low_rank_solver(
    features: Tensor, noise: Tensor, observed: Tensor, correlation: Tensor | None = None
) -> WeightSolver:
    if only_gaps_vary(observed, noise, features, correlation):
        return GappyLowRankSolver(features, noise, observed, correlation)
    return LowRankSolver(features, noise, observed, correlation)


def dense_solver(
    covariance: Tensor, noise: Tensor, observed: Tensor, correlation: Tensor | None = None
) -> DenseSolver | GappyDenseSolver:
    shared = only_gaps_vary(observed, noise, covariance, correlation)
    return (GappyDenseSolver if shared else DenseSolver)(covariance, noise, observed, correlation)
