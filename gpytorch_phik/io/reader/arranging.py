"""Laying a labelled array out along other dimensions, such as the sensors' or the nodes'."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...labels.dimensions import UNNAMED, Dimension
from .cells import ABSENT
from .labelled import Labelled, is_dated
from .matching import best_matches, order_of, role

_RASTER = {"y": "latitude", "x": "longitude"}  # as a GeoTIFF in degrees opens


class Target(NamedTuple):
    """A dimension to lay values along. See `order_of` for `extra` and `lacking`."""

    dimension: Dimension
    what: str  # What errors call it, as "the sensors".
    extra: bool = False
    lacking: bool = False


def arranged(given: Labelled, targets: Sequence[Target], name: str) -> Labelled:
    """`given` with the `targets` as its last dimensions, and its entries in their order.

    Its other dimensions go in front. A target that it lacks gets a length of one, unless that would
    come first. The result has the targets' labels, or its own where they have none.
    """
    target_of = pair_dimensions(given, [target.dimension for target in targets], name)
    values, unit = given.values, np.array(given.unit, ndmin=given.values.ndim)
    dims, last = [target.dimension for target in targets], None
    for j, t in target_of.items():
        dimension, what, extra, lacking = targets[t]
        order = order_of(given.dims[j], dimension, name, what, extra=extra, lacking=lacking)
        if order is not None and not np.array_equal(order, np.arange(values.shape[j])):
            values = _taken(values, order, j)
            unit = unit.take(order, j) if unit.shape[j] > 1 else unit
        last = order if t == len(targets) - 1 else last
        if not dimension.coords:
            dims[t] = given.dims[j]
        elif order is None and not dimension.indexed and given.dims[j].indexed:
            index = given.dims[j].coords[given.dims[j].name]
            dims[t] = Dimension(dimension.name, {dimension.name: index, **dimension.coords})
    front = [j for j in range(values.ndim) if j not in target_of]
    axes = [*front, *sorted(target_of, key=target_of.__getitem__)]
    # Each target that `given` lacks becomes an axis of length one, except for leading ones.
    first = 0 if front else min(target_of.values(), default=len(targets))
    has = [True] * len(front) + [t in target_of.values() for t in range(first, len(targets))]
    new_axes = tuple(slice(None) if present else None for present in has)
    values, unit = (part.transpose(axes)[(*new_axes, ...)] for part in (values, unit))
    dims = [*(given.dims[j] for j in front), *dims]
    return given._replace(values=values, dims=dims, unit=unit, order=last)


def _taken(values: Any, order: np.ndarray, axis: int) -> Any:
    taken = values[(slice(None),) * axis + (order,)]
    if (absent := order == ABSENT).any():
        taken = np.where(absent.reshape(-1, *[1] * (values.ndim - axis - 1)), np.nan, taken)
    return taken


def pair_dimensions(given: Labelled, targets: list[Dimension], name: str) -> dict[int, int]:
    """The number of each given dimension's target, if it has one.

    They are paired by name, then by what the names mean, then by their labels. The rest are paired
    from the right, as in broadcasting.
    """
    dims = given.dims
    pairs: dict[int, int] = {}
    if len(dims) == len(targets) == 1:
        return {0: 0}

    def free(count: int, taken: Collection[int]) -> list[int]:
        return [j for j in reversed(range(count)) if j not in taken]

    for alike in (_same_name, _same_role, _same_labels, _both_dated):
        for t in free(len(targets), pairs.values()):
            matches = [j for j in free(len(dims), pairs) if alike(dims[j], targets[t])]
            if len(matches) > 1:  # such as numbered steps that include the sensors' positions
                sizes = {len(c.values) for c in targets[t].coords.values()}
                matches = [j for j in matches if given.values.shape[j] in sizes] or matches
            if len(matches) > 1:
                raise ValueError(
                    f"{name} has the same labels along two dimensions, as a covariance matrix "
                    "has. Name its dimensions, or if it is one, pass it as noise_covariance."
                )
            pairs |= dict.fromkeys(matches, t)
    return pairs | dict(
        zip(free(len(dims), pairs), free(len(targets), pairs.values()), strict=False)
    )


def _same_name(given: Dimension, target: Dimension) -> bool:
    return given.name == target.name and not given.name.startswith(UNNAMED)


def _same_role(given: Dimension, target: Dimension) -> bool:
    first, second = (role(d.name, d.coords.get(d.name)) for d in (given, target))
    return second in (first, _RASTER.get(first)) and not given.name.startswith(UNNAMED)


def _same_labels(given: Dimension, target: Dimension) -> bool:
    """Whether one side has all the labels of the other."""
    for match in best_matches(given, target)[:1]:
        return match.seen >= min(len(match.given.values), (~match.blank).sum())
    return False


def _both_dated(given: Dimension, target: Dimension) -> bool:
    return is_dated(given) and is_dated(target)
