"""GPyTorch kernels as terms of a covariance."""

import math
from collections.abc import Iterator
from typing import Any, cast

import numpy as np
import torch
from gpytorch.kernels import AdditiveKernel, Kernel, MaternKernel, RBFKernel, ScaleKernel
from gpytorch.settings import lazily_evaluate_kernels
from linear_operator import to_dense
from torch import Tensor

from .._derivatives import in_transform, values_suffice
from .._tensors import broadcast, cast_state, to_work
from ..ensemble import wrap
from ..gp.covariances.base import Covariance
from ..gp.covariances.random_features import RandomFeatures, RandomStream, Unsampleable, waves
from ..plugin.modules import copy_on_same_ensemble, hyperparameters_of
from ..plugin.operators import precise
from ..sources import EnsembleAtPoints, Source, Variable
from .correction import SmoothAndRough


class KernelTerm(Covariance):
    """A kernel's `forward` at the inputs as they are, for users' subclasses of our kernels."""

    def __init__(self, source: Source, kernel: Kernel, **params: Any) -> None:
        super().__init__(source)
        self.kernel, self.params = kernel, params

    def _evaluate(self, a: EnsembleAtPoints, b: EnsembleAtPoints, diag: bool) -> Tensor:
        return precise(self.kernel.forward(a.x, b.x, diag=diag, **self.params))

    def cross(self, a: EnsembleAtPoints, b: EnsembleAtPoints) -> Tensor:
        return self._evaluate(a, b, diag=False)

    def paired(self, a: EnsembleAtPoints, b: EnsembleAtPoints) -> Tensor:
        return self._evaluate(a, b, diag=True)

    @property
    def batch_shape(self) -> torch.Size:
        return broadcast(self.source.batch_shape, self.kernel.batch_shape)

    def _contents(self) -> Iterator[object]:
        yield from (type(self), *self.kernel.parameters(), *self.kernel.buffers())
        yield from (*self.params, *self.params.values())
        for module in self.kernel.modules():
            for name, value in vars(module).items():
                if name != "training" and (values := list(_plain_values(value))):
                    yield from (type(module), name, *values)

    def batch_element(
        self, shape: torch.Size, index: tuple[int, ...], source: Source
    ) -> Covariance:
        kernel = self.kernel
        return type(self)(
            source,
            kernel.expand_batch(shape)[index] if kernel.batch_shape else kernel,
            **self.params,
        )

    def detached(self) -> Covariance:
        ensemble = wrap(self.source)
        kernel = copy_on_same_ensemble(self.kernel, ensemble)
        for parameter in hyperparameters_of(kernel, ensemble).values():
            parameter.requires_grad_(False)
        return type(self)(self.source, kernel, **self.params)


