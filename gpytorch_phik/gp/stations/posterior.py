"""The posterior of a record's field, in the symbols of `record.py`.

Given u and beta, each time is kriged with the weights l_t = Q_t k, for k = k(X, x). The uncertainty
of those two reaches the field through b(x) - l_t' u and g_t(x) - l_t' g_t. With D, p and q as in
`shared.py`, the variance at x is the sum of

    s_t^2 (var f(x) - k' l_t)          the time's own anomaly
    var b(x) - p' p                    the part of b that u does not determine
    |q - D l_t|^2                      the doubt about u
    var beta (g_t(x) - g^_t(x))^2      that about beta, where g^_t is g_t kriged as readings are
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..._limits import blocks
from ...sources import EnsembleAtPoints
from ..covariances.pairs import cross_matrix, sums_of, with_sums
from ..inference.dense import MOST_JOINT
from ..inference.left_out import one_group_at_a_time
from ..inference.paths import Paths, PriorSampler, StandardNormals, joint_sampler
from ..linalg.elementwise import BatchElement
from ..linalg.rounding import Pass
from ..observations.readings import Readings
from .one_station import one_station_left_out
from .record import SolvedRecord


class StationColumns(NamedTuple):
    """How n points, or sums of them, covary with the stations: (N, n) each."""

    k: Tensor  # k(X, x), under the prior of f_t
    p: Tensor  # that under the prior of b, as `SharedUnknowns.whitened` gives it
    q: Tensor


class StationPosterior(SolvedRecord):
    """The field at some times, given the readings of all times. Use `during` to predict."""

    def given(self, readings: Readings) -> "StationPosterior":
        return StationPosterior(self.prior, readings)

    def columns(self, at: EnsembleAtPoints) -> StationColumns:
        daily, lasting = (
            cross_matrix(term, self.readings.sensors, at) for term in self.prior.terms
        )
        return StationColumns(daily, *self.shared.whitened(lasting))

    @cached_property
    def _kriging_sums(self) -> Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]:
        return self.precision.kriging_sums(self.shared.spread)

    def _kriged(self, columns: StationColumns) -> Tensor:
        """(2, T, n): the estimates that r - beta g gives, and that g would give as readings."""
        lasting = self.shared.coefficients @ columns.q
        return self.solved @ columns.k + lasting.unsqueeze(1)

    def _variance(self, columns: StationColumns, daily: Tensor, lasting: Tensor) -> Tensor:
        """The first three terms (T, n), from the prior variances (n,) of f and b."""
        explained, doubt = self._kriging_sums(columns.k, columns.q)
        unseen = (lasting - columns.p.square().sum(0)).clamp_min(0.0)
        return self.squares * (daily - explained).clamp_min(0.0) + unseen + doubt.clamp_min(0.0)

    def given_slope(self, at: EnsembleAtPoints) -> tuple[Tensor, Tensor]:
        """`_kriged` and `_variance`, which need no background at these points."""
        columns, priors = self.columns(at), (term.diagonal(at) for term in self.prior.terms)
        return self._kriged(columns), self._variance(columns, *priors)

    def _with_slope(self, kriged: Tensor, variance: Tensor, g: Tensor) -> tuple[Tensor, Tensor]:
        doubt = self.shared.slope_variance * (g - kriged[1]).square()
        return kriged[0] + self.shared.slope * g, variance + doubt

    def moments(self, at: EnsembleAtPoints) -> tuple[Tensor, Tensor]:
        return self._with_slope(*self.given_slope(at), self.background(at))

    def of_readings(self) -> tuple[Tensor, Tensor]:
        """The mean and the variance (T, N) of y - mu itself, with the sites' offsets and noise."""
        daily, lasting = self.network.matrix, self.shared.covariance
        parts = []
        for rows in blocks(len(daily), self.scratch(None), daily.device):
            columns = StationColumns(daily[:, rows], *self.shared.whitened(lasting[:, rows]))
            variance = self._variance(columns, daily.diagonal()[rows], lasting.diagonal()[rows])
            g = self.prior.background[:, rows]
            parts.append(torch.stack(self._with_slope(self._kriged(columns), variance, g)))
        mean, variance = torch.cat(parts, dim=-1)
        return mean, variance

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """For the limits' pseudo-readings alone, which is what expectation propagation asks for.

        Each is divided out of its reading's posterior, which stays accurate for a vague one.
        """
        (mean, variance), vague = self.of_readings(), self.readings.noise.pseudo_variances
        vague = torch.zeros_like(mean) if vague is None else vague
        kept = (1 - variance / vague).clamp_min(1e-12).where(vague > 0, math.nan)
        return (self.readings.residual - mean) / kept, vague / kept

    def left_out(self, given: Readings, groups: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Stations are left out whole. The amplitudes and any pseudo-readings are held fixed."""
        whole, readings = self.during(slice(None)), self.readings  # what it caches is then freed
        stations = torch.arange(readings.size, device=readings.residual.device)
        groups = stations if groups is None else groups
        both = readings.residual.new_full((2, *readings.residual.shape), math.nan)
        for inside, rows in one_group_at_a_time(readings.observed.any(0), groups):
            if readings.noise.pseudo_variances is None and len(rows) == 1:
                result = one_station_left_out(whole, inside).unsqueeze(-1)
            else:
                mean, variance = self.given(readings.without(inside)).of_readings()
                result = torch.stack([readings.residual - mean, variance])
            both = result.where(inside, both)
        errors, variances = both.masked_fill(~readings.noise.measured(readings.observed), math.nan)
        return errors, variances

    # Covariances within each time

    def _between(
        self, sides: list[tuple[StationColumns, Tensor]], daily: Tensor, lasting: Tensor
    ) -> Tensor:
        """The four terms between two sets of points, (T, n, n'), from the priors between them.

        `sides` has the columns and g_t of each set, or one entry if the sets are the same.
        """
        doubts, spread = [], self.shared.spread
        for columns, g in sides:
            every = columns.k.mT.unsqueeze(1).expand(-1, len(self.squares), -1)
            weights = self.precision.solve(every).transpose(0, 1)  # (T, n, N)
            slope = self.shared.slope_variance.sqrt() * (g - self._kriged(columns)[1])
            doubts.append(torch.cat([columns.q.mT - weights @ spread.mT, slope[..., None]], -1))
        first, last = sides[0][0], sides[-1][0]
        of_each_time = self.squares.unsqueeze(-1) * (daily - (weights @ first.k).mT)
        return of_each_time + (lasting - first.p.mT @ last.p) + doubts[0] @ doubts[-1].mT

    def cross(self, a: EnsembleAtPoints, b: EnsembleAtPoints) -> Tensor:
        if len(a.shape) > 1 or len(b.shape) > 1:  # each time has points of its own
            parts = []
            for t in range(len(self.squares)):
                pair = (BatchElement(self.batch_shape, (t,)).points(at).flat() for at in (a, b))
                parts.append(self.during(slice(t, t + 1)).cross(*pair))
            return torch.cat(parts)
        sides = [(self.columns(at), self.background(at)) for at in ([a] if a is b else [a, b])]
        return self._between(sides, *(cross_matrix(term, a, b) for term in self.prior.terms))

    def paired(self, a: EnsembleAtPoints, b: EnsembleAtPoints) -> Tensor:
        return self.moments(a)[1] if a is b else self.cross(a, b).diagonal(dim1=-2, dim2=-1)

    def covariance_of_sums(self, at: EnsembleAtPoints, weights: Tensor) -> Tensor:
        terms, sensors = self.prior.terms, self.readings.sensors
        daily, lasting = (with_sums(term, sensors, at, weights).mT for term in terms)
        runs = blocks(at.shape[-1], len(self.squares), weights.device)
        g = sum(self.background(at.block(rows)) @ weights[:, rows].mT for rows in runs)
        side = StationColumns(daily, *self.shared.whitened(lasting)), torch.as_tensor(g)
        return self._between([side], *(sums_of(term, at, weights) for term in terms))

    # Samples

    def _by_matherons_rule(self, sampler: PriorSampler, normal: StandardNormals) -> Paths:
        """First for beta, then for u, and then for b and each f_t. All times share all but f_t."""
        prior, shared, once = self.prior, self.shared, normal.unbatched()
        f, b = sampler(prior.first, normal), sampler(prior.second, once)  # (T, S, n) and (S, n)
        sensors, count, s = (
            self.readings.sensors,
            self.readings.size,
            prior.amplitudes[:, None, None],
        )
        step = shared.slope_variance.sqrt() * once(1)  # beta less its mean
        # u is D' times these, given that beta. It takes the place of the prior's draw b + o.
        coefficients = shared.coefficients[0] - step * shared.coefficients[1] + once(count)
        drawn = shared.whitened((b(sensors) + prior.offsets.sqrt() * once(count)).mT)[0].mT
        r, g = shared.less_background(self.vectors).unsqueeze(2)
        noise = (prior.noise + self.extra.nan_to_num(posinf=0.0)).sqrt().unsqueeze(1)
        missed = (
            r - step * g - coefficients @ shared.spread - s * (f(sensors) + noise * normal(count))
        )
        solved = self.precision.solve(missed.transpose(0, 1)).transpose(0, 1)

        def field(at: EnsembleAtPoints) -> Tensor:
            columns = self.columns(at)
            lasting = b(at) + coefficients @ columns.q - drawn @ columns.p
            background = (shared.slope + step) * self.background(at).unsqueeze(-2)
            return at.mean + background + lasting + s * f(at) + solved @ columns.k

        return field

    def _joint_draw(self, at: EnsembleAtPoints, normal: StandardNormals) -> Tensor:
        return self._by_matherons_rule(joint_sampler(self.readings.sensors, at), normal)(at)

    def _prefers_paths(self, count: int) -> bool:
        return count > MOST_JOINT

    def _sampling_pass(self, paths: Paths, count: int) -> Pass:
        return lambda at: [paths(at)]

    # Sizes

    @property
    def batch_shape(self) -> torch.Size:
        return self.prior.amplitudes.shape

    @property
    def mean_shape(self) -> torch.Size:
        return self.batch_shape

    @property
    def _factor_batch(self) -> torch.Size:
        return torch.Size()

    def node_pass(self) -> Pass:
        return self.predict

    def scratch(self, x: Tensor | None) -> int:
        rows = 4 * self.readings.size + 2 * len(self.squares) + self.precision.patterns.most_rows
        return max(self.prior.scratch(x), rows)
