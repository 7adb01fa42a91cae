"""Keeping the ensemble at the sensors from one step of training to the next.

An optimiser evaluates the model at the same sensors hundreds of times, and only hyperparameters
change. Reading the runs there, and their covariance, would take most of each step.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._derivatives import in_transform, needs_derivative, refuse_tracing
from .._tensors import broadcast, identical, outside_inference_mode
from .at_points import EnsembleAtPoints, HeldAtPoints, Ingredients
from .base import Source

_MOST_NUMBERS = 2**23  # 64 MiB of features and covariances, which the source then holds on to


class _KeptAtPoints(HeldAtPoints):
    """Points that keep the last matrix that was computed among them."""

    _last: tuple[list[object], list[Tensor], Tensor] | None = None

    def kept(self, compute: Callable[[], Tensor], ingredients: Callable[[], Ingredients]) -> Tensor:
        plain, tensors = ingredients()
        if any(map(needs_derivative, tensors)):
            return compute()
        last = self._last
        if last is None or last[0] != plain or not identical(last[1], tensors):
            with outside_inference_mode():
                self._last = last = plain, [part.detach().clone() for part in tensors], compute()
        return last[2]


def in_training(source: Source, x: Tensor) -> EnsembleAtPoints:
    """`source.at(x)`, which is the same object as last time if `x` has the same values."""
    count, batch = x.shape[-2], broadcast(source.batch_shape, x.shape[:-2])
    constant = source.is_stored and not (needs_derivative(x) or in_transform())
    if not (constant and torch.is_grad_enabled()):
        return source.at(x)
    if batch.numel() * count * (source.rank + count) > _MOST_NUMBERS:
        return source.at(x)
    refuse_tracing()
    memory: dict[str, Any] = source.remembered("training", dict)
    at = memory.get("sensors")
    if at is None or not identical([at.x], [x]):
        with outside_inference_mode():
            read = source.at(x.clone())
            memory["sensors"] = at = _KeptAtPoints(read.x, read.mean, read.features, read.variance)
    return at
