"""Where to measure next."""

from .active import ActiveLearner
from .select import select_sensors

__all__ = ["ActiveLearner", "select_sensors"]
