"""Centring the members at some nodes, in NumPy, so that it can run on a Dask worker."""

import math
from collections.abc import Callable

import numpy as np

from ...labels.gaps import NETCDF_FILL, ValidRange


def centring(nan: str, dtype: type, valid: ValidRange | None = None) -> Callable:
    """Make a function that does the work of `stored.statistics.summarise` in NumPy, on some nodes.

    That function takes members (M, n) and flat node numbers (n,). It returns the mean, the features
    and the variance, which are zero at masked nodes, and the mask. It refuses values outside the
    `valid` range.
    """
    low, high, refusal = valid or (0.0, 0.0, "")

    def centre(raw: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, ...]:
        features = raw.astype(np.float64)
        features[features == NETCDF_FILL] = np.nan
        if refusal and ((features < low).any() or (features > high).any()):
            raise ValueError(refusal)
        first = features[0].copy()
        with np.errstate(invalid="ignore", over="ignore"):
            features -= first
            shift = features.mean(0)
            features -= shift
            features *= 1 / math.sqrt(len(raw) - 1)
            features = features.astype(dtype, copy=False).astype(np.float64, copy=False)
            mean, variance = first + shift, np.einsum("mn,mn->n", features, features)
        mask = ~np.isfinite(variance)
        if mask.any():
            check(raw[:, mask].astype(np.float64), nodes[mask])
            mean[mask] = features[:, mask] = variance[mask] = 0.0
        return mean, features, variance, mask

    def check(raw: np.ndarray, nodes: np.ndarray) -> None:
        missing = np.isnan(raw) | (raw == NETCDF_FILL)
        if np.isinf(raw).any() or not missing.any(0).all():
            member, node = np.unravel_index(np.where(missing, 0, abs(raw)).argmax(), raw.shape)
            raise ValueError(
                f"values must be finite, but member {member} is infinite or too large to square at "
                f"node {nodes[node]}. Drop that run, or set that value to NaN and pass "
                "nan='mask'."
            )
        gaps = missing & ~missing.all(0)
        if nan == "raise" and gaps.any():
            members = ", ".join(map(str, np.flatnonzero(gaps.any(1))[:8]))
            raise ValueError(
                f"Members {members} are NaN or masked at {gaps.any(0).sum()} or more nodes where "
                "other members have values. Pass nan='mask' to mask those nodes, or leave those "
                "members out with xarray."
            )

    return centre
