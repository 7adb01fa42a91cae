"""Checks and statistics of the levels of a multilevel ensemble."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from .._tensors import product, readable
from ..errors import warn
from .base import Ensemble
from .core import on_common_runs


class LevelSummary(NamedTuple):
    """One level. `variance` is that of its term, fine - rho coarse, averaged over the nodes."""

    level: int
    members: int
    variance: float
    correlation: float | None
    rho: float | None


class PairMoments(NamedTuple):
    """Second moments of a pair, averaged over the fine level's valid nodes."""

    fine: Tensor  # (...)
    coarse: Tensor  # (...)
    cross: Tensor  # (..., M, M): fine member i against coarse member j

    @property
    def covariance(self) -> Tensor:
        return self.cross.diagonal(dim1=-2, dim2=-1).sum(-1)

    @property
    def correlation(self) -> Tensor:
        return self.covariance / (self.fine.sqrt() * self.coarse.sqrt())

    @property
    def slope(self) -> Tensor:
        return self.covariance / self.coarse

    def difference(self, rho: Tensor) -> Tensor:
        return (self.fine - 2 * rho * self.covariance + rho**2 * self.coarse).clamp_min(0.0)


def pair_moments(fine: Ensemble, coarse: Ensemble) -> PairMoments:
    valid = ~fine.mask.flatten()
    totals, start = [torch.zeros((), device=fine.device)] * 3, 0
    for probe in fine._node_blocks(4 * fine.rank * math.prod(fine.batch_shape)):
        keep = valid[start : start + len(probe.x), None]
        start += len(probe.x)
        a, b = probe.features * keep, coarse._at(probe.x, clamp=True).features * keep
        terms = (a.square().sum((-1, -2)), b.square().sum((-1, -2)), product(a.mT, b))
        totals = [total + term for total, term in zip(totals, terms, strict=True)]
    return PairMoments(*(total / valid.sum() for total in totals))


def warn_unpaired(moments: PairMoments, level: int) -> None:
    """Warn if the runs hardly correlate, or would correlate much better in another order."""
    scaled = moments.cross / (moments.fine.sqrt() * moments.coarse.sqrt())[..., None, None]
    for cross in scaled.reshape(-1, *scaled.shape[-2:]).cpu().numpy():
        found = np.trace(cross)
        best = cross[linear_sum_assignment(cross, maximize=True)].sum()
        if found < 0.3 or (best - found > 0.1 and 1 - best < 0.25 * (1 - found)):
            warn(
                f"The runs of pair {level} look shuffled or unpaired: fine and coarse correlate at "
                f"{found:.2f}, and at {best:.2f} in the best order. Member m of both must come "
                "from the same random draw.",
            )
            return


def check_levels(base: Ensemble, pairs: Sequence[tuple[Ensemble, Ensemble]]) -> None:
    shaped = isinstance(pairs, Sequence) and len(pairs) > 0
    if not shaped or not all(isinstance(p, Sequence) and len(p) == 2 for p in pairs):
        raise TypeError("pairs must be a list of at least one (fine, coarse) pair of ensembles.")
    named = {"base": base}
    for level, (fine, coarse) in enumerate(pairs, start=1):
        named |= {f"fine of pair {level}": fine, f"coarse of pair {level}": coarse}
    for name, part in named.items():
        if not isinstance(part, Ensemble):
            raise TypeError(f"The {name} must be an Ensemble, got {type(part).__name__}.")
        if part._lazy:
            raise NotImplementedError(
                f"A multilevel ensemble cannot run lazily, and the {name} is backed by Dask. "
                "Load the data with .load() if it fits in memory."
            )
        if part.variables or len(part._members) > 1 or part._basis:
            raise ValueError(
                f"The {name} is a stack, multilevel or truncated. Build the multilevel ensemble "
                "from plain runs, then stack or truncate the result."
            )
    finest = pairs[-1][0]
    for name, part in named.items():
        for what in ("dim", "batch_shape", "device"):
            if getattr(part, what) != getattr(finest, what):
                raise ValueError(
                    f"All levels must share their {what}, but the {name} has "
                    f"{getattr(part, what)} and the finest level {getattr(finest, what)}."
                )
        _check_cover(name, part, finest)
        _check_units(name, part, finest)


