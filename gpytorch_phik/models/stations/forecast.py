"""The times that follow a record."""

from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from ...io.reader.times import time_indices
from ...labels.readings import batch_of, during
from ..prediction import Prediction

if TYPE_CHECKING:
    from .model import StationGP


class Forecast:
    """The next times of a `StationGP`, as its `forecast` gives them.

    Each method is the model's own, for these times alone. `times` picks among them, so that 0 is
    the first step ahead.
    """

    def __init__(self, model: "StationGP", rows: np.ndarray) -> None:
        """At these `rows`, the `model` has no readings."""
        self._model, self._rows = model, rows

    def _times(self, times: Any) -> np.ndarray:
        labels = during(batch_of(self._model.observations.labels), self._rows)
        return self._rows[time_indices(labels, len(self._rows), times)]

    def predict(self, x: Any = None, *, times: Any = None, **options: Any) -> Prediction:
        """The field, or with `noise` a reading at a new site."""
        return self._model.predict(x, times=self._times(times), **options)

    def fill(self, *, times: Any = None) -> Prediction:
        """What the stations will read."""
        return self._model.fill(times=self._times(times))

    def sample(self, n: int = 1, x: Any = None, *, times: Any = None, **options: Any) -> Tensor:
        """Samples of the field, each of which persists from one time to the next."""
        return self._model.sample(n, x, times=self._times(times), **options)

    def weighted_sum(self, weights: Any, *, times: Any = None) -> Prediction:
        """Sums of the field over its nodes, at each time."""
        return self._model.weighted_sum(weights, times=self._times(times))

    def __repr__(self) -> str:
        return f"Forecast(steps={len(self._rows)})"
