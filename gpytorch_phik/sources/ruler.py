"""Distances that count a mesh's nodes, as the hyperparameters of 0.1.0 may."""

import numpy as np
from torch import Tensor

from ..domains import Domain, domain_from_state


class Ruler:
    """The `indexed` grid of a member's dimensions, with one more column, which is always zero.

    A mesh has that many input columns, so hyperparameters have the same shapes either way.
    """

    def __init__(self, indexed: Domain) -> None:
        self.grid = domain_from_state(indexed.state() | {f"axis_{indexed.dim}": np.zeros(1)})

    def place(self, mesh: Domain, x: Tensor) -> Tensor:
        """Positions (..., n, d) on the `mesh` as positions on the grid."""
        index, weight = mesh.locate(x, clamp=True)
        return (self.grid.to(mesh.device).nodes(index) * weight.unsqueeze(-1)).sum(-2)
