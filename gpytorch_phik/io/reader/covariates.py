"""A hybrid's covariates: their fields, and the unit in which each is held."""

from collections.abc import Mapping
from typing import Any

from ...gp.covariances.drift import Covariates
from ...sources import Source
from .frames import stated
from .labelled import has_labels
from .quantities import Quantity
from .values import on_nodes


def read_covariates(source: Source, fields: Any, at_sensors: Mapping[str, Any]) -> Covariates:
    """The `fields` on the nodes, and those known only `at_sensors`."""
    if isinstance(fields, Covariates):
        return fields
    if fields is None and at_sensors:
        fields = {}
    elif not (isinstance(fields, Mapping) and fields and all(isinstance(k, str) for k in fields)):
        raise TypeError('covariates must be a dict of names and fields, as {"height": field}.')
    layout, arrays = source.layout.part(0), {}
    for name, field in fields.items():
        if has_labels(field) and len(source.layout.variables) == 1:
            field = on_nodes(field, f"covariates[{name!r}]", Quantity(layout, unit="")).values
            while field.ndim > len(layout.shape) and len(field) == 1:  # as a GeoTIFF's band
                field = field[0]
        arrays[name] = field
    units = {name: unit_of(values) for name, values in at_sensors.items()}
    units |= {name: unit_of(field) or units.get(name, "") for name, field in fields.items()}
    return Covariates(arrays, source, list(at_sensors), units)


def unit_of(values: Any) -> str:
    """The unit that a Series or a DataArray states. It is empty if there is none."""
    attrs = (
        stated(values)
        if hasattr(values, "iloc") and values.ndim == 1
        else getattr(values, "attrs", {})
    )
    return unit if isinstance(unit := attrs.get("units"), str) else ""
