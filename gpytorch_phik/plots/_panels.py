"""Drawing fields and sensors on Matplotlib axes, for one slice through a domain."""

from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from .._extras import require
from ._common import as_text, new_axes, with_units
from ._view import DomainSlice

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DEGREES = {"degrees_east": "\N{DEGREE SIGN}E", "degrees_north": "\N{DEGREE SIGN}N"}


def _panel_aspect(view: DomainSlice) -> float:
    """Width over height of a panel: true to scale, unless that would leave only a sliver."""
    if 1 / 4 <= view.proportions <= 8:
        return view.proportions
    return 1.0 if view.proportions < 1 else 7.0 if view.geographic else 3.0


def new_panels(view: DomainSlice, count: int) -> np.ndarray:
    """The axes of a new figure for `count` panels: wide ones in a column, tall ones in a row."""
    if len(view.shown) == 1:
        return new_axes(7.0, 3.8)
    aspect = _panel_aspect(view)
    columns = 1 if aspect > 2.2 else count if aspect < 0.6 else min(count, 2)
    rows = count // columns
    height = min(3.2, (8.5 if columns == 1 else 4.2) / aspect)
    return new_axes(
        columns * (height * aspect + 1.15) + 0.55, rows * (height + 0.4) + 0.5, rows, columns
    )


def draw_map(
    ax: "Axes", view: DomainSlice, raster: np.ndarray, label: str | None, **style: Any
) -> None:
    """Draws a raster in colour, with a colour bar unless `label` is None."""
    edges = [np.concatenate([t[:1], (t[1:] + t[:-1]) / 2, t[-1:]]) for t in view.ticks]
    mesh = ax.pcolormesh(*edges, np.ma.masked_invalid(raster.T), **{"rasterized": True, **style})
    if _panel_aspect(view) == view.proportions:
        ax.set_aspect(1 / view.foreshortening)
    ax.set(xlim=edges[0][[0, -1]], ylim=edges[1][[0, -1]], facecolor="0.82")
    name_axes(ax, view)
    if label is None:
        return
    if ax.figure.get_layout_engine() is None:  # nothing would make room for an inset
        bar = ax.figure.colorbar(mesh, ax=ax, label=label)
    else:
        width = min(0.045 / _panel_aspect(view) ** 0.6, 0.1)
        bar = ax.figure.colorbar(mesh, ax.inset_axes((1 + 0.7 * width, 0, width, 1)), label=label)
    if hasattr(bar.formatter, "set_powerlimits"):
        bar.formatter.set_powerlimits((-3, 4))
        bar.ax.yaxis.set_offset_position("left")


def name_axes(ax: "Axes", view: DomainSlice) -> None:
    """Label the axes of the coordinates, with their units or their dates where known."""
    labels = view.variable.labels
    for axis, j in zip((ax.xaxis, ax.yaxis), view.shown, strict=False):
        coordinate = None if labels is None else labels.coords.get(view.names[j])
        units = "" if coordinate is None else str(coordinate.attrs.get("units", ""))
        if coordinate is not None and coordinate.kind.startswith("datetime64"):
            # Our coordinates and Matplotlib's dates both count days since 1970.
            dates, units = require("matplotlib.dates", "plot"), ""
            axis.set_major_locator(dates.AutoDateLocator())
            axis.set_major_formatter(dates.ConciseDateFormatter(axis.get_major_locator()))
        elif coordinate is not None and coordinate.kind:
            units = "days" if coordinate.kind.startswith("timedelta64") else "days since 1970"
        axis.set_label_text(as_text(with_units(view.names[j], _DEGREES.get(units, units))))


def draw_sensors(ax: "Axes", view: DomainSlice, x: Tensor) -> None:
    """Marks the sensors (n, d) on a map. Those that lie off the slice are drawn as faint rings."""
    points, near = view.project(x)
    size = float(np.clip(200 / np.sqrt(max(len(points), 1)), 3, 30))
    style: dict[str, Any] = {"s": size, "edgecolors": "black", "linewidths": min(size / 25, 0.8)}
    # A marker on the edge of the map is drawn whole, unless some sensor lies well outside the map.
    within = np.ones(len(points), bool)
    for column, ticks in zip(points.T, view.ticks, strict=True):
        within &= np.abs(column - column.clip(ticks[0], ticks[-1])) <= 0.02 * np.ptp(ticks)
    style["clip_on"] = not within.all()
    ax.scatter(*points[near].T, facecolors="white", zorder=4, label="sensors", **style)
    if not near.all():
        ax.scatter(*points[~near].T, facecolors="none", alpha=0.3, zorder=3, **style)


def finite_range(*rasters: np.ndarray) -> tuple[float, float]:
    """The least and greatest finite value. If they are equal, the upper limit is raised."""
    values = np.concatenate([raster[np.isfinite(raster)] for raster in rasters])
    low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 0.0)
    return (low, high) if high > low else (low, low + (abs(low) or 1.0))
