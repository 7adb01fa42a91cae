"""The arguments of `sample` that say how many to draw, and from which random numbers."""

import numbers
from typing import Any

import torch


def check_count(n: Any) -> None:
    if not isinstance(n, numbers.Integral) or n < 1:
        raise ValueError(f"n must be a whole number of samples, at least 1, got {n!r}.")


def as_generator(generator: Any, seed: Any, device: torch.device) -> torch.Generator | None:
    if seed is not None and generator is not None:
        raise ValueError("Give either seed or generator, not both.")
    if seed is None and (generator is None or isinstance(generator, torch.Generator)):
        return generator
    seed = generator if seed is None else seed
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral):
        raise TypeError(f"Expected a whole number as seed or a torch.Generator, got {seed!r}.")
    return torch.Generator(device).manual_seed(int(seed))
