"""The runs' weights for any readings, and the errors to expect of them.

All times share one regression. A time with gaps has them filled by PhIK, and moves from PhIK's
weights towards the regression's by the share that is best for held-out members with the same gaps.
Their errors, each relative to the regression's own variance for it, give the error bars.

Those errors take H x M numbers for each pattern of gaps. If there are more patterns than fit in
`_ROOM`, the others borrow from the pattern under which PhIK's own error bars are most alike.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from ..._limits import check_size
from ..._progress import progress_bar
from ...sources import Source
from ..fitting.windows import Windows, places_and_reach
from ..linalg.triangular import cholesky, solve_lower
from .features import INDUCING, KernelRidge, evenly
from .ridge import Ridge
from .simulated import Settings, SimulatedReadings

# Numerical.
_HELD_OUT = 256  # members, whose errors give a standard deviation to within about 5%
_ROOM = 2**26  # numbers, for the held-out members' errors under all patterns
_NODES = 128  # at which the patterns' error bars are compared


class Weights(NamedTuple):
    """For T times: the mean mu + w . phi, and the variance size |R phi|^2."""

    mean: Tensor  # w, (T, M)
    sizes: Tensor  # (T,)
    roots: list[Tensor]  # R (H, M), for some patterns of gaps
    pattern: Tensor  # (T,): which of those each time takes


class Regression:
    """The runs of `source`, regressed on their `simulated` readings."""

    def __init__(self, source: Source, simulated: SimulatedReadings, settings: Settings) -> None:
        count, width = source.rank, min(source.rank, INDUCING) + simulated.members.shape[-1]
        check_size((6, count, width), "NonlinearGP", "Use fewer members.")
        self._simulated, self._field = simulated, source.field_sample()
        windows = Windows.apart(*places_and_reach(source), _HELD_OUT)
        self._windows = windows.with_twins(simulated.twins)
        self._held = self._windows.middle(self._windows.index)
        self._scale = 1 / math.sqrt(count - 1)
        every = torch.arange(count, device=source.device)
        self._ridge = KernelRidge(simulated, settings, every, self._windows)

    def solve(self, residual: Tensor) -> Weights:
        """For readings less the runs' mean, (T, N), with NaN where one is missing."""
        readings, members = self._simulated.scaled(residual), self._simulated.members
        check_size((4, len(readings), len(members)), "The weights", "Use a model of fewer times.")
        observed = ~readings.isnan()
        patterns, pattern = torch.unique(observed, dim=0, return_inverse=True)
        plain, spreads = self._by_phik(readings.nan_to_num(), patterns, pattern)
        curved, sizes = self._ridge.weights(readings.nan_to_num().where(observed, plain @ members))
        chosen, nearest = _spread_out(spreads, max(_ROOM // (len(self._held) * len(members)), 1))
        shares, roots = [], []
        with progress_bar("Holding out members", " patterns", len(chosen)) as bar:
            for number in chosen:
                share, root = self._held_out(patterns[number])
                shares.append(share)
                roots.append(root / self._scale)
                bar.update()
        share = torch.stack(shares)[nearest[pattern]]
        mean = plain.lerp(curved, share.unsqueeze(-1)) / self._scale
        return Weights(mean, sizes**share, roots, nearest[pattern])

    def _by_phik(
        self, readings: Tensor, patterns: Tensor, pattern: Tensor
    ) -> tuple[Tensor, Tensor]:
        """PhIK's weights (T, M) on the anomalies, and each pattern's error bars at a few nodes."""
        features = self._simulated.members * self._scale
        field = self._field[evenly(len(self._field), _NODES, features.device)]
        covariance, cross = features.mT @ features, (field @ features).mT
        solved, spreads, prior = torch.zeros_like(readings), [], field.square().sum(-1)
        for number, observed in enumerate(patterns):
            lower = cholesky(
                covariance * (observed & observed[:, None]) + self._simulated.ridge.diag()
            )
            times = pattern == number
            solved[times] = solve_lower(lower, solve_lower(lower, readings[times].mT), True).mT
            explained = solve_lower(lower, cross * observed[:, None]).square().sum(0)
            spreads.append((prior - explained).clamp_min(0.0).sqrt())
        return solved @ features.mT * self._scale, torch.stack(spreads)

    def _held_out(self, observed: Tensor) -> tuple[Tensor, Tensor]:
        """The share, and the root on the anomalies, if the `observed` sensors (N,) are read."""
        simulated, members = self._simulated, self._simulated.members
        noisy = simulated.noisy(self._held, len(self._held))[0]
        itself = one_hot(self._held, len(members)).to(members)
        if bool((observed == simulated.used).all()):
            share, (rebuilt, sizes) = members.new_ones(()), self._ridge.held_out(noisy)
        else:
            present = simulated.linear_features(observed.to(members)) * self._scale
            plain = Ridge(members * present, self._windows).held_out(noisy * present)[0]
            curved, sizes = self._ridge.held_out(noisy.where(observed, plain @ members))
            missed, moved = (part @ self._field.mT for part in (itself - plain, curved - plain))
            share = ((missed * moved).sum() / moved.square().sum().clamp_min(1e-30)).clamp(0, 1)
            rebuilt = plain.lerp(curved, share)
        return share, (itself - rebuilt) / (len(sizes) * sizes.unsqueeze(-1) ** share).sqrt()


def _spread_out(spreads: Tensor, most: int) -> tuple[list[int], Tensor]:
    """Up to `most` rows of `spreads` (G, n), and for every row which of those is the nearest.

    The first is the narrowest, and each next one the farthest from those before it.
    """
    if len(spreads) <= most:
        return list(range(len(spreads))), torch.arange(len(spreads), device=spreads.device)
    chosen = [int(spreads.sum(-1).argmin())]
    distance = (spreads - spreads[chosen[0]]).square().sum(-1)
    nearest = torch.zeros_like(distance).long()
    while len(chosen) < most:
        chosen.append(int(distance.argmax()))
        new = (spreads - spreads[chosen[-1]]).square().sum(-1)
        nearest, distance = (
            nearest.masked_fill(new < distance, len(chosen) - 1),
            new.minimum(distance),
        )
    return chosen, nearest
