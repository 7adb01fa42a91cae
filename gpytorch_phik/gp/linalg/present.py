"""Solving for the readings that are present, where most are missing."""

from typing import cast

import torch
from torch import Tensor

from ..._derivatives import outside_vmap
from ..._tensors import broadcast, submatrices
from ...sources import EnsembleAtPoints
from .solvers import DenseSolver, LowRankSolver, Solver, WeightSolver


def most_present(y: Tensor) -> int:
    """The most readings that any element of `y` (..., N) has."""
    if not y.numel():
        return y.shape[-1]
    return int(outside_vmap(~y.isnan()).sum(-1).max())


class ReadingSubset:
    """Some of `count` readings, by their numbers `rows` (..., K)."""

    def __init__(self, rows: Tensor, count: int) -> None:
        self.rows, self.count = rows, count

    @staticmethod
    def present(observed: Tensor) -> "ReadingSubset":
        """Each batch element's `observed` readings, padded with missing ones."""
        most = max(int(observed.sum(-1).max()), 1)
        return ReadingSubset(
            (~observed).byte().argsort(dim=-1, stable=True)[..., :most], observed.shape[-1]
        )

    def of(self, values: Tensor, dims: int = 1) -> Tensor:
        """Values (..., N), or with two `dims` (..., N, N), at those rows."""
        if values.shape[-1] != self.count:
            return values
        if dims == 1:
            return self.rows_of(values.unsqueeze(-1))[..., 0]
        return submatrices(values, self.rows)

    def rows_of(self, matrix: Tensor) -> Tensor:
        batch = broadcast(matrix.shape[:-2], self.rows.shape[:-1])
        rows = self.rows.unsqueeze(-1).expand(*batch, -1, matrix.shape[-1])
        return matrix.expand(*batch, -1, -1).gather(-2, rows)

    def noise(
        self, variances: Tensor, observed: Tensor, correlation: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """A solver's last three arguments, at those rows."""
        correlation = None if correlation is None else self.of(correlation, 2)
        return self.of(variances), self.of(observed), correlation

    def points(self, at: EnsembleAtPoints) -> EnsembleAtPoints:
        return at.mapped(self.rows_of)

    def spread(self, values: Tensor) -> Tensor:
        """Values (..., K) put back in their rows, (..., N), with zeros for the other readings."""
        values = values.expand(broadcast(values.shape, self.rows.shape))
        zeros = values.new_zeros(*values.shape[:-1], self.count)
        return zeros.scatter_add(-1, self.rows.expand(values.shape), values)


class PresentSolver(Solver):
    """Wraps a solver of the `present` readings, so that it takes and gives vectors of all N."""

    def __init__(self, solver: Solver, present: ReadingSubset) -> None:
        self.solver, self.present = solver, present
        self.observed, self._logdet = present.spread(solver.observed.long()) > 0, solver.logdet()

    def whiten(self, columns: Tensor) -> Tensor:
        """For `columns` (..., K, n) at the present readings."""
        return cast(DenseSolver, self.solver).whiten(columns)

    def whiten_values(self, columns: Tensor) -> Tensor:
        return cast(DenseSolver, self.solver).whiten_values(columns)

    def coefficients(self, residual: Tensor) -> Tensor:
        return self.solver.coefficients(self.present.of(residual))

    def quadratic(self, residual: Tensor) -> Tensor:
        return self.solver.quadratic(self.present.of(residual))

    def solve(self, residual: Tensor) -> Tensor:
        return self.present.spread(self.solver.solve(self.present.of(residual)))

    def precision(self) -> Tensor:
        return self.present.spread(self.solver.precision())

    def precision_block(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        kept = self.present.rows
        places = self.present.spread(torch.arange(kept.shape[-1], device=kept.device))
        return self.solver.precision_block(places[..., rows])

    def logdet(self) -> Tensor:
        return self._logdet


class PresentLowRankSolver(PresentSolver, WeightSolver):
    """The same for a covariance of low rank."""

    solver: LowRankSolver

    @property
    def weight(self) -> Tensor:  # type: ignore[override]
        return self.present.spread(self.solver.weight)

    def member_weights(self, residual: Tensor) -> Tensor:
        return self.solver.member_weights(self.present.of(residual))

    @property
    def root(self) -> Tensor:
        return self.solver.root

    @property
    def sensitivity(self) -> Tensor:
        return self.present.spread(self.solver.sensitivity.movedim(-1, 0)).movedim(0, -1)

    def noise_root(self) -> Tensor:
        return self.solver.noise_root()
