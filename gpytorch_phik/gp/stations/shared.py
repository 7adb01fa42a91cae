"""What all times share: the lasting error u at the stations, and the background's slope beta.

With the weights w_t = 1 / s_t^2, and v_t for the readings r_t or the background g_t, all that the
record tells of them is in three sums over the times:

    L = sum w_t Q_t        h = sum w_t Q_t v_t        sum w_t v_t' Q_t v_t

For the prior covariance U = R R' of u, let C C' = I + R' L R and D = C^-1 R'. Given beta, u has the
mean D'D h and the covariance D'D. beta then follows by generalised least squares. Linked times
have the same three totals, with the precision of the whole record in place of the sums.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.triangular import cholesky, cholesky_or_nan, log_determinant, solve_lower
from .precision import RecordPrecision

SLOPE, SLOPE_SPREAD = 0.7, 0.4  # prior: of beta. A simulator's anomalies are partly right.
_ROUNDING = 1e-9  # numerical: the share of a sum of squares that u is never taken to explain


class Totals(NamedTuple):
    """The three sums, for k vectors at each time."""

    precision: Tensor  # L, (..., N, N)
    solved: Tensor  # h, (..., k, N)
    products: Tensor  # (..., k, k)

    @classmethod
    def of(cls, precision: RecordPrecision, vectors: Tensor, weights: Tensor) -> "Totals":
        """For `vectors` (k, T, N) with zeros in their gaps, and `weights` (T,)."""
        batch = len(precision.batch_shape) - 1
        solved = precision.solve(vectors[(slice(None), *[None] * batch)]).movedim(0, -3)
        solved = solved * weights.unsqueeze(-1)
        products = solved.flatten(-2) @ vectors.flatten(-2).mT
        return cls(precision.total(weights), solved.sum(-2), products)

    def plus(self, other: "Totals") -> "Totals":
        return Totals(*map(torch.add, self, other))

    def log_likelihood(self, root: Tensor) -> Tensor:
        """(...), with u integrated out under the `root` R, for k = 1.

        It leaves out the log determinants of the times' own covariances.
        """
        lower = cholesky_or_nan(_plus_identity(root.mT @ self.precision @ root))
        white = solve_lower(lower, root.mT @ self.solved.mT)
        squares = self.products[..., 0, 0] - white.square().sum((-1, -2))
        # Readings that never change would drive the daily variances to where this is all rounding.
        squares = squares.clamp_min(0.0) + _ROUNDING * self.products[..., 0, 0]
        return -(squares + log_determinant(lower)) / 2


class SharedUnknowns:
    """Their posterior, from the prior `covariance` U and the `totals` of the vectors (r, g)."""

    def __init__(self, covariance: Tensor, totals: Totals) -> None:
        self.covariance, self.totals = covariance, totals
        self._root = cholesky(covariance)  # R, and then C
        self._lower = cholesky(_plus_identity(self._root.mT @ totals.precision @ self._root))
        self.spread = solve_lower(self._lower, self._root.mT)  # D
        white = totals.solved @ self.spread.mT
        products = totals.products - white @ white.mT
        self.slope_variance = 1 / (products[1, 1].clamp_min(0.0) + SLOPE_SPREAD**-2)
        self.slope = (products[0, 1] + SLOPE * SLOPE_SPREAD**-2) * self.slope_variance
        self.coefficients = self.less_background(white)  # D h, for r - beta g and for g

    def less_background(self, both: Tensor) -> Tensor:
        """(r - beta g, g), from (r, g) or anything that is linear in them."""
        return torch.stack([both[0] - self.slope * both[1], both[1]])

    @property
    def at_stations(self) -> Tensor:
        """(2, N): the mean of u, and what it would be if the readings were the background."""
        return self.coefficients @ self.spread

    def whitened(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """For the prior covariances k (N, n) of u with b at n points: p = R^-1 k, and q = C^-1 p.

        b there has the mean `coefficients` . q, and given beta its variance falls by p.p - q.q.
        """
        p = solve_lower(self._root, columns)
        return p, solve_lower(self._lower, p)

    def moments(self, columns: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior mean and variance (n,) of quantities that last, such as b at n points.

        `columns` (N, n) are their prior covariances with u, and `variance` is their prior's.
        """
        p, q = self.whitened(columns)
        mean, of_background = self.coefficients @ q
        unseen = (variance - p.square().sum(0)).clamp_min(0.0)
        doubt = q.square().sum(0) + self.slope_variance * of_background.square()
        return mean, unseen + doubt

    def __deepcopy__(self, memo: dict) -> "SharedUnknowns":
        return self  # it never changes, and the tasks of a lazy map share it


def _plus_identity(matrix: Tensor) -> Tensor:
    matrix.diagonal(dim1=-2, dim2=-1).add_(1.0)
    return matrix
