"""How much memory one step may take, and how work is cut into blocks."""

import math
import os
from collections.abc import Iterator

import torch

LIMIT_VARIABLE = "GPYTORCH_PHIK_MAX_GIB"
_DEFAULT_GIB = 16.0
_CACHE_BYTES = 2**23  # so much stays in a processor's cache between the passes over a block
_MEMORY_SHARE = 1 / 32  # small, since a step's temporaries may be ten times what its caller counts


class SizeLimitError(MemoryError, ValueError):
    """A request was refused before it could exhaust the memory."""


def _limit_in_gib() -> float:
    setting = os.environ.get(LIMIT_VARIABLE, _DEFAULT_GIB)
    try:
        return float(setting)
    except ValueError:
        raise ValueError(f"{LIMIT_VARIABLE} must be a number of GiB, got {setting!r}.") from None


def check_size(shape: tuple[int, ...], what: str, remedy: str) -> None:
    """Refuse a request whose float64 arrays, of `shape` in all, would pass the limit."""
    needed, limit = 8 * math.prod(shape) / 2**30, _limit_in_gib()
    if needed > limit:
        raise SizeLimitError(
            f"{what} would need about {needed:,.1f} GiB of memory, and the limit is {limit:g} GiB. "
            f"{remedy} On a larger machine, set the environment variable {LIMIT_VARIABLE}."
        )


def check_dense(shape: tuple[int, ...]) -> None:
    """`check_size` for a dense covariance matrix."""
    check_size(
        shape,
        f"A dense covariance of shape {tuple(shape)}",
        "Ask for the variance or for fewer points; PhIKGP.sample() needs no such matrix.",
    )


def per_block(numbers_each: int, device: torch.device) -> int:
    """How many items to take at once, if each needs room for `numbers_each` float64 numbers.

    A CPU waits for its memory, so there a block fits in the cache. A GPU waits for the host to
    launch each operation, so there a block is large: a share of the memory, or of the size limit
    if that is less. It is a share of all the memory and not of what is free, so that a result's
    rounding does not depend on other work.
    """
    room: float = _CACHE_BYTES
    if device.type != "cpu":
        memory = _DEFAULT_GIB * 2**30
        if device.type == "cuda":
            memory = torch.cuda.get_device_properties(device).total_memory
        room = _MEMORY_SHARE * min(memory, _limit_in_gib() * 2**30)
    return max(int(room) // (8 * max(numbers_each, 1)), 1)


def blocks(count: int, numbers_each: int, device: torch.device) -> Iterator[slice]:
    """Slices that cover `count` points, `per_block` at a time. Multiples of 64 suit BLAS."""
    step = max(per_block(numbers_each, device) // 64, 1) * 64
    for start in range(0, max(count, 1), step):
        yield slice(start, min(start + step, count))
