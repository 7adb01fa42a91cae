"""The mean mu(x) and the features phi(x), from runs in whatever form they are held."""

from .base import Source
from .layout import Layout, Variable
from .probe import HeldProbe, Probe
from .runs import Runs

__all__ = ["HeldProbe", "Layout", "Probe", "Runs", "Source", "Variable"]
