"""The posterior of a record whose times are linked by a `Memory`.

The gaps are solved for first, and the completed stations are then kriged with l = K^-1 k (Le and
Zidek 1992). So the anomaly at x is l' z_t, plus a rest that no station sees. For the covariance V_t
of a time's gaps m, and their response Z_t to u, the terms of `posterior.py` are

    k' l_t = k' l        l_t = l + Z_t' l_m        and the gaps add the doubt l_m' V_t l_m

A time that is not linked has no readings, and l_t = 0.
"""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...sources import EnsembleAtPoints
from ..inference.paths import StandardNormals
from ..linalg.band import Band
from ..linalg.inverse import InverseSolver
from ..observations.readings import Readings
from .bursts import Bursts
from .equations import Equations, Rule
from .independent import IndependentTimes
from .links import UNLINKED, Links, ages_of
from .posterior import StationColumns, StationPosterior
from .record import Earlier, StationPrior
from .shared import Totals
from .smoother import Gaps, Smoother

# Numerical. Each group costs a solve of the record. Among more, a site's neighbours leave little
# for their own past to add.
_MOST_GROUPS = 64


class _Progress(NamedTuple):
    """What a checkpoint holds."""

    rule: Rule
    kriging: InverseSolver
    band: Band
    ages: np.ndarray


class _Block(NamedTuple):
    """Those of some `Gaps` that lie at the posterior's own times."""

    times: Tensor  # (a,): their rows
    stations: Tensor  # (a,): among all N
    values: Tensor
    covariance: Tensor


