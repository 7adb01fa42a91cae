"""Helpers for tensors: the working precision, conversion, shapes, comparison and arithmetic."""

import math
import operator
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, reduce, wraps
from types import SimpleNamespace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual
from torch.nn import Module

from ._derivatives import needs_derivative, tracked

_Value = TypeVar("_Value")
LOG2E = math.log2(math.e)  # exp(x) = 2 ** (LOG2E * x)
_PANEL = 2048  # columns of a wide float32 product that one thread takes at a time


def work_dtype(device: torch.device) -> torch.dtype:
    """float64 wherever the device has it."""
    return torch.float32 if device.type == "mps" else torch.float64


def to_work(tensor: Tensor) -> Tensor:
    """The tensor in the working precision of its device."""
    return tensor.to(work_dtype(tensor.device))


def free_to_read(tensor: Tensor) -> bool:
    """Whether a shortcut may look at the values. Waiting for a GPU would undo the gain."""
    return tensor.is_cpu


def as_array(data: Any, name: str) -> np.ndarray:
    """A native-endian float32 or float64 array with NaN where `data` is masked.

    The result may share memory with `data`, so it must not be written to.
    """
    try:
        if isinstance(data, list | tuple) and any(np.ma.isMaskedArray(row) for row in data):
            data = np.ma.stack(data)
        elif not isinstance(data, np.ndarray) and hasattr(data, "set_auto_mask"):
            data = data[...]  # a netCDF4 variable shows its mask only when indexed
        array = np.asanyarray(data)
        if array.dtype.kind == "O":
            array = _without_pandas_gaps(array).astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from error
    if array.dtype.kind not in "fiub":
        raise TypeError(f"{name} must hold real numbers, got dtype {array.dtype}.")
    single = array.dtype.kind == "f" and array.dtype.itemsize <= 4
    array = array.astype(np.float32 if single else np.float64, copy=False)
    return np.asarray(np.ma.filled(array, np.nan))


def _without_pandas_gaps(array: np.ndarray) -> np.ndarray:
    """An array of objects with NaN for pandas.NA, which only a user of pandas can have."""
    pandas = sys.modules.get("pandas")
    if pandas is None or not (gaps := pandas.isna(np.asarray(array))).any():
        return array
    array = array.copy()
    array[gaps] = np.nan
    return array


def _marked_writable(array: np.ndarray) -> np.ndarray:
    """The same memory. Torch warns of a read-only array, though nothing here writes to one."""
    if array.flags.writeable:
        return array
    interface = array.__array_interface__ | {"data": (array.ctypes.data, False)}
    return np.asarray(SimpleNamespace(__array_interface__=interface, kept_alive=array))


def as_tensor(data: Any, name: str, device: torch.device | None = None) -> Tensor:
    """A float32 or float64 tensor from an array, a tensor or a list. Integers become float64.

    The result may share memory with `data`, so it must not be written to.
    """
    if isinstance(data, list | tuple) and data and all(torch.is_tensor(row) for row in data):
        if len({row.shape for row in data}) > 1:
            raise ValueError(f"{name} must be rectangular, but its entries differ in shape.")
        data = torch.stack(list(data))
    if not torch.is_tensor(data):
        array = as_array(data, name)
        if any(step < 0 or step % array.itemsize for step in array.strides):
            array = array.copy()
        data = torch.from_numpy(_marked_writable(array))
    if data.is_complex():
        raise TypeError(f"{name} must hold real numbers, got dtype {data.dtype}.")
    if not data.is_floating_point():
        data = to_work(data)
    elif data.dtype not in (torch.float32, torch.float64):
        data = data.float()
    if device is None:
        return data
    return data.to(device, work_dtype(device) if data.dtype == torch.float64 else data.dtype)


def as_constant(data: Any, name: str, remedy: str, device: torch.device | None = None) -> Tensor:
    """`as_tensor` for data to which no gradient can flow back. If they ask for one, it raises."""
    tensor = as_tensor(data, name, device)
    if (tensor.requires_grad and torch.is_grad_enabled()) or unpack_dual(
        tensor
    ).tangent is not None:
        raise ValueError(
            f"{name} must not require a gradient, since none would flow back. Call .detach() "
            f"first, or {remedy}."
        )
    return tensor.detach()


