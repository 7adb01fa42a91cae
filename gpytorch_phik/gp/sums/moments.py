"""The posterior of weighted sums of the field over its nodes.

The mean is the sum of the nodes' means. The variance is the sum of w_i w_j C_ij over all pairs of
nodes. Under the runs' own covariance, a sum is one more point, with the summed features. Otherwise
the pairs are added up if they are few, and else estimated from subsamples of the nodes.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from scipy.sparse import csr_matrix
from torch import Tensor

from ..._progress import progress_bar
from ..._tensors import listing
from ...sources import Variable
from ..covariances.base import Empirical
from ..inference.local import LocalPosterior
from ..inference.low_rank import LowRankPosterior
from ..inference.posterior import Posterior
from .subsamples import along_curve, subsample, with_floor
from .support import Support
from .warped import SCORES, sampled_quantiles, unwarped, warped_sums

_Step = TypeVar("_Step")

# Numerical.
_EXACT = 128**2  # nodes with any weight, up to which Gaussian sums are exact
_TOGETHER = 64  # exact sums that may share one pass over their pairs
_REPLICATES = 8  # independent subsamples
_FIRST, _LAST = 64, 8192  # nodes in each
_TOLERANCE = 0.01  # the standard error of a variance, relative to it
_NEGLIGIBLE = 1e-5  # a spread, relative to the runs', that needs no such accuracy
_SHORTLIST = 2048  # nodes, among which each batch element picks those to sample
# Among one sum's nodes, with the local solver. Subsamples take several nodes for each sensor.
_MOST_SENSORS = {"exact": 20_000, "subsampled": 5_000, "warped": 3_000}


class Sums(NamedTuple):
    """The posterior of K sums, in the field's units."""

    mean: Tensor  # (..., K)
    stddev: Tensor
    quantiles: Tensor | None = None  # (..., K, len(SCORES)), unless the sums are Gaussian


class _Totals(NamedTuple):
    """Sums over the nodes, (..., K) each. s is the posterior's spread in the field's units."""

    mean: Tensor
    diagonal: Tensor  # of w^2 s^2
    bound: Tensor  # of |w| s, which the sum's spread cannot exceed
    prior_bound: Tensor  # about the same for the runs


@torch.no_grad()
def posterior_sums(posterior: Posterior, weights: csr_matrix) -> Sums:
    """The sums with `weights` (K, P), which are finite and hold no zeros and no masked nodes."""
    support = Support(posterior.source, weights)
    if not len(support.nodes):
        zeros = support.tensor(np.zeros((*posterior.mean_shape, weights.shape[0])))
        return Sums(zeros, zeros)
    runs_own = isinstance(posterior, LowRankPosterior) and isinstance(posterior.prior, Empirical)
    if runs_own and not support.warped:
        mean, stddev = posterior.predict(support.as_points())
        return Sums(mean, stddev.expand(mean.shape))
    exact = len(support.nodes) <= _EXACT
    route = "warped" if support.warped else "exact" if exact else "subsampled"
    if isinstance(posterior, LocalPosterior):
        _check_sensors(posterior, support, _MOST_SENSORS[route])
    totals, spread = _totals(posterior, support)
    if route == "exact":
        variance = _exact(posterior, support)
        return Sums(totals.mean, variance.expand(totals.mean.shape).sqrt())
    stddev, doubtful = torch.zeros_like(totals.mean), {}
    quantiles = stddev.new_zeros(*stddev.shape, len(SCORES)) if support.warped else None
    for k, columns, row in _with_bar(list(support.rows())):
        order = along_curve(support.places[columns])
        columns, row = columns[order], row[order]
        region = _Region(posterior, support, columns, row, with_floor(spread[columns], row))
        variance, error = region.variance(_Totals(*(part[..., k] for part in totals)))
        stddev[..., k] = variance.sqrt()
        if error > 2 * _TOLERANCE:
            doubtful[k] = error
        if quantiles is not None:
            quantiles[..., k, :] = region.quantiles(totals.mean[..., k], stddev[..., k])
    if doubtful:
        raise ValueError(
            f"The standard deviation of the sums numbered {listing(doubtful)} would be off by "
            f"{min(max(doubtful.values()), 1):.0%} or more, since it rests on details that a "
            f"subsample of {_REPLICATES * _LAST:,} nodes misses. Sum over smaller regions, or "
            "over model.sample()."
        )
    return Sums(totals.mean, stddev, quantiles)


