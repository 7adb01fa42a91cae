"""Matplotlib figures of fields, reconstructions, learning curves and calibration."""

from .curves import plot_calibration, plot_learning_curve
from .fields import plot_exceedance, plot_field, plot_reconstruction

__all__ = [
    "plot_calibration",
    "plot_exceedance",
    "plot_field",
    "plot_learning_curve",
    "plot_reconstruction",
]
