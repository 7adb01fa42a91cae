"""Members that are stored at the nodes of a domain."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..._limits import blocks
from ..._tensors import work_dtype
from ..at_points import EnsembleAtPoints, HeldAtPoints
from ..base import Source
from ..layout import Layout
from ..runs import Runs, Truncation
from ..variable import Variable
from .borrowed import Borrowed, warn_of_copy
from .interpolation import InterpolatedAtPoints, locate
from .statistics import Statistics, summarise


class Stored(Source):
    """Statistics at the nodes of a grid, a mesh or a point cloud, interpolated between them."""

    is_stored = True

    def __init__(
        self,
        statistics: Statistics,
        variable: Variable,
        runs: tuple[Runs, ...],
        truncation: Truncation | None = None,
    ) -> None:
        self.statistics, self.runs, self.truncation = statistics, runs, truncation
        self.dtype, self.device = statistics.table.dtype, statistics.table.device
        self.batch_shape = statistics.mean.shape[:-1]
        self.layout = Layout([variable.to(self.device, self.dtype)])

    @classmethod
    def of_runs(
        cls, values: Any, variable: Variable, nan: str, runs: Runs | None = None, copy: bool = True
    ) -> "Stored":
        """The source of runs (..., M, *domain.shape), with options as in `Ensemble.from_grid`."""
        build = None if copy else Borrowed.of_values
        shape, accepted = tuple(variable.nodal.shape), variable.accepted
        statistics, mask, runs = summarise(values, shape, nan, runs, build, accepted)
        if not copy:
            warn_of_copy(values, statistics.table)
        return cls(statistics, replace(variable, mask=mask), (runs,))

    @property
    def variable(self) -> Variable:
        return self.layout.variables[0]

    @property
    def rank(self) -> int:
        return self.statistics.table.shape[-2]

    def at(self, x: Tensor, *, clamp: bool = False) -> InterpolatedAtPoints:
        variable = self.variable
        stencil = locate(variable.nodal, x, variable.mask, clamp or variable.clamp)
        return InterpolatedAtPoints(x, stencil, self.statistics)

    def in_unit(self, unit: str, gain: float, shift: float) -> "Stored":
        """The same runs in another `unit`, as gain * value + shift."""
        stored, variable, labels = self.statistics, self.variable, self.variable.labels
        assert labels is not None
        mean = (gain * stored.mean + shift).masked_fill(variable.masked, 0.0)
        statistics = Statistics(mean, gain * stored.features, gain**2 * stored.variance)
        labels = replace(labels, attrs=labels.attrs | {"units": unit}, valid=None)
        return Stored(statistics, replace(variable, labels=labels), self.runs, self.truncation)

    def check_unchanged(self) -> None:
        self.statistics.check_unchanged()

    def describe(self) -> list[str]:
        facts = super().describe()
        return [*facts, "copy=False"] if isinstance(self.statistics, Borrowed) else facts

    def at_nodes(self, index: Tensor) -> EnsembleAtPoints:
        stored = self.statistics
        features = stored.features_at(index)
        x = partial(self.variable.nodal.nodes, index)
        return HeldAtPoints(x, stored.mean[..., index], features, stored.variance[..., index])

    def node_blocks(self, numbers_each: int) -> Iterator[EnsembleAtPoints]:
        domain = self.variable.nodal
        for rows in blocks(domain.size, numbers_each, self.device):
            yield self.statistics.select(rows).as_points(partial(domain.nodes, rows))

    def node_scratch(self) -> int:
        return super().node_scratch() if self.batch_shape else 16

    def numbers_per_point(self) -> int:
        return 0

    def node_statistics(self) -> tuple[Tensor, Tensor]:
        return self.statistics.mean, self.statistics.variance

    def converted(self, device: torch.device, dtype: torch.dtype) -> Source:
        stored, work = self.statistics, work_dtype(device)
        mean, features = stored.mean.to(device, work), stored.features.to(device, dtype)
        if dtype != self.dtype:
            return self._with_statistics(Statistics.of(mean, features))
        return self._with_statistics(Statistics(mean, features, stored.variance.to(device, work)))

    def scenarios(self, batch_shape: torch.Size, index: tuple) -> Source:
        def indexed(part: Tensor) -> Tensor:
            of_one = part.shape[len(self.batch_shape) :]  # (P,) or (M, P)
            # The last slices keep an Ellipsis in `index` from reaching those dimensions.
            return part.expand(*batch_shape, *of_one)[(*index, *[slice(None)] * len(of_one))]

        return self._with_statistics(self.statistics.map(indexed))

    def of_members(self, levels: list[list[int]]) -> Source:
        if self.truncation or len(levels) > 1:
            return super().of_members(levels)
        runs = self.runs[0].select(levels[0])
        return Stored(self.statistics.of_members(levels[0]), self.variable, (runs,))

    def _with_statistics(self, statistics: Statistics) -> Source:
        return Stored(statistics, self.variable, self.runs, self.truncation)
