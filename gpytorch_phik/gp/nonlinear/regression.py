"""The runs' weights for any readings, and the errors to expect of them.

All times share one regression. A time with gaps has them filled by PhIK, and moves from PhIK's
weights towards the regression's by the share that is best for held-out members with the same gaps.
Their errors, each relative to the regression's own variance for it, give the error bars.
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
from .features import INDUCING, KernelRidge
from .ridge import Ridge
from .simulated import Settings, SimulatedReadings

# Numerical.
_HELD_OUT = 256  # members, whose errors give a standard deviation to within about 5%


class Weights(NamedTuple):
    """For T times with G patterns of gaps: the mean mu + w . phi, the variance size |R phi|^2."""

    mean: Tensor  # w, (T, M)
    sizes: Tensor  # (T,)
    roots: list[Tensor]  # R (H, M) for each pattern
    pattern: Tensor  # (T,): the number of each time's


class Regression:
    """The runs of `source`, regressed on their `simulated` readings."""

    def __init__(self, source: Source, simulated: SimulatedReadings, settings: Settings) -> None:
        count, width = source.rank, min(source.rank, INDUCING) + simulated.members.shape[-1]
        check_size((6, count, width), "NonlinearGP", "Use fewer members.")
        self._simulated, self._field = simulated, source.field_sample()
        self._windows = Windows.apart(*places_and_reach(source), _HELD_OUT)
        self._held, self._scale = (
            self._windows.middle(self._windows.index),
            1 / math.sqrt(count - 1),
        )
        every = torch.arange(count, device=source.device)
        self._ridge = KernelRidge(simulated, settings, every, self._windows)

    def solve(self, residual: Tensor) -> Weights:
        """For readings less the runs' mean, (T, N), with NaN where one is missing."""
        readings, count = self._simulated.scaled(residual), len(self._simulated.members)
        patterns, pattern = torch.unique(~readings.isnan(), dim=0, return_inverse=True)
        check_size(
            (len(patterns) * len(self._held) + 3 * len(readings), count),
            f"The error bars for {len(patterns):,} patterns of gaps",
            "Use a model of fewer times.",
        )
        mean, sizes, roots = readings.new_zeros(len(readings), count), [], []
        with progress_bar("Regressing", " patterns", len(patterns)) as bar:
            for number, observed in enumerate(patterns):
                times = pattern == number
                weights, size, root = self._of_pattern(observed, readings[times].nan_to_num())
                mean[times] = weights / self._scale
                sizes.append(size)
                roots.append(root / self._scale)
                bar.update()
        order = pattern.argsort(stable=True).argsort()
        return Weights(mean, torch.cat(sizes)[order], roots, pattern)

    def _of_pattern(self, observed: Tensor, readings: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The weights on the anomalies, the sizes and the root, for the `observed` sensors."""
        simulated, members = self._simulated, self._simulated.members
        noisy = simulated.noisy(self._held, len(self._held))[0]
        itself = one_hot(self._held, len(members)).to(members)
        if bool((observed == simulated.used).all()):
            weights, size = self._ridge.weights(readings)
            rebuilt, sizes = self._ridge.held_out(noisy)
        else:
            present = simulated.linear_features(observed.to(members)) * self._scale
            phik = Ridge(members * present, self._windows)
            plain, others = phik.weights(readings * present)[0], phik.held_out(noisy * present)[0]
            weights, size = self._ridge.weights(readings.where(observed, plain @ members))
            rebuilt, sizes = self._ridge.held_out(noisy.where(observed, others @ members))
            missed, moved = (part @ self._field.mT for part in (itself - others, rebuilt - others))
            share = ((missed * moved).sum() / moved.square().sum().clamp_min(1e-30)).clamp(0, 1)
            weights, rebuilt = plain.lerp(weights, share), others.lerp(rebuilt, share)
            size, sizes = size**share, sizes**share
        return weights, size, (itself - rebuilt) / (len(sizes) * sizes.unsqueeze(-1)).sqrt()
