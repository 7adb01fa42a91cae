"""The meshes that a Dataset describes, by UGRID, by CF's bounds or in a model's own way."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...domains import Domain, PolygonMesh, SphericalMesh
from ...errors import warn
from ...labels.coordinates import GEOGRAPHIC, Coordinate, quantity_of, role_of
from .coordinates import as_coordinate, converted, of_all_members, refined, words
from .values import unpacked

# The meshes of models that do not follow UGRID. Each key names a table of one-based corners. Its
# value names the coordinates of the nodes and those of the faces. The latter is None if the faces
# hold no values, as for MPAS, whose triangles merely join the centres of its cells.
_NATIVE = {
    "nv": ("lon lat x y", "lonc latc xc yc"),
    "cellsOnVertex": ("lonCell latCell", None),
    "vertex_of_cell": ("vlon vlat", "clon clat"),
    "element": ("x y", ""),
    "face_nodes": ("lon lat", ""),
    "triag_nodes": ("lon lat", ""),
}
_POINTERS = ("_coordinates", "_connectivity")


class _MeshNames(NamedTuple):
    """The variables that describe one mesh."""

    table: str  # The corners of each face.
    node_coordinates: list[str]
    face_coordinates: list[str] | None
    face_dim: str | None
    start_index: int


class Surface(NamedTuple):
    """Where the values along one dimension of a mesh live: at its nodes, or in its faces."""

    columns: dict[str, Coordinate]  # latitude and longitude, or x and y
    faces: np.ndarray  # (F, k), zero-based and padded with -1
    corners: tuple[np.ndarray, ...] | None  # for faces: the nodes' two coordinates
    linear: bool = False  # for faces: whether values are interpolated between the centres

    @property
    def geographic(self) -> bool:
        return _is_geographic(self.columns)

    def domain(self) -> Domain:
        first, second = (c.values for c in self.columns.values())
        if self.geographic:
            return SphericalMesh(
                first, second, self.faces, corners=self.corners, linear=self.linear
            )
        nodes = np.stack(self.corners or (first, second), axis=-1)
        return PolygonMesh(nodes, self.faces, cell_data=self.corners is not None)


def mesh_variables(dataset: Any) -> set[str]:
    """The names of the variables that describe a mesh, and so are no fields."""
    names = {name for name in _NATIVE if name in dataset.variables}
    names = {name for name in names if _is_integer_table(dataset.variables[name])}
    for variable in _topologies(dataset):
        keys = [key for key in variable.attrs if key.endswith(_POINTERS)]
        names.update(word for key in keys for word in words(variable, key))
    return names


def read_surfaces(dataset: Any, members: list[str]) -> dict[str, Surface]:
    """For each dimension that runs over a mesh's nodes or faces, where its values live."""
    meshes = [
        _MeshNames(
            table,
            words(mesh, "node_coordinates"),
            words(mesh, "face_coordinates"),
            mesh.attrs.get("face_dimension"),
            0,
        )
        for mesh in _topologies(dataset)
        for table in words(mesh, "face_node_connectivity")
    ]
    for table, (of_nodes, of_faces) in _NATIVE.items():
        if table in dataset.variables and _is_integer_table(dataset.variables[table]):
            listed = None if of_faces is None else of_faces.split()
            meshes.append(_MeshNames(table, of_nodes.split(), listed, None, 1))
    surfaces: dict[str, Surface] = {}
    seen = set()
    for name, at_nodes, at_faces, stated, start in meshes:
        if name in seen or name not in dataset.variables:
            continue
        table = of_all_members(dataset.variables[name], members)
        nodes = _pair(dataset, at_nodes, members)
        if not nodes or table is None or table.ndim != 2 or _dim(nodes) in surfaces:
            continue
        seen.add(name)
        dim = _face_dim(dataset, table, stated, at_faces or [], native=start == 1)
        faces = _faces(name, table.transpose(dim, ...), dataset.sizes[_dim(nodes)], start)
        if faces is None:
            continue
        complete = (faces >= 0).sum(1) >= 3
        surfaces[_dim(nodes)] = Surface(nodes, faces[complete], None)
        if at_faces is not None and complete.all():
            centres = _pair(dataset, at_faces, members, dim)
            if not centres or _is_geographic(centres) != _is_geographic(nodes):
                centres = _centres(nodes, faces, dim)
            corners = tuple(c.values for c in nodes.values())
            surfaces[dim] = Surface(centres, faces, corners, linear=name == "vertex_of_cell")
    fields = [v for v in dataset.data_vars.values() if set(members) <= set(v.dims)]
    for dim in {dim for field in fields for dim in field.dims} - {*members, *surfaces}:
        if dataset[dim].dtype.kind in "iu" and (surface := _from_bounds(dataset, dim, members)):
            surfaces[dim] = surface
    return surfaces


def _from_bounds(dataset: Any, dim: str, members: list[str]) -> Surface | None:
    """The cells whose corners the `bounds` of a latitude and a longitude along `dim` list."""
    centres, sides = _pair(dataset, [], members, dim), []
    for name in centres:
        key = [*words(dataset[name], "bounds"), f"{name}_bnds"][0]
        table = of_all_members(dataset.variables[key], members) if key in dataset else None
        if table is not None and table.ndim == 2 and dim in table.dims:
            c = as_coordinate(name, table.transpose(dim, ...))
            sides.append(converted(name, c._replace(attrs=dataset[name].attrs)).values)
    if len(sides) != 2 or sides[0].shape != sides[1].shape or sides[0].shape[1] < 3:
        return None
    # As complex numbers, the corners that neighbouring cells share can be merged by np.unique.
    vertices = sides[0] + 1j * sides[1]
    known, faces = np.isfinite(vertices), np.full(vertices.shape, -1)
    corners, faces[known] = np.unique(vertices[known], return_inverse=True)
    return Surface(centres, faces, (corners.real, corners.imag), linear=True)


