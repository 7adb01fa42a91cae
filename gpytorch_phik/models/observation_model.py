"""What is known of each reading besides its value: whether it is a limit, and whether it counts."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import Module

from .._tensors import as_tensor, join, listing, to_work
from ..gp.observations.noise import Noise, StatedNoise
from ..io.reader.frames import column_of
from ..io.reader.quantities import Quantity
from ..io.reader.values import at_points
from ..labels.gaps import is_trusted
from ..sources import Layout, Source
from ..sources.marks import impossible_readings, refuse_marked_readings
from .readings import TrainingData, check_batches


class ObservationModel(Module):
    """Turns the readings as given into those that are conditioned on.

    `sides` holds the flags of censored readings, and `discounted` those that a robust fit left out.
    Each is None if the model has no such option.
    """

    sides: Tensor | None
    discounted: Tensor | None

    def __init__(self, source: Source, data: TrainingData, censored: Any, robust: Any) -> None:
        super().__init__()
        if not isinstance(robust, bool):
            raise TypeError(f"robust must be True or False, got {robust!r}.")
        layout = source.layout
        self.register_buffer("sides", _as_sides(censored, layout, data), persistent=False)
        impossible = impossible_readings(source, data.x, data.y) if robust else None
        self.register_buffer("discounted", impossible)
        self.screened = False  # whether a fit has judged these readings
        self._readings = data.y.detach()  # a state's faults count only if it has these readings
        if not (robust or is_trusted()):
            refuse_marked_readings(source, data.x, data.y)
        if layout.warped and not robust:
            layout.check_bounds(layout.variable(data.x), data.y, "The readings")

    @property
    def robust(self) -> bool:
        return self.discounted is not None

    def appended(
        self, source: Source, old: TrainingData, new: TrainingData, censored: Any
    ) -> "ObservationModel":
        """For the `old` readings, followed by `new` ones, which are taken as sound."""
        other = ObservationModel(source, new, censored, self.robust)
        if self.sides is not None or other.sides is not None:
            sides = [
                torch.zeros_like(d.y, dtype=torch.int8) if i.sides is None else i.sides
                for i, d in ((self, old), (other, new))
            ]
            other.sides = join(sides[0], sides[1], event_dims=1)
        if self.discounted is not None and other.discounted is not None:
            other.discounted = join(self.discounted, other.discounted, event_dims=1)
        other.screened, other._readings = self.screened, join(old.y, new.y, event_dims=1).detach()
        return other

    def followed_by(self, source: Source, new: TrainingData, censored: Any) -> "ObservationModel":
        """For readings (T, N), followed by `new` times at the same sensors."""
        other = ObservationModel(source, new, censored, self.robust)
        other._readings = torch.cat([self._readings.to(new.y), new.y])
        other.screened = self.screened
        if self.sides is not None or other.sides is not None:
            blank = torch.zeros((), dtype=torch.int8, device=new.y.device)
            parts = (self.sides, self._readings), (other.sides, new.y)
            other.sides = torch.cat([(blank if s is None else s).expand(y.shape) for s, y in parts])
        if self.discounted is not None and other.discounted is not None:
            other.discounted = torch.cat([self.discounted, other.discounted])
        return other

    def gaussian(
        self, layout: Layout, x: Tensor, y: Tensor, noise: Noise, *, every: bool = False
    ) -> tuple[Tensor, Noise]:
        """The readings and their noise in the prior's units, NaN unless they count or `every`."""
        if self.discounted is not None and not every:
            y = torch.where(self.discounted, math.nan, y)
        if layout.warped:
            variable, y = layout.variable(x), to_work(y)
            if isinstance(noise, StatedNoise):
                variances = to_work(noise.variances)
                noise = noise.having(
                    layout.by_warp(variable, variances, lambda warp: warp.noise(y, variances))
                )
            y = layout.by_warp(variable, y, lambda warp: warp.forward(y))
        return y, noise if self.sides is None else replace(noise, sides=self.sides)

    def describe(self) -> list[str]:
        facts = [] if self.sides is None else [f"censored={_count(self.sides)}"]
        if self.discounted is not None:
            rows = self.discounted
            named = (
                f"[{listing(rows.nonzero()[:, 0].tolist())}]" if rows.dim() == 1 else _count(rows)
            )
            facts.append(f"discounted={named if self.screened else 'unfitted'}")
        return facts

    def _save_to_state_dict(self, destination: dict, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self.robust:
            judged = self._readings if self.screened else self._readings.new_zeros(0)
            destination[f"{prefix}judged"] = judged.clone()

    def _load_from_state_dict(self, state_dict: dict, prefix: str, *args: Any) -> None:
        """Which readings are faulty is taken over only if the state is of the same readings."""
        if self.discounted is not None and f"{prefix}judged" in state_dict:
            readings, judged = self._readings, state_dict.pop(f"{prefix}judged").to(self._readings)
            if readings.shape == judged.shape and torch.allclose(
                readings, judged, 1e-6, 0, equal_nan=True
            ):
                self.discounted = state_dict[f"{prefix}discounted"].to(self.discounted, copy=True)
                self.screened = True
            state_dict[f"{prefix}discounted"] = self.discounted
        super()._load_from_state_dict(state_dict, prefix, *args)


def _count(flags: Tensor) -> str:
    return str(int(flags.count_nonzero()))


def refuse_booleans(flags: Any) -> None:
    """Flags of censored readings need a side, which True does not give."""
    if torch.is_tensor(flags):
        boolean = flags.dtype == torch.bool
    else:
        array = np.asarray(flags)  # pandas' nullable booleans come as objects
        objects = array.flat if array.dtype == object else array.flat[:1]
        boolean = any(isinstance(flag, bool | np.bool_) for flag in objects)
    if boolean:
        raise TypeError(
            "censored must hold -1 (at most y), 1 (at least y) or 0, not booleans. For a detection "
            "limit pass np.where(below, -1, 0), and for saturation np.where(above, 1, 0)."
        )


def _as_sides(censored: Any, layout: Layout, data: TrainingData) -> Tensor | None:
    if censored is None:
        return None
    x, y, count = data.x, data.y, data.y.shape[-1]
    if isinstance(censored, str):
        censored = column_of(data.table, censored, "censored")
    refuse_booleans(censored)
    found = at_points(
        censored, "censored", Quantity(layout, unit=""), data.labels, count, data.table
    )
    flags = found.unless_in_doubt(data.moved, "censored")
    flags = torch.atleast_1d(as_tensor(flags, "censored", y.device))
    flags = flags.squeeze(-1) if count != 1 and flags.shape[-2:] == (count, 1) else flags
    if flags.shape[-1] != count:
        raise ValueError(
            f"censored must have shape (..., {count}), as train_y, got {tuple(flags.shape)}."
        )
    check_batches(train_x=x.shape[:-2], train_y=y.shape[:-1], censored=flags.shape[:-1])
    wrong = ~((flags == 0) | (flags.abs() == 1) | (flags.isnan() & y.isnan()))
    if wrong.any():
        raise ValueError(
            "censored must hold -1 (the value is at most y), 1 (at least y) or 0 (measured), got "
            f"{float(flags.expand(wrong.shape)[wrong][0]):g}."
        )
    return flags.nan_to_num().to(torch.int8)
