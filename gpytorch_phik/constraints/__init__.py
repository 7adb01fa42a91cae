"""Whether a prediction keeps a linear constraint, beside the paper's bound."""

from .check import check_constraint

__all__ = ["check_constraint"]
