"""What sensor selection, validation, constraints and plots need to know of any `Model`."""

from typing import Any

import numpy as np
from torch import Tensor

from ..gp.diagnostics.faults import FaultSearch
from ..gp.inference.posterior import Posterior
from ..gp.observations.readings import Readings
from .base import Model

KINDS = "a PhIKGP or a HybridGP, or a StationGP"


def check_model(model: Any, remedy: str = "") -> None:
    if not isinstance(model, Model):
        raise TypeError(f"model must be {KINDS}, got {type(model).__name__}. {remedy}".strip())


def posterior_of(model: Model, *, warn: bool = False) -> Posterior:
    """The model's present posterior, with or without a warning if the readings do not fit."""
    model._ready()
    return model._checked_posterior() if warn else model._posterior()


def readings_of(model: Model) -> Readings:
    """The readings that count, with any limits as they were given."""
    return model._readings()


def time_index(model: Model, times: Any) -> np.ndarray | None:
    """Where a user's `times` lie along the first dimension of the readings."""
    return model._times(times).index


def fault_search(model: Model) -> FaultSearch:
    """What gives the readings (..., N) that the model discounts now, or that look faulty to it."""
    discounted, search = model.discounted, model._fault_search()
    return lambda elements: discounted | search(elements)


def worst_reading_of(model: Model, errors: Tensor | None) -> Tensor | None:
    """See `worst_reading`. None if the model names none."""
    return model._worst_reading(errors)


def for_selection(model: Model, x: Tensor) -> tuple[Posterior, Tensor | float]:
    """The posterior that new sensors are chosen by, and what adds to their noise at `x`."""
    model._ready()
    return model._for_selection(x)
