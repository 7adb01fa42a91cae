"""Whether a prediction keeps a linear constraint, and the paper's bound on its violation."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._tensors import brief, to_work
from ..gp.covariances.base import Empirical
from ..gp.inference.low_rank import LowRankPosterior
from ..gp.inference.posterior import Posterior
from ..io.reader.quantities import Quantity
from ..io.reader.values import on_nodes
from ..models.exact import EnsembleGP
from ..models.internals import posterior_of
from ..sources import EnsembleAtPoints, Source
from ..sources.derived.linear import LinearMap
from ..sources.multilevel.source import Multilevel
from .arguments import ConstraintNorm, right_hand_sides

_THEOREMS = ("the single-level theorem", "the two-level corollary", "the L-level theorem")


@dataclass(frozen=True, eq=False, repr=False)
class ConstraintReport:
    """The result of `check_constraint`. Each tensor has the model's batch dimensions in front."""

    violation: Tensor  # (...): |L mean - g|, with g averaged over the members of the first level
    bound: Tensor | None  # (...), `rounding` included; None where the theorems do not apply
    reason: str  # which theorem gives the bound, or why none does
    epsilon: Tensor | None  # (..., levels): the worst |L Y - g| of the runs; None if they are lost
    rounding: Tensor  # (...): the violation that floating point alone can explain

    @property
    def kept(self) -> bool:
        """Whether the constraint holds to rounding, in every element of a batch."""
        return bool((self.violation <= self.rounding).all())

    def __repr__(self) -> str:
        facts = [f"violation={brief(self.violation)}" + " (kept to rounding)" * self.kept]
        if self.epsilon is not None:
            facts.append(f"epsilon=[{', '.join(map(brief, self.epsilon.unbind(-1)))}]")
        verdict = (
            self.reason if self.bound is None else f"bound={brief(self.bound)} by {self.reason}"
        )
        return f"ConstraintReport({', '.join([*facts, verdict])})"


@torch.no_grad()
def check_constraint(
    model: EnsembleGP, operator: Any, rhs: Any = 0, *, norm: Any = 2, per_member: bool | None = None
) -> ConstraintReport:
    """|L mean - g| for the predicted field, beside the paper's bound on it.

    With a = (C + alpha I)^-1 (y - mu), S_l = sum_i |a_i| sigma_l(x_i) and levels from the coarsest,

        bound = sigma(g) S_1 + sum_l (eps_l + eps_(l-1)) (1 + 2 sqrt(M_l / (M_l - 1)) S_l).

    Here C is the ensemble's covariance at the sensors x_i, alpha is their noise, and y - mu is the
    readings minus the ensemble's mean. Level l has M_l members with standard deviation sigma_l, and
    eps_l is the worst |L Y - g| of the runs Y at its resolution, with eps_0 = 0. sigma(g) is the
    standard deviation of g over the members, which is zero for a fixed g.

    Args:
        model: A PhIKGP, a NonlinearGP or a HybridGP.
        operator: L, in any form that `Ensemble.functional` takes: weights, a dense or sparse
            matrix (K, P), or a linear function of one whole field.
        rhs: g. Fixed: a number, or an array in the shape of L's result. Per member: (M,) or
            (M, *that shape), and on several levels a list with one such array for each.
            An ensemble's batch dimensions go in front.
        norm: A p of at least 1, `math.inf` included, or a function from L's result to its norm.
        per_member: Whether `rhs` is per member. Needed only if its shape fits both meanings.

    Returns:
        A report with `violation`, `bound` and `rounding` in the model's batch shape (...), and
        `epsilon` (..., levels). `kept` says whether the violation is within `rounding`, the part
        that floating point can explain. `reason` names the theorem behind the bound, or says why
        none applies, and `bound` is then None. So is `epsilon` if the runs cannot be recovered.

    Raises:
        TypeError: If `model` is none of those.
        ValueError: If `norm` is not a norm, or `rhs` is not finite or its shape fits neither
            meaning or both.

    Examples:
        >>> import numpy as np
        >>> from gpytorch_phik import Ensemble, PhIKGP, check_constraint
        >>> grid = np.linspace(0, 1, 50)
        >>> truth, *runs = np.random.default_rng(0).dirichlet(np.ones(50), 31)  # each sums to 1
        >>> model = PhIKGP(grid[5::10], truth[5::10], Ensemble.from_grid(runs, [grid]))
        >>> bool(check_constraint(model, np.ones(50), rhs=1.0).kept)  # and so does the prediction
        True
    """
    if not isinstance(model, EnsembleGP):
        raise TypeError(
            f"model must be a PhIKGP, a NonlinearGP or a HybridGP, got {type(model).__name__}."
        )
    posterior = posterior_of(model)
    source = posterior.source
    operator = on_nodes(operator, "operator", Quantity(source.layout, unit="")).values
    linear = LinearMap(operator, source)
    field = to_work(model.predict().mean).masked_fill(source.mask(), 0.0)
    field = field.flatten(-len(source.layout.shape))
    result = linear(field)
    output = result.shape[field.dim() - 1 :]
    norm_of = ConstraintNorm(norm, output, field.device)
    sides = right_hand_sides(rhs, source, output, per_member)
    target, scatter = _mean_and_scatter(sides[0], len(source.batch_shape), norm_of)
    violation = norm_of(result - target)

    # Rounding is relative to the terms that were summed to give the field, which can be far larger
    # than the field itself.
    magnitude = field.abs()
    if isinstance(posterior, LowRankPosterior):
        weights = posterior.weights
        spread = source.node_statistics()[1].sqrt()
        magnitude = magnitude + spread * torch.linalg.vector_norm(weights, dim=-1, keepdim=True)
    rounding = 10 * norm_of(linear.of_rounding(magnitude)).amax(0)

    involved = _variables_read(source, linear)
    obstacle, epsilon = _why_runs_are_lost(involved), None
    if not obstacle:
        epsilon = _epsilon(source, involved, linear, norm_of, sides).expand(*violation.shape, -1)
    if epsilon is None or (obstacle := _why_no_theorem_applies(posterior, involved)):
        return ConstraintReport(violation, None, f"no bound holds: {obstacle}", epsilon, rounding)

    counts = field.new_tensor(source.levels)
    leverage = _leverage(posterior, weights)
    paired_epsilon = epsilon + torch.nn.functional.pad(epsilon[..., :-1], (1, 0))
    bound = (paired_epsilon * (1 + 2 * (counts / (counts - 1)).sqrt() * leverage)).sum(-1)
    bound = bound + scatter * leverage[..., 0] + rounding
    return ConstraintReport(violation, bound, _THEOREMS[min(len(counts), 3) - 1], epsilon, rounding)


