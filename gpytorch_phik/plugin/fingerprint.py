"""A few numbers that tell priors apart, which a `state_dict` holds in place of the ensemble."""

import torch
from torch import Tensor

from ..sources import Source

_NODES = 32


def fingerprint(source: Source) -> Tensor:
    """Means, spreads and covariances at a few nodes, (3, K). Empty if none can be taken."""

    def compute() -> Tensor:
        valid = source.layout.valid().nonzero()[:, 0]
        picks = torch.arange(_NODES, device=source.device) * 2654435761 % len(valid)
        at = source.at(source.layout.nodes_at(valid[picks]))  # by position, as nodes may coincide
        neighbours = (at.features * at.features.roll(1, -2)).sum(-1)
        return torch.stack([at.mean, at.variance.sqrt(), neighbours]).flatten(1).cpu()

    if source.device.type == "meta" or not source.can_sweep or source.parameters():
        return torch.zeros(0, device="cpu")
    return source.remembered("fingerprint", compute)


def matches(source: Source, saved: Tensor) -> bool:
    """Whether `saved` is this prior's fingerprint, in either precision."""
    own, other = fingerprint(source), saved.cpu().double()
    if not own.numel() or not other.numel():
        return True
    if own.shape != other.shape:
        return False
    mean, spread, _ = torch.maximum(own.abs(), other.abs())
    slack = 1e-3 * spread + 1e-6 * mean
    pairs = slack * spread.view(-1, _NODES).roll(1, -1).flatten()
    pairs = pairs + spread * slack.view(-1, _NODES).roll(1, -1).flatten()
    return bool(((own - other).abs() <= torch.stack([slack, slack, pairs])).all())
