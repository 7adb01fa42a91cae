"""Ensembles from xarray's containers."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._tensors import listing
from ..io.xarray import Field, read_fields
from .base import Ensemble
from .lazy import LazyEnsemble, refuse
from .sampled import SampledEnsemble


def from_xarray(
    data: Any,
    member_dim: str | Sequence[str],
    *,
    periodic: Mapping[str, float] | None,
    clamp: bool,
    nan: str,
    rank: int | None,
    variance: float | None,
) -> Ensemble:
    """See `Ensemble.from_xarray`."""

    def build(field: Field) -> Ensemble:
        values, domain, labels = field
        if not isinstance(values, np.ndarray):
            return LazyEnsemble(values, domain, clamp=clamp, nan=nan, labels=labels)
        return SampledEnsemble.build(
            values, domain, clamp=clamp, nan=nan, rank=None, variance=None, labels=labels
        )

    fields = read_fields(data, member_dim, periodic)
    if isinstance(fields, Field):
        ensemble = build(fields)
    else:
        if not all(isinstance(field.values, np.ndarray) for field in fields.values()):
            refuse("A stack, which a Dataset becomes,", f"Pick one of {listing(fields)} with [...]")
        parts = {}
        for name, field in (_without_gappy_runs(fields) if nan == "drop" else fields).items():
            try:
                parts[name] = build(field)
            except ValueError as error:
                raise ValueError(f"In the variable {name!r}: {error}") from None
        ensemble = Ensemble.stack(parts)
    return ensemble._truncated_if_asked(rank, variance)


def _without_gappy_runs(fields: dict[str, Field]) -> dict[str, Field]:
    """A run with a gap in one variable leaves them all, so that the others stay paired."""
    gaps = (np.isnan(field.values).reshape(len(field.values), -1) for field in fields.values())
    gappy = np.any([(gap & ~gap.all(0)).any(1) for gap in gaps], axis=0)
    if (~gappy).sum() < 2:
        raise ValueError(
            f"Members {listing(np.flatnonzero(gappy))} have gaps, so nan='drop' would leave fewer "
            "than two. Pass nan='mask' to mask those nodes."
        )
    return {name: field._replace(values=field.values[~gappy]) for name, field in fields.items()}
