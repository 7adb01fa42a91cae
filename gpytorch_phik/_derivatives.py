"""Telling when a derivative is being taken, in any of the ways that torch offers.

`requires_grad` knows only of reverse mode outside `torch.func`. A shortcut that trusts it gives
zero under `jvp` and `jacfwd`.
"""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from ._private_api import (
    in_forward_mode,
    in_func_transform,
    is_func_wrapper,
    is_vmap_wrapper,
    leaf_of,
    unwrap_once,
    without_func_transforms,
)


def in_transform() -> bool:
    """Whether this runs inside forward mode or a `torch.func` transform."""
    return in_forward_mode() or in_func_transform()


def values_suffice() -> bool:
    """Whether no derivative of any kind can be taken here, so that work may be done in place."""
    return not (torch.is_grad_enabled() or in_transform())


def transformed(tensor: Tensor) -> bool:
    """Whether the tensor may carry a derivative of forward mode or of `torch.func`."""
    return in_transform() and (
        is_func_wrapper(tensor) or forward_ad.unpack_dual(tensor).tangent is not None
    )


def tracked(tensor: Tensor) -> bool:
    """Whether the tensor may carry a derivative of any kind."""
    return tensor.requires_grad or transformed(tensor)


def needs_derivative(tensor: Tensor) -> bool:
    """Whether what is computed from the tensor now must carry its derivative on."""
    return (tensor.requires_grad and torch.is_grad_enabled()) or transformed(tensor)


def same_derivatives(a: Tensor, b: Tensor) -> bool:
    """Whether two tensors of equal value depend on the same variables, with the same slopes.

    Equal values do not make one function: a learnable term may happen to be zero. Under forward
    mode or `torch.func` there is no graph to look at, so the answer is no.
    """
    if a is b or not (tracked(a) or tracked(b)):
        return True
    variables = _variables_of(a)
    if in_transform() or set(variables) != set(_variables_of(b)):
        return False
    with torch.enable_grad():
        a, b = torch.broadcast_tensors(a, b)
    # Unequal weights, so that slopes which differ do not cancel in the sum.
    weights = torch.arange(1, a.numel() + 1, device=a.device).to(a).sqrt().view(a.shape)
    first, second = (
        torch.autograd.grad(part, list(variables.values()), weights, retain_graph=True)
        for part in (a, b)
    )
    rounding = 100 * torch.finfo(a.dtype).eps
    return all(
        (u - v).norm() <= max(rounding, 100 * torch.finfo(u.dtype).eps) * u.norm()
        for u, v in zip(first, second, strict=True)
    )


def _variables_of(tensor: Tensor) -> dict[int, Tensor]:
    """The leaves of the tensor's graph that need a gradient, by their id."""
    if tensor.grad_fn is None:
        return {id(tensor): tensor} if tensor.requires_grad else {}
    nodes, waiting = {tensor.grad_fn}, [tensor.grad_fn]
    while waiting:
        earlier = {node for node, _ in waiting.pop().next_functions if node is not None} - nodes
        nodes |= earlier
        waiting += earlier
    return {id(leaf): leaf for leaf in map(leaf_of, nodes) if leaf is not None}


def through_autograd(
    formula: Callable[..., Tensor], inputs: Sequence[Tensor], gradient: Tensor
) -> list[Tensor | None]:
    """The backward pass of `formula(*inputs)`, such that it can be differentiated in turn.

    A closed form for a gradient saves many passes over memory, but holds for the first order
    alone. Its `backward` hands over to this if gradients are enabled, as under `create_graph`.
    """
    aliases = [part.view_as(part) for part in inputs]  # in case one input depends on another
    wanted = [part for part in aliases if part.requires_grad]
    found = iter(torch.autograd.grad(formula(*aliases), wanted, gradient, create_graph=True))
    return [next(found) if part.requires_grad else None for part in aliases]


def refusing_gradient(tensor: Tensor, reason: str) -> Tensor:
    """The same values. A backward pass that reaches them raises a RuntimeError of the `reason`."""

    def refuse(_: Tensor) -> None:
        raise RuntimeError(reason)

    if not (tensor.requires_grad and torch.is_grad_enabled()):
        return tensor
    alias = tensor.view_as(tensor)
    alias.register_hook(refuse)
    return alias


def outside_transforms() -> AbstractContextManager:
    """A context whose tensors are ordinary ones, which NumPy can read and a cache can keep."""
    return without_func_transforms()


def apart_from_transforms(work: Callable[[], object]) -> None:
    """Run `work` as if no `torch.func` transform were running, even if it takes derivatives itself.

    Transforms belong to their thread, so another thread is free of them.
    """
    if not in_func_transform():
        work()
        return
    with ThreadPoolExecutor(1) as pool:
        pool.submit(work).result()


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
    """The tensor without the wrappers of `torch.func`, and how many there were."""
    transforms = 0
    while is_func_wrapper(tensor):
        if is_vmap_wrapper(tensor):
            raise NotImplementedError(
                "vmap cannot run over positions, which are looked up by value. Pass them with a "
                "batch dimension, as (..., n, d)."
            )
        tensor, transforms = unwrap_once(tensor), transforms + 1
    return tensor, transforms


def outside_vmap(flags: Tensor) -> Tensor:
    """Flags of readings, such as their gaps, in a form on which code can branch under `vmap`."""
    return _SameForAll.apply(flags) if in_func_transform() else flags


class _SameForAll(torch.autograd.Function):
    """The identity. Under `vmap` it gives the flags that all the mapped elements share."""

    @staticmethod
    def forward(flags: Tensor) -> Tensor:
        return flags.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int], flags: Tensor) -> tuple[Tensor, None]:
        flags = outside_vmap(flags).movedim(in_dims[0], 0)
        if (flags != flags[0]).any():
            raise NotImplementedError(
                "vmap cannot run over sets of readings that are NaN or infinite at different "
                "sensors. Pass them with a batch dimension, as (..., N), which allows any gaps."
            )
        return flags[0], None


def refuse_tracing() -> None:
    """Raise an error if `torch.jit.trace` is running."""
    if torch.jit.is_tracing():
        raise RuntimeError(
            "A model on an ensemble cannot be traced: which nodes it reads, and whether a position "
            "is valid, depend on values that a trace would freeze. Call the model itself, and "
            "store it with save() or state_dict()."
        )


def on_host(tensor: Tensor) -> np.ndarray:
    """The values as a NumPy array, whatever derivative is being taken."""
    values = plain(tensor)
    with outside_transforms():
        return values.cpu().numpy()
