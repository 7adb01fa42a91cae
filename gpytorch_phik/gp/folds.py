"""Leaving out some of the members at a time, for a covariance that is not of low rank."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from .._tensors import pooled
from ..sources import HeldProbe, Probe
from .covariance import Covariance
from .patches import Patches

_FOLDS = 8
_MOST_HELD_OUT = 16  # members of a fold that are scored
_NODES, _SENSORS = 512, 256  # the most that `needed_nugget` looks at


def folds(features: Tensor, levels: tuple[int, ...]) -> Iterator[tuple[Tensor, Tensor]]:
    """For each fold, the others' features (..., n, M), and its anomalies from them (..., n, h).

    A fold is a run of members, since neighbours in a record are alike. On several levels it takes
    some of each level that has three, and adds them up.
    """
    count = min(_FOLDS, max(levels))
    size = min(max(levels) // count, _MOST_HELD_OUT)
    for fold in range(count):
        kept, held = [], []
        for part in features.split(list(levels), dim=-1):
            total = part.shape[-1]
            if total < 3:
                kept.append(part)
                continue
            start, width = fold * total // count, max(total // count, 1)
            members = part * math.sqrt(total - 1)
            inside = torch.ones(total, dtype=part.dtype, device=part.device)
            inside[start : start + width] = 0
            members = members - (members @ inside).unsqueeze(-1) / (total - width)
            kept.append(members * inside / math.sqrt(total - width - 1))
            held.append(members[..., [start + j * width // size for j in range(size)]])
        yield torch.cat(kept, dim=-1), sum(held[1:], held[0])


def needed_nugget(prior: Covariance, x: Tensor, batch_shape: torch.Size) -> Tensor:
    """The further nugget, relative to v, under which sensors `x` best reconstruct held-out members.

    On a skewed field the likelihood alone can choose too small a one. There is one for each entry
    of `batch_shape`, in half decades, and other entries are pooled. Among many sensors, a quarter
    of each of a few patches of neighbours is reconstructed from the rest.
    """
    source = prior.source
    if x.shape[-2] <= _SENSORS:
        sensors = source.at(x)
        sample = source.remembered("nodes to reconstruct", lambda: source.sample(_NODES))
    else:
        x = Patches(source, x, x.new_zeros(x.shape[-2]), len(prior.batch_shape)).x[:-1:2]
        aside = torch.arange(x.shape[-2], device=x.device) % 4 == 1
        sensors, sample = source.at(x[..., ~aside, :]), source.at(x[..., aside, :])
    own, unit = (source.scale_at(at.x).sqrt().unsqueeze(-1) for at in (sensors, sample))
    nuggets = 10 ** (torch.arange(-15, 1, dtype=own.dtype, device=own.device) / 2)
    nuggets[0] = 1e-13
    errors = []
    for (a, read), (b, truth) in zip(_probes(prior, sensors), _probes(prior, sample), strict=True):
        values, vectors = torch.linalg.eigh(prior.cross(a, a) / (own * own.mT))
        cross = (prior.cross(a, b) / (own * unit.mT)).mT @ vectors
        along = (vectors.mT @ (read / own)).unsqueeze(-3)
        shrunk = along / (values.clamp_min(0).unsqueeze(-2) + nuggets.unsqueeze(-1)).unsqueeze(-1)
        missed = cross.unsqueeze(-3) @ shrunk - (truth / unit).unsqueeze(-3)
        errors.append(missed.square().sum((-1, -2)))
    total = pooled(torch.stack(errors).sum(0), (*batch_shape, len(nuggets)))
    good = total <= 1.001 * total.amin(-1, keepdim=True)
    return nuggets.where(good, nuggets[-1]).amin(-1)


def _probes(prior: Covariance, at: Probe) -> Iterator[tuple[Probe, Tensor]]:
    for kept, held in folds(at.features, prior.source.levels):
        yield HeldProbe(at.x, at.mean, kept), held
