"""A hybrid's marginal likelihood, for many values of its hyperparameters at once."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..._limits import per_block
from ..._tensors import broadcast, squared_distance, summed_to
from ...ensemble import source_of
from ...gp.linalg.gaps import GappyInverseSolver
from ...gp.linalg.inverse import InverseSolver
from ...gp.linalg.patterns import Patterns
from ...gp.linalg.solvers import DENSE_FLOOR
from ...gp.linalg.triangular import solve_lower, try_cholesky
from ...gp.observations.noise import StatedNoise
from ...gp.observations.readings import Readings
from ...kernels import HybridKernel
from ...kernels.correction import SmoothAndRough, smooth_and_rough

Values = dict[str, Tensor]  # S values (..., S, k) of each hyperparameter, by its name


class Evidence:
    """log N(r; 0, A) up to a constant, for A = sum_k scale_k T_k + any noise that is not learned.

    Each term T_k is evaluated once, in units of the runs' mean variance, and only on and below the
    diagonal. The default correction's alone changes with further hyperparameters.

    Args:
        kernel: Gives the terms.
        readings: Give r. Their noise is a term too, unless it is stated.
        relative_noise: The value (..., 1) at which a learned noise was taken.
    """

    def __init__(
        self, kernel: HybridKernel, readings: Readings, relative_noise: Tensor | None
    ) -> None:
        at, noise, count = readings.sensors, readings.noise, readings.size
        rows, columns = torch.tril_indices(count, count, device=at.x.device)
        self._square = rows.new_empty(count, count)  # each entry's place in the triangle
        self._square[rows, columns] = self._square[columns, rows] = torch.arange(
            len(rows), device=rows.device
        )
        spread = source_of(kernel.ensemble).scale_at(at.x).sqrt().expand(at.shape)
        self._residual = (readings.residual / spread).nan_to_num()

        def packed(*matrices: Tensor) -> Tensor:
            """(..., terms, entries)."""
            whole = torch.broadcast_tensors(*matrices, spread.unsqueeze(-1) * spread.unsqueeze(-2))
            *parts, unit = (matrix[..., rows, columns] for matrix in whole)
            return torch.stack(parts, dim=-2) / unit.unsqueeze(-2)

        terms, fixed = kernel.terms_at(at), noise.matrix(count)
        if relative_noise is not None:
            vague = (
                torch.zeros_like(noise.variances)
                if noise.pseudo_variances is None
                else noise.pseudo_variances
            )
            fixed = StatedNoise(vague).matrix(count)
            terms["relative_noise"] = [
                StatedNoise((noise.variances - vague) / relative_noise).matrix(count)
            ]
        self._amplitude = None
        if type(kernel.correction) is SmoothAndRough:
            self._amplitude = packed(*terms.pop("correction_scale"))
            u, axes = kernel.correction_inputs(at.x), kernel.correction.axes
            runs = [
                slice(axes.index(j), axes.index(j) + axes.count(j)) for j in range(max(axes) + 1)
            ]
            squares = [squared_distance(u[..., rows, run], u[..., columns, run]) for run in runs]
            self._nu = kernel.correction.nu
            self._squares = torch.stack(squares, dim=-2)
        self._names = list(terms)
        self._terms = packed(*(term for name in terms for term in terms[name]), fixed)
        self.seen, self._records = readings.observed, []
        alike = self._terms.shape[1:-2].numel() == kernel.physics_scale.numel() == 1
        if alike and self.seen.shape[1:-1].numel() > 1:  # times that differ in their gaps alone
            pairs = zip(self._residual, self.seen.expand_as(self._residual), strict=True)
            self._records = [
                (residual.reshape(-1, count), Patterns(seen.reshape(-1, count), count))
                for residual, seen in pairs
            ]
            self.seen = summed_to(self.seen.long(), (*self._terms.shape[:-2], count)) > 0
        seen = self.seen
        self._mask = None if seen.all() else (seen.unsqueeze(-1) & seen.unsqueeze(-2)).unsqueeze(-3)
        self._batch = broadcast(self._terms.shape[:-2], seen.shape[:-1])

    def in_pieces(self, fn: Callable[[Values], Tensor], values: Values) -> Tensor:
        """`fn` (..., S) of the values, a block of them at a time."""
        batch = values["physics_scale"].shape[:-2]
        entries = broadcast(batch, self._batch).numel() * self._square.numel()
        step = per_block(4 * entries, self._square.device)
        if values["physics_scale"].shape[-2] <= step:
            return fn(values)
        parts = zip(*(value.split(step, dim=-2) for value in values.values()), strict=True)
        return torch.cat([fn(dict(zip(values, part, strict=True))) for part in parts], dim=-1)

    def __call__(self, values: Values) -> Tensor:
        """(..., S)."""
        matrices = self.matrices(values)
        if self._records:
            groups = zip(matrices.flatten(1, -3), self._records, strict=True)
            sums = torch.stack([_of_record(group, *record) for group, record in groups])
            return sums.view(matrices.shape[:-2]).nan_to_num(-math.inf, neginf=-math.inf)
        lower, failed = _cholesky(matrices)
        logs = lower.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        return (-_distances(lower, self._residual) / 2 - logs).where(~failed, -math.inf)

    def factorised(self, values: Values) -> tuple[Tensor, Tensor]:
        """The Cholesky factors (..., S, K, K) of A, and where they failed, (..., S)."""
        return _cholesky(self.matrices(values))

    def matrices(self, values: Values) -> Tensor:
        """A, (..., S, K, K)."""
        scales = [values[name] for name in self._names]
        entries = (
            torch.cat([*scales, torch.ones_like(values["physics_scale"])], dim=-1) @ self._terms
        )
        if self._amplitude is not None:
            squared = values["length"].pow(-2) @ self._squares
            shape = smooth_and_rough(squared, values["roughness"], values["rough_length"], self._nu)
            entries.addcmul_(shape.mul_(values["correction_scale"]), self._amplitude)
        matrix = entries.gather(-1, self._square.flatten().expand(*entries.shape[:-1], -1))
        matrix = matrix.unflatten(-1, self._square.shape)
        matrix = matrix if self._mask is None else matrix * self._mask
        diagonal = matrix.diagonal(dim1=-2, dim2=-1)
        diagonal.mul_(1 + DENSE_FLOOR * torch.finfo(matrix.dtype).eps)
        silent = diagonal <= 0  # missing, or exact where the prior has no variance
        diagonal.masked_fill_(silent, 1.0)
        return matrix


def _of_record(matrices: Tensor, residual: Tensor, patterns: Patterns) -> Tensor:
    """The log likelihood (S,) of all the times of a record with gaps, under each of S matrices."""
    solver = GappyInverseSolver(InverseSolver(matrices[:, None, None]), patterns)
    return -(solver.quadratic(residual) + solver.logdet()).sum(-1) / 2


def _cholesky(matrices: Tensor) -> tuple[Tensor, Tensor]:
    return try_cholesky(matrices.mT)  # which is in LAPACK's order


def _distances(lower: Tensor, residual: Tensor) -> Tensor:
    """|L^-1 r|^2 (..., S), for factors (..., S, K, K). Elements that share one are its columns."""
    batch = broadcast(lower.shape[:-3], residual.shape[:-1])
    shared = [j for j, size in enumerate(lower.shape[:-3]) if size < batch[j]]
    last = list(range(-len(shared), 0))
    columns = residual.expand(*batch, -1).movedim(shared, last)
    columns = columns.reshape(*lower.shape[:-3], 1, lower.shape[-1], -1)
    squares = solve_lower(lower, columns).square().sum(-2)
    others = [size for j, size in enumerate(batch) if j not in shared]
    return squares.reshape(*others, lower.shape[-3], *(batch[j] for j in shared)).movedim(
        last, shared
    )
