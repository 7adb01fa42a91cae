"""A line or a plane through a domain, as a raster onto which any of its fields can be put."""

import math
import weakref
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from .._tensors import listing
from ..domains import Grid
from ..io.reader.quantities import Quantity
from ..io.reader.values import on_nodes
from ..sources import Layout, Variable
from ._common import as_text, numbers

# Each domain's latest pixels and their stencils, since the panels of a figure share one slice.
_LOCATED: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()


class DomainSlice:
    """The part of a domain that a plot shows, with the stencils that put a field on its raster.

    A grid is shown node by node. Any other domain is interpolated at evenly spaced pixels.

    Attributes:
        names: The name of each input column.
        shown: The one or two input columns in view, the horizontal first.
        ticks: The raster's ascending coordinates along each of them.
        cut: The coordinate at which each other column is held.
        geographic: Whether the view is a map of longitude and latitude.
    """

    def __init__(self, variable: Variable, at: Mapping[Any, float] | None, resolution: int) -> None:
        if not isinstance(resolution, int | np.integer) or resolution < 2:
            raise ValueError(
                f"resolution must be a whole number of at least 2, got {resolution!r}."
            )
        self.variable = variable
        self._domain = domain = variable.nodal.to("cpu")
        self._geometry = geometry = domain.geometry
        self.names = self._names()
        self.cut = self._cut(at)
        self.shown = sorted(set(range(domain.dim)) - set(self.cut), key=self._precedence)
        self.geographic = self.shown == [geometry.longitude, geometry.latitude]
        if isinstance(domain, Grid):
            self._on_nodes(domain)
        else:
            self._on_pixels(resolution)

    @property
    def proportions(self) -> float:
        """Width over height in the coordinates' units, or on the ground for a map."""
        low, high = self._geometry.bounds[:, self.shown]
        width, height = high - low
        return float(width / height * self.foreshortening)

    @property
    def foreshortening(self) -> float:
        """The length of a horizontal unit in vertical units."""
        if not self.geographic:
            return 1.0
        return max(math.cos(math.radians(self._geometry.bounds[:, self.shown[1]].mean())), 0.3)

    @property
    def caption(self) -> str:
        """Where the slice lies. Empty if the whole domain is in view."""
        extent = np.ptp(self._geometry.bounds, axis=0)
        parts = (f"{self.names[j]} = {v:.4g}" for j, v in self.cut.items() if extent[j])
        return as_text(", ".join(parts))

    def raster(self, values: Any, name: str, unit: str | None = "") -> np.ndarray:
        """A field in a member's shape, or flat, on the raster. NaN where masked or outside.

        With None as its `unit`, it is converted to that of the runs.
        """
        values = on_nodes(values, name, Quantity(Layout([self.variable]), unit=unit)).values
        field, shape = numbers(values, name), self._domain.shape
        if _squeezed(field.shape) not in (_squeezed(shape), (self._domain.size,)):
            raise ValueError(
                f"{name} must be one field of shape {shape}, or flat, got {field.shape}. Pick one "
                "element of a batch, and keep the order of the ensemble's axes."
            )
        corners = field.ravel()[self._index]
        valid = np.isfinite(corners)
        if self.variable.mask is not None:
            valid &= ~self.variable.mask.cpu().numpy()[self._index]
        weight = self._weight * valid
        share = weight.sum(-1)
        return (np.where(valid, corners, 0) * weight).sum(-1) / np.where(share > 0.5, share, np.nan)

    def project(self, x: torch.Tensor) -> tuple[np.ndarray, np.ndarray]:
        """Positions (n, d) in the shown columns, and which are within half a cell of the slice."""
        points = self._domain.wrap(torch.from_numpy(numbers(x, "sensors"))).numpy()
        near = np.ones(len(points), bool)
        for j, value in self.cut.items():
            if isinstance(self._domain, Grid):
                node_of_cut = self._nearest_node(self._domain, j, np.array([value]))
                near &= self._nearest_node(self._domain, j, points[:, j]) == node_of_cut
            else:
                near &= np.abs(points[:, j] - value) <= float(self._domain.spacing[j]) / 2
        return points[:, self.shown], near

    def _names(self) -> list[str]:
        if self.variable.labels is not None:
            return [str(column) for column in self.variable.labels.columns]
        dim = self._domain.dim
        known = {self._geometry.longitude: "longitude", self._geometry.latitude: "latitude"}
        plain = dim <= 3 and set(known) == {None}
        return [known.get(j, "xyz"[j] if plain else f"axis {j}") for j in range(dim)]

    def _precedence(self, j: int) -> tuple[int, int]:
        """A sort key for the columns. The first is drawn horizontally, the second vertically."""
        geometry = self._geometry
        if j == geometry.latitude:
            return (1 if geometry.spherical else 5), j
        return 0 if j == geometry.longitude else {"x": 2, "y": 3}.get(self.names[j].lower(), 4), j

    def _cut(self, at: Mapping[Any, float] | None) -> dict[int, float]:
        """The coordinate of each column that is not shown: as given in `at`, or else its middle."""
        bounds, dim = self._geometry.bounds, self._domain.dim
        if not isinstance(at, Mapping | None):
            raise TypeError(f"at must map axes to coordinates, as in {{2: 0.5}}, got {at!r}.")
        cut = {}
        for key, value in (at or {}).items():
            if key not in self.names and key not in range(dim):
                raise ValueError(
                    f"The keys of at must be axis numbers from 0 to {dim - 1} or the names "
                    f"{listing(self.names)}, got {key!r}."
                )
            j = self.names.index(key) if key in self.names else int(key)
            point = torch.full((1, dim), float(value), dtype=torch.float64, device="cpu")
            cut[j] = float(self._domain.wrap(point)[0, j])
            slack = self._domain.slack[j]
            if not bounds[0, j] - slack <= cut[j] <= bounds[1, j] + slack:
                raise ValueError(
                    f"at[{key!r}] must lie within {bounds[0, j]:.6g} to {bounds[1, j]:.6g}, got "
                    f"{value}. It is a coordinate, not an index."
                )
        free = [j for j in range(dim) if j not in cut and bounds[1, j] > bounds[0, j]]
        if not free:
            raise ValueError("No axis is left to draw along: the domain or the slice is one point.")
        shown = sorted(free, key=self._precedence)[:2]
        return {j: cut.get(j, bounds[:, j].mean()) for j in range(dim) if j not in shown}

    @staticmethod
    def _nearest_node(grid: Grid, j: int, values: np.ndarray) -> np.ndarray:
        """The node along a grid's axis j that is nearest to each value."""
        ticks, order = grid.ascending(j)
        return order[np.searchsorted((ticks[1:] + ticks[:-1]) / 2, values)]

    def _on_nodes(self, grid: Grid) -> None:
        """Makes the grid's nodes the raster, and moves the cut to the nearest of them."""
        self.ticks = [grid.ascending(j)[0] for j in self.shown]
        picks = {j: self._nearest_node(grid, j, np.array([value])) for j, value in self.cut.items()}
        self.cut = {j: float(grid.axes[j][pick[0]]) for j, pick in picks.items()}
        picks |= zip(self.shown, np.ix_(*(grid.ascending(j)[1] for j in self.shown)), strict=True)
        index = np.ravel_multi_index([picks[j] for j in range(grid.dim)], grid.shape)
        self._index, self._weight = np.asarray(index)[..., None], np.ones(1)

    def _on_pixels(self, resolution: int) -> None:
        """Makes a raster of about `resolution` pixels a side, and locates them in the domain."""
        domain, bounds = self._domain, self._geometry.bounds
        counts = [resolution]
        if len(self.shown) == 2:
            stretch = math.sqrt(np.clip(self.proportions, 1 / 4, 8))
            counts = [max(round(resolution * factor), 2) for factor in (stretch, 1 / stretch)]
        self.ticks = [
            np.linspace(bounds[0, j], bounds[1, j], n)
            for j, n in zip(self.shown, counts, strict=True)
        ]
        if domain.dim == 1:
            nodes = domain.nodes()[:, 0].numpy()
            numbered = domain.state()["kind"] == "indices"
            self.ticks = [nodes if numbered else np.union1d(self.ticks[0], nodes)]
        columns = dict(zip(self.shown, np.ix_(*self.ticks), strict=True)) | self.cut
        points = np.stack(np.broadcast_arrays(*(columns[j] for j in range(domain.dim))), -1)
        owner = self.variable.nodal
        if owner not in _LOCATED or not np.array_equal(_LOCATED[owner][0], points):
            _LOCATED[owner] = points, self._locate(points)
        self._index, self._weight = _LOCATED[owner][1]

    def _locate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nodes and weights (..., k) for points (..., d), with zero weight outside."""
        domain, shape = self._domain, (*points.shape[:-1], -1)
        flat = torch.from_numpy(points.reshape(-1, domain.dim))
        index, weight = domain.locate_or_zero(flat)
        return index.reshape(shape).numpy(), weight.reshape(shape).numpy()


def _squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1)
