"""The ensemble's covariance as GPyTorch kernels."""

from .empirical import EmpiricalEnsembleKernel, MLMCKernel
from .hybrid import HybridKernel

__all__ = ["EmpiricalEnsembleKernel", "HybridKernel", "MLMCKernel"]
