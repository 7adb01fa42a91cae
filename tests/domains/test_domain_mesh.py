import numpy as np
import pytest
import torch
from scipy.interpolate import LinearNDInterpolator, RegularGridInterpolator
from scipy.spatial import Delaunay
from scipy.spatial.distance import cdist

from gpytorch_phik import OutOfDomainError
from gpytorch_phik.domains import Mesh, PointCloud

SQUARE = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])
CORNERS = np.array([[*xy, z] for z in (0, 1) for xy in SQUARE], int)


def interpolate(domain, values, x, **options):
    index, weight = domain.locate(torch.tensor(np.array(x, float), device=domain.device), **options)
    return np.einsum(
        "nk...,nk->n...", np.asarray(values)[index.cpu().numpy()], weight.cpu().numpy()
    )


def lattice(n, dim):
    """The nodes and cubes of the unit box, n cubes a side."""
    nodes = np.indices((n + 1,) * dim).reshape(dim, -1).T / n
    corners = np.indices((n,) * dim).reshape(dim, -1).T[:, None] + CORNERS[: 2**dim, :dim]
    return nodes, np.ravel_multi_index(tuple(corners.T), (n + 1,) * dim).T


@pytest.mark.parametrize("dim", [2, 3])
def test_simplices_and_clouds_match_scipy(dim, device):
    rng = np.random.default_rng(0)
    nodes, values = rng.random((400, dim)), rng.normal(size=400)
    x = rng.uniform(0.2, 0.8, (2000, dim))
    mesh = Mesh(nodes, rng.permuted(Delaunay(nodes).simplices, axis=1))
    for domain in (mesh, PointCloud(nodes)):
        result = interpolate(domain.to(device), values, x)
        np.testing.assert_allclose(result, LinearNDInterpolator(nodes, values)(x), atol=1e-11)


@pytest.mark.parametrize("dim", [2, 3])
def test_strongly_graded_cubes_match_scipy(dim, device):
    rng = np.random.default_rng(0)
    nodes, cells = lattice(10, dim)
    values, x = rng.normal(size=len(nodes)), 1e-10 ** rng.random((2000, dim))
    axes = [1e-10 ** (np.arange(11) / 10)] * dim
    expected = RegularGridInterpolator(axes, values.reshape((11,) * dim))(x)
    result = interpolate(Mesh(1e-10**nodes, cells).to(device), values, x)
    np.testing.assert_allclose(result, expected, atol=1e-10)


