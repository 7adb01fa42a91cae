"""The prior of the errors that last."""

import gpytorch
from torch.nn import Module

from ...kernels import HybridKernel
from ...likelihoods import EnsembleLikelihood
from ..fitting.hyperparameters import holders_among, restart
from ..observations import Observations


class LastingError(gpytorch.Module):
    """A hybrid prior for the simulator's lasting error, whose noise is each site's own offset.

    It shares the runs' covariance and the covariates with the `daily` kernel.
    """

    def __init__(self, daily: HybridKernel, observations: Observations) -> None:
        super().__init__()
        self.covar_module = HybridKernel(
            daily.kernel, offset=True, rho=True, covariates=daily.covariates
        )
        self.likelihood = EnsembleLikelihood(daily.ensemble)
        self.restart(observations, 1.0)

    def holders(self) -> dict[str, Module]:
        """The module that holds each hyperparameter, by name."""
        return holders_among(self.likelihood, self.covar_module, self.covar_module.correction)

    def restart(self, observations: Observations, unit: float) -> None:
        """Undo earlier fits. Each variance starts at a tenth of the `unit`, times the runs'."""
        restart(self.covar_module, self.holders(), observations, 0.1 * unit, 0.1 * unit)