def paired(fine: Ensemble, coarse: Ensemble, level: int) -> tuple[Ensemble, Ensemble]:
    """The pair, with the runs that both of its sides hold."""
    sides = {f"the fine of pair {level}": fine, f"the coarse of pair {level}": coarse}
    fine, coarse = on_common_runs(sides).values()
    if fine._members != coarse._members:
        raise ValueError(
            f"Pair {level} has {fine.num_members} fine and {coarse.num_members} coarse "
            "members. A pair is the same draws at two resolutions; further coarse runs "
            "belong in the base."
        )
    if fine._domain and coarse._domain and fine._domain.size < coarse._domain.size:
        warn(
            f"In pair {level} the fine ensemble has fewer nodes ({fine._domain.size}) than "
            f"the coarse one ({coarse._domain.size}). The order is (fine, coarse).",
        )
    return fine, coarse


def _check_cover(name: str, part: Ensemble, finest: Ensemble) -> None:
    """A level may stop short of the finest by about one of its cells, and must not dwarf it."""
    own, fine = part._domain, finest._domain
    if own is None or fine is None or not readable(own.bounds):
        return
    ends = own.wrap(fine.bounds)
    gap = torch.maximum(own.bounds[0] - ends, ends - own.bounds[1]).amax(0)
    width = fine.bounds[1] - fine.bounds[0]
    apart = (gap > 1.5 * own.spacing) | ((width > 0) & (width < 0.1 * own.spacing))
    if (apart & (own.bounds[1] > own.bounds[0])).any():
        raise ValueError(
            f"The {name} spans {own.bounds.T.tolist()} and the finest level "
            f"{fine.bounds.T.tolist()}. All levels must cover one domain, in the same units and "
            "with the coordinates in the same order."
        )


def _check_units(name: str, part: Ensemble, finest: Ensemble) -> None:
    """Warn if a level's values are nowhere near the finest level's."""
    if part._domain is None or finest._domain is None or part.device.type == "meta":
        return

    def moments(ensemble: Ensemble) -> tuple[Tensor, Tensor, Tensor]:
        mean = ensemble._node_statistics()[0][..., ~ensemble.mask.flatten()]
        return mean.mean(-1), mean.std(-1, correction=0), ensemble._scales()[..., 0].sqrt()

    (level, _, spread), (fine_level, relief, fine_spread) = moments(part), moments(finest)
    far = (level - fine_level).abs() > 10 * (relief + fine_spread + spread)
    if (far | ((spread / fine_spread).log10().abs() > 1.5)).any():
        warn(
            f"The {name} has values of {float(level.mean()):.3g} +- {float(spread.mean()):.3g}, "
            f"and the finest level {float(fine_level.mean()):.3g} +- "
            f"{float(fine_spread.mean()):.3g}. Check that all levels share their units.",
        )


def allocate(variances: list[float], budget: float, costs: Sequence[float]) -> list[int]:
    """M_l proportional to sqrt(V_l / C_l), with at least two members on each level."""
    run = np.asarray(costs, dtype=float)
    if run.shape != (len(variances),) or not (np.isfinite(run) & (run > 0)).all():
        raise ValueError(
            f"costs must be {len(variances)} positive numbers, one for each resolution from the "
            f"coarsest, got {costs}."
        )
    cost = run + np.concatenate([[0.0], run[:-1]])
    if not 2 * cost.sum() <= budget < math.inf:
        raise ValueError(
            f"budget must be finite and pay for two members on each level, {2 * cost.sum():g}, "
            f"got {budget}."
        )
    variance = np.maximum(variances, 1e-30 * max(variances))
    share, free = np.sqrt(variance / cost), np.ones(len(cost), dtype=bool)
    while True:
        ideal = share * (budget - 2 * cost[~free].sum()) / (share * cost)[free].sum()
        if (ideal[free] >= 2).all() or free.sum() == 1:
            break
        free[np.where(free, ideal, np.inf).argmin()] = False
    counts = np.where(free, np.maximum(np.floor(ideal), 2), 2)
    while (affordable := cost <= budget - counts @ cost).any():
        gain = np.where(affordable, variance / (counts * (counts + 1) * cost), -1.0)
        best = gain.argmax()
        counts[best] += max(1, (budget - counts @ cost) // (2 * cost[best]))
    return [int(count) for count in counts]
