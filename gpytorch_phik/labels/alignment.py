"""Laying a further DataArray, such as a covariate or a threshold, on a labelled field's nodes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .coordinates import Coordinate, quantity_of
from .dates import pack, to_days


def aligned(
    data: Any, sizes: Mapping[str, int], coords: Mapping[str, Coordinate], name: str
) -> Any:
    """`data` with the field's dimensions `sizes` last, and their entries in the field's order.

    It is repeated along those that it lacks. One that is named otherwise goes by its position.
    """
    dims = list(sizes)
    data = data.rename(_usual_names(data, dims, coords))
    shared = [dim for dim in dims if dim in data.dims]
    for dim in shared:
        if dim in data.coords and dim in coords:
            data = data.isel({dim: _order(coords[dim], data[dim].values, name, dim)})
    if len(shared) == len(dims) or (shared and len(shared) == data.ndim):
        lacking = {dim: size for dim, size in sizes.items() if dim not in shared}
        data = data.drop_vars(list(lacking), errors="ignore").expand_dims(lacking)
        return data.transpose(..., *dims)
    if any(data.dims[::-1].index(dim) != dims[::-1].index(dim) for dim in shared):
        raise ValueError(
            f"{name} has the dimensions {data.dims}, which cannot be matched with the ensemble's "
            f"{tuple(dims)}. Give it the same names, with .rename()."
        )
    return data


def _usual_names(data: Any, dims: list[str], coords: Mapping[str, Coordinate]) -> dict[str, str]:
    """For each dimension such as "latitude", the field's own "lat"."""
    own = {d: quantity_of(d, coords[d].attrs if d in coords else {}) for d in dims}
    theirs = {d: quantity_of(str(d), data[d].attrs) for d in data.dims if d not in dims}
    return {
        other: dim
        for dim, quantity in own.items()
        for other in theirs
        if quantity and quantity == theirs[other] and dim not in (*data.dims, *data.coords)
        if [*own.values(), *theirs.values()].count(quantity) == 2
    }


def _order(own: Coordinate, given: np.ndarray, name: str, dim: str) -> np.ndarray | slice:
    """Which of the `given` entries belongs at each of the field's."""
    values, kind = pack(given)
    first, second = (
        to_days(v, k) if k else v.astype(float if v.dtype.kind in "fiu" else str)
        for v, k in ((own.values, own.kind), (values, kind))
    )
    comparable = (first.dtype.kind, bool(own.kind)) == (second.dtype.kind, bool(kind))
    if second.dtype.kind == "U" or kind:
        if not comparable or not np.isin(second, first).any():  # another year's dates, say
            return slice(None)
        same = np.array_equal(np.sort(first), np.sort(second))
    elif same := comparable and len(first) == len(second):
        step = np.diff(np.unique(first)).min(initial=np.inf)
        rounding = min(1e-6 * np.abs(first).max(), step / 4)
        same = np.allclose(np.sort(first), np.sort(second), rtol=0, atol=rounding)
    if not same:
        raise ValueError(
            f"{name} must lie on the ensemble's nodes, but its coordinate {dim!r} differs from "
            "theirs. Align it first, with reindex_like or interp_like."
        )
    return np.argsort(second, kind="stable")[np.argsort(np.argsort(first, kind="stable"))]
