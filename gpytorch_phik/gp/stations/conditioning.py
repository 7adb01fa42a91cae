"""From a record's prior and readings to its posterior."""

from typing import cast

from ..covariances.base import Covariance
from ..inference.censoring import expectation_propagation
from ..inference.posterior import Posterior
from ..observations.readings import Readings
from .posterior import StationPosterior
from .record import StationPrior

_SETTLED = 1e-4  # numerical: see `expectation_propagation`


class RecordConditioning:
    """A `Conditioning` that remembers its last result, from which a longer record can start."""

    def __init__(self, last: StationPosterior | None = None) -> None:
        self._last = last

    def __call__(self, prior: Covariance, readings: Readings) -> Posterior:
        def of_values(_: Covariance, readings: Readings) -> Posterior:
            return StationPosterior(cast(StationPrior, prior), readings, self._last)

        posterior = expectation_propagation(prior, readings, of_values, _SETTLED)
        self._last = cast(StationPosterior, posterior)
        return posterior

    def __deepcopy__(self, memo: dict) -> "RecordConditioning":
        return RecordConditioning(self._last)  # a posterior never changes

    def __reduce__(self) -> tuple:
        return type(self), ()
