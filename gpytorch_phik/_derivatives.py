"""Telling when a derivative is being taken, in any of the ways that torch offers.

`requires_grad` knows only of reverse mode outside `torch.func`. A shortcut that trusts it gives
zero under `jvp` and `jacfwd`.
"""

import math
from contextlib import AbstractContextManager

import torch
from torch import Tensor
from torch._C import _functorch
from torch.autograd import forward_ad


def in_transform() -> bool:
    """Whether this runs inside forward mode or a `torch.func` transform."""
    return forward_ad._current_level >= 0 or _functorch.peek_interpreter_stack() is not None


def transformed(tensor: Tensor) -> bool:
    """Whether the tensor may carry a derivative of forward mode or of `torch.func`."""
    return in_transform() and (
        _functorch.is_functorch_wrapped_tensor(tensor)
        or forward_ad.unpack_dual(tensor).tangent is not None
    )


def tracked(tensor: Tensor) -> bool:
    """Whether the tensor may carry a derivative of any kind."""
    return tensor.requires_grad or transformed(tensor)


def outside_transforms() -> AbstractContextManager:
    """A context whose tensors are ordinary ones, which NumPy can read and a cache can keep."""
    return torch._C._DisableFuncTorch()


def plain(tensor: Tensor) -> Tensor:
    """The tensor's values, without a derivative and outside every transform."""
    with outside_transforms():
        return _unwrapped(tensor)[0].detach()


def derivative_order(tensor: Tensor) -> float:
    """At most how many times a result can be differentiated with respect to the tensor."""
    inner, transforms = _unwrapped(tensor)
    with outside_transforms():
        dual = forward_ad.unpack_dual(inner).tangent is not None
    return math.inf if inner.requires_grad else transforms + dual


def _unwrapped(tensor: Tensor) -> tuple[Tensor, int]:
    transforms = 0
    while _functorch.is_functorch_wrapped_tensor(tensor):
        if _functorch.is_batchedtensor(tensor):
            raise NotImplementedError(
                "vmap cannot run over positions, which are looked up by value. Pass them with a "
                "batch dimension, as (..., n, d)."
            )
        tensor, transforms = _functorch.get_unwrapped(tensor), transforms + 1
    return tensor, transforms


def refuse_tracing() -> None:
    if torch.jit.is_tracing():
        raise RuntimeError(
            "A model on an ensemble cannot be traced: which nodes it reads, and whether a position "
            "is valid, depend on values that a trace would freeze. Call the model itself, and "
            "store it with save() or state_dict()."
        )
