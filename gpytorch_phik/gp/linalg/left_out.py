"""Leaving out groups of readings in closed form, from the factorisation of them all.

With Q = A^-1, the readings of a group g minus their prediction from all the others are

    (Q_gg)^-1 (Q r)_g, with the covariance (Q_gg)^-1.
"""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ..._derivatives import on_host
from ..._tensors import product
from .downdate import GuardedSolver
from .gaps import GappySolver
from .inverse import InverseSolver
from .present import PresentSolver
from .solvers import DenseSolver, LowRankSolver, Solver

_GAPPY_ROOM = 2**16  # numerical: entries of Q that each pattern of gaps in a bucket holds at once


def in_closed_form(solver: Solver, solved: Tensor, groups: Tensor) -> tuple[Tensor, Tensor]:
    """The errors for each Q r in `solved` (..., N), and their variances, by `groups` (N,).

    Both are NaN for a missing reading. They are also NaN for a group that the caller must condition
    without: one whose Q_gg has lost its digits, as at zero noise, or is larger than the solver.
    """
    if not isinstance(solver, GappySolver):
        return _of_one_solver(solver, solved, groups, _numbers_held(solver))
    patterns = solver.patterns
    pairs = zip(solver.parts, patterns.split(solved), strict=True)
    errors, variances = zip(*(_of_one_solver(*p, groups, _GAPPY_ROOM) for p in pairs), strict=True)
    return patterns.join(errors, solved.shape[:-1], 1), patterns.join_shared(variances)


def _of_one_solver(
    solver: Solver, solved: Tensor, groups: Tensor, room: int
) -> tuple[Tensor, Tensor]:
    """`in_closed_form`, holding up to `room` entries of Q for each element of the batch."""
    errors = solved.new_full(solved.shape, math.nan)
    variances = solved.new_full((*solver.batch_shape, len(groups)), math.nan)
    block_at = (
        solver.precision_blocks() if isinstance(solver, GuardedSolver) else solver.precision_block
    )
    for rows in _of_equal_size(groups, room):
        real = solver.observed[..., rows]
        block, size = block_at(rows)
        inverted = InverseSolver(block, real)
        root, known = inverted.root, real & inverted.keeps_digits(size).unsqueeze(-1)
        error = product(root.mT, product(root, solved[..., rows].unsqueeze(-1)))[..., 0]
        errors[..., rows] = error.where(known, math.nan)
        variances[..., rows] = root.square().sum(-2).where(known, math.nan)
    return errors, variances


def _of_equal_size(groups: Tensor, room: int) -> Iterator[Tensor]:
    """The rows (G, g) of G groups of one size at a time, such that G g^2 is at most `room`."""
    numbers = on_host(groups)
    order, sizes = np.argsort(numbers, kind="stable"), np.bincount(numbers)
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes[sizes**2 <= room]).tolist():
        rows, step = order[starts[sizes == size, None] + np.arange(size)], room // size**2
        yield from torch.as_tensor(rows, device=groups.device).split(step)


def _numbers_held(solver: Solver) -> int:
    """The size of the factor for one element of the batch."""
    inner = solver.solver if isinstance(solver, PresentSolver) else solver
    assert isinstance(inner, DenseSolver | LowRankSolver)
    return (inner.lower if isinstance(inner, DenseSolver) else inner.gain).shape[-2:].numel()
