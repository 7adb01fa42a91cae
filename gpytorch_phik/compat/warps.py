"""Finding the power that `warp()` had chosen when a state was saved.

0.2.0 chose it by the squared error, and often took a higher one than the CRPS does. Up to 0.3.0 a
state did not hold the power, but the fingerprint of its ensemble gives it away.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..sources import Source
from ..sources.derived.powers import chosen_powers, with_powers

_POWERS = (1.0, 0.8, 0.6, 0.5, 0.4, 1 / 3, 0.25)  # those that 0.2.0 chose among


def former_powers(
    source: Source, saved: Tensor, fingerprint: Callable[[Source], Tensor]
) -> list[float]:
    """The `chosen_powers` that bring the source's `fingerprint` nearest to the `saved` one."""
    powers = chosen_powers(source)
    if fingerprint(source).shape != saved.shape:
        return powers

    def distance(candidate: list[float]) -> float:
        """In the first row, the means, each of which depends on one variable alone."""
        means = fingerprint(with_powers(source, candidate))[0]
        return float(torch.dist(means.double(), saved[0].cpu().double(), 1))

    for j, present in enumerate(chosen_powers(source)):
        if present:
            options = ([*powers[:j], power, *powers[j + 1 :]] for power in (present, *_POWERS))
            powers = min(options, key=distance)
    return powers
