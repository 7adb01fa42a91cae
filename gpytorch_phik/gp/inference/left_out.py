"""Each reading's error when it is left out with its group, and that error's variance.

With Q = A^-1, the readings of a group g minus their prediction from all the others are

    (Q_gg)^-1 (Q r)_g, with the covariance (Q_gg)^-1.

A group that this closed form does not serve is predicted by conditioning on the other readings.
`groups` (N,) numbers the readings' groups from zero.

Where some readings are only limits, the closed form holds their pseudo-readings fixed, and those
were found with the group's help. That matters for a group that tells much which the others do not.
So for the groups of the highest leverage, they are found anew.
"""

import math
from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from ..._derivatives import on_host
from ..._limits import blocks
from ..._progress import progress_bar
from ..._tensors import broadcast, product, spread_of
from ...sources import EnsembleAtPoints
from ..covariances.base import Covariance, LowRank
from ..linalg.downdate import GuardedSolver
from ..linalg.gaps import GappySolver
from ..linalg.inverse import InverseSolver
from ..linalg.present import PresentSolver, most_present
from ..linalg.solvers import DENSE_FLOOR, DenseSolver, LowRankSolver, Solver
from ..observations.noise import Noise
from ..observations.readings import Readings, observed_readings

# Numerical.
_GAPPY_ROOM = 2**16  # entries of Q that each pattern of gaps in a bucket holds at once
_BUDGET = 2**28  # operations in a step. It covers 128 readings of a dense prior.
_FEW = 10  # groups, each of which holds so much that its limits are settled again at any cost


class Conditioned(Protocol):
    """A `Posterior`, as far as this file needs to know it."""

    prior: Covariance
    readings: Readings

    @property
    def solver(self) -> Solver: ...

    def moments(self, at: EnsembleAtPoints) -> tuple[Tensor, Tensor]: ...

    def leave_one_out(self) -> tuple[Tensor, Tensor]: ...

    def leave_groups_out(self, groups: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]: ...


Again = Callable[[Readings], Conditioned]  # conditions the same prior on other readings


def with_limits_settled(
    posterior: Conditioned, given: Readings, groups: Tensor | None, again: Again
) -> tuple[Tensor, Tensor]:
    """`Posterior.left_out`, which conditions `again` only for the sake of limits."""

    def left_out(part: Conditioned, wanted: Tensor) -> tuple[Tensor, Tensor]:
        if groups is None:
            return part.leave_one_out()
        return part.leave_groups_out(groups, wanted & part.solver.observed)

    prior, settled, count = posterior.prior, posterior.readings, most_present(given.residual)
    errors, variances = left_out(posterior, posterior.solver.observed)
    if settled.noise.pseudo_variances is None:
        return errors, variances
    numbers = torch.arange(given.size, device=errors.device) if groups is None else groups
    rank = min(count, prior.source.rank) if isinstance(prior, LowRank) else count
    total, afforded = int(numbers.max()) + 1, _BUDGET // (count * rank**2)
    if not (repeats := total if total <= _FEW else min(afforded, count, total)):
        return errors, variances
    measured = settled.noise.measured(~errors.isnan())
    noise = settled.noise.variances + 1e-12 * prior.diagonal(settled.sensors)
    leverage = (variances / noise).nan_to_num(0.0).where(measured, -1.0)
    highest = leverage.new_full((*leverage.shape[:-1], total), -1.0)
    highest = highest.scatter_reduce(-1, numbers.expand(leverage.shape), leverage, "amax")
    chosen = highest.topk(repeats).indices.movedim(-1, 0).unsqueeze(-1)
    for part in chosen.split(max(afforded, 1)):
        for run in blocks(len(part), errors.numel() * rank, errors.device):
            absent = part[run] == numbers
            others = again(given.without(absent)).readings
            wanted = absent & measured
            residual = torch.where(wanted, given.residual, others.residual)
            every = others._replace(residual=residual, observed=observed_readings(residual))
            redone = left_out(again(every), wanted)
            errors, variances = (
                new.where(wanted, 0.0).sum(0).where(wanted.any(0), old)
                for new, old in zip(redone, (errors, variances), strict=True)
            )
    return errors, variances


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


def by_conditioning(
    again: Again, readings: Readings, groups: Tensor, pending: Tensor, known: tuple[Tensor, Tensor]
) -> tuple[Tensor, Tensor]:
    """The `known` errors and variances (..., N), with those of the `pending` readings' groups."""
    errors, variances = known
    for absent, rows in one_group_at_a_time(pending, groups):
        new = _predicted(again(readings.without(absent)), readings, rows)
        errors, variances = put(errors, new[0], absent, rows), put(variances, new[1], absent, rows)
    return errors, variances


def one_group_at_a_time(pending: Tensor, groups: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Goes through the groups of the `pending` readings (..., N), for all batch elements at once.

    It yields which readings (..., N) are absent, and the rows (n,) at which any element has one.
    """
    with progress_bar("Leaving out groups", " groups") as bar:
        while pending.any():
            first = groups.where(pending, len(groups)).amin(-1, keepdim=True)
            absent = groups == first
            yield absent, torch.atleast_2d(absent).flatten(0, -2).any(0).nonzero()[:, 0]
            pending = pending & ~absent
            bar.update()


def put(old: Tensor, new: Tensor, absent: Tensor, rows: Tensor) -> Tensor:
    """`old` (..., N), with `new` (..., n) at those of the `rows` that are `absent`."""
    result = old.expand(broadcast(old.shape, absent.shape, (*new.shape[:-1], 1))).clone()
    result[..., rows] = new.where(absent[..., rows], result[..., rows])
    return result


def shared_errors(solver: Solver, noise: Noise, rows: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """For each of the `rows`, its noise's covariance d (..., N) with the others', and A^-1 d.

    `solver` is without that reading. There is nothing to yield if the errors are independent.
    """
    if noise.correlation is not None:
        spread = spread_of(noise.variances)
        spread = spread.expand(*spread.shape[:-1], noise.correlation.shape[-1])
        for row in rows.tolist():
            shared = noise.correlation[..., row, :] * spread * spread[..., row, None]
            yield shared, solver.solve(shared)


def _predicted(others: Conditioned, readings: Readings, rows: Tensor) -> tuple[Tensor, Tensor]:
    """The errors and variances (..., n) of the `readings` at `rows`, which the `others` lack."""
    prior, at = others.prior, readings.sensors.take(rows)
    noise, residual = others.readings.noise, others.readings.residual.nan_to_num()
    shift, variance = others.moments(at)
    added = noise.variances.expand(*noise.variances.shape[:-1], readings.size)[..., rows]
    error, variance = readings.residual[..., rows] - shift, variance + added
    if noise.correlation is not None:
        # The reading's covariance with the others is k + d, where the field's is k.
        columns, moved, explained = prior.cross(readings.sensors, at).unbind(-1), [], []
        for k, (d, solved) in zip(columns, shared_errors(others.solver, noise, rows), strict=True):
            moved.append((solved * residual).sum(-1))
            explained.append((solved * (2 * k + d)).sum(-1))
        error, variance = error - torch.stack(moved, -1), variance - torch.stack(explained, -1)
    # The subtractions are exact only to rounding, which must not leave a variance of zero.
    size = added if isinstance(prior, LowRank) else added + prior.diagonal(at)
    return error, variance.maximum(DENSE_FLOOR * torch.finfo(size.dtype).eps * size)
