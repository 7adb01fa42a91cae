"""The coefficients of a `Memory`, by Bayesian regression of the anomalies on their own past.

The prior is centred on the model without a memory, whose covariance is K. For the mean variance v,
W = K (K + v I)^-1 keeps the large scales, and each A and G is centred on a I + b W. So large and
small scales persist differently, and trust the background differently. S is centred on a blend of
K, W K and I. All these are diagonal in the eigenvectors of K, where the centre is fitted.

Around it the prior is matrix normal and inverse Wishart (Litterman 1986), so the record moves the
coefficients as far as it earns. Its strengths are those of the highest marginal likelihood
(Giannone, Lenza and Primiceri 2015). A short record or a large network stays at the centre.
"""

import math
from itertools import combinations_with_replacement
from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.triangular import cholesky, inverse_of, solve_lower

# Priors.
_CENTRE_SPREAD = 0.5  # of each a and b, around zero
_BLEND_READINGS = 4.0  # that the belief in S = K is worth
_FIRST_FREEDOM = 0.1  # the share of the variance that departures from the centre may explain
# Numerical.
_FREEDOMS = 1e-5, 1e2
_BLEND_STEPS = 40
_MOST_TIMES = 1e5  # that the centre of S can be worth


class Coefficients(NamedTuple):
    slopes: Tensor  # (J, N, N): each A and then each G
    covariance: Tensor  # S


class Regression:
    """For N stations with the covariance `k`, on p `lags` and on `inputs` backgrounds.

    It keeps its blend and its strengths, which each `fit` takes a step further.
    """

    def __init__(self, k: Tensor, lags: int, inputs: int) -> None:
        values, self._vectors = torch.linalg.eigh(k)
        self._values = values = values.clamp_min(1e-12 * values[-1])
        large = values / (values + values.mean())
        self._shapes = torch.stack([torch.ones_like(large), large])  # I and W
        unexplained = 1 / values.reciprocal().mean()  # of a station, by the others
        self._parts = torch.stack([values, large * values, unexplained.expand_as(values)])
        self._variances = values
        # Litterman's prior holds lag k closer, by a factor of k.
        self._closeness = k.new_tensor([*range(1, lags + 1), *[1] * inputs]).square()
        self._kind = torch.tensor([0] * lags + [1] * inputs, device=k.device)
        self._freedom = k.new_full((2,), _FIRST_FREEDOM)  # of the A, and of the G

    def fit(self, gram: Tensor, times: int) -> Coefficients:
        """From sum w_t E x x' over so many `times`, for x = (z_t, z_t-1, ..., h_t, h_t-1)."""
        count, vectors = len(self._values), self._vectors
        centre = (vectors * self._centre(gram, times).unsqueeze(1)) @ vectors.mT
        xx, xz, b = gram[count:, count:], gram[count:, :count], centre.flatten(0, 1)
        xe = xz - xx @ b  # for the errors e that the centre leaves
        ee = gram[:count, :count] - b.mT @ xe - xz.mT @ b
        departures, covariance = self._departures(xx, xe, ee, times)
        return Coefficients(centre + departures.mT, covariance)

    def _departures(self, xx: Tensor, xe: Tensor, ee: Tensor, times: int) -> tuple[Tensor, Tensor]:
        """Those from the centre (J, N, N), with a row for each regressor, and S."""
        count = len(ee)
        # A regressor's prior follows its size, so that the background's unit does not matter.
        sizes = xx.diagonal().view(-1, count).mean(1) / max(times, 1) + 1e-9 * self._values.mean()
        firmness = (count * sizes * self._closeness).repeat_interleave(count)
        kind = self._kind.repeat_interleave(count)
        prior = firmness / self._freedom[kind]
        doubt = inverse_of(cholesky(xx + prior.diag()))
        departures = doubt @ xe
        covariance = self._covariance(ee - xe.mT @ departures, times)

        # MacKay's step towards the highest marginal likelihood.
        whitened = solve_lower(cholesky(covariance), departures.mT)
        both = torch.stack([firmness * whitened.square().mean(0), 1 - prior * doubt.diagonal()])
        used, determined = both.new_zeros(2, 2).index_add_(1, kind, both)
        self._freedom = (used / determined.clamp_min(1e-9)).clamp(*_FREEDOMS)
        return departures.view(-1, count, count), covariance

    def _centre(self, gram: Tensor, times: int) -> Tensor:
        """Each slope's eigenvalues (J, N), by weighted least squares. It also renews the blend."""
        count, vectors, shapes = len(self._values), self._vectors, self._shapes
        blocks = gram.view(-1, count, len(gram) // count, count)
        modes = gram.new_zeros(len(blocks), len(blocks), count)  # each eigenvector's own sums
        for j, k in combinations_with_replacement(range(len(blocks)), 2):
            modes[j, k] = modes[k, j] = (vectors * (blocks[j, :, k] @ vectors)).sum(0)
        weighted = shapes / self._variances
        normal = torch.einsum("jkn,an,bn->jakb", modes[1:, 1:], weighted, shapes).flatten(2)
        normal = normal.flatten(0, 1)
        normal.diagonal().add_(_CENTRE_SPREAD**-2)
        slopes = (
            torch.linalg.solve(normal, (modes[0, 1:] @ weighted.mT).flatten()).view(-1, 2) @ shapes
        )
        less = torch.cat([torch.ones_like(slopes[:1]), -slopes])
        squares = torch.einsum("jn,jkn,kn->n", less, modes, less).clamp_min(0.0)
        belief = _BLEND_READINGS / count
        self._blend((squares + belief * self._values) / (times + belief))
        return slopes

    def _blend(self, squares: Tensor) -> None:
        """The most likely variances for these mean `squares`, by multiplicative steps."""
        parts, shares = self._parts, squares.new_full((3,), 1 / 3)
        for _ in range(_BLEND_STEPS):
            variances = shares @ parts
            shares = shares * (parts @ (squares / variances.square())) / (parts @ (1 / variances))
        self._variances = shares @ parts

    def _covariance(self, squares: Tensor, times: int) -> Tensor:
        """S, from the errors' `squares`. The centre is worth n times, by their posterior."""
        count, root = len(squares), self._vectors * self._variances.sqrt()
        white = self._vectors * self._variances.rsqrt()
        values = torch.linalg.eigvalsh(white.mT @ squares @ white).clamp_min(0.0)
        logs = torch.linspace(0, math.log(_MOST_TIMES), 100, dtype=root.dtype, device=root.device)
        n = logs.exp().unsqueeze(-1)
        halves = (n + 2 + torch.arange(count, device=root.device)) / 2
        score = torch.lgamma(halves + times / 2) - torch.lgamma(halves) - times / 2 * n.log()
        score = (score - (n + count + 1 + times) / 2 * (values / n).log1p()).sum(-1)
        worth = (score.softmax(0) @ logs).exp()
        return (worth * root @ root.mT + (squares + squares.mT) / 2) / (worth + times)