def _topologies(dataset: Any) -> list[Any]:
    return [v for v in dataset.variables.values() if v.attrs.get("cf_role") == "mesh_topology"]


def _is_integer_table(variable: Any) -> bool:
    return (
        variable.ndim > 1 and np.dtype(variable.encoding.get("dtype", variable.dtype)).kind in "iu"
    )


def _dim(pair: Mapping[str, Coordinate]) -> str:
    return next(iter(pair.values())).dims[0] if pair else ""


def _is_geographic(pair: Mapping[str, Coordinate]) -> bool:
    return any(role_of(name, c.attrs) for name, c in pair.items())


def _pair(
    dataset: Any, names: Sequence[str], members: list[str], dim: str = ""
) -> dict[str, Coordinate]:
    """The two coordinates that place the values along one dimension, or none.

    They are a latitude and a longitude among `names` or elsewhere along that dimension, or else the
    first two of `names` as x and y.
    """

    def vectors(keys: Iterable[str]) -> dict[str, Coordinate]:
        flat = [key for key in keys if len(set(dataset[key].dims) - set(members)) == 1]
        shared = {key: of_all_members(dataset.variables[key], members) for key in flat}
        return {key: as_coordinate(key, v) for key, v in shared.items() if v is not None}

    named = vectors(name for name in names if name in dataset.variables)
    dim = dim or _dim(named)
    beside = vectors(
        key
        for key, variable in dataset.variables.items()
        if dim in variable.dims and quantity_of(key, variable.attrs) in GEOGRAPHIC
    )
    known = refined({name: c for name, c in (named | beside).items() if c.dims == (dim,)})
    roles = {role_of(name, c.attrs): name for name, c in reversed(known.items())}
    if "latitude" in roles and "longitude" in roles:
        pair = [roles["latitude"], roles["longitude"]]
        return {name: known[name] for name in pair}
    pair = [name for name in named if name in known and not role_of(name, known[name].attrs)][:2]
    if len(pair) < 2:
        return {}
    if quantity_of(pair[0], known[pair[0]].attrs) == "y" or pair[0].lower().endswith("_y"):
        pair.reverse()
    return {
        name: known[name]._replace(attrs={**known[name].attrs, "axis": axis})
        for name, axis in zip(pair, "XY", strict=True)
    }


def _face_dim(
    dataset: Any, table: Any, stated: str | None, centres: list[str], native: bool
) -> str:
    """The dimension along which a table lists its faces."""
    on_faces = [
        v
        for key, v in dataset.variables.items()
        if key in centres or v.attrs.get("location") == "face"
    ]
    for dims in ([stated], *(variable.dims for variable in on_faces)):
        if len(shared := set(dims) & set(table.dims)) == 1:
            return str(shared.pop())
    # Nothing names the dimension, so guess from the shape. A model's own table is of triangles,
    # and a face of UGRID's is taken to have at most twelve corners.
    rows, columns = table.shape
    transposed = rows == 3 != columns if native else rows < columns and columns > 12
    return str(table.dims[int(transposed)])


def _faces(name: str, table: Any, count: int, start: int) -> np.ndarray | None:
    """(F, k) zero-based corners, or -1 for none. None if they do not index `count` nodes."""
    numbers = np.nan_to_num(unpacked(table).values.astype(np.float64), nan=-1)
    start = int(table.attrs.get("start_index", start))
    if "start_index" not in table.attrs and numbers.max() == count and not (numbers == 0).any():
        start = 1
    elif "start_index" not in table.attrs and numbers.max() == count - 1 and (numbers == 0).any():
        start = 0
    if numbers.max() - start >= count:
        warn(
            f"{name!r} refers to node {numbers.max():.0f}, but there are only {count}. Was the "
            "mesh cut? Its faces are left aside, so land is not known to be outside. Renumber "
            f"them, or remove them with .drop_vars({name!r})."
        )
        return None
    return np.maximum(numbers - start, -1).astype(np.int64)


def _centres(nodes: Mapping[str, Coordinate], faces: np.ndarray, dim: str) -> dict[str, Coordinate]:
    """The means of the faces' corners. On the sphere they are taken of unit vectors."""

    def mean(values: np.ndarray) -> np.ndarray:
        return np.mean(values[faces], axis=1, where=faces >= 0)

    first, second = (c.values.astype(np.float64) for c in nodes.values())
    if _is_geographic(nodes):
        north, east = np.radians(first), np.radians(second)
        equatorial, polar = mean(np.cos(north) * np.exp(1j * east)), mean(np.sin(north))
        centres = np.degrees([np.arctan2(polar, abs(equatorial)), np.angle(equatorial)])
    else:
        centres = np.array([mean(first), mean(second)])
    names = ("face_lat", "face_lon") if _is_geographic(nodes) else ("face_x", "face_y")
    return {
        name: Coordinate((dim,), values, _centre_attrs(role_of(node_name, c.attrs), c.attrs))
        for name, values, (node_name, c) in zip(names, centres, nodes.items(), strict=True)
    }


def _centre_attrs(role: str | None, attrs: Mapping[str, Any]) -> dict[str, Any]:
    kept = {key: attrs[key] for key in ("units", "standard_name", "axis") if key in attrs}
    return {"standard_name": role, **kept} if role else kept
