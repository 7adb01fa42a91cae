"""Members that are given as a function of position."""

import copy
import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from .._limits import blocks
from .._tensors import readable, to_work
from ..domains import Domain, Points
from .base import Ensemble
from .probe import HeldProbe, Probe


class FunctionEnsemble(Ensemble):
    """`fn` maps positions (..., n, d) to the members' values (..., n, M).

    `points`, if given, stand in for nodes. `reference` points only set the scale of the field and
    the extent of the domain; the plug-in takes them from the first inputs it sees.
    """

    def __init__(self, fn: Callable[[Tensor], Tensor], points: Tensor | None = None) -> None:
        if not callable(fn):
            raise TypeError(f"fn must be callable, got {type(fn).__name__}.")
        self._fn = fn
        self._batch_shape = torch.Size()
        own = _module_tensor(fn) if points is None else points
        self._dtype = torch.get_default_dtype() if own is None else own.dtype
        self._device = torch.device("cpu") if own is None else own.device
        if points is not None:
            self._domain = Points(points, method="nearest")
            self._refer_to(points.detach().clone())

    def _refer_to(self, x: Tensor) -> None:
        self._reference = x
        with torch.no_grad():
            values = self._evaluate(x[:2])
        self._members, self._batch_shape = (values.shape[-1],), values.shape[:-2]

    def _parameters(self) -> list[Tensor]:
        fn = self._fn
        return [*fn.parameters(), *fn.buffers()] if isinstance(fn, torch.nn.Module) else []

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

    def _evaluate(self, x: Tensor) -> Tensor:
        own = _module_tensor(self._fn)
        values = self._fn(x.to(self._result_dtype(x) if own is None else own.dtype))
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
        return to_work(values)

    def _at(self, x: Tensor, *, clamp: bool = False) -> Probe:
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
        fn = self._fn
        if isinstance(fn, torch.nn.Module) and _module_tensor(fn) is not None:
            fn = copy.deepcopy(fn).to(device, dtype)
        return self._replace(
            _fn=fn,
            _device=device,
            _dtype=dtype,
            _domain=None if self._domain is None else self._domain.to(device),
            _reference=None if self._reference is None else self._reference.to(device, dtype),
        )

    def _indexed(self, batch_shape: torch.Size, index: tuple) -> Ensemble:
        raise TypeError("A batched function cannot be indexed; build one ensemble per scenario.")


def _module_tensor(fn: object) -> Tensor | None:
    """A floating-point parameter or buffer of `fn`, if it is a module that has one."""
    if not isinstance(fn, torch.nn.Module):
        return None
    return next((t for t in (*fn.parameters(), *fn.buffers()) if t.is_floating_point()), None)
