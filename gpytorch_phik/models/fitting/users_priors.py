"""Any priors that a user has registered with GPyTorch, and any networks that a fit leaves alone."""

from collections.abc import Iterator
from contextlib import contextmanager

import gpytorch
import torch
from torch import Tensor
from torch.nn import Module

from .priors import HYBRID_PRIORS, WeakPrior


class UsersPriors:
    """Any priors that a user has put on our hyperparameters.

    Args:
        model: A hybrid.
        holders: The module that holds each hyperparameter, by name.
    """

    def __init__(self, model: gpytorch.Module, holders: dict[str, Module]) -> None:
        self._holders = {name: holders[name] for name in HYBRID_PRIORS if name in holders}
        self._priors = [
            (module, prior, closure)
            for _, module, prior, closure, _ in model.named_priors()
            if not isinstance(getattr(getattr(closure, "func", None), "__self__", None), WeakPrior)
        ]

    def __call__(self, values: dict[str, Tensor]) -> Tensor:
        """The log density (..., S) at draws (..., S, k) of each hyperparameter, by its name."""
        total = torch.zeros_like(values["physics_scale"][..., 0])
        if not self._priors:
            return total
        *batch, draws = total.shape
        raws = {name: getattr(module, f"raw_{name}") for name, module in self._holders.items()}
        before = {name: raw.data for name, raw in raws.items()}
        try:
            for name, raw in raws.items():  # the draws as a new first dimension
                value = values[name].movedim(-2, 0).reshape(draws, *raw.shape).to(raw)
                constraint = getattr(self._holders[name], f"raw_{name}_constraint")
                raw.data = constraint.inverse_transform(value)
            logs = [prior.log_prob(closure(module)) for module, prior, closure in self._priors]
        finally:
            for name, raw in raws.items():
                raw.data = before[name]
        drawn = [log for log in logs if log.shape[: 1 + len(batch)] == (draws, *batch)]
        return sum((log.reshape(draws, *batch, -1).sum(-1).movedim(0, -1) for log in drawn), total)


def log_prior(model: gpytorch.Module) -> Tensor | float:
    return sum(
        prior.log_prob(closure(module)).sum()
        for _, module, prior, closure, _ in model.named_priors()
    )


@contextmanager
def frozen(modules: list[torch.nn.Module]) -> Iterator[None]:
    """No gradient is prepared for these modules' parameters meanwhile."""
    parameters = [p for module in modules for p in module.parameters() if p.requires_grad]
    try:
        for parameter in parameters:
            parameter.requires_grad_(False)
        yield
    finally:
        for parameter in parameters:
            parameter.requires_grad_(True)
