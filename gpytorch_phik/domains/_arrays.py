"""Small helpers for the coordinate arrays that domains keep on the host."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._tensors import as_tensor, listing


def host(tensor: Tensor) -> np.ndarray:
    """The values as a float64 array, which must not be written to."""
    return tensor.detach().cpu().double().numpy()


def read_coordinates(data: Any, name: str) -> tuple[np.ndarray, float, torch.device]:
    """A float64 copy of `data`, the precision in which it was given, and its device."""
    tensor = as_tensor(data, name)
    return np.array(host(tensor), order="C"), torch.finfo(tensor.dtype).eps, tensor.device


def check_finite(array: np.ndarray, name: str) -> None:
    """Raises a ValueError that lists the rows of `array` that are not finite."""
    bad = np.flatnonzero(~np.isfinite(array).reshape(len(array), -1).all(1))
    if len(bad):
        raise ValueError(
            f"{name} must be finite, but is NaN, infinite or masked at {listing(bad)}."
        )


def check_node_numbers(
    blocks: list[np.ndarray], count: int, name: str, padding: bool = False
) -> None:
    """Checks that the blocks (C, k) hold node numbers below `count`, or with `padding` also -1."""
    least = -1 if padding else 0
    wrong = np.concatenate([((b < least) | (b >= count) | (b != b.round())).any(1) for b in blocks])
    if wrong.any():
        numbers = np.concatenate([b[b != -1] if padding else b.ravel() for b in blocks])
        one_based = numbers.min() >= 1 and numbers.max() == count
        raise ValueError(
            f"{name} must hold whole node numbers from 0 to {count - 1}"
            f"{', or -1 as padding' if padding else ''}, but {name} "
            f"{listing(np.flatnonzero(wrong))} do not: the numbers run from {numbers.min():.10g} "
            f"to {numbers.max():.10g}. "
            + ("They look one-based: subtract 1." if one_based else "Check that they index nodes.")
        )


def in_given_dtype(array: np.ndarray, eps: float) -> np.ndarray:
    """A copy of the coordinates in their original dtype, which its machine epsilon identifies."""
    return array.astype(np.float32 if eps > 1e-10 else np.float64)


def within_rounding(offset: Tensor, x: Tensor, width: Tensor, eps: Any, slack: Any) -> Tensor:
    """Whether x, which lies at `offset` from a node, differs from that node by rounding alone.

    `width` is the distance to the next node. Two tolerances apply, and the larger one counts. The
    first is the domain's `slack`, capped at a thousandth of `width`, because on a graded grid it
    can exceed the finest cells. The second is the last digit of x, capped at a twentieth of
    `width`.
    """
    last_digit = torch.minimum(eps * x.abs(), 0.05 * width)
    return offset.abs() <= torch.maximum((1e-3 * width).clamp(max=slack), last_digit)


def typical_width(corners: np.ndarray) -> np.ndarray:
    """(d,): a generous width along each column, for cells with these corners (C, k, d).

    The widest cell alone would mislead. One at a pole, or stretched over land, can span half the
    globe.
    """
    widths = np.ptp(corners, axis=1)
    return np.minimum(widths.max(0), 2 * np.quantile(widths, 0.95, axis=0))


def describe_point(x: Tensor, batch: torch.Size, chosen: Tensor) -> str:
    """For an error message: the first `chosen` row of x (n, d), with its index in shape `batch`."""
    row = int(chosen.nonzero()[0])
    index = tuple(int(i) for i in np.unravel_index(row, tuple(batch)))
    values = ", ".join(f"{value:.10g}" for value in x[row].tolist())
    return f"point {index[0] if len(index) == 1 else index} at ({values})"


def same_state(a: dict[str, Any], b: dict[str, Any]) -> bool:
    """Whether two states are equal, with arrays compared in the coarser of their dtypes."""

    def same(u: Any, v: Any) -> bool:
        if not isinstance(u, np.ndarray):
            return bool(u == v)
        dtype = min(u.dtype, v.dtype, key=lambda dtype: dtype.itemsize)
        return np.array_equal(u.astype(dtype), v.astype(dtype), equal_nan=True)

    return a.keys() == b.keys() and all(same(a[key], b[key]) for key in a)
