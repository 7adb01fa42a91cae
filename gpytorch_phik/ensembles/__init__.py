"""The mean mu(x) and the features phi(x) of sampled, function, multilevel and stacked ensembles."""

from .base import Ensemble
from .multilevel import MultilevelEnsemble
from .probe import Probe

__all__ = ["Ensemble", "MultilevelEnsemble", "Probe"]
