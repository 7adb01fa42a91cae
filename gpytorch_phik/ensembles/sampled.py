"""Members that are stored at the nodes of a domain."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._limits import blocks
from .._tensors import work_dtype
from ..domains import Domain
from .base import Ensemble
from .interpolation import StencilProbe, locate
from .probe import HeldProbe, Probe
from .runs import Runs
from .statistics import Statistics, summarise


class SampledEnsemble(Ensemble):
    """Statistics at the nodes of a grid, a mesh or a point cloud, interpolated between them."""

    _domain: Domain

    def __init__(
        self,
        stored: Statistics,
        domain: Domain,
        *,
        mask: Tensor | None = None,
        clamp: bool = False,
        members: tuple[int, ...] | None = None,
        basis: str = "",
        unexplained: float = 0.0,
        labels: Any = None,
        runs: tuple[Runs, ...] = (),
    ) -> None:
        self._stored = stored
        self._domain = domain.to(stored.features.device)
        self._mask = mask
        self._clamp = clamp
        self._members = members or (stored.features.shape[-2],)
        self._basis, self._unexplained = basis, unexplained
        self._labels = labels
        self._known_runs = runs

    @classmethod
    def build(
        cls,
        values: Any,
        domain: Domain,
        *,
        clamp: bool,
        nan: str,
        rank: int | None,
        variance: float | None,
        labels: Any = None,
        runs: Runs | None = None,
    ) -> Ensemble:
        """From raw members (..., M, *domain.shape), with the options of `Ensemble.from_grid`."""
        stored, mask, runs = summarise(values, tuple(domain.shape), nan, runs)
        ensemble = cls(stored, domain, mask=mask, clamp=clamp, labels=labels, runs=(runs,))
        return ensemble._truncated_if_asked(rank, variance)

    @property
    def rank(self) -> int:
        return self._stored.features.shape[-2]

    @property
    def batch_shape(self) -> torch.Size:
        return self._stored.mean.shape[:-1]

    @property
    def dtype(self) -> torch.dtype:
        return self._stored.features.dtype

    @property
    def device(self) -> torch.device:
        return self._stored.features.device

    def _at(self, x: Tensor, *, clamp: bool = False) -> Probe:
        stencil = locate(self._domain, x, self._mask, clamp or self._clamp)
        return StencilProbe(x, stencil, self._stored)

    def _node_blocks(self, numbers_each: int) -> Iterator[Probe]:
        for rows in blocks(self._domain.size, numbers_each):
            run = self._stored.select(rows)
            yield HeldProbe(
                partial(self._domain.nodes, rows), run.mean, run.features.mT, run.variance
            )

    def _node_scratch(self) -> int:
        in_place = self.dtype == work_dtype(self.device) and not self.batch_shape
        return 16 if in_place else super()._node_scratch()

    def _node_statistics(self) -> tuple[Tensor, Tensor]:
        return self._stored.mean, self._stored.variance

    def _converted(self, device: torch.device, dtype: torch.dtype) -> Ensemble:
        mean, features, variance = self._stored
        work = work_dtype(device)
        stored = Statistics(
            mean.to(device, work), features.to(device, dtype), variance.to(device, work)
        )
        if dtype != self.dtype:
            stored = Statistics.of(stored.mean, stored.features)
        mask = None if self._mask is None else self._mask.to(device)
        return self._replace(_stored=stored, _domain=self._domain.to(device), _mask=mask)

    def _of_members(self, levels: list[list[int]]) -> Ensemble:
        if self._basis or len(levels) > 1:
            raise ValueError(
                "The variables hold different runs, and a truncated ensemble, or a functional of "
                "a multilevel one, cannot give any up. Stack the variables first, and derive it "
                "from the stack."
            )
        (members,), (runs,) = levels, self._runs
        return self._replace(
            _stored=self._stored.of_members(members),
            _members=(len(members),),
            _known_runs=(runs.select(members),),
        )

    def _indexed(self, batch_shape: torch.Size, index: tuple) -> Ensemble:
        own = len(self.batch_shape)
        if any(item is Ellipsis for item in index):
            index = _spell_out(index, len(batch_shape))
        return self._replace(
            _stored=self._stored.map(
                lambda part: part.expand(*batch_shape, *part.shape[own:])[index]
            )
        )


def _spell_out(index: tuple, dims: int) -> tuple:
    """`index` with its Ellipsis replaced, so that it applies to the first `dims` dimensions."""
    at = next(i for i, item in enumerate(index) if item is Ellipsis)
    used = sum(item is not None for item in index) - 1
    return (*index[:at], *[slice(None)] * (dims - used), *index[at + 1 :])
