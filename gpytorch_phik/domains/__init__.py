"""Where values live. A domain turns a position into node indices and weights."""

from .base import Domain, Stencil
from .grid import Grid
from .indices import Indices
from .restore import domain_from_state

__all__ = ["Domain", "Grid", "Indices", "Stencil", "domain_from_state"]
