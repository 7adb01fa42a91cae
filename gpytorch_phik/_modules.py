"""What the mean, the kernels and the likelihood share as GPyTorch modules."""

from collections.abc import Callable
from typing import Any

import gpytorch
import torch
from gpytorch.constraints import Interval, Positive
from gpytorch.module import RandomModuleMixin
from gpytorch.priors import Prior
from torch import Tensor
from torch.nn import Module, ModuleList, Parameter

from ._tensors import as_tensor, readable
from .ensembles import Ensemble
from .inference.cycles import break_cycle

_FINGERPRINT = "ensemble_fingerprint"
_REFERENCE = "ensemble_reference"  # where a function without points took its scale


def check_ensemble(ensemble: Any) -> Ensemble:
    if not isinstance(ensemble, Ensemble):
        raise TypeError(
            f"ensemble must be an Ensemble, got {type(ensemble).__name__}. Build one from your "
            "runs with Ensemble.from_grid, from_mesh, from_points or from_xarray."
        )
    return ensemble


def as_batch(batch_shape: Any) -> torch.Size:
    try:
        return torch.Size([int(size) for size in batch_shape])
    except TypeError:
        raise TypeError(f"batch_shape must be a shape, such as [3], got {batch_shape!r}.") from None


def own_parameters(module: Module, ensemble: Ensemble) -> dict[str, Parameter]:
    """The module's parameters by name, without those of the ensemble's networks."""
    theirs = {id(parameter) for net in ensemble._networks() for parameter in net.parameters()}
    return {name: p for name, p in module.named_parameters() if id(p) not in theirs}


class HoldsEnsemble(gpytorch.Module):
    """A module whose `ensemble` follows `.to()`, is shared by its copies and is not in its state.

    The state holds a fingerprint in its place, so hyperparameters cannot be loaded onto another
    prior by accident. Any networks behind the ensemble are submodules like all others.
    """

    ensemble: Ensemble

    def _hold(self, ensemble: Ensemble) -> None:
        self.ensemble = check_ensemble(ensemble)
        break_cycle(self)
        if networks := ensemble._networks():
            self.networks = ModuleList(networks)

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Any:
        own = self.ensemble
        self.ensemble = own.to(fn(torch.empty(0, dtype=own.dtype, device=own.device)))
        return super()._apply(fn, *args, **kwargs)

    def _save_to_state_dict(self, destination: dict, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        ensemble = self.ensemble
        destination[prefix + _FINGERPRINT] = ensemble._fingerprint().clone()
        if ensemble._domain_free() and ensemble._reference is not None:
            destination[prefix + _REFERENCE] = ensemble._reference.clone()

    def _load_from_state_dict(
        self,
        state_dict: dict,
        prefix: str,
        local_metadata: dict,
        strict: bool,
        missing_keys: list,
        unexpected_keys: list,
        error_msgs: list,
    ) -> None:
        inside = f"{prefix}networks."
        if hasattr(self, "networks") and not any(key.startswith(inside) for key in state_dict):
            state_dict.update(self.networks.state_dict(prefix=inside))  # 0.1.0 left them out
        reference = state_dict.pop(prefix + _REFERENCE, None)
        if reference is not None:
            self.ensemble = self.ensemble._anchored(reference.to(self.ensemble.device), again=True)
        saved = state_dict.pop(prefix + _FINGERPRINT, None)
        if saved is None:
            missing_keys.append(prefix + _FINGERPRINT)
        elif not self.ensemble._matches(saved):
            error_msgs.append(
                f"{prefix}{_FINGERPRINT}: this state was saved with another ensemble. Build the "
                f"model on that one. To carry over the hyperparameters alone, drop the keys that "
                f"end in '{_FINGERPRINT}' and pass strict=False."
            )
            return
        super()._load_from_state_dict(
            state_dict, prefix, local_metadata, strict, missing_keys, unexpected_keys, error_msgs
        )


class Hyperparameter:
    """A positive hyperparameter `x` in GPyTorch's convention: `raw_x`, `x_prior`, `x_constraint`.

    Unless another constraint is given, `raw_x` is log(x), so that an optimiser crosses orders of
    magnitude in a few steps.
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
        raw = f"raw_{self.name}"
        constraint = constraint or Positive(transform=torch.exp, inv_transform=torch.log)
        constraint.to(initial)
        start = constraint.inverse_transform(initial.clone())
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

    def __get__(self, module: Any, owner: type | None = None) -> Any:
        return self if module is None else self.read(module)

    def __set__(self, module: gpytorch.Module, value: Any) -> None:
        raw = getattr(module, f"raw_{self.name}")
        constraint = getattr(module, f"raw_{self.name}_constraint")
        value = as_tensor(value, self.name, raw.device)
        new = constraint.inverse_transform(value)
        if isinstance(module, RandomModuleMixin):  # a sampler's draw, which needs its gradient
            module.initialize(**{f"raw_{self.name}": new.to(raw.dtype)})
        elif readable(new) and not new.isfinite().all():
            raise ValueError(f"{self.name} must lie inside {constraint}, got {value.tolist()}.")
        elif not module._strict_init:  # a batch of draws
            raw.data = new.detach().to(raw.dtype, copy=True)
        else:
            with torch.no_grad():
                raw.copy_(new)
