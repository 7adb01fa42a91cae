"""Covariance matrices that are not formed until, and unless, their entries are asked for.

Calling a kernel gives a `LazyPrior`. Evaluating that gives a `CovarianceOperator`, which holds a
covariance function and its inputs. Only work that needs the entries turns it into one of the
operators of `operators.py`.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator.operators import LinearOperator
from torch import Tensor

from .._derivatives import in_transform
from .._limits import check_dense, check_size
from .._private_api import view_base
from .._tensors import broadcast, distinct, work_dtype
from ..ensemble import source_of
from ..errors import warn
from ..gp.covariances.base import Covariance, LowRank
from ..gp.linalg.split import SplitCovariance
from ..sources import EnsembleAtPoints
from ..sources.kept import in_training
from .operators import Exact, ExactDense, Factored, FeatureOperator

_FLOAT64_ERROR = 4e-15  # the relative rounding error of a covariance that is computed in float64
_VARIANCE_PER_JITTER = 100  # a jitter of more than 1% of the prior variance gets a warning


def same_points(x1: Tensor, x2: Tensor) -> bool:
    """Whether both are one tensor, or the same view of one.

    Equal values are not enough: if one stood in for the other, it would get the other's gradient.
    """
    if x1 is x2:
        return True
    if in_transform() or (x1.shape, x1.stride()) != (x2.shape, x2.stride()):
        return False
    if x1.requires_grad != x2.requires_grad or x1.data_ptr() != x2.data_ptr():
        return False
    return not x1.requires_grad or (view_base(x1) is not None and view_base(x1) is view_base(x2))


def as_operator(
    covariance: Covariance,
    x1: Tensor,
    x2: Tensor,
    dtype: torch.dtype,
    batch_shape: tuple[int, ...] = (),
    diagonal: Tensor | None = None,
) -> "CovarianceOperator":
    """covariance(x1, x2) as an operator. Its `diagonal` may be known already."""
    kind = LowRankOperator if isinstance(covariance, LowRank) else CovarianceOperator
    return kind(covariance, x1, x2, dtype, batch_shape, diagonal)


def _forwarded(name: str, to: Callable[[Any], Any]) -> Any:
    """A method that calls the method `name` of `to(self)`."""

    def method(self: Any, *args: Any, **kwargs: Any) -> Any:
        return getattr(to(self), name)(*args, **kwargs)

    return method


class CovarianceOperator(Exact):
    """covariance(x1, x2). Its diagonal, rows, columns and positive multiples form no matrix.

    Everything else is passed on to `_formed`, by the methods that are added below the class.
    Late work runs in the gradient mode in which the operator was made, as if it had been done then.
    """

    _peak_matrices = 6  # forming the matrix takes the memory of this many

    def __init__(
        self,
        covariance: Covariance,
        x1: Tensor,
        x2: Tensor,
        dtype: torch.dtype,
        batch_shape: tuple[int, ...] = (),
        diagonal: Tensor | None = None,
    ) -> None:
        super().__init__(x1, x2)
        self.covariance, self.x1, self.x2 = covariance, x1, x2
        self._dtype, self._known_diagonal = dtype, diagonal
        self._grad_enabled = torch.is_grad_enabled()
        self._batch = broadcast(batch_shape, covariance.batch_shape, x1.shape[:-2], x2.shape[:-2])

    def _like(self, **changes: Any) -> "CovarianceOperator":
        """An operator like this one, with other values for some arguments of `as_operator`."""
        arguments: dict[str, Any] = {
            "covariance": self.covariance,
            "x1": self.x1,
            "x2": self.x2,
            "batch_shape": self._batch,
        }
        with torch.set_grad_enabled(self._grad_enabled):
            return as_operator(dtype=self._dtype, **(arguments | changes))

    def _size(self) -> torch.Size:
        return torch.Size([*self._batch, self.x1.shape[-2], self.x2.shape[-2]])

    @property
    def dtype(self) -> torch.dtype:
        return self._dtype

    @property
    def device(self) -> torch.device:
        return self.x1.device

    @property
    def requires_grad(self) -> bool:
        parts = (self.x1, self.x2, *self.covariance.ingredients()[1])
        return self._grad_enabled and any(part.requires_grad for part in parts)

    @cached_property
    def points(self) -> tuple[EnsembleAtPoints, EnsembleAtPoints]:
        """The ensemble at x1 and at x2: one object twice, if those are the same points.

        Points that the batch merely repeats are read once, so results need expanding.
        """
        source = self.covariance.source
        with torch.set_grad_enabled(self._grad_enabled):
            first = source.at(distinct(self.x1, 2))
            same = same_points(self.x1, self.x2)
            return first, first if same else source.at(distinct(self.x2, 2))

    @cached_property
    def _formed(self) -> LinearOperator:
        return ExactDense(self.to_dense())

    def _precise(self) -> Tensor:
        check_dense((self._peak_matrices, *self.shape))
        with torch.set_grad_enabled(self._grad_enabled):
            return self.covariance.cross(*self.points).expand(self.shape)

    def to_dense(self) -> Tensor:
        """The matrix. If x1 is x2, its diagonal is raised to keep it positive semi-definite.

        Relative errors of eps in n x n entries move the eigenvalues by about sqrt(n) eps, so the
        diagonal grows by that fraction. GPyTorch's absolute jitter is too small on a large field.
        """
        dense = self._precise().to(self.dtype).contiguous()
        if self.points[0] is self.points[1]:
            rounding = max(torch.finfo(self.dtype).eps, _FLOAT64_ERROR) * math.sqrt(self.shape[-1])
            diagonal = dense.diagonal(dim1=-2, dim2=-1)
            dense = dense.diagonal_scatter(diagonal + rounding * diagonal.detach(), 0, -2, -1)
        return dense

    def split(self) -> SplitCovariance:
        a, b = self.points
        with torch.set_grad_enabled(self._grad_enabled):
            return self.covariance.split(a) if a is b else SplitCovariance(None, self._precise())

    def for_solving(self) -> LinearOperator:
        if not same_points(self.x1, self.x2):
            return self
        with torch.set_grad_enabled(self._grad_enabled):
            x = distinct(self.x1, 2)
            at = in_training(self.covariance.source, x)
        operator = self._like(x1=x, x2=x, batch_shape=())
        operator.points = at, at
        return operator

    def _diagonal(self) -> Tensor:
        if self._known_diagonal is not None:  # a batch of predictions may share it: make no copies
            return self._known_diagonal.to(self.dtype).expand(self.shape[:-1])
        with torch.set_grad_enabled(self._grad_enabled):
            diagonal = diagonal_of(self.covariance, *self.points)
        return diagonal.to(self.dtype).expand(self.shape[:-1]).contiguous()

    def evaluate_kernel(self) -> LinearOperator:
        return self

    def _transpose_nonbatch(self) -> LinearOperator:
        return self._like(x1=self.x2, x2=self.x1)

    def _expand_batch(self, batch_shape: torch.Size) -> LinearOperator:
        return self._like(batch_shape=tuple(batch_shape), diagonal=self._known_diagonal)

    def _getitem(
        self, row_index: slice | Tensor, col_index: slice | Tensor, *batch_indices: slice | Tensor
    ) -> LinearOperator:
        whole_batch = all(
            isinstance(index, slice) and index == slice(None) for index in batch_indices
        )
        if not whole_batch:
            return self._formed._getitem(row_index, col_index, *batch_indices)
        with torch.set_grad_enabled(self._grad_enabled):
            return self._like(x1=self.x1[..., row_index, :], x2=self.x2[..., col_index, :])

    def mul(self, other: LinearOperator | Tensor | float) -> LinearOperator:
        if isinstance(other, Tensor) and other.shape[-2:] == (1, 1):
            return self._mul_constant(other[..., 0, 0])
        return super().mul(other)

    def _mul_constant(self, other: Tensor) -> LinearOperator:
        if (other < 0).any():  # the product is no covariance
            return self._formed.mul(other[..., None, None])
        return self._like(covariance=self.covariance.scaled(other))

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self._formed._matmul(rhs)


for _name in (
    *("matmul", "_t_matmul", "_bilinear_derivative", "_get_indices", "_sum_batch", "_prod_batch"),
    *("_permute_batch", "_unsqueeze_batch", "representation", "representation_tree"),
    *("clone", "detach", "to", "type", "cpu", "cuda"),
):
    setattr(CovarianceOperator, _name, _forwarded(_name, lambda self: self._formed))


class LowRankOperator(CovarianceOperator, Factored):
    """A covariance F(x1) F(x2)' of low rank, which is formed and sampled through its factor F."""

    covariance: LowRank
    _peak_matrices = 1

    @cached_property
    def _formed(self) -> LinearOperator:
        with torch.set_grad_enabled(self._grad_enabled):
            a, b = self.points
            left = self._factor(a).to(self.dtype)
            right = left if a is b else self._factor(b).to(self.dtype)
            return FeatureOperator(left.expand(*self._batch, -1, -1), right.mT)

    def _factor(self, at: EnsembleAtPoints) -> Tensor:
        size = (self.covariance.scratch(at.x), at.x.shape[-2])
        check_size(size, f"The features of {size[1]:,} points", "Ask for fewer points at a time.")
        return self.covariance.factor(at)

    def features(self) -> Tensor:
        with torch.set_grad_enabled(self._grad_enabled):
            a, b = self.points
            # Equal points in two tensors get the mean of both factors, so both get a gradient.
            return self._factor(a) if a is b else (self._factor(a) + self._factor(b)) / 2

    def zero_mean_mvn_samples(self, num_samples: int) -> Tensor:
        covariance, at = self.covariance, self.points[0]
        width = covariance.factor(at.block(slice(0, 1))).shape[-1]
        shape = (*self._batch, num_samples, width)
        normal = torch.randn(shape, dtype=work_dtype(self.device), device=self.device)
        parts = [covariance.combine(part, normal) for part in at.split(covariance.scratch(at.x))]
        return torch.cat(parts, dim=-1).movedim(-2, 0).to(self.dtype).contiguous()


