"""Rectilinear grids, with multilinear interpolation."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._tensors import free_to_read
from ._arrays import check_finite, in_given_dtype, read_coordinates, within_rounding
from ._geometry import Geometry, check_column, check_geographic
from .base import Domain


class _AxisStencil(NamedTuple):
    """Linear interpolation along one axis at n points. The points come last, which is faster."""

    nodes: Tensor  # (k, n), where k is two, or one on an axis with a single node
    weights: Tensor  # (k, n)
    inside: Tensor  # (n,)
    on_node: Tensor  # (n,)


class Grid(Domain):
    """The product of d axes, each ascending or descending, evenly spaced or not.

    Args:
        axes: d coordinate vectors, or a single vector for one dimension.
        periodic: Maps an axis number to its period. The axis may repeat its first node at the end.
        longitude: The number of the axis that holds degrees east. Positions may then use -180..180
            or 0..360, and an axis that goes round the globe closes across its seam. Its nodes may
            come in any order.
        latitude: The number of the axis that holds degrees north.
        find_region: Whether longitudes with one wide gap, such as 0..30 and 350..358, are a region
            across the seam. If not, or if the axis is in `periodic`, the gap is a cell.
        joined: The numbers of the axes that get one more cell, from the last node back to the
            first. Such an axis has the coordinates 0, 1, ..., n - 1, and the new cell ends at n.
            Unlike `periodic`, this leaves bounds and distances as they are, and nothing wraps.
    """

    def __init__(
        self,
        axes: Any,
        *,
        periodic: Mapping[int, float] | None = None,
        longitude: int | None = None,
        latitude: int | None = None,
        find_region: bool = True,
        joined: Sequence[int] = (),
    ) -> None:
        read = [read_coordinates(axis, f"axes[{j}]") for j, axis in enumerate(_axis_vectors(axes))]
        self._axes = [axis for axis, _, _ in read]
        for j, axis in enumerate(self._axes):
            if axis.ndim != 1 or not axis.size:
                raise ValueError(
                    f"axes[{j}] must be a vector with at least one coordinate, got shape "
                    f"{axis.shape}. Pass the vectors themselves, not the result of meshgrid."
                )
            check_finite(axis, f"axes[{j}]")
        longitude, latitude = check_geographic(self._axes, longitude, latitude)
        self._periodic = _check_periodic(periodic, len(read), longitude, latitude)
        # For each axis, `_ticks` holds the cell edges in ascending order, and `_order` the node at
        # each. An axis that closes on itself lists its first node again at the end.
        self._ticks: list[np.ndarray] = []
        self._order: list[np.ndarray] = []
        self._region = False
        for j, (axis, eps, _) in enumerate(read):
            ticks, order = _ascending(axis, j, j == longitude)
            region = None
            if find_region and j == longitude and j not in self._periodic:
                region = _region(ticks, order, eps)
                self._region = region is not None
            ticks, order = region or _closed(
                ticks, order, j, eps, self._periodic.get(j), j == longitude
            )
            self._ticks.append(ticks)
            self._order.append(order)
        periods = self._periodic if longitude is None else {**self._periodic, longitude: 360.0}
        bounds = np.stack([ticks[[0, -1]] for ticks in self._ticks], 1)
        self._joined = sorted(set(joined) - set(periods))
        for j in self._joined:
            self._ticks[j] = np.append(self._ticks[j], self._ticks[j][-1] + 1)
            self._order[j] = np.append(self._order[j], self._order[j][0])
        super().__init__(
            tuple(len(axis) for axis in self._axes),
            Geometry(bounds, periods, longitude, latitude),
            np.array([eps for _, eps, _ in read]),
            read[0][2],
        )

    @property
    def axes(self) -> tuple[Tensor, ...]:
        """The coordinate vectors, in the order given."""
        return tuple(self._tensor(axis.copy()) for axis in self._axes)

    @property
    def seams(self) -> tuple[int, ...]:
        """The dimensions along which a cell joins the last node to the first."""
        steps = [np.abs(np.diff(order)).max(initial=0) for order in self._order]
        return tuple(j for j, step in enumerate(steps) if 1 < step == self.shape[j] - 1)

    def ascending(self, j: int) -> tuple[np.ndarray, np.ndarray]:
        """The cell edges along axis j in ascending order, and the node at each."""
        return self._ticks[j], self._order[j]

    def state(self) -> dict[str, Any]:
        return {
            "kind": "grid",
            "periodic": [[j, period] for j, period in self._periodic.items()],
            "longitude": self._geometry.longitude,
            "latitude": self._geometry.latitude,
            **({"region": True} if self._region else {}),
            **({"joined": list(self._joined)} if self._joined else {}),
            **{
                f"axis_{j}": in_given_dtype(axis, self._eps[j]) for j, axis in enumerate(self._axes)
            },
        }

    def _describe(self) -> str:
        options = {
            "shape": self.shape,
            "periodic": self._periodic or None,
            "longitude": self._geometry.longitude,
            "latitude": self._geometry.latitude,
        }
        return ", ".join(f"{key}={value}" for key, value in options.items() if value is not None)

    def _nodes(self, index: Tensor) -> Tensor:
        columns = []
        for j in range(self.dim - 1, 0, -1):
            columns.append(self._on_device(("axis", j), self._axes[j])[index % self.shape[j]])
            index = index // self.shape[j]
        columns.append(self._on_device(("axis", 0), self._axes[0])[index])
        return torch.stack(columns[::-1], -1)

    def _spacing(self) -> np.ndarray:
        return np.array([np.diff(ticks).max(initial=0) for ticks in self._ticks])

    def _locate(self, x: Tensor, eps: np.ndarray, clamp: bool) -> tuple[Tensor, Tensor, Tensor]:
        slack = self._slack(eps).tolist()
        stencils = [self._along(j, x[:, j], float(eps[j]), slack[j]) for j in range(self.dim)]
        # Along an axis on which every point is on a node, one node for each point is enough.
        snapped = [False] * self.dim
        if not x.requires_grad and free_to_read(x):
            snapped = torch.stack([stencil.on_node.all() for stencil in stencils]).tolist()
        # The stencil is the tensor product of those along the axes.
        index, weight = x.new_zeros(1, 1, dtype=torch.long), x.new_ones(1, 1)
        inside = stencils[0].inside
        for j, (nodes, shares, within, _) in enumerate(stencils):
            if snapped[j]:
                nodes = nodes[-1:].where(shares[-1:] > 0.5, nodes[:1])
                shares = x.new_ones(1, len(x))
            index = (index[:, None] * self.shape[j] + nodes).flatten(0, 1)
            weight = (weight[:, None] * shares).flatten(0, 1)
            inside = inside & within
        return index.T, weight.T, inside

    def _along(self, j: int, x: Tensor, eps: float, slack: float) -> _AxisStencil:
        """The stencil along axis j at the coordinates x (n,), which are clamped to the axis."""
        ticks = self._on_device(("ticks", j), self._ticks[j])
        order = self._on_device(("order", j), self._order[j])
        low, high = self._ticks[j][[0, -1]].tolist()
        value = x.detach().contiguous()
        inside = (value >= low - slack) & (value <= high + slack)
        if len(ticks) == 1:
            return _AxisStencil(order.expand(1, len(x)), 1 + 0 * x[None], inside, inside)
        # A point beyond the joining cell is clamped to the last node, not to the first.
        if j in self._joined:
            value = torch.where(inside, value, value.clamp(max=high - 1))
        value = value.clamp(low, high)
        cell = torch.searchsorted(ticks[1:-1], value, right=True)
        left, right = ticks.index_select(0, cell), ticks[1:].index_select(0, cell)
        width = right - left
        share = (value - left) / width
        upper = share > 0.5
        on_node = within_rounding(value - torch.where(upper, right, left), value, width, eps, slack)
        share = torch.where(on_node, upper.to(share.dtype), share)
        if x.requires_grad:
            share = share + (x - x.detach()) * inside / width
        nodes = torch.stack([order.index_select(0, cell), order[1:].index_select(0, cell)])
        return _AxisStencil(nodes, torch.stack([1 - share, share]), inside, on_node)


def _axis_vectors(axes: Any) -> list[Any]:
    """`axes` as a list of coordinate vectors. A single vector stands for one axis."""
    if isinstance(axes, Mapping | str) or not hasattr(axes, "__len__"):
        raise TypeError(f"axes must be a list of coordinate vectors, got {type(axes).__name__}.")
    if not len(axes):
        raise ValueError("axes must hold at least one coordinate vector, got none.")
    first = next(iter(axes))
    bare = getattr(first, "ndim", int(hasattr(first, "__len__"))) == 0
    return [axes] if bare else list(axes)


def _check_periodic(
    periodic: Mapping[int, float] | None, dim: int, longitude: int | None, latitude: int | None
) -> dict[int, float]:
    if periodic is None:
        return {}
    if not isinstance(periodic, Mapping):
        raise TypeError(
            f"periodic must map axis numbers to periods, as in {{0: 6.28}}, got {periodic!r}."
        )
    periods = {check_column(j, "A key of periodic", dim): periodic[j] for j in periodic}
    for j, period in periods.items():
        if isinstance(period, bool) or not 0 < float(period) < math.inf:
            raise ValueError(f"periodic[{j}] must be a positive, finite period, got {period}.")
        if j == latitude or (j == longitude and period != 360):
            raise ValueError(
                f"Axis {j} is geographic and cannot have period {period}. Leave it out of periodic."
            )
    return {j: float(periods[j]) for j in sorted(periods)}


def _reversals(axis: np.ndarray) -> np.ndarray:
    """The steps at which an axis stands still or goes against its first direction."""
    steps = np.diff(axis)
    return np.flatnonzero((steps == 0) | (np.sign(steps) != np.sign(steps[:1])))


def _ascending(axis: np.ndarray, j: int, longitude: bool) -> tuple[np.ndarray, np.ndarray]:
    """The coordinates in ascending order, and the node at each."""
    ticks, wrong = axis, _reversals(axis)
    if longitude and len(wrong):
        # Undo any jumps of 360 degrees. If that is not enough, distinct longitudes are sorted.
        ticks = axis - 360 * np.concatenate([[0], np.cumsum(np.round(np.diff(axis) / 360))])
        wrong = _reversals(ticks)
        if len(wrong) and len(np.unique(axis % 360)) == len(axis):
            ticks, wrong = axis if np.ptp(axis) < 360 else axis % 360, wrong[:0]
    if len(wrong):
        i = wrong[0]
        raise ValueError(
            f"axes[{j}] must be strictly ascending or descending, but entries {i} and {i + 1} are "
            f"{axis[i]:.10g} and {axis[i + 1]:.10g}. Sort the axis together with the values, and "
            "drop duplicates."
        )
    order = np.argsort(ticks)
    return ticks[order], order


def _region(
    ticks: np.ndarray, order: np.ndarray, eps: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """For a region across the seam, its longitudes from west to east and the node at each.

    Such a region shows as one wide gap in the ascending `ticks`. Without that gap the result is
    None, as for a global grid that is uneven or that lacks a single meridian.
    """
    gaps = np.diff(ticks, append=ticks[0] + 360)
    start = int(gaps.argmax()) + 1
    widest, others = gaps.max(), np.delete(gaps, start - 1).max(initial=0)
    # A meridian that is stored at both ends, as -180 and 180, is taken once.
    west = start + np.flatnonzero(ticks[start:] < ticks[0] + 360 - 1440 * eps)
    # A lacking meridian makes a gap of two steps. Half the globe is a wide gap on any grid.
    if not len(west) or widest <= (1.5 if widest >= 180 else 2.5) * others:
        return None
    joined = np.concatenate([ticks[west] - 360, ticks[:start]])
    return joined + 360 * (joined[0] < -180), np.concatenate([order[west], order[:start]])


def _closed(
    ticks: np.ndarray, order: np.ndarray, j: int, eps: float, period: float | None, longitude: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The ascending ticks and their nodes, with a cell across the seam if there is one."""
    span = ticks[-1] - ticks[0]
    if longitude and 360 - span <= 1.01 * np.diff(ticks).max(initial=0) + 1440 * eps:
        period = 360.0
    if period is None:
        return ticks, order
    slack = 4 * eps * max(np.abs(ticks).max(), period)
    if span > period + slack and not longitude:
        raise ValueError(
            f"axes[{j}] spans {span:.10g}, more than its period {period:.10g}. "
            "Give the period in the units of the axis."
        )
    if span >= period - slack:
        return ticks, order
    return np.append(ticks, ticks[0] + period), np.append(order, order[0])
