"""Ensembles from meshio's meshes and files."""

import os
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..io.meshes import read_runs
from .base import Ensemble
from .sampled import SampledEnsemble


def from_meshio(
    runs: Iterable[Any] | os.PathLike,
    name: str,
    *,
    clamp: bool,
    nan: str,
    rank: int | None,
    variance: float | None,
) -> Ensemble:
    """A scalar field, or a stack of a vector's components without those that are always zero."""
    values, mesh = read_runs(runs, name)
    count = values.shape[-1]
    if count == 1:
        return SampledEnsemble.build(
            values[..., 0], mesh, clamp=clamp, nan=nan, rank=rank, variance=variance
        )
    # A gap in one component is a gap in all, so that every component drops the same members.
    gaps = np.isnan(values).any(-1)
    values[gaps] = np.nan
    used = [k for k in range(count) if values[..., k][~gaps].any()] or [0]
    parts = {}
    for k in used:
        key = f"{name}_{'xyz'[k] if count <= 3 else k}"
        try:
            parts[key] = SampledEnsemble.build(
                values[..., k], mesh, clamp=clamp, nan=nan, rank=None, variance=None
            )
        except ValueError as error:
            raise ValueError(f"In the component {key}: {error}") from error
    stack = Ensemble.stack(parts)
    return stack._truncated_if_asked(rank, variance)
