"""Rebuilding a domain from its `state()`."""

from collections.abc import Mapping
from typing import Any

from .base import Domain
from .curvilinear import Curvilinear
from .grid import Grid
from .indices import Indices, Parameters
from .layered import Layered
from .mesh import Mesh, PolygonMesh
from .points import PointCloud
from .spherical import SphericalMesh


def domain_from_state(state: Mapping[str, Any]) -> Domain:
    """The domain, on the CPU, whose `state()` this is."""

    def numbered(prefix: str) -> list[Any]:
        count = sum(key.startswith(prefix) for key in state)
        return [state[f"{prefix}{j}"] for j in range(max(count, 1))]

    kind = state["kind"]
    if kind == "grid":
        return Grid(
            numbered("axis_"),
            periodic=dict(state["periodic"]),
            find_region=state.get("region", False),
            joined=state.get("joined", ()),
            longitude=state["longitude"],
            latitude=state["latitude"],
        )
    if kind == "mesh":
        options = {"cell_data": state["cell_data"], "plane": dict(state.get("plane", ()))}
        if "faces" in state:
            return PolygonMesh(state["points"], state["faces"], **options)
        return Mesh(state["points"], numbered("cells_"), **options)
    if kind == "spherical":
        corners = None
        if "corner_latitude" in state:
            corners = state["corner_latitude"], state["corner_longitude"]
        options = {"corners": corners, "linear": state.get("linear", False)}
        return SphericalMesh(state["latitude"], state["longitude"], state.get("faces"), **options)
    if kind == "points":
        return PointCloud(state["points"], method=state["method"], stretch=state.get("stretch"))
    if kind == "curvilinear":
        return Curvilinear(
            numbered("coordinate_"), longitude=state["longitude"], latitude=state["latitude"]
        )
    if kind == "layered":
        parts: list[Any] = [domain_from_state(part) for part in Layered.split(state)]
        return Layered(parts[0], parts[1], state["places"])
    if kind == "indices":
        return Indices(state["n"])
    if kind == "parameters":
        return Parameters(state["n"])
    raise ValueError(f"Unknown kind of domain {kind!r}. Was it written by a newer version?")
