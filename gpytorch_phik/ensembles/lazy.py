"""Members that stay in a Dask array, and are read where they are needed."""

from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from .._derivatives import outside_transforms, plain, tracked
from .._extras import require
from .._limits import check_size
from .._tensors import as_tensor, work_dtype
from ..domains import Domain, Stencil
from .base import Ensemble
from .core import SAMPLE_NODES, spread_out
from .interpolation import StencilProbe, locate
from .lazy_graph import gather, map_nodes
from .lazy_statistics import centring
from .outliers import Extremes
from .probe import Probe
from .runs import Runs
from .statistics import NO_FIELD, NO_VARIANCE, Statistics, check_members, check_nan_policy

_KEPT_READS, _KEPT_NUMBERS = 4, 2**23  # a training loop asks for the same sensors at every step
_WHOLE_FIELD = (
    "Apart from predict(), what needs the whole field (samples, statistics, the mask, rho=True)",
    "Pass positions, use xarray",
)


def refuse(what: str, remedy: str) -> NoReturn:
    raise NotImplementedError(
        f"{what} cannot run lazily on a Dask-backed ensemble. {remedy}, or load the data with "
        ".load() if it fits in memory."
    )


class LazyEnsemble(Ensemble):
    """A Dask array (M, *domain.shape). Gaps are found as chunks are read, so `_mask` stays None."""

    _domain: Domain
    _lazy = True

    def __init__(
        self, values: Any, domain: Domain, *, clamp: bool, nan: str, labels: Any, runs: Runs
    ) -> None:
        check_nan_policy(nan)
        if nan == "drop":
            refuse("nan='drop'", "Pass nan='mask' or leave those members out with xarray")
        check_members(values.shape, tuple(domain.shape))
        self._values, self._domain, self._members = values, domain, (len(values),)
        self._clamp, self._nan, self._labels, self._known_runs = clamp, nan, labels, (runs,)
        self._dtype = as_tensor(np.empty(0, values.dtype), "data").dtype
        self._survey: tuple[float, np.ndarray] | None = None  # kept in copies: it costs a pass

    @property
    def rank(self) -> int:
        return self._members[0]

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size()

    @property
    def dtype(self) -> torch.dtype:
        return self._dtype

    @property
    def device(self) -> torch.device:
        return self._domain.device

    @property
    def mask(self) -> Tensor:
        refuse(*_WHOLE_FIELD)

    @property
    def _precision(self) -> type:
        return np.float32 if self._dtype == torch.float32 else np.float64

    def _centring(self) -> Callable:
        return centring(self._nan, self._precision, self._labels and self._labels.valid)

    def _at(self, x: Tensor, *, clamp: bool = False) -> Probe:
        clamp = clamp or self._clamp
        stencil = self._domain.locate(x, clamp=clamp)
        if stencil.index.is_meta:
            refuse("The meta device", "Use a device that holds values")
        probe, masked = self._probe(x, stencil)
        if not len(masked):
            return probe
        mask = np.zeros(self._domain.size, dtype=bool)
        mask[masked] = True
        known = torch.as_tensor(mask, device=self.device)
        if clamp and (stencil.weight.masked_fill(known[stencil.index], 0).sum(-1) < 1e-9).any():
            known = self._whole_mask()  # the nearest valid node may be in any chunk
            return self._probe(x, locate(self._domain, x, known, clamp))[0]
        weight = locate(self._domain, x, known, clamp).weight
        return StencilProbe(x, Stencil(probe._stencil.index, weight), probe._stored)

    def _probe(self, x: Tensor, stencil: Stencil) -> tuple[StencilProbe, np.ndarray]:
        """A probe on the stencil's nodes alone, and those of them that are masked."""
        index, weight = stencil
        if not tracked(weight):  # a corner without weight may lie in another chunk
            index = torch.where(weight != 0, index, index.gather(-1, weight.argmax(-1, True)))
        nodes, local = index.unique(return_inverse=True)
        wanted = plain(nodes)
        with outside_transforms():
            stored, masked = self._read(wanted.cpu().numpy())
        return StencilProbe(x, Stencil(local, weight), stored), masked

    def _read(self, nodes: np.ndarray) -> tuple[Statistics, np.ndarray]:
        recent, key = self._remembered("reads", dict), nodes.tobytes()
        result = recent.pop(key, None)
        if result is None:
            check_size(
                (3, self.rank, len(nodes)),
                f"Reading the members at {len(nodes):,} nodes",
                "Pass fewer positions at a time; predict() without positions stays lazy.",
            )
            (raw,) = gather(self._values, nodes)
            *parts, mask = self._centring()(raw, nodes)
            with torch.inference_mode(False):
                stored = Statistics(*(as_tensor(part, "data", self.device) for part in parts))
            result = stored, nodes[mask]
        if self.rank * len(nodes) <= _KEPT_NUMBERS:
            recent[key] = result
            if len(recent) > _KEPT_READS:
                del recent[next(iter(recent))]
        return result

    def _map(self, fn: Callable, rows: tuple[int, ...], dtype: Any) -> Any:
        """A Dask array (*rows, *shape); see `map_nodes`."""
        return map_nodes(self._values, self._centring(), fn, rows, dtype)

    def _variances(self) -> Any:
        return self._map(lambda mean, features, variance, nodes: variance, (), np.float64)

    def _whole_mask(self) -> Tensor:
        def compute() -> Tensor:
            mask = np.isnan(self._variances()).compute()
            return torch.as_tensor(mask.reshape(-1), device=self.device)

        return self._remembered("mask", compute)

    def _surveyed(self) -> tuple[float, np.ndarray]:
        """The mean variance, and the features (M, n) at a sample of nodes, from one pass."""
        if self._survey is None:
            array, variance = require("dask.array", "dask"), self._variances()
            nodes = spread_out(self._domain.size)
            sums = array.nansum(variance), array.isfinite(variance).sum()
            peak = array.where(array.isnan(variance), 0.0, variance).argmax()
            raw, total, count, peak = gather(self._values, nodes, *sums, peak)
            if not count:
                raise ValueError(NO_FIELD)
            if not total > 0:
                raise ValueError(NO_VARIANCE)
            _, features, _, mask = self._centring()(raw, nodes)
            self._warn_of_outliers(raw[:, ~mask], nodes[~mask], int(peak))
            self._survey = float(total / count), features[:, np.flatnonzero(~mask)[:SAMPLE_NODES]]
        return self._survey

    def _warn_of_outliers(self, sample: np.ndarray, nodes: np.ndarray, peak: int) -> None:
        """Judge the runs by the sample, and by the node `peak` at which they vary most."""
        pieces, where = [(sample, nodes)], np.array([peak])
        if peak not in nodes:
            pieces.append((gather(self._values, where)[0], where))
        Extremes(pieces).warn(self._runs[0], self.shape)

    def _scales(self) -> Tensor:
        scale = self._surveyed()[0]
        return torch.tensor([scale], dtype=work_dtype(self.device), device=self.device)

    def _field_sample(self) -> Tensor:
        scale, features = self._surveyed()
        return as_tensor(features.T / scale**0.5, "data", self.device)

    def _fingerprint(self) -> Tensor:
        return torch.zeros(0, device="cpu")  # it would read chunks all over the store

    def _node_blocks(self, numbers_each: int) -> Iterator[Probe]:
        refuse(*_WHOLE_FIELD)

    def _converted(self, device: torch.device, dtype: torch.dtype) -> Ensemble:
        return self._replace(_domain=self._domain.to(device), _dtype=dtype)

    def _indexed(self, batch_shape: torch.Size, index: tuple) -> Ensemble:
        return self

    def _describe(self) -> list[str]:
        return [*super()._describe(), "lazy"]
