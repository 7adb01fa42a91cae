"""Models to and from saved files. docs/saving.md lists the fields, which must not change."""

import copy
import os
from typing import Any

import torch
from gpytorch.kernels import Kernel
from linear_operator import to_dense
from torch import Tensor

from .._tensors import compact, listing, to_work
from ..ensembles import Ensemble
from ..ensembles.saving import decode, encode
from ..io.archive import decoding, read_archive, write_archive
from ..io.labels import Labels
from ..kernels.correction import SmoothAndRough
from .hybrid import HybridGP
from .phik import PhIKGP

# Each option of HybridGP, and the attribute of its kernel that holds it.
_OPTIONS = {
    "localization": "localization",
    "shaped": "shaped",
    "offset": "has_offset",
    "rho": "has_rho",
}


def save(model: Any, path: str | os.PathLike) -> None:
    content, data = _content(type(model)), encode(model.ensemble)
    likelihood, kernel = model.likelihood, model.covar_module
    model._prior()  # refuses a mean or a kernel that was swapped for another
    x = model.train_inputs[0].detach()
    data |= {
        "train_x": compact(x, 2),
        "train_x_shape": list(x.shape),
        "train_y": model.train_targets,
        "reading_labels": model._labels and model._labels.state(),
        "noise": likelihood.fixed_noise,
        "noise_by_variable": likelihood._by_variable,
        "hyperparameters": {
            name: _hyperparameter(module, name) for name, module in _holders(model).items()
        },
    }
    kept = [getattr(module, f"raw_{name}") for name, module in _holders(model).items()]
    if isinstance(model, HybridGP):
        data["options"] = {option: getattr(kernel, name) for option, name in _OPTIONS.items()}
        data["options"]["localization"] = kernel.localization and float(kernel.localization)
        data["options"]["batch_shape"] = list(kernel.physics_scale.shape)
        data["correction"] = None
        if not (model._default_correction and type(kernel.correction) is SmoothAndRough):
            data["correction"] = _describe(kernel.correction, model.ensemble)
            kept += kernel.correction.parameters()
    else:
        learned = likelihood.fixed_noise is None
        data["options"] = {"batch_shape": likelihood.relative_noise.shape[:-1] if learned else []}
        data["calibrated"] = model._calibration
    if lost := [name for name, p in model.named_parameters() if not any(p is k for k in kept)]:
        raise TypeError(
            f"The model has parameters that a {content} is not built with ({listing(lost)}), so it "
            "cannot be saved whole. Use ensemble.save and state_dict()."
        )
    write_archive(path, content, data)


def load(cls: Any, path: str | os.PathLike, correction: Any) -> Any:
    data = read_archive(path, _content(cls))
    custom = data.get("correction")
    _check_correction(os.fsdecode(path), custom, correction)
    with decoding(path):
        ensemble, options = decode(data), dict(data["options"])
        if custom is not None:
            options["correction"] = copy.deepcopy(correction)
        x = torch.from_numpy(data["train_x"]).expand(data["train_x_shape"])
        noise = data["noise"]
        if data["noise_by_variable"]:
            noise = dict(zip(ensemble.variables, noise, strict=True))
        model = cls(x, data["train_y"], ensemble, noise, **options)
        if data.get("reading_labels"):
            model._labels = Labels.from_state(data["reading_labels"])
        holders = _holders(model)
        if set(holders) != set(data["hyperparameters"]):
            raise ValueError(f"its hyperparameters should be {listing(holders)}")
        for name, module in holders.items():
            _set_hyperparameter(module, name, data["hyperparameters"][name])
        if cls is PhIKGP and data["calibrated"]:
            model.calibrate()._calibration = int(data["calibrated"])
    if custom is not None:
        _restore_correction(model.covar_module.correction, custom, os.fsdecode(path))
    return model.eval()


def _content(cls: type) -> str:
    if cls not in (PhIKGP, HybridGP):
        raise TypeError(
            f"Only PhIKGP and HybridGP themselves can be saved and loaded, got {cls.__name__}, "
            "whose code a file cannot hold. Use ensemble.save and state_dict()."
        )
    return cls.__name__