class LinkedTimes(StationPosterior):
    """The band's columns are r, g and a constant for each station, in the memory's order."""

    _of_times = (*StationPosterior._of_times, "solved", "_blocks", "_linked", "_bursts")

    def __init__(
        self, prior: StationPrior, readings: Readings, earlier: Earlier | None = None
    ) -> None:
        super().__init__(prior, readings, earlier)
        shared, one = self.shared, self.shared.slope.new_ones(1)
        of_u = torch.cat([-shared.at_stations, shared.spread])[:, self._stations].mT
        of_r_and_g = torch.zeros_like(of_u[:1]).repeat(2, 1)
        of_r_and_g[:, :2] = shared.less_background(one.expand(2).diag()).mT
        # The gaps of r - beta g - u, those of g less its own u, and Z D'.
        self._smoother = Smoother(
            vars(self).pop("_closed"), len(of_u), torch.cat([of_r_and_g, of_u])
        )

    def _solve(self) -> tuple[Totals, _Progress]:
        order = np.argsort(self.steps)
        steps, k = self.steps[order], self.network.matrix
        ages = ages_of(steps, self.read.cpu().numpy()[order])
        # Further readings may turn a forecast into a long pause, which changes earlier links.
        self._checkpoints = [
            c for c in self._checkpoints if np.array_equal(c.holds.ages, ages[steps <= c.end])
        ]
        if self._checkpoints:
            end, (rule, self._kriging, band, _) = self._checkpoints[-1]
        else:
            assert self.prior.memory is not None
            read = self.readings.observed.any(0)
            memory = self.prior.memory.covering(read, k)
            rule, self._kriging = (
                Rule(memory, k[memory.stations][:, memory.stations]),
                InverseSolver(k, read),
            )
            end, band = -1, Band.empty(2 + len(memory.stations), k)
        self.rule, self._stations = rule, rule.memory.stations
        linked, lags = np.flatnonzero(ages != UNLINKED), len(rule.memory.lags)
        self._linked_steps, done = steps[linked], int((steps[linked] <= end).sum())
        rows = linked[done - (context := min(done, lags)) :]
        if len(rows) > context:
            part = self.during(torch.as_tensor(order[rows], device=k.device))
            links = Links(part.added[:, self._stations], steps[rows], ages[rows], lags, context)
            scales = part.prior.amplitudes.where(links.begins, part.prior.volatilities)
            columns = part._columns()[..., self._stations]
            equations = Equations(rule, links, scales**-2, columns[1])
            band = equations.added_to(band, columns, constants=True)
        closed = band.closed()
        self._closed = closed.steps  # until the smoother takes them
        return self._totals(closed.products), _Progress(rule, self._kriging, band, ages)

    def _columns(self) -> Tensor:
        """(2, T, N): r with zeros in its gaps, and all of g."""
        return torch.stack([self.readings.residual.nan_to_num(), self.prior.background])

    def _totals(self, products: Tensor) -> Totals:
        count, stations = self.readings.size, self._stations
        solved, precision = products.new_zeros(2, count), products.new_zeros(count, count)
        solved[:, stations] = products[:2, 2:]
        precision[stations[:, None], stations] = products[2:, 2:]
        return Totals(precision, solved, products[:2, :2])

    def __getstate__(self) -> dict:
        return {name: part for name, part in super().__getstate__().items() if name != "rule"}

    # The gaps at these times

    def alone(self) -> "LinkedTimes":
        other = self.during(slice(None))
        other._smoother = self._smoother.only(self.steps)
        other._linked_steps = np.intersect1d(self._linked_steps, self.steps)
        return other

    @cached_property
    def _linked(self) -> Tensor:
        """(T, 1)."""
        linked = np.isin(self.steps, self._linked_steps)
        return torch.as_tensor(linked[:, None], device=self._stations.device)

    @cached_property
    def _blocks(self) -> list[_Block]:
        """Their `covariance` has the doubt about u added, which is Z D' D Z'."""
        blocks = []
        for block in self._own(self._smoother.since(int(self.steps.min()))):
            response, same_time = block.values[:, 2:], block.times == block.times[:, None]
            blocks.append(
                block._replace(covariance=block.covariance + response @ response.mT * same_time)
            )
        return blocks

    def _own(self, every: Iterable[Gaps]) -> Iterator[_Block]:
        order, device = np.argsort(self.steps), self._stations.device
        steps = self.steps[order]
        for gaps in every:
            places = np.searchsorted(steps, gaps.steps).clip(max=len(steps) - 1)
            if not (kept := steps[places] == gaps.steps).any():
                continue
            values, covariance = gaps.values, gaps.covariance
            if not kept.all():
                rows = torch.as_tensor(np.flatnonzero(kept), device=device)
                values = values[rows]
                covariance = covariance[rows][:, rows] if len(covariance) else covariance
            index = np.stack([order[places[kept]], gaps.stations[kept]])
            times, stations = torch.as_tensor(index, device=device)
            yield _Block(times, self._stations[stations], values, covariance)

    def _completed(self) -> Tensor:
        """(2, T, N): the anomalies z_t, and what g gives for them, with their gaps filled."""
        rest = self.shared.less_background(self._columns()) - self.shared.at_stations.unsqueeze(1)
        for block in self._blocks:
            rest[:, block.times, block.stations] += block.values[:, :2].mT
        return rest * self._linked

    @cached_property
    def solved(self) -> Tensor:
        return self._completed() @ self._kriging.inverse

    @cached_property
    def _bursts(self) -> Bursts:
        return Bursts.of(self._completed()[0], self._kriging.inverse, self.added == 0)

    def _local(self, at: EnsembleAtPoints, columns: StationColumns) -> Tensor:
        if not len((bursts := self._bursts).times):
            return super()._local(at, columns)
        field = self.network.matrix - self.prior.noise.expand(len(columns.k)).diag()
        variance = self.prior.first.diagonal(at)
        shifts = bursts.shifts(columns.k, variance, field, self._kriging.inverse)
        return shifts.new_zeros(len(self.steps), shifts.shape[1]).index_copy_(
            0, bursts.times, shifts
        )

    def _weights(self, columns: StationColumns) -> tuple[Tensor, Tensor]:
        """l and e = q - D l, which are those of a time without gaps."""
        weights = self._kriging.inverse @ columns.k
        return weights, columns.q - self.shared.spread @ weights

    def _left_open(self, columns: StationColumns) -> tuple[Tensor, Tensor]:
        weights, e = self._weights(columns)
        doubt = e.square().sum(0).where(self._linked, columns.q.square().sum(0))
        for times, stations, values, covariance in self._blocks:
            at_gaps = weights[stations]
            doubt.index_add_(0, times, at_gaps * (covariance @ at_gaps - 2 * values[:, 2:] @ e))
        return (columns.k * weights).sum(0) * self._linked, doubt

    def _left_open_between(self, sides: list[StationColumns]) -> tuple[Tensor, Tensor]:
        both, linked = [self._weights(columns) for columns in sides], self._linked.unsqueeze(-1)
        (first, e_first), (last, e_last) = both[0], both[-1]
        doubt = (e_first.mT @ e_last).where(linked, sides[0].q.mT @ sides[-1].q)
        for times, stations, values, covariance in self._blocks:
            a, b, response = first[stations], last[stations], values[:, 2:]
            left = torch.stack([a, -response @ e_first], 1)
            right = torch.stack([covariance @ b - response @ e_last, b], 1)
            rows, counts = (
                part.tolist() for part in times.cpu().unique_consecutive(return_counts=True)
            )
            for t, x, y in zip(rows, left.split(counts), right.split(counts), strict=True):
                doubt[t] += x.flatten(0, 1).mT @ y.flatten(0, 1)
        return sides[0].k.mT @ last * linked, doubt

    @property
    def _gap_rows(self) -> int:
        return 3 * max((len(block.times) for block in self._blocks), default=0)

    # Samples and validation

    def _persisting(self, draws: Tensor) -> Tensor:
        """x_t = c x_t-1 + sqrt(1 - c^2) draws_t, by doubling the span that each x_t has summed."""
        assert self.prior.memory is not None
        steps, order = self.prior.steps.sort()
        carried = torch.zeros_like(self.prior.amplitudes)
        carried[1:] = self.prior.memory.persistence ** steps.diff()
        carried, span = carried[:, None, None].to(draws), 1
        draws = draws[order] * (1 - carried.square()).sqrt()
        while span < len(draws):
            draws[span:] += carried[span:] * draws[:-span]
            carried[span:] *= carried[:-span].clone()
            span *= 2
        return draws[order.argsort()]

    def _solved_draws(
        self, step: Tensor, u: Tensor, own: Tensor, normal: StandardNormals
    ) -> Tensor:
        r, g = self.shared.less_background(self._columns()).unsqueeze(2)
        missed, slope = r - step * g - u - own, self.shared.slope + step
        combinations = torch.cat([torch.ones_like(slope), -slope, -u[:, self._stations]], 1).mT
        draws = self._smoother.draws(int(self.steps.min()), combinations, normal.unbatched())
        for block in self._own(draws):
            missed[block.times, :, block.stations] += block.values
        return missed @ self._kriging.inverse * self._linked.unsqueeze(-1)

    def left_out(self, given: Readings, groups: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """A station that is left out is kriged as a new site, whatever the memory knows of it."""
        read = self.readings.observed.any(0)
        if (int(read.sum()) if groups is None else len(groups[read].unique())) > _MOST_GROUPS:
            return IndependentTimes(self.prior, self.readings).left_out(given, groups)
        return super().left_out(given, groups)
