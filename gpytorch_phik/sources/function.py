"""Members that are given as a function of position."""

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import Module

from .._derivatives import on_host, outside_transforms, plain, refuse_tracing
from .._limits import blocks
from .._tensors import as_tensor, cast_state, summed_to, to_work
from ..domains import PointCloud
from ..errors import OutOfDomainError
from .at_points import EnsembleAtPoints, HeldAtPoints
from .base import Source
from .layout import Layout
from .runs import Runs
from .variable import Variable


class Function(Source):
    """Runs from a function `fn`, which maps positions (..., n, d) to values (..., n, M).

    `points`, if given, serve as nodes. Without them, the source is `anchored` at the first inputs
    that a model gives it, which set only the scale of the field and the extent of the domain. A
    module is never copied for a cast or a move, so that gradients reach the user's parameters.
    """

    def __init__(self, fn: Callable[[Tensor], Tensor], points: Tensor | None = None) -> None:
        if not callable(fn):
            raise TypeError(f"fn must be callable, got {type(fn).__name__}.")
        self._fn = fn
        self._members: list[int] | None = None  # the members in use, or None for all
        self._was_converted = False  # whether the user chose the dtype and the device
        self._trainable_closure = False  # whether fn is not a module, yet tracks gradients
        self.runs, self.batch_shape = (), torch.Size()
        if points is not None and (weights := self._module_tensor()) is not None:
            points = as_tensor(points, "points", weights.device)
        self.layout = Layout(
            [Variable(None if points is None else PointCloud(points, method="nearest"))]
        )
        example = self._module_tensor() if points is None else points
        self.dtype = torch.get_default_dtype() if example is None else example.dtype
        self.device = torch.device("cpu") if example is None else example.device
        if points is not None:
            self._set_reference(points.detach().clone())

    @property
    def _variable(self) -> Variable:
        return self.layout.variables[0]

    def _set_reference(self, x: Tensor) -> None:
        """Make `x` the reference points, and call `fn` once to learn its members and batch."""
        self.layout = Layout([replace(self._variable, reference=x)])
        with torch.enable_grad():
            values = self._evaluate(x[:2].clone())
        self.runs, self.batch_shape = (Runs.every(values.shape[-1]),), values.shape[:-2]
        self._trainable_closure = values.requires_grad and not self.networks()

    def anchored(self, x: Tensor, *, again: bool = False) -> Source:
        if self.layout.has_nodes or (self.runs and not again) or not x.numel():
            return self
        values, anchored = plain(x), self._replace(device=x.device)
        with outside_transforms():
            anchored._set_reference(values.reshape(-1, x.shape[-1]).clone())
        return anchored

    @property
    def rank(self) -> int:
        return self.levels[0] if len(self._variable.points) else 0

    def result_dtype(self, x: Tensor) -> torch.dtype:
        return torch.promote_types(self.dtype, x.dtype)

    def same_as(self, other: Source) -> bool:
        return isinstance(other, Function) and self._identity == other._identity

    @property
    def _identity(self) -> tuple:
        return self._fn, self._members, self._variable.warp

    def networks(self) -> list[Module]:
        owner = getattr(self._fn, "__self__", self._fn)  # for a bound method, its module
        return [owner] if isinstance(owner, Module) else []

    def parameters(self) -> list[Tensor]:
        if self._trainable_closure:
            # We cannot reach its parameters, but its values at a few points change when they do.
            points = self._variable.points
            return [self._evaluate(points[:: len(points) // 16 + 1].clone())]
        return [t for module in self.networks() for t in (*module.parameters(), *module.buffers())]

    def _module_tensor(self) -> Tensor | None:
        """A floating-point parameter or buffer of `fn`, if it is a module that has one."""
        tensors = self.parameters() if self.networks() else []
        return next((tensor for tensor in tensors if tensor.is_floating_point()), None)

    def _call(self, x: Tensor) -> Tensor:
        """`fn(x)`, on the device and in the dtype that it needs, or that the user chose."""
        fn, weights = self._fn, self._module_tensor()
        if weights is None:
            return fn(x.to(self.result_dtype(x)))
        if (
            self._was_converted
            and isinstance(fn, Module)
            and not isinstance(fn, torch.jit.ScriptModule)
        ):
            state = cast_state(fn, self.device, self.dtype)
            return torch.func.functional_call(fn, state, x.to(self.device, self.dtype))
        values = fn(x.to(weights.device, weights.dtype))
        return values.to(x.device) if torch.is_tensor(values) else values

    def _evaluate(self, x: Tensor) -> Tensor:
        """The values (..., n, M) of the members in use: checked, and warped if there is a warp."""
        values = self._call(x)
        if not torch.is_tensor(values):
            raise TypeError(f"fn must return a tensor, got {type(values).__name__}.")
        if values.dim() < x.dim() or values.shape[-2] != x.shape[-2] or values.shape[-1] < 2:
            raise ValueError(
                "fn must map positions (..., n, d) to at least two members, (..., n, M). It "
                f"turned {tuple(x.shape)} into {tuple(values.shape)}."
            )
        if not values.isfinite().all():
            *_, point, member = (~values.isfinite()).nonzero()[0].tolist()
            raise OutOfDomainError(
                f"fn returned NaN or infinity for member {member} at point {point}.",
                on_host(summed_to((~values.isfinite()).sum(-1), x.shape[:-1]) > 0),
                "Drop the others, or correct fn.",
            )
        values = to_work(values if self._members is None else values[..., self._members])
        if (warp := self._variable.warp) is None:
            return values
        warp.check(values.detach(), "The values of fn", "Clip them, or move the bound.")
        return warp.forward(values)

    def at(self, x: Tensor, *, clamp: bool = False) -> EnsembleAtPoints:
        refuse_tracing()
        x = x.to(self.device) if self.layout.has_nodes else x
        values = self._evaluate(x)
        # Centring about the first member keeps a value that all members share exact.
        shifted = values - values[..., :1]
        shift = shifted.mean(-1, keepdim=True)
        features = (shifted - shift) / math.sqrt(values.shape[-1] - 1)
        return HeldAtPoints(x, values[..., 0] + shift[..., 0], features)

    def node_blocks(self, numbers_each: int) -> Iterator[EnsembleAtPoints]:
        points = self._variable.points
        return (self.at(points[rows]) for rows in blocks(len(points), numbers_each, self.device))

    def converted(self, device: torch.device, dtype: torch.dtype) -> Source:
        layout = Layout([self._variable.to(device, dtype)])
        return self._replace(_was_converted=True, device=device, dtype=dtype, layout=layout)

    def of_members(self, levels: list[list[int]]) -> Source:
        runs = self.runs[0].select(levels[0])
        return self._replace(_members=list(runs.kept), runs=(runs,))

    def __deepcopy__(self, memo: dict) -> Source:
        return self._replace(_fn=copy.deepcopy(self._fn, memo)) if self.networks() else self
