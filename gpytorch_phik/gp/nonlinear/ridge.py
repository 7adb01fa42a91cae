"""Ridge regression of the runs on features of their readings, with an intercept.

For the members' centred features P (M, d), the factor L L' = P'P + I + E'E and B = L^-1 P', new
features p give the runs the weights 1 / M + t'B, for t = L^-1 p. S = I - 1 1' / M - B'B takes the
runs to their residuals.

Without the members of a window v, any such weights w become

    w - w_v (S_vv)^-1 S_v

This is the formula of `fitting/windows.py`, but for a member that is asked with other readings than
its own, namely with noise and gaps. The runs' anomalies add up to zero, so a constant in the
weights has no effect on them, and is left out.
"""

import torch
from torch import Tensor

from ..._limits import per_block
from ..fitting.windows import Windows
from ..linalg.triangular import cholesky, solve_lower


class Ridge:
    """The regression on `features` (M, d), of which the `windows` can be held out.

    `moves` are the rows of E, which adds to the unit ridge.
    """

    def __init__(self, features: Tensor, windows: Windows, moves: Tensor | None = None) -> None:
        self._centre, self._windows = features.mean(0), windows
        centred = features - self._centre
        gram = centred.mT @ centred
        gram = gram if moves is None else gram + moves.mT @ moves
        self._lower = cholesky(gram + torch.eye(len(gram), dtype=gram.dtype, device=gram.device))
        self._basis = solve_lower(self._lower, centred.mT).mT.contiguous()  # B', (M, d)
        step = per_block(windows.index.shape[-1] * features.shape[-1], features.device)
        self._blocks = [slice(start, start + step) for start in range(0, len(windows.index), step)]
        explained = torch.cat([(b := self._basis[windows.index[s]]) @ b.mT for s in self._blocks])
        self._inverse = windows.inverse(windows.centring() - explained)

    def _whitened(self, features: Tensor) -> Tensor:
        return solve_lower(self._lower, (features - self._centre).mT).mT

    def weights(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """The weights (n, M) on the runs' anomalies, and the regression's own variance (n,)."""
        t = self._whitened(features)
        return t @ self._basis.mT, t.square().sum(-1)

    def held_out(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """The same for each held-out member's `features` (..., H, d), without its window."""
        windows, count, t = self._windows, len(self._basis), self._whitened(features)
        parts = []
        for rows in self._blocks:
            basis = self._basis[windows.index[rows]]  # (h, w, d)
            inside = torch.einsum("hwd,...hd->...hw", basis, t[..., rows, :]) + 1 / count  # w_v
            solved = torch.einsum("hvw,...hw->...hv", self._inverse[rows], inside)
            parts.append([inside, solved, torch.einsum("hwd,...hw->...hd", basis, solved)])
        inside, solved, through = (torch.cat(part, dim=-2) for part in zip(*parts, strict=True))
        weights = (t + through) @ self._basis.mT - windows.spread(solved, count)
        return weights, t.square().sum(-1) + (solved * inside).sum(-1)
