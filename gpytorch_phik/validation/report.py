"""The scores of left-out readings, in the field's units."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from .._tensors import brief, to_work
from ..gp.diagnostics.faults import FaultSearch
from ..io.estimate import Estimate
from ..io.xarray.frame import to_dataframe
from ..labels import Labels
from ..labels.readings import batch_of, of_sensors
from ..sources import Layout, Source


@dataclass(frozen=True, eq=False, repr=False)
class ValidationReport:
    """The result of `cross_validate`. Missing, censored and discounted readings are NaN."""

    errors: Tensor  # (..., N): each reading minus its prediction from the others
    stddev: Tensor  # (..., N): the standard deviation that the model gives that error
    rmse: Tensor | dict[str, Tensor]  # (...); for a stack, by name for each variable with sensors
    coverage: Tensor  # (...): the share of readings within their 95% interval
    log_score: Tensor  # (...): the readings' mean log predictive density; higher is better
    crps: Tensor | dict[str, Tensor]  # as `rmse`: the mean continuous ranked probability score
    _readings: Estimate = field(kw_only=True)  # with their positions and labels
    _worst: Tensor = field(kw_only=True)  # see `report_of`
    _search: FaultSearch | None = field(default=None, kw_only=True)

    @cached_property
    def suspect(self) -> Any:
        """The one of the `suspects` that clearly fits worst, or None; nested lists for a batch."""
        index, named = self._worst.clamp_min(0).unsqueeze(-1), self._worst >= 0
        if self._search and named.any():
            named = named & self._search(named).expand(self.errors.shape).gather(-1, index)[..., 0]
        indices = self._worst.cpu().numpy().astype(object)
        indices[~named.cpu().numpy()] = None
        return indices.tolist()

    @cached_property
    def suspects(self) -> list:
        """The indices of all readings that look faulty together; nested lists for a batch."""
        return _indices(self._search(None)) if self._search else []

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "suspect": self.suspect, "suspects": self.suspects, "_search": None}

    @property
    def z_scores(self) -> Tensor:
        """errors / stddev, (..., N)."""
        return self.errors / self.stddev

    def to_dataframe(self) -> Any:
        """A long table with a row for each reading, its labels and its position.

        The other columns are "reading", "error", "stddev" and "z_score".

        Raises:
            ImportError: If xarray is not installed.
        """
        columns = {"reading": self._readings.mean, "error": self.errors, "stddev": self.stddev}
        return to_dataframe(self._readings, columns | {"z_score": self.z_scores})

    def __repr__(self) -> str:
        suspect = self.suspect
        if isinstance(suspect, list):
            flat = np.array(suspect, dtype=object).ravel()
            suspect = f"in {sum(one is not None for one in flat)} of {flat.size} cases"
        return (
            f"ValidationReport(sensors={self.errors.shape[-1]}, rmse={_text(self.rmse)}, "
            f"crps={_text(self.crps)}, coverage={brief(self.coverage)}, "
            f"log_score={brief(self.log_score)}, suspect={suspect})"
        )


def _text(score: Tensor | dict[str, Tensor]) -> str:
    if isinstance(score, dict):
        return "{" + ", ".join(f"{name}: {brief(value)}" for name, value in score.items()) + "}"
    return brief(score)


def report_of(
    source: Source,
    x: Tensor,
    y: Tensor,
    errors: Tensor,
    variances: Tensor,
    labels: Labels | None,
    worst: Tensor | None,
    search: FaultSearch,
) -> ValidationReport:
    """The report on readings that were left out in any way.

    Args:
        source: The runs, which give the warps, the variables and the dtype.
        x: The sensors, (..., N, d).
        y: The readings (..., N), in the field's units.
        errors: Each reading minus the mean of its normal prediction, (..., N), and NaN where it
            is not to be scored. Under a warp they are errors of z, not of the field.
        variances: Those of the errors. They broadcast to them.
        labels: Those of the readings.
        worst: The index (...) of the reading that clearly fits worst, or -1. None if none does.
        search: Gives the readings (..., N) that look faulty; see `fault_search`.
    """
    layout, dtype, variable = source.layout, source.result_dtype(x), source.layout.variable(x)
    stddev = variances.sqrt().expand(errors.shape).masked_fill(errors.isnan(), math.nan)
    z = errors / stddev
    log_density = -0.5 * z.square() - stddev.log() - 0.5 * math.log(2 * math.pi)
    crps = errors * torch.erf(z / math.sqrt(2))  # of a normal: Gneiting and Raftery (2007)
    crps = crps + stddev * (math.sqrt(2) * torch.exp(-z.square() / 2) - 1) / math.sqrt(math.pi)
    if layout.warped:
        errors, stddev, z, log_density, crps = _unwarped(
            layout, variable, to_work(y), errors, stddev, log_density, crps
        )
    inside = (z.abs() <= float(ndtri(0.975))).to(z.dtype).masked_fill(z.isnan(), math.nan)

    def by_variable(values: Tensor, power: int) -> Tensor | dict[str, Tensor]:
        """The power mean over the readings, and for a stack over those of each variable."""

        def mean(part: Tensor) -> Tensor:
            return (part**power).nanmean(-1).pow(1 / power).to(dtype)

        parts = {k: values.where(variable == j, math.nan) for j, k in enumerate(layout.names)}
        return {k: mean(part) for k, part in parts.items() if not part.isnan().all()} or mean(
            values
        )

    readings = y.detach().expand(errors.shape).to(dtype)
    place = layout, x.detach(), batch_of(labels), None, of_sensors(labels)
    return ValidationReport(
        errors.to(dtype),
        stddev.to(dtype),
        by_variable(errors, 2),
        inside.nanmean(-1).to(dtype),
        log_density.nanmean(-1).to(dtype),
        by_variable(crps, 1),
        _readings=Estimate(readings, readings, *place),
        _worst=torch.full(z.shape[:-1], -1, device=z.device) if worst is None else worst,
        _search=search,
    )


def _unwarped(
    layout: Layout,
    variable: Tensor,
    y: Tensor,
    errors: Tensor,
    stddev: Tensor,
    log_density: Tensor,
    crps: Tensor,
) -> tuple[Tensor, ...]:
    """The errors, their standard deviations, z-scores, log densities and CRPS in the field's units.

    A reading on a bound of the warp stands for all values beyond that bound. It is scored by the
    probability of that tail, and its z-score is zero if the prediction lies in the tail too.
    """
    centre, z = layout.by_warp(variable, y, lambda warp: warp.forward(y)) - errors, errors / stddev
    mean, spread = layout.physical(variable, centre, stddev)
    crps = layout.by_warp(variable, crps, lambda warp: warp.crps(centre, stddev, y))
    side = layout.by_warp(variable, 0 * y, lambda warp: warp.side(y))
    log_density = log_density + layout.by_warp(variable, 0 * y, lambda warp: warp.log_slope(y))
    log_density = log_density.where(side == 0, torch.special.log_ndtr(-side * z))
    return y - mean, spread, z.masked_fill(side * z < 0, 0.0), log_density, crps


def _indices(flags: Tensor) -> list:
    return flags.nonzero()[:, 0].tolist() if flags.dim() == 1 else [_indices(f) for f in flags]
