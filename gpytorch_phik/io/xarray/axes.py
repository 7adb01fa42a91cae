"""Which of a field's coordinates place its nodes."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..._tensors import listing
from ...labels.coordinates import Coordinate, is_axis, is_count, is_monotonic, quantity_of, role_of
from .coordinates import geographic_pairs


def find_pair(
    dims: tuple[str, ...],
    coords: Mapping[str, Coordinate],
    listed: Sequence[str],
    *,
    searched: bool = False,
) -> tuple[str, ...] | None:
    """The two coordinates that place the nodes of a curvilinear grid or a cloud, if any do.

    Of several pairs, it is the one that is `listed`. A pair that was `searched` for among the data
    variables must be geographic or named x and y. It is not used along a single dimension that has
    a real-valued coordinate, such as the distance along a transect.
    """
    pairs = geographic_pairs(coords)
    if not pairs:
        others = [n for n, c in coords.items() if n not in dims and not c.kind]
        numeric = [n for n in others if coords[n].values.dtype.kind in "fiu"]
        flat = tuple(n for n in numeric if len(coords[n].dims) == 2 == len(dims))
        if searched:
            named = {
                quantity_of(n, coords[n].attrs): n for n in numeric if len(coords[n].dims) == 2
            }
            flat = tuple(named[quantity] for quantity in ("y", "x") if quantity in named)
        elif any(dim in coords for dim in dims):
            return None
        return (
            flat if len(flat) == 2 and len({frozenset(coords[n].dims) for n in flat}) == 1 else None
        )
    pairs = [pair for pair in pairs if set(pair) <= set(listed)] or pairs
    pair, spanned = pairs[0], coords[pairs[0][0]].dims
    # Dimensions with physical axes of their own keep those, unless the pair is a whole 2-D grid.
    has_axes = all(d in coords and (coords[d].kind or "units" in coords[d].attrs) for d in spanned)
    if searched and len(spanned) == 1 and spanned[0] in coords:
        has_axes = has_axes or coords[spanned[0]].values.dtype.kind == "f"
    finite = all(np.isfinite(coords[name].values).all() for name in pair)
    if has_axes and not (len(spanned) == 2 and (finite or searched)):
        return None
    if any(not _same(coords[a], coords[b]) for p in pairs for a, b in zip(p, pair, strict=True)):
        raise ValueError(
            f"data has several pairs of latitude and longitude: {listing(pairs)}. Name the field's "
            "own in its attribute 'coordinates', or remove the others with .drop_vars()."
        )
    if len(spanned) > 2:
        raise ValueError(
            f"{listing(pair)} vary along all of {spanned}, as on a moving grid. Select along one "
            f"of those with .isel(), or use .drop_vars({list(pair)}) and give positions along the "
            "dimensions."
        )
    return pair


def _same(a: Coordinate, b: Coordinate) -> bool:
    return a is b or (a.dims == b.dims and np.array_equal(a.values, b.values, equal_nan=True))


def runs_across(arrays: list[np.ndarray], geographic: bool) -> bool:
    """Whether the first coordinate clearly belongs to the second dimension."""

    def step(array: np.ndarray, axis: int) -> float:
        steps = np.abs(np.diff(array.astype(float), axis=axis))
        return float(np.nansum(steps) / max(np.isfinite(steps).sum(), 1))

    steps = [[step(array, j) for j in (0, 1)] for array in arrays]
    if geographic:  # longitude jumps at the seam, so latitude decides
        return steps[0][1] > 1.5 * steps[0][0]
    return steps[0][1] * steps[1][0] > 1.5 * steps[0][0] * steps[1][1]


def axis_name(dim: str, coords: Mapping[str, Coordinate]) -> str:
    """The name of the vector that places a dimension: its own, unless it lacks a real one."""
    if dim in coords and not is_count(coords[dim]):
        return dim
    along = _vectors(dim, coords)
    geographic = [name for name, c in along.items() if role_of(name, c.attrs)]
    if len(geographic) == 1:
        return geographic[0]
    if len(along) == 1 and dim not in coords:
        ((name, c),) = along.items()
        if c.values.dtype.kind in "fiu" and is_monotonic(c.values):
            return name
    return dim


def best_axis_name(dim: str, coords: Mapping[str, Coordinate]) -> str:
    """As `axis_name`, but of several vectors it takes the dates, or the one marked as an axis."""
    name = axis_name(dim, coords)
    if name == dim and (dim not in coords or is_count(coords[dim])):
        axes = {n: c for n, c in _vectors(dim, coords).items() if is_axis(n, c)}
        dates = [n for n, c in axes.items() if c.kind]
        if dates or len(axes) == 1:
            return (dates or list(axes))[0]
    return name


def _vectors(dim: str, coords: Mapping[str, Coordinate]) -> dict[str, Coordinate]:
    return {name: c for name, c in coords.items() if c.dims == (dim,) and name != dim}
