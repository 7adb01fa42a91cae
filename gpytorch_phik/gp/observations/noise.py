"""What is added to the prior covariance at the sensors, and what it stands for."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._tensors import broadcast, join, spread_of

_Self = TypeVar("_Self", bound="Noise")


@dataclass(frozen=True, eq=False)
class Noise:
    """The readings' errors, with `variances` that broadcast to them, (..., N).

    Every kind conditions alike. They differ in what calibration, warnings and sensor selection
    make of them. The other parts are None where they are not needed.
    """

    variances: Tensor
    correlation: Tensor | None = None  # (..., N, N), with zeros on its diagonal
    sides: Tensor | None = None  # (..., N): -1 or 1 for a reading that is only a limit
    pseudo_variances: Tensor | None = None  # (..., N): the part of `variances` that limits add
    instruments: Tensor | None = None  # (..., N): `variances` without a floor that was added

    def having(self: _Self, variances: Tensor) -> _Self:
        """The same kind of noise with other variances."""
        return replace(self, variances=variances)

    def map(self: _Self, fn: Callable[[Tensor, int], Tensor]) -> _Self:
        """With `fn` of each part and its number of dimensions beyond the batch."""
        parts = {name: part for name, part in vars(self).items() if part is not None}
        return replace(self, **{k: fn(part, 1 + (k == "correlation")) for k, part in parts.items()})

    @property
    def parts(self) -> list[Tensor]:
        return [part for part in vars(self).values() if part is not None]

    @property
    def batch_shape(self) -> torch.Size:
        parts = [
            part for part in (self.variances, self.sides, self.pseudo_variances) if part is not None
        ]
        return broadcast(*(part.shape[:-1] for part in parts))

    def measured(self, observed: Tensor) -> Tensor:
        """Which of the `observed` readings are values, and not limits."""
        return (
            observed if self.pseudo_variances is None else observed & (self.pseudo_variances == 0)
        )

    def matrix(self, count: int) -> Tensor:
        """The covariance of `count` readings' errors."""
        variances = self.variances.expand(*self.variances.shape[:-1], count)
        if self.correlation is None:
            return torch.diag_embed(variances)
        spread = spread_of(variances)
        return (
            torch.diag_embed(variances)
            + self.correlation * spread[..., None] * spread[..., None, :]
        )

    def with_pseudo_readings(self: _Self, pseudo_variances: Tensor) -> _Self:
        """With the variances of the limits' pseudo-readings added, in place of the `sides`."""
        instruments = None if self.instruments is None else self.instruments + pseudo_variances
        total = self._plus(pseudo_variances)
        return replace(
            total, sides=None, pseudo_variances=pseudo_variances, instruments=instruments
        )

    def with_floor(self: _Self, floor: Tensor) -> _Self:
        """With variances added that stand for what the runs lack, and are no error of a sensor."""
        return replace(self._plus(floor), instruments=self.variances)

    def _plus(self: _Self, independent: Tensor) -> _Self:
        total, correlation = self.variances + independent, self.correlation
        if correlation is not None:
            share = spread_of(self.variances / total.where(total > 0, 1.0))
            correlation = correlation * share[..., None] * share[..., None, :]
        return replace(self, variances=total, correlation=correlation)

    def instruments_share(self) -> Tensor:
        """The part of each variance that is not such a floor. It broadcasts to (..., N)."""
        if self.instruments is None:
            return self.variances.new_ones(1)
        return self.instruments / self.variances.where(self.variances > 0, 1.0)

    def append(self: _Self, count: int, other: "Noise", more: int) -> _Self:
        """The noise of `count` readings followed by that of `more`, which is independent of it."""

        def both(old: Tensor | None, new: Tensor | None, dims: int = 1) -> Tensor | None:
            if old is None and new is None:
                return None
            old, new = (
                self.variances.new_zeros([1] * dims) if p is None else p for p in (old, new)
            )
            old = old.expand(*old.shape[:-dims], *[count] * dims)
            new = new.expand(*new.shape[:-dims], *[more] * dims)
            if dims == 2:
                old, new = pad(old, (0, more)), pad(new, (count, 0))
            return join(old, new, event_dims=dims)

        parts = {
            k: both(p, vars(other)[k], 1 + (k == "correlation")) for k, p in vars(self).items()
        }
        return replace(self, **parts)  # type: ignore[arg-type]


class StatedNoise(Noise):
    """The sensors' own errors, as the user gave them."""


class LearnedNoise(Noise):
    """A regulariser for what the runs lack, which also covers any errors that nobody stated."""