def _holders(model: Any) -> dict[str, Any]:
    """The module that holds each of the model's named hyperparameters."""
    if isinstance(model, HybridGP):
        return model._hyperparameters()
    return {"relative_noise": model.likelihood} if model.likelihood.fixed_noise is None else {}


def _hyperparameter(module: Any, name: str) -> dict[str, Any]:
    raw = getattr(module, f"raw_{name}")
    return {"value": getattr(module, name), "raw": raw, "learned": raw.requires_grad}


def _set_hyperparameter(module: Any, name: str, record: dict[str, Any]) -> None:
    """The value is what counts. The raw number gives its last bit, if it still leads to it."""
    raw, value = getattr(module, f"raw_{name}"), torch.from_numpy(record["value"])
    if value.shape != raw.shape:
        raise ValueError(f"{name} should have shape {tuple(raw.shape)}, got {tuple(value.shape)}")
    with torch.no_grad():
        raw.copy_(torch.from_numpy(record["raw"]))
    if not torch.equal(getattr(module, name), value.to(raw.dtype)):
        setattr(module, name, value)
    raw.requires_grad_(record["learned"])


def _classes(kernel: Kernel) -> list[str]:
    return [type(module).__name__ for module in kernel.modules() if isinstance(module, Kernel)]


def _matrix(kernel: Kernel, points: Tensor) -> Tensor:
    with torch.no_grad():
        return to_dense(copy.deepcopy(kernel).eval()(points))


def _describe(kernel: Kernel, ensemble: Ensemble) -> dict[str, Any]:
    """A user's correction: its tensors, and its values at points from close by to far apart."""
    node = ensemble._nodes(slice(0, 1))
    width = ensemble._coordinates(node, isinstance(kernel, SmoothAndRough)).shape[-1]
    steps = to_work(torch.arange(12 * width, device=node.device)).view(12, width)
    points = (0.5 + 0.618 * steps) % 1 * 0.55 ** (steps[:, :1] / width)
    return {
        "classes": _classes(kernel),
        "state": dict(kernel.state_dict()),
        "learned": [name for name, p in kernel.named_parameters() if p.requires_grad],
        "points": points,
        "matrix": _matrix(kernel, points),
    }


def _check_correction(name: str, custom: dict[str, Any] | None, correction: Any) -> None:
    if custom is None:
        if correction is not None:
            raise ValueError(f"{name} has no correction of your own. Leave out correction=.")
        return
    found = _classes(correction) if isinstance(correction, Kernel) else [repr(correction)]
    if found != custom["classes"]:
        raise ValueError(
            f"{name} was saved with a correction made of {listing(custom['classes'])}, got "
            f"{listing(found)}. A file holds no code, so pass a new kernel built as that one was: "
            "HybridGP.load(path, correction=kernel)."
        )


def _restore_correction(kernel: Kernel, custom: dict[str, Any], name: str) -> None:
    state = {key: torch.from_numpy(array) for key, array in custom["state"].items()}
    problem = f"correction must be built with the same options as the one saved in {name}, but"
    for key, parameter in kernel.named_parameters():
        saved = tuple(state[key].shape) if key in state else None
        if saved != parameter.shape:
            raise ValueError(f"{problem} {key} has shape {tuple(parameter.shape)}, not {saved}.")
        parameter.requires_grad_(key in custom["learned"])
    own = kernel.state_dict()
    # Buffers that only one side has, such as a prior's, are judged by their effect below.
    shared = {key: t for key, t in state.items() if key in own and own[key].shape == t.shape}
    kernel.load_state_dict({**own, **shared})
    points, expected = torch.from_numpy(custom["points"]), torch.from_numpy(custom["matrix"])
    found = _matrix(kernel, points).to(expected)
    if found.shape != expected.shape or (found - expected).abs().max() > 1e-5 * expected.max():
        raise ValueError(
            f"{problem} with the saved hyperparameters it gives other covariances. Check options "
            "such as nu, active_dims and the constraints."
        )
