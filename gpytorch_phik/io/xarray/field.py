"""From a DataArray or a Dataset to members, a domain and labels."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._extras import require
from ..._tensors import listing
from ...domains import Domain
from ...labels import Labels
from ...labels.coordinates import Coordinate
from ...labels.gaps import unless_accepted
from .coordinates import (
    along,
    attached_coordinates,
    loose_coordinates,
    of_all_members,
    plain,
    repeats,
    without,
    words,
)
from .domain import Placement, read_placement
from .mesh import Surface, mesh_variables, read_surfaces
from .values import unpacked, valid_range, with_gaps

_KEPT_ATTRS = ("units", "standard_name", "long_name")
# The attributes that name auxiliary variables, which are no fields.
_POINTERS = ("bounds", "climatology", "grid_mapping")


class Field(NamedTuple):
    """The runs of one variable, with their domain and labels."""

    values: Any  # (M, *domain.shape): a NumPy array with NaN for gaps, or a Dask array
    domain: Domain
    labels: Labels


class _SharedContext(NamedTuple):
    """What the fields of one Dataset share."""

    members: list[str]  # The dimensions along which the runs lie.
    periodic: Mapping[str, float]
    loose: dict[str, Coordinate]  # The coordinates that xarray holds as data variables.
    surfaces: dict[str, Surface]
    placements: dict[tuple, Placement]  # A cache, so that fields on one grid share their domain.
    accepted: frozenset[str]


def read_fields(
    data: Any,
    member_dim: str | Sequence[str],
    periodic: Mapping[str, float] | None,
    accepted: frozenset[str],
) -> Field | dict[str, Field]:
    """One field from a DataArray, or one for each variable of a Dataset. No chunk is read."""
    xarray = require("xarray", "xarray")
    if not isinstance(data, xarray.DataArray | xarray.Dataset):
        raise TypeError(
            f"data must be an xarray DataArray or Dataset, got {type(data).__name__}. For a plain "
            "array, use Ensemble.from_grid."
        )
    members = [member_dim] if isinstance(member_dim, str) else list(member_dim)
    if not members or len(set(members)) < len(members) or not set(members) <= set(data.dims):
        raise ValueError(
            f"member_dim must name the dimensions along which the runs lie, got {member_dim!r}. "
            f"The dimensions of data are {dict(data.sizes)}."
        )
    periodic = {} if periodic is None else periodic
    rest = [str(dim) for dim in data.dims if dim not in members]
    if not isinstance(periodic, Mapping) or not set(periodic) <= set(rest):
        raise ValueError(
            f"periodic must map some of the dimensions {rest} to periods, got {periodic!r}."
        )
    if isinstance(data, xarray.DataArray):
        return _read(data, _SharedContext(members, periodic, {}, {}, {}, accepted))
    auxiliary = {
        word for v in data.variables.values() for key in _POINTERS for word in words(v, key)
    }
    data = data.set_coords([name for name in data.data_vars if name in auxiliary])
    loose = loose_coordinates(data, members)
    shared = _SharedContext(members, periodic, loose, read_surfaces(data, members), {}, accepted)
    skipped = set(loose) | mesh_variables(data)
    arrays = {
        str(name): array
        for name, array in data.data_vars.items()
        if set(members) <= set(array.dims)
        and array.dtype.kind in "fiub"
        and str(name) not in skipped
        and not str(name).endswith(("_bnds", "_bounds"))
        and any(size > 1 for dim, size in array.sizes.items() if dim not in members)
    }
    if not arrays:
        variables = listing(f"{name} {array.dims}" for name, array in data.data_vars.items())
        raise ValueError(
            f"No variable of data is a field with members along {members}: {variables}."
        )
    # xarray.concat repeats bathymetry, masks and the like for every member. Those are left out.
    varying = [
        n for n, a in arrays.items() if a.chunks or of_all_members(a.variable, members) is None
    ]
    return {name: _read(arrays[name], shared) for name in varying or arrays}


def _read(array: Any, shared: _SharedContext) -> Field:
    members = shared.members
    if array.dtype.kind not in "fiub":
        raise TypeError(f"data must hold real numbers, got dtype {array.dtype}.")
    sizes = {str(dim): size for dim, size in array.sizes.items() if dim not in members}
    loose = {name: c for name, c in shared.loose.items() if set(c.dims) <= set(sizes)}
    dropped = tuple(dim for dim, size in sizes.items() if size == 1)
    array = array.squeeze([dim for dim in array.dims if str(dim) in dropped])
    sizes = {dim: size for dim, size in sizes.items() if size != 1}
    if not sizes or 0 in array.shape:
        raise ValueError(
            f"data must have values along a dimension other than {members}, got "
            f"{dict(array.sizes)}. If it is a selection, check the order of the slice's ends."
        )
    listed = words(array, "coordinates")
    key = (tuple(sizes), dropped, tuple(listed))
    if key not in shared.placements:
        shared.placements[key] = read_placement(
            sizes,
            _with_vectors(attached_coordinates(array, members)),
            along(loose, sizes),
            listed=listed,
            surfaces=shared.surfaces,
            periodic={dim: period for dim, period in shared.periodic.items() if dim in sizes},
        )
    domain, columns, coords, alternates, by_index = shared.placements[key]
    attrs = plain({key: array.attrs[key] for key in _KEPT_ATTRS if key in array.attrs})
    mapping = array.attrs.get("grid_mapping", array.encoding.get("grid_mapping"))
    if mapping in coords:
        attrs["grid_mapping"] = mapping
    name = None if array.name is None else str(array.name)
    shown = "data" if name is None else repr(name)
    if "angles" not in shared.accepted and _is_angle(attrs):
        raise ValueError(
            f"{shown} is an angle, whose mean of 359 and 1 degrees would be 180. Stack its sine "
            f"and cosine, or a direction's two components. {unless_accepted('angles')}"
        )
    valid = None if "invalid" in shared.accepted else valid_range(array.variable, shown)
    values = _members(array.variable, members, [coords[c] for c in columns if c in coords])
    if valid and isinstance(values, np.ndarray):
        valid.check(values)
    labels = Labels(
        columns, name, attrs, tuple(sizes), coords, dropped, alternates, by_index, valid
    )
    return Field(values, domain, labels)


def _is_angle(attrs: Mapping[str, Any]) -> bool:
    """Whether the unit is a plain degree or a radian. Temperatures may have that unit too."""
    name = f"{attrs.get('standard_name', '')} {attrs.get('long_name', '')}".lower()
    unit = str(attrs.get("units", "")).strip().lower()
    degrees = re.fullmatch(r"(°|deg(rees?)?)[_ ]?(t|true|from north)?|rad(ians?)?", unit)
    return "temp" not in name and bool(degrees or re.search("_(from|to)_direction", name))


def _with_vectors(coords: dict[str, Coordinate]) -> dict[str, Coordinate]:
    """The coordinates, with each that bears a dimension's name reduced to a vector along it.

    One that varies along other dimensions too, as FVCOM's `siglay` can, is left out.
    """
    result = {}
    for name, c in coords.items():
        others = [dim for dim in c.dims if dim != name] if name in c.dims else []
        if all(repeats(c, dim) for dim in others):
            result[name] = without(c, others) if others else c
    return result


def _members(variable: Any, members: list[str], placing: list[Coordinate]) -> Any:
    """The values (M, *shape), with NaN also at the nodes that `placing` gives no position."""
    variable = unpacked(variable)
    for c in placing:
        if c.values.dtype.kind == "f" and np.isnan(c.values).any():
            known = require("xarray", "xarray").Variable(c.dims, ~np.isnan(c.values))
            variable = variable.where(known).transpose(*variable.dims)
    variable = variable.transpose(*members, ...)
    if variable.chunks is None:
        return with_gaps(variable.values.reshape(-1, *variable.shape[len(members) :]))
    values = variable.data
    for _ in members[1:]:
        values = require("dask.array", "dask").concatenate(list(values))
    return values
