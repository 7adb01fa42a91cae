"""A source whose members are those of another, warped."""

import math
import numbers
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, cast

import torch
from torch import Tensor

from ..._limits import blocks
from ..._tensors import empty, listing
from ..at_points import EnsembleAtPoints
from ..base import Source
from ..function import Function
from ..multilevel.source import Multilevel
from ..stored.source import Stored
from ..stored.statistics import centre
from ..warp import Warp
from .stack import Stack

# Chooses a warp's power from the members (..., n, M) at a sample of nodes.
PowerChooser = Callable[[Tensor, Warp], float]
_ROUNDING = 1e-6  # a value may pass a bound by this share of the field's range
_NODES_FOR_POWER = 600


@torch.no_grad()
def warped(source: Source, lower: Any, upper: Any, power: Any, choose: PowerChooser) -> Source:
    """The source for `Ensemble.warp`. `choose` finds the power if none is given."""
    given = {"lower": lower, "upper": upper, "power": power}
    names = source.layout.names
    for key, value in given.items():
        if isinstance(value, Mapping) and not set(value) <= set(names):
            raise ValueError(
                f"{key} as a dict takes the variables of a stack "
                f"({listing(names) or 'there are none'}), got {listing(value)}."
            )
    if not isinstance(source, Stack):
        return _warp_variable(source, lower, upper, power, choose)
    parts = dict(zip(names, source.parts, strict=True))
    for name, part in parts.items():
        low, high, exponent = (v.get(name) if isinstance(v, Mapping) else v for v in given.values())
        try:
            if (low, high) != (None, None) or (isinstance(power, Mapping) and name in power):
                parts[name] = _warp_variable(part, low, high, exponent, choose)
        except ValueError as error:
            raise ValueError(f"In the variable {name!r}: {error}") from None
    return Stack(parts)


def _warp_variable(
    source: Source, lower: Any, upper: Any, power: Any, choose: PowerChooser
) -> Source:
    lower, upper, power = map(_number_or_none, ("lower", "upper", "power"), (lower, upper, power))
    if (lower, upper) == (None, None) or (None not in (lower, upper) and not lower < upper):
        raise ValueError(f"A warp needs a bound, and lower below upper, got {lower} and {upper}.")
    if power is not None and not 0 < power <= 1:
        raise ValueError(f"power must lie in (0, 1], such as 0.5, got {power}.")
    source.require_members("A warp", "Warp the runs and the readings yourself")
    if source.layout.variables[0].warp is not None:
        raise ValueError("The ensemble is warped already. Warp the original one.")
    if source.truncation or (len(source.runs) > 1 and not isinstance(source, Multilevel)):
        raise ValueError(
            "A warp needs the runs themselves, which a truncated ensemble, or a functional of a "
            "multilevel one, has lost. Warp first, then truncate."
        )
    source.layout.variables[0].nodal  # noqa: B018 (it raises for a function without points)
    levels = source.children if isinstance(source, Multilevel) else (source,)
    warp = Warp(lower, upper, power or 1.0)
    warp = replace(warp, slack=max(_slack(level, warp) for level in levels))
    for level in levels:
        for members in _every_member(level, warp):
            warp.check(members, "The runs", "Clip them, or move the bound.")
    if power is None:
        sample = _members(levels[0].sample(_NODES_FOR_POWER), warp, levels[0].dtype)
        warp = replace(warp, power=choose(sample, warp), chosen=True)
    if isinstance(source, Multilevel):
        return source.mapped(lambda level: _with_warp(level, warp))
    return _with_warp(source, warp)


@torch.no_grad()
def with_power(source: Source, power: float) -> Source:
    """A warped `source` of one variable, as it would be under another `power`."""
    if isinstance(source, Multilevel):
        return source.mapped(lambda level: with_power(level, power))
    return _with_warp(source, replace(cast(Warp, source.layout.variables[0].warp), power=power))


def _number_or_none(name: str, value: Any) -> Any:
    """A bound or a power as a float. An infinite bound is no bound, and gives None."""
    value = value.item() if getattr(value, "ndim", None) == 0 else value
    if value is None or value == {"lower": -math.inf, "upper": math.inf}.get(name):
        return None
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number or None, got {value!r}.")
    return float(value)


def _slack(source: Source, warp: Warp) -> float:
    """How far past a bound a value of this field may lie through rounding alone."""
    (mean, variance), valid = source.node_statistics(), ~source.mask().flatten()
    bound = warp.upper if warp.lower is None else warp.lower
    size = ((mean - (bound or 0.0)).abs() + 3 * variance.sqrt())[..., valid].max()
    ends = max(abs(warp.lower or 0.0), abs(warp.upper or 0.0))
    return _ROUNDING * float(size) + 4 * torch.finfo(source.dtype).eps * ends


def _members(at: EnsembleAtPoints, warp: Warp, dtype: torch.dtype) -> Tensor:
    """The members (..., n, M), rebuilt from the mean and the features.

    A value within rounding of a bound is put back on it, because a power below one would magnify
    that small distance.
    """
    anomalies, mean = at.features * math.sqrt(at.features.shape[-1] - 1), at.mean.unsqueeze(-1)
    members = mean + anomalies
    blur = 8 * torch.finfo(dtype).eps * (mean.abs() + anomalies.abs().amax(-1, keepdim=True))
    for bound in (warp.lower, warp.upper):
        if bound is not None:
            members = members.masked_fill((members - bound).abs() <= blur, bound)
    return members


def _every_member(source: Source, warp: Warp) -> Iterator[Tensor]:
    """The members (..., n, M) at all nodes, block by block. Masked nodes get a bound's value.

    They are in the field's units, even if the source is warped already.
    """
    if (present := source.layout.variables[0].warp) is not None:
        plain = source.with_variables(lambda variable: replace(variable, warp=None))
        yield from map(present.inverse, _every_member(plain, Warp(*present.bounds_of_z, 1.0)))
        return
    mask, width = source.mask().flatten(), 4 * source.rank * source.batch_shape.numel()
    bound = warp.upper if warp.lower is None else warp.lower
    slices = blocks(len(mask), width, source.device)
    for at, rows in zip(source.node_blocks(width), slices, strict=True):
        yield _members(at, warp, source.dtype).masked_fill(mask[rows, None], bound or 0.0)


def _with_warp(source: Source, warp: Warp) -> Source:
    """The source of the warped members. A function warps its values each time it is called."""
    variable = replace(source.layout.variables[0], warp=warp)
    if isinstance(source, Function):
        return source.with_variables(lambda _: variable)
    shape = (*source.batch_shape, source.rank, variable.nodal.size)
    values, start = empty(shape, source.dtype, source.device), 0
    for members in _every_member(source, warp):
        values[..., start : start + members.shape[-2]] = warp.forward(members).mT
        start += members.shape[-2]
    statistics = centre(values)
    if variable.mask is not None:
        statistics.blank(variable.mask)
    return Stored(statistics, variable, source.runs)
