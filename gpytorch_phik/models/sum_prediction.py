"""What `weighted_sum` returns."""

import math
from dataclasses import dataclass, field
from typing import NoReturn

import torch
from torch import Tensor

from .._tensors import to_work
from ..gp.sums.warped import SCORES
from ..io.estimate import Estimate
from ..labels import Labels
from ..sources import Layout, Variable
from .prediction import Prediction


@dataclass(frozen=True, eq=False, repr=False)
class SumPrediction(Prediction):
    """The posterior of weighted sums: Gaussian, or else known by a table of its quantiles."""

    _table: Tensor | None = field(kw_only=True)  # (*mean's shape, len(SCORES)), ascending

    def _quantile(self, scores: Tensor) -> Tensor:
        table = self._table
        if table is None:
            return super()._quantile(scores)
        last = len(SCORES) - 1
        place = ((scores - SCORES[0]) / (SCORES[-1] - SCORES[0])).clamp(0, 1) * last
        below = place.long().clamp_max(last - 1)
        fraction = (place - below).to(table).reshape((*scores.shape, *[1] * self.mean.dim()))
        levels, below = table.movedim(-1, 0), below.to(table.device)
        return torch.lerp(levels[below], levels[below + 1], fraction)

    def _exceedance(self, level: Tensor) -> Tensor:
        if self._table is None:
            return super()._exceedance(level)
        # In the table's precision, a threshold on a bound equals the quantiles that lie on it.
        level = level.to(self._table).unsqueeze(-1)
        table, level = torch.broadcast_tensors(to_work(self._table), to_work(level))
        count, level, last = (table <= level).sum(-1), level[..., 0], len(SCORES) - 1
        below = (count - 1).clamp(0, last - 1)
        low, high = (table.gather(-1, below.unsqueeze(-1) + step)[..., 0] for step in (0, 1))
        place = below + (level - low) / (high - low)
        chance = torch.special.ndtr(-(SCORES[0] + place * (SCORES[1] - SCORES[0])))
        chance = chance.masked_fill(count == 0, 1.0).masked_fill(count > last, 0.0)
        return chance.masked_fill(level.isnan(), math.nan).to(self.mean.dtype)

    def __getitem__(self, variable: str) -> NoReturn:
        raise TypeError(
            "A prediction of sums has no variables. Index its mean and stddev, or to_xarray()."
        )

    def to_meshio(self) -> NoReturn:
        """Refused, since sums have no positions."""
        raise ValueError("Sums have no positions, so they cannot be put on a mesh.")


def sum_prediction(
    mean: Tensor, stddev: Tensor, quantiles: Tensor | None, labels: Labels, dtype: torch.dtype
) -> Prediction:
    """The prediction in `dtype`, with `labels` for its last dimensions."""
    mean, stddev = mean.to(dtype), stddev.to(dtype).contiguous()
    place = Estimate(mean, stddev, Layout([Variable(None)]), None, labels)[2:]
    table = None if quantiles is None else quantiles.to(dtype)
    return SumPrediction(mean, stddev, _place=place, _table=table)
