"""From a prediction of the field to one of a new reading: `predict(x, noise=...)`."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._lazy import pointwise
from .._tensors import as_tensor, broadcast, to_work
from ..gp.observations.noise import Noise, StatedNoise
from ..io.reader.points import LabelledPositions
from ..io.reader.quantities import Quantity
from ..io.reader.values import for_result
from ..labels import Labels
from ..likelihoods import EnsembleLikelihood
from ..sources import Layout


def with_noise(
    mean: Tensor, stddev: Tensor, noise: Noise | None, layout: Layout, x: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Gaussian moments at `x` or over the field, with a `noise` that broadcasts to them added.

    A stated noise is in the field's units. Under a warp it is converted at the predicted median,
    as that of a reading is at its value.
    """
    if noise is None:
        return mean, stddev
    variances = to_work(noise.variances.detach())
    try:
        shape = broadcast(mean.shape, variances.shape)
    except RuntimeError:
        raise ValueError(
            f"noise must be True, a variance, or variances that broadcast to the prediction's "
            f"shape {tuple(mean.shape)}, got {tuple(variances.shape)}."
        ) from None
    if not torch.is_tensor(mean):  # lazy arrays
        mean, added = (
            np.broadcast_to(mean, tuple(shape)),
            variances.cpu().numpy().astype(mean.dtype),
        )
        if (warp := layout.variables[0].warp) is not None and isinstance(noise, StatedNoise):
            added = pointwise(
                lambda z, v: warp.noise(warp.inverse(z), v), mean, np.zeros_like(mean) + added
            )
        return mean, np.sqrt(stddev**2 + added)
    if layout.warped and isinstance(noise, StatedNoise):
        variable = layout.node_variables(mean.device) if x is None else layout.variable(x)
        z, stated = to_work(mean), variances
        variances = layout.by_warp(
            variable, stated, lambda warp: warp.noise(warp.inverse(z), stated)
        )
    return mean.expand(shape), (to_work(stddev).square() + variances).sqrt().to(stddev.dtype)


def read_noise(
    given: Any,
    points: LabelledPositions | None,
    batch: Labels,
    likelihood: EnsembleLikelihood,
    layout: Layout,
    of_model: Callable[[], Noise],
) -> Noise | None:
    """The argument `noise` at the `points`, or at every node, for a `batch` with these labels.

    `of_model` gives the model's own noise, (..., 1) or for each variable (..., V).
    """
    if given is None or isinstance(given, bool | np.bool_):
        if not given:
            return None
        if likelihood.per_sensor:
            raise ValueError(
                "The model has a noise for each sensor, so it cannot tell that of a new reading. "
                "Pass the variances in place of True: noise=0.01, or one for each point."
            )
        noise = of_model()
    elif isinstance(given, Mapping):
        noise = StatedNoise(EnsembleLikelihood(likelihood.ensemble, given).noise)
    else:
        x, rows, table = (None,) * 3 if points is None else (points.x, points.rows, points.given)
        given = for_result(given, "noise", Quantity(layout, x, variance=True), batch, rows, table)
        return StatedNoise(_variances(given, points, likelihood.ensemble.device))
    if points is not None:
        return noise.having(layout.by_variable(noise.variances, points.x))
    if noise.variances.shape[-1] == 1:
        return noise.having(noise.variances.unflatten(-1, [1] * len(layout.shape)))
    return noise.having(noise.variances[..., layout.node_variables(noise.variances.device)])


def _variances(given: Any, points: LabelledPositions | None, device: torch.device) -> Tensor:
    variances = as_tensor(given, "noise", device)
    if points is not None and variances.shape[-2:] == (points.x.shape[-2], 1):
        variances = variances.squeeze(-1)
    wrong = (variances < 0) | variances.isinf() | (variances.isnan() & (points is not None))
    if wrong.any():
        raise ValueError(
            f"noise is a variance, so it must be finite and at least zero, got "
            f"{float(variances[wrong][0]):g}."
        )
    return variances