def diagonal_of(covariance: Covariance, a: EnsembleAtPoints, b: EnsembleAtPoints) -> Tensor:
    """k(a_i, b_i) for any number of points, a block at a time."""
    width = covariance.scratch(torch.broadcast_tensors(a.x, b.x)[0])
    if a is b:
        return torch.cat([covariance.diagonal(part) for part in a.split(width)], dim=-1)
    pairs = zip(a.split(width), b.split(width), strict=True)
    return torch.cat([covariance.paired(*pair) for pair in pairs], dim=-1)


class LazyPrior(LazyEvaluatedKernelTensor):
    """GPyTorch's unevaluated kernel, with the exact samples and factors of our operators.

    The methods that are added below the class evaluate the kernel, and pass the call on to that.
    """

    def add_jitter(self, jitter_val: float | None = None) -> LinearOperator:
        """Variational strategies call this with their `jitter_val`, which may swamp the field."""
        if jitter_val is None:
            return super().add_jitter()
        self._warn_of_jitter(jitter_val)
        return super().add_jitter(jitter_val)

    @torch.no_grad()
    def _warn_of_jitter(self, jitter: float) -> None:
        # The variance averaged over the whole field, unless that takes longer than the diagonal.
        source = source_of(self.kernel.ensemble)
        scale = None if source.parameters() else source.cheap_scale_at(self.x1)
        variance = (self.evaluate_kernel().diagonal() if scale is None else scale).mean()
        if 0 < variance < _VARIANCE_PER_JITTER * jitter:
            warn(
                f"A jitter of {jitter:g} is added to the kernel, as GPyTorch does at inducing "
                f"points, and this field's prior variance is only about "
                f"1e{variance.log10().round():.0f}. Give the variational strategy a jitter_val far "
                "below that, or use an ExactGP, whose cost is linear in the readings too."
            )


for _name in (
    "zero_mean_mvn_samples",
    "root_decomposition",
    "_cholesky",
    "add_diagonal",
    "__add__",
    "mul",
):
    setattr(LazyPrior, _name, _forwarded(_name, lambda self: self.evaluate_kernel()))
