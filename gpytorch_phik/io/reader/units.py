"""Converting stated units, by UDUNITS, the library of the CF conventions."""

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ..._extras import require
from ...labels.coordinates import quantity_of
from .headers import folded, trimmed

# Everyday spellings that UDUNITS lacks, or takes for coulombs, farads, millibarns and the like.
_EVERYDAY = {"c": "degC", "oc": "degC", "f": "degF", "k": "K", "mph": "mi/h", "deg": "degree"}
_EVERYDAY |= {"hpa": "hPa", "mb": "hPa", "db": "dbar"}
_OF_DEGREES = {"deg", "degree", "degrees", "dec", "decimal", "dd", "o", "wgs"}


class Conversion(NamedTuple):
    """value in the new unit = gain * value + shift"""

    gain: float = 1.0
    shift: float = 0.0


def _parsed(text: str) -> Any:
    """The unit, or None if it is unknown. What a height is measured from is left out."""
    units = require("cf_units", "xarray")
    text = re.sub(r"\s+(above|below)\s.*|\s*a\.?[sg]\.?l\.?$", "", trimmed(text))
    text = re.sub(r"(?i)^(deg(?:rees?)?|°) (?=[cfk])", r"\1_", text).replace("°_", "°")
    text = text.replace("\N{GREEK SMALL LETTER MU}", "u")
    for spelling in (_EVERYDAY.get(text.lower(), text), text.lower()):
        with suppress(ValueError), units.suppress_errors():
            return units.Unit(spelling)
    return None


def is_unit(text: str) -> bool:
    return _parsed(text) is not None


def is_stated(text: str | None) -> bool:
    return folded(text or "") not in ("", "-", "none", "unknown", "nan")


def _between(given: Any, wanted: Any) -> Conversion | None:
    """None unless a factor and a shift convert them. UDUNITS would invert, or take logarithms."""
    if given is None or wanted is None or not given.is_convertible(wanted):
        return None
    with np.errstate(all="ignore"):
        zero, one, far = given.convert(np.array([0.0, 1.0, 1e6]), wanted)
        gain = (far - zero) / 1e6
    if not (np.isfinite(gain) and np.isclose(one - zero, gain, rtol=1e-6, atol=0)):
        return None
    return Conversion(float(f"{gain:.15g}"), float(zero))


def conversion(unit: str, wanted: str | None, name: str, *, variance: bool = False) -> Conversion:
    """From the `unit` that `name` states to the `wanted` one. It needs both to change anything.

    A `variance` may state the square of a unit, or the unit itself, as `deviations**2` does.
    """
    if not (is_stated(unit) and wanted and is_stated(wanted)) or trimmed(unit) == trimmed(wanted):
        return Conversion()
    given, target = _parsed(unit), _parsed(wanted)
    found = _between(given, target)
    if variance and given is not None and target is not None:
        squares = _between(given, target**2)
        if squares and (not found or trimmed(unit).endswith("2")):
            return Conversion(squares.gain)
    if found:
        return Conversion(found.gain**2) if variance else found
    if folded(unit).replace("_", " ") == folded(wanted).replace("_", " "):
        return Conversion()
    raise ValueError(
        f"{name} states the unit {unit!r}, which cannot be converted to {wanted!r}. Convert the "
        "values yourself, and state that unit or none. If it is a remark, rename the column."
    )


def in_units_of(
    values: np.ndarray, stated: Mapping[str, Any], column: str, attrs: Mapping[str, Any], name: str
) -> np.ndarray:
    """Positions with the attributes `stated`, in the unit and direction of a coordinate."""
    unit, wanted = str(stated.get("units", "")), str(attrs.get("units", ""))
    quantity = str(quantity_of(column, attrs))
    if quantity.endswith(("latitude", "longitude")):
        gain = _in_degrees(unit, quantity, name) / _in_degrees(wanted, quantity, column)
        found = Conversion(gain if is_stated(unit) else 1.0)
    else:
        found = conversion(unit, wanted, name)
    if {folded(a.get("positive")) for a in (stated, attrs)} == {"up", "down"}:
        found = Conversion(-found.gain, -found.shift)
    return values if found == Conversion() else values.astype(np.float64) * found.gain + found.shift


def _in_degrees(unit: str, quantity: str, name: str) -> float:
    """How many degrees north, or east, are one `unit`."""
    forward, back = ("north", "south") if quantity.endswith("latitude") else ("east", "west")
    words = set(re.findall("[a-z]+", re.sub("(?<=[es])(?=[NSEW]$)", " ", unit).lower()))
    words -= _OF_DEGREES
    if words <= {forward, forward[0]} or not is_stated(unit):
        return 1.0
    if words <= {back, back[0]}:
        return -1.0
    if not words <= {"rad", "radian", "radians"}:
        raise ValueError(f"{name} is in {unit!r}, but must be in degrees {forward}. Convert it.")
    return 180 / np.pi
