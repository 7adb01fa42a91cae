"""The error with which a kernel rebuilds held-out members, by which its parameters are chosen.

It takes up to `_MEMBERS` members, evenly spread, so its cost has a bound.
"""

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
_EXACT = 1e-6  # of the runs' variance: an error below it counts as none


class Selection:
    """The members of `source`, rebuilt from one another's `simulated` readings.

    Attributes:
        count: How many independent members the errors amount to.
        unread: How many sensors have no reading at all.
    """

    def __init__(self, source: Source, simulated: SimulatedReadings) -> None:
        places, reach = places_and_reach(source)
        chosen = evenly(source.rank, _MEMBERS, source.device)
        self._simulated, self._chosen = simulated, chosen
        self._windows = Windows.apart(places[chosen], reach, _HELD_OUT)
        self._held = self._windows.middle(self._windows.index)
        self._noisy = simulated.noisy(chosen[self._held], _HELD_OUT)
        # Lags are one field at several times, and other variables are different fields.
        samples = [part.field_sample() for part in (source.parts if source.span == 1 else [source])]
        self._variables = [_compressed(sample[:, chosen]) for sample in samples]
        self.count = len(torch.unique(places[chosen[self._held]] // (reach + 1)))
        self.unread = int((~simulated.used).sum())

    def errors(self, settings: Settings) -> Tensor:
        """Each held-out member's squared error in each variable, (V, H), over its variance."""
        ridge = KernelRidge(self._simulated, settings, self._chosen, self._windows)
        return self._errors_of(ridge.held_out(self._noisy)[0])

    def _errors_of(self, weights: Tensor) -> Tensor:
        squares = [(f[self._held] - weights @ f).square().sum(-1).mean(0) for f in self._variables]
        return torch.stack(squares) + _EXACT

    def _linear_errors(self, scale: float) -> Tensor:
        """`errors` of PhIK with its regulariser divided by `scale`."""
        simulated, gain = self._simulated, (scale / (len(self._chosen) - 1)) ** 0.5
        ridge = Ridge(
            simulated.linear_features(simulated.members[self._chosen]) * gain, self._windows
        )
        return self._errors_of(ridge.held_out(simulated.linear_features(self._noisy) * gain)[0])

    def loss(self, settings: Settings) -> Tensor:
        """Minus the log likelihood of `count` normal errors, whose size differs by variable."""
        return self.count / 2 * _size(self.errors(settings))

    def shows_curvature(self, settings: Settings) -> bool:
        """Whether the `settings` beat the best linear weights, beyond doubt."""
        linear = min((self._linear_errors(2.0**step) for step in range(-4, 5)), key=_size)
        gains = (((1 - _WORTH) * linear - self.errors(settings)) / linear.mean(-1, True)).mean(0)
        return bool(gains.mean() > _CHANCE * gains.std() / self.count**0.5)


def _size(errors: Tensor) -> Tensor:
    return errors.mean(-1).log().mean()


def _compressed(sample: Tensor) -> Tensor:
    """Members (M, r) of unit variance, with the same distances as in the `sample` (n, M)."""
    field = torch.linalg.qr(sample - sample.mean(-1, keepdim=True), mode="r").R.mT
    return field / field.square().sum(-1).mean().clamp_min(1e-30).sqrt()
