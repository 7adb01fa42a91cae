"""The powers that `warp()` chose for a source's variables. A saved state may need others."""

from collections.abc import Sequence

from ..base import Source
from .stack import Stack
from .warped import with_power


def chosen_powers(source: Source) -> list[float]:
    """Each variable's power, or zero if it has no warp or the user gave the power."""
    warps = (variable.warp for variable in source.layout.variables)
    return [warp.power if warp is not None and warp.chosen else 0.0 for warp in warps]


def with_powers(source: Source, powers: Sequence[float]) -> Source:
    """The source with `powers` in place of its `chosen_powers`. It must not be truncated."""
    parts = [
        with_power(part, new) if old and new and new != old else part
        for part, old, new in zip(source.parts, chosen_powers(source), powers, strict=True)
    ]
    names = source.layout.names
    return Stack(dict(zip(names, parts, strict=True))) if names else parts[0]
