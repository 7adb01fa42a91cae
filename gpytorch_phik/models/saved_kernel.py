"""A hybrid kernel in a saved file, but for its hyperparameters and a user's own correction."""

from typing import Any

import torch
from torch import Tensor

from ..gp.covariances.localized import LocalizationSettings
from ..kernels import HybridKernel, LocalizedEnsembleKernel
from .fitting.hyperparameters import localized


def encode_kernel(kernel: HybridKernel, at_sensors: Tensor | None, solver: str) -> dict[str, Any]:
    """The fields of a HybridGP with this `solver`, whose sensors have these covariates."""
    options = {
        "localization": kernel.localization and float(kernel.localization),
        "shaped": kernel.shaped,
        "offset": kernel.has_offset,
        "rho": kernel.has_rho,
        "solver": solver,
        "batch_shape": list(kernel.physics_scale.shape),
    }
    fields: dict[str, Any] = {"options": options, "correction": None, "learned": None}
    if (covariates := kernel.covariates) is not None:
        fields["covariates"] = {
            "names": covariates.names,
            "stated_units": covariates.stated_units,
            "fields": covariates.fields,
            "scale": kernel.covariate_scale,
            "at_sensors": at_sensors,
            "units": kernel.covariate_units,
        }
    if learned := localized(kernel):
        fields["learned"] = {name: getattr(learned, name) for name in LocalizationSettings._fields}
        fields["learned"]["state"] = learned.get_extra_state()
    return fields


def restore_kernel(kernel: HybridKernel, data: dict[str, Any]) -> None:
    """The way back, for a kernel that was built with the same terms."""
    kernel.localization, kernel.shaped = data["options"]["localization"], data["options"]["shaped"]
    if kernel.covariates is not None:
        saved = data["covariates"]
        kernel.covariate_scale.copy_(torch.from_numpy(saved["scale"]))
        kernel.covariates.stated_units = saved.get("stated_units", {})
        if kernel.covariate_units is not None:
            kernel.covariate_units.copy_(torch.from_numpy(saved["units"]))
    if (saved := data["learned"]) is not None:
        learned = LocalizedEnsembleKernel(kernel.ensemble, batch_shape=saved["sharpness"].shape)
        for name in LocalizationSettings._fields:
            setting = getattr(learned, name)
            setting.copy_(torch.from_numpy(saved[name]).view(setting.shape))
        learned.set_extra_state(torch.from_numpy(saved["state"]))
        kernel.kernel = learned
