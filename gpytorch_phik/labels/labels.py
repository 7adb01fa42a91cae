"""The names, coordinates and units of a labelled field, as plain data."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .alternate import AlternateCoordinates
from .coordinates import Coordinate, axis_of, is_listed
from .gaps import ValidRange


@dataclass(frozen=True, eq=False)
class Labels:
    """What is needed to read a table of positions and to label a prediction.

    Args:
        columns: The name of each input column.
        name: The field's name.
        attrs: The attributes that also describe a prediction of the field.
        dims: The name of each dimension of one member.
        coords: The coordinates that do not depend on the member.
        dropped: The dimensions of length one, which were removed from the members.
        alternates: Further coordinates, by which a table may place its rows.
        by_index: For a mesh, the positions by node number in place of its two coordinates.
        valid: The range outside which lazy values are refused as they are read. Not saved.
    """

    columns: tuple[str, ...]
    name: str | None = None
    attrs: dict[str, Any] = field(default_factory=dict)
    dims: tuple[str, ...] = ()
    coords: dict[str, Coordinate] = field(default_factory=dict)
    dropped: tuple[str, ...] = ()
    alternates: tuple[AlternateCoordinates, ...] = ()
    by_index: AlternateCoordinates | None = None
    valid: ValidRange | None = None

    @property
    def units(self) -> str | None:
        return None if self.attrs.get("units") is None else str(self.attrs["units"])

    def placed(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """What positions (..., n, d) stand for, by name: labels, and alternate coordinates."""
        meanings = {}
        for column, values in zip(self.columns, np.moveaxis(x, -1, 0), strict=True):
            c = self.coords.get(column)
            if c and is_listed(column, c) and np.isin(values, range(len(c.values))).all():
                meanings[column] = c.values[values.astype(int)]
        for alternate in self.alternates:
            index = []
            for j, size in zip(
                map(self.dims.index, alternate.dims), alternate.domain.shape, strict=True
            ):
                axis = axis_of(self.columns[j], self.coords, size)
                order = np.argsort(axis)
                is_index = self.columns[j] not in self.coords
                index.append(x[..., j] if is_index else np.interp(x[..., j], axis[order], order))
            meanings |= zip(
                alternate.columns, alternate.positions(np.stack(index, -1)), strict=True
            )
        return meanings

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
            "dropped": list(self.dropped),
            "charts": [alternate.state() for alternate in self.alternates],
            "by_index": self.by_index and self.by_index.state(),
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
        return cls(
            tuple(state["columns"]),
            state["name"],
            dict(state["attrs"]),
            tuple(state["dims"]),
            coords,
            tuple(state["dropped"]),
            tuple(AlternateCoordinates.from_state(alternate) for alternate in state["charts"]),
            AlternateCoordinates.from_state(state["by_index"]) if state["by_index"] else None,
        )
