"""From readings to locations, the positions that the tiles work with, and back.

Readings r_i at one position, with precisions w_i that add up to W, tell of the field exactly what
their mean m = sum(w_i r_i) / W tells with the noise 1 / W. Their deviations d_i = r_i - m are
independent of all else. So with B for the covariance of the means, and the shares s_i = w_i / W:

    r' A^-1 r     = m' B^-1 m + sum(w_i d_i^2)
    log det A     = log det B + sum(log W) - sum(log w_i)
    (A^-1 r)_i    = s_i (B^-1 m) + w_i d_i
    (A^-1)_ii     = s_i^2 (B^-1)_mm + w_i (1 - s_i)
"""

import copy

import numpy as np
import torch
from torch import Tensor

from ..._derivatives import on_host, same_derivatives
from ...sources import EnsembleAtPoints
from ..covariances.base import Covariance
from ..linalg.solvers import DENSE_FLOOR


class Locations:
    """One location for each `used` reading, of N that may be `observed` (..., N).

    The `sensors` and the `noise` that it is given are those of the used ones. Its attributes
    `points`, `noise` (..., U) and `observed` (..., U) are those of the U locations.
    """

    def __init__(
        self, sensors: EnsembleAtPoints, noise: Tensor, observed: Tensor, used: Tensor
    ) -> None:
        self.points, self._used, self._count = sensors, used, observed.shape[-1]
        self.observed = observed[..., used]
        self.noise = noise.expand(self.observed.shape)

    def days(self, rows: Tensor | slice) -> "Locations":
        """For some `rows` of a batch of one dimension."""
        other = copy.copy(self)
        batched = {k: v for k, v in vars(self).items() if isinstance(v, Tensor) and v.dim() == 2}
        vars(other).update({name: part[rows] for name, part in batched.items()})
        return other

    def _spread(self, values: Tensor) -> Tensor:
        """Values of the readings in use, with zeros for the others."""
        zeros = values.new_zeros(*values.shape[:-1], self._count)
        return zeros.index_copy(-1, self._used, values)

    def means(self, residual: Tensor) -> Tensor:
        """m (..., U), which is zero where a location has no reading."""
        return residual[..., self._used].where(self.observed, 0.0)

    # Each of these takes the result for the locations, and gives that for the readings.

    def counted(self, flags: Tensor) -> Tensor:
        """Which readings have a weight."""
        return self._spread(flags)

    def quadratic(self, quadratic: Tensor, residual: Tensor) -> Tensor:
        return quadratic

    def logdet(self, logdet: Tensor) -> Tensor:
        return logdet

    def solve(self, solved: Tensor, residual: Tensor) -> Tensor:
        return self._spread(solved)

    def precision(self, precision: Tensor) -> Tensor:
        return self._spread(precision)

    def misses(self, misses: Tensor, residual: Tensor) -> Tensor:
        return self._spread(misses)


