"""Telling when a derivative is being taken, in any of the ways that torch offers.

`requires_grad` knows only of reverse mode outside `torch.func`. A shortcut that trusts it gives
zero under `jvp` and `jacfwd`.
"""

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
    tensor = tensor.detach()
    while _functorch.is_functorch_wrapped_tensor(tensor):
        if _functorch.is_batchedtensor(tensor):
            raise NotImplementedError(
                "vmap cannot run over positions, which are looked up by value. Pass them with a "
                "batch dimension, as (..., n, d)."
            )
        tensor = _functorch.get_unwrapped(tensor)
    with outside_transforms():
        return tensor.detach()


def refuse_tracing() -> None:
    if torch.jit.is_tracing():
        raise RuntimeError(
            "A model on an ensemble cannot be traced: which nodes it reads, and whether a position "
            "is valid, depend on values that a trace would freeze. Call the model itself, and "
            "store it with save() or state_dict()."
        )