def _with_bar(steps: list[_Step]) -> Iterator[_Step]:
    """The `steps` under a progress bar. A single one is left to show its own."""
    if len(steps) == 1:
        yield steps[0]
        return
    with progress_bar("Summing", " steps", len(steps)) as bar:
        for step in steps:
            yield step
            bar.update()


def _check_sensors(posterior: Posterior, support: Support, most: int) -> None:
    """Refuse at once a sum over so many sensors that their pairs would take many minutes."""
    if posterior.readings.size <= most:
        return
    x = posterior.readings.sensors.x
    places = posterior.source.layout.coordinates(x, Variable.unit_embedding).cpu().numpy()
    for k, columns, _ in support.rows():
        nodes = support.places[columns, :-1]
        count = ((places >= nodes.min(0)) & (places <= nodes.max(0))).all(-1).sum(-1).max()
        if count > most:
            raise ValueError(
                f"The weights of sum {k} span {count:,} sensors. With the local solver, the limit "
                f"for such a sum is {most:,}. Sum over smaller regions, or over model.sample()."
            )


def _totals(posterior: Posterior, support: Support) -> tuple[_Totals, np.ndarray]:
    """One pass over the nodes. It also gives the runs' spread (n,), by which to subsample them.

    That is zero for a batch of scenarios, so that no scenario has a say in another's result.
    """
    source, count = posterior.source, support.weights.shape[0]
    layout, spreads = source.layout, []
    totals = support.tensor(np.zeros((4, *posterior.mean_shape, count)))
    for at, sums, weights in support.blocks(posterior.scratch(None)):
        variable, step = layout.variable(at.x), 2 * at.variance.sqrt()
        mean, stddev = layout.physical(variable, *posterior.predict(at))
        high, low = (unwarped(layout, variable, z) for z in (at.mean + step, at.mean - step))
        spreads.append((high - low) / 4)
        sizes = weights.abs().T
        parts = mean @ weights.T, stddev.square() @ sizes.square(), stddev @ sizes
        both = torch.broadcast_tensors(*parts, spreads[-1] @ sizes)
        totals.index_add_(-1, sums, torch.stack(both))
    if source.batch_shape:
        return _Totals(*totals), np.zeros(len(support.nodes))
    return _Totals(*totals), torch.cat(spreads).cpu().numpy().astype(float)


def _exact(posterior: Posterior, support: Support) -> Tensor:
    """The variances (..., K) of Gaussian sums, from all pairs of nodes."""
    variances = []
    for group in _with_bar(list(_groups(support.weights))):
        columns = np.unique(group.indices) if group.nnz else np.zeros(1, dtype=int)
        weights = support.tensor(group[:, columns].toarray())
        covariance = posterior.covariance_of_sums(support.at(columns), weights)
        variances.append(covariance.diagonal(dim1=-2, dim2=-1))
    return torch.cat(variances, dim=-1).clamp_min(0.0)


def _groups(weights: csr_matrix) -> Iterator[csr_matrix]:
    """Consecutive rows together, where that makes for fewer pairs or saves many tiny steps."""
    for start in range(0, weights.shape[0], _TOGETHER):
        group = weights[start : start + _TOGETHER]
        apart = (np.diff(group.indptr).astype(float) ** 2 + 256**2).sum()
        if len(np.unique(group.indices)) ** 2 <= apart:
            yield group
        else:
            yield from (group[k : k + 1] for k in range(group.shape[0]))


