"""What is added to the prior variance at the sensors, and what it stands for."""

from dataclasses import dataclass, replace
from typing import TypeVar

from torch import Tensor

from .._tensors import join

_Self = TypeVar("_Self", bound="Noise")


@dataclass(frozen=True, eq=False)
class Noise:
    """Independent errors, with `variances` that broadcast to the readings, (..., N).

    Every kind conditions alike. They differ in what calibration, warnings and sensor selection
    make of them.
    """

    variances: Tensor

    def having(self: _Self, variances: Tensor) -> _Self:
        """The same kind of noise with other variances."""
        return replace(self, variances=variances)

    def append(self: _Self, count: int, other: "Noise", more: int) -> _Self:
        """The noise of `count` readings followed by that of `more`."""
        own, new = self.variances, other.variances
        parts = own.expand(*own.shape[:-1], count), new.expand(*new.shape[:-1], more)
        return self.having(join(*parts, event_dims=1))


class Stated(Noise):
    """The instruments' own errors, as the user gave them."""


class Learned(Noise):
    """A regulariser for what the runs lack, which also covers any errors that nobody stated."""


class Ridge(Learned):
    """A regulariser alone, for exact readings: what a model calibrated by 0.1.0 assumes."""
