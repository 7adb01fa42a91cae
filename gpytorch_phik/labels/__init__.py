"""The names, coordinates and units of a field, as plain data."""

from .chart import Chart
from .coordinates import Coordinate
from .labels import Labels

__all__ = ["Chart", "Coordinate", "Labels"]