def _mean_and_scatter(
    side: Tensor, axis: int, norm_of: ConstraintNorm
) -> tuple[Tensor, Tensor | float]:
    """The mean of g over the members, which lie along `axis`, and sigma(g)."""
    if not side.stride(axis):  # a fixed g, expanded
        return side.select(axis, 0), 0.0
    squares = norm_of(side - side.mean(axis, keepdim=True)).square()
    return side.mean(axis), (squares.sum(-1) / (side.shape[axis] - 1)).sqrt()


def _leverage(posterior: Posterior, weights: Tensor) -> Tensor:
    """S_l = sum_i |a_i| sigma_l(x_i) for each level, (..., levels).

    The proof needs S_l to be at least the length of that level's part of the members' `weights`
    (..., M). Exact arithmetic ensures that, but near zero noise the vector a is ill-conditioned. So
    the larger of the two is returned.
    """
    levels = list(posterior.source.levels)

    def lengths(vectors: Tensor) -> Tensor:
        parts = vectors.split(levels, dim=-1)
        return torch.stack([torch.linalg.vector_norm(part, dim=-1) for part in parts], dim=-1)

    a = posterior.solver.solve(posterior.readings.residual).abs().unsqueeze(-1)
    return torch.maximum(
        (a * lengths(posterior.readings.sensors.features)).sum(-2), lengths(weights)
    )


def _variables_read(source: Source, linear: LinearMap) -> dict[int, Source]:
    """The variables that the operator reads, by index: those in which noise changes its result."""
    parts = source.parts
    owner = torch.cat(
        [torch.full((math.prod(p.layout.shape),), i, device=p.device) for i, p in enumerate(parts)]
    )
    noise = linear.noise(1)
    return {i: part for i, part in enumerate(parts) if linear(noise * (owner == i)).any()}


def _why_runs_are_lost(involved: dict[int, Source]) -> str:
    """Why the original runs cannot be recovered from these variables. Empty if they can."""
    for part in involved.values():
        if part.layout.warped:
            return "a warp is not linear"
        if part.truncation:
            return "the ensemble is truncated, so its runs are lost"
        if len(part.levels) > 1 and not isinstance(part, Multilevel):
            return "a functional of a multilevel ensemble does not keep the runs of each level"
    return ""


def _why_no_theorem_applies(posterior: Posterior, involved: dict[int, Source]) -> str:
    """Why the paper's theorems do not cover this model. Empty if they do."""
    if not isinstance(posterior.prior, Empirical):
        return "the covariance is not the ensemble's alone, as in a hybrid model"
    if any(
        isinstance(part, Multilevel) and part.estimator != "paper" for part in involved.values()
    ):
        return "the theorems do not cover the regression estimator"
    return ""


def _epsilon(
    source: Source,
    involved: dict[int, Source],
    linear: LinearMap,
    norm_of: ConstraintNorm,
    sides: list[Tensor],
) -> Tensor:
    """eps_l, the largest |L Y - g| of the runs at each resolution, (..., levels).

    Each level above the first holds pairs of a fine and a coarse run. The coarse runs have the
    resolution of the level below, and so count towards its eps.
    """
    batch = source.batch_shape
    worst = sides[0].new_zeros((*batch, len(sides)))
    for level, (count, side) in enumerate(zip(source.levels, sides, strict=True)):
        for coarse in range(2 if level else 1):
            for rows in linear.chunks(count):
                fields = [
                    _runs(part, level, coarse, rows)
                    if index in involved
                    else side.new_zeros((*batch, len(rows), math.prod(part.layout.shape)))
                    for index, part in enumerate(source.parts)
                ]
                residuals = linear(torch.cat(fields, -1)) - side.index_select(len(batch), rows)
                worst_so_far = worst[..., level - coarse]
                worst_so_far.copy_(torch.maximum(worst_so_far, norm_of(residuals).amax(-1)))
    return worst


def _runs(variable: Source, level: int, coarse: int, rows: Tensor) -> Tensor:
    """The runs `rows` of one level, interpolated to the finest nodes: (..., rows, P).

    `coarse` is 1 for the coarse run of each pair, and otherwise 0.
    """
    source = finest = variable
    if isinstance(variable, Multilevel):
        source = variable.pairs[level - 1][coarse] if level else variable.base
        finest = variable.finest
    weights = math.sqrt(source.rank - 1) * source.identity()[rows]

    def values(at: EnsembleAtPoints) -> list[Tensor]:
        at = at if source is finest else source.at(at.x, clamp=True)
        return [at.mean.unsqueeze(-2) + at.project(weights)]

    width = max(finest.rank, source.rank) * math.prod(finest.batch_shape)
    return finest.map_nodes(values, width, weights.dtype)[0]
