"""Ensembles made from another one: its leading modes, or linear functionals of it."""

import hashlib
import math
import numbers
from typing import Any

import torch
from torch import Tensor

from .._tensors import product
from ..domains import Indices
from .base import Ensemble
from .linear import LinearMap
from .sampled import SampledEnsemble
from .statistics import Statistics


def truncate(ensemble: Ensemble, rank: int | None, variance: float | None) -> Ensemble:
    """Project the features on the leading eigenvectors of their (M, M) Gram matrix."""
    if (rank is None) == (variance is None):
        raise ValueError(f"Give either rank or variance, got rank={rank}, variance={variance}.")
    if rank is not None and not (isinstance(rank, numbers.Integral) and rank >= 1):
        raise ValueError(f"rank must be a whole number of at least 1, got {rank!r}.")
    if variance is not None and not 0 < variance <= 1:
        raise ValueError(f"variance must be a share in (0, 1], such as 0.99, got {variance!r}.")
    parts = list(ensemble.variables.values()) or [ensemble]
    values, vectors = torch.linalg.eigh(torch.stack([_unit_gram(part) for part in parts]).sum(0))
    if variance is not None:
        held = values.flip(-1).clamp_min(0).cumsum(-1)
        rank = int((held < variance * held[..., -1:] * (1 - 1e-14)).sum(-1).max()) + 1
    modes = vectors.flip(-1)[..., :rank].mT
    basis = hashlib.sha256(modes.cpu().numpy().tobytes()).hexdigest()[:16]
    unexplained = _unexplained(ensemble, values.flip(-1), modes.shape[-2])
    kept = [_on_modes(part, modes, basis, unexplained) for part in parts]
    if ensemble.variables:
        return Ensemble.stack(dict(zip(ensemble.variables, kept, strict=True)))
    return kept[0]


def _unit_gram(ensemble: Ensemble) -> Tensor:
    """The members' inner products over the valid nodes, scaled to trace one."""
    if ensemble._lazy:
        raise NotImplementedError(
            "Truncation cannot run lazily on a Dask-backed ensemble. Load the data with .load() "
            "if it fits in memory."
        )
    ensemble._nodal_domain()
    gram, start = torch.zeros_like(ensemble._identity()), 0
    with torch.no_grad():
        for probe in ensemble._node_blocks(ensemble.rank * math.prod(ensemble.batch_shape)):
            features, stop = probe.features, start + probe.features.shape[-2]
            if ensemble._mask is not None:
                features = features.masked_fill(ensemble._mask[start:stop, None], 0.0)
            gram, start = gram + product(features.mT, features), stop
    trace = gram.diagonal(dim1=-2, dim2=-1).sum(-1)[..., None, None]
    return gram / trace.clamp_min(torch.finfo(gram.dtype).tiny)


def _unexplained(ensemble: Ensemble, values: Tensor, rank: int) -> float:
    """The variance of a further run outside the first `rank` modes, relative to that inside.

    It is that of the modes dropped, plus a member's squared distance from the span of the others.
    """
    values, count = values.clamp_min(1e-30), ensemble.num_members
    free = values[..., : count - len(ensemble._members)]
    if ensemble._basis:
        apart = ensemble._unexplained * values.sum(-1)
    else:
        apart = count * (count - 1) / free.reciprocal().sum(-1)
    return float(((values[..., rank:].sum(-1) + apart) / values[..., :rank].sum(-1)).max())


def _on_modes(ensemble: Ensemble, modes: Tensor, basis: str, unexplained: float) -> Ensemble:
    features = ensemble._combine(modes, ensemble.dtype)
    mean = ensemble._node_statistics()[0].expand(*features.shape[:-2], -1)
    return SampledEnsemble(
        Statistics.of(mean, features),
        ensemble._nodal_domain(),
        mask=ensemble._mask,
        clamp=ensemble._clamp,
        members=ensemble._members,
        runs=ensemble._runs,
        basis=basis,
        unexplained=unexplained,
        labels=ensemble._labels,
    )


def functional(ensemble: Ensemble, operator: Any) -> Ensemble:
    """Apply a linear operator to the mean and to each feature."""
    linear = LinearMap(operator, ensemble)
    batch = ensemble.batch_shape
    mean = linear(ensemble._node_statistics()[0]).reshape(*batch, -1)
    features = linear.of_features().reshape(*batch, ensemble.rank, -1)
    # A conserved quantity varies by rounding alone, and a reading of it must not amplify that.
    spread = torch.linalg.vector_norm(features, dim=-2, keepdim=True)
    rounding = linear.of_rounding()[1:].square().mean(0).sqrt()
    features = features * (spread > 10 * rounding.reshape(*batch, 1, -1))
    return SampledEnsemble(
        Statistics.of(mean, features.to(ensemble.dtype)),
        Indices(mean.shape[-1]),
        members=ensemble._members,
        runs=ensemble._runs,
        basis=ensemble._basis,
        unexplained=ensemble._unexplained,
    )
