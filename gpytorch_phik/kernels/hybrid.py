"""The ensemble's covariance plus a learned correction for what no run shows."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel
from gpytorch.priors import Prior
from linear_operator import to_dense
from torch import Tensor

from .._modules import Hyperparameter
from .._tensors import to_work
from ..domains import Indices
from ..ensembles import Ensemble, Probe
from ..inference.covariance import Covariance
from .base import EnsembleKernelBase
from .correction import SmoothAndRough, squared_distance
from .empirical import EmpiricalEnsembleKernel


class HybridKernel(EnsembleKernelBase):
    """k(x, x') = physics_scale k_ens(x, x') + correction_scale v k_c(u, u').

    Use it when the simulator may be wrong in ways that no run shows. v is the ensemble's variance,
    averaged over the nodes, and u is x in units of the domain's extent. No hyperparameter has
    units, and the starting values suit any field. The correction gives up the runs' constraints.

    Args:
        kernel: k_ens, an EmpiricalEnsembleKernel or an MLMCKernel.
        correction: k_c, any GPyTorch kernel. It sees each coordinate scaled to [0, 1]. The default
            mixes a Gaussian and a Matern kernel, and uses chordal distance on circles and spheres.
        localization: Multiply k_ens by exp(-d^2 / (2 localization^2)), for a distance d in the
            coordinates' units. This removes a small ensemble's chance correlations at long range.
        shaped: Use the ensemble's own spread, sqrt(k_ens(x, x) k_ens(x', x')), in place of v. This
            keeps the values on which all runs agree, such as fixed boundary values.
        offset: Add offset_scale v, the prior variance of an unknown constant added to the mean.
        rho: Add rho_scale v m(x) m(x'), where m is the ensemble's mean, centred and scaled to unit
            variance over the nodes: the prior variance of an unknown factor on the mean.
        batch_shape: One set of hyperparameters for each entry.
        active_dims: The input columns that hold the position. By default those of `kernel`.
    """

    physics_scale = Hyperparameter()
    correction_scale = Hyperparameter()
    offset_scale = Hyperparameter()
    rho_scale = Hyperparameter()

    def __init__(
        self,
        kernel: EmpiricalEnsembleKernel,
        correction: Kernel | None = None,
        *,
        localization: float | None = None,
        shaped: bool = False,
        offset: bool = False,
        rho: bool = False,
        batch_shape: Sequence[int] = (),
        active_dims: Sequence[int] | None = None,
        physics_scale_prior: Prior | None = None,
        physics_scale_constraint: Interval | None = None,
        correction_scale_prior: Prior | None = None,
        correction_scale_constraint: Interval | None = None,
    ) -> None:
        _check(kernel, correction, localization)
        if active_dims is not None and kernel.active_dims is not None:
            raise ValueError("Give active_dims to the hybrid kernel or to its kernel, not to both.")
        columns = kernel.active_dims if active_dims is None else active_dims
        if columns is not None:
            columns = torch.as_tensor(columns, dtype=torch.long, device=kernel.device)
        super().__init__(batch_shape=torch.Size(batch_shape), active_dims=columns)
        ones = torch.ones(tuple(batch_shape), dtype=kernel.dtype, device=kernel.device)
        self.kernel = kernel
        self.correction = (
            SmoothAndRough(kernel.ensemble._embed_axes(), ones)
            if correction is None
            else correction.to(ones)
        )
        self.localization, self.shaped = localization, bool(shaped)
        self.has_offset, self.has_rho = bool(offset), bool(rho)
        cls = type(self)
        cls.physics_scale.register(self, ones, physics_scale_prior, physics_scale_constraint)
        cls.correction_scale.register(
            self, 0.1 * ones, correction_scale_prior, correction_scale_constraint
        )
        if offset:
            cls.offset_scale.register(self, ones)
        if rho:
            cls.rho_scale.register(self, ones)

    @property
    def ensemble(self) -> Ensemble:  # type: ignore[override]
        return self.kernel.ensemble

    def _covariance(self, x: Tensor) -> "HybridCovariance":
        self.kernel.ensemble = self.ensemble._anchored(x)
        return HybridCovariance(self)


class HybridCovariance(Covariance):
    """A HybridKernel's covariance function, term by term."""

    low_rank = False

    def __init__(self, kernel: HybridKernel) -> None:
        super().__init__(kernel.ensemble)
        self.kernel = kernel

    @property
    def batch_shape(self) -> torch.Size:
        return torch.broadcast_shapes(self.kernel.batch_shape, self.ensemble.batch_shape)

    def __call__(self, a: Probe, b: Probe) -> Tensor:
        return self.physics(a, b) + self.correction(a, b)

    def paired(self, a: Probe, b: Probe) -> Tensor:
        return self.physics(a, b, diag=True) + self.correction(a, b, diag=True)

    def diagonal(self, at: Probe) -> Tensor:
        return self.paired(at, at)

    def physics(self, a: Probe, b: Probe, diag: bool = False) -> Tensor:
        """The ensemble's term: (..., n_a, n_b), or its diagonal."""
        if diag:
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
        if diag:  # GPyTorch mistakes a batch of n diagonals on n points for a matrix
            batch = torch.broadcast_shapes(u.shape[:-2], v.shape[:-2], kernel.batch_shape)
            u, v = (part.expand(*batch, -1, -1) for part in (u, v))
        total = _spread(kernel.correction_scale, diag) * to_dense(
            kernel.correction(u, v, diag=diag)
        )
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
            return self.ensemble._by_variable(self.ensemble._scales(), at.x).sqrt()
        positive = at.variance > 0
        return torch.where(positive, at.variance, 1.0).sqrt() * positive

    def mean_pattern(self, at: Probe) -> Tensor:
        """m(x), (..., n)."""
        level, spread = (self.ensemble._by_variable(part, at.x) for part in self.mean_moments())
        return (at.mean - level) / spread

    def mean_moments(self) -> tuple[Tensor, Tensor]:
        """The average of each variable's mean over its nodes, and its spread: (..., V) each."""

        def compute() -> tuple[Tensor, Tensor]:
            levels, spreads = [], []
            for part in self.ensemble.variables.values() or [self.ensemble]:
                mean = part._node_statistics()[0]
                mean = mean if part._mask is None else mean[..., ~part._mask]
                levels.append(mean.mean(-1))
                spreads.append((mean.var(-1, correction=0) + 1e-12 * part._scales()[..., 0]).sqrt())
            return torch.stack(levels, dim=-1), torch.stack(spreads, dim=-1)

        return self.ensemble._remembered("mean moments", compute)

    def parameters(self) -> list[Tensor]:
        return [*self.kernel.parameters(), *self.kernel.buffers()]

    def detached(self) -> Covariance:
        return HybridCovariance(copy.deepcopy(self.kernel).requires_grad_(False))


def _spread(value: Tensor, diag: bool) -> Tensor:
    return to_work(value)[..., None] if diag else to_work(value)[..., None, None]


def _outer(a: Tensor, b: Tensor, diag: bool) -> Tensor:
    return a * b if diag else a.unsqueeze(-1) * b.unsqueeze(-2)


def _check(kernel: Any, correction: Any, localization: Any) -> None:
    if not isinstance(kernel, EmpiricalEnsembleKernel):
        raise TypeError(
            "kernel must be an EmpiricalEnsembleKernel or an MLMCKernel, with no ScaleKernel "
            f"around it, got {type(kernel).__name__}."
        )
    if correction is not None and not isinstance(correction, Kernel):
        raise TypeError(f"correction must be a GPyTorch kernel, got {correction!r}.")
    if localization is not None and (localization is True or not 0 < localization < math.inf):
        raise ValueError(
            f"localization must be a positive length in the coordinates' units, got {localization}."
        )
    ensemble = kernel.ensemble
    if any(isinstance(p._domain, Indices) for p in ensemble.variables.values() or [ensemble]):
        raise ValueError(
            "A functional is taken of the members alone, so it would miss the correction. Use "
            "EmpiricalEnsembleKernel or PhIKGP with functionals."
        )
