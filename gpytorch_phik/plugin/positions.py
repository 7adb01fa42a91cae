"""Telling whether a covariance is at the sensors, to which a noise for each sensor belongs."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._tensors import to_work


class Positions(NamedTuple):
    """What a prediction's covariance carries as its `positions`, for the likelihood to read."""

    points: Tensor  # (..., n, d), where it was asked for
    sensors: Tensor  # (..., N, d)

    def at_sensors(self) -> bool:
        return bool(same_positions(self.sensors, self.points))


def same_positions(a: Tensor, b: Tensor) -> Tensor | bool:
    """Whether points (..., n, d) are equal and in the same order, up to a few roundings.

    Positions that come out of a network are rounded differently in batches of different sizes. The
    answer may be a tensor, so that the caller decides when to wait for the device.
    """
    if a.shape[-2:] != b.shape[-2:] or not a.numel():
        return a.shape[-2:] == b.shape[-2:]
    slack = 32 * max(torch.finfo(x.dtype).eps for x in (a, b))
    a, b = to_work(a.detach()), to_work(b.detach())
    return ~((a - b).abs() > slack * a.abs().nan_to_num().amax(-2, keepdim=True)).any()
