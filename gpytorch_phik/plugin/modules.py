"""What the mean, the kernels and the likelihood share as GPyTorch modules."""

import copy
from collections.abc import Callable
from typing import Any, TypeVar

import gpytorch
import torch
from torch import Tensor
from torch.nn import Module, ModuleList, Parameter

from .._private_api import break_cycle
from ..compat.states import FINGERPRINT, mark_geometry, upgrade_ensemble_state
from ..compat.warps import former_powers
from ..ensemble import Ensemble, source_of, wrap
from ..sources import Source
from ..sources.derived.powers import chosen_powers, with_powers
from .fingerprint import fingerprint, matches

_Module = TypeVar("_Module", bound=Module)
# The state's key for the inputs from which a function without points took its scale and extent.
_REFERENCE = "ensemble_reference"
_POWERS = "ensemble_powers"  # and that for the `chosen_powers`, if there are any


def as_batch(batch_shape: Any) -> torch.Size:
    try:
        return torch.Size([int(size) for size in batch_shape])
    except TypeError:
        raise TypeError(f"batch_shape must be a shape, such as [3], got {batch_shape!r}.") from None


def copy_on_same_ensemble(module: _Module, ensemble: Ensemble) -> _Module:
    """A deep copy of `module` that shares even the ensemble's networks."""
    shared = (ensemble, *source_of(ensemble).networks())
    return copy.deepcopy(module, {id(part): part for part in shared})


def hyperparameters_of(module: Module, ensemble: Ensemble) -> dict[str, Parameter]:
    """The module's parameters by name, without those of the ensemble's networks."""
    of_networks = {
        id(parameter) for net in source_of(ensemble).networks() for parameter in net.parameters()
    }
    return {name: p for name, p in module.named_parameters() if id(p) not in of_networks}


class HoldsEnsemble(gpytorch.Module):
    """A module whose `ensemble` follows `.to()`, is shared by its copies and is not in its state.

    The state holds a fingerprint in its place, so hyperparameters cannot be loaded onto another
    prior by accident. Any networks behind the ensemble are submodules like all others.
    """

    ensemble: Ensemble

    def _hold(self, ensemble: Ensemble) -> None:
        """Take the ensemble. A subclass calls this in its `__init__`."""
        self.ensemble = ensemble
        break_cycle(self)
        if networks := source_of(ensemble).networks():
            self.networks = ModuleList(networks)

    def anchor(self, x: Tensor, *, again: bool = False) -> Source:
        """The source. A function without points first takes its scale and extent from `x`.

        It does so once, or anew with `again`.
        """
        source = source_of(self.ensemble).anchored(x, again=again)
        if source is not source_of(self.ensemble):
            self.ensemble = wrap(source)
        return source

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Any:
        # `fn` is a cast or a move. An empty tensor shows to which dtype and device.
        ensemble = self.ensemble
        target = fn(torch.empty(0, dtype=ensemble.dtype, device=ensemble.device))
        self.ensemble = ensemble.to(target)
        return super()._apply(fn, *args, **kwargs)

    def _save_to_state_dict(self, destination: dict, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        source = source_of(self.ensemble)
        destination[prefix + FINGERPRINT] = fingerprint(source).clone()
        mark_geometry(source, destination, prefix)
        if any(powers := chosen_powers(source)):
            destination[prefix + _POWERS] = torch.tensor(powers, dtype=torch.float64, device="cpu")
        reference = source.layout.variables[0].reference
        if reference is not None and not source.layout.has_nodes:
            destination[prefix + _REFERENCE] = reference.clone()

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
        reference = state_dict.pop(prefix + _REFERENCE, None)
        if reference is not None:
            self.anchor(reference.to(self.ensemble.device), again=True)
        source = upgrade_ensemble_state(self, source_of(self.ensemble), state_dict, prefix)
        if source is not source_of(self.ensemble):
            self.ensemble = wrap(source)
        saved = state_dict.pop(prefix + FINGERPRINT, None)
        powers = state_dict.pop(prefix + _POWERS, None)
        if saved is None:
            missing_keys.append(prefix + FINGERPRINT)
        elif not matches(source_of(self.ensemble), saved):
            error_msgs.append(
                f"{prefix}{FINGERPRINT}: this state was saved with another ensemble. Build the "
                f"model on that one. To carry over the hyperparameters alone, drop the keys that "
                f"end in '{FINGERPRINT}' and pass strict=False."
                + _advice_on_power(source, saved, powers)
            )
            return
        super()._load_from_state_dict(
            state_dict, prefix, local_metadata, strict, missing_keys, unexpected_keys, error_msgs
        )


def take_saved_powers(model: Module, ensemble: Ensemble, state: dict, prefix: str) -> None:
    """Give all of a model's modules the warp of the `ensemble` that a state has under `prefix`.

    This suits only a model that warps its readings itself, since they must follow.
    """
    source, saved = source_of(ensemble), state.get(prefix + FINGERPRINT)
    if saved is None or matches(source, saved):
        return
    if (warped := _rewarped(source, saved, state.get(prefix + _POWERS))) is not None:
        for module in model.modules():
            if isinstance(module, HoldsEnsemble) and module.ensemble is ensemble:
                module.ensemble = wrap(warped)


def _rewarped(source: Source, saved: Tensor, powers: Tensor | None) -> Source | None:
    """The source under a state's `powers`, if that gives it the state's `saved` fingerprint.

    A power that the user gave stays, as does that of a truncated ensemble, which has lost its runs.
    """
    if source.truncation or not any(chosen_powers(source)):
        return None
    wanted = former_powers(source, saved, fingerprint) if powers is None else powers.tolist()
    if len(wanted) != len(source.parts):
        return None
    warped = with_powers(source, wanted)
    return warped if matches(warped, saved) else None


def _advice_on_power(source: Source, saved: Tensor, powers: Tensor | None) -> str:
    """What to do if the `saved` fingerprint may differ by the warp's power alone."""
    if (warped := _rewarped(source, saved, powers)) is None:
        unknown = source.truncation and any(chosen_powers(source))
        return " If warp() chose another power for it, pass that one." if unknown else ""
    found = [variable.warp and variable.warp.power for variable in warped.layout.variables]
    by_name = zip(warped.layout.names, found, strict=False)
    given = {name: power for name, power in by_name if power} or found[0]
    return f" It differs only in the power that warp() chose: pass power={given}."
