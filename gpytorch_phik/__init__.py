"""Physics-information-aided Kriging for GPyTorch: simulation runs as a Gaussian process prior.

Start with an `Ensemble` of runs, and condition it on readings with `HybridGP` or `PhIKGP`. For an
ExactGP of your own, the parts are in `kernels`, `means` and `likelihoods`.
"""

from . import kernels as kernels
from . import likelihoods as likelihoods
from . import means as means
from .constraints import check_constraint
from .ensemble import Ensemble, MultilevelEnsemble
from .errors import OutOfDomainError, PhIKWarning
from .kernels import EmpiricalEnsembleKernel, HybridKernel, LocalizedEnsembleKernel, MLMCKernel
from .likelihoods import EnsembleLikelihood
from .means import EnsembleMean
from .models import HybridGP, NonlinearGP, PhIKGP, Prediction, StationGP
from .sensors import ActiveLearner, select_sensors
from .validation import cross_validate

__version__ = "0.4.0"

__all__ = [
    "ActiveLearner",
    "EmpiricalEnsembleKernel",
    "Ensemble",
    "EnsembleLikelihood",
    "EnsembleMean",
    "HybridGP",
    "HybridKernel",
    "LocalizedEnsembleKernel",
    "MLMCKernel",
    "MultilevelEnsemble",
    "NonlinearGP",
    "OutOfDomainError",
    "PhIKGP",
    "PhIKWarning",
    "Prediction",
    "StationGP",
    "check_constraint",
    "cross_validate",
    "select_sensors",
]
