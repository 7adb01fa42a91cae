"""Ensembles from xarray's containers."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._tensors import listing
from ..io.run_labels import run_labels
from ..io.xarray import Field, read_fields
from .base import Ensemble
from .lazy import LazyEnsemble, refuse
from .runs import Runs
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

    def build(field: Field, runs: Runs) -> Ensemble:
        values, domain, labels = field
        if not isinstance(values, np.ndarray):
            return LazyEnsemble(values, domain, clamp=clamp, nan=nan, labels=labels, runs=runs)
        return SampledEnsemble.build(
            values, domain, clamp=clamp, nan=nan, rank=None, variance=None, labels=labels, runs=runs
        )

    fields = read_fields(data, member_dim, periodic)
    first = fields if isinstance(fields, Field) else next(iter(fields.values()))
    runs = Runs.every(len(first.values), run_labels(data, member_dim))
    if isinstance(fields, Field):
        ensemble = build(fields, runs)
    else:
        if not all(isinstance(field.values, np.ndarray) for field in fields.values()):
            refuse("A stack, which a Dataset becomes,", f"Pick one of {listing(fields)} with [...]")
        if nan == "drop":
            fields, runs = _without_gappy_runs(fields, runs)
        parts = {}
        for name, field in fields.items():
            try:
                parts[name] = build(field, runs)
            except ValueError as error:
                raise ValueError(f"In the variable {name!r}: {error}") from None
        ensemble = Ensemble.stack(parts)
    return ensemble._truncated_if_asked(rank, variance)


def _without_gappy_runs(fields: dict[str, Field], runs: Runs) -> tuple[dict[str, Field], Runs]:
    """A run with a gap in one variable leaves them all, so that the others stay paired."""
    gaps = (np.isnan(field.values).reshape(len(field.values), -1) for field in fields.values())
    gappy = np.any([(gap & ~gap.all(0)).any(1) for gap in gaps], axis=0)
    if (~gappy).sum() < 2:
        raise ValueError(
            f"Members {listing(np.flatnonzero(gappy))} have gaps, so nan='drop' would leave fewer "
            "than two. Pass nan='mask' to mask those nodes."
        )
    whole = {name: field._replace(values=field.values[~gappy]) for name, field in fields.items()}
    return whole, runs.without(gappy.tolist())
