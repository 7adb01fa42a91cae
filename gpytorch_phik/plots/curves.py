"""Learning curves and calibration curves, which show how good a reconstruction is."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from scipy.special import ndtri

from .._extras import require
from ..io.estimate import Estimate
from ..models.prediction import Prediction, estimate_of, laid_out
from ..sensors.active import LearningStep
from ._common import new_axes, numbers

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKERS = "osD^v<>p"


def plot_learning_curve(
    curves: Any, *, ylabel: str | None = None, log: bool = True, ax: "Axes | None" = None
) -> "Axes":
    """Plot the error against the number of sensors.

    Args:
        curves: A mapping from each label to (counts, errors), with counts (K,) and errors (K,),
            or (R, K) for R repeats, shown as their median and quartiles. An active learner's
            `history` may take the place of a pair, or of the whole mapping. It shows the
            `score`, or without one the root mean square of the standard deviation.
        ylabel: What the errors measure.
        log: Use a logarithmic scale for the errors, provided that some are positive.
        ax: The axes to draw on. By default those of a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: If there is no curve, a curve's shapes do not match, or its errors are all NaN.

    Examples:
        >>> from gpytorch_phik import plots
        >>> sensors = [4, 8, 16]
        >>> curves = {"random": (sensors, [0.9, 0.6, 0.4]), "chosen": (sensors, [0.7, 0.4, 0.2])}
        >>> ax = plots.plot_learning_curve(curves, ylabel="RMSE")
        >>> ax.get_ylabel()
        'RMSE'
    """
    named = curves if isinstance(curves, Mapping) else {None: curves}
    if not named:
        raise ValueError("curves must hold at least one label with its (counts, errors), got none.")
    series = {label: _series(curve, label) for label, curve in named.items()}
    ax = new_axes(5.6, 4.0)[0] if ax is None else ax
    for index, (label, (counts, errors, _)) in enumerate(series.items()):
        low, middle, high = np.nanquantile(errors, [0.25, 0.5, 0.75], axis=0)
        marker = _MARKERS[index % len(_MARKERS)] if len(counts) <= 40 else None
        (line,) = ax.plot(counts, middle, marker=marker, markersize=4, label=label)
        if len(errors) > 1:
            ax.fill_between(counts, low, high, color=line.get_color(), alpha=0.18, linewidth=0)
    if log and any((errors > 0).any() for _, errors, _ in series.values()):
        ax.set_yscale("log")
        _plain_ticks(ax)
    measures = dict.fromkeys(measure for _, _, measure in series.values())
    ax.set(xlabel="Number of sensors", ylabel=" / ".join(measures) if ylabel is None else ylabel)
    ax.xaxis.set_major_locator(
        require("matplotlib.ticker", "plot").MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10])
    )
    _finish(ax, None not in named)
    return ax


def plot_calibration(prediction: Any, truth: Any, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the share of true values inside each central interval, against its nominal coverage.

    Honest error bars follow the diagonal, and overconfident ones fall below it.

    Args:
        prediction: Anything with `mean` and `stddev`, or a mapping from labels to several.
        truth: The true values, in the shape of `mean`. Left out are NaN, and values that are
            predicted exactly with no spread, such as fixed boundary values.
        ax: The axes to draw on. By default those of a new figure.

    Returns:
        The axes.

    Raises:
        TypeError: If a prediction has no `mean` or no `stddev`.
        ValueError: If there is no prediction, `truth` has another shape, or no point is left.

    Examples:
        >>> import numpy as np
        >>> from gpytorch_phik import Ensemble, PhIKGP, plots
        >>> grid = np.linspace(0, 1, 50)
        >>> truth, *runs = np.random.default_rng(0).normal(size=(31, 50)).cumsum(-1)
        >>> ensemble = Ensemble.from_grid(runs, [grid])  # 30 runs on 50 nodes
        >>> model = PhIKGP(grid[5::10], truth[5::10], ensemble)
        >>> ax = plots.plot_calibration(model.predict(), truth)
    """
    named = prediction if isinstance(prediction, Mapping) else {None: prediction}
    if not named:
        raise ValueError("prediction must hold at least one label with its prediction, got none.")
    scores = {label: _sorted_z_scores(one, truth) for label, one in named.items()}
    ax = new_axes(4.6, 4.4)[0] if ax is None else ax
    ax.plot([0, 1], [0, 1], color="0.4", linestyle="--", linewidth=1)
    nominal = np.arange(100) / 100
    for label, z in scores.items():
        actual = np.searchsorted(z, ndtri(0.5 + nominal / 2)) / len(z)
        text = f"{actual[95]:.0%} in the 95% interval"
        ax.plot(nominal, actual, label=text if label is None else f"{label}: {text}")
    ax.set(xlabel="Nominal coverage", ylabel="Actual coverage", xlim=(0, 1), ylim=(0, 1), aspect=1)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter("{x:.0%}")
    _finish(ax, True)
    return ax


