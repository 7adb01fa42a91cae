"""What the stations remember: a vector autoregression of their anomalies z_t = s_t (f_t + e_t).

    z_t = A_1 z_t-1 + ... + A_p z_t-p + G_0 h_t + ... + G_p h_t-p + v_t eps_t,     eps_t ~ N(0, S)

h_t is the background at the stations less its mean over the record, and v_t the time's volatility.
The first time of a stretch has the covariance s_t^2 K that every time has without a memory, and
stands in for the times before it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._tensors import work_dtype
from ..linalg.triangular import cholesky, inverse_of


@dataclass(frozen=True, eq=False)
class Memory:
    """The coefficients, for the R stations that it was learned from."""

    stations: Tensor  # (R,): their numbers
    lags: Tensor  # A, (p, R, R)
    inputs: Tensor  # G, (p + 1, R, R), or (0, R, R) without a background
    usual_background: Tensor  # (R,)
    covariance: Tensor  # S, (R, R)
    persistence: Tensor  # (): the correlation, from one time to the next, of what no station sees
    steadiness: Tensor  # (): how far the times around one tell of its volatility, from 0 to 1

    def map(self, fn: Callable[[Tensor], Tensor]) -> "Memory":
        return Memory(**{name: fn(part) for name, part in vars(self).items()})

    def to(self, device: torch.device) -> "Memory":
        dtype = work_dtype(device)
        return self.map(lambda part: part.to(device, dtype if part.is_floating_point() else None))

    def scaled(self, unit: Tensor) -> "Memory":
        """The same for anomalies and a background that are `unit` (R,) times as large."""
        ratios = unit[:, None] / unit
        return replace(
            self,
            lags=self.lags * ratios,
            inputs=self.inputs * ratios,
            usual_background=self.usual_background * unit,
            covariance=self.covariance * unit * unit[:, None],
        )

    def covering(self, read: Tensor, k: Tensor) -> "Memory":
        """With any further stations that are `read` (N,), for the covariance `k` (N, N) of all.

        A further station is as any point of a map: the others, kriged with the weights W, plus a
        rest that has the `persistence`.
        """
        old, new = self.stations, read.index_fill(0, self.stations, False).nonzero()[:, 0]
        if not len(new):
            return self
        weights = k[new][:, old] @ inverse_of(cholesky(k[old][:, old]))
        rest = k[new][:, new] - weights @ k[old][:, new]
        identity = torch.eye(len(old) + len(new), dtype=k.dtype, device=k.device)
        of_old, of_new = identity.split([len(old), len(new)])
        to_all = of_old.mT + of_new.mT @ weights
        lags = to_all @ self.lags @ of_old
        lags[0] += self.persistence * of_new.mT @ (of_new - weights @ of_old)
        covariance = to_all @ self.covariance @ to_all.mT
        covariance += (1 - self.persistence.square()) * of_new.mT @ rest @ of_new
        inputs, usual = to_all @ self.inputs @ of_old, self.usual_background @ of_old
        return Memory(
            torch.cat([old, new]),
            lags,
            inputs,
            usual,
            covariance,
            self.persistence,
            self.steadiness,
        )

    def __deepcopy__(self, memo: dict) -> "Memory":
        return self  # it never changes
