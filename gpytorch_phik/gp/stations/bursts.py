"""A reading that one station alone has, such as a downpour at a gauge.

A time's amplitude scales all its variations alike. So under a smooth covariance, kriging would take
such a reading for the flank of something far larger, and put that between the stations. Instead,
the part of it that the other stations cannot account for stays local: it falls to zero where the
field is no more like that station's than at its nearest neighbour.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .record import DEGREES

_ORDINARY = 4.0  # prior: the leave-one-out z-score up to which a reading is kriged like any other


class Bursts(NamedTuple):
    """The most surprising reading of each time, for the B times at which that is a burst."""

    times: Tensor
    stations: Tensor
    sizes: Tensor

    @classmethod
    def of(cls, anomalies: Tensor, precision: Tensor, measured: Tensor) -> "Bursts":
        """From complete `anomalies` (T, N), their `precision` K^-1, and which were `measured`."""
        solved = anomalies @ precision
        errors = (solved / precision.diagonal()).where(measured, 0.0)
        worst, stations = (errors * solved).max(-1)
        rest = ((anomalies * solved).sum(-1) - worst).clamp_min(0.0)
        others = (DEGREES + rest) / (DEGREES + measured.sum(-1) - 1)  # their squared amplitude
        times = (worst > _ORDINARY**2 * others).nonzero()[:, 0]
        share = 1 - _ORDINARY**2 * others[times] / worst[times]
        return cls(times, stations[times], errors[times, stations[times]] * share)

    def shifts(self, k: Tensor, variance: Tensor, field: Tensor, precision: Tensor) -> Tensor:
        """What they change in the means (B, n) at n points, from those of kriging.

        The field has the `variance` (n,) there, the covariance `field` (N, N) at the stations, and
        `k` (N, n) between the two.
        """
        own, spread = self.stations, field.diagonal().clamp_min(torch.finfo(k.dtype).tiny).sqrt()
        others = (precision.diagonal() > 0) & (
            torch.arange(len(k), device=k.device) != own[:, None]
        )
        nearest = (field[own] / spread).where(others, 0.0).amax(-1, keepdim=True)
        closeness = (k[own] / variance.sqrt() - nearest) / (spread[own, None] - nearest)
        kept = (precision[own] * field[own]).sum(-1, keepdim=True)  # the rest is the gauge's noise
        local = kept * closeness.nan_to_num(0.0).clamp(0.0, 1.0)
        return self.sizes.unsqueeze(-1) * (local - precision[own] @ k)
