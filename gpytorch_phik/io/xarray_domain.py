"""The domain that a field's coordinates describe."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._tensors import listing
from ..domains import Curvilinear, Domain, Grid, Points
from ..domains.layered import Layered
from .labels import Coordinate
from .xarray_dates import to_days

_NAMES = {
    "longitude": {"lon", "lons", "long", "nav_lon", "xlong", "tlong", "geolon", "lon_rho", "rlon"},
    "latitude": {"lat", "lats", "nav_lat", "xlat", "tlat", "geolat", "lat_rho", "rlat"},
}
_UNITS = {"longitude": ("east", "e"), "latitude": ("north", "n")}


def role_of(name: str, attrs: Mapping[str, Any]) -> str | None:
    """Whether this is a longitude or a latitude, rotated or not, by CF metadata or by name."""
    units = str(attrs.get("units", "")).strip().lower()
    if units and not units.startswith("deg"):
        return None
    direction = units.removeprefix("degrees").removeprefix("degree").strip("_ ")
    for role in _NAMES:
        if direction in _UNITS[role] or attrs.get("standard_name") in (role, f"grid_{role}"):
            return role
    for role, names in _NAMES.items():
        if name.strip().lower() in (*names, role, f"grid_{role}"):
            return role
    return None


def read_domain(
    sizes: dict[str, int], coords: dict[str, Coordinate], periodic: Mapping[str, float]
) -> tuple[Domain, tuple[str, ...]]:
    """The domain of a member with dimensions `sizes`, and the names of its input columns."""
    dims = tuple(sizes)
    pair = _pair(dims, coords)
    if pair is None:
        return _grid(sizes, coords, periodic)
    own = [dim for dim in dims if dim in coords[pair[0]].dims]
    if set(periodic) & set(own):
        raise ValueError(
            f"periodic is for dimensions with an axis of their own, and the positions along {own} "
            f"come from {listing(pair)}. Leave it out; longitude wraps by itself."
        )
    arrays = [
        coords[name].values.transpose([coords[name].dims.index(dim) for dim in own])
        for name in pair
    ]
    if len(own) == 1:
        return Points(np.stack(arrays, axis=-1)), pair
    roles = [role_of(name, coords[name].attrs) for name in pair]
    if _runs_across(arrays, geographic=all(roles)):
        pair, arrays, roles = pair[::-1], arrays[::-1], roles[::-1]
    surface = Curvilinear(arrays, **(_geographic(roles) if all(roles) else {}))
    if len(dims) == 2:
        return surface, pair
    rest = {dim: size for dim, size in sizes.items() if dim not in own}
    levels, others = _grid(rest, coords, periodic)
    names = dict(zip([*own, *rest], [*pair, *others], strict=True))
    return Layered(surface, levels, [dims.index(dim) for dim in own]), tuple(names[d] for d in dims)


def _pair(dims: tuple[str, ...], coords: dict[str, Coordinate]) -> tuple[str, ...] | None:
    """The two coordinates that place the nodes of a curvilinear grid or a cloud, if any do."""
    others = {
        name: c
        for name, c in coords.items()
        if c.dims and name not in dims and not c.kind and c.values.dtype.kind in "fiu"
    }
    pairs = [
        (north, east)
        for north, a in others.items()
        for east, b in others.items()
        if (role_of(north, a.attrs), role_of(east, b.attrs)) == ("latitude", "longitude")
        and set(a.dims) == set(b.dims)
    ]
    if not pairs:
        flat = tuple(n for n, c in others.items() if len(c.dims) == 2 == len(dims))
        return flat if len(flat) == 2 and not any(dim in coords for dim in dims) else None
    pair, own = pairs[0], others[pairs[0][0]].dims
    measured = all(d in coords and (coords[d].kind or "units" in coords[d].attrs) for d in own)
    finite = all(np.isfinite(others[name].values).all() for name in pair)
    fits = len(own) == 2 or len(own) == len(dims) == 1
    if measured and not (fits and finite and len(own) == 2):
        return None
    if len(pairs) > 1:
        raise ValueError(
            f"data has several pairs of latitude and longitude: {listing(pairs)}. Keep the "
            "field's own, and remove the others with .drop_vars()."
        )
    if not fits:
        raise ValueError(
            f"{listing(pair)} span the dimensions {own}, and the field has {dims}. Select "
            "along the others with .isel(), add them to "
            f"member_dim, or use .drop_vars({list(pair)}) and give positions along the dimensions."
        )
    return pair


def _runs_across(arrays: list[np.ndarray], geographic: bool) -> bool:
    """Whether the first coordinate clearly belongs to the second dimension."""
    steps = [[np.abs(np.diff(a.astype(float), axis=j)).mean() for j in (0, 1)] for a in arrays]
    if geographic:  # longitude jumps at the seam, so latitude decides
        return bool(steps[0][1] > 1.5 * steps[0][0])
    return bool(steps[0][1] * steps[1][0] > 1.5 * steps[0][0] * steps[1][1])


def _geographic(roles: list[str | None]) -> dict[str, Any]:
    return {role: roles.index(role) for role in _NAMES if roles.count(role) == 1}


def _grid(
    sizes: dict[str, int], coords: dict[str, Coordinate], periodic: Mapping[str, float]
) -> tuple[Grid, tuple[str, ...]]:
    columns = tuple(_axis_name(dim, coords) for dim in sizes)
    axes, roles = [], []
    for column, size in zip(columns, sizes.values(), strict=True):
        c = coords.get(column)
        if c is not None and c.kind:
            axes.append(to_days(c.values, c.kind))
        elif c is not None and c.values.dtype.kind in "fiu":
            axes.append(c.values)
            roles.append(role_of(column, c.attrs))
            continue
        else:
            axes.append(np.arange(size))
        roles.append(None)
    periods = {j: periodic[dim] for j, dim in enumerate(sizes) if dim in periodic}
    try:
        return Grid(axes, periodic=periods, **_geographic(roles)), columns
    except ValueError as error:
        raise ValueError(f"{error} The axes are {list(columns)}.") from None


def _axis_name(dim: str, coords: dict[str, Coordinate]) -> str:
    """The dimension itself, unless it has no coordinate and one other vector places it."""
    if dim in coords and (coords[dim].kind or not _is_count(coords[dim].values)):
        return dim
    along = [name for name, c in coords.items() if c.dims == (dim,) and name != dim]
    geographic = [name for name in along if role_of(name, coords[name].attrs)]
    if len(geographic) == 1:
        return geographic[0]
    if len(along) == 1 and dim not in coords and coords[along[0]].values.dtype.kind in "fiu":
        steps = np.diff(coords[along[0]].values.astype(float))
        if (steps > 0).all() or (steps < 0).all():
            return along[0]
    return dim


def _is_count(values: np.ndarray) -> bool:
    return values.dtype.kind in "iu" and values[0] in (0, 1) and bool((np.diff(values) == 1).all())
