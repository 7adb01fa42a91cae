"""What every kind of ensemble provides to the layers below."""

import copy
import math
import weakref
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._derivatives import outside_transforms, tracked, transformed
from .._limits import check_size
from .._tensors import broadcast, empty, identical, readable, to_work, work_dtype
from ..domains import Domain
from .probe import Probe
from .runs import Runs, in_common

_Self = TypeVar("_Self", bound="EnsembleCore")
SAMPLE_NODES = 1024  # enough to compare errors over the whole field to a few percent


def spread_out(count: int) -> np.ndarray:
    """Distinct numbers below `count`, of which any first few cover the range evenly.

    There are several times `SAMPLE_NODES` of them, as many may turn out to be masked.
    """
    step = int(0.618034 * count) + 1
    while math.gcd(step, count) > 1:
        step += 1
    return np.arange(min(count, 8 * SAMPLE_NODES), dtype=np.int64) * step % count


class EnsembleCore:
    """The package's own view of an ensemble. `Ensemble` adds the public calls.

    An ensemble never changes once built. Copies of a module therefore share it, and a cast or a
    move makes a new one. The exception is a network behind a function, which may be trained.
    """

    _domain: Domain | None = None  # where the nodes of the whole field are
    _mask: Tensor | None = None  # (P,), True where there are no values
    _members: tuple[int, ...] = ()  # members on each level
    _known_runs: tuple[Runs, ...] = ()  # for each level, unless the members are all that is known
    _basis: str = ""  # empty while feature m is member m; otherwise names the truncation
    _unexplained: float = 0.0  # what a further run has outside a truncation, relative to the rest
    _labels: Any = None  # names and coordinates of the source, from the io layer
    _clamp: bool = False
    _reference: Tensor | None = None  # the points at which a function takes its scale
    _lazy: bool = False  # whether the members stay outside memory

    @property
    def rank(self) -> int:
        """The number of features: the members of all levels, or what a truncation kept."""
        raise NotImplementedError

    @property
    def batch_shape(self) -> torch.Size:
        """The leading dimensions that hold one prior per scenario."""
        raise NotImplementedError

    @property
    def dtype(self) -> torch.dtype:
        raise NotImplementedError

    @property
    def device(self) -> torch.device:
        raise NotImplementedError

    @property
    def dim(self) -> int | None:
        """The number of input columns. None for a function that takes any."""
        return self._nodal_domain().dim

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one member."""
        return tuple(self._nodal_domain().shape)

    def _at(self, x: Tensor, *, clamp: bool = False) -> Probe:
        """The ensemble at positions (..., n, d), which are checked now."""
        raise NotImplementedError

    def _node_blocks(self, numbers_each: int) -> Iterator[Probe]:
        """The ensemble at all its nodes, masked ones included, in order and in blocks."""
        raise NotImplementedError

    def _node_scratch(self) -> int:
        """About how many numbers a node takes while a block of them is projected."""
        return self.rank * math.prod(self.batch_shape) // 3

    def _converted(self, device: torch.device, dtype: torch.dtype) -> Any:
        raise NotImplementedError

    def _indexed(self, batch_shape: torch.Size, index: tuple) -> Any:
        """The scenarios at `index`, after broadcasting to `batch_shape`."""
        raise NotImplementedError

    @property
    def _runs(self) -> tuple[Runs, ...]:
        """Which runs the members of each level are."""
        return self._known_runs or tuple(Runs.every(count) for count in self._members)

    def _of_members(self, levels: list[list[int]]) -> Any:
        """The ensemble of these members of each level, in that order."""
        raise NotImplementedError

    def _anchored(self, x: Tensor, *, again: bool = False) -> Any:
        """An ensemble that knows its scale and extent, from `x` if it has no nodes of its own."""
        return self

    def _parameters(self) -> list[Tensor]:
        """The tensors of any function that is a module. They are all that may change."""
        return []

    def _networks(self) -> list[torch.nn.Module]:
        """The functions that are modules."""
        return []

    @property
    def _learning(self) -> bool:
        """Whether a derivative may now be taken with respect to some function's parameters."""
        return torch.is_grad_enabled() and any(map(tracked, self._parameters()))

    def _result_dtype(self, x: Tensor) -> torch.dtype:
        return self.dtype

    def _nodal_domain(self) -> Domain:
        if self._domain is None:
            raise ValueError(
                "This needs the nodes of the whole field, and a function has none. Pass "
                "positions, or build the ensemble with Ensemble.from_function(fn, points=...)."
            )
        return self._domain

    def _frame(self) -> Domain:
        """The domain that gives distances their units."""
        return self._nodal_domain()

    def _nodes(self, index: slice | Tensor = slice(None)) -> Tensor:
        return self._nodal_domain().nodes(index)

    def _coordinates(self, x: Tensor, embedded: bool) -> Tensor:
        """`x` in units of the domain's extent; if `embedded`, with chordal distances."""
        frame = self._frame()
        x = x.to(frame.bounds.dtype)
        if not embedded:
            low, high = frame.bounds
            return (frame.wrap(x) - low) / torch.where(high > low, high - low, frame.extent)
        origin = frame.embed(frame.bounds[:1])
        return (frame.embed(x) - origin) / frame.extent[list(frame.embed_axes)]

    def _embedded(self, x: Tensor) -> Tensor:
        """`x` in its own units, such that Euclidean distance is chordal on circles and spheres."""
        return to_work(x) if self._domain is None else self._domain.embed(to_work(x))

    def _embed_axes(self) -> tuple[int, ...] | None:
        """The input column behind each embedded coordinate. None while that is unknown."""
        return None if self._domain is None else tuple(self._domain.embed_axes)

    def _variable(self, x: Tensor) -> Tensor:
        """Which variable each position reads, (..., n) or broadcastable to it."""
        return torch.zeros(1, dtype=torch.long, device=x.device)

    def _node_statistics(self) -> tuple[Tensor, Tensor]:
        """The mean and the variance at every node, (..., P) each, zero where masked."""
        return self._remembered("statistics", self._fresh_statistics)

    def _fresh_statistics(self) -> tuple[Tensor, Tensor]:
        both = self._over_nodes(lambda at: torch.stack([at.mean, at.variance], dim=-2), 2)
        return both[..., 0, :], both[..., 1, :]

    def _over_nodes(self, fn: Callable[[Probe], Tensor], rows: int) -> Tensor:
        """`fn`, which gives (..., rows, n) for a block, at every node. Zero where masked."""
        width = max(self.rank, rows) * math.prod(self.batch_shape)
        result = torch.cat([fn(probe) for probe in self._node_blocks(width)], dim=-1)
        return result if self._mask is None else result.masked_fill_(self._mask, 0.0)

    def _combine(self, weights: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        """The fields `weights` (..., k, M) . phi at every node, (..., k, P). Zero where masked."""
        batch = broadcast(weights.shape[:-2], self.batch_shape)
        shape = (*batch, weights.shape[-2], math.prod(self.shape))
        check_size(shape, f"{math.prod(shape[:-1]):,} whole fields", "Ask for fewer at a time.")
        result, start = empty(shape, dtype or weights.dtype, self.device), 0
        width = max(self.rank * math.prod(self.batch_shape), math.prod(shape[:-1]))
        with torch.no_grad():
            for probe in self._node_blocks(width):
                part = probe.project(weights)
                result[..., start : start + part.shape[-1]] = part
                start += part.shape[-1]
        return result if self._mask is None else result.masked_fill_(self._mask, 0.0)

    def _aligned(self, data: Any, name: str) -> Any:
        """A DataArray with its dimensions in a member's order. Anything else as it is."""
        return data if self._labels is None else self._labels.align(data, name)

    def _reachable(self) -> Tensor:
        """(P,): the nodes at which a sensor can be: not masked, and not cut off from a mesh."""
        reachable = self._nodal_domain().attached()
        return reachable if self._mask is None else reachable & ~self._mask

    def _as_field(self, flat: Tensor) -> Tensor:
        """Values (..., P) in a member's shape, NaN where masked. Writes to `flat`."""
        if self._mask is not None:
            flat = flat.masked_fill_(self._mask, math.nan)
        return flat.unflatten(-1, self.shape)

    @property
    def _scale_is_free(self) -> bool:
        """Whether `_scales` is known without positions and without reading a store."""
        return not self._lazy

    def _scales(self) -> Tensor:
        """Each variable's mean variance over its valid nodes, (..., V): the unit of defaults."""
        return self._remembered("scales", lambda: self._averaged(self._node_statistics()[1]))

    def _learned_scales(self) -> Tensor:
        """The same with its gradient, where the scale is part of a model."""
        return self._averaged(self._fresh_statistics()[1]) if self._learning else self._scales()

    def _averaged(self, variance: Tensor) -> Tensor:
        masked = 0 if self._mask is None else self._mask.sum()
        scale = variance.sum(-1, keepdim=True) / (variance.shape[-1] - masked)
        return torch.where(scale > 0, scale, 1.0)

    def _field_sample(self) -> Tensor:
        """Features (..., n, M) at nodes all over the field, in units of the spread."""

        def compute() -> Tensor:
            if self._domain is None:
                x = self._frame().nodes(slice(SAMPLE_NODES))
            else:
                index = torch.as_tensor(spread_out(self._domain.size), device=self.device)
                index = index[self._reachable()[index]] if readable(index) else index
                x = self._nodes(index[:SAMPLE_NODES])
            return self._at(x).features / self._scales().sqrt().unsqueeze(-1)

        return self._remembered("sample", compute)

    def _by_variable(self, values: Tensor, x: Tensor) -> Tensor:
        """`values` (..., V) spread over the positions, broadcastable to (..., n)."""
        if values.shape[-1] == 1:
            return values
        variable = self._variable(x)
        batch = broadcast(values.shape[:-1], variable.shape[:-1])
        return values.expand(*batch, -1).gather(-1, variable.expand(*batch, -1))

    def _fingerprint(self) -> Tensor:
        """Numbers (3, K) that tell priors apart: means, spreads and covariances at a few nodes."""

        def compute() -> Tensor:
            valid = self._reachable().nonzero()[:, 0]
            index = valid[torch.arange(32, device=self.device) * 2654435761 % len(valid)]
            probe = self._at(self._nodes(index))
            features = probe.features
            neighbours = (features * features.roll(1, -2)).sum(-1)
            return torch.stack([probe.mean, probe.variance.sqrt(), neighbours]).flatten(1).cpu()

        if self.device.type == "meta" or self._domain_free() or self._parameters():
            return torch.zeros(0, device="cpu")
        return self._remembered("fingerprint", compute)

    def _matches(self, fingerprint: Tensor) -> bool:
        """Whether `fingerprint` is this prior's, in either precision."""
        own, other = self._fingerprint(), fingerprint.cpu().double()
        if not own.numel() or not other.numel():
            return True
        if own.shape != other.shape:
            return False
        mean, spread, _ = torch.maximum(own.abs(), other.abs())
        slack = 1e-3 * spread + 1e-6 * mean
        pairs = slack * spread.view(-1, 32).roll(1, -1).flatten()
        pairs = pairs + spread * slack.view(-1, 32).roll(1, -1).flatten()
        return bool(((own - other).abs() <= torch.stack([slack, slack, pairs])).all())

    def _domain_free(self) -> bool:
        """Whether some part is a function without points."""
        return self._domain is None

    def _identity(self) -> Tensor:
        """The (M, M) identity in working precision."""
        return torch.eye(self.rank, dtype=work_dtype(self.device), device=self.device)

    def _remembered(self, key: str, compute: Callable[[], Any]) -> Any:
        """`compute()` without a gradient, kept for as long as the ensemble is the same."""
        memory, parameters = self.__dict__.setdefault("_memory", {}), self._parameters()
        if any(map(transformed, parameters)):
            with torch.no_grad():
                return compute()
        if parameters and not identical(parameters, memory.get("parameters", [])):
            memory.clear()
            with outside_transforms():
                memory["parameters"] = [parameter.detach().clone() for parameter in parameters]
        if key not in memory:
            with torch.inference_mode(False), torch.no_grad(), outside_transforms():
                memory[key] = compute()
        return memory[key]

    def _differentiable(self, key: str, compute: Callable[[], Any]) -> Any:
        """As `_remembered`, but made anew when it needs its gradient."""
        return compute() if self._learning else self._remembered(key, compute)

    def _shared_conversion(self, device: torch.device, dtype: torch.dtype) -> Any:
        """`_converted`, made once for all the modules of a model that hold this ensemble."""
        if (device, dtype) == (self.device, self.dtype):
            return self
        made = self.__dict__.setdefault("_conversions", weakref.WeakValueDictionary())
        result = made.get((device, dtype))
        if result is None:
            result = made[device, dtype] = self._converted(device, dtype)
        return result

    def _replace(self: _Self, **changes: Any) -> _Self:
        other = copy.copy(self)
        other.__dict__.update(changes)
        return other

    def __getstate__(self) -> dict[str, Any]:
        return {
            key: value
            for key, value in self.__dict__.items()
            if key not in ("_memory", "_conversions")
        }

    def __deepcopy__(self: _Self, memo: dict) -> _Self:
        return self._copied(memo) if self._networks() else self

    def _copied(self, memo: dict) -> Any:
        """The same ensemble on deep copies of its networks."""
        raise NotImplementedError


def on_common_runs(parts: dict[str, _Self]) -> dict[str, _Self]:
    """The ensembles with the runs that all of them hold, so that member m is one run in all."""
    if len({len(part._members) for part in parts.values()}) > 1:
        return parts
    chosen: dict[str, list[list[int]]] = {name: [] for name in parts}
    for level in zip(*(part._runs for part in parts.values()), strict=True):
        runs = dict(zip(parts, level, strict=True))
        common = in_common(runs)
        for name, own in runs.items():
            chosen[name].append(common[name] if common else list(range(len(own.kept))))
    return {
        name: part
        if chosen[name] == [list(range(count)) for count in part._members]
        else part._of_members(chosen[name])
        for name, part in parts.items()
    }
