"""A user's linear operator on fields, in any of the forms it may take."""

import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..._tensors import as_tensor, to_work, work_dtype
from ..base import Source
from ..layout import Layout


def on_any_device(fn: Callable[[Tensor], Any], field: Tensor) -> Any:
    """Call a user's function on `field`. If it is written for NumPy, retry on the CPU."""
    try:
        return fn(field)
    except TypeError as error:
        if not field.is_cpu:
            return on_any_device(fn, field.cpu())
        raise TypeError(
            f"The function failed: {error}\nIt gets each field as a torch tensor; for NumPy's "
            "functions, use field.numpy()."
        ) from error


class LinearMap:
    """Applies weights, a matrix (K, P) or a function of one field to fields of an ensemble."""

    def __init__(self, operator: Any, source: Source) -> None:
        source.require_members("An operator", "Apply it with xarray")
        self._source = source
        self._fn: Callable[[Tensor], Any] | None = None
        if hasattr(operator, "matvec"):  # a SciPy LinearOperator
            self._fn = lambda field: operator.matvec(field.flatten().cpu().numpy())
        elif callable(operator):
            self._fn = operator
        else:
            self._matrix = self._as_matrix(operator)
        if self._fn is not None:
            self._check_linearity()

    @torch.no_grad()
    def __call__(self, fields: Tensor) -> Tensor:
        """Map flat fields (..., P) to (..., *output shape), in working precision."""
        flat = to_work(fields).reshape(-1, fields.shape[-1])
        if self._fn is None:
            result = (self._matrix @ flat.T).T
        else:
            name = "The operator's result"
            results = [self._apply_to_field(field) for field in flat]
            result = to_work(
                torch.stack([as_tensor(output, name, flat.device) for output in results])
            )
            if not result.isfinite().all():
                raise ValueError(
                    "The operator returned NaN or infinity. Fields are NaN at masked nodes: "
                    "leave those out, for example with nansum or nanmean."
                )
        if not math.prod(result.shape[1:]):
            raise ValueError("The operator returned no values. Check what it selects.")
        return result.reshape(fields.shape[:-1] + result.shape[1:])

    def _apply_to_field(self, flat: Tensor) -> Any:
        return on_any_device(cast(Callable, self._fn), self._source.layout.unflatten(flat.clone()))

    def chunks(self, count: int) -> tuple[Tensor, ...]:
        """The numbers below `count`, in groups so small that as many fields fit in memory."""
        source = self._source
        step = max(8, 2**23 // math.prod((*source.batch_shape, *source.layout.shape)))
        return torch.arange(count, device=source.device).split(step)

    def of_features(self) -> Tensor:
        """The operator applied to each feature, (..., M, *output shape), a few at a time."""
        source = self._source
        identity = source.identity()
        parts = [self(source.combine(identity[rows])) for rows in self.chunks(source.rank)]
        return torch.cat(parts, dim=len(source.batch_shape))

    def of_rounding(self, magnitude: Tensor | float = 0.0) -> Tensor:
        """The operator applied to nine fields of rounding errors, (9, ..., *output shape).

        Each error is about one rounding of the members. In the first field all errors have one
        sign, and in the others they are random. `magnitude` (..., P) is the size of any further
        terms of the field, which are rounded too.
        """
        size = (self._magnitude() + magnitude) * torch.finfo(self._source.dtype).eps
        return torch.stack([self(size), *(self(noise * size) for noise in self.noise(8))])

    def noise(self, count: int) -> Tensor:
        """Flat fields (count, P) of white noise, the same on every call."""
        noise = np.random.default_rng(0).standard_normal(
            (count, math.prod(self._source.layout.shape))
        )
        return as_tensor(noise, "noise", self._source.device)

    def _magnitude(self) -> Tensor:
        mean, variance = self._source.node_statistics()
        return mean.abs() + variance.sqrt()

    def _check_linearity(self) -> None:
        """Test the function at zero, on fields of unit size, and on fields of the members' size."""
        noise = self.noise(2)
        linear = not self(torch.zeros_like(noise[0])).any()
        for a, b in (noise, noise * self._magnitude().reshape(-1, noise.shape[-1]).amax(0)):
            first, second, mixed = results = self(torch.stack([a, b, 2 * a - 3 * b]))
            miss = (2 * first - 3 * second - mixed).abs().max()
            linear = linear and bool(miss <= 1e-4 * results.abs().max())
        if not linear:
            raise ValueError(
                "The operator is not linear: L(2a - 3b) differs from 2 L(a) - 3 L(b). Leave out "
                "any constant term (it belongs on the right-hand side), norm or power."
            )

    def _as_matrix(self, operator: Any) -> Tensor:
        """Weights or a matrix, checked and converted to a dense or sparse tensor (K, P)."""
        layout, device = self._source.layout, self._source.device
        shape = layout.shape
        if is_sparse(operator):
            matrix = as_sparse(operator, "operator", device)
        else:
            matrix = as_tensor(operator, "operator", device)
            if matrix.shape[-len(shape) :] == shape or matrix.dim() == 1:
                matrix = matrix.reshape(-1, *matrix.shape[-len(shape) :]).flatten(1)
        if matrix.dim() != 2 or matrix.shape[1] != math.prod(shape):
            raise ValueError(
                f"operator must be weights of shape {shape}, a matrix (K, {math.prod(shape)}) or "
                f"a function of one field, got shape {tuple(matrix.shape)}."
            )
        return on_valid_nodes(matrix.detach().to(device, work_dtype(device)), layout, "operator")


def is_sparse(matrix: Any) -> bool:
    """Whether `matrix` is a sparse one, of SciPy or of torch."""
    return scipy.sparse.issparse(matrix) or (
        torch.is_tensor(matrix) and matrix.layout != torch.strided
    )


def as_sparse(matrix: Any, name: str, device: torch.device) -> Tensor:
    """A sparse matrix of SciPy or of torch as a tensor in the COO layout."""
    if torch.is_tensor(matrix):
        return matrix.to_sparse_coo().to(device)
    coo = scipy.sparse.coo_matrix(matrix)
    index = torch.as_tensor(np.stack([coo.row, coo.col]), dtype=torch.long, device=device)
    weights = as_tensor(coo.data, name, device)
    return torch.sparse_coo_tensor(index, weights, coo.shape, device=device, check_invariants=False)


def on_valid_nodes(matrix: Tensor, layout: Layout, name: str) -> Tensor:
    """Check that weights (K, P) are finite, and zero on masked nodes.

    Dense weights may be NaN there too, as a masked field is. That becomes zero.
    """
    mask = None if layout.mask is None else layout.mask.to(matrix.device)
    if mask is not None and not matrix.is_sparse:
        matrix = matrix.masked_fill(mask & matrix.isnan(), 0.0)
    node_weight = (matrix.coalesce() if matrix.is_sparse else matrix).abs().sum(0).to_dense()
    if mask is not None and (count := int((node_weight[mask] > 0).sum())):
        raise ValueError(
            f"{name} has weight on {count} masked nodes, which have no values. Set its weights "
            "to zero where ensemble.mask is True."
        )
    if not node_weight.isfinite().all():
        raise ValueError(
            f"{name} must be finite, but it holds NaN or infinity. Give a node that should not "
            "count the weight zero."
        )
    return matrix
