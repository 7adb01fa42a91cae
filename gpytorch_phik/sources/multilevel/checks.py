"""Whether sources can serve as the levels of one multilevel ensemble."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from ...errors import warn
from ...labels.gaps import is_trusted, unless_accepted
from ..base import Source
from ..composite import on_common_runs
from .levels import PairMoments


def check_pairing(moments: PairMoments, level: int, *, order_in_doubt: bool) -> None:
    """Refuse runs that correlate much better in another order. Warn if they hardly do at all."""
    scaled = moments.cross / (moments.fine.sqrt() * moments.coarse.sqrt())[..., None, None]
    crosses = scaled.reshape(-1, *scaled.shape[-2:]).cpu().numpy()
    for cross in crosses if order_in_doubt else ():
        as_given = np.trace(cross)
        # The best order of the coarse runs solves a linear assignment problem.
        best = cross[linear_sum_assignment(cross, maximize=True)].sum()
        if best - as_given > 0.1 and 1 - best < 0.25 * (1 - as_given):
            raise ValueError(
                f"The runs of pair {level} look shuffled or unpaired: fine and coarse correlate at "
                f"{as_given:.2f}, and at {best:.2f} in the best order. Member m of both must come "
                f"from the same random draw. {unless_accepted('extremes')}"
            )
    if (least := min(map(np.trace, crosses))) < 0.3:
        warn(
            f"The fine and coarse runs of pair {level} correlate at only {least:.2f}, so the "
            "coarse ones add variance and tell little. Check that member m of both has one draw."
        )


def level_names(count: int) -> list[str]:
    """What messages call the base and the two sides of `count` pairs."""
    sides = [f"{side} of pair {n + 1}" for n in range(count) for side in ("fine", "coarse")]
    return ["base", *sides]


def check_levels(base: Source, pairs: Sequence[tuple[Source, Source]]) -> None:
    """Raise unless all levels are plain runs on one domain, and in one unit."""
    sides = [side for pair in pairs for side in pair]
    named, finest = dict(zip(level_names(len(pairs)), [base, *sides], strict=True)), pairs[-1][0]
    for name, part in named.items():
        part.require_members(f"A multilevel ensemble's {name}", "Use one level")
        if part.layout.names or len(part.runs) > 1 or part.truncation:
            raise ValueError(
                f"The {name} is a stack, multilevel or truncated. Build the multilevel ensemble "
                "from plain runs, then stack or truncate the result."
            )
    shared: dict[str, Callable[[Source], object]] = {
        "dim": lambda source: source.layout.dim,
        "batch_shape": lambda source: source.batch_shape,
        "device": lambda source: source.device,
        "warp (warp the multilevel ensemble as a whole)": _warp,
    }
    for name, part in named.items():
        for what, value in shared.items():
            if value(part) != value(finest):
                raise ValueError(
                    f"All levels must share their {what}, but the {name} has {value(part)} and "
                    f"the finest level {value(finest)}."
                )
        if part.layout.has_nodes:
            _check_cover(name, part, finest)
            if not is_trusted() and "extremes" not in part.layout.accepted | finest.layout.accepted:
                _check_units(name, part, finest)


def _warp(source: Source) -> tuple | None:
    """What the levels' warps must share: the bounds and the power, but not the slack."""
    warp = source.layout.variables[0].warp
    return None if warp is None else (warp.lower, warp.upper, warp.power)


def paired(fine: Source, coarse: Source, level: int) -> tuple[Source, Source]:
    """The pair, with the runs that both of its sides hold."""
    sides = {f"the fine of pair {level}": fine, f"the coarse of pair {level}": coarse}
    fine, coarse = on_common_runs(sides).values()
    if fine.levels != coarse.levels:
        raise ValueError(
            f"Pair {level} has {sum(fine.levels)} fine and {sum(coarse.levels)} coarse "
            "members. A pair is the same draws at two resolutions; further coarse runs "
            "belong in the base."
        )
    if (
        fine.layout.has_nodes
        and coarse.layout.has_nodes
        and fine.layout.sizes < coarse.layout.sizes
    ):
        warn(
            f"In pair {level} the fine ensemble has fewer nodes ({fine.layout.sizes[0]}) than "
            f"the coarse one ({coarse.layout.sizes[0]}). The order is (fine, coarse).",
        )
    return fine, coarse


def _check_cover(name: str, part: Source, finest: Source) -> None:
    """Raise unless a level covers the same domain as the finest.

    It may stop short by one and a half of its cells. A finest level that spans less than a tenth of
    one such cell is taken to be in other units.
    """
    domain, fine = (source.layout.variables[0].nodal for source in (part, finest))
    ends = domain.wrap(fine.bounds)
    gap = torch.maximum(domain.bounds[0] - ends, ends - domain.bounds[1]).amax(0)
    width = fine.bounds[1] - fine.bounds[0]
    apart = (gap > 1.5 * domain.spacing) | ((width > 0) & (width < 0.1 * domain.spacing))
    if (apart & (domain.bounds[1] > domain.bounds[0])).any():
        raise ValueError(
            f"The {name} spans {domain.bounds.T.tolist()} and the finest level "
            f"{fine.bounds.T.tolist()}. All levels must cover one domain, in the same units and "
            "with the coordinates in the same order."
        )


def _check_units(name: str, part: Source, finest: Source) -> None:
    """Raise if a level's values are nowhere near the finest level's."""

    def moments(source: Source) -> tuple[Tensor, Tensor, Tensor]:
        mean = source.valid_means()
        return mean.mean(-1), mean.std(-1, correction=0), source.scales()[..., 0].sqrt()

    (average, _, spread), (fine_average, relief, fine_spread) = moments(part), moments(finest)
    far = (average - fine_average).abs() > 10 * (relief + fine_spread + spread)
    if (far | ((spread / fine_spread).log10().abs() > 1.5)).any():
        raise ValueError(
            f"The {name} has values of {float(average.mean()):.3g} +- {float(spread.mean()):.3g}, "
            f"and the finest level {float(fine_average.mean()):.3g} +- "
            f"{float(fine_spread.mean()):.3g}. Give all levels the same units. "
            + unless_accepted("extremes")
        )
