"""The names, coordinates and units of a field or of readings, as plain data.

Start at `Labels`, which holds `Coordinate`s and `AlternateCoordinates`. `dates.py` turns times into
numbers, and `gaps.py` says which numbers stand for no value.

`dimensions.py` has a dimension with its coordinates, and `readings.py` keeps the labels of a
model's readings up to date. Labels are compared in `io/reader`.
"""

from .alternate import AlternateCoordinates
from .coordinates import Coordinate
from .labels import Labels

__all__ = ["AlternateCoordinates", "Coordinate", "Labels"]
