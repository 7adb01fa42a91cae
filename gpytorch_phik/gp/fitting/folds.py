"""Leaving out some of the members at a time, for a covariance that is not of low rank."""

import math
from bisect import bisect, bisect_left
from collections.abc import Iterator

import torch
from torch import Tensor

from ...sources import Source

FOLDS, _MOST_HELD_OUT = 8, 16  # numerical: folds, and the members of one that are scored


def folds(features: Tensor, source: Source) -> Iterator[tuple[Tensor, Tensor]]:
    """For each fold, the others' features (..., n, M), and its anomalies from them (..., n, h).

    A fold is a run of members, since neighbours in a record are alike. On several levels it takes
    some of each level that has three, and adds them up. Windows of trajectories that overlap the
    fold are in neither part.
    """
    levels, reach = source.levels, source.span - 1
    count = min(FOLDS, max(levels))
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
            low, high = start, start + width
            if reach:
                places = source.runs[0].kept
                low, high = (
                    bisect_left(places, places[low] - reach),
                    bisect(places, places[high - 1] + reach),
                )
            inside[low:high] = 0
            left = total - (high - low)
            members = members - (members @ inside).unsqueeze(-1) / max(left, 1)
            kept.append(members * inside / math.sqrt(max(left - 1, 1)))
            held.append(members[..., [start + j * width // size for j in range(size)]])
        yield torch.cat(kept, dim=-1), sum(held[1:], held[0])
