"""A variable's numbers as netCDF4 reads them: unpacked, and with NaN for its fill values."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._extras import require
from ...labels.gaps import NETCDF_FILL, ValidRange, unless_accepted

PACKING = {"_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned"}


def with_gaps(values: np.ndarray) -> np.ndarray:
    """The values with NaN for the default fill of floats."""
    wide = values.dtype.kind == "f" and values.itemsize >= 4
    if wide and any((row == NETCDF_FILL).any() for row in np.atleast_2d(values)):
        return np.where(values == NETCDF_FILL, np.nan, values)
    return values


def decoded(variable: Any) -> Any:
    """The variable with its fill values and packing applied, if that was left undone."""
    packing = {key: value for key, value in variable.attrs.items() if key in PACKING}
    if not packing or variable.dtype.kind not in "fiu":
        return variable
    return _decode(variable.dims, variable.data, packing)


def unpacked(variable: Any) -> Any:
    """As `decoded`, and with NaN for the default fill of the type in which it was stored."""
    result, fill = decoded(variable), _default_fill(variable)
    if fill is None:
        return result
    if result.dtype.kind == "f":
        fill = fill.astype(result.dtype)
    gaps = result.data == fill
    if result.chunks is None and not gaps.any():
        return result
    values = result.data if result.dtype.kind == "f" else result.data.astype(np.float64)
    return result.copy(data=np.where(gaps, values.dtype.type(np.nan), values))


def valid_range(variable: Any, name: str) -> ValidRange | None:
    """What `valid_range`, `valid_min` and `valid_max` allow, in the units of the decoded values."""
    stored, packing = _storage(variable)
    attrs = variable.attrs
    limits = list(np.ravel(attrs.get("valid_range", ())))
    if len(limits) != 2:
        limits = [attrs.get("valid_min"), attrs.get("valid_max")]
    scale = np.ravel(packing.get("scale_factor", 1))[0].item()
    offset = np.ravel(packing.get("add_offset", 0))[0].item()
    ends, integer_limits = np.array([-np.inf, np.inf]), False
    for j, limit in enumerate(map(np.ravel, limits)):
        if limit.size != 1 or limit.dtype.kind not in "fiu":
            continue
        integer_limits = limit.dtype.kind != "f"
        if integer_limits and limit.itemsize <= 2 and stored.kind == "f" and not variable.encoding:
            return None  # The limits are packed, and the packing is no longer known.
        wraps = _is_unsigned(stored, packing) and limit[0] < 0
        ends[j] = float(limit[0]) + wraps * 256.0**stored.itemsize
    if np.isinf(ends).all():
        return None
    low, high = np.sort(ends * scale + offset)
    if not integer_limits:  # CF wants packed limits, but floats often are not, so allow both.
        low, high = min(low, ends[0]), max(high, ends[1])
    slack = 1e-6 * (np.abs([low, high]) + abs(offset))
    refusal = (
        f"{name} has values outside its valid range, {low:.6g} to {high:.6g}. If they mark gaps, "
        f"mask them with .where(...). {unless_accepted('invalid')}"
    )
    return ValidRange(float(low - slack[0]), float(high + slack[1]), refusal)


def _decode(dims: tuple, data: Any, packing: Mapping[str, Any]) -> Any:
    xarray = require("xarray", "xarray")
    return xarray.decode_cf(xarray.Dataset({"__v": (dims, data, packing)}))["__v"].variable


def _storage(variable: Any) -> tuple[np.dtype, dict[str, Any]]:
    """The dtype in the file, and the packing, whether it has been applied or not."""
    both = {**variable.encoding, **variable.attrs}
    packing = {key: both[key] for key in PACKING if both.get(key) is not None}
    return np.dtype(variable.encoding.get("dtype", variable.dtype)), packing


def _is_unsigned(stored: np.dtype, packing: Mapping[str, Any]) -> bool:
    return stored.kind == "i" and str(packing.get("_Unsigned")).lower() == "true"


def _default_fill(variable: Any) -> np.ndarray | None:
    """What a value that was never written reads as, if `with_gaps` would not find it."""
    stored, packing = _storage(variable)
    scaling: dict[str, Any]
    scaling = {key: packing[key] for key in ("scale_factor", "add_offset") if key in packing}
    if "rasterio_dtype" in variable.encoding:  # A GeoTIFF has no default.
        return None
    if "_FillValue" in packing or _is_unsigned(stored, packing):
        return None
    if stored.kind == "f" and stored.itemsize >= 4 and scaling:
        fill = np.array([NETCDF_FILL], stored)
    elif stored.kind in "iu" and (stored.itemsize > 1 or "source" in variable.encoding):
        # NetCDF fills with min + 1 if signed and max if not, and one further in for 64 bits.
        limits, wide = np.iinfo(stored), stored.itemsize == 8
        fill = np.array([limits.min + 1 + wide if limits.min else limits.max - wide], stored)
    else:
        return None
    return _decode(("fill",), fill, scaling).values if scaling else fill
