"""Patches of neighbouring nodes, which show how the runs vary over the shortest distances."""

import torch
from torch import Tensor

from .._limits import blocks
from .._tensors import squared_distance
from .at_points import EnsembleAtPoints, HeldAtPoints
from .base import Source
from .variable import Variable

# Numerical, in units of the domain's extent.
_OFF_CENTRE = 1e-4  # on a regular grid, rounding would otherwise order the equally distant nodes
_SAME_PLACE = 1e-14  # squared distances that differ by less are those of one position, as at a pole


def patches(source: Source, count: int, size: int) -> list[EnsembleAtPoints]:
    """About `count` patches, spread over the field and shared out among its variables.

    Each has up to `size` nodes of one variable, the nearest to its centre first. Masked nodes are
    left out or have no variance, since a Dask array does not know them before it is read.
    """
    found: list[EnsembleAtPoints] = []
    for number, part in enumerate(source.parts):
        (variable,) = part.layout.variables
        centres = part.sample(-(-count // len(source.parts))).x
        for index in _nearest(variable, centres, size):
            if variable.domain is None:
                at = part.at(variable.frame.nodes(index))
            else:
                at = part.at_nodes(index[variable.valid()[index]])
            x = source.layout.tag(at.x, number) if source.layout.names else at.x
            found.append(HeldAtPoints(x, at.mean, at.features))
    return found


def _nearest(variable: Variable, centres: Tensor, size: int) -> list[Tensor]:
    """For each of the `centres` (k, d), the numbers of the nodes around it."""
    frame, centres = variable.frame, variable.unit_embedding(centres)
    shift = torch.arange(2, centres.shape[-1] + 2, dtype=centres.dtype, device=centres.device)
    centres = (centres + _OFF_CENTRE * shift.sqrt()).unsqueeze(-2)
    squares, numbers = [], []
    for rows in blocks(frame.size, 2 * len(centres), centres.device):
        block = squared_distance(centres, variable.unit_embedding(frame.nodes(rows)))
        best = block.topk(min(size, block.shape[-1]), largest=False)
        squares.append(best.values)
        numbers.append(best.indices + rows.start)
    values, order = (part[:, :size] for part in torch.cat(squares, dim=-1).sort(stable=True))
    apart = values.diff(prepend=values[:, :1] - 1) > _SAME_PLACE
    nearest = torch.cat(numbers, dim=-1).gather(-1, order)
    return [index[keep] for index, keep in zip(nearest, apart, strict=True)]
