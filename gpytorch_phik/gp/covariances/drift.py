"""External drift, as in universal kriging: known fields, whose slopes are integrated out."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._tensors import (
    as_constant,
    broadcast,
    listing,
    product,
    summed_to,
    to_work,
)
from ...domains import Stencil
from ...labels.gaps import refuse_marks
from ...sources import EnsembleAtPoints, Source
from ...sources.stored.interpolation import interpolate
from .base import Covariance, LowRank, Sum

VAGUE = 1e4  # prior: a slope's variance, relative to the runs', until it is fitted


class Covariates:
    """K covariates by their `names`. Immutable.

    The first ones have `fields` (F, P), which are NaN where they are unknown. The others, whose
    names are given as `at_sensors`, are known only at points that bring their own values.
    `stated_units` has the unit in which each is held, such as "m", where one was stated.
    """

    def __init__(
        self,
        given: Mapping[str, Any],
        source: Source,
        at_sensors: Sequence[str],
        stated_units: Mapping[str, str],
    ) -> None:
        layout, self.stated_units = source.layout, dict(stated_units)
        if len(layout.variables) > 1:
            raise ValueError(
                "covariates are for a single field, since a slope has that field's units. "
                "Build the ensemble of one variable, such as dataset[name]."
            )
        self.fieldless = [name for name in at_sensors if name not in given]
        self.names = [*given, *self.fieldless]
        fields = [_field(source, name, given[name]) for name in given]
        self.fields = torch.stack(fields) if fields else torch.zeros(0, 1, device="cpu").double()
        self._known = self.fields.isfinite().all(0)
        values = self.fields[:, self._known].T
        self._units = standard_units(values, values.isfinite().all(-1))
        if flat := [name for name, gain in zip(given, self._units[1], strict=True) if not gain]:
            raise ValueError(f"The covariates {listing(flat)} are constant, so they have no slope.")
        self._table = ((self.fields.T - self._units[0]) * self._units[1]).T.nan_to_num()

    def units(self, others: Tensor | None) -> Tensor:
        """The `standard_units` (..., 2, K) of the fields, followed by those of the `others`."""
        if others is None:
            return self._units
        others = to_work(others)
        return torch.cat([self._units.to(others).expand(*others.shape[:-1], -1), others], dim=-1)

    def at(self, source: Source, at: EnsembleAtPoints, units: Tensor | None) -> Tensor:
        """(..., n, K + 1): each covariate in its standard units, and a one for their origin.

        `units` are those of the covariates that have no field.
        """
        if self.fieldless and (at.covariates is None or not self._all_known(at.covariates)):
            self.require_fields("A result at points that bring no values of their own")
        values = at.mean.new_zeros(at.x.shape[-2], 0)
        values = self._of_fields(source, at.x) if len(self.fields) else values
        if at.covariates is not None:
            centre, gain = self.units(units).to(values).split(1, dim=-2)
            given = (at.covariates.to(values) - centre) * gain
            values = given.where(~given.isnan(), pad(values, (0, len(self.fieldless))))
        return pad(values, (0, 1), value=1.0)

    def _all_known(self, values: Tensor) -> bool:
        return not values[..., len(self.fields) :].isnan().any()

    def require_fields(self, what: str) -> None:
        """Raise unless all covariates have fields. The message says that `what` needs them."""
        if self.fieldless:
            name = self.fieldless[0]
            raise ValueError(
                f"{what} needs a field of {listing(self.fieldless)}, which the model knows at its "
                f"sensors alone. Build it with covariates={{{name!r}: field}} as well, or predict "
                f"at points and give their values as sensor_covariates={{{name!r}: values}}."
            )

    def _of_fields(self, source: Source, x: Tensor) -> Tensor:
        domain, table, known = source.layout.variables[0].nodal, self._table, self._known
        table, known = to_work(table.to(x.device)), known.to(x.device)
        x = source.layout.positions(x)[0]
        index, weight = domain.locate(x, clamp=True)
        weight = weight * known[index]
        if (stranded := weight.sum(-1) < 1e-9).any():
            index, weight = index.clone(), weight.masked_fill(stranded.unsqueeze(-1), 1.0)
            index[stranded] = domain.nearest(x[stranded].detach(), known).unsqueeze(-1)
        return interpolate(table, Stencil(index, weight / weight.sum(-1, keepdim=True))).mT

    def fingerprint(self) -> Tensor:
        """A few numbers that tell the fields apart, whatever their units."""
        return self._table[:, :: self._table.shape[-1] // 16 + 1].clone()

    def __deepcopy__(self, memo: dict) -> "Covariates":
        return self


def standard_units(values: Tensor, counted: Tensor, shape: Sequence[int] = ()) -> Tensor:
    """(*shape, 2, K): the mean and 1 / the spread of the `counted` (..., n) `values` (..., n, K).

    The latter is zero for a constant, which so drops out. The batch is summed down to `shape`.
    """
    weights = counted.unsqueeze(-1).to(values.dtype)
    weights = weights.expand(broadcast(weights.shape, values.shape))

    def mean(parts: Tensor) -> Tensor:
        totals = (part.sum(-2, keepdim=True) for part in (parts * weights, weights))
        total, count = (summed_to(part, (*shape, 1, values.shape[-1])) for part in totals)
        return total / count.clamp_min(1)

    centre = mean(values)
    spread = mean((values - centre).square()).sqrt()
    return torch.cat([centre, (1 / spread).where(spread > 1e-12 * centre.abs(), 0.0)], dim=-2)


def _field(source: Source, name: str, given: Any) -> Tensor:
    layout, what = source.layout.part(0), f"covariates[{name!r}]"
    remedy = "put the trainable part in a mean of your own"
    field = as_constant(given, what, remedy).cpu().double()
    if field.shape not in (layout.shape, (sum(layout.sizes),)):
        raise ValueError(
            f"{what} must have a member's shape {layout.shape}, got {tuple(field.shape)}."
        )
    field, mask = field.flatten(), layout.variables[0].masked
    field = field.masked_fill(mask.cpu(), torch.nan)
    if (gaps := ~field.isfinite() & ~mask.cpu()).any() and (
        source.can_sweep or field.isinf().any()
    ):
        raise ValueError(
            f"{what} must be finite wherever the runs have values, but is not at "
            f"{int(gaps.sum()):,} nodes. Fill it there, or mask those nodes in the runs."
        )
    refuse_marks(
        field.numpy(), what, layout.accepted, "Fill it in, or mask those nodes in the runs."
    )
    return field


class Drift(LowRank):
    """v sum_j scale_j h_j(a) h_j(b), for a `scale` (..., K + 1) and the h of `Covariates.at`."""

    def __init__(
        self, source: Source, covariates: Covariates, scale: Tensor, units: Tensor | None
    ) -> None:
        super().__init__(source)
        self.covariates, self.scale, self.units = covariates, to_work(scale), units

    def columns(self, at: EnsembleAtPoints) -> Tensor:
        """h, (..., n, K + 1)."""
        return self.covariates.at(self.source, at, self.units)

    @property
    def batch_shape(self) -> torch.Size:
        return broadcast(self.source.batch_shape, self.scale.shape[:-1])

    def factor(self, at: EnsembleAtPoints) -> Tensor:
        size = (self.scale * self.source.scales()).sqrt().unsqueeze(-2)
        return self.columns(at) * size

    def combine(self, at: EnsembleAtPoints, weights: Tensor) -> Tensor:
        return product(weights, self.factor(at).mT)

    def batch_element(
        self, shape: torch.Size, index: tuple[int, ...], source: Source
    ) -> Covariance:
        units = None if self.units is None else self.units.expand(*shape, -1, -1)[index]
        return Drift(source, self.covariates, self.scale.expand(*shape, -1)[index], units)


def without_drift(prior: Covariance) -> Covariance:
    """physics + correction, from a hybrid's prior physics + (correction + drift)."""
    physics, rest = prior.terms
    return Sum(physics, rest.terms[0])
