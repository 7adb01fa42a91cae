"""From a DataArray or a Dataset to members, a domain and labels."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._extras import require
from .._tensors import listing
from ..domains import Domain
from .labels import Coordinate, Labels
from .xarray_dates import pack
from .xarray_domain import read_domain, role_of

NETCDF_FILL = 9.969209968386869e36  # what NetCDF writes for a gap if the file names no fill value

_PACKING = {"_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned"}
_STALE = _PACKING | {"bounds", "climatology", "formula_terms", "coordinates", "actual_range"}
_KEPT = ("units", "standard_name", "long_name")
_POINTERS = ("bounds", "climatology", "grid_mapping")


class Field(NamedTuple):
    values: Any  # (M, *domain.shape): a NumPy array with NaN for gaps, or a Dask array
    domain: Domain
    labels: Labels


def read_fields(
    data: Any, member_dim: str | Sequence[str], periodic: Mapping[str, float] | None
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
        return _read(data, members, periodic)
    helpers = {
        word.rstrip(":")
        for variable in data.variables.values()
        for key in _POINTERS
        for word in str(variable.attrs.get(key, variable.encoding.get(key, ""))).split()
    }
    data = data.set_coords([name for name in data.data_vars if name in helpers])
    fields = {
        str(name): _read(array, members, periodic)
        for name, array in data.data_vars.items()
        if set(members) <= set(array.dims)
        and array.dtype.kind in "fiub"
        and not str(name).endswith(("_bnds", "_bounds"))
        and any(size > 1 for dim, size in array.sizes.items() if dim not in members)
    }
    if not fields:
        found = listing(f"{name} {array.dims}" for name, array in data.data_vars.items())
        raise ValueError(f"No variable of data is a field with members along {members}: {found}.")
    return fields


def _read(array: Any, members: list[str], periodic: Mapping[str, float]) -> Field:
    if array.dtype.kind not in "fiub":
        raise TypeError(f"data must hold real numbers, got dtype {array.dtype}.")
    array = array.squeeze([d for d, n in array.sizes.items() if n == 1 and d not in members])
    sizes = {str(dim): size for dim, size in array.sizes.items() if dim not in members}
    if not sizes or 0 in array.shape:
        raise ValueError(
            f"data must have values along a dimension other than {members}, got "
            f"{dict(array.sizes)}. If it is a selection, check the order of the slice's ends."
        )
    coords = _coordinates(array, members)
    domain, columns = read_domain(sizes, coords, {d: p for d, p in periodic.items() if d in sizes})
    attrs = _plain({key: array.attrs[key] for key in _KEPT if key in array.attrs})
    mapping = array.attrs.get("grid_mapping", array.encoding.get("grid_mapping"))
    if mapping in coords:
        attrs["grid_mapping"] = mapping
    variable = _decoded(array.variable).transpose(*members, ...)
    if variable.chunks is None:
        values = _with_gaps(variable.values.reshape(-1, *domain.shape))
    else:
        values = variable.data
        for _ in members[1:]:
            values = require("dask.array", "dask").concatenate(list(values))
    name = None if array.name is None else str(array.name)
    return Field(values, domain, Labels(columns, name, attrs, tuple(sizes), coords))


def _with_gaps(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "f" and values.itemsize >= 4 and (values == NETCDF_FILL).any():
        return np.where(values == NETCDF_FILL, np.nan, values)
    return values


def _decoded(variable: Any) -> Any:
    """The variable with its fill values and packing applied, if that was left undone."""
    packing = {key: value for key, value in variable.attrs.items() if key in _PACKING}
    if not packing or variable.dtype.kind not in "fiu":
        return variable
    xarray = require("xarray", "xarray")
    raw = xarray.Dataset({"__values": (variable.dims, variable.data, packing)})
    return xarray.decode_cf(raw)["__values"].variable


def _coordinates(array: Any, members: list[str]) -> dict[str, Coordinate]:
    coords = {}
    for key, coordinate in array.coords.items():
        name, variable = str(key), coordinate.variable
        if shared := [dim for dim in variable.dims if dim in members]:
            if len(shared) == variable.ndim or not role_of(name, variable.attrs):
                continue
            first = variable.isel(dict.fromkeys(shared, 0))
            if not variable.broadcast_equals(first):
                raise ValueError(
                    f"The coordinate {name!r} differs between members. Interpolate the runs to "
                    "one grid first."
                )
            variable = first
        values, kind = pack(_with_gaps(np.asarray(_decoded(variable).values)))
        stale = _STALE | {"units", "calendar"} if kind else _STALE
        attrs = _plain({key: value for key, value in variable.attrs.items() if key not in stale})
        coords[name] = Coordinate(tuple(map(str, variable.dims)), values, attrs, kind)
    return coords


def _plain(attrs: dict[Any, Any]) -> dict[str, Any]:
    """The attributes that both JSON and NetCDF can hold."""
    arrays = {str(k): np.asarray(v) for k, v in attrs.items() if not isinstance(v, Mapping)}
    return {
        key: array.tolist()
        for key, array in arrays.items()
        if array.ndim < 2
        and (array.dtype.kind in "Uiu" or (array.dtype.kind == "f" and np.isfinite(array).all()))
    }
