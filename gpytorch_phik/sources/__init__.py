"""The mean mu(x) and the features phi(x), from runs in whatever form they are held."""

from .base import Source
from .layout import Layout, Variable
from .probe import Probe

__all__ = ["Layout", "Probe", "Source", "Variable"]
