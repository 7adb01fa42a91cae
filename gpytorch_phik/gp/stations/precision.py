"""Sums over the times of a record that need each time's precision Q_t, without ever forming it.

All times have one covariance A = K of the N stations, with the inverse Q, and differ in their gaps.
`GappyInverseSolver` holds one small matrix W for each pattern of gaps, such that

    Q_t = Q - Q E W E' Q    where few are missing: E picks the gaps m, and W = Q[m, m]^-1
    Q_t = E W E'            where most are:        E picks the readings p, and W = A[p, p]^-1

For a matrix X, E' X is its rows m or p. A limit's pseudo-reading adds to the diagonal of W^-1; see
`gp/linalg/downdate.py`. With g such rows, each sum here costs g^2 for a time, and not N^2.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from ..._limits import check_size
from ..._tensors import rows_of, submatrices
from ..linalg.gaps import GappyInverseSolver
from ..linalg.inverse import InverseSolver
from ..linalg.patterns import Bucket, Patterns

_LEAST_NOISE = 1e-7  # numerical: of the variance, which keeps digits for the subtraction


def network_solver(covariance: Tensor) -> InverseSolver:
    """That of A, from the `covariance` of all stations: (N, N), or (S, 1, 1, N, N) in a fit."""
    variances = covariance.diagonal(dim1=-2, dim2=-1)
    return InverseSolver(covariance + torch.diag_embed(_LEAST_NOISE * variances))


def patterns_of(extra: Tensor) -> Patterns:
    """For the variances (T, N) that each time adds to A's, which are infinite in its gaps."""
    every = torch.ones_like(extra[0], dtype=torch.bool)  # A has the unread stations too
    patterns = Patterns(extra.isfinite(), len(every), extra, every)
    entries = sum(bucket.real.numel() * bucket.real.shape[-1] for bucket in patterns.buckets)
    remedy = "Use fewer stations, or fewer times at once."
    check_size((3, entries), f"The gaps of {len(extra):,} times", remedy)
    return patterns


class RecordPrecision(GappyInverseSolver):
    """Q_t for the T times of some patterns. Its `solve` gives Q_t v_t."""

    def _buckets(self) -> Iterator[tuple[Bucket, Tensor]]:
        """Each bucket with its W, (..., G, g, g)."""
        return zip(self.patterns.buckets, (part.solver.inverse for part in self.parts), strict=True)

    def total(self, weights: Tensor) -> Tensor:
        """sum_t w_t Q_t (..., N, N), for `weights` w (T,).

        That is (sum w_t) Q - Q (sum w_t E W E') Q over the times with few gaps, plus sum w_t E W E'
        over the others.
        """
        count = self.complete.matrix.shape[-1]
        q = self.complete.inverse.view(*self.batch_shape[:-1], count, count)
        of_gaps, of_readings = q.new_zeros(2, *q.shape)
        weight_of_q = q.new_zeros(())
        for (bucket, w), weight in zip(self._buckets(), self.patterns.totals(weights), strict=True):
            rows = bucket.subset.rows
            entries = (rows[:, :, None] * count + rows[:, None]).flatten()
            terms = (w * weight[:, None, None]).reshape(*q.shape[:-2], -1)
            (of_gaps if bucket.few_missing else of_readings).flatten(-2).index_add_(
                -1, entries, terms
            )
            if bucket.few_missing:
                weight_of_q += weight.sum()
        return of_readings.addcmul_(weight_of_q, q).sub_(q @ of_gaps @ q)

    def traces(self, matrix: Tensor) -> Tensor:
        """tr(Q_t X) (T,), for a symmetric `matrix` X.

        That is tr(Q X) - tr(W E' Q X Q E) where few are missing, and else tr(W E' X E).
        """
        q = self.complete.inverse
        whole, between = (q * matrix).sum(), q @ matrix @ q

        def traces(bucket: Bucket, w: Tensor) -> Tensor:
            if bucket.few_missing:
                return whole - (w * submatrices(between, bucket.subset.rows)).sum((-1, -2))
            return (w * submatrices(matrix, bucket.subset.rows)).sum((-1, -2))

        return self.patterns.join_shared([traces(*pair) for pair in self._buckets()])

    def kriging_sums(self, d: Tensor) -> Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]:
        """What gives k' l_t and |q - D l_t|^2, (T, n) each, for the kriging weights l_t = Q_t k.

        `d` is D (N, N) of `shared.py`. The function takes k = k(X, x) and that file's q, (N, n)
        each, with a column for each of n points.

        Both forms of Q_t give l_t = l + M E c_t, with c_t = W E' v:

            few are missing:   l = Q k    M = Q    v = -l
            most are:          l = 0      M = I    v = k

        So with e = q - D l and H = D M E, the weights themselves are never needed:

            k' l_t         = k' l -/+ (E' v)' c_t       with the minus where few are missing
            |q - D l_t|^2  = |e|^2 - 2 c_t' H' e + c_t' H' H c_t
        """
        inverse, kinds = (
            self.complete.inverse,
            {bucket.few_missing for bucket in self.patterns.buckets},
        )
        dm = {few_missing: d @ inverse if few_missing else d for few_missing in kinds}
        gram = {few_missing: part.mT @ part for few_missing, part in dm.items()}
        hh = [submatrices(gram[b.few_missing], b.subset.rows) for b in self.patterns.buckets]

        def shared(few_missing: bool, k: Tensor, q: Tensor) -> tuple[Tensor, ...]:
            """k' l, |e|^2, v and (D M)' e, which are the same for all times of one form."""
            weights = inverse @ k if few_missing else torch.zeros_like(k)
            e, v = (q - d @ weights, -weights) if few_missing else (q, k)
            return (k * weights).sum(0), e.square().sum(0), v, dm[few_missing].mT @ e

        def sums(k: Tensor, q: Tensor) -> tuple[Tensor, Tensor]:
            of_form = {few_missing: shared(few_missing, k, q) for few_missing in kinds}
            explained, missed = [], []
            for (bucket, w), h_h in zip(self._buckets(), hh, strict=True):
                k_l, e_e, *columns = of_form[bucket.few_missing]
                v, h_e = (rows_of(part, bucket.subset.rows) for part in columns)
                c = w @ v
                explained.append(k_l.add(v.mul_(c).sum(1), alpha=-1 if bucket.few_missing else 1))
                missed.append(e_e + torch.baddbmm(h_e, h_h, c, beta=-2).mul_(c).sum(1))
            return self.patterns.join_shared(explained), self.patterns.join_shared(missed)

        return sums
