"""Members that are given as a function of position."""

import copy
import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor
from torch.nn import Module

from .._derivatives import refuse_tracing
from .._limits import blocks
from .._tensors import cast_state, readable, to_work
from ..domains import Domain, Points
from .base import Ensemble
from .probe import HeldProbe, Probe


class FunctionEnsemble(Ensemble):
    """`fn` maps positions (..., n, d) to the members' values (..., n, M).

    `points`, if given, stand in for nodes. `reference` points only set the scale of the field and
    the extent of the domain; the plug-in takes them from the first inputs it sees. A module is
    never copied for a cast or a move, so that gradients keep reaching the user's own parameters.
    """

    def __init__(self, fn: Callable[[Tensor], Tensor], points: Tensor | None = None) -> None:
        if not callable(fn):
            raise TypeError(f"fn must be callable, got {type(fn).__name__}.")
        self._fn = fn
        self._picked: list[int] | None = None  # the members in use, if not all
        self._cast = False  # whether the dtype and the device were asked for
        self._closure = False  # whether it is no module, and yet has something to train
        self._batch_shape = torch.Size()
        own = self._module_tensor() if points is None else points
        self._dtype = torch.get_default_dtype() if own is None else own.dtype
        self._device = torch.device("cpu") if own is None else own.device
        if points is not None:
            self._domain = Points(points, method="nearest")
            self._refer_to(points.detach().clone())

    def _refer_to(self, x: Tensor) -> None:
        self._reference = x
        with torch.enable_grad():
            values = self._evaluate(x[:2].clone())
        self._members, self._batch_shape = (values.shape[-1],), values.shape[:-2]
        self._closure = values.requires_grad and not self._networks()

    def _networks(self) -> list[Module]:
        owner = getattr(self._fn, "__self__", self._fn)  # a module's method stands for it
        return [owner] if isinstance(owner, Module) else []

    def _parameters(self) -> list[Tensor]:
        if self._closure:  # its values at a few points change when its parameters do
            points = self._known_points()
            return [self._evaluate(points[:: len(points) // 16 + 1].clone())]
        return [t for module in self._networks() for t in (*module.parameters(), *module.buffers())]

    def _module_tensor(self) -> Tensor | None:
        """A floating-point parameter or buffer of `fn`, if it is a module that has one."""
        tensors = self._parameters() if self._networks() else []
        return next((tensor for tensor in tensors if tensor.is_floating_point()), None)

    def _anchored(self, x: Tensor, *, again: bool = False) -> Ensemble:
        settled = self._domain if again else self._reference
        if settled is not None or not x.numel():
            return self
        anchored = self._replace(_device=x.device)
        anchored._refer_to(x.detach().reshape(-1, x.shape[-1]).clone())
        return anchored

    def _known_points(self) -> Tensor:
        if self._reference is None:
            raise ValueError(
                "This ensemble is a function and has seen no positions yet, so its size and scale "
                "are unknown. Build it with Ensemble.from_function(fn, points=...)."
            )
        return self._reference

    @property
    def dim(self) -> int | None:
        return None if self._domain is None else self._domain.dim

    @property
    def rank(self) -> int:
        self._known_points()
        return self._members[0]

    @property
    def batch_shape(self) -> torch.Size:
        return self._batch_shape

    @property
    def dtype(self) -> torch.dtype:
        return self._dtype

    @property
    def device(self) -> torch.device:
        return self._device

    @property
    def _scale_is_free(self) -> bool:
        return self._domain is not None

    def _result_dtype(self, x: Tensor) -> torch.dtype:
        return torch.promote_types(self.dtype, x.dtype)

    def _called(self, x: Tensor) -> Tensor:
        fn, own = self._fn, self._module_tensor()
        if own is None:
            return fn(x.to(self._result_dtype(x)))
        if self._cast and isinstance(fn, Module) and not isinstance(fn, torch.jit.ScriptModule):
            state = cast_state(fn, self.device, self.dtype)
            return torch.func.functional_call(fn, state, x.to(self.dtype))
        return fn(x.to(own.dtype))

    def _evaluate(self, x: Tensor) -> Tensor:
        values = self._called(x)
        if not torch.is_tensor(values):
            raise TypeError(f"fn must return a tensor, got {type(values).__name__}.")
        if values.dim() < x.dim() or values.shape[-2] != x.shape[-2] or values.shape[-1] < 2:
            raise ValueError(
                "fn must map positions (..., n, d) to at least two members, (..., n, M). It "
                f"turned {tuple(x.shape)} into {tuple(values.shape)}."
            )
        if readable(values) and not values.isfinite().all():
            *_, point, member = (~values.isfinite()).nonzero()[0].tolist()
            raise ValueError(f"fn returned NaN or infinity for member {member} at point {point}.")
        return to_work(values if self._picked is None else values[..., self._picked])

    def _at(self, x: Tensor, *, clamp: bool = False) -> Probe:
        refuse_tracing()
        values = self._evaluate(x)
        shifted = values - values[..., :1]
        shift = shifted.mean(-1, keepdim=True)
        features = (shifted - shift) / math.sqrt(values.shape[-1] - 1)
        return HeldProbe(x, values[..., 0] + shift[..., 0], features)

    def _node_blocks(self, numbers_each: int) -> Iterator[Probe]:
        points = self._known_points()
        return (self._at(points[rows]) for rows in blocks(len(points), numbers_each))

    def _frame(self) -> Domain:
        if self._domain is not None:
            return self._domain
        return Points(torch.unique(self._known_points(), dim=0), method="nearest")

    def _converted(self, device: torch.device, dtype: torch.dtype) -> Ensemble:
        return self._replace(
            _cast=True,
            _device=device,
            _dtype=dtype,
            _domain=None if self._domain is None else self._domain.to(device),
            _reference=None if self._reference is None else self._reference.to(device, dtype),
        )

    def _of_members(self, levels: list[list[int]]) -> Ensemble:
        runs = self._runs[0].select(levels[0])
        members = (len(runs.kept),)
        return self._replace(_picked=list(runs.kept), _members=members, _known_runs=(runs,))

    def _indexed(self, batch_shape: torch.Size, index: tuple) -> Ensemble:
        raise TypeError("A batched function cannot be indexed; build one ensemble per scenario.")

    def _copied(self, memo: dict) -> Ensemble:
        return self._replace(_fn=copy.deepcopy(self._fn, memo))