def _finish(ax: "Axes", legend: bool) -> None:
    ax.grid(alpha=0.3)
    if legend:
        ax.legend(fontsize="small")


def _plain_ticks(ax: "Axes") -> None:
    """Ticks at 1, 2 and 5 where a logarithmic axis spans too few decades to be read."""
    low, high = sorted(ax.get_ylim())
    if high < 300 * low:
        ticker = require("matplotlib.ticker", "plot")
        ax.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high > 5 * low else "all"))
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_formatter(ticker.NullFormatter())


def _series(curve: Any, label: Any) -> tuple[np.ndarray, np.ndarray, str]:
    """Ascending counts (K,), errors (R, K), and what the errors measure."""
    name, measure = "curves" if label is None else f"curves[{label!r}]", "Error"
    if (
        isinstance(curve, Sequence)
        and curve
        and all(isinstance(step, LearningStep) for step in curve)
    ):
        curve, measure = _history(curve)
    if not hasattr(curve, "__len__") or len(curve) != 2:
        raise ValueError(f"{name} must be a pair (counts, errors) or a history with readings.")
    counts, errors = numbers(curve[0], f"counts of {name}"), numbers(curve[1], f"errors of {name}")
    if counts.ndim != 1 or errors.ndim > 2 or errors.shape[-1:] != counts.shape or not errors.size:
        raise ValueError(
            f"{name} must have counts (K,) and errors (K,) or (repeats, K), with K at least 1, "
            f"got {counts.shape} and {errors.shape}."
        )
    errors, order = np.atleast_2d(errors), np.argsort(counts, kind="stable")
    order = order[~np.isnan(errors).all(0)[order]]
    if not len(order):
        raise ValueError(f"The errors of {name} are all NaN, so there is nothing to draw.")
    return counts[order], errors[:, order], measure


def _history(steps: Sequence[LearningStep]) -> tuple[tuple[list[int], list[Any]], str]:
    """The pair (counts, errors) of a learner's finished steps, and what the errors measure.

    The errors are the scores if each is one number, and otherwise the RMS standard deviations.
    """
    done = [step for step in steps if step.rms_stddev is not None]
    counts = [step.sensors for step in done]
    if all(isinstance(s.score, Real) or getattr(s.score, "ndim", None) == 0 for s in done):
        return (counts, [step.score for step in done]), "Score"
    return (counts, [step.rms_stddev for step in done]), "RMS standard deviation"


def _sorted_z_scores(prediction: Any, truth: Any) -> np.ndarray:
    """|truth - mean| / stddev, sorted."""
    if not (hasattr(prediction, "mean") and hasattr(prediction, "stddev")):
        raise TypeError(
            f"prediction must have a mean and a stddev, got {type(prediction).__name__}. Pass the "
            "result of model.predict()."
        )
    if isinstance(prediction, Prediction):
        truth = laid_out(truth, "truth", prediction)
    mean, stddev = numbers(prediction.mean, "mean"), numbers(prediction.stddev, "stddev")
    values = numbers(truth, "truth")
    if values.shape != mean.shape:
        raise ValueError(
            f"truth must have the prediction's shape {mean.shape}, got {values.shape}. Give the "
            "true value at each predicted point."
        )
    if isinstance(prediction, Prediction) and estimate_of(prediction).normal:
        mean, stddev, values = _in_warped_units(estimate_of(prediction), values)
    error = np.abs(values - mean)
    exact = (stddev == 0) & (error <= 1e-6 * np.nanmax(np.abs(values), initial=0))
    keep = ~np.isnan(error + stddev) & ~exact
    if not keep.any():
        raise ValueError("truth and the prediction share no point with a value and a spread.")
    with np.errstate(divide="ignore"):
        return np.sort(error[keep] / np.broadcast_to(stddev, mean.shape)[keep])


def _in_warped_units(estimate: Estimate, truth: np.ndarray) -> list[np.ndarray]:
    """The mean, the standard deviation and the truth in the units in which they are Gaussian.

    A true value on a bound of the warp stands for all values beyond that bound. If the mean lies
    beyond it too, the error counts as zero.
    """
    mean, stddev = estimate.normal or (estimate.mean, estimate.stddev)
    y = torch.as_tensor(truth, device=mean.device)
    z = estimate.layout.by_warp(estimate.variable, y, lambda warp: warp.forward(y))
    side = estimate.layout.by_warp(estimate.variable, 0 * y, lambda warp: warp.side(y))
    return [
        numbers(part, "truth") for part in (mean, stddev, z.where(side * (mean - z) <= 0, mean))
    ]
