"""Maximum a posteriori hyperparameters, by L-BFGS."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import gpytorch
import torch
from gpytorch.priors import NormalPrior
from torch import Tensor
from tqdm.auto import tqdm

from .._tensors import to_work


class _Logarithm:
    """The logarithm of a hyperparameter, shaped so that GPyTorch sums its prior per batch entry."""

    def __init__(self, name: str, unit: str | None, batch_shape: torch.Size) -> None:
        self.name, self.unit, self.batch = name, unit, tuple(batch_shape) or (1,) * 6

    def _unit(self, module: gpytorch.Module) -> Tensor | float:
        return 1.0 if self.unit is None else getattr(module, self.unit)

    def read(self, module: gpytorch.Module) -> Tensor:
        return (getattr(module, self.name) / self._unit(module)).log().reshape(*self.batch, -1)

    def write(self, module: gpytorch.Module, value: Tensor) -> None:
        value = value.exp().reshape(getattr(module, self.name).shape)
        setattr(module, self.name, value * self._unit(module))


def add_log_normal_prior(
    module: gpytorch.Module,
    name: str,
    median: float,
    width: float,
    unit: str | None,
    batch_shape: torch.Size,
) -> None:
    """Give log(`name` / `unit`) a normal prior, and start the hyperparameter at its median."""
    raw = getattr(module, f"raw_{name}")
    prior = NormalPrior(*torch.tensor([math.log(median), width], device="cpu").double().unbind())
    closure = _Logarithm(name, unit, batch_shape)
    module.register_prior(f"{name}_prior", prior.to(raw), closure.read, closure.write)
    setattr(module, name, median)


def log_prior(model: gpytorch.Module) -> Tensor | float:
    return sum(
        prior.log_prob(closure(module)).sum()
        for _, module, prior, closure, _ in model.named_priors()
    )


def minimise(
    loss: Callable[[], Tensor],
    parameters: list[torch.nn.Parameter],
    starts: Iterable[Callable[[], None]],
    max_iter: int,
    progress: bool,
) -> None:
    """Run L-BFGS after each of `starts` has set the parameters, and keep the best point seen.

    The search runs in working precision. An interruption also leaves the best point so far.
    """
    dtypes = [parameter.dtype for parameter in parameters]
    best: dict[str, Any] = {"loss": math.inf, "at": [p.detach().clone() for p in parameters]}
    bar = tqdm(desc="Fitting", unit=" steps", delay=2.0, leave=False, disable=not progress)

    def step() -> Tensor:
        value = loss()
        gradients = torch.autograd.grad(value, parameters, allow_unused=True)
        for parameter, gradient in zip(parameters, gradients, strict=True):
            parameter.grad = (
                torch.zeros_like(parameter) if gradient is None else gradient.contiguous()
            )
        if not all(part.isfinite().all() for part in (value, *gradients) if part is not None):
            raise FloatingPointError("The marginal likelihood or its gradient is not finite.")
        if value.item() < best["loss"]:
            best.update(loss=value.item(), at=[p.detach().clone() for p in parameters])
        bar.update()
        return value.detach()

    try:
        for parameter in parameters:
            parameter.data = to_work(parameter.data)
        for start in starts:
            start()
            try:
                torch.optim.LBFGS(
                    parameters,
                    max_iter=max_iter,
                    tolerance_grad=1e-5,
                    tolerance_change=1e-9,
                    history_size=20,
                    line_search_fn="strong_wolfe",
                ).step(step)
            except (FloatingPointError, torch.linalg.LinAlgError):
                if best["loss"] == math.inf:  # otherwise a trial step overshot: keep the best
                    raise
    finally:
        bar.close()
        for parameter, value, dtype in zip(parameters, best["at"], dtypes, strict=True):
            parameter.grad = None
            parameter.data = value.to(dtype)
