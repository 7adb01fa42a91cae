"""A record's equations under a `Memory`, as the fronts of a `Band`.

For the window x_t of `links.py`, each time's equation is  Psi x_t - d_t ~ N(0, I / w_t).  With
C C' = S and C_K C_K' = K,

    Psi = [C^-1 (I, -A_1, ..., -A_p), C_K^-1]        d_t = C^-1 sum G_k h_t-k

and w_t is 1 / v_t^2, or 1 / s_t^2 where a stretch begins. So the precision of complete readings is
a sum of copies of one matrix Gamma = Psi' Psi, each moved to its window.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..linalg.band import Band, Front
from ..linalg.triangular import cholesky, solve_lower
from .links import Links, Piece
from .memory import Memory


class Rule:
    """What all equations share, from a `memory` and the covariance `first` K of its stations."""

    def __init__(self, memory: Memory, first: Tensor) -> None:
        self.memory, root = memory, cholesky(memory.covariance)
        identity = torch.eye(len(first), dtype=first.dtype, device=first.device)
        linked = solve_lower(root, torch.cat([identity, *-memory.lags], dim=1))
        alone = solve_lower(cholesky(first), identity)
        self.psi = torch.cat([linked, alone], dim=1)
        self.gamma = pad(linked.mT @ linked, (0, len(first)) * 2)  # no equation has both parts
        self.gamma[-len(first) :, -len(first) :] = alone.mT @ alone
        self.inputs = solve_lower(root, torch.cat([identity[:, :0], *memory.inputs], dim=1))
        # The pulls (slots, N, N) of a constant that is added at all times.
        self.of_constant = self.gamma.view(-1, len(first), len(memory.lags) + 2, len(first)).sum(2)


class Expected(NamedTuple):
    """What the readings say of the complete anomalies, for a fit."""

    anomalies: Tensor  # their mean, (T, N)
    doubt: Tensor  # sum w_t cov(x_t)
    misfits: Tensor  # E |Psi x_t - d_t|^2, (T,)


class Equations:
    """Those of the `links`, with their times' `weights` w (T,) and `background` (T, N)."""

    def __init__(self, rule: Rule, links: Links, weights: Tensor, background: Tensor) -> None:
        self._rule, self._links, self._weights = rule, links, weights
        memory = rule.memory
        self.inputs = links.windows(background - memory.usual_background, len(memory.inputs))

    def _errors(self, columns: Tensor) -> Tensor:
        """Psi x_t (C, T, N) for `columns` (C, T, N), less d_t for the first: the readings."""
        errors = self._links.windows(columns) @ self._rule.psi.mT
        errors[0] -= self.inputs @ self._rule.inputs.mT
        return errors

    def added_to(self, band: Band, columns: Tensor, *, constants: bool) -> Band:
        """The `band` with these equations, for the `columns` V (C, T, N) of `band.py`.

        With `constants`, N further columns follow. Each is one at a station, at all times.
        """
        rule, links, weights = self._rule, self._links, self._weights
        errors = self._errors(columns)
        weighted = errors * weights.unsqueeze(-1)
        pulls, products = weighted @ rule.psi, weighted.flatten(1) @ errors.flatten(1).mT
        if constants:
            used = (links.rows < len(weights)).to(weights)  # (T, slots)
            mixed = torch.einsum("ts,ctsn->cn", used, pulls.unflatten(-1, (used.shape[1], -1)))
            own = torch.einsum("s,snm->nm", weights @ used, rule.of_constant)
            products = torch.cat([torch.cat([products, mixed], 1), torch.cat([mixed.mT, own], 1)])
        return band.plus(self._fronts(pulls, constants), products)

    def _fronts(self, pulls: Tensor, constants: bool) -> Iterator[Front]:
        rule, links = self._rule, self._links
        for piece in links.pieces:
            weights, size = self._weights[piece.times, None, None], piece.size
            blocks = rule.gamma.take(_pairs(piece.entries, len(rule.gamma))).mul_(weights)
            precision = _summed(blocks, piece.places, size + 1)[:size, :size]
            own = links.diagonal[piece.own]
            precision.diagonal()[size - len(own) :] += own
            index = piece.entries.expand(len(pulls), -1, -1)
            rows = pulls[:, piece.times].gather(-1, index).movedim(0, -1)
            if constants:
                rows = torch.cat(
                    [rows, rule.of_constant.flatten(0, 1)[piece.entries] * weights], -1
                )
            total = rows.new_zeros(size + 1, rows.shape[-1])
            total.index_add_(0, piece.places.flatten(), rows.flatten(0, 1))
            yield Front(links.keys[piece.own], precision, total[:size], piece.closed)

    def expected(self, anomalies: Tensor) -> Expected:
        """Given the `anomalies` (T, N), which are zero in their gaps."""
        gamma, pieces = self._rule.gamma, self._links.pieces
        band = self.added_to(Band.empty(1, anomalies), anomalies[None], constants=False).closed()
        doubt, traces, means = torch.zeros_like(gamma), torch.zeros_like(self._weights), []
        mean, covariance = gamma.new_zeros(0, 1), gamma.new_zeros(0, 0)
        of_steps: list[Piece | None] = [*pieces, None]  # the closing step has no equations
        for step, piece in zip(band.steps[::-1], of_steps[::-1], strict=True):
            mean, covariance = step.solve(mean, -step.pulls), step.covariance(covariance)
            means.append(mean[: len(step.keys), 0])
            if piece is not None:
                blocks = pad(covariance, (0, 1, 0, 1)).take(_pairs(piece.places, piece.size + 1))
                pairs = _pairs(piece.entries, len(gamma))
                traces[piece.times] = (blocks * gamma.take(pairs)).sum((1, 2))
                blocks.mul_(self._weights[piece.times, None, None])
                doubt.flatten().index_add_(0, pairs.flatten(), blocks.flatten())
        filled = anomalies.flatten().index_add(0, self._links.cells, torch.cat(means[::-1]))
        filled = filled.view(anomalies.shape)
        return Expected(filled, doubt, self._errors(filled[None])[0].square().sum(-1) + traces)


def _pairs(index: Tensor, size: int) -> Tensor:
    """The flat places (E, w, w) of the blocks at `index` (E, w), in a matrix of this size."""
    return index.unsqueeze(-1) * size + index.unsqueeze(-2)


def _summed(blocks: Tensor, index: Tensor, size: int) -> Tensor:
    """A square matrix that is the sum of the `blocks` (E, w, w), each at its `index` (E, w)."""
    total = blocks.new_zeros(size * size)
    return total.index_add_(0, _pairs(index, size).flatten(), blocks.flatten()).view(size, size)
