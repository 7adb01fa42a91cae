"""Bringing a `state_dict` of an earlier release up to date, as each module loads its part.

Each `upgrade_...` function is called once, at the top of a module's `_load_from_state_dict`. It
edits the copy of the state that torch hands to the module, and leaves a state of the present
release as it is.
"""

from typing import Any

import torch
from torch.nn import Module

from ..gp.covariances.localized import LocalizationSettings
from ..sources import Source
from .geometry import IndexedVariable, as_in_version, for_axes, geometry_version

FINGERPRINT = "ensemble_fingerprint"  # every release has stored this for a module with an ensemble
_GEOMETRY = "ensemble_geometry"  # the `geometry_version`, where that is above 1
_EXACT_SOLVER = 1
_SOLVERS_TODAY = {0: 3, 5: 3, 2: 4}  # codes of former solvers, to those of "auto" and "local"


def mark_geometry(source: Source, state: dict, prefix: str) -> None:
    """Note in a new state that it belongs to the present geometry, if that has ever changed."""
    if (version := geometry_version(source)) > 1:
        state[prefix + _GEOMETRY] = torch.tensor(version, device="cpu")


def upgrade_ensemble_state(module: Module, source: Source, state: dict, prefix: str) -> Source:
    """Upgrade any module that has an ensemble, and return its source in the state's geometry."""
    networks_prefix = f"{prefix}networks."  # 0.1.0 left out the networks behind a function
    networks = getattr(module, "networks", None)
    if networks is not None and not any(key.startswith(networks_prefix) for key in state):
        state.update(networks.state_dict(prefix=networks_prefix))
    source = _source_of_state(source, state, prefix)
    if int(state.get(prefix + _GEOMETRY, 1)) == geometry_version(source):
        state.pop(prefix + _GEOMETRY, None)
    return source


def upgrade_localized_state(kernel: Module, source: Source, state: dict, prefix: str) -> None:
    """Upgrade a LocalizedEnsembleKernel, and give its lengths the axes of the state's geometry.

    A HybridGP of 0.1.0 had an EmpiricalEnsembleKernel in its place. That equals a localized kernel
    which has not been fitted, so the state is completed as one.
    """
    if (former := _source_of_state(source, state, prefix)) is not source:
        for name in ("taper_length", "smooth_length"):
            setattr(kernel, name, for_axes(getattr(kernel, name), former))
    if prefix + FINGERPRINT in state and f"{prefix}_extra_state" not in state:
        state.update(
            {prefix + name: getattr(kernel, name) for name in LocalizationSettings._fields}
        )
        state[f"{prefix}_extra_state"] = torch.zeros(1, dtype=torch.long, device="cpu")


def upgrade_correction_state(correction: Any, source: Source, state: dict, prefix: str) -> None:
    """Give the default correction kernel one length for each axis of the state's geometry.

    `prefix` is that of the HybridKernel.
    """
    former = _source_of_state(source, state, f"{prefix}kernel.")
    if former is not source:
        correction.axes = former.layout.embed_axes
        correction.raw_length.data = for_axes(correction.raw_length, former)
    saved = state.get(key := f"{prefix}correction.raw_length")
    indexed = any(isinstance(variable, IndexedVariable) for variable in former.layout.variables)
    if indexed and saved is not None and saved.shape[-1] == correction.raw_length.shape[-1] - 1:
        state[key] = for_axes(saved, former)  # any lengthscale suits the column of zeros


def upgrade_model_state(state: dict, prefix: str) -> None:
    """Move keys to the model itself, from the modules that it no longer has.

    Up to 0.3.0, a StationGP had the parts of each time in a HybridGP, `daily`. The faults were in
    `observation_model`, which 0.2.0 called `instruments`.
    """
    for former in ("daily.", "instruments.", "observation_model."):
        for key in [key for key in state if key.startswith(prefix + former)]:
            name, value = key.removeprefix(prefix + former), state.pop(key)
            if not name.startswith(("mean_module.", "_extra_state")):  # only the hybrid had those
                state[prefix + name] = value


def upgrade_hybrid_state(state: dict, prefix: str) -> None:
    """Name one of today's solvers. A state that names none is of 0.1.0, which had the exact one."""
    if f"{prefix}covar_module._extra_state" in state:
        code = int(state.get(f"{prefix}_extra_state", _EXACT_SOLVER))
        state[f"{prefix}_extra_state"] = torch.tensor(_SOLVERS_TODAY.get(code, code), device="cpu")


def upgrade_rho_state(kernel: Any, state: dict, prefix: str) -> None:
    """Give a state without rho one of next to zero, since 0.2.0 did not add it to covariates."""
    key = f"{prefix}raw_rho_scale"
    if f"{prefix}raw_physics_scale" in state and key not in state:
        state.update(
            {k: v for k, v in kernel.state_dict(prefix=prefix).items() if "rho_scale" in k}
        )
        state[key] = torch.full_like(state[key], -80.0)  # its logarithm


def upgrade_botorch_state(model: Module, batch: tuple[int, ...], state: dict, prefix: str) -> None:
    """Expand hyperparameters to the `batch`, whose elements shared them in 0.1.0."""
    for name, parameter in model.named_parameters(prefix.removesuffix(".")):
        saved = state.get(name)
        if saved is not None and (*batch, *saved.shape) == parameter.shape:
            state[name] = saved.expand(parameter.shape)


def _source_of_state(source: Source, state: dict, prefix: str) -> Source:
    """The source in the geometry of the state, if that has an ensemble under `prefix`."""
    if prefix + FINGERPRINT not in state:
        return source
    return as_in_version(source, int(state.get(prefix + _GEOMETRY, 1)))
