"""Weighted sums of the field, such as a region's mean or a basin's total."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse
import torch

from .._tensors import as_tensor
from ..gp.inference.posterior import Posterior
from ..gp.sums.moments import posterior_sums
from ..io.reader.quantities import Quantity
from ..io.reader.values import on_nodes
from ..labels.dimensions import UNNAMED, Dimension, as_labels, dimensions_of
from ..sources import Layout
from ..sources.derived.linear import as_sparse, is_sparse, on_valid_nodes
from .prediction import Prediction
from .sum_prediction import sum_prediction
from .times import Times

_HOST = torch.device("cpu")
_NUMBERS = 2**21  # numerical: of dense weights that are converted at a time


def weighted_sum(posterior: Posterior, weights: Any, times: Times) -> Prediction:
    """`Model.weighted_sum`, from the `posterior` of the distinct `times`."""
    source = posterior.source
    source.require_members("weighted_sum", "Sum samples at the nodes' positions")
    source.check_unchanged()
    matrix, region = _read_weights(weights, source.layout)
    dimensions = dimensions_of(times.labels)
    if len(posterior.mean_shape) == 1 and not dimensions and times.index is None:
        dimensions = [Dimension("batch", {})]
    if region is not None and any(region.name == other.name for other in dimensions):
        raise ValueError(
            f"weights has the dimension {region.name!r}, as the readings have, but every sum is "
            "taken for all of the readings' batch. Rename it, or select along it."
        )
    mean, stddev, quantiles = posterior_sums(posterior, matrix)
    mean, stddev = times.arranged(mean), times.arranged(stddev)
    quantiles = None if quantiles is None else times.arranged(quantiles)
    if region is None:
        mean, stddev = mean[..., 0], stddev[..., 0]
        quantiles = None if quantiles is None else quantiles[..., 0, :]
    scalars = {name: c for name, c in times.labels.coords.items() if not c.dims}
    labels = as_labels([*dimensions, *([] if region is None else [region])], scalars)
    return sum_prediction(mean, stddev, quantiles, labels, source.dtype)


def _read_weights(weights: Any, layout: Layout) -> tuple[scipy.sparse.csr_matrix, Dimension | None]:
    """The weights (K, P), and the dimension of the K sums. That is None for a single sum."""
    shape, size, region = layout.shape, math.prod(layout.shape), Dimension("region", {})
    if callable(weights) or isinstance(weights, dict) or hasattr(weights, "data_vars"):
        raise TypeError(
            f"weights must be an array of shape {shape} or (K, *that), or a sparse matrix, got "
            f"{type(weights).__name__}. Stack several sums' weights along a first dimension."
        )
    if is_sparse(weights):
        given = tuple(weights.shape)
        leading = given[:1] if given[1:] == (size,) else None
    else:
        weights, labels, *_ = on_nodes(weights, "weights", Quantity(layout, unit=""))
        if not (torch.is_tensor(weights) or isinstance(weights, np.ndarray)):
            weights = as_tensor(weights, "weights")
        given = tuple(weights.shape)
        ends = [end for end in (shape, (size,)) if given[-len(end) :] == end]
        leading = given[: -len(ends[0])] if ends else None
        if leading and labels and labels.dims:
            name, coords = dimensions_of(labels)[0]
            shown = "region" if name.startswith(UNNAMED) else name
            region = Dimension(
                shown, {shown if key == name else key: c for key, c in coords.items()}
            )
    if leading is None or len(leading) > 1 or leading == (0,):
        raise ValueError(
            f"weights must have a member's shape {shape}, or for K sums one more dimension in "
            f"front, or be a matrix (K, {size}). Got shape {given}."
        )
    parts: Iterable[torch.Tensor]
    if is_sparse(weights):
        parts = [as_sparse(weights, "weights", _HOST)]
    else:  # A few rows at a time, since masks of many regions take eight times the room as floats.
        rows, step = weights if leading else weights[None], max(_NUMBERS // size, 1)
        parts = (
            as_tensor(rows[start : start + step], "weights").reshape(-1, size)
            for start in range(0, len(rows), step)
        )
    matrix = scipy.sparse.vstack([_as_csr(part, layout) for part in parts], format="csr")
    return matrix, region if leading else None


def _as_csr(part: torch.Tensor, layout: Layout) -> scipy.sparse.csr_matrix:
    part = on_valid_nodes(part.detach().cpu().double(), layout, "weights")
    if part.is_sparse:
        part = part.coalesce()
        values, index = part.values().numpy(), part.indices().numpy()
    else:
        flat = np.flatnonzero(part.numpy() != 0)
        values, index = part.numpy().ravel()[flat], np.stack(np.divmod(flat, part.shape[1]))
    kept = values != 0
    return scipy.sparse.csr_matrix((values[kept], tuple(index[:, kept])), tuple(part.shape))
