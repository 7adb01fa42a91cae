"""Plots of whole fields."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from .._tensors import listing
from ..ensemble import Ensemble, source_of
from ..io.reader.points import as_inputs
from ..models.base import Model
from ..models.internals import check_model, time_index
from ..models.prediction import Prediction
from ._common import as_text, numbers, quantity, with_units
from ._panels import draw_map, draw_sensors, finite_range, name_axes, new_panels
from ._view import DomainSlice

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_field(
    ensemble: Ensemble,
    values: Any,
    *,
    sensors: Any = None,
    variable: str | None = None,
    at: Mapping[Any, float] | None = None,
    title: str | None = None,
    label: str | None = None,
    colorbar: bool = True,
    resolution: int = 400,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """Plot one field on the ensemble's domain: a curve in 1-D, and otherwise a map.

    Args:
        ensemble: Gives the domain, the mask, and the names and units.
        values: The field in a member's shape, or flat.
        sensors: Positions (n, d) to mark.
        variable: The variable of a stack. `values` and `sensors` may be its own or the stack's.
        at: Where to slice, as {axis number or name: coordinate}. A grid is cut at its nearest
            nodes. Axes beyond two that are left out are cut in the middle.
        title: By default, where the slice lies.
        label: What the values are. By default the ensemble's name and units.
        colorbar: Add a colour bar to a map.
        resolution: Pixels along each side of a square map, for a domain that is not a grid.
        ax: The axes to draw on. By default those of a new figure.
        **style: Passed to Matplotlib's `pcolormesh`, or in 1-D to `plot`.

    Returns:
        The axes.

    Raises:
        TypeError: If `at` is not a mapping.
        ValueError: If `values` is not one field, `sensors` is not (n, d), `variable` does not name
            a variable of a stack, `at` is not a slice of the domain, or `resolution` is below 2.

    Examples:
        >>> import numpy as np
        >>> from gpytorch_phik import Ensemble, plots
        >>> grid = np.linspace(0, 1, 50)
        >>> truth, *runs = np.random.default_rng(0).normal(size=(31, 50)).cumsum(-1)
        >>> ensemble = Ensemble.from_grid(runs, [grid])  # 30 runs on 50 nodes
        >>> ax = plots.plot_field(ensemble, truth, title="The truth")
    """
    part = _part(ensemble, variable)
    view = DomainSlice(source_of(part).layout.variables[0], at, resolution)
    raster = view.raster(_field_of_variable(ensemble, variable, values, "values"), "values")
    x = None if sensors is None else _sensors_of_variable(ensemble, variable, sensors)[0]
    label = with_units(*_quantity(part, variable)) if label is None else label
    ax = new_panels(view, 1)[0] if ax is None else ax
    if len(view.shown) == 2:
        draw_map(ax, view, raster, label if colorbar else None, **style)
        if x is not None:
            draw_sensors(ax, view, x)
    else:
        ax.plot(view.ticks[0], raster, **style)
        ax.set_ylabel(label)
        name_axes(ax, view)
        if x is not None:
            points, near = view.project(x)
            _mark(ax, points[near, 0], np.interp(points[near, 0], view.ticks[0], raster), "sensors")
    if title or (title is None and view.caption):
        ax.set_title(title or view.caption)
    return ax


def plot_reconstruction(
    model: Model,
    *,
    time: Any = None,
    truth: Any = None,
    variable: str | None = None,
    at: Mapping[Any, float] | None = None,
    cmap: Any = "viridis",
    resolution: int = 400,
    axes: Any = None,
) -> np.ndarray:
    """Plot the model's whole field, with the sensors whose readings it uses.

    The maps are truth, mean, standard deviation and error (mean - truth), or without `truth` the
    middle two. In 1-D there is one panel, with a 95% band.

    Args:
        model: A PhIKGP or a HybridGP without batch dimensions, or a StationGP.
        time: Which of a StationGP's times to draw, by index or label.
        truth: The true field in a member's shape, or flat.
        variable, at, resolution: As in `plot_field`.
        cmap: The colours of the truth and the mean, which share one scale.
        axes: One for each panel. By default those of a new figure.

    Returns:
        A flat array of the axes: four with `truth`, two without it, and one in 1-D.

    Raises:
        TypeError: If `model` is none of those.
        ValueError: If the model is a batch, `axes` has the wrong length, or `plot_field` would
            refuse an argument.

    Examples:
        >>> import numpy as np
        >>> from gpytorch_phik import Ensemble, PhIKGP, plots
        >>> grid = np.linspace(0, 1, 50)
        >>> truth, *runs = np.random.default_rng(0).normal(size=(31, 50)).cumsum(-1)
        >>> ensemble = Ensemble.from_grid(runs, [grid])  # 30 runs on 50 nodes
        >>> model = PhIKGP(grid[5::10], truth[5::10], ensemble)
        >>> axes = plots.plot_reconstruction(model, truth=truth)
    """
    _check_model(model)
    ensemble = model.ensemble
    part = _part(ensemble, variable)
    view = DomainSlice(source_of(part).layout.variables[0], at, resolution)
    if truth is not None:
        truth = view.raster(_field_of_variable(ensemble, variable, truth, "truth"), "truth", None)
    count = 1 if len(view.shown) == 1 else 2 if truth is None else 4
    if axes is not None and np.size(axes) != count:
        raise ValueError(f"axes must hold {count} axes, one for each panel, got {np.size(axes)}.")
    prediction, read = _one_field(model, time, variable, part)
    mean, stddev = view.raster(prediction.mean, "mean"), view.raster(prediction.stddev, "stddev")
    x, rows = _sensors_of_variable(ensemble, variable, model.train_inputs[0].flatten(end_dim=-2))
    read = read.flatten()[rows]
    x, y = x[~read.isnan()], numbers(read[~read.isnan()], "train_y")
    name, units = _quantity(part, variable)
    panels = new_panels(view, count) if axes is None else np.ravel(axes)
    if count == 1:
        band = [view.raster(prediction.quantile(q), "quantile") for q in (0.025, 0.975)]
        _draw_band(panels[0], view, mean, band, truth)
        points, near = view.project(x)
        _mark(panels[0], points[near, 0], y[near], "readings")
        panels[0].set(ylabel=with_units(name, units), title=view.caption)
        panels[0].legend()
        return panels
    shared = (cmap, *(finite_range(mean) if truth is None else finite_range(mean, truth)))
    maps = {
        "Mean": (mean, *shared),
        "Standard deviation": (stddev, "magma", 0, finite_range(stddev)[1]),
    }
    if truth is not None:
        largest = finite_range(np.abs(mean - truth))[1]
        error = (mean - truth, "RdBu_r", -largest, largest)
        maps = {"Truth": (truth, *shared), **maps, "Error (mean \N{MINUS SIGN} truth)": error}
    for ax, (title, (raster, colours, low, high)) in zip(panels, maps.items(), strict=True):
        draw_map(ax, view, raster, units, cmap=colours, vmin=low, vmax=high)
        draw_sensors(ax, view, x)
        ax.set_title(title, fontsize="medium")
        if axes is None:
            ax.label_outer()
    if axes is None and (heading := ", ".join(filter(None, [name, view.caption]))):
        panels[0].figure.suptitle(heading)
    return panels


def plot_exceedance(
    model: Model,
    threshold: Any,
    *,
    time: Any = None,
    variable: str | None = None,
    **options: Any,
) -> "Axes":
    """Plot the probability that the field is above `threshold`, with the sensors.

    Args:
        model: A PhIKGP or a HybridGP without batch dimensions, or a StationGP.
        threshold: A number, or a field.
        time: As for `plot_reconstruction`.
        variable, options: As for `plot_field`.

    Returns:
        The axes.

    Raises:
        TypeError: If `model` is none of those.
        ValueError: If the model is a batch, or `plot_field` would refuse an argument.

    Examples:
        >>> import numpy as np
        >>> from gpytorch_phik import Ensemble, PhIKGP, plots
        >>> grid = np.linspace(0, 1, 50)
        >>> truth, *runs = np.random.default_rng(0).normal(size=(31, 50)).cumsum(-1)
        >>> ensemble = Ensemble.from_grid(runs, [grid])  # 30 runs on 50 nodes
        >>> model = PhIKGP(grid[5::10], truth[5::10], ensemble)
        >>> ax = plots.plot_exceedance(model, 2.0)
    """
    _check_model(model)
    part = _part(model.ensemble, variable)
    prediction, y = _one_field(model, time, variable, part)
    name, units = _quantity(part, variable)
    level = f"{float(threshold):g} {units}".strip() if np.ndim(threshold) == 0 else "the threshold"
    style: dict[str, Any] = {"label": f"Probability that {name or 'the field'} exceeds {level}"}
    if len(DomainSlice(source_of(part).layout.variables[0], options.get("at"), 2).shown) == 2:
        style |= {"cmap": "YlOrRd", "vmin": 0.0, "vmax": 1.0}
    style["sensors"] = model.train_inputs[0].flatten(end_dim=-2)[~y.isnan().flatten()]
    probability = prediction.exceedance(threshold)
    return plot_field(model.ensemble, probability, variable=variable, **style | options)


def _check_model(model: Any) -> None:
    check_model(model, "For any other field, use plot_field(ensemble, values).")


def _one_field(
    model: Model, time: Any, variable: str | None, part: Ensemble
) -> tuple[Prediction, Tensor]:
    """The prediction to draw, and its readings with NaN for those that do not count."""
    y = model.train_targets.masked_fill(model.discounted, math.nan)
    if (index := time_index(model, time)) is not None:
        if time is None and index.size > 1:
            raise ValueError("The model has a field for each time. Say which to draw, as time=-1.")
        y = y[index.tolist()]
    prediction = model.predict(times=index)
    prediction = prediction if variable is None else prediction[variable]
    if math.prod(batch := prediction.mean.shape[: -len(part.shape)]) != 1:
        raise ValueError(
            f"model must predict one field, but has a batch of {tuple(batch)}. Draw one element "
            "with plot_field(ensemble, model.predict().mean[i])."
        )
    return prediction, y


def _draw_band(
    ax: "Axes", view: DomainSlice, mean: np.ndarray, band: list[np.ndarray], truth: Any
) -> None:
    x = view.ticks[0]
    (line,) = ax.plot(x, mean, label="mean")
    colour = line.get_color()
    ax.fill_between(x, band[0], band[1], color=colour, alpha=0.2, lw=0, label="95% band")
    if truth is not None:
        ax.plot(x, truth, color="black", linestyle="--", linewidth=1, label="truth")
    name_axes(ax, view)
    ax.margins(x=0.01)


def _mark(ax: "Axes", x: np.ndarray, y: np.ndarray, label: str) -> None:
    ax.scatter(x, y, s=30, facecolors="white", edgecolors="black", zorder=4, label=label)


def _quantity(part: Ensemble, variable: str | None) -> tuple[str, str]:
    name, units = quantity(source_of(part).layout.labels)
    return as_text(variable or name), as_text(units)


def _part(ensemble: Ensemble, variable: str | None) -> Ensemble:
    """The ensemble of the named variable of a stack, or the ensemble itself if it is no stack."""
    parts = ensemble.variables if source_of(ensemble).layout.names else {}
    if variable is None and not parts:
        return ensemble
    if variable is None or variable not in parts:
        expected = f"one of {listing(parts)}" if parts else "None, as the ensemble is not a stack"
        raise ValueError(f"variable must be {expected}, got {variable!r}.")
    return parts[variable]


def _field_of_variable(ensemble: Ensemble, variable: str | None, values: Any, name: str) -> Any:
    """The variable's part of `values` if they cover the whole stack, and otherwise `values`."""
    if variable is None or hasattr(values, "dims"):
        return values
    values, parts = numbers(values, name), ensemble.variables
    if values.shape not in (ensemble.shape, (math.prod(ensemble.shape),)):
        return values
    ends = np.cumsum([math.prod(part.shape) for part in parts.values()])
    return np.split(values.ravel(), ends)[list(parts).index(variable)]


def _sensors_of_variable(ensemble: Ensemble, variable: str | None, sensors: Any) -> tuple[Any, Any]:
    """The positions (n, d) that belong to the variable, and which rows of `sensors` they are."""
    part = _part(ensemble, variable)
    of_whole_stack = variable is not None and np.shape(sensors)[1:] == (ensemble.dim,)
    x = as_inputs(source_of(ensemble if of_whole_stack else part), sensors, "sensors")
    if x.dim() != 2:
        raise ValueError(f"sensors must have shape (n, d), with no batch, got {tuple(x.shape)}.")
    if variable is None or not of_whole_stack:
        return x, slice(None)
    rows = source_of(ensemble).layout.variable(x) == list(ensemble.variables).index(variable)
    return x[rows, : part.dim], rows
