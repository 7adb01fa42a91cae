"""The posterior of a record's field, in the symbols of `record.py`.

Given u and beta, the stations are kriged with weights l_t, for k = k(X, x). The uncertainty of
those two reaches the field through b(x) - l_t' u and g_t(x) - l_t' g_t. With D, p and q as in
`shared.py`, the variance at x is the sum of

    s_t^2 (var f(x) - k' l_t)          the time's own anomaly
    var b(x) - p' p                    the part of b that u does not determine
    |q - D l_t|^2                      the doubt about u
    var beta (g_t(x) - g^_t(x))^2      that about beta, where g^_t is g_t kriged as readings are

A subclass knows the weights: `IndependentTimes` or `LinkedTimes`.
"""

import math
from abc import abstractmethod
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
from .record import SolvedRecord


class StationColumns(NamedTuple):
    """How n points, or sums of them, covary with the stations: (N, n) each."""

    k: Tensor  # k(X, x), under the prior of f_t
    p: Tensor  # that under the prior of b, as `SharedUnknowns.whitened` gives it
    q: Tensor


class StationPosterior(SolvedRecord):
    """The field at some times, given the readings of all times. Use `during` to predict."""

    @property
    @abstractmethod
    def solved(self) -> Tensor:
        """(2, T, N), whose product with k is the anomaly from r - beta g, and from g, without u."""

    @abstractmethod
    def _left_open(self, columns: StationColumns) -> tuple[Tensor, Tensor]:
        """k' l_t, and the doubt about u and about any gaps that were filled: (T, n) each."""

    @abstractmethod
    def _left_open_between(self, sides: list[StationColumns]) -> tuple[Tensor, Tensor]:
        """The same (T, n, n') between two sets of points, or within one."""

    @abstractmethod
    def _solved_draws(
        self, step: Tensor, u: Tensor, own: Tensor, normal: StandardNormals
    ) -> Tensor:
        """`solved` (T, S, N) for S draws of beta less its mean, of u, and of `own` anomalies."""

    @property
    @abstractmethod
    def _gap_rows(self) -> int:
        """How many numbers `_left_open` holds for the gaps, for each point."""

    def alone(self) -> "StationPosterior":
        """The same for maps of these times alone, holding nothing of others: a task's part."""
        return self

    def columns(self, at: EnsembleAtPoints) -> StationColumns:
        daily, lasting = (
            cross_matrix(term, self.readings.sensors, at) for term in self.prior.terms
        )
        return StationColumns(daily, *self.shared.whitened(lasting))

    def _kriged(self, columns: StationColumns) -> Tensor:
        """(2, T, n): the estimates that r - beta g gives, and that g would give as readings."""
        lasting = self.shared.coefficients @ columns.q
        return self.solved @ columns.k + lasting.unsqueeze(1)

    def _variance(self, columns: StationColumns, daily: Tensor, lasting: Tensor) -> Tensor:
        """The first three terms (T, n), from the prior variances (n,) of f and b."""
        explained, doubt = self._left_open(columns)
        unseen = (lasting - columns.p.square().sum(0)).clamp_min(0.0)
        return self.squares * (daily - explained).clamp_min(0.0) + unseen + doubt.clamp_min(0.0)

    def given_slope(self, at: EnsembleAtPoints) -> tuple[Tensor, Tensor]:
        """`_kriged` and `_variance`, which need no background at these points."""
        columns, priors = self.columns(at), (term.diagonal(at) for term in self.prior.terms)
        kriged = self._kriged(columns)
        kriged[0] += self._local(at, columns)
        return kriged, self._variance(columns, *priors)

    def _local(self, at: EnsembleAtPoints, columns: StationColumns) -> Tensor:
        """What to add to the mean (T, n) for `Bursts`. Independent times have none."""
        return columns.k.new_zeros(1, 1)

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
            both = whole._group_left_out(inside, len(rows)).where(inside, both)
        errors, variances = both.masked_fill(~readings.noise.measured(readings.observed), math.nan)
        return errors, variances

    def _group_left_out(self, inside: Tensor, count: int) -> Tensor:
        """The errors and their variances (2, T, N), without the `count` stations `inside` (N,)."""
        mean, variance = self.given(self.readings.without(inside)).of_readings()
        return torch.stack([self.readings.residual - mean, variance])

    # Covariances within each time

    def _between(
        self, sides: list[tuple[StationColumns, Tensor]], daily: Tensor, lasting: Tensor
    ) -> Tensor:
        """The four terms between two sets of points, (T, n, n'), from the priors between them.

        `sides` has the columns and g_t of each set, or one entry if the sets are the same.
        """
        explained, doubt = self._left_open_between([columns for columns, _ in sides])
        slopes = [g - self._kriged(columns)[1] for columns, g in sides]
        doubt += self.shared.slope_variance * slopes[0].unsqueeze(-1) * slopes[-1].unsqueeze(-2)
        unseen = lasting - sides[0][0].p.mT @ sides[-1][0].p
        return self.squares.unsqueeze(-1) * (daily - explained) + unseen + doubt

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
        sensors, count = self.readings.sensors, self.readings.size
        s = prior.amplitudes[:, None, None]
        step = shared.slope_variance.sqrt() * once(1)  # beta less its mean
        # u is D' times these, given that beta. It takes the place of the prior's draw b + o.
        coefficients = shared.coefficients[0] - step * shared.coefficients[1] + once(count)
        drawn = shared.whitened((b(sensors) + prior.offsets.sqrt() * once(count)).mT)[0].mT
        own = s * self._persisting(f(sensors) + prior.noise.sqrt() * normal(count))
        solved = self._solved_draws(step, coefficients @ shared.spread, own, normal)

        def field(at: EnsembleAtPoints) -> Tensor:
            columns = self.columns(at)
            lasting = b(at) + coefficients @ columns.q - drawn @ columns.p
            background = (shared.slope + step) * self.background(at).unsqueeze(-2)
            kriged = solved @ columns.k + self._local(at, columns).unsqueeze(1)
            return at.mean + background + lasting + s * self._persisting(f(at)) + kriged

        return field

    def _persisting(self, draws: Tensor) -> Tensor:
        """Independent `draws` (T, S, n) of f_t, made to persist as what no station sees does."""
        return draws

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
        rows = 4 * self.readings.size + 2 * len(self.squares) + self._gap_rows
        return max(self.prior.scratch(x), rows)
