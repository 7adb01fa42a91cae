"""A model's readings, and all that is known of each besides its noise."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._tensors import join, listing, to_work, work_dtype
from ..gp.observations.noise import Noise, StatedNoise
from ..labels import Labels
from ..sources import Layout
from ..sources.at_points import joined_covariates


@dataclass(frozen=True, eq=False)
class Observations:
    """N readings as the user gave them, in the field's units. A change makes a new value.

    Their noise is in the model's likelihood, where GPyTorch expects it.

    Args:
        x: The sensors, (..., N, d).
        y: The readings (..., N), with NaN where one is missing.
        labels: Those of the dimensions of `y`; see `labels/readings.py`.
        sides: -1 or 1 where a reading is only a limit, and else 0. None if the model has no limits.
        discounted: True where a reading is left out as faulty. None unless the model is robust.
        screened: Whether a fit has looked for faults among these readings.
        covariates: The sensors' own values (..., N, K) of a hybrid's covariates, or None.
        headers: How a table of stations was read; see `Record`.
    """

    x: Tensor
    y: Tensor
    labels: Labels | None = None
    sides: Tensor | None = None
    discounted: Tensor | None = None
    screened: bool = False
    covariates: Tensor | None = None
    headers: dict[str, str] = field(default_factory=dict)

    @property
    def robust(self) -> bool:
        return self.discounted is not None

    @property
    def from_long_table(self) -> bool:
        """Whether they came with a row for each reading, so that the sensors' order is ours."""
        return "station" in self.headers

    def with_faults(self, discounted: Tensor) -> "Observations":
        """With the readings that a fit has found faulty."""
        return replace(self, discounted=discounted, screened=True)

    def with_sensors(self, new: "Observations", labels: Labels | None) -> "Observations":
        """Followed by the `new` sensors' readings. `labels` are those of both.

        All are to be screened again, since new readings can also speak for or against old ones.
        """
        both = self._joined(new, lambda old, new: join(old, new, event_dims=1))
        covariates = joined_covariates([(self.x, self.covariates), (new.x, new.covariates)])
        x = join(self.x, new.x, event_dims=2)
        return replace(both, x=x, labels=labels, covariates=covariates, screened=False)

    def on_times(self, rows: np.ndarray, count: int, labels: Labels | None) -> "Observations":
        """Readings (T, N) at these `rows` among `count` times. The other times have none."""
        index = torch.as_tensor(rows, device=self.y.device)

        def placed(values: Tensor | None, blank: float) -> Any:
            if values is None:
                return None
            return values.new_full((count, self.y.shape[1]), blank).index_copy_(
                0, index, values.expand(self.y.shape)
            )

        y, sides = placed(self.y, math.nan), placed(self.sides, 0)
        return replace(
            self, y=y, sides=sides, discounted=placed(self.discounted, False), labels=labels
        )

    def with_late(self, new: "Observations", rows: np.ndarray) -> "Observations":
        """Readings (T, N), whose gaps at these `rows` take the `new` ones."""
        index = torch.as_tensor(rows, device=self.y.device)
        taken = self.y[index].isnan() & ~new.y.isnan()

        def merged(old: Tensor, late: Tensor) -> Tensor:
            return old.index_copy(0, index, late.to(old).where(taken, old[index]))

        return self._joined(new, merged)

    def _joined(
        self, new: "Observations", cat: Callable[[Tensor, Tensor], Tensor]
    ) -> "Observations":
        """With `cat` of all that has a value for each reading."""
        sides = discounted = None
        if self.sides is not None or new.sides is not None:
            sides = cat(self._every_side(), new._every_side())
        if self.discounted is not None and new.discounted is not None:
            discounted = cat(self.discounted, new.discounted)
        return replace(self, y=cat(self.y, new.y), sides=sides, discounted=discounted)

    def _every_side(self) -> Tensor:
        zeros = torch.zeros_like(self.y, dtype=torch.int8)
        return zeros if self.sides is None else zeros + self.sides

    def gaussian(
        self, layout: Layout, noise: Noise, *, every: bool = False
    ) -> tuple[Tensor, Noise]:
        """The readings and their `noise` as the Gaussian prior sees them, so after any warp.

        Discounted readings are NaN, unless `every` is asked for.
        """
        y = self.y
        if self.discounted is not None and not every:
            y = torch.where(self.discounted, math.nan, y)
        if layout.warped:
            variable, y = layout.variable(self.x), to_work(y)
            if isinstance(noise, StatedNoise):
                variances = to_work(noise.variances)
                noise = noise.having(
                    layout.by_warp(variable, variances, lambda warp: warp.noise(y, variances))
                )
            y = layout.by_warp(variable, y, lambda warp: warp.forward(y))
        return y, noise if self.sides is None else replace(noise, sides=self.sides)

    def converted(self, fn: Callable[[Tensor], Tensor], layout: Layout) -> "Observations":
        """After a cast or a move. Positions far from their origin, such as dates, keep float64."""
        tensors = {name: fn(part) for name, part in vars(self).items() if torch.is_tensor(part)}
        cast = tensors["x"]
        if cast.dtype == torch.float32 != self.x.dtype and cast.numel():
            x = self.x.to(cast.device, work_dtype(cast.device))
            extent = x.amax(-2, keepdim=True) - x.amin(-2, keepdim=True)
            if layout.has_nodes and not layout.names:
                extent = layout.variables[0].nodal.extent
            tensors["x"] = x if ((cast - x).abs() > 1e-6 * extent).any() else cast
        return replace(self, **tensors)  # type: ignore[arg-type]

    def fault_state(self) -> dict[str, Tensor]:
        """What a `state_dict` holds: the faults, and the readings that were `judged` for them."""
        if self.discounted is None:
            return {}
        judged = self.y.detach() if self.screened else self.y.new_zeros(0)
        return {"discounted": self.discounted.clone(), "judged": judged.clone()}

    def with_fault_state(self, discounted: Tensor, judged: Tensor) -> "Observations":
        """With the faults of a `fault_state`, but only if that is of the same readings."""
        y = self.y.detach()
        if y.shape != judged.shape or not torch.allclose(y, judged.to(y), 1e-6, 0, equal_nan=True):
            return self
        return self.with_faults(discounted.to(y.device, copy=True))

    def describe(self) -> list[str]:
        """Facts for a model's repr."""
        facts = [] if self.sides is None else [f"censored={int(self.sides.count_nonzero())}"]
        if (flags := self.discounted) is None:
            return facts
        rows = flags.nonzero()[:, 0].tolist()
        faults = f"[{listing(rows)}]" if flags.dim() == 1 else len(rows)
        return [*facts, f"discounted={faults if self.screened else 'unfitted'}"]
