"""Going back through a `Band`, only as far as has been asked for."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..inference.paths import StandardNormals
from ..linalg.band import Step


class Gaps(NamedTuple):
    """The posterior of the a gaps of a few times, each at a step and a station of the memory."""

    steps: np.ndarray
    stations: np.ndarray
    values: Tensor  # (a, k): what fills them, in each of k combinations of the band's columns
    covariance: Tensor  # (a, a), given those columns. It is zero between different times.


class Smoother:
    """For the `steps` of a closed band, whose gaps have the keys of `Links` for `count` stations.

    `combinations` (C, k) are those of its columns whose gaps are wanted. It keeps what it has
    found, so no time is solved twice.
    """

    def __init__(self, steps: tuple[Step, ...], count: int, combinations: Tensor) -> None:
        self._steps, self._count, self._combinations = steps, count, combinations
        found: tuple[Gaps, ...] = ()  # from the last step on
        # One value, so that threads which ask at once can at worst repeat each other's work.
        self._state = found, combinations[:0], combinations[:0, :0]

    def _back_to(self, first: int, skipped: int = 0) -> Iterator[Step]:
        """The steps from the last one, until all gaps since the time step `first` are seen."""
        for step in self._steps[::-1][skipped:]:
            if len(step.keys) and step.keys[-1] < first * self._count:
                return
            yield step

    def since(self, first: int) -> tuple[Gaps, ...]:
        """At least all gaps from the time step `first` on."""
        found, values, covariance = self._state
        further = []
        for step in self._back_to(first, len(found)):
            values = step.solve(values, -step.pulls @ self._combinations)
            covariance, a = step.covariance(covariance), len(step.keys)
            steps, stations = np.divmod(step.keys, self._count)
            same_time = torch.as_tensor(steps == steps[:, None], device=values.device)
            further.append(
                Gaps(steps, stations, values[:a].clone(), covariance[:a, :a] * same_time)
            )
        if further:
            found = (*found, *further)
            self._state = found, values, covariance
        return found

    def only(self, steps: np.ndarray) -> "Smoother":
        """One that knows the gaps at these time `steps`, and has no band."""
        other = Smoother((), self._count, self._combinations[:0].clone())
        kept = (gaps for gaps in self.since(int(steps.min())) if np.isin(gaps.steps, steps).any())
        other._state = tuple(kept), *other._state[1:]
        return other

    def draws(self, first: int, combinations: Tensor, normal: StandardNormals) -> Iterator[Gaps]:
        """A joint draw of those gaps for each of the `combinations` (C, S), and no covariance."""
        values = combinations[:0]
        for step in self._back_to(first):
            a = len(step.keys)
            values = step.solve(values, normal(a).mT - step.pulls @ combinations)
            yield Gaps(*np.divmod(step.keys, self._count), values[:a], values[:0, :0])

    def __deepcopy__(self, memo: dict) -> "Smoother":
        return self  # what it gives never changes
