"""The base class of the criteria, which score a further sensor at each candidate place."""

import torch
from torch import Tensor

from ..gp.fitting.error_bars import CalibratedPosterior
from ..gp.inference.posterior import Posterior
from ..gp.linalg.solvers import noise_floor
from .request import SelectionOptions

TIE = 1e-10  # scores whose relative difference is below this count as equal


def first_best(scores: Tensor) -> int | None:
    """The index of the first place with the highest score, or None if no score is positive."""
    top = scores.max()
    index = int((scores >= top * (1 - TIE)).byte().argmax().where(top > 0, -1))  # one wait
    return None if index < 0 else index


class Criterion:
    """Scores the C candidate places, and keeps the scores up to date as sensors are added.

    Attributes:
        updates: The rank-one terms that the added sensors subtract from the covariance.
        prior: (C,), the prior variance.
        variance: (C,), the variance before any sensor is added. A subclass may update it.
        resolution: The share of the prior variance below which a variance is only rounding.
        negligible: (C,), that share of `prior`.
        noise: (C,), a new sensor's noise variance, raised to the least that the solver accepts.
    """

    def __init__(self, posterior: Posterior, options: SelectionOptions, noise: Tensor) -> None:
        self.posterior, self.places = posterior, options.places
        places = self.places
        self.updates = posterior.updates()
        self.prior = places.evaluate(posterior.prior.diagonal)
        self.variance = self.prior.clone()
        if posterior.readings.size or isinstance(posterior, CalibratedPosterior):
            self.variance = places.evaluate(posterior.diagonal)
        dtype = places.source.result_dtype(places.x)
        self.resolution = max(1e-11, 1e4 * noise_floor(dtype))
        self.negligible = self.resolution * self.prior
        least = self.updates.least_noise(dtype) * self.prior
        self.noise = torch.maximum(noise, least.clamp_min(torch.finfo(least.dtype).tiny))

    def best(self, multiplier: Tensor) -> int | None:
        """The place with the highest score times `multiplier` (C,), or None if none is informative.

        The multiplier is one over the cost, and zero at the places that may not be chosen.
        """
        raise NotImplementedError

    def add(self, index: int) -> None:
        """Conditions on a sensor at this place."""
        self.updates.add(self.places.one(index), self.noise[index])
