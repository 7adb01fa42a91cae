"""Positive hyperparameters, declared once on a module's class."""

from typing import Any, overload

import gpytorch
import torch
from gpytorch.constraints import Interval, Positive
from gpytorch.module import RandomModuleMixin
from gpytorch.priors import Prior
from torch import Tensor
from torch.nn import Parameter

from .._derivatives import in_transform
from .._private_api import loading_draws
from .._tensors import as_tensor, free_to_read

ASSIGNED = "_hyperparameter_assigned"  # a module has this attribute once one of its own was set
_WIDEST_LOG = 35.0  # the square of exp(35) still fits in float32


def tempered_exp(raw: Tensor) -> Tensor:
    """exp(raw) between 1e-15 and 1e15. Above, it grows linearly, and below, it falls as 1 / |raw|.

    So no step of an optimiser can take a hyperparameter to zero or to infinity.
    """
    inside = raw.clamp(-_WIDEST_LOG, _WIDEST_LOG)
    if free_to_read(raw) and not in_transform() and torch.equal(inside, raw):
        return raw.exp()  # the usual case, in one operation and not eight
    beyond = raw - inside
    return inside.exp() * (1 + beyond.relu()) / (1 + (-beyond).relu())


def tempered_log(value: Tensor) -> Tensor:
    """The inverse of `tempered_exp`."""
    log = value.log()
    inside = log.clamp(-_WIDEST_LOG, _WIDEST_LOG)
    return inside + (log - inside).sign() * torch.expm1((log - inside).abs())


class Hyperparameter:
    """A positive hyperparameter `x` in GPyTorch's convention: `raw_x`, `x_prior`, `x_constraint`.

    Unless another constraint is given, `raw_x` is log(x), so that an optimiser crosses orders of
    magnitude in a few steps. `tempered_exp` says what happens at extreme values.
    """

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def register(
        self,
        module: gpytorch.Module,
        initial: Tensor,
        prior: Prior | None = None,
        constraint: Interval | None = None,
    ) -> None:
        """Add `raw_x`, its constraint and any prior to `module`, with x at the value `initial`."""
        raw = f"raw_{self.name}"
        constraint = constraint or Positive(transform=tempered_exp, inv_transform=tempered_log)
        constraint.to(initial)
        start = constraint.inverse_transform(initial.clone())
        # If the constraint excludes `initial`, the raw parameter starts at zero.
        module.register_parameter(raw, Parameter(start.nan_to_num(0.0, 0.0, 0.0)))
        module.register_constraint(raw, constraint)
        if prior is not None:
            if not isinstance(prior, Prior):
                raise TypeError(f"{self.name}'s prior must be a gpytorch Prior, got {prior!r}.")
            module.register_prior(
                f"{self.name}_prior", prior.to(initial.device), self.read, self.__set__
            )

    def read(self, module: gpytorch.Module) -> Tensor:
        raw = f"raw_{self.name}"
        return getattr(module, f"{raw}_constraint").transform(getattr(module, raw))

    @overload
    def __get__(self, module: None, owner: type) -> "Hyperparameter": ...

    @overload
    def __get__(self, module: gpytorch.Module, owner: type) -> Tensor: ...

    def __get__(self, module: gpytorch.Module | None, owner: type) -> "Hyperparameter | Tensor":
        return self if module is None else self.read(module)

    def __set__(self, module: gpytorch.Module, value: Any) -> None:
        raw = getattr(module, f"raw_{self.name}")
        constraint = getattr(module, f"raw_{self.name}_constraint")
        value = as_tensor(value, self.name, raw.device)
        new = constraint.inverse_transform(value.to(torch.promote_types(value.dtype, raw.dtype)))
        vars(module)[ASSIGNED] = True
        if isinstance(module, RandomModuleMixin):  # a sampler's draw, which needs its gradient
            module.initialize(**{f"raw_{self.name}": new.to(raw.dtype)})
        elif not new.isfinite().all():
            raise ValueError(f"{self.name} must lie inside {constraint}, got {value.tolist()}.")
        elif loading_draws(module):
            raw.data = new.detach().to(raw.dtype, copy=True)
        else:
            with torch.no_grad():
                raw.copy_(new)
