"""What every model writes to a saved file. docs/saving.md lists the fields."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn import Module

from .._tensors import compact, listing
from ..ensemble import Ensemble, source_of, wrap
from ..io.archive import sources as saved_sources
from ..kernels import EmpiricalEnsembleKernel, HybridKernel, LocalizedEnsembleKernel, MLMCKernel
from ..labels import Labels
from ..likelihoods import EnsembleLikelihood
from .observations import Observations


def content_of(cls: type) -> str:
    """What a file calls the model. A class that can be saved names itself in `_content`."""
    if "_content" not in vars(cls):
        raise TypeError(
            f"Only the package's own models can be saved and loaded, got "
            f"{cls.__name__}, whose code a file cannot hold. Use ensemble.save and "
            "state_dict()."
        )
    return vars(cls)["_content"]


def check_classes(model: Module) -> None:
    """Refuse a part that would come back as its base class."""
    ours = (
        EnsembleLikelihood,
        EmpiricalEnsembleKernel,
        MLMCKernel,
        HybridKernel,
        LocalizedEnsembleKernel,
    )
    for part in model.modules():
        if isinstance(part, ours) and type(part) not in ours:
            raise TypeError(
                f"The model has a {type(part).__name__}, whose code a file cannot hold. Use "
                "ensemble.save and state_dict()."
            )


def encode_ensemble(ensemble: Ensemble) -> dict[str, Any]:
    return saved_sources.encode(source_of(ensemble))


def encode(observations: Observations, likelihood: EnsembleLikelihood) -> dict[str, Any]:
    """The fields for the readings and a fixed noise."""
    return {
        "train_x": compact(observations.x.detach(), 2),
        "train_x_shape": list(observations.x.shape),
        "train_y": observations.y,
        "reading_labels": observations.labels and observations.labels.state(),
        "noise": likelihood.fixed_noise,
        "noise_by_variable": likelihood.by_variable,
        "noise_correlation": likelihood.correlation,
        "censored": observations.sides,
        "discounted": observations.discounted,
        "screened": observations.screened,
    }


def decode(data: dict[str, Any]) -> tuple[Observations, Ensemble]:
    """The way back for both, but for the noise."""
    labels, covariates = data["reading_labels"], data.get("covariates") or {}
    observations = Observations(
        torch.from_numpy(data["train_x"]).expand(data["train_x_shape"]),
        torch.from_numpy(data["train_y"]),
        labels and Labels.from_state(labels),
        _tensor(data["censored"]),
        _tensor(data["discounted"]),
        data.get("screened", False),
        _tensor(covariates.get("at_sensors")),
    )
    return observations, wrap(saved_sources.decode(data))


def _tensor(array: Any) -> Tensor | None:
    return None if array is None else torch.from_numpy(array)


def reading_options(data: dict[str, Any]) -> dict[str, Any]:
    """The constructor's keywords that give a model the parts into which the readings then go."""
    stated, robust = data["noise"] is not None, data["discounted"] is not None
    options: dict[str, Any] = {"noise": 0.0 if stated else None}
    if robust:
        options["robust"] = True
    if (record := data.get("covariates")) is not None:
        names, fields = record["names"], record["fields"]
        options["covariates"] = dict(zip(names[: len(fields)], fields, strict=True)) or None
        options["sensor_covariates"] = {
            name: record["at_sensors"][..., j] for j, name in enumerate(names) if j >= len(fields)
        }
    return options


def restore_noise(likelihood: EnsembleLikelihood, data: dict[str, Any]) -> None:
    likelihood.fixed_noise, likelihood.by_variable = (
        _tensor(data["noise"]),
        data["noise_by_variable"],
    )
    likelihood.correlation = _tensor(data["noise_correlation"])


def encode_hyperparameters(
    model: Module, holders: Mapping[str, Module], others: list[Tensor]
) -> dict[str, Any]:
    """The field for the named hyperparameters. Only the parameters `others` may be left."""
    raws = {name: getattr(module, f"raw_{name}") for name, module in holders.items()}
    kept = {id(parameter) for parameter in (*raws.values(), *others)}
    if lost := [name for name, p in model.named_parameters() if id(p) not in kept]:
        raise TypeError(
            f"The model has parameters that a {type(model).__name__} is not built with "
            f"({listing(lost)}), so it cannot be saved whole. Use ensemble.save and state_dict()."
        )
    records = {
        name: {"value": getattr(holders[name], name), "raw": raw, "learned": raw.requires_grad}
        for name, raw in raws.items()
    }
    return {"hyperparameters": records}


def decode_hyperparameters(holders: Mapping[str, Module], data: dict[str, Any]) -> None:
    if set(holders) != set(data["hyperparameters"]):
        raise ValueError(f"its hyperparameters should be {listing(holders)}")
    for name, module in holders.items():
        _set_hyperparameter(module, name, data["hyperparameters"][name])


def _set_hyperparameter(module: Module, name: str, record: dict[str, Any]) -> None:
    """The value is what counts. The raw number gives its last bit, if it still leads to it."""
    raw, value = getattr(module, f"raw_{name}"), torch.from_numpy(record["value"])
    if value.shape != raw.shape:
        raise ValueError(f"{name} should have shape {tuple(raw.shape)}, got {tuple(value.shape)}")
    with torch.no_grad():
        raw.copy_(torch.from_numpy(record["raw"]))
    if not torch.equal(getattr(module, name), value.to(raw.dtype)):
        setattr(module, name, value)
    raw.requires_grad_(record["learned"])
