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
    normal: tuple[Tensor, Tensor] | None = None  # of a warped field, before the way back

    @classmethod
    def of(
        cls, mean: Tensor, stddev: Tensor, layout: Layout, x: Tensor | None, batch: Labels
    ) -> "Estimate":
        """From the moments in the prior's units."""
        own = cls(mean, stddev, layout, x, batch)
        if not layout.warped:
            return own
        return cls(*layout.physical(own.variable, mean, stddev), layout, x, batch, (mean, stddev))

    @property
    def variable(self) -> Tensor:
        """Which variable each value belongs to."""
        layout = self.layout
        return (
            layout.node_variables(self.mean.device) if self.x is None else layout.variable(self.x)
        )

    def part(self, name: str) -> "Estimate":
        """That of one variable of a stack."""
        layout, index = self.layout, self.layout.index_of(name)
        own, x = layout.part(index), self.x
        if x is not None and x.dim() > 2:
            raise ValueError("A variable can be picked only if the positions have no batch.")

        def pick(whole: Tensor) -> Tensor:
            if x is not None:
                return whole[..., x[:, -1] == index]
            return (
                whole.flatten(-len(layout.shape))
                .split(layout.sizes, -1)[index]
                .unflatten(-1, own.shape)
            )

        normal = (
            (pick(self.normal[0]), pick(self.normal[1])) if self.normal and own.warped else None
        )
        there = None if x is None else x[x[:, -1] == index, : own.dim]
        return Estimate(pick(self.mean), pick(self.stddev), own, there, self.batch, normal)
