"""What a model predicts."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from .._limits import check_size
from .._tensors import empty, listing, readable
from ..ensembles import Ensemble, Probe
from ..io.labels import Labels


@dataclass(frozen=True, eq=False, repr=False)
class Prediction:
    """The posterior of the field itself, without the readings' noise.

    Both tensors are (..., n) for given positions, and (..., *member's shape) with NaN at masked
    nodes for the whole field. For a stack, `prediction[name]` is one variable's part.
    """

    mean: Tensor
    stddev: Tensor
    _ensemble: Ensemble = field(kw_only=True)
    _x: Tensor | None = field(kw_only=True, default=None)
    _batch: Labels = field(kw_only=True, default=Labels(()))  # of the readings' batch dimensions

    @property
    def variance(self) -> Tensor:
        return self.stddev**2

    def __getitem__(self, variable: str) -> "Prediction":
        parts = self._ensemble.variables
        if variable not in parts:
            known = listing(parts) or "none, as the ensemble is not a stack"
            raise KeyError(f"No variable {variable!r}. The variables are: {known}.")
        part, index = parts[variable], list(parts).index(variable)
        if self._x is not None:
            if self._x.dim() > 2:
                raise ValueError("A variable can be picked only if the positions have no batch.")
            own = self._x[:, -1] == index
            x = self._x[own, : part.dim]
            return replace(
                self, mean=self.mean[..., own], stddev=self.stddev[..., own], _ensemble=part, _x=x
            )
        sizes = [math.prod(other.shape) for other in parts.values()]
        mean, stddev = (
            whole.flatten(-len(self._ensemble.shape)).split(sizes, -1)[index]
            for whole in (self.mean, self.stddev)
        )
        return replace(
            self,
            mean=mean.unflatten(-1, part.shape),
            stddev=stddev.unflatten(-1, part.shape),
            _ensemble=part,
        )

    def to_xarray(self) -> Any:
        """A Dataset with "mean" and "stddev", in the coordinates and units of the ensemble."""
        from .to_xarray import to_xarray

        return to_xarray(self)

    def to_meshio(self) -> Any:
        """A meshio mesh with "mean" and "stddev"; its `write("field.vtu")` serves ParaView."""
        from .to_meshio import to_meshio

        return to_meshio(self)

    def __repr__(self) -> str:
        facts = [f"shape={tuple(self.mean.shape)}"]
        for name, values in (("mean", self.mean), ("stddev", self.stddev)):
            if torch.is_tensor(values) and readable(values) and not values.isnan().all():
                valid = values[~values.isnan()]
                facts.append(f"{name}={float(valid.min()):.6g} to {float(valid.max()):.6g}")
        return f"Prediction({', '.join(facts)})"


def collect(
    probes: Iterable[Probe], fn: Callable[[Probe], Iterable[Tensor]], size: int, dtype: torch.dtype
) -> list[Tensor]:
    """The tensors (..., n) that `fn` gives for each block, joined into tensors (..., size)."""
    results: list[Tensor] = []
    start = 0
    for probe in probes:
        parts = list(fn(probe))
        if not results:
            numbers = sum(math.prod(part.shape[:-1]) for part in parts)
            check_size((numbers, size), "The prediction", "Predict for fewer cases at a time.")
            results = [empty((*part.shape[:-1], size), dtype, part.device) for part in parts]
        stop = start + parts[0].shape[-1]
        for result, part in zip(results, parts, strict=True):
            result[..., start:stop] = part
        start = stop
    return results
