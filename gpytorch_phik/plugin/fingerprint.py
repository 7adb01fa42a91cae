"""A few numbers that tell priors apart, which a `state_dict` holds in place of the ensemble."""

import torch
from torch import Tensor

from ..sources import Source

_NODES = 32
_STRIDE = 2654435761  # the prime of Knuth's multiplicative hash, which scatters the chosen nodes


def fingerprint(source: Source) -> Tensor:
    """Three rows: the mean and the spread at a few nodes, and the covariances of successive ones.

    It is empty if the source has no values, cannot be read cheaply or has a network's parameters.
    """

    def compute() -> Tensor:
        valid = source.layout.valid().nonzero()[:, 0]
        picks = torch.arange(_NODES, device=source.device) * _STRIDE % len(valid)
        at = source.at(source.layout.nodes_at(valid[picks]))  # by position, as nodes may coincide
        covariances = (at.features * at.features.roll(1, -2)).sum(-1)
        return torch.stack([at.mean, at.variance.sqrt(), covariances]).flatten(1).cpu()

    if not source.can_sweep or source.parameters():
        return torch.zeros(0, device="cpu")
    return source.remembered("fingerprint", compute)


def matches(source: Source, saved: Tensor) -> bool:
    """Whether `saved` is this prior's fingerprint, up to float32's rounding. An empty one is."""
    present, saved = fingerprint(source), saved.cpu().double()
    if not present.numel() or not saved.numel():
        return True
    if present.shape != saved.shape:
        return False
    mean, spread, _ = torch.maximum(present.abs(), saved.abs())
    slack = 1e-3 * spread + 1e-6 * mean
    # A covariance is a product of two nodes' anomalies, so it inherits the error of each.
    covariance_slack = slack * _at_previous_node(spread) + spread * _at_previous_node(slack)
    return bool(((present - saved).abs() <= torch.stack([slack, slack, covariance_slack])).all())


def _at_previous_node(row: Tensor) -> Tensor:
    return row.view(-1, _NODES).roll(1, -1).flatten()
