"""Sources from xarray's containers and from meshio's meshes."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from .._tensors import listing
from ..sources import Source, Variable
from ..sources.dask.source import DaskArray
from ..sources.derived.stack import Stack
from ..sources.runs import Runs
from ..sources.stored.source import Stored
from .meshio.field import read_runs
from .reader.matching import role
from .reader.units import Conversion, conversion, in_units_of
from .run_labels import runs_along
from .xarray.field import Field, read_fields


def from_xarray(
    data: Any,
    member_dim: str | Sequence[str],
    periodic: Mapping[str, float] | None,
    clamp: bool,
    nan: str,
    copy: bool,
    accepted: frozenset[str],
) -> Source:
    """See `Ensemble.from_xarray`."""

    def build(field: Field, runs: Runs) -> Source:
        variable = Variable(field.domain, clamp=clamp, labels=field.labels, accepted=accepted)
        if isinstance(field.values, np.ndarray):
            return Stored.of_runs(field.values, variable, nan, runs, copy)
        return DaskArray(field.values, variable, nan, runs)

    fields = read_fields(data, member_dim, periodic, accepted)
    runs = runs_along(data, [member_dim] if isinstance(member_dim, str) else list(member_dim))
    if isinstance(fields, Field):
        return build(fields, runs)
    for field in fields.values():
        if not isinstance(field.values, np.ndarray):
            remedy = f"Pick one of {listing(fields)} with [...]"
            # This raises an error, since a stack cannot be made of Dask arrays.
            build(field, runs).require_members("A stack, which a Dataset becomes,", remedy)
    if nan == "drop":
        fields, runs = _without_gappy_runs(fields, runs)
    return _stack({name: partial(build, field, runs) for name, field in fields.items()}, "variable")


def from_meshio(
    runs: Iterable[Any] | os.PathLike, name: str, clamp: bool, nan: str, accepted: frozenset[str]
) -> Source:
    """A scalar field, or a stack of a vector's components without those that are always zero."""
    values, mesh = read_runs(runs, name)
    count, variable = values.shape[-1], Variable(mesh, clamp=clamp, accepted=accepted)
    if count == 1:
        return Stored.of_runs(values[..., 0], variable, nan)
    # A gap in one component is a gap in all, so that every component drops the same members.
    gaps = np.isnan(values).any(-1)
    values[gaps] = np.nan
    used = [k for k in range(count) if values[..., k][~gaps].any()] or [0]
    suffixes = "xyz" if count <= 3 else range(count)
    builders = {
        f"{name}_{suffixes[k]}": partial(Stored.of_runs, values[..., k], variable, nan)
        for k in used
    }
    return _stack(builders, "component")


def in_units_like(level: Source, finest: Source, name: str) -> Source:
    """A level of a multilevel ensemble in the finest's unit. Its coordinates must be alike."""
    labels, wanted = level.layout.labels, finest.layout.labels
    if labels is None or wanted is None or not isinstance(level, Stored):
        return level
    roles = [[role(key, side.coords.get(key)) for key in side.columns] for side in (labels, wanted)]
    swapped = roles[0] != roles[1] and sorted(roles[0]) == sorted(roles[1])

    def in_other_units(key: str, other: str) -> bool:
        if key not in labels.coords or other not in wanted.coords:
            return False
        attrs, other_attrs = labels.coords[key].attrs, wanted.coords[other].attrs
        return in_units_of(np.ones(1), attrs, other, other_attrs, f"The {name}'s {key!r}")[0] != 1

    if swapped or any(map(in_other_units, labels.columns, wanted.columns)):
        raise ValueError(
            f"The {name} has the coordinates {labels.columns}, and the finest level "
            f"{wanted.columns}. Give them the same order, units and directions."
        )
    change = conversion(labels.units or "", wanted.units, f"The {name}")
    if change == Conversion():
        return level
    if level.layout.warped:
        raise ValueError(f"The {name} is warped in other units. Warp the multilevel ensemble.")
    return level.in_unit(str(wanted.units), *change)


def _stack(builders: Mapping[str, Callable[[], Source]], what: str) -> Source:
    """A stack of the parts that `builders` make. An error says which part it arose in."""
    parts = {}
    for name, build in builders.items():
        try:
            parts[name] = build()
        except ValueError as error:
            shown = repr(name) if what == "variable" else name
            raise ValueError(f"In the {what} {shown}: {error}") from None
    return Stack.checked(parts)


def _without_gappy_runs(fields: dict[str, Field], runs: Runs) -> tuple[dict[str, Field], Runs]:
    """Drop a run from all variables if it has a gap in one, so that the others stay paired."""
    gaps = (np.isnan(field.values).reshape(len(field.values), -1) for field in fields.values())
    gappy = np.any([(gap & ~gap.all(0)).any(1) for gap in gaps], axis=0)
    if (~gappy).sum() < 2:
        raise ValueError(
            f"Members {listing(np.flatnonzero(gappy))} have gaps, so nan='drop' would leave fewer "
            "than two. Pass nan='mask' to mask those nodes."
        )
    whole = {name: field._replace(values=field.values[~gappy]) for name, field in fields.items()}
    return whole, runs.without(gappy.tolist())
