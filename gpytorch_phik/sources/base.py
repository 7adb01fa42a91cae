"""The interface through which the rest of the package reads runs, however they are held."""

import copy
import math
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn import Module

from .._derivatives import outside_transforms, refuse_tracing, tracked, transformed
from .._limits import check_size
from .._tensors import broadcast, distinct, identical, work_dtype
from .at_points import EnsembleAtPoints, collect
from .layout import Layout
from .predictor import Predictor
from .runs import Runs, Truncation
from .variable import Variable

_Value = TypeVar("_Value")
_Self = TypeVar("_Self", bound="Source")
SAMPLE_NODES = 1024  # enough to compare errors over the whole field to a few percent


class Source(ABC):
    """The mean mu(x) and the features phi(x) of an ensemble.

    A subclass sets the five attributes that have no default, and implements `at`, `node_blocks` and
    `converted`. The other methods have defaults that are built on those.

    A source never changes once it is built, so copies of a model share it, and a cast makes a new
    one. The exception is a network behind a function, which may be trained.

    Large requests are worked through in blocks of points. An argument `numbers_each` says how many
    numbers the caller will hold for each point, and so sets the size of a block.
    """

    layout: Layout
    runs: tuple[Runs, ...]  # one for each level; empty for a function that was never evaluated
    batch_shape: torch.Size  # the leading dimensions that hold one prior per scenario
    dtype: torch.dtype
    device: torch.device
    truncation: Truncation | None = None  # None as long as feature m is the anomaly of member m
    is_stored = False  # whether all its values are in memory, so that no function can change them

    @abstractmethod
    def at(self, x: Tensor, *, clamp: bool = False) -> EnsembleAtPoints:
        """The ensemble at inputs (..., n, d). They are checked at once; values may come later."""

    @abstractmethod
    def node_blocks(self, numbers_each: int) -> Iterator[EnsembleAtPoints]:
        """The ensemble at all its nodes, masked ones included, in order and in blocks."""

    @abstractmethod
    def converted(self, device: torch.device, dtype: torch.dtype) -> "Source":
        """A new source on this device and in this dtype."""

    # Sizes

    @property
    def levels(self) -> tuple[int, ...]:
        """The number of members on each level."""
        return tuple(len(runs.kept) for runs in self.runs)

    @property
    def rank(self) -> int:
        """The number of features."""
        return sum(self.levels)

    @property
    def span(self) -> int:
        """How many snapshots a member holds: 1, unless the members are windows of trajectories."""
        return max((runs.span for runs in self.runs), default=1)

    @property
    def parts(self) -> Sequence["Source"]:
        """A source for each variable: those of a stack, or else this source alone."""
        return (self,)

    def result_dtype(self, x: Tensor) -> torch.dtype:
        """The dtype in which results at inputs `x` are given to the user."""
        return self.dtype

    def node_scratch(self) -> int:
        """About how many numbers each node needs while a block of nodes is projected."""
        return self.rank * math.prod(self.batch_shape) // 3

    def numbers_per_point(self) -> int:
        """How many numbers the result of `at` holds for each point before it is asked anything."""
        return 3 * self.rank

    def same_as(self, other: "Source") -> bool:
        """Whether both are the same runs. They may have been `anchored` at different inputs."""
        return self is other

    def describe(self) -> list[str]:
        """Facts for the ensemble's repr."""
        variable = self.layout.variables[0]
        facts = [repr(variable.domain) if variable.domain else "function"]
        if variable.labels is not None:
            facts.append(f"columns={variable.labels.columns}")
        if variable.mask is not None:
            facts.append(f"masked={int(variable.mask.sum())}")
        if variable.warp is not None:
            facts.append(f"warp={variable.warp}")
        return facts

    # At some points

    def at_nodes(self, index: Tensor) -> EnsembleAtPoints:
        """The ensemble at valid nodes, which are given by their flat indices (n,)."""
        return self.at(self.layout.nodes_at(index))

    def at_sensors(self, x: Tensor, observed: Tensor) -> EnsembleAtPoints:
        """Like `at`, but a sensor that is never `observed` may lie outside or on masked nodes.

        Such a sensor is moved to the position of one that has a reading.
        """
        x = distinct(x, 2)
        if observed.all():
            return self.at(x)
        used = observed.reshape(-1, x.shape[-2]).any(0)
        valid_position = x[..., used.int().argmax(), :].detach().unsqueeze(-2)
        return self.at(torch.where(used.unsqueeze(-1), x, valid_position), clamp=not used.any())

    def check_sensors(self, x: Tensor, observed: Tensor) -> None:
        """Raise at once any error that `at_sensors` would raise later."""
        with torch.no_grad():
            self.at_sensors(x, observed)

    # Over the whole field

    @property
    def can_sweep(self) -> bool:
        """Whether the source has nodes, and a pass over all of them is cheap."""
        return self.layout.has_nodes

    def has_as_nodes(self, x: Tensor) -> bool:
        """Whether `x` is all the nodes in order, so that `node_blocks` can stand in for `at(x)`."""

        def found_by_position() -> bool:
            """Not so for a node that is masked, or that shares its position with another."""
            if not self.layout.valid().all():
                return False
            return torch.equal(self.at(self.layout.nodes()).mean, self.node_statistics()[0])

        refuse_tracing()
        if not self.is_stored or x.shape[:-1] != (sum(self.layout.sizes),):
            return False
        nodes = self.layout.nodes().to(x)
        return torch.equal(x, nodes) and self.remembered("found by position", found_by_position)

    def require_members(self, what: str, remedy: str) -> None:  # noqa: B027
        """Raise if the members are not in memory. The message says that `what` needs them."""

    def check_unchanged(self) -> None:  # noqa: B027
        """Raise if the source reads the user's array without a copy, and that has changed."""

    def mask(self) -> Tensor:
        """True at the nodes that have no values, in a member's shape."""
        return torch.cat([v.masked for v in self.layout.variables]).reshape(self.layout.shape)

    def map_nodes(
        self,
        fn: Callable[[EnsembleAtPoints], Sequence[Tensor]],
        numbers_each: int,
        dtype: torch.dtype | None = None,
    ) -> list[Tensor]:
        """Apply `fn` to every block of nodes, and join its tensors (..., n) into (..., P).

        The results are zero at masked nodes.
        """
        size, mask = sum(self.layout.sizes), self.layout.mask
        results = collect(self.node_blocks(numbers_each), fn, size, dtype or self.dtype)
        return results if mask is None else [part.masked_fill_(mask, 0.0) for part in results]

    def evaluate(
        self,
        fn: Callable[[EnsembleAtPoints], Sequence[Tensor]],
        x: Tensor | None,
        sizes: Predictor,
        rows: int = 0,
        covariates: Tensor | None = None,
    ) -> list[Tensor]:
        """Apply `fn` block by block at inputs `x`, or over the whole field in a member's shape.

        The blocks are small enough for the posterior `sizes` to work on. If `fn` gives several rows
        for each posterior mean, such as samples, `rows` says how many. `covariates` are the inputs'
        own; see `EnsembleAtPoints.knowing`.
        """
        samples = rows * math.prod(sizes.mean_shape)
        if x is None:
            size = sum(self.layout.sizes)
            point_blocks = self.node_blocks(max(sizes.scratch(None), samples))
            results = collect(point_blocks, fn, size, self.dtype)
            return [self.layout.unflatten(result) for result in results]
        at = self.at(x).knowing(covariates)
        point_blocks = at.split(max(sizes.scratch(at.x), samples))
        return collect(point_blocks, fn, x.shape[-2], self.result_dtype(x))

    def predict(
        self, predictor: Predictor, x: Tensor | None, covariates: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation at `x`, or over the whole field."""
        mean, stddev = self.evaluate(
            predictor.node_pass() if x is None else predictor.predict, x, predictor, 0, covariates
        )
        return mean, stddev.expand(mean.shape)

    @torch.no_grad()
    def combine(self, weights: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        """Linear combinations of the features at every node, zero where masked.

        `weights` (..., k, M) give k fields, (..., k, P).
        """
        count = math.prod(broadcast(weights.shape[:-2], self.batch_shape)) * weights.shape[-2]
        size = (count, sum(self.layout.sizes))
        check_size(size, f"{count:,} whole fields", "Ask for fewer at a time.")
        width = max(self.rank * math.prod(self.batch_shape), count)
        return self.map_nodes(lambda at: [at.project(weights)], width, dtype or weights.dtype)[0]

    def identity(self) -> Tensor:
        """The (M, M) identity in working precision."""
        return torch.eye(self.rank, dtype=work_dtype(self.device), device=self.device)

    # Statistics

    def node_statistics(self) -> tuple[Tensor, Tensor]:
        """The mean and the variance at every node, (..., P) each, zero where masked."""

        def compute() -> tuple[Tensor, Tensor]:
            point_blocks = self.node_blocks(self.rank * math.prod(self.batch_shape))
            both = torch.cat([torch.stack([at.mean, at.variance]) for at in point_blocks], dim=-1)
            both = both if self.layout.mask is None else both.masked_fill(self.layout.mask, 0.0)
            return both[0], both[1]

        return self.remembered("statistics", compute)

    def valid_means(self) -> Tensor:
        """The mean (..., n) at the valid nodes, or at a sample of them if they are slow to read."""
        mean, mask = self.node_statistics()[0], self.layout.mask
        return mean if mask is None else mean[..., ~mask]

    def scales(self) -> Tensor:
        """Each variable's variance, averaged over its valid nodes, as (..., V).

        Default hyperparameters are multiples of it, so that they do not depend on the units.
        """

        def compute() -> Tensor:
            variance, mask = self.node_statistics()[1], self.layout.mask
            count = variance.shape[-1] - (0 if mask is None else mask.sum())
            scale = variance.sum(-1, keepdim=True) / count
            return torch.where(scale > 0, scale, 1.0)

        return self.remembered("scales", compute)

    def scale_at(self, x: Tensor) -> Tensor:
        """The scale of the variable that each input reads, broadcastable to (..., n).

        A parameter has units of its own, so its scale is its own variance.
        """
        layout = self.layout
        scale = layout.by_variable(self.scales(), x)
        for index, part in enumerate(self.parts):
            if layout.variables[index].has_parameters:
                variance = part.node_statistics()[1]
                own = variance[x[..., 0].detach().long().clamp(0, len(variance) - 1)]
                scale = torch.where((layout.variable(x) == index) & (own > 0), own, scale)
        return scale

    def cheap_scale_at(self, x: Tensor) -> Tensor | None:
        """`scale_at`, or None if that would read a whole Dask array or depend on the sensors."""
        return self.scale_at(x) if self.can_sweep else None

    def sample(self, count: int) -> EnsembleAtPoints:
        """The ensemble at up to `count` valid nodes. Any first few of them are spread evenly."""
        variable = self.layout.variables[0]
        index = torch.as_tensor(spread_out(variable.frame.size), device=self.device)
        if variable.domain is not None:
            index = index[variable.valid()[index]]
        return self.at(variable.frame.nodes(index[:count]))

    def understatement(self) -> Tensor:
        """(...): the factor, at least one, by which the variance is known to fall short."""
        ones = torch.ones((), dtype=work_dtype(self.device), device=self.device)
        parts = (part.understatement() for part in self.parts if part is not self)
        return reduce(torch.maximum, parts, ones)

    def field_sample(self) -> Tensor:
        """The features (..., n, M) at a sample of nodes, divided by the root of `scales`."""

        def compute() -> Tensor:
            at = self.sample(SAMPLE_NODES)
            return at.features / self.scale_at(at.x).sqrt().unsqueeze(-1)

        with torch.no_grad():
            return self.remembered("sample", compute)

    def remembered(self, key: str, compute: Callable[[], _Value]) -> _Value:
        """The result of `compute()`, cached under `key`.

        The cache is emptied when the parameters of a function change, and it is not used while a
        derivative may be taken with respect to them.
        """
        parameters = self.parameters()
        if self.learning(parameters) or any(map(transformed, parameters)):
            return compute()
        memory = self.__dict__.setdefault("_memory", {})
        with torch.inference_mode(False), torch.no_grad(), outside_transforms():
            if parameters and not identical(parameters, memory.get("parameters", [])):
                memory.clear()
                memory["parameters"] = [parameter.detach().clone() for parameter in parameters]
            if key not in memory:
                memory[key] = compute()
        return memory[key]

    # Runs from a function that can be trained

    def networks(self) -> list[Module]:
        """The torch modules among the functions that give the runs."""
        return []

    def parameters(self) -> list[Tensor]:
        """Tensors that change when a function is trained. Nothing else in a source can change."""
        return []

    def learning(self, parameters: list[Tensor] | None = None) -> bool:
        """Whether gradients are enabled and are being tracked for any of the parameters."""
        parameters = self.parameters() if parameters is None else parameters
        return torch.is_grad_enabled() and any(map(tracked, parameters))

    # Other sources made from this one

    def to(self, device: torch.device, dtype: torch.dtype) -> "Source":
        """`converted` with a cache, so that all the modules of a model still share one source."""
        if (device, dtype) == (self.device, self.dtype):
            return self
        conversions = self.__dict__.setdefault("_conversions", weakref.WeakValueDictionary())
        result = conversions.get((device, dtype))
        if result is None:
            result = conversions[device, dtype] = self.converted(device, dtype)
        return result

    def anchored(self, x: Tensor, *, again: bool = False) -> "Source":
        """A source that knows the scale of its field and the extent of its domain.

        Only a function without nodes lacks them. It takes them from the first inputs `x` that it is
        given, or from later ones if `again` is set.
        """
        return self

    def scenarios(self, batch_shape: torch.Size, index: tuple) -> "Source":
        """The source of the scenarios at `index`, after broadcasting its batch to `batch_shape`."""
        raise TypeError("This batch cannot be indexed; build one ensemble per scenario.")

    def with_variables(self, fn: Callable[[Variable], Variable]) -> "Source":
        """The same values, with each variable replaced by `fn` of it. The nodes must not change."""
        return self._replace(layout=Layout([fn(self.layout.variables[0])]))

    def of_members(self, levels: list[list[int]]) -> "Source":
        """The source of some members only. `levels` lists them, in order, for each level."""
        raise ValueError(
            "The variables hold different runs, and a truncated ensemble, or a functional of a "
            "multilevel one, cannot give any up. Stack the variables first, and derive it from "
            "the stack."
        )

    def _replace(self: _Self, **changes: object) -> _Self:
        """A shallow copy with some attributes changed. It leaves the caches behind."""
        other = copy.copy(self)
        other.__dict__.update(changes)
        return other

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in self.__dict__.items() if k not in ("_memory", "_conversions")}

    def __deepcopy__(self, memo: dict) -> "Source":
        return self


def spread_out(count: int) -> np.ndarray:
    """Distinct numbers below `count`, in an order in which any first few cover the range evenly.

    This is the golden-ratio sequence, with a step that is coprime to `count`. It has up to eight
    times `SAMPLE_NODES` terms, since many of these nodes may turn out to be masked.
    """
    step = int(0.618034 * count) + 1
    while math.gcd(step, count) > 1:
        step += 1
    return np.arange(min(count, 8 * SAMPLE_NODES), dtype=np.int64) * step % count
