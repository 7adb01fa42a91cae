"""Each reading's error when it is left out, alone or with its group, and that error's variance.

`groups` (N,) numbers the readings' groups from zero. The closed form is in `linalg/left_out.py`. A
group that it does not serve is predicted by conditioning on the other readings.

Where some readings are only limits, the closed form holds fixed their pseudo-readings of
expectation propagation, which were found with the group's help. That matters for a group that tells
much which the others do not. So for the groups of the highest leverage, the pseudo-readings are
found anew.
"""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from ..._limits import blocks
from ..._progress import progress_bar
from ..._tensors import broadcast, spread_of
from ..covariances.base import Covariance, LowRank
from ..linalg.left_out import in_closed_form
from ..linalg.present import most_present
from ..linalg.solvers import DENSE_FLOOR, Solver
from ..observations.noise import Noise
from ..observations.readings import Readings, observed_readings
from .conditioning import condition, condition_locally
from .local import LocalPosterior
from .posterior import Posterior

# Gives a posterior's errors and variances (..., N), at least for the wanted readings (..., N).
LeftOut = Callable[[Posterior, Tensor], tuple[Tensor, Tensor]]

# Numerical.
_BUDGET = 2**28  # operations in a step. It covers 128 readings of a dense prior.
_FEW = 10  # groups, each of which holds so much that its limits are settled again at any cost
_MOST_LOCAL = 100  # groups, each of which costs the local solver a pass over all readings


def leave_one_out(posterior: Posterior, given: Readings) -> tuple[Tensor, Tensor]:
    """As `Posterior.leave_one_out`, for the posterior of the `given` readings."""
    alone = torch.arange(given.size, device=given.residual.device)
    return with_limits_settled(lambda part, _: part.leave_one_out(), posterior, given, alone)


def with_limits_settled(
    left_out: LeftOut, posterior: Posterior, given: Readings, groups: Tensor
) -> tuple[Tensor, Tensor]:
    """`left_out` of the posterior of the `given` readings, with limits settled without a group."""
    prior, settled, count = posterior.prior, posterior.readings, most_present(given.residual)
    errors, variances = left_out(posterior, posterior.solver.observed)
    if settled.noise.pseudo_variances is None:
        return errors, variances
    rank = min(count, prior.source.rank) if isinstance(prior, LowRank) else count
    total, afforded = int(groups.max()) + 1, _BUDGET // (count * rank**2)
    if not (repeats := total if total <= _FEW else min(afforded, count, total)):
        return errors, variances
    measured = settled.noise.measured(~errors.isnan())
    noise = settled.noise.variances + 1e-12 * prior.diagonal(settled.sensors)
    leverage = (variances / noise).nan_to_num(0.0).where(measured, -1.0)
    highest = leverage.new_full((*leverage.shape[:-1], total), -1.0)
    highest = highest.scatter_reduce(-1, groups.expand(leverage.shape), leverage, "amax")
    chosen = highest.topk(repeats).indices.movedim(-1, 0).unsqueeze(-1)
    for part in chosen.split(max(afforded, 1)):
        for run in blocks(len(part), errors.numel() * rank, errors.device):
            absent = part[run] == groups
            others = condition(prior, given.without(absent)).readings
            wanted = absent & measured
            residual = torch.where(wanted, given.residual, others.residual)
            every = others._replace(residual=residual, observed=observed_readings(residual))
            redone = left_out(posterior.alike(condition(prior, every)), wanted)
            errors, variances = (
                new.where(wanted, 0.0).sum(0).where(wanted.any(0), old)
                for new, old in zip(redone, (errors, variances), strict=True)
            )
    return errors, variances


def leave_groups_out(posterior: Posterior, wanted: Tensor, groups: Tensor) -> tuple[Tensor, Tensor]:
    """A `LeftOut` by `groups`, for an exact posterior whose pseudo-readings are held fixed."""
    solver, readings = posterior.solver, posterior.readings
    errors, variances = in_closed_form(solver, solver.solve(readings.residual), groups)
    for absent, rows in one_group_at_a_time(variances.isnan() & wanted, groups):
        new = _predicted(condition, posterior.prior, readings, absent, rows)
        errors, variances = put(errors, new[0], absent, rows), put(variances, new[1], absent, rows)
    return errors.where(solver.observed, math.nan), variances.where(solver.observed, math.nan)


def leave_groups_out_locally(
    posterior: LocalPosterior, given: Readings, groups: Tensor
) -> tuple[Tensor, Tensor]:
    """The same for the local solver. It has no Q_gg, so it conditions once for each group."""
    observed = posterior.solver.observed
    ever = torch.atleast_2d(observed).flatten(0, -2).any(0)
    if (count := len(groups[ever].unique())) > _MOST_LOCAL:
        raise ValueError(
            f"The local solver conditions once for each group, so groups may hold {_MOST_LOCAL} "
            f"different labels, got {count}. Merge them into folds, as with "
            "pandas.factorize(groups)[0] % 10, or build the model with solver='exact'."
        )
    errors = variances = torch.full_like(given.residual, math.nan)
    # All times lose the same group, so that they still share their tiles.
    for absent, rows in one_group_at_a_time(ever, groups):
        new = _predicted(condition_locally, posterior.prior, given, absent, rows)
        errors, variances = put(errors, new[0], absent, rows), put(variances, new[1], absent, rows)
    return errors.where(observed, math.nan), variances.where(observed, math.nan)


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


def _predicted(
    conditioning: Callable[[Covariance, Readings], Posterior],
    prior: Covariance,
    readings: Readings,
    absent: Tensor,
    rows: Tensor,
) -> tuple[Tensor, Tensor]:
    """The errors and variances (..., n) at `rows`, from the readings that are not `absent`."""
    others, at = conditioning(prior, readings.without(absent)), readings.sensors.take(rows)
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