class OnUnitCoordinates(KernelTerm):
    """A kernel of the coordinates in units of the domain's extent, in working precision."""

    def coordinates(self, x: Tensor) -> Tensor:
        """What the kernel sees of positions `x`.

        The default correction sees circles and spheres embedded in space, so that its distances
        are chords. Any other kernel sees each input column scaled to [0, 1], unless a loader has
        given it the `unit_inputs` with which it was saved.
        """
        if hasattr(self.kernel, "unit_inputs"):
            return self.kernel.unit_inputs(self.source, x)
        default = isinstance(self.kernel, SmoothAndRough)
        return self.source.layout.coordinates(
            x, Variable.unit_embedding if default else Variable.unit_box
        )

    def random_features(
        self, at: EnsembleAtPoints, stream: RandomStream
    ) -> Iterator[RandomFeatures]:
        return _fourier_features(self.kernel, self.coordinates(at.x), stream)

    def add_cross(
        self, total: Tensor, a: EnsembleAtPoints, b: EnsembleAtPoints, scale: float
    ) -> None:
        if type(self.kernel) is not SmoothAndRough:
            return super().add_cross(total, a, b, scale)
        u, v = (self.coordinates(at.x).to(b.dtype) for at in (a, b))
        self.kernel.add_to(total, u, v, scale)

    def diagonal(self, at: EnsembleAtPoints) -> Tensor:
        if type(self.kernel) is SmoothAndRough and values_suffice():
            return to_work(at.x.new_ones(1)).expand(*self.kernel.batch_shape, at.x.shape[-2])
        return super().diagonal(at)

    def _evaluate(self, a: EnsembleAtPoints, b: EnsembleAtPoints, diag: bool) -> Tensor:
        kernel, u = self.kernel, self.coordinates(a.x)
        v = u if a is b else self.coordinates(b.x)
        if type(kernel) is SmoothAndRough:
            return kernel.forward(u.to(b.dtype), v.to(b.dtype), diag=diag)
        if diag or kernel.batch_shape:  # GPyTorch's kernels count on the inputs for their batch
            batch = broadcast(u.shape[:-2], v.shape[:-2], kernel.batch_shape)
            u, v = (part.expand(*batch, -1, -1) for part in (u, v))
        options = {"diag": diag, **self.params}
        # A kernel of another dtype or device is evaluated with casts of its parameters.
        if not (state := cast_state(kernel, u.device, u.dtype)):
            return to_dense(kernel(u, v, **options))
        with lazily_evaluate_kernels(False):
            matrix = to_dense(torch.func.functional_call(kernel, state, (u, v), options))
        if kernel.training and not in_transform():  # BatchNorm has updated the casts of its buffers
            for name, buffer in kernel.named_buffers():
                buffer.data = state.get(name, buffer).detach().to(buffer)
        return matrix

    def detached(self) -> Covariance:
        """In eval mode, in which the kernel at a point does not depend on the other points."""
        snapshot = cast(OnUnitCoordinates, super().detached())
        snapshot.kernel.eval()
        return snapshot


def with_params(covariance: Covariance, params: dict[str, Any]) -> Covariance:
    """The covariance, with these keywords for the `forward` of each kernel in it."""
    if isinstance(covariance, KernelTerm):
        return type(covariance)(covariance.source, covariance.kernel, **params)
    return covariance.map(lambda part: with_params(part, params)) if params else covariance


def _fourier_features(kernel: Kernel, u: Tensor, stream: RandomStream) -> Iterator[RandomFeatures]:
    """Random Fourier features at `u`, for the kernels whose spectrum is known."""
    kind = type(kernel)
    if kernel.active_dims is not None and kind is not ScaleKernel:  # that repeats its base kernel's
        u = u[..., kernel.active_dims]
    if kind is SmoothAndRough:
        u, roughness = u / kernel.length[..., kernel.axes], to_work(kernel.roughness)[..., 0]
        yield waves(u, math.inf, stream).scaled((1 + roughness).rsqrt())
        yield waves(u / kernel.rough_length, kernel.nu, stream).scaled((1 + 1 / roughness).rsqrt())
    elif kind in (MaternKernel, RBFKernel):
        yield waves(u / kernel.lengthscale, getattr(kernel, "nu", math.inf), stream)
    elif kind is AdditiveKernel:
        for part in kernel.kernels:
            yield from _fourier_features(part, u, stream)
    elif kind is ScaleKernel and str(kernel.active_dims) == str(kernel.base_kernel.active_dims):
        for features in _fourier_features(kernel.base_kernel, u, stream):
            yield features.scaled(to_work(kernel.outputscale).sqrt().unsqueeze(-1))
    else:
        raise Unsampleable(kind.__name__)


def _plain_values(value: object) -> Iterator[object]:
    """The numbers, texts and tensors in an attribute that is no parameter or buffer."""
    if isinstance(value, int | float | str | Tensor):
        yield value
    elif isinstance(value, np.ndarray | np.generic):
        yield value.tobytes()
    elif isinstance(value, tuple | list):
        for item in value:
            yield from _plain_values(item)
