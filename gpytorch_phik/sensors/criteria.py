"""What a further sensor is worth at each place, kept up to date as sensors are added."""

import math

import torch
from torch import Tensor

from .._limits import SizeLimitError, blocks, check_size
from ..ensembles import Probe
from ..inference.posterior import Posterior
from ..inference.solvers import noise_floor
from .request import Request
from .updates import DenseUpdates, LowRankUpdates, Updates

_TIE = 1e-10  # scores closer than this differ by rounding alone
_SHORTLIST = 1024  # places whose variance is updated after every sensor
QUADRATURE = 2048  # the most nodes over which a hybrid's variance is summed
_MOST_CANDIDATES = 2**17  # for that sum, which costs QUADRATURE covariances at each of them


def first_best(scores: Tensor) -> int | None:
    """The first place with the highest score, or None if no score is positive."""
    top = scores.max()
    return int((scores >= top * (1 - _TIE)).byte().argmax()) if top > 0 else None


def make_criterion(posterior: Posterior, request: Request, noise: Tensor) -> "Criterion":
    if request.criterion == "variance":
        return LargestVariance(posterior, request, noise)
    return (LowRankIntegral if posterior.low_rank else DenseIntegral)(posterior, request, noise)


class Criterion:
    """`prior`, `variance` and `noise` are (C,). A variance below `negligible` is rounding."""

    def __init__(self, posterior: Posterior, request: Request, noise: Tensor) -> None:
        self.posterior, self.places = posterior, request.places
        places = self.places
        self.updates: Updates = (LowRankUpdates if posterior.low_rank else DenseUpdates)(posterior)
        self.prior = places.over(posterior.prior.diagonal, posterior.scratch())
        self.variance = self.prior.clone()
        if posterior.residual.numel() or type(posterior) is not Posterior:
            self.variance = places.over(posterior.diagonal, posterior.scratch())
        self.resolution = max(1e-11, 100 * noise_floor(places.ensemble._result_dtype(places.x)))
        self.negligible = self.resolution * self.prior
        floor = (1e-2 * self.negligible).clamp_min(torch.finfo(self.prior.dtype).tiny)
        self.noise = torch.maximum(noise, floor)

    def best(self, value: Tensor) -> int | None:
        """The place whose score times `value` (C,) is highest. None if nothing is left to learn."""
        raise NotImplementedError

    def add(self, index: int) -> None:
        """Condition on a sensor at this place."""
        sensor = self.places.at(torch.tensor([index], device=self.noise.device))
        self.updates.add(sensor, self.noise[index])


class LargestVariance(Criterion):
    """The variance itself. It never rises, so an old value is an upper bound.

    A shortlist is kept exact, and the field is read again only once a bound outside it leads.
    """

    def __init__(self, posterior: Posterior, request: Request, noise: Tensor) -> None:
        super().__init__(posterior, request, noise)
        self._interest = request.interest
        self._read = 0  # how many sensors `variance` includes
        self._short: tuple[Tensor, Probe] | None = None

    def _scores(self, variance: Tensor, value: Tensor) -> Tensor:
        return variance * (variance > self.negligible) * value

    def best(self, value: Tensor) -> int | None:
        value, updates = value * self._interest, self.updates
        if updates.count > self._read:
            if self._short is None:
                scores = self._scores(self.variance, value)
                rows = scores.topk(min(_SHORTLIST, len(scores))).indices.sort().values
                rows = rows[value[rows] > 0]
                self._short = (rows, self.places.at(rows)) if len(rows) else None
            if self._short is not None:
                rows, probe = self._short
                bounds = self.variance.index_add(0, rows, self._drop(probe), alpha=-1)
                index = first_best(self._scores(bounds, value))
                if index is None or (rows == index).any():
                    return index
            self.variance = self.variance - self.places.over(self._drop, updates.scratch())
            self._read, self._short = updates.count, None
        return first_best(self._scores(self.variance, value))

    def _drop(self, at: Probe) -> Tensor:
        return self.updates.terms(at, self._read).square().sum(0)


