"""Physics-information-aided Kriging for GPyTorch."""

from .errors import OutOfDomainError, PhIKWarning

__version__ = "0.1.0"

__all__ = ["OutOfDomainError", "PhIKWarning"]