def cast_state(module: Module, device: torch.device, dtype: torch.dtype) -> dict[str, Tensor]:
    """The module's tensors that a cast would change, cast with gradients, for `functional_call`."""
    return {
        name: cast
        for name, tensor in (*module.named_parameters(), *module.named_buffers())
        if (cast := tensor.to(device, dtype if tensor.is_floating_point() else None)) is not tensor
    }


def listing(items: Iterable[object], most: int = 8) -> str:
    """The first few items as text, for an error message."""
    every = list(items)
    text = ", ".join(str(item) for item in every[:most])
    return text if len(every) <= most else f"{text} and {len(every) - most} more"


def brief(values: Tensor) -> str:
    """One number, or the range of several. NaN is left out."""
    if values.isnan().all():
        return "?"
    low, high = (f"{float(end):.3g}" for end in values.detach()[~values.isnan()].aminmax())
    return low if low == high else f"{low} to {high}"


def broadcast(*shapes: Sequence[int]) -> torch.Size:
    """`torch.broadcast_shapes`, without its slow import of SymPy."""
    try:
        return torch.Size(np.broadcast_shapes(*map(tuple, shapes)))
    except ValueError as error:
        raise RuntimeError(f"Batch dimensions do not broadcast: {error}") from None


def empty(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """An uninitialised tensor for a large result.

    NumPy asks Linux for huge pages and torch does not, which makes the first write to a large
    block of NumPy's memory about three times faster.
    """
    if device.type == "cpu" and dtype in (torch.float32, torch.float64):
        return torch.from_numpy(np.empty(shape, "f4" if dtype == torch.float32 else "f8"))
    return torch.empty(shape, dtype=dtype, device=device)


def rows_of(matrix: Tensor, rows: Tensor) -> Tensor:
    """`matrix[..., rows, :]` for row numbers from zero up, in a contiguous tensor."""
    if not matrix.is_contiguous():  # index_select would first copy all of it
        return matrix[..., rows, :].contiguous()
    return matrix.index_select(-2, rows.flatten()).unflatten(-2, rows.shape)


def submatrices(matrix: Tensor, rows: Tensor) -> Tensor:
    """`matrix` (..., N, N) at `rows` (..., g) and the same columns: (..., g, g)."""
    entries = (rows.unsqueeze(-1) * matrix.shape[-1] + rows.unsqueeze(-2)).flatten(-2)
    if matrix.dim() == 2:  # the gradient of a gather would hold a matrix for each set of rows
        picked = rows_of(matrix.reshape(-1, 1), entries)[..., 0]
    else:
        batch = broadcast(matrix.shape[:-2], rows.shape[:-1])
        picked = matrix.flatten(-2).expand(*batch, -1).gather(-1, entries.expand(*batch, -1))
    return picked.unflatten(-1, (rows.shape[-1], rows.shape[-1]))


def product(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right` for matrices, without the copies that matmul makes to broadcast a batch."""
    if left.dim() > 2 or right.dim() > 2:
        return torch.einsum("...ij,...jk->...ik", left, right)
    rows, width = len(left), right.shape[1]
    if rows > 8 and rows % 4 and width >= 1024 and len(right):
        # BLAS works on tiles of four rows and is slow on an incomplete one, so pad with zeros.
        return product(torch.nn.functional.pad(left, (0, 0, 0, -rows % 4)), right)[:rows]
    if right.is_cpu and right.dtype == torch.float32 and 8 < rows <= 128 and width >= 4 * _PANEL:
        # BLAS would divide the few rows among its threads, each of which would read all of `right`.
        # As a batch of panels of columns, each part of `right` is read once.
        even = width - width % _PANEL
        panels = right[:, :even].unflatten(1, (even // _PANEL, _PANEL)).transpose(0, 1)
        parts = left.expand(len(panels), -1, -1) @ panels
        return torch.cat([*parts, left @ right[:, even:]], dim=1)
    return left @ right


def compact(tensor: Tensor, event_dims: int) -> Tensor:
    """The tensor without the batch dimensions along which it was merely expanded."""
    for dim in range(tensor.dim() - event_dims):
        if tensor.stride(dim) == 0 and tensor.shape[dim] > 1 and not tracked(tensor):
            tensor = tensor.narrow(dim, 0, 1)
    while tensor.dim() > event_dims and tensor.shape[0] == 1:
        tensor = tensor[0]
    return tensor


def distinct(tensor: Tensor, event_dims: int) -> Tensor:
    """The tensor without the batch dimensions along which its values repeat.

    Unlike `compact` it compares values, and so waits for the device. If a derivative is being
    taken, all elements stay: each needs its own, even where their values are equal.
    """
    if needs_derivative(tensor):
        return compact(tensor, event_dims)
    tensor = compact(tensor.detach(), event_dims)
    for dim, size in enumerate(tensor.shape[: tensor.dim() - event_dims]):
        first = tensor.narrow(dim, 0, min(size, 1))
        if size > 1 and torch.equal(tensor, first.expand_as(tensor)):
            tensor = first
    return compact(tensor, event_dims)


def join(first: Tensor, second: Tensor, event_dims: int) -> Tensor:
    """Both tensors concatenated along their first event dimension, with the batches broadcast."""
    batch = broadcast(first.shape[:-event_dims], second.shape[:-event_dims])
    parts = [part.expand(*batch, *part.shape[-event_dims:]) for part in (first, second)]
    return torch.cat(parts, dim=-event_dims)


def summed_to(values: Tensor, shape: Sequence[int]) -> Tensor:
    """`values` summed down to `shape`, over the dimensions along which `shape` would broadcast."""
    return values.expand(broadcast(values.shape, shape)).sum_to_size(shape)


def nanmedian(values: Tensor, dim: int) -> Tensor:
    """The lower median of the values that are not NaN, along `dim`, which is kept.

    torch's own also gives indices, which CUDA refuses under `use_deterministic_algorithms`.
    """
    count = (~values.isnan()).sum(dim, keepdim=True)
    return values.sort(dim).values.gather(dim, (count - 1).clamp_min(0) // 2)  # NaN sorts last


def spread_of(variance: Tensor) -> Tensor:
    """The square root, with a gradient of zero at zero, where that of sqrt would lead to NaN."""
    positive = variance > 0
    return torch.where(positive, variance, 1.0).sqrt() * positive


def decay(exponent: Tensor) -> Tensor:
    """2 ** exponent for a negative exponent, which is faster than exp; see LOG2E.

    The exponent is clamped, because arithmetic on the subnormal numbers of a far tail is slow.
    """
    return exponent.clamp_min(-140 if exponent.dtype == torch.float64 else -36).exp2_()


def squared_distance(a: Tensor, b: Tensor) -> Tensor:
    """The squared Euclidean distance between points (..., d) that broadcast.

    Summing a column at a time needs little memory, and avoids the cancellation of a^2 - 2ab + b^2.
    """
    total = (a[..., 0] - b[..., 0]).square()
    for column in range(1, a.shape[-1]):
        step = a[..., column] - b[..., column]
        total = torch.addcmul(total, step, step)
    return total


def identical(first: Sequence[Tensor], second: Sequence[Tensor]) -> bool:
    """Whether two lists of tensors agree in shape, dtype, device and every value, NaN included.

    It waits for a device only once.
    """
    return bool(all_identical(first, second))


def all_true(flags: Sequence[Tensor | bool]) -> bool:
    """Whether all are true, with one wait for the device."""
    return bool(reduce(operator.and_, flags, True))


def all_identical(first: Sequence[Tensor], second: Sequence[Tensor]) -> Tensor | bool:
    """The answer of `identical`, possibly as a tensor, so without waiting for the device."""
    kinds = [[(t.shape, t.dtype, t.device) for t in side] for side in (first, second)]
    if kinds[0] != kinds[1]:
        return False
    groups: dict[tuple[torch.device, torch.dtype], list[tuple[Tensor, Tensor]]] = {}
    for a, b in zip(first, second, strict=True):
        if a is not b:
            groups.setdefault((a.device, a.dtype), []).append((a, b))
    same: Tensor | bool = True
    with torch.no_grad():
        for pairs in groups.values():
            a, b = (torch.cat([t.flatten() for t in side]) for side in zip(*pairs, strict=True))
            same = ((a == b) | (a.isnan() & b.isnan())).all() & same
    return same


@contextmanager
def outside_inference_mode() -> Iterator[None]:
    """Tensors made in here can be changed and differentiated later. The gradient mode stays."""
    gradients = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(gradients):
        yield


def cached_with_gradients(compute: Callable[[Any], _Value]) -> cached_property[_Value]:
    """A cached property that suits later callers, whatever gradient mode the first one was in."""

    @wraps(compute)
    def with_gradients(self: Any) -> _Value:
        with torch.inference_mode(False), torch.enable_grad():
            return compute(self)

    return cached_property(with_gradients)
