"""The names, coordinates and units of a labelled field, as plain data."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch

from .xarray_columns import as_days, as_numbers, as_places, find_column, is_frame


class Coordinate(NamedTuple):
    """One coordinate variable. Dates and durations are whole numbers, which `kind` explains."""

    dims: tuple[str, ...]
    values: np.ndarray
    attrs: dict[str, Any]
    kind: str = ""  # a datetime64 or timedelta64 dtype, or a calendar for microseconds since 1970


@dataclass(frozen=True, eq=False)
class Labels:
    """What is needed to read a table of positions and to label a prediction.

    Args:
        columns: The name of each input column.
        name: The field's name.
        attrs: The attributes that also describe a prediction of the field.
        dims: The name of each dimension of one member.
        coords: The coordinates that do not depend on the member.
    """

    columns: tuple[str, ...]
    name: str | None = None
    attrs: dict[str, Any] = field(default_factory=dict)
    dims: tuple[str, ...] = ()
    coords: dict[str, Coordinate] = field(default_factory=dict)

    @property
    def units(self) -> str | None:
        return None if self.attrs.get("units") is None else str(self.attrs["units"])

    def encode(self, x: Any, name: str) -> Any:
        """A DataFrame, or positions that hold dates, as numbers (..., n, d). Else `x` itself."""
        if hasattr(x, "dims") and x.ndim == 2 and x[x.dims[-1]].dtype.kind in "OU":
            x = x.to_pandas()  # a DataArray that names its columns
        if isinstance(x, dict):
            raise TypeError(f"{name} is a dict. For named columns, pass pandas.DataFrame({name}).")
        if hasattr(x, "columns") or (len(self.columns) > 1 and is_frame(x)):
            found = [find_column(x, column, self.columns, name) for column in self.columns]
            return self._numbers(found, name, in_frame=True)
        if torch.is_tensor(x):
            return x
        try:
            array = np.asarray(x)
        except (ValueError, TypeError, RuntimeError):  # ragged, or tensors: not ours to judge
            return x
        if array.dtype.kind not in "OUMm":
            return x
        width = len(self.columns)
        array = array.reshape(-1, 1) if width == 1 and array.ndim < 2 else np.atleast_2d(array)
        if array.shape[-1] != width:
            raise ValueError(
                f"{name} must have a column for each of {list(self.columns)}, got shape "
                f"{array.shape}."
            )
        columns = list(array.reshape(-1, width).T)
        return self._numbers(columns, name, in_frame=False).reshape(array.shape)

    def align(self, data: Any, name: str) -> Any:
        """A DataArray on the field's nodes, their dimensions last and in order. Else `data`."""
        if not hasattr(data, "dims") or not set(self.dims) <= set(data.dims):
            return data
        for dim in self.dims:
            if dim in data.coords and dim in self.coords and data[dim].dtype.kind in "fiu":
                own, other = self.coords[dim].values, data[dim].values
                if own.shape != other.shape or np.abs(own - other).max() > 1e-6 * np.abs(own).max():
                    raise ValueError(
                        f"{name} must lie on the ensemble's nodes, but its coordinate {dim!r} "
                        "differs from theirs. Align it first, with reindex_like or interp_like."
                    )
        return data.transpose(..., *self.dims)

    def _numbers(self, columns: list[np.ndarray], name: str, in_frame: bool) -> np.ndarray:
        numbers = []
        for column, values in zip(self.columns, columns, strict=True):
            coordinate, what = self.coords.get(column), f"Column {column!r} of {name}"
            if coordinate is not None and coordinate.kind:
                numbers.append(as_days(values, coordinate.kind, what, numbers=not in_frame))
            elif coordinate is not None and coordinate.values.dtype.kind in "US":
                numbers.append(as_places(values, coordinate.values, what))
            else:
                numbers.append(as_numbers(values, what))
        return np.stack(numbers, axis=-1)

    def state(self) -> dict[str, Any]:
        """JSON-able values and NumPy arrays from which `from_state` restores the labels."""
        return {
            "columns": list(self.columns),
            "name": self.name,
            "attrs": dict(self.attrs),
            "dims": list(self.dims),
            "coords": [
                {"name": name, "dims": list(c.dims), "attrs": dict(c.attrs), "kind": c.kind}
                for name, c in self.coords.items()
            ],
            **{f"coord_{j}": c.values for j, c in enumerate(self.coords.values())},
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Labels":
        coords = {
            c["name"]: Coordinate(
                tuple(c["dims"]), np.asarray(state[f"coord_{j}"]), dict(c["attrs"]), c["kind"]
            )
            for j, c in enumerate(state["coords"])
        }
        columns, dims = tuple(state["columns"]), tuple(state["dims"])
        return cls(columns, state["name"], dict(state["attrs"]), dims, coords)
