"""The paper's criterion: a sensor goes where the variance is largest."""

from functools import cached_property

import torch
from torch import Tensor

from .._tensors import free_to_read
from ..gp.inference.posterior import Posterior
from ..gp.inference.updates import Updates
from .criterion import TIE, Criterion, first_best
from .forecast import CELLS, Forecaster
from .request import SelectionOptions

_FORECAST_FROM = 4 * CELLS  # a guess costs about as much as reading this many sites
_FEWEST_GUESSES, _MOST_GUESSES = 6, 32  # in one forecast


class LargestVariance(Criterion):
    """Finds the site of largest variance exactly, by lazy greedy evaluation.

    Without noise, weights or costs, these choices are the pivots of a pivoted Cholesky
    factorisation of the covariance.

    A new sensor never raises a variance, so an outdated variance is an upper bound. A block of
    sites is brought up to date only if its bounds could beat the best exact score.

    Reading a block takes little longer for many sensors than for one. So in a large field a
    `Forecaster` guesses the next sensors, and a block that is read gives their terms too. While
    the guesses come true, that block is not read again. A wrong guess costs time, but changes no
    choice. At most `n` sensors will be chosen by their score.
    """

    def __init__(
        self, posterior: Posterior, options: SelectionOptions, noise: Tensor, n: int
    ) -> None:
        super().__init__(posterior, options, noise)
        self._options, self._n = options, n
        self._sizes = [span.stop - span.start for span in self.sites.slices]
        # For each block, how many of the added sensors its part of `variance` accounts for.
        self._sensors_included = [0] * len(self._sizes)
        self._guesses: list[tuple[int, Updates]] = []
        # For each block read since the forecast, the drop in variance from each open guess.
        self._drops_ahead: dict[int, list[Tensor]] = {}
        self._right_guesses = self._wrong_guesses = 0

    def add(self, index: int) -> None:
        if self._guesses and self._guesses[0][0] == index:
            self._right_guesses += 1
            self.updates = self._guesses.pop(0)[1]
            for number, drops in self._drops_ahead.items():
                self.variance[self.sites.slices[number]].sub_(drops.pop(0))
                self._sensors_included[number] += 1
        else:
            self._wrong_guesses += bool(self._guesses)
            self._guesses = []
            super().add(index)
        if not self._guesses:
            self._drops_ahead = {}

    def best(self, multiplier: Tensor) -> int | None:
        multiplier = multiplier * self._options.interest
        if len(self._sizes) == 1:  # there is no block to skip, as is usual on a GPU
            if self._sensors_included[0] < self.updates.count:
                self._read_block(0)
            return first_best(self._scores(slice(None), multiplier))
        scores = self._scores(slice(None), multiplier)
        bounds = torch.stack([part.amax() for part in scores.split(self._sizes)]).tolist()
        order, top = sorted(range(len(bounds)), key=lambda number: -bounds[number]), 0.0
        for turn, number in enumerate(order):
            cutoff, span = top * (1 - 2 * TIE), self.sites.slices[number]
            if bounds[number] <= cutoff:
                break
            if turn == 1 and not self._guesses:  # the first block has shown what must be beaten
                rivals = sum(self._sizes[other] for other in order[1:] if bounds[other] > cutoff)
                self._guesses = self._forecast(multiplier) if rivals >= _FORECAST_FROM else []
            if self._sensors_included[number] < self.updates.count:
                self._read_block(number)
                scores[span] = self._scores(span, multiplier)
                bounds[number] = float(scores[span].amax())
            top = max(top, bounds[number])
        tied = [self.sites.slices[i] for i, bound in enumerate(bounds) if bound >= top * (1 - TIE)]
        index = first_best(scores[tied[0].start : tied[-1].stop]) if top > 0 else None
        return None if index is None else tied[0].start + index

    def _scores(self, span: slice, multiplier: Tensor) -> Tensor:
        variance = self.variance[span]
        return (variance * multiplier[span]).masked_fill_(variance <= self.negligible[span], 0.0)

    def _read_block(self, number: int) -> None:
        """Makes the block's variance exact, and keeps the drops that the guesses would cause."""
        start, count = self._sensors_included[number], self.updates.count
        updates = self._guesses[-1][1] if self._guesses else self.updates
        drops = updates.terms(self.sites.block(number), start).square_()
        self.variance[self.sites.slices[number]].sub_(drops[: count - start].sum(0))
        self._sensors_included[number] = count
        if self._guesses:
            self._drops_ahead[number] = list(drops[count - start :])

    def _forecast(self, multiplier: Tensor) -> list[tuple[int, Updates]]:
        """The guesses of the next sensors, or none if they would not save time."""
        source = self.sites.source
        if not (self.sites.large and source.can_sweep and free_to_read(multiplier)):
            return []
        # The last sensor's terms are never needed, and the drops must not outgrow the features.
        count = min(_MOST_GUESSES, self._n - 1 - self.updates.count, source.rank)
        if self._wrong_guesses:  # look only as far ahead as the guesses have held on average
            count = min(count, self._right_guesses // self._wrong_guesses)
        if count < _FEWEST_GUESSES:
            return []
        counts, sizes = torch.tensor([self._sensors_included, self._sizes], device=source.device)
        included = counts.repeat_interleave(sizes)
        return self._forecaster.guesses(self.updates, self.variance, included, multiplier, count)

    @cached_property
    def _forecaster(self) -> Forecaster:
        return Forecaster(self._options, self.noise, self.negligible)
