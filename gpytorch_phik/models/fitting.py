"""Weak priors on hyperparameters."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import gpytorch
import torch
from gpytorch.priors import NormalPrior
from torch import Tensor
from torch.nn import Module

from ..plugin.hyperparameter import loading_draws


class WeakPrior(NamedTuple):
    """A prior on t = log(value / unit / median) / width, under which 2 asinh(t / 2) is N(0, 1).

    Within two widths of the median it is nearly log-normal. Its tails are heavy, so that clear
    evidence can move a hyperparameter by many orders of magnitude.
    """

    median: float
    width: float
    unit: str | None = None  # another hyperparameter of the same module

    def register(self, module: gpytorch.Module, name: str, batch_shape: torch.Size) -> None:
        """Put the prior on the hyperparameter `name`, and start that at its median."""
        raw = getattr(module, f"raw_{name}")
        normal = NormalPrior(raw.new_zeros(()), raw.new_ones(()))
        # With this shape GPyTorch sums the prior correctly under any batch of readings.
        read = partial(self.deviation, name, tuple(batch_shape) or (1,) * 6)
        module.register_prior(f"{name}_prior", normal, read, partial(self._write, name))
        self._write(name, module, torch.zeros_like(raw))

    def _centre(self, module: Module) -> Tensor | float:
        if self.unit is None:
            return self.median
        # The unit counts only as it grows. Otherwise readings that call for no correction, as
        # where no run varies, would drag the unit down with it.
        return self.median * ((1 + getattr(module, self.unit) ** 2) / 2).sqrt()

    def deviation(self, name: str, batch: tuple[int, ...], module: Module) -> Tensor:
        """2 asinh(t / 2) at the present value, (*batch, k)."""
        t = (getattr(module, name) / self._centre(module)).log() / self.width
        return 2 * torch.asinh(t / 2).reshape(*batch, -1)

    def _write(self, name: str, module: gpytorch.Module, normal: Tensor) -> None:
        shape = getattr(module, name).shape
        draws = (len(normal),) if loading_draws(module) else ()
        t = 2 * torch.sinh(normal / 2).reshape((*draws, *shape))
        setattr(module, name, self._centre(module) * (self.width * t).exp())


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
