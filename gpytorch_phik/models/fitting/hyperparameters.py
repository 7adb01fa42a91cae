"""Finding, setting and restarting the hyperparameters of a hybrid kernel and its likelihood."""

import torch
from torch import Tensor
from torch.nn import Module

from ...ensemble import source_of
from ...gp.covariances.drift import standard_units
from ...gp.fitting.localization import why_not_learnable
from ...kernels import HybridKernel, LocalizedEnsembleKernel
from ..observations import Observations
from .priors import HYBRID_PRIORS

_RANGE = 1e-15, 1e30  # numerical: of a hyperparameter


def holders_among(*modules: Module) -> dict[str, Module]:
    """For each of our hyperparameters, by name, the one of the `modules` that holds it."""
    return {
        name: module
        for module in modules
        for name in HYBRID_PRIORS
        if f"raw_{name}" in dict(module.named_parameters(recurse=False))
    }


def register_priors(holders: dict[str, Module], batch_shape: torch.Size) -> None:
    for name, module in holders.items():
        HYBRID_PRIORS[name].register(module, name, batch_shape)


def allowed(module: Module, name: str, value: Tensor) -> Tensor:
    """The nearest value inside any constraint that the user has set."""
    value = value.clamp(*_RANGE)
    constraint = getattr(module, f"raw_{name}_constraint", None)
    if constraint is None:
        return value
    low, high = constraint.lower_bound.to(value), constraint.upper_bound.to(value)
    return value.clamp(low * (1 + 1e-5), high * (1 - 1e-5))


def assign(module: Module, name: str, value: Tensor) -> None:
    """Set a hyperparameter to the nearest `allowed` value."""
    old = getattr(module, name)
    setattr(module, name, allowed(module, name, value).reshape(old.shape).to(old))


@torch.no_grad()
def restart(
    kernel: HybridKernel,
    holders: dict[str, Module],
    observations: Observations,
    slopes: float,
    variances: float | None = None,
) -> None:
    """Undo earlier fits: each learned hyperparameter goes back to the median of `HYBRID_PRIORS`.

    The covariates' `slopes` get that prior variance, and the other `variances` that one if given.
    """
    for name, module in holders.items():
        if getattr(module, f"raw_{name}").requires_grad:
            given = variances if name.endswith(("_scale", "_noise")) else None
            start = given or HYBRID_PRIORS[name].median
            assign(module, name, torch.full_like(getattr(module, name), start))
    if kernel.covariates is not None:
        kernel.covariate_scale.fill_(slopes)
    standardise(kernel, observations)


def standardise(kernel: HybridKernel, observations: Observations) -> None:
    """A covariate without a field takes its units from the sensors that have readings."""
    units, values = kernel.covariate_units, observations.covariates
    if units is not None and values is not None:
        fieldless, read = values[..., -units.shape[-1] :], ~observations.y.isnan()
        units.copy_(standard_units(fieldless, read, units.shape[:-2]))


def localized(kernel: HybridKernel) -> LocalizedEnsembleKernel | None:
    """The kernel of the runs, if it is one that learns."""
    return kernel.kernel if isinstance(kernel.kernel, LocalizedEnsembleKernel) else None


def learn_localization(kernel: HybridKernel) -> None:
    """Fit any such kernel, if the ensemble has members to hold out."""
    if (of_runs := localized(kernel)) and not why_not_learnable(source_of(kernel.ensemble)):
        of_runs.fit()