class MergedLocations(Locations):
    """The `used` readings with the same `location` are merged. `first` has one for each location.

    Deviations are reckoned from a location's most precise reading, its leader. Otherwise those of a
    nearly exact reading would be rounding errors, times a huge precision.
    """

    def __init__(
        self,
        sensors: EnsembleAtPoints,
        noise: Tensor,
        observed: Tensor,
        used: Tensor,
        location: Tensor,
        first: Tensor,
    ) -> None:
        self.points, self._used, self._count = sensors.take(first), used, observed.shape[-1]
        self._location, self._size = location, len(first)
        self._present = observed[..., used] & (noise > 0)  # it is zero only where nothing varies
        self._precision = self._present / noise.where(noise > 0, 1.0)
        total = self._summed(self._precision)
        self.observed = total > 0
        self.noise = 1 / total.where(self.observed, 1.0)
        self._share = self._precision * self.noise[..., location]
        self._leads = self._leaders(self._share.detach())

    def _summed(self, values: Tensor) -> Tensor:
        return values.new_zeros(*values.shape[:-1], self._size).index_add(
            -1, self._location, values
        )

    def _leaders(self, share: Tensor) -> Tensor:
        """True for the first reading of the largest share at each location."""

        def largest(values: Tensor) -> Tensor:
            zeros = values.new_zeros(*values.shape[:-1], self._size)
            places = self._location.expand(values.shape)
            return zeros.scatter_reduce(-1, places, values, "amax")[..., self._location]

        countdown = torch.arange(len(self._location), 0, -1, dtype=torch.int32, device=share.device)
        return largest(countdown * (share == largest(share))) == countdown

    def _values(self, residual: Tensor) -> Tensor:
        return residual[..., self._used].where(self._present, 0.0)

    def _deviations(self, residual: Tensor) -> Tensor:
        values = self._values(residual)
        offsets = values - self._summed(values * self._leads)[..., self._location]
        return offsets - self._summed(self._share * offsets)[..., self._location]

    def means(self, residual: Tensor) -> Tensor:
        return self._summed(self._share * self._values(residual))

    def counted(self, flags: Tensor) -> Tensor:
        return self._spread(flags[..., self._location] & self._present)

    def quadratic(self, quadratic: Tensor, residual: Tensor) -> Tensor:
        return quadratic + (self._precision * self._deviations(residual).square()).sum(-1)

    def logdet(self, logdet: Tensor) -> Tensor:
        of_readings = self._precision.where(self._present, 1.0).log().sum(-1)
        return logdet - self.noise.log().sum(-1) - of_readings

    def solve(self, solved: Tensor, residual: Tensor) -> Tensor:
        within = self._precision * self._deviations(residual)
        return self._spread(self._share * solved[..., self._location] + within)

    def precision(self, precision: Tensor) -> Tensor:
        followers = self._summed(self._share * ~self._leads)[..., self._location]
        within = self._precision * followers.where(self._leads, 1 - self._share)
        return self._spread(self._share.square() * precision[..., self._location] + within)

    def misses(self, misses: Tensor, residual: Tensor) -> Tensor:
        return self._spread(misses[..., self._location] + self._deviations(residual))


def locations_of(
    prior: Covariance, sensors: EnsembleAtPoints, noise: Tensor, observed: Tensor
) -> Locations:
    """The locations of readings that are `observed` (N,) or (days, N), with one shared `noise`.

    Readings are merged if they have the same inputs, which include the variable and any covariates,
    and would still have them after a step in anything that a derivative is taken for.
    """
    ever = torch.atleast_2d(observed).any(0)
    # Without any reading, the first sensor is used, with no weight.
    used = ever.nonzero()[:, 0] if ever.any() else ever.new_zeros(1).long()
    used = used[torch.as_tensor(_fixed_order(_inputs(sensors.take(used))), device=used.device)]
    sensors = sensors.take(used)
    floor = DENSE_FLOOR * torch.finfo(noise.dtype).eps * prior.diagonal(sensors).detach()
    noise = torch.maximum(noise.expand(ever.shape)[used], floor)
    _, starts, kind = np.unique(_inputs(sensors), True, True, axis=0)
    if len(starts) < len(used):
        numbers = np.unique(starts[kind.ravel()], return_inverse=True)
        first, location = (torch.as_tensor(part, device=used.device) for part in numbers)
        if same_derivatives(sensors.x, sensors.x[first[location]]):
            return MergedLocations(sensors, noise, observed, used, location, first)
    return Locations(sensors, noise, observed, used)


def _inputs(sensors: EnsembleAtPoints) -> np.ndarray:
    if sensors.covariates is None:
        return on_host(sensors.x)
    return np.hstack([on_host(sensors.x), on_host(sensors.covariates.nan_to_num(np.inf))])


def _fixed_order(inputs: np.ndarray) -> np.ndarray:
    """An order of the rows by their values alone, since tiles pick locations by number.

    It is shuffled, so that every k-th location of a regular network does not lie on one line.
    """
    distinct, kind = np.unique(inputs, return_inverse=True, axis=0)
    return np.random.default_rng(0).permutation(len(distinct))[kind.ravel()].argsort(kind="stable")
