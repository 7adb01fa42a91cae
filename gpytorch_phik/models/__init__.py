"""Ready-made ExactGP subclasses, and what they predict."""

from .hybrid import HybridGP
from .phik import PhIKGP
from .prediction import Prediction

__all__ = ["HybridGP", "PhIKGP", "Prediction"]
