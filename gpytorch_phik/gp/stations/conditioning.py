"""From a record's prior and readings to its posterior."""

from dataclasses import dataclass, field
from typing import cast

from ..covariances.base import Covariance
from ..inference.censoring import expectation_propagation
from ..inference.posterior import Posterior
from ..observations.readings import Readings
from .independent import IndependentTimes
from .linked import LinkedTimes
from .record import Earlier, StationPrior

_SETTLED = 1e-4  # numerical: see `expectation_propagation`


@dataclass(frozen=True)
class RecordConditioning:
    """A `Conditioning`. An `earlier` solution saves work, and changes no result."""

    earlier: Earlier | None = field(default=None, compare=False)

    def __call__(self, prior: Covariance, readings: Readings) -> Posterior:
        record = cast(StationPrior, prior)
        kind = IndependentTimes if record.memory is None else LinkedTimes
        # The pseudo-readings of all times move with any further reading.
        earlier = self.earlier if readings.noise.sides is None else None
        return expectation_propagation(
            prior, readings, lambda _, values: kind(record, values, earlier), _SETTLED
        )
