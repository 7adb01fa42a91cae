"""Each time's amplitude s_t, and with a memory its volatility v_t."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ...gp.stations.learning import further_volatilities, learn_memory
from ...gp.stations.linked import LinkedTimes
from ...gp.stations.posterior import StationPosterior
from ...gp.stations.record import DEGREES
from ...gp.stations.shared import SharedUnknowns

if TYPE_CHECKING:
    from .model import StationGP

_STEPS = 2  # numerical


def find_scales(
    model: "StationGP",
    rows: np.ndarray | None = None,
    earlier: SharedUnknowns | None = None,
    *,
    for_fit: bool = False,
) -> None:
    """Set s_t^2 at these `rows`, or all, to its mean (DEGREES + misfit) / (DEGREES + n_t - 2).

    A fit weighs each time by the posterior mean of 1 / s_t^2 instead, which lacks the 2. Those
    weights average to one at the optimum, so scaling them to that saves many sweeps.

    New times are first judged by what the `earlier` ones share. Otherwise a wild time would bend
    beta and the lasting error to itself, and then seem to fit.
    """
    rows = np.arange(len(model.amplitudes)) if rows is None else rows
    index = torch.as_tensor(rows, device=model.amplitudes.device)
    for step in range(_STEPS):
        posterior = model._posterior()
        shared = posterior.shared if step or earlier is None else earlier
        part = posterior.during(index)
        part.shared = shared
        misfit, count = part.misfits()
        squares = (DEGREES + misfit) / (DEGREES + count - 2 * (not for_fit))
        if for_fit:
            squares = squares * (1 / squares[count > 1e-3]).mean().nan_to_num(1.0)
        model.amplitudes[index] = squares.sqrt().to(model.amplitudes)
        if isinstance(posterior, LinkedTimes):
            _take(model, posterior, index, further_volatilities(posterior, shared, rows))


def remember(model: "StationGP") -> None:
    """Learn the memory of a model that has none yet, and the volatilities."""
    posterior = model._posterior()
    memory, volatilities = learn_memory(posterior, model.lags, bool(model._backgrounds.pieces))
    model._memory = memory
    _take(
        model, posterior, torch.arange(len(volatilities), device=volatilities.device), volatilities
    )


def usual(scales: Tensor, posterior: StationPosterior) -> Tensor:
    """The root mean square of the `scales` (T,) at the times that have readings."""
    return scales[posterior.read].square().nanmean().sqrt().nan_to_num(1.0)


def _take(
    model: "StationGP", posterior: StationPosterior, index: Tensor, volatilities: Tensor
) -> None:
    """Set them at the `index`. What no reading tells of is as usual, alike in all pauses."""
    model.volatilities[index] = volatilities.to(model.volatilities)
    model.volatilities.nan_to_num_(float(usual(model.volatilities, posterior)))
    model.amplitudes[index[~posterior.read[index]]] = usual(model.amplitudes, posterior)
