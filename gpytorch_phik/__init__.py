"""Physics-information-aided Kriging for GPyTorch."""

from .ensembles import Ensemble, MultilevelEnsemble
from .errors import OutOfDomainError, PhIKWarning
from .kernels import EmpiricalEnsembleKernel, HybridKernel, MLMCKernel
from .likelihoods import EnsembleLikelihood
from .means import EnsembleMean
from .models import HybridGP, PhIKGP, Prediction

__version__ = "0.1.0"

__all__ = [
    "EmpiricalEnsembleKernel",
    "Ensemble",
    "EnsembleLikelihood",
    "EnsembleMean",
    "HybridGP",
    "HybridKernel",
    "MLMCKernel",
    "MultilevelEnsemble",
    "OutOfDomainError",
    "PhIKGP",
    "PhIKWarning",
    "Prediction",
]
