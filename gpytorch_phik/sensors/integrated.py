"""The integrated variance criterion: a sensor goes where it most reduces a region's variance.

A sensor at x reduces the weighted sum of the variances at the region's nodes p by

    sum_p w_p k(p, x)^2 / (k(x, x) + noise),

where k is the covariance given the sensors so far. Maximising this is greedy I-optimal design, also
known as active learning Cohn (ALC).
"""

import math

import torch
from torch import Tensor

from .._limits import SizeLimitError, blocks, check_size
from ..gp.inference.low_rank import LowRankPosterior
from ..gp.inference.posterior import Posterior
from ..gp.inference.updates import LowRankUpdates
from ..sources import EnsembleAtPoints
from .criterion import Criterion, first_best
from .request import SelectionOptions

_ACCURACY = 1e-9  # the rounding error that updated scores may have, relative to the highest
QUADRATURE = 2048  # the most nodes over which a hybrid's variance is summed
_KEPT_NUMBERS = 2**25  # how many of a hybrid's covariances stay in memory between steps
_MOST_CANDIDATES = 2**17  # for a hybrid, where each candidate costs QUADRATURE covariances


class LowRankIntegral(Criterion):
    """The criterion for the ensemble's covariance, computed exactly in the members' space.

    There k(p, x) = phi(p)' S phi(x), where S = R'R is the posterior covariance of the members'
    weights. The numerator is then phi(x)' S G S phi(x), with the region's Gram matrix G = sum_p w_p
    phi(p) phi(p)'. `_sums` (C,) holds it for every place.
    """

    posterior: LowRankPosterior
    updates: LowRankUpdates

    def __init__(
        self, posterior: LowRankPosterior, options: SelectionOptions, noise: Tensor
    ) -> None:
        rank = posterior.source.rank
        check_size((8, rank, rank), "The integrated variance", "Truncate the ensemble.")
        super().__init__(posterior, options, noise)
        region, weights = options.region
        roots = (weights / region.scale).sqrt()
        self._gram = roots.new_zeros(rank, rank)
        for number, span in enumerate(region.slices):
            if roots[span].any():
                features = posterior.prior.factor(region.block(number)) * roots[span, None]
                self._gram.addmm_(features.mT, features)
        self._least_drop = 1e-2 * self.resolution * self._gram.trace()
        self._recompute()

    def _recompute(self) -> None:
        """Forms the numerators from R and G, which clears the rounding error of the updates."""
        root, combine = self.updates.root, self.posterior.prior.combine
        values, vectors = torch.linalg.eigh(root @ self._gram @ root.mT)
        kept = values > torch.finfo(values.dtype).eps * values[-1]
        rows = (vectors[:, kept] * values[kept].sqrt()).mT @ root
        self._sums = self.places.evaluate(lambda at: combine(at, rows).square().sum(0))
        self._error = torch.finfo(values.dtype).eps * self._sums

    def best(self, multiplier: Tensor) -> int | None:
        reciprocal = (self.variance > self.negligible) / (self.variance.abs() + self.noise)
        # Each update subtracts, and so loses digits. Recompute before that could decide a choice.
        largest_error = (self._error * reciprocal * multiplier).max()
        if largest_error > _ACCURACY * (self._sums * reciprocal * multiplier).max():
            self._recompute()
        drop = self._sums * reciprocal
        scores = drop * (drop > self._least_drop) * multiplier
        # With one mode left and no noise, all places tie. The tie goes to the one with the largest
        # variance, where that mode is measured best.
        tied = (scores > 0) & (scores >= scores.max() * (1 - 10 * _ACCURACY))
        return first_best(tied * self.variance / self.places.scale)

    def add(self, index: int) -> None:
        super().add(index)
        # The sensor changes S to S - u u'. Expanding S G S gives the change in the numerators.
        root, u = self.updates.root, self.updates.weights[-1]
        gram_u = self._gram @ u
        rows = torch.stack([u, (root @ gram_u) @ root])
        term, cross = self.places.evaluate(lambda at: self.posterior.prior.combine(at, rows))
        self._sums = self._sums - term * (2 * cross + term * (u @ gram_u))
        self.variance = self.variance - term.square()


class DenseIntegral(Criterion):
    """The criterion for any other covariance, such as a hybrid's.

    The sum runs over at most `QUADRATURE` nodes, and their covariance with the candidates is formed
    a block at a time.
    """

    def __init__(self, posterior: Posterior, options: SelectionOptions, noise: Tensor) -> None:
        count = int(options.eligible.sum())
        if count > _MOST_CANDIDATES:
            raise SizeLimitError(
                f"A hybrid's integrated variance takes up to {QUADRATURE:,} covariances for each "
                f"candidate and sensor. It is limited to {_MOST_CANDIDATES:,} candidates, got "
                f"{count:,}. Pass fewer with candidates= or allowed=, or use criterion='variance'."
            )
        super().__init__(posterior, options, noise)
        region, weights = options.region
        rows, weights = _quadrature(weights)
        self._region, self._weights = region.at(rows), weights / region.scale[rows]
        total = self._weights @ posterior.prior.diagonal(self._region)
        self._least_drop = 1e-2 * self.resolution * total
        self._eligible = options.eligible.nonzero()[:, 0]
        # By a block's first row, its covariances with the region before any sensor is added.
        self._kept: dict[int, Tensor] = {}

    def _cross(self, span: slice, at: EnsembleAtPoints) -> Tensor:
        cross = self._kept.get(span.start)
        if cross is None:
            cross = self.posterior.cross(self._region, at)
            if span.stop * len(self._weights) <= _KEPT_NUMBERS:
                self._kept[span.start] = cross
        return cross

    def best(self, multiplier: Tensor) -> int | None:
        drop, rows = torch.zeros_like(multiplier), self._eligible
        region_terms = self.updates.terms(self._region).mT
        numbers_each = max(len(self._weights), self.posterior.scratch(self.places.x))
        for span in blocks(len(rows), numbers_each, rows.device):
            index = rows[span]
            at = self.places.at(index)
            terms = self.updates.terms(at)
            sums = self._weights @ (self._cross(span, at) - region_terms @ terms).square()
            remaining = self.variance[index] - terms.square().sum(0)
            informative = remaining > self.negligible[index]
            drop[index] = sums * informative / (remaining.abs() + self.noise[index])
        return first_best(drop * (drop > self._least_drop) * multiplier)


def _quadrature(weights: Tensor) -> tuple[Tensor, Tensor]:
    """The indices and weights of at most `QUADRATURE` nodes that stand for all weighted nodes.

    If there are more, they are thinned by stratified sampling: one node is taken from each equal
    share of the total weight. Its offset within the share follows the golden ratio sequence, so
    that the sample cannot line up with the rows of a grid.
    """
    rows = weights.nonzero()[:, 0]
    if len(rows) <= QUADRATURE:
        return rows, weights[rows]
    total = weights[rows].cumsum(0)
    steps = torch.arange(QUADRATURE, dtype=total.dtype, device=total.device)
    share = total[-1] / QUADRATURE
    marks = (steps + (0.5 + steps * (math.sqrt(5) - 1) / 2) % 1) * share
    picks, counts = torch.searchsorted(total, marks).unique(return_counts=True)
    return rows[picks], counts * share
