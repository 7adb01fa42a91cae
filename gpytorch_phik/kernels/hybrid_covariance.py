"""The covariance function of the hybrid kernel."""

import copy
from typing import Any

import torch
from gpytorch.kernels import Kernel
from gpytorch.settings import lazily_evaluate_kernels
from linear_operator import to_dense
from torch import Tensor

from .._modules import own_parameters
from .._tensors import broadcast, cast_state, spread_of, to_work
from ..ensembles import Probe
from ..inference.covariance import Covariance
from ..inference.operators import precise
from .correction import SmoothAndRough, squared_distance
from .empirical import EmpiricalEnsembleKernel


class HybridCovariance(Covariance):
    """A HybridKernel's covariance function, term by term."""

    low_rank = False

    def __init__(self, kernel: Any) -> None:
        super().__init__(kernel.ensemble)
        self.kernel = kernel

    @property
    def batch_shape(self) -> torch.Size:
        return broadcast(self.kernel.batch_shape, self.ensemble.batch_shape)

    def __call__(self, a: Probe, b: Probe) -> Tensor:
        return self.physics(a, b) + self.correction(a, b)

    def paired(self, a: Probe, b: Probe) -> Tensor:
        return self.physics(a, b, diag=True) + self.correction(a, b, diag=True)

    def diagonal(self, at: Probe) -> Tensor:
        return self.paired(at, at)

    def physics(self, a: Probe, b: Probe, diag: bool = False) -> Tensor:
        """The ensemble's term: (..., n_a, n_b), or its diagonal."""
        inner = self.kernel.kernel
        if type(inner).forward is not EmpiricalEnsembleKernel.forward:  # a user's subclass
            result = precise(inner.forward(a.x, b.x, diag=diag))
        elif diag:
            result = a.variance if a is b else (a.features * b.features).sum(-1)
        else:
            result = b.project(a.features)
        length = self.kernel.localization
        if length is not None:
            u, v = (self.ensemble._embedded(at.x) / length for at in (a, b))
            result = result * torch.exp(-0.5 * squared_distance(u, v, diag).clamp_max(400))
        return _spread(self.kernel.physics_scale, diag) * result

    def correction(self, a: Probe, b: Probe, diag: bool = False) -> Tensor:
        """The stationary term, the offset and rho: (..., n_a, n_b), or the diagonal."""
        kernel, ensemble = self.kernel, self.ensemble
        u = self._coordinates(a)
        v = u if a is b else self._coordinates(b)
        # GPyTorch's kernels may count on the inputs for their batch, and for diagonals they do.
        own = (kernel if diag else kernel.correction).batch_shape
        if diag or own:
            batch = broadcast(u.shape[:-2], v.shape[:-2], own)
            u, v = (part.expand(*batch, -1, -1) for part in (u, v))
        total = _spread(kernel.correction_scale, diag) * _evaluated(kernel.correction, u, v, diag)
        if kernel.has_offset:
            total = total + _spread(kernel.offset_scale, diag)
        if kernel.has_rho:
            pattern = _outer(self.mean_pattern(a), self.mean_pattern(b), diag)
            total = total + _spread(kernel.rho_scale, diag) * pattern
        if ensemble.variables:
            first, second = ensemble._variable(a.x), ensemble._variable(b.x)
            total = total * (first == second if diag else first[..., None] == second[..., None, :])
        return total * _outer(self.amplitude(a), self.amplitude(b), diag)

    def _coordinates(self, at: Probe) -> Tensor:
        return self.ensemble._coordinates(at.x, isinstance(self.kernel.correction, SmoothAndRough))

    def amplitude(self, at: Probe) -> Tensor:
        """The correction's unit at each point, broadcastable to (..., n)."""
        if not self.kernel.shaped:
            return self.ensemble._by_variable(self.ensemble._learned_scales(), at.x).sqrt()
        return spread_of(at.variance)

    def mean_pattern(self, at: Probe) -> Tensor:
        """m(x), (..., n)."""
        level, spread = (self.ensemble._by_variable(part, at.x) for part in self.mean_moments())
        return (at.mean - level) / spread

    def mean_moments(self) -> tuple[Tensor, Tensor]:
        """The average of each variable's mean over its nodes, and its spread: (..., V) each."""

        def compute() -> tuple[Tensor, Tensor]:
            levels, spreads = [], []
            for part in self.ensemble.variables.values() or [self.ensemble]:
                mean = (part._fresh_statistics() if part._learning else part._node_statistics())[0]
                mean = mean if part._mask is None else mean[..., ~part._mask]
                levels.append(mean.mean(-1))
                spreads.append((mean.var(-1, correction=0) + 1e-12 * part._scales()[..., 0]).sqrt())
            return torch.stack(levels, dim=-1), torch.stack(spreads, dim=-1)

        return self.ensemble._differentiable("mean moments", compute)

    def parameters(self) -> list[Tensor]:
        return [*super().parameters(), *self.kernel.parameters(), *self.kernel.buffers()]

    def options(self) -> list:
        return [
            (type(module), name, value)
            for module in self.kernel.modules()
            for name, value in vars(module).items()
            if isinstance(value, int | float | str) and name != "training"
        ]

    def detached(self) -> Covariance:
        networks = self.ensemble._networks()
        kernel = copy.deepcopy(self.kernel, {id(part): part for part in (self.ensemble, *networks)})
        for parameter in own_parameters(kernel, self.ensemble).values():
            parameter.requires_grad_(False)
        return HybridCovariance(kernel)


def _evaluated(kernel: Kernel, u: Tensor, v: Tensor, diag: bool) -> Tensor:
    """The kernel in the precision of its inputs, whatever that of its parameters."""
    state = {} if type(kernel) is SmoothAndRough else cast_state(kernel, u.device, u.dtype)
    if not state:
        return to_dense(kernel(u, v, diag=diag))
    with lazily_evaluate_kernels(False):
        return to_dense(torch.func.functional_call(kernel, state, (u, v), {"diag": diag}))


def _spread(value: Tensor, diag: bool) -> Tensor:
    return to_work(value)[..., None] if diag else to_work(value)[..., None, None]


def _outer(a: Tensor, b: Tensor, diag: bool) -> Tensor:
    return a * b if diag else a.unsqueeze(-1) * b.unsqueeze(-2)
