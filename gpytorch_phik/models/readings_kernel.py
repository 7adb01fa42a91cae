"""The module that holds a NonlinearGP's kernel between sets of readings, and fits it."""

import copy
import math
from collections.abc import Callable
from functools import partial

import gpytorch
import torch
from gpytorch.constraints import Interval, Positive
from gpytorch.kernels import Kernel, MaternKernel
from linear_operator import to_dense
from torch import Tensor

from .._tensors import to_work, work_dtype
from ..gp.fitting.optimise import minimise
from ..gp.nonlinear.selection import Selection
from ..gp.nonlinear.simulated import DECADES, Settings
from ..plugin.hyperparameter import Hyperparameter, tempered_exp, tempered_log
from .fitting.users_priors import log_prior

# Priors.
_START = {"linear_scale": 1.0, "kernel_scale": 100.0, "length": 1.0, "power": 0.5}
_SPREAD = 5.0  # of each of those raw values around its start
_FREEDOM = 2.0  # how far all the other raw parameters move together, however many they are
_USERS_FREEDOM = 6.0  # the same for a user's kernel, which may be a network that starts at random
_FEWEST = 20  # members. Fewer cannot tell curvature from chance.
# Numerical.
_LARGEST = 1e10  # of either scale, beyond which the ridge would be lost in rounding
_TOLERANCE = 1e-4
_TRIALS = [{"kernel_scale": s, "length": length} for s in (1e2, 1e4, 1e6) for length in (1.0, 3.0)]


class ReadingsKernel(gpytorch.Module):
    """k = linear_scale r . D^-1 r' + kernel_scale kernel(z / length, z' / length).

    `gp/nonlinear/simulated.py` has the symbols. `curved` says whether the second term is in use.
    """

    linear_scale = Hyperparameter()
    kernel_scale = Hyperparameter()
    length = Hyperparameter()
    power = Hyperparameter()
    gains = Hyperparameter()
    curved: Tensor

    def __init__(self, kernel: Kernel | None, count: int, device: torch.device) -> None:
        super().__init__()
        like = torch.zeros((), dtype=work_dtype(device), device=device)
        self.is_default = kernel is None
        if kernel is None:  # with a length for each sensor, which starts at one
            logarithm = Positive(transform=tempered_exp, inv_transform=tempered_log)
            kernel = MaternKernel(2.5, ard_num_dims=count, lengthscale_constraint=logarithm)
        self.kernel = kernel.to(like)
        for name, value in _START.items():
            constraint = Interval(0.0, 1.0) if name == "power" else None
            getattr(type(self), name).register(self, like + value, constraint=constraint)
        type(self).gains.register(self, like.new_ones(DECADES))
        self.register_buffer("curved", like.bool())
        self._initial = {name: p.detach().clone() for name, p in self.named_parameters()}

    def holders(self) -> dict[str, torch.nn.Module]:
        return dict.fromkeys([*_START, "gains"], self)

    def settings(self, kernel: Kernel | None = None) -> Settings:
        scales = (to_work(s).clamp_max(_LARGEST) for s in (self.linear_scale, self.kernel_scale))
        evaluate = partial(_evaluate, kernel or self.kernel)
        return Settings(evaluate, *scales, *map(to_work, (self.length, self.power, self.gains)))

    @torch.no_grad()
    def snapshot(self) -> Settings:
        """`settings` in working precision that ignore later changes, and carry no gradient."""
        kernel = copy.deepcopy(self.kernel).to(work_dtype(self.curved.device))
        return self.settings(kernel.eval().requires_grad_(False))

    @torch.no_grad()
    def restart(self) -> None:
        """Undo earlier fits."""
        self.curved.fill_(False)
        for name, parameter in self.named_parameters():
            if parameter.requires_grad:
                parameter.copy_(self._initial.setdefault(name, parameter.detach().clone()))

    def fit(self, selection: Selection, max_iter: int) -> None:
        """Minimise the held-out members' error, and keep the kernel if it beats a straight line."""
        if selection.members < _FEWEST:
            return
        free = {name: p for name, p in self.named_parameters() if p.requires_grad}
        details = [name for name in free if name.removeprefix("raw_") not in _START]
        idle = selection.unread * (self.is_default and "kernel.raw_lengthscale" in free)
        freedom = _FREEDOM if self.is_default else _USERS_FREEDOM
        stiffness = (sum(free[name].numel() for name in details) - idle) / freedom**2

        def loss() -> Tensor:
            total = selection.loss(self.settings()) - log_prior(self)
            for name, parameter in free.items():
                moved = (parameter - self._initial[name].to(total)).square().sum()
                total = total + moved / 2 * (stiffness if name in details else 1 / _SPREAD**2)
            return total / selection.count

        dtype = self.length.dtype
        self.eval().to(work_dtype(self.curved.device))
        try:
            if free:
                self._take_best_start(loss)
                with torch.enable_grad():
                    minimise(loss, list(free.values()), max_iter, _TOLERANCE)
        finally:
            self.to(dtype)
        with torch.no_grad():
            self.curved.fill_(selection.shows_curvature(self.snapshot()))

    @torch.no_grad()
    def _take_best_start(self, loss: Callable[[], Tensor]) -> None:
        """From a poor start, the search can slide onto the plateau of nearly linear kernels."""

        def tried(start: dict[str, float]) -> float:
            for name, value in start.items():
                if getattr(self, f"raw_{name}").requires_grad:
                    setattr(self, name, value)
            return float(loss().nan_to_num(math.inf))

        tried(min(_TRIALS, key=tried))


def _evaluate(kernel: Kernel, a: Tensor, b: Tensor, diag: bool = False) -> Tensor:
    return to_dense(kernel(a, b, diag=diag))
