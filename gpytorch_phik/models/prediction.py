"""What a model predicts."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor

from .._lazy import pointwise
from .._tensors import as_tensor, broadcast, to_work
from ..io.estimate import Estimate
from ..io.meshio.export import to_meshio
from ..io.reader.quantities import Quantity
from ..io.reader.values import for_result
from ..io.xarray.export import layers, to_xarray
from ..io.xarray.frame import to_dataframe


@dataclass(frozen=True, eq=False, repr=False)
class Prediction:
    """The posterior of the field, or of whatever else a model was asked for.

    Both tensors are (..., n) for given positions, and (..., *member's shape) with NaN at masked
    nodes for the whole field. For a stack, `prediction[name]` is one variable's part.

    Examples:
        >>> import numpy as np
        >>> from gpytorch_phik import Ensemble, PhIKGP
        >>> grid = np.linspace(0, 1, 50)
        >>> truth, *runs = np.random.default_rng(0).normal(size=(31, 50)).cumsum(-1)
        >>> ensemble = Ensemble.from_grid(runs, [grid])  # 30 runs on 50 nodes
        >>> model = PhIKGP(grid[5::10], truth[5::10], ensemble)
        >>> field = model.predict()
        >>> low, high = field.quantile([0.025, 0.975])
        >>> bool((low < field.mean).all() and (field.mean < high).all())
        True
        >>> field.exceedance(2.0).shape  # each node's probability of being above 2
        torch.Size([50])
    """

    mean: Tensor
    stddev: Tensor
    _place: tuple[Any, ...] = field(kw_only=True)  # the rest of an Estimate

    @property
    def variance(self) -> Tensor:
        return self.stddev**2

    def quantile(self, q: Any) -> Tensor:
        """The value that the field stays below with probability `q`.

        Returns:
            A tensor in the shape of `mean`. Several `q` in a vector give a new first dimension.

        Raises:
            ValueError: If `q` is not from 0 to 1.
        """
        levels = as_tensor(q, "q").detach().cpu().double()
        if levels.dim() > 1 or not ((levels >= 0) & (levels <= 1)).all():
            raise ValueError(
                f"q must be a probability from 0 to 1, or a vector of them, got {q!r}."
            )
        return self._quantile(torch.special.ndtri(levels))

    def _quantile(self, scores: Tensor) -> Tensor:
        """The quantiles that belong to these quantiles of the standard normal distribution."""
        estimate = estimate_of(self)
        mean, stddev = estimate.normal or (estimate.mean, estimate.stddev)
        steps = scores.reshape((*scores.shape, *[1] * mean.ndim))
        if not torch.is_tensor(mean):
            lazy = mean + steps.numpy().astype(mean.dtype) * stddev
            warp = estimate.layout.variables[0].warp
            return lazy if warp is None else pointwise(warp.inverse, lazy)
        quantiles = mean + torch.where(stddev == 0, 0.0, steps.to(mean) * stddev)
        return estimate.layout.by_warp(
            estimate.variable, quantiles, lambda warp: warp.inverse(quantiles)
        )

    def exceedance(self, threshold: Any) -> Tensor:
        """The probability that the field is above `threshold`.

        Args:
            threshold: A number, or a field that broadcasts to `mean`. For a stack, pick a variable
                first unless all share their units.

        Returns:
            A tensor in the shape of `mean`.

        Raises:
            ValueError: If `threshold` does not broadcast.
        """
        level = as_tensor(laid_out(threshold, "threshold", self), "threshold")
        try:
            broadcast(level.shape, self.mean.shape)
        except RuntimeError:
            raise ValueError(
                f"threshold must be a number or broadcast to the prediction's shape "
                f"{tuple(self.mean.shape)}, got {tuple(level.shape)}."
            ) from None
        return self._exceedance(level)

    def _exceedance(self, level: Tensor) -> Tensor:
        estimate = estimate_of(self)
        mean, stddev = estimate.normal or (estimate.mean, estimate.stddev)
        if not torch.is_tensor(mean):
            warp = estimate.layout.variables[0].warp
            gap = mean - (level if warp is None else warp.threshold(level)).numpy()
            return np.where(
                stddev == 0, gap > 0, ndtr(gap / np.where(stddev == 0, 1, stddev))
            ).astype(mean.dtype)
        level = to_work(level.to(mean.device))
        gap = mean - estimate.layout.by_warp(
            estimate.variable, level, lambda warp: warp.threshold(level)
        )
        chance = torch.where(stddev == 0, gap > 0, torch.special.ndtr(gap / stddev))
        return chance.masked_fill(gap.isnan(), math.nan).to(mean.dtype)

    def __getitem__(self, variable: str) -> "Prediction":
        return as_prediction(estimate_of(self).part(variable))

    def to_xarray(self, *, quantiles: Any = (), thresholds: Any = ()) -> Any:
        """A Dataset with "mean" and "stddev", in the coordinates and units of the ensemble.

        Numbers in `quantiles` add "quantile" along q, and in `thresholds` "exceedance".

        Raises:
            ImportError: If xarray is not installed.
        """
        estimate = estimate_of(self)
        dataset = to_xarray(estimate)
        for name, dim, levels, fn in (
            ("quantile", "q", quantiles, self.quantile),
            ("exceedance", "threshold", thresholds, self.exceedance),
        ):
            if fields := {level: fn(level) for level in np.ravel(levels).tolist()}:
                dataset.update(layers(estimate, name, dim, fields))
        return dataset

    def to_dataframe(self, *, quantiles: Any = (), thresholds: Any = ()) -> Any:
        """A long table with a row for each value: its labels and position, "mean" and "stddev".

        Each number in `quantiles` adds a column such as "quantile_0.95", and each in `thresholds`
        one such as "exceedance_5". For a stack, the column "variable" says what each row is of.

        Raises:
            ImportError: If xarray is not installed.
        """
        columns = {"mean": self.mean, "stddev": self.stddev}
        columns |= {f"quantile_{q:g}": self.quantile(q) for q in np.ravel(quantiles).tolist()}
        columns |= {f"exceedance_{t:g}": self.exceedance(t) for t in np.ravel(thresholds).tolist()}
        return to_dataframe(estimate_of(self), columns)

    def to_meshio(self) -> Any:
        """A meshio mesh with "mean" and "stddev"; its `write("field.vtu")` serves ParaView."""
        return to_meshio(estimate_of(self))

    def __repr__(self) -> str:
        facts = [f"shape={tuple(self.mean.shape)}"]
        for name, values in (("mean", self.mean), ("stddev", self.stddev)):
            if torch.is_tensor(values) and not values.isnan().all():
                valid = values[~values.isnan()]
                facts.append(f"{name}={float(valid.min()):.6g} to {float(valid.max()):.6g}")
        return f"Prediction({', '.join(facts)})"


def laid_out(values: Any, name: str, prediction: Prediction) -> Any:
    """Labelled `values` of the field in the prediction's order and unit. Others stay the same."""
    estimate = estimate_of(prediction)
    quantity = Quantity(estimate.layout, estimate.x)
    return for_result(values, name, quantity, estimate.batch, estimate.rows)


def as_prediction(estimate: Estimate) -> Prediction:
    return Prediction(estimate.mean, estimate.stddev, _place=estimate[2:])


def estimate_of(prediction: Prediction) -> Estimate:
    return Estimate(prediction.mean, prediction.stddev, *prediction._place)
