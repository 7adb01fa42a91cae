"""The paper's criterion: a sensor goes where the variance is largest."""

import torch
from torch import Tensor

from ..gp.inference.posterior import Posterior
from .criterion import TIE, Criterion, first_best
from .request import SelectionOptions


class LargestVariance(Criterion):
    """Finds the place of largest variance exactly, by lazy greedy evaluation.

    Without noise, weights or costs, these choices are the pivots of a pivoted Cholesky
    factorisation of the covariance.

    A new sensor never raises a variance, so an outdated variance is an upper bound. A block of
    places is brought up to date only if its bounds could beat the best exact score.
    """

    def __init__(self, posterior: Posterior, options: SelectionOptions, noise: Tensor) -> None:
        super().__init__(posterior, options, noise)
        self._interest = options.interest
        self._sizes = [span.stop - span.start for span in self.places.slices]
        # For each block, how many of the added sensors its part of `variance` accounts for.
        self._sensors_included = [0] * len(self._sizes)

    def best(self, multiplier: Tensor) -> int | None:
        multiplier = multiplier * self._interest
        if len(self._sizes) == 1:  # there is no block to skip, as is usual on a GPU
            self._update_block(0)
            return first_best(self._scores(slice(None), multiplier))
        scores, top = self._scores(slice(None), multiplier), 0.0
        bounds = torch.stack([part.amax() for part in scores.split(self._sizes)]).tolist()
        for number in sorted(range(len(bounds)), key=lambda number: -bounds[number]):
            if bounds[number] <= top * (1 - 2 * TIE):
                break
            self._update_block(number)
            span = self.places.slices[number]
            scores[span] = self._scores(span, multiplier)
            top = max(top, float(scores[span].amax()))
        return first_best(scores)

    def _scores(self, span: slice, multiplier: Tensor) -> Tensor:
        variance = self.variance[span]
        return (variance * multiplier[span]).masked_fill_(variance <= self.negligible[span], 0.0)

    def _update_block(self, number: int) -> None:
        """Subtracts the terms of the sensors that the block's variance does not yet account for."""
        if (start := self._sensors_included[number]) < self.updates.count:
            drops = self.updates.terms(self.places.block(number), start).square_()
            self.variance[self.places.slices[number]].sub_(drops.sum(0))
            self._sensors_included[number] = self.updates.count
