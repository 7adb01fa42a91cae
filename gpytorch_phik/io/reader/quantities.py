"""What values measure: their unit is converted, and what contradicts the field is refused."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from ...labels import Coordinate
from ...labels.coordinates import quantity_of
from ...labels.gaps import ValidRange, refuse_marks
from ...sources import Layout
from .labelled import Labelled
from .matching import refuse_difference, role
from .units import Conversion, conversion, is_stated


@dataclass(frozen=True, eq=False)
class Quantity:
    """What an argument should measure.

    Args:
        layout: The field's.
        x: The positions along the last dimension, which say which variable of a stack each is of.
        unit: The unit of something other than the field, which is empty if any will do.
        variance: Whether it is in the square of the field's unit.
        timed: Whether it must be of the field's own time, if that has one.
    """

    layout: Layout
    x: Tensor | None = None
    unit: str | None = None
    variance: bool = False
    timed: bool = False

    def of(self, given: Labelled, name: str) -> Any:
        """The `given` values in this unit."""
        if self.unit is None:
            self._refuse_other_level(given.others, name)
        conversions = self._conversions(given.unit, name)
        # A mark cannot be told from a value once it has been converted.
        marks = bool(conversions) and not self.variance and given.values.size > 1
        check = partial(
            _checked, name=name, valid=given.valid, marks=marks, accepted=self.layout.accepted
        )
        values = given.values
        if (given.valid or marks) and hasattr(values, "dask"):
            values = values.map_blocks(check, meta=np.empty((0,) * values.ndim, values.dtype))
        elif given.valid or marks:
            values = check(values)
        result = values
        for where, (gain, shift) in conversions:
            result = np.where(where, values * gain + shift, result)
        return result

    def _conversions(self, stated: np.ndarray, name: str) -> list[tuple[np.ndarray, Conversion]]:
        """Each conversion that is needed, with the values that it is for."""
        units = [unit for unit in np.unique(stated).tolist() if is_stated(unit)]
        wanted, found = self._wanted() if units else np.array([]), []
        for unit in units:
            for target in np.unique(wanted).tolist():
                if (where := (stated == unit) & (wanted == target)).any():
                    found.append((where, conversion(unit, target, name, variance=self.variance)))
        return [(where, change) for where, change in found if change != Conversion()]

    def _wanted(self) -> np.ndarray:
        if self.unit is not None:
            return np.array(self.unit)
        units = np.array([(v.labels and v.labels.units) or "" for v in self.layout.variables])
        if len(set(units)) == 1:
            return np.array(units[0])
        if self.x is None:
            return units[self.layout.node_variables(self.layout.variables[0].nodal.device).cpu()]
        return units[self.layout.variable(self.x).cpu().numpy()]

    def _refuse_other_level(self, coords: Mapping[str, Coordinate], name: str) -> None:
        labels = self.layout.variables[0].labels if len(self.layout.variables) == 1 else None
        given = {role(key, c): c for key, c in fixed_coordinates(coords).items()}
        for key, c in fixed_coordinates(labels.coords if labels else {}).items():
            # A date counts only if the values are `timed`, and any other coordinate if it is
            # physical. The rest, such as a member's number, say where values came from.
            physical = quantity_of(key, c.attrs) or {"units", "positive"} & set(c.attrs)
            must_agree = (self.timed and role(key, c) == "time") if c.kind else physical
            if must_agree and role(key, c) in given and c.attrs.get("units") != "1":
                refuse_difference(given[role(key, c)], c, key, name, "the runs")


def fixed_coordinates(coords: Mapping[str, Coordinate]) -> dict[str, Coordinate]:
    """The scalar coordinates that say where and when a field is. A forecast's start does not."""
    return {
        key: c
        for key, c in coords.items()
        if not c.dims
        and not {"grid_mapping_name", "crs_wkt"} & set(c.attrs)
        and c.attrs.get("standard_name") not in ("forecast_reference_time", "forecast_period")
        and not (key == "time" and "valid_time" in coords)
    }


def _checked(
    values: np.ndarray, name: str, valid: ValidRange | None, marks: bool, accepted: frozenset[str]
) -> np.ndarray:
    if valid and "invalid" not in accepted:
        valid.check(values)
    if marks:
        refuse_marks(values, name, accepted)
    return values
