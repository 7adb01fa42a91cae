"""The gaps of a record whose times are linked: the algebra of `downdate.py`, extended to a band.

There, the gaps m of one time have the precision B = Q[m, m], and the mean -B^-1 (Q r)[m]. If each
time is linked to a few before it, the precision Q of complete readings is banded in time, and so is
B. It is factorised by a front that moves through the record. The front holds the gaps that a later
time may still be linked to. Each step takes in further times, and eliminates the gaps a that are
then left behind, in terms of those b that stay:

    L L' = B[a, a]        X = L^-1 B[a, b]        Y = L^-1 F[a]
    B[b, b] -= X'X        F[b] -= X'Y

F = (Q V)[m] are the pulls on the gaps, for any columns V of complete readings. V' Q V - sum Y'Y is
then what the readings that are present say of V. This is Kalman's filter in information form, and
going back through the steps is the smoother. Their matrices are as large as the gaps, not as the
network.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .triangular import cholesky, inverse_of, solve_lower


class Front(NamedTuple):
    """What further times add to the gaps that were left open, followed by their own."""

    keys: np.ndarray  # a number that names each of their own gaps
    precision: Tensor  # to B, (f, f)
    pulls: Tensor  # to F, (f, C)
    closed: int  # how many gaps, from the first, no later time is linked to


class Step(NamedTuple):
    """The gaps a that were eliminated together.

    Each method takes its own result for the step after this one, which begins with the gaps b, and
    gives that for a followed by b.
    """

    keys: np.ndarray
    root: Tensor  # L
    cross: Tensor  # X
    pulls: Tensor  # Y

    def solve(self, later: Tensor, right: Tensor) -> Tensor:
        """One step of back-substitution. The means have -Y as their `right` side."""
        kept = later[: self.cross.shape[1]]
        return torch.cat([solve_lower(self.root, right - self.cross @ kept, transpose=True), kept])

    def covariance(self, later: Tensor) -> Tensor:
        """B^-1 within the front, by Takahashi's recursion."""
        count = self.cross.shape[1]
        kept, gain = later[:count, :count], solve_lower(self.root, self.cross, transpose=True)
        between = -gain @ kept
        own = inverse_of(self.root) - between @ gain.mT
        return torch.cat([torch.cat([own, between], 1), torch.cat([between.mT, kept], 1)])


@dataclass(frozen=True, eq=False)
class Band:
    """The times so far. Adding more leaves it as it is, and does no work on its `steps`."""

    steps: tuple[Step, ...]
    open: Front
    products: Tensor  # V' Q V - sum Y'Y, (C, C)

    @classmethod
    def empty(cls, columns: int, like: Tensor) -> "Band":
        front = Front(np.zeros(0, np.int64), like.new_zeros(0, 0), like.new_zeros(0, columns), 0)
        return cls((), front, like.new_zeros(columns, columns))

    def plus(self, fronts: Iterable[Front], products: Tensor | float = 0.0) -> "Band":
        """With further times, whose V' Q V is `products`. The `fronts` are written to."""
        steps, last, total = [], self.open, self.products + products
        for keys, precision, pulls, a in fronts:
            count, keys = len(last.keys), np.concatenate([last.keys, keys])
            precision[:count, :count] += last.precision
            pulls[:count] += last.pulls
            root = cholesky(precision[:a, :a])
            x, y = solve_lower(root, precision[:a, a:]), solve_lower(root, pulls[:a])
            steps.append(Step(keys[:a], root, x, y))
            last = Front(keys[a:], precision[a:, a:] - x.mT @ x, pulls[a:] - x.mT @ y, 0)
            total.addmm_(y.mT, y, alpha=-1)
        return Band((*self.steps, *steps), last, total)

    def closed(self) -> "Band":
        """With the open gaps eliminated too, as at the end of a record."""
        keys, precision, pulls, _ = self.open
        nothing = torch.zeros_like(precision), torch.zeros_like(pulls)
        return self.plus([Front(keys[:0], *nothing, len(keys))])
