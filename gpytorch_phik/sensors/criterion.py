"""What a further sensor is worth at each place, kept up to date as sensors are added."""

import torch
from torch import Tensor

from ..inference.posterior import Posterior
from ..inference.solvers import noise_floor
from .request import Request
from .updates import DenseUpdates, LowRankUpdates, Updates

TIE = 1e-10  # scores closer than this differ by rounding alone


def first_best(scores: Tensor) -> int | None:
    """The first place with the highest score, or None if no score is positive."""
    top = scores.max()
    return int((scores >= top * (1 - TIE)).byte().argmax()) if top > 0 else None


class Criterion:
    """`prior`, `variance` and `noise` are (C,). A variance below `negligible` is rounding."""

    def __init__(self, posterior: Posterior, request: Request, noise: Tensor) -> None:
        self.posterior, self.places = posterior, request.places
        places = self.places
        self.updates: Updates = (LowRankUpdates if posterior.low_rank else DenseUpdates)(posterior)
        self.prior = places.over(posterior.prior.diagonal)
        self.variance = self.prior.clone()
        if posterior.residual.numel() or type(posterior) is not Posterior:
            self.variance = places.over(posterior.diagonal)
        floor = noise_floor(places.ensemble._result_dtype(places.x))
        self.resolution = max(1e-11, 1e4 * floor)
        self.negligible = self.resolution * self.prior
        least = (floor if posterior.low_rank else 1e-13) * self.prior  # as the solvers read zero
        self.noise = torch.maximum(noise, least.clamp_min(torch.finfo(least.dtype).tiny))

    def best(self, value: Tensor) -> int | None:
        """The place whose score times `value` (C,) is highest. None if nothing is left to learn."""
        raise NotImplementedError

    def add(self, index: int) -> None:
        """Condition on a sensor at this place."""
        self.updates.add(self.places.one(index), self.noise[index])
