"""PhIK with calibrated error bars: which posterior a set of readings gets, and with what floor."""

from dataclasses import dataclass
from functools import partial
from typing import cast

import torch
from torch import Tensor

from ..._tensors import broadcast, distinct
from ..covariances.base import Covariance
from ..inference.conditioning import condition
from ..inference.gappy import GappyKrigingPosterior, GappyLowRankPosterior
from ..inference.low_rank import LowRankPosterior
from ..inference.posterior import Posterior
from ..observations.noise import Noise, StatedNoise
from ..observations.readings import Readings
from .error_bars import CalibratedPosterior, GappyCalibratedPosterior
from .regulariser import members_floor
from .streams import StreamCalibratedPosterior, with_gaps_filled


def calibrated(prior: Covariance, readings: Readings, floor: Tensor | None = None) -> Posterior:
    """`condition` with the calibrated error bars, for a `prior` of low rank.

    A `floor` (..., N) is added to a noise that has none yet.
    """
    if floor is not None and readings.noise.instruments is None:
        readings = readings._replace(noise=readings.noise.with_floor(floor))
    plain = cast(LowRankPosterior, condition(prior, readings))
    again = partial(calibrated, floor=floor)
    if isinstance(plain, GappyKrigingPosterior) and prior.source.span > 1:
        return StreamCalibratedPosterior(plain, again)
    if isinstance(plain, GappyLowRankPosterior):
        return GappyCalibratedPosterior(plain, again)
    return CalibratedPosterior(plain, again)


@dataclass(frozen=True)
class CalibratedWithFloor:
    """`calibrated`, with the `members_floor` added to a stated noise. A learned one has it already.

    Elements of a batch have floors of their own if their sensors or runs differ, or along
    `batch_shape`.
    """

    batch_shape: torch.Size

    def __call__(self, prior: Covariance, readings: Readings) -> Posterior:
        sensors, noise = readings.sensors, readings.noise
        values = readings if noise.sides is None else readings.without(noise.sides != 0)
        if not (isinstance(noise, StatedNoise) and values.observed.any()):
            return calibrated(prior, readings)
        scale = prior.source.scale_at(sensors.x)
        shape = broadcast(self.batch_shape, sensors.shape[:-1])
        if prior.source.span > 1 and not shape:  # see `StreamCalibratedPosterior`
            values = with_gaps_filled(values, torch.zeros_like(values.residual))
        # Any noise will do, since only the sensors and the readings count.
        trial = condition(prior, values._replace(noise=Noise(scale)))
        with torch.no_grad():
            floor = members_floor(cast(LowRankPosterior, trial), shape)
        return calibrated(prior, readings, distinct(floor.unsqueeze(-1), 1) * scale)