@pytest.mark.parametrize("dim", [2, 3])
def test_distorted_cubes_invert_their_multilinear_map(dim):
    rng = np.random.default_rng(0)
    nodes, cells = lattice(5, dim)
    nodes = (nodes + rng.uniform(-0.04, 0.04, nodes.shape)) @ rng.normal(size=(dim, dim))
    xi = rng.uniform(-0.1, 1.1, (1500, 1, dim)).clip(0, 1)  # some on faces, edges and corners
    weights = np.where(CORNERS[: 2**dim, :dim], xi, 1 - xi).prod(-1)
    chosen, values = cells[rng.integers(len(cells), size=len(xi))], rng.normal(size=len(nodes))
    result = interpolate(Mesh(nodes, cells), values, (nodes[chosen] * weights[..., None]).sum(1))
    np.testing.assert_allclose(result, (values[chosen] * weights).sum(1), atol=1e-11)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_hole_is_outside_and_clamps_to_its_rim(dim):
    nodes, cells = lattice(3, dim)
    mesh = Mesh(nodes, np.delete(cells, len(cells) // 2, 0))
    x = np.array([[0.4, 0.5, 0.45], [0.55, 0.65, 0.5], [2, 0.1, -1]])[:, :dim]
    with pytest.raises(OutOfDomainError, match="hole"):
        interpolate(mesh, nodes, x)
    rim = np.array([[1 / 3, 0.5, 0.45], [0.55, 2 / 3, 0.5], [1, 0.1, 0]])[:, :dim]
    np.testing.assert_allclose(interpolate(mesh, nodes, x, clamp=True), rim, atol=1e-12)


def test_mixed_blocks_with_concave_and_collapsed_quads_keep_their_numbers():
    nodes = np.r_[SQUARE, [[0.7, 0.3], [2, 0], [2, 1]]]
    cells = [np.array([[0, 1, 2, 4], [0, 4, 2, 3], [1, 5, 6, 6]]), [[1, 6, 2]]]
    x = [[0.9, 0.3], [0.6, 0.4], [1.9, 0.2], [1.1, 0.8]]
    mesh = Mesh(nodes, cells, cell_data=True)
    assert mesh.size == 4 and mesh.locate(torch.tensor(x)).index.tolist() == [[0], [1], [2], [3]]
    np.testing.assert_allclose(interpolate(Mesh(nodes, cells), nodes, x), x)


def test_a_hexahedron_collapsed_to_a_wedge_is_exact_for_linear_fields():
    x = np.random.default_rng(0).random((200, 3))
    x[:, :2] = np.sort(x[:, :2])[:, ::-1]
    mesh = Mesh(CORNERS, [[0, 1, 2, 2, 4, 5, 6, 6]])
    np.testing.assert_allclose(interpolate(mesh, CORNERS, x), x, atol=1e-12)


def test_nodes_in_no_cell_are_never_read():
    mesh = Mesh(np.r_[[[0, 0], [9, 9], [0.5, 0.5]], SQUARE], [[3, 4, 5, 6]])
    x = [[0.5, 0.5], [0, 0], [0.4, 0.5]]
    np.testing.assert_allclose(interpolate(mesh, [5, 6, 7, 1, 1, 1, 1], x), [1, 1, 1])
    assert mesh.attached().tolist() == [False] * 3 + [True] * 4
    assert mesh.bounds.tolist() == [[0, 0], [1, 1]]


def test_many_overlapping_boxes_are_searched_in_batches():
    angle = np.linspace(0, 2 * np.pi, 300, endpoint=False)
    nodes = np.r_[np.c_[np.cos(angle), np.sin(angle)], [[0, 0]]]
    cells = np.c_[np.arange(300), np.roll(np.arange(300), -1), np.full(300, 300)]
    x = np.random.default_rng(0).uniform(-0.1, 0.1, (2000, 2))
    index = Mesh(nodes, cells, cell_data=True).locate(torch.tensor(x)).index[:, 0]
    np.testing.assert_array_equal(index, np.arctan2(x[:, 1], x[:, 0]) % (2 * np.pi) // angle[1])


@pytest.mark.parametrize(
    "nodes, cells, text",
    [
        (SQUARE, [[0, 1, 2], [0, 2, 2]], "cells 1 are degenerate.*Remove"),
        (SQUARE, [[1, 2, 3], [1, 3, 4]], "cells 1 do not.*subtract 1"),
        (SQUARE, [[0, 1, -1]], "from 0 to 3"),
        (SQUARE, [[0, 1, 2.5]], "whole"),
        (SQUARE, [[0, 1, 3, 2]], "cells 0 are tangled.*VTK"),
        (SQUARE, [[0, 1, 2, 3, 0]], r"3 \(triangles\) or 4"),
        (SQUARE, [], "at least one cell"),
        (SQUARE.T, [[0, 1, 2]], "Transpose"),
        (CORNERS, [[0, 1, 2]], "Surface"),
        (CORNERS, [[0, 1, 2, 3]], "constant coordinate"),
        (CORNERS, [[0, 1, 3, 2, 4, 5, 7, 6]], "tangled"),
        ([0, np.inf], [[0, 1]], "finite"),
    ],
)
def test_bad_meshes_are_explained(nodes, cells, text):
    with pytest.raises(ValueError, match=text):
        Mesh(nodes, cells)


def test_inverse_distance_and_nearest_match_their_formulas(device):
    rng = np.random.default_rng(0)
    nodes, values, x = rng.random((99, 4)), rng.normal(size=99), rng.uniform(0.1, 0.9, (50, 4))
    r = cdist(x, nodes)
    weights = (1 / r - 1 / np.sort(r)[:, 10:11]).clip(0) ** 2
    result = interpolate(PointCloud(nodes).to(device), values, x)
    np.testing.assert_allclose(result, weights @ values / weights.sum(1))
    result = interpolate(PointCloud(nodes, method="nearest").to(device), values, x)
    np.testing.assert_array_equal(result, values[r.argmin(1)])


@pytest.mark.parametrize(
    "points", [[[1, 2]], SQUARE[:2], CORNERS[:4], np.outer(np.arange(9), [0.1, 0.7]).astype("f4")]
)
def test_flat_clouds_fall_back_to_inverse_distance(points):
    cloud = PointCloud(points)
    assert cloud.state()["method"] == "idw"
    np.testing.assert_allclose(interpolate(cloud, np.ones(9), [np.mean(points[:2], 0)]), 1)
    with pytest.raises(ValueError, match="line or plane"):
        PointCloud(points, method="linear")


@pytest.mark.parametrize("dim", [2, 3])
def test_a_lattice_with_columns_in_different_units_has_no_gaps(dim):
    nodes, units = lattice(4, dim)[0], np.array([1e9, 1e-9, 1])[:dim]
    x = np.random.default_rng(0).integers(0, 17, (500, dim)) / 16
    np.testing.assert_allclose(
        interpolate(PointCloud(nodes * units), nodes, x * units), x, atol=1e-12
    )


def test_bad_clouds_are_explained():
    with pytest.raises(ValueError, match="duplicate rows: 1 = 4"):
        PointCloud(SQUARE[[0, 1, 2, 3, 1]])
    with pytest.raises(ValueError, match="method must be"):
        PointCloud(SQUARE, method="cubic")
    with pytest.raises(OutOfDomainError, match="convex hull"):
        PointCloud(SQUARE[:3]).locate(torch.tensor([[0.1, 0.9]]))


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_straight_rim_of_a_cloud_uses_neighbours_although_rounding_bends_it(dim, dtype):
    rng = np.random.default_rng(0)
    nodes, turn = lattice(8, dim)[0], np.linalg.qr(rng.normal(size=(dim, dim)))[0]
    x = rng.uniform(-0.5, 1.5, (500, dim)).clip(0, 1)
    result = interpolate(PointCloud((nodes @ turn + 50).astype(dtype)), nodes**2, x @ turn + 50)
    np.testing.assert_allclose(result, x**2, atol=1.05 * (1 / 8) ** 2 / 4)
