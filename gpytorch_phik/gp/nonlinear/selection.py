"""The error with which a kernel rebuilds held-out members, by which its parameters are chosen.

A new run lies anywhere among the members, but a member may have others in line with it, as in a
factorial design, or right beside it. A kernel could then rebuild each member from those, and know
nothing of the space between. So it is also tried on a random part of the members, which has no
such pattern. Both sets have a bounded size, and so has the cost.
"""

import numpy as np
import torch
from torch import Tensor

from ...sources import Source
from ..fitting.windows import Windows, places_and_reach
from .features import KernelRidge, evenly
from .ridge import Ridge
from .simulated import Settings, SimulatedReadings

# Priors.
_WORTH = 0.02  # of PhIK's squared error: a smaller gain is not worth leaving it for
_CHANCE = 3.0  # standard errors by which the gain must pass that, since it was searched for
# Numerical.
_MEMBERS = 600
_HELD_OUT = 400
_THINNING = 4  # the random part has one member in so many, and so much less say
_EXACT = 1e-6  # of the runs' variance: an error below it counts as none


class Selection:
    """The members of `source`, rebuilt from one another's `simulated` readings.

    Attributes:
        members: How many there are, if a window of a trajectory counts as its share of one.
        count: How many independent members the errors amount to.
        unread: How many sensors have no reading at all.
    """

    def __init__(self, source: Source, simulated: SimulatedReadings) -> None:
        shuffled = np.random.default_rng(0).permutation(source.rank)
        most = min(source.rank, _MEMBERS)
        thinned = torch.as_tensor(
            np.sort(shuffled[: max(most // _THINNING, 3)]), device=source.device
        )
        self._whole = _Trial(source, simulated, evenly(source.rank, most, source.device))
        self._thinned = _Trial(source, simulated, thinned)
        self.members, self.count = source.rank // source.span, self._whole.count
        self.unread = int((~simulated.used).sum())

    def loss(self, settings: Settings) -> Tensor:
        """Minus the log likelihood of `count` normal errors, whose size differs by variable."""
        whole, thinned = (_size(trial.errors(settings)) for trial in (self._whole, self._thinned))
        return self.count / 2 * whole.lerp(thinned, 1 / (1 + _THINNING))

    def shows_curvature(self, settings: Settings) -> bool:
        """Whether the `settings` beat the best linear weights, beyond doubt."""
        trial = self._whole
        linear = min((trial.linear_errors(2.0**step) for step in range(-4, 5)), key=_size)
        gains = (((1 - _WORTH) * linear - trial.errors(settings)) / linear.mean(-1, True)).mean(0)
        return bool(gains.mean() > _CHANCE * gains.std() / self.count**0.5)


class _Trial:
    """The members numbered `chosen`, of which `count` independent ones are held out in turn."""

    def __init__(self, source: Source, simulated: SimulatedReadings, chosen: Tensor) -> None:
        places, reach = places_and_reach(source)
        self._simulated, self._chosen = simulated, chosen
        windows = Windows.apart(places[chosen], reach, _HELD_OUT)
        self._windows = windows.with_twins(simulated.twins[chosen])
        self._held = self._windows.middle(self._windows.index)
        self._noisy = simulated.noisy(chosen[self._held], _HELD_OUT)
        # Lags are one field at several times, and other variables are different fields.
        samples = [part.field_sample() for part in (source.parts if source.span == 1 else [source])]
        self._variables = [_compressed(sample[:, chosen]) for sample in samples]
        self.count = len(torch.unique(places[chosen[self._held]] // (reach + 1)))

    def errors(self, settings: Settings) -> Tensor:
        """Each held-out member's squared error in each variable, (V, H), over its variance."""
        ridge = KernelRidge(self._simulated, settings, self._chosen, self._windows)
        return self._errors_of(ridge.held_out(self._noisy)[0])

    def _errors_of(self, weights: Tensor) -> Tensor:
        squares = [(f[self._held] - weights @ f).square().sum(-1).mean(0) for f in self._variables]
        return torch.stack(squares) + _EXACT

    def linear_errors(self, scale: float) -> Tensor:
        """`errors` of PhIK with its regulariser divided by `scale`."""
        simulated, gain = self._simulated, (scale / (len(self._chosen) - 1)) ** 0.5
        ridge = Ridge(
            simulated.linear_features(simulated.members[self._chosen]) * gain, self._windows
        )
        return self._errors_of(ridge.held_out(simulated.linear_features(self._noisy) * gain)[0])


def _size(errors: Tensor) -> Tensor:
    return errors.mean(-1).log().mean()


def _compressed(sample: Tensor) -> Tensor:
    """Members (M, r) of unit variance, with the same distances as in the `sample` (n, M)."""
    field = torch.linalg.qr(sample - sample.mean(-1, keepdim=True), mode="r").R.mT
    return field / field.square().sum(-1).mean().clamp_min(1e-30).sqrt()
