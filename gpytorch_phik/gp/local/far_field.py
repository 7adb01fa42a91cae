"""The low-rank part of a prior, about which distant readings tell too; a Nystrom factor."""

import torch
from torch import Tensor

from ..._derivatives import plain
from ..._tensors import spread_of
from ...sources import EnsembleAtPoints
from ...sources.at_points import join_features, joined
from ..covariances.base import Covariance
from ..linalg.triangular import cholesky, solve_lower

# Numerical.
_SAMPLE, _MOST_PIVOTS, _MOST_IN_GAPS = 768, 256, 64
_ENOUGH_IN_GAPS = 1e-3  # of the prior variance
_ENOUGH = 1e-4  # of the noise: a variance that not even very many readings resolve


class FarField:
    """F, such that k - F F' is a covariance that near readings screen from far ones.

    It holds the prior's terms of low rank, and what the values at a few pivots say of the rest.
    Pivots go among the `gaps`, about which readings on all sides tell. They also go among the
    sensors if the rest is smooth beside the noise, since it takes many readings to average that.
    """

    def __init__(
        self, prior: Covariance, sensors: EnsembleAtPoints, noise: Tensor, gaps: EnsembleAtPoints
    ) -> None:
        self._prior, self._pivots = prior, None
        count = min(len(noise), _SAMPLE)
        rows = torch.arange(count, device=noise.device) * len(noise) // count
        with torch.no_grad():
            among, share = self._choose(
                sensors.take(rows), noise[rows], _ENOUGH, min(_MOST_PIVOTS, count // 3)
            )
            inside, _ = self._choose(gaps, prior.diagonal(gaps), _ENOUGH_IN_GAPS, _MOST_IN_GAPS)
        at = joined([sensors.take(rows[among if share < 1 else []]), gaps.take(inside)])
        if len(at.x):
            self._pivots, self._explicit_at_pivots = at, self._explicit(at)
            matrix = prior.cross(at, at)
            self._lower = cholesky(
                matrix
                - self._explicit_at_pivots @ self._explicit_at_pivots.mT
                + 1e-10 * matrix.diag().diag()
            )

    def _choose(
        self, at: EnsembleAtPoints, unit: Tensor, enough: float, most: int
    ) -> tuple[Tensor, float]:
        """The pivots of a pivoted Cholesky factor, and the mean variance left, over `unit`."""
        explicit, matrix = self._explicit(at), self._prior.cross(at, at)
        chosen: list[int] = []
        scale = spread_of(1 / (unit + 1e-4 * matrix.diagonal())).nan_to_num(0.0, 0.0)
        matrix = plain((matrix - explicit @ explicit.mT) * scale * scale[:, None])
        left, rows = matrix.diagonal(), matrix.new_zeros(most, len(matrix))
        while len(chosen) < min(most, len(left)) and (top := left.max()) > enough:
            chosen.append(pivot := int((left >= top * (1 - 1e-6)).byte().argmax()))
            done, row = rows[: len(chosen) - 1], rows[len(chosen) - 1]
            row += (matrix[pivot] - done[:, pivot] @ done) / left[pivot].sqrt()
            left = left - row.square()
        return torch.tensor(chosen, dtype=torch.long, device=unit.device), float(left.mean())

    def factor(self, at: EnsembleAtPoints, term: Covariance | None = None) -> Tensor:
        """F (n, r), or the share in it of one of the prior's `terms`."""
        explicit = self._explicit(at, term)
        if self._pivots is None:
            return explicit
        rest = (term or self._prior).cross(
            self._pivots, at
        ) - self._explicit_at_pivots @ explicit.mT
        return torch.cat([explicit, solve_lower(self._lower, rest).mT], -1)

    def _explicit(self, at: EnsembleAtPoints, term: Covariance | None = None) -> Tensor:
        parts = [
            part if term is None or candidate is term else 0 * part
            for candidate in self._prior.terms
            for part in candidate.low_rank_parts(at)
        ]
        return join_features(parts or [at.mean.new_zeros(at.x.shape[-2], 1)])
