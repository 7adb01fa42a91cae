"""Maximum a posteriori hyperparameters, by L-BFGS."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import gpytorch
import numpy as np
import scipy.optimize
import torch
from gpytorch.priors import NormalPrior
from threadpoolctl import ThreadpoolController
from torch import Tensor
from tqdm.auto import tqdm

from .._tensors import to_work
from ..plugin.hyperparameter import loading_draws

_LOWEST_RAW = -25.0  # a hyperparameter of 1e-11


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
        read = partial(self._read, name, tuple(batch_shape) or (1,) * 6)
        module.register_prior(f"{name}_prior", normal, read, partial(self._write, name))
        self._write(name, module, torch.zeros_like(raw))

    def _centre(self, module: gpytorch.Module) -> Tensor | float:
        if self.unit is None:
            return self.median
        # The unit counts only as it grows. Otherwise readings that call for no correction, as
        # where no run varies, would drag the unit down with it.
        return self.median * ((1 + getattr(module, self.unit) ** 2) / 2).sqrt()

    def _read(self, name: str, batch: tuple[int, ...], module: gpytorch.Module) -> Tensor:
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
    dtypes, sizes = [p.dtype for p in parameters], [p.numel() for p in parameters]
    bar = tqdm(desc="Fitting", unit=" steps", delay=2.0, leave=False, disable=not progress)

    def flat(tensors: Iterable[Tensor]) -> np.ndarray:
        return torch.cat([t.detach().flatten() for t in tensors]).cpu().double().numpy()

    losses = [loss]  # emptied below: older SciPy keeps `step` alive, and with it the model
    lowest, best = math.inf, flat(parameters)

    def assign(point: np.ndarray) -> None:
        for parameter, part in zip(parameters, torch.from_numpy(point).split(sizes), strict=True):
            parameter.data.copy_(part.view(parameter.shape))

    def step(point: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal lowest, best
        assign(point)
        bar.update()
        try:
            value = losses[0]()
            gradient = flat(torch.autograd.grad(value, parameters, materialize_grads=True))
            if not (value.isfinite() and np.isfinite(gradient).all()):
                raise FloatingPointError("The marginal likelihood or its gradient is not finite.")
        except (FloatingPointError, torch.linalg.LinAlgError):
            if lowest == math.inf:
                raise
            return lowest + 1e6, np.zeros_like(point)  # a trial step overshot: step back
        if value.item() < lowest:
            lowest, best = value.item(), point.copy()
        return value.item(), gradient

    # Readings that equal the prior mean would otherwise drive every variance to underflow.
    bounds = scipy.optimize.Bounds(np.minimum(best, _LOWEST_RAW), math.inf)
    options = {"maxiter": max_iter, "maxcor": 20, "ftol": 1e-12, "gtol": 1e-5}
    try:
        for parameter in parameters:
            parameter.data = to_work(parameter.data)
        # Otherwise SciPy's threads spin between steps, on the cores that torch needs.
        with ThreadpoolController().select(internal_api="openblas").limit(limits=1):
            for start in starts:
                start()
                first = flat(parameters)
                scipy.optimize.minimize(
                    step, first, jac=True, method="L-BFGS-B", bounds=bounds, options=options
                )
    finally:
        losses.clear()
        bar.close()
        assign(best)
        for parameter, dtype in zip(parameters, dtypes, strict=True):
            parameter.data = parameter.data.to(dtype)
