"""Where the values of a field live. A domain turns a position into node indices and weights.

Start with `Domain` and `Stencil` in `base.py`, and then read `Grid`, the simplest domain. The
others are `Mesh`, `PolygonMesh`, `PointCloud`, `Curvilinear` and `SphericalMesh`, which store their
nodes one by one, `Layered`, which repeats a surface along further axes, and `Indices`, for values
without a position. `domain_from_state` rebuilds any of them from its saved state.

The modules with a leading underscore hold the computational geometry. Most of it searches for cells
with NumPy on the host, and leaves the weights, which need gradients, to torch.
"""

from .base import Domain, Stencil
from .curvilinear import Curvilinear
from .grid import Grid
from .indices import Indices, Parameters
from .mesh import Mesh, PolygonMesh
from .points import PointCloud
from .restore import domain_from_state
from .spherical import SphericalMesh

__all__ = [
    "Curvilinear",
    "Domain",
    "Grid",
    "Indices",
    "Mesh",
    "Parameters",
    "PointCloud",
    "PolygonMesh",
    "SphericalMesh",
    "Stencil",
    "domain_from_state",
]