class _Region(NamedTuple):
    """One sum. Its `columns` of the `support` follow a curve that fills the region."""

    posterior: Posterior
    support: Support
    columns: np.ndarray
    weights: np.ndarray
    importance: np.ndarray

    def variance(self, totals: _Totals) -> tuple[Tensor, float]:
        """The variance (...), and the largest relative error that is left above the tolerance.

        The terms with i = j are known. The others are estimated without bias from the pairs between
        independent subsamples, which double until they agree. They must also match the `bound`,
        or they would agree on missing a small patch. A batch element keeps its first good estimate.
        """
        rng, count = np.random.default_rng(0), _FIRST
        variance, error = torch.zeros_like(totals.mean), torch.full_like(totals.mean, math.inf)
        negligible = totals.bound <= _NEGLIGIBLE * totals.prior_bound
        while (unsettled := error > _TOLERANCE).any() and count <= _LAST:
            if len(self.weights) <= 2 * _REPLICATES * count:
                estimate = totals.diagonal + self._between(self.weights[None])[0][..., 0, 0]
                miss = torch.zeros_like(error)
            else:
                draws = [
                    subsample(self.weights, self.importance, count, rng) for _ in range(_REPLICATES)
                ]
                between, bound = self._between(np.stack(draws))
                pairs, standard_error = _jackknife(between)
                estimate = totals.diagonal + pairs
                miss = torch.maximum(
                    standard_error / estimate.clamp_min(0.0), (bound / totals.bound - 1).abs()
                )
                miss = miss.nan_to_num(0.0).masked_fill(negligible, 0.0)
            variance, error = estimate.where(unsettled, variance), miss.where(unsettled, error)
            count *= 2
        return variance.clamp_min(0.0).minimum(totals.bound.square()), float(error.max())

    def _between(self, draws: np.ndarray) -> tuple[Tensor, Tensor]:
        """For weights (R, n): the sums (..., R, R) over the pairs i != j, and the `bound`."""
        posterior, used = self.posterior, draws.any(0)
        at, weights = self.support.at(self.columns[used]), self.support.tensor(draws[:, used])
        mean, stddev = posterior.predict(at)
        layout = posterior.source.layout
        spread = layout.physical(layout.variable(at.x), mean, stddev)[1]
        if self.support.warped:
            covariance = warped_sums(posterior, at, weights, (mean, stddev, spread))
        else:
            covariance = posterior.covariance_of_sums(at, weights)
        scaled = weights * spread.unsqueeze(-2)
        return covariance - scaled @ scaled.mT, scaled.abs().sum(-1).mean(-1)

    def quantiles(self, mean: Tensor, stddev: Tensor) -> Tensor:
        """The quantiles (..., len(SCORES)), within what the warps' bounds let the sum reach."""
        support, layout = self.support, self.posterior.source.layout
        shortlist = subsample(self.weights, self.importance, _SHORTLIST, np.random.default_rng(0))
        at, is_whole = support.at(self.columns[shortlist != 0]), len(shortlist) <= _SHORTLIST
        table = sampled_quantiles(
            self.posterior, at, shortlist[shortlist != 0], is_whole, mean, stddev
        )
        ends = mean.new_tensor([-math.inf, math.inf])
        bounds = torch.stack([v.warp.inverse(ends) if v.warp else ends for v in layout.variables])
        reach = bounds.cpu().numpy()[support.variable[self.columns]] * self.weights[:, None]
        return table.clamp(float(reach.min(1).sum()), float(reach.max(1).sum()))


def _jackknife(between: Tensor) -> tuple[Tensor, Tensor]:
    """The mean of a symmetric matrix (..., R, R) off its diagonal, and its standard error."""
    count = between.shape[-1]
    rows = between.sum(-1) - between.diagonal(dim1=-2, dim2=-1)
    total = rows.sum(-1, keepdim=True)
    without_each = (total - 2 * rows) / ((count - 1) * (count - 2))
    return total[..., 0] / (count * (count - 1)), without_each.std(-1) * (count - 1) / count**0.5