class LowRankIntegral(Criterion):
    """sum_p w_p k(p, x)^2 / (k(x, x) + noise), in the members' space.

    The sum is phi' S G S phi, for the weights' covariance S and the Gram matrix G of the region.
    """

    updates: LowRankUpdates

    def __init__(self, posterior: Posterior, request: Request, noise: Tensor) -> None:
        rank = posterior.ensemble.rank
        check_size((8, rank, rank), "The integrated variance", "Truncate the ensemble.")
        super().__init__(posterior, request, noise)
        region, weights = request.region
        roots, start = (weights / region.scale).sqrt(), 0
        self._gram = roots.new_zeros(rank, rank)
        for probe in region.blocks(posterior.scratch()):
            part = roots[start : start + probe.x.shape[-2]]
            start += len(part)
            if part.any():
                features = posterior.prior.factor(probe) * part[:, None]
                self._gram.addmm_(features.mT, features)
        self._least = 1e-2 * self.resolution * self._gram.trace()
        self._renew()

    def _renew(self) -> None:
        root, combine = self.updates.root, self.posterior.prior.combine
        values, vectors = torch.linalg.eigh(root @ self._gram @ root.mT)
        kept = values > torch.finfo(values.dtype).eps * values[-1]
        rows = (vectors[:, kept] * values[kept].sqrt()).mT @ root
        self._sums = self.places.over(
            lambda at: combine(at, rows).square().sum(0), self.updates.scratch()
        )
        self._error = torch.finfo(values.dtype).eps * self._sums

    def best(self, value: Tensor) -> int | None:
        share = (self.variance > self.negligible) / (self.variance.abs() + self.noise)
        # The updates subtract, so the sums are formed anew before rounding could decide a choice.
        if (self._error * share * value).max() > 1e-8 * (self._sums * share * value).max():
            self._renew()
        drop = self._sums * share
        return first_best(drop * (drop > self._least) * value)

    def add(self, index: int) -> None:
        super().add(index)
        root, new = self.updates.root, self.updates.weights[-1]
        pulled = self._gram @ new
        rows = torch.stack([new, (root @ pulled) @ root])
        term, cross = self.places.over(
            lambda at: self.posterior.prior.combine(at, rows), self.updates.scratch()
        )
        self._sums = self._sums - term * (2 * cross + term * (new @ pulled))
        self.variance = self.variance - term.square()


class DenseIntegral(Criterion):
    """The same for a hybrid, whose covariance with the region is formed a block at a time."""

    def __init__(self, posterior: Posterior, request: Request, noise: Tensor) -> None:
        count = int(request.open.sum())
        if count > _MOST_CANDIDATES:
            raise SizeLimitError(
                f"A hybrid's integrated variance takes up to {QUADRATURE:,} covariances for each "
                f"candidate and sensor. It is limited to {_MOST_CANDIDATES:,} candidates, got "
                f"{count:,}. Pass fewer with candidates= or allowed=, or use criterion='variance'."
            )
        super().__init__(posterior, request, noise)
        region, weights = request.region
        rows, weights = _quadrature(weights)
        self._region, self._weights = region.at(rows), weights / region.scale[rows]
        total = self._weights @ posterior.prior.diagonal(self._region)
        self._least = 1e-2 * self.resolution * total

    def best(self, value: Tensor) -> int | None:
        drop, rows = torch.zeros_like(value), value.nonzero()[:, 0]
        known = self.updates.terms(self._region).mT
        for run in blocks(len(rows), max(len(self._weights), self.updates.scratch())):
            index = rows[run]
            at = self.places.at(index)
            terms = self.updates.terms(at)
            sums = self._weights @ (self.posterior(self._region, at) - known @ terms).square()
            left = self.variance[index] - terms.square().sum(0)
            drop[index] = sums * (left > self.negligible[index]) / (left.abs() + self.noise[index])
        return first_best(drop * (drop > self._least) * value)


def _quadrature(weights: Tensor) -> tuple[Tensor, Tensor]:
    """At most QUADRATURE places and their weights: all, or one from each equal share of weight.

    The golden ratio sets the place within a share, so that the choice cannot align with a grid.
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
