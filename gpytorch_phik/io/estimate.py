"""A prediction as a plain record, which the writers take."""

from typing import NamedTuple

from torch import Tensor

from ..labels import Labels
from ..sources import Layout


class Estimate(NamedTuple):
    """A mean and a standard deviation: (..., n) at inputs `x`, or else in a member's shape."""

    mean: Tensor  # or a Dask array, over the whole field
    stddev: Tensor
    layout: Layout
    x: Tensor | None
    batch: Labels  # of the readings' batch dimensions

    def part(self, name: str) -> "Estimate":
        """That of one variable of a stack."""
        layout, index = self.layout, self.layout.index_of(name)
        own, both = layout.part(index), (self.mean, self.stddev)
        if self.x is None:
            pieces = (whole.flatten(-len(layout.shape)).split(layout.sizes, -1) for whole in both)
            mean, stddev = (piece[index].unflatten(-1, own.shape) for piece in pieces)
            return Estimate(mean, stddev, own, None, self.batch)
        if self.x.dim() > 2:
            raise ValueError("A variable can be picked only if the positions have no batch.")
        rows = self.x[:, -1] == index
        mean, stddev = (whole[..., rows] for whole in both)
        return Estimate(mean, stddev, own, self.x[rows, : own.dim], self.batch)
