"""A user's own kernel in a saved file, which holds its numbers and not its code."""

import copy
from typing import Any

import torch
from gpytorch.kernels import Kernel
from linear_operator import to_dense
from torch import Tensor

from .._tensors import listing, to_work
from ..compat.geometry import restore_correction_inputs
from ..kernels.terms import OnUnitCoordinates
from ..sources import Source


def _classes(kernel: Kernel) -> list[str]:
    return [type(module).__name__ for module in kernel.modules() if isinstance(module, Kernel)]


def _matrix(kernel: Kernel, points: Tensor) -> Tensor:
    with torch.no_grad():
        return to_dense(copy.deepcopy(kernel).eval()(points))


def encode_correction(kernel: Kernel, source: Source) -> dict[str, Any]:
    """`encode_module` for a hybrid's correction."""
    node = source.layout.tag(source.layout.variables[0].valid_position[None], 0)
    width = OnUnitCoordinates(source, kernel).coordinates(node).shape[-1]
    return encode_module(kernel, width, node.device)


def encode_module(kernel: Kernel, width: int, device: torch.device) -> dict[str, Any]:
    """A kernel of `width` inputs: its tensors, and its values from close by to far apart."""
    steps = to_work(torch.arange(12 * width, device=device)).view(12, width)
    points = (0.5 + 0.618 * steps) % 1 * 0.55 ** (steps[:, :1] / width)
    return {
        "classes": _classes(kernel),
        "state": dict(kernel.state_dict()),
        "learned": [name for name, p in kernel.named_parameters() if p.requires_grad],
        "points": points,
        "matrix": _matrix(kernel, points),
    }


def module_options(
    name: str, custom: dict[str, Any] | None, kernel: Any, argument: str, model: str
) -> dict[str, Kernel]:
    """That `argument` of the `model`'s constructor, if the file was saved with such a `kernel`."""
    if custom is None:
        if kernel is not None:
            raise ValueError(f"{name} has no {argument} of your own. Leave out {argument}=.")
        return {}
    classes = _classes(kernel) if isinstance(kernel, Kernel) else [repr(kernel)]
    if classes != custom["classes"]:
        raise ValueError(
            f"{name} was saved with a {argument} made of {listing(custom['classes'])}, got "
            f"{listing(classes)}. A file holds no code, so pass a new kernel built as that one "
            f"was: {model}.load(path, {argument}=kernel)."
        )
    return {argument: copy.deepcopy(kernel)}


def restore_correction(kernel: Kernel, source: Source, custom: dict[str, Any], name: str) -> None:
    restore_correction_inputs(source, kernel)
    restore_module(kernel, custom, name, "correction")


def restore_module(kernel: Kernel, custom: dict[str, Any], name: str, argument: str) -> None:
    """Give `kernel` the numbers that `encode_module` wrote, and check that it then agrees."""
    state = {key: torch.from_numpy(array) for key, array in custom["state"].items()}
    problem = f"{argument} must be built with the same options as the one saved in {name}, but"
    for key, parameter in kernel.named_parameters():
        saved = tuple(state[key].shape) if key in state else None
        if saved != parameter.shape:
            raise ValueError(f"{problem} {key} has shape {tuple(parameter.shape)}, not {saved}.")
        parameter.requires_grad_(key in custom["learned"])
    present = kernel.state_dict()
    # Buffers that only one side has, such as a prior's, are judged by their effect below.
    shared = {
        key: t for key, t in state.items() if key in present and present[key].shape == t.shape
    }
    kernel.load_state_dict({**present, **shared})
    points, expected = torch.from_numpy(custom["points"]), torch.from_numpy(custom["matrix"])
    matrix = _matrix(kernel, points).to(expected)
    if matrix.shape != expected.shape or (matrix - expected).abs().max() > 1e-5 * expected.max():
        raise ValueError(
            f"{problem} with the saved hyperparameters it gives other covariances. Check options "
            "such as nu, active_dims and the constraints."
        )
