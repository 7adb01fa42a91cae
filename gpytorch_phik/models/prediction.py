"""What a model predicts."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .._tensors import readable
from ..io.estimate import Estimate
from ..io.to_meshio import to_meshio
from ..io.to_xarray import to_xarray
from ..labels import Labels
from ..sources import Layout


@dataclass(frozen=True, eq=False, repr=False)
class Prediction:
    """The posterior of the field itself, without the readings' noise.

    Both tensors are (..., n) for given positions, and (..., *member's shape) with NaN at masked
    nodes for the whole field. For a stack, `prediction[name]` is one variable's part.
    """

    mean: Tensor
    stddev: Tensor
    _place: tuple[Layout, Tensor | None, Labels] = field(kw_only=True)  # the rest of an Estimate

    @property
    def variance(self) -> Tensor:
        return self.stddev**2

    def __getitem__(self, variable: str) -> "Prediction":
        return as_prediction(estimate_of(self).part(variable))

    def to_xarray(self) -> Any:
        """A Dataset with "mean" and "stddev", in the coordinates and units of the ensemble."""
        return to_xarray(estimate_of(self))

    def to_meshio(self) -> Any:
        """A meshio mesh with "mean" and "stddev"; its `write("field.vtu")` serves ParaView."""
        return to_meshio(estimate_of(self))

    def __repr__(self) -> str:
        facts = [f"shape={tuple(self.mean.shape)}"]
        for name, values in (("mean", self.mean), ("stddev", self.stddev)):
            if torch.is_tensor(values) and readable(values) and not values.isnan().all():
                valid = values[~values.isnan()]
                facts.append(f"{name}={float(valid.min()):.6g} to {float(valid.max()):.6g}")
        return f"Prediction({', '.join(facts)})"


def as_prediction(estimate: Estimate) -> Prediction:
    return Prediction(estimate.mean, estimate.stddev, _place=estimate[2:])


def estimate_of(prediction: Prediction) -> Estimate:
    return Estimate(prediction.mean, prediction.stddev, *prediction._place)
