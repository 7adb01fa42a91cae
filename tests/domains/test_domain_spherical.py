"""Nodes and faces on the sphere, polygons in the plane, and both beside further axes."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.spatial import SphericalVoronoi
from scipy.spatial.distance import cdist

from gpytorch_phik import OutOfDomainError, PhIKWarning
from gpytorch_phik.domains import (
    Grid,
    PointCloud,
    PolygonMesh,
    SphericalMesh,
    domain_from_state,
)
from gpytorch_phik.domains.layered import Layered


def unit(places):
    north, east = np.radians(np.asarray(places, float)).T
    return np.c_[np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]


def degrees(vectors):
    x, y, z = vectors.T
    return np.degrees(np.c_[np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)])


def anywhere(count, seed=0):
    return degrees(np.random.default_rng(seed).normal(size=(count, 3)))


def box(south, north, west, east, count=1500, seed=0):
    return np.random.default_rng(seed).uniform([south, west], [north, east], (count, 2))


def lattice(north, east):
    return np.stack(np.meshgrid(north, east, indexing="ij"), -1).reshape(-1, 2).astype(float)


def interpolate(domain, values, x, **options):
    index, weight = domain.locate(torch.as_tensor(np.array(x, float)), **options)
    return np.einsum("nk...,nk->n...", np.asarray(values)[index.numpy()], weight.numpy())


def reached(domain, x, **options):
    """The direction of the weighted corners, which is that of x if the weights are right."""
    vectors = interpolate(domain, unit(domain.nodes()), x, **options)
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def assert_outside(domain, x):
    with pytest.raises(OutOfDomainError, match=f"{len(x)} of {len(x)}"):
        domain.locate(torch.as_tensor(np.array(x, float)))


def voronoi(count):
    """Centres, corners and padded faces as MPAS has them."""
    diagram = SphericalVoronoi(unit(centres := anywhere(count)))
    diagram.sort_vertices_of_regions()
    width = max(map(len, diagram.regions))
    faces = np.array([[*ring, *[-1] * (width - len(ring))] for ring in diagram.regions])
    return centres, degrees(diagram.vertices), faces


SPECIAL = [[90, 0], [90, 77], [-90, 0], [0, 180], [0, -180], [10, 360], [-89.99, 179.99]]


@pytest.mark.parametrize(
    "nodes",
    [
        anywhere(12),
        anywhere(3000),
        lattice(np.arange(-88, 90, 4), np.arange(0, 360, 3)),
        lattice(np.arange(-90, 91, 15), np.arange(0, 361, 15)),  # the poles and the seam repeat
        np.r_[anywhere(500), box(0, 2, 0, 2, 3000)],
    ],
)
def test_a_global_cloud_covers_the_sphere(nodes):
    domain, x = SphericalMesh(*nodes.T), np.r_[anywhere(2000, 1), SPECIAL]
    assert_allclose(reached(domain, x), unit(x), atol=1e-13)
    assert domain.bounds[:, 0].tolist() == [-90, 90]
    assert np.ptp(domain.bounds[:, 1].numpy()) == pytest.approx(360)
    assert_outside(domain, [[91, 0]])


def test_a_cloud_has_delaunay_triangles():
    nodes = unit(anywhere(200))
    a, b, c = nodes[SphericalMesh(*degrees(nodes).T).faces.numpy().T]
    assert len(a) == 2 * 200 - 4
    assert (np.einsum("tpi,ti->tp", nodes - a[:, None], np.cross(b - a, c - a)) < 1e-14).all()


@pytest.mark.parametrize(
    "nodes, inside, outside",
    [
        (box(20, 60, 230, 300), box(23, 57, -127, -63), [[40, 80], [-40, 100], [63, 265]]),
        (degrees(unit(box(-9, 9, 170, 190))), box(-8, 8, 171, 189), [[0, 0], [0, -165]]),
        (box(-40, 40, 100, 300), box(-33, 33, 110, 290), [[0, 20], [70, 200], [-90, 0]]),
        (box(-30, 30, 0, 360, 4000), box(-24, 24, 0, 360), [[90, 0], [-45, 10]]),
        (box(20, 60, 0, 360, 4000), box(24, 56, 0, 360), [[90, 0], [0, 10]]),
        (box(70, 90, 0, 360), np.r_[box(75, 90, 0, 360), SPECIAL[:2]], [[65, 0], [-90, 0]]),
        (box(45, 45.0001, 0, 1e-4), box(45.00001, 45.00009, 1e-5, 9e-5), [[45.0002, 0]]),
        (np.array([[0.0, 0], [0, 9], [9, 0]]), [[1, 1]], [[-1, -179], [9, 9]]),
    ],
)
def test_a_regional_cloud_covers_its_region_only(nodes, inside, outside):
    domain = SphericalMesh(*nodes.T)
    assert_allclose(reached(domain, inside), unit(inside), atol=1e-13)
    assert_outside(domain, outside)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_rim_along_parallels_and_meridians_is_inside(dtype):
    nodes = lattice(np.arange(30, 41), np.arange(175.1, 186))
    domain, t = SphericalMesh(*nodes.T.astype(dtype)), np.linspace(0, 10, 47)
    rim = np.r_[lattice([30, 40], 175.1 + t), lattice(30 + t, [175.1, 185.1])]
    assert_allclose(interpolate(domain, nodes, rim), rim, atol=3e-3)
    assert_outside(domain, [[29.999, 175.6], [40.01, 175.6], [35.5, 175.09]])


def test_a_continent_is_outside_a_global_cloud_and_warned_of_in_a_regional_one():
    nodes = anywhere(6000)
    assert_outside(SphericalMesh(*nodes[unit(nodes)[:, 0] < 0.9].T), [[0, 0], [10, -10]])
    nodes = box(-20, 20, -20, 20, 4000)
    domain = SphericalMesh(*nodes[np.hypot(*nodes.T) > 10].T)
    domain.locate(torch.tensor([[15.0, 0], [9.9, 0]]))
    for layered, x in [(domain, [[1.0, 0]]), (Layered(domain, Grid([0, 1]), 0), [[1.0, 0, 0]])]:
        with pytest.warns(PhIKWarning, match="gap in the nodes"):
            layered.locate(torch.tensor(x))


def test_faces_hold_their_value_or_interpolate_their_corners_and_land_is_outside():
    centres, corners, faces = voronoi(150)
    faces[::2] = faces[::2, ::-1]
    sea, x = np.flatnonzero(centres[:, 1] < 100), np.r_[anywhere(1000, 1), SPECIAL]
    owner = cdist(unit(x), unit(centres)).argmin(1)
    wet = np.isin(owner, sea)
    by_face = SphericalMesh(*centres[sea].T, faces[sea], corners=corners.T)
    by_node = SphericalMesh(*corners.T, faces[sea])
    assert (interpolate(by_face, sea, x[wet]) == owner[wet]).all()
    assert_allclose(reached(by_node, x[wet]), unit(x[wet]), atol=1e-13)
    index = by_node.locate(torch.tensor(x[wet])).index.numpy()
    assert (index[..., None] == faces[owner[wet], None]).any(2).all()
    assert (by_node.attached().numpy() == np.isin(np.arange(len(corners)), faces[sea])).all()
    for domain in (by_face, by_node):
        assert_outside(domain, x[~wet])


def test_clamping_reaches_the_nearest_point_and_slides_along_the_rim():
    domain = SphericalMesh([0, 0, 90], [170, -100, 0], [[0, 1, 2]])
    x = [[-20, 200], [-5, 160], [-60, -120]]
    expected = unit([[0, 200], [0, 170], [0, -120]])
    assert_allclose(reached(domain, x, clamp=True), expected, atol=1e-14)
    x = torch.tensor([*x, [30, 150]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: domain.locate(x, clamp=True).weight, x)


# An L with a node along one side, a square in its notch that repeats a corner, and a triangle.
NODES = np.array([[2, 0], [2, 1], [1, 1], [1, 2], [0, 2], [0, 0], [1, 0], [2, 2], [3, 0.0]])
FACES = [[0, 1, 2, 3, 4, 5, 6], [1, 7, 3, 2, 2, 2, 2], [0, 8, 1, -1, -1, -1, -1]]


def test_concave_polygons_are_filled_exactly():
    x = box(0.01, 1.99, 0.01, 1.99, 300)
    x = x[np.abs(x - 1).min(1) > 0.01]
    centres = [[0.5, 0.5], [1.5, 1.5], [2.3, 0.3]]
    on_sphere = SphericalMesh(*np.transpose(centres), FACES, corners=NODES.T)
    for domain in (PolygonMesh(NODES, FACES, cell_data=True), on_sphere):
        assert (interpolate(domain, range(3), x) == (x > 1).all(1)).all()
        assert_outside(domain, [[2.8, 0.8]])
    far = NODES + 5e6
    plane = PolygonMesh(far, FACES)
    assert_allclose(interpolate(plane, NODES, x + 5e6), x, atol=1e-8)
    assert interpolate(plane, np.arange(9) == 6, far[6:7] + 1e-6) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("place", [0, 1, 2])
@pytest.mark.parametrize("surface", [PointCloud(NODES), PolygonMesh(NODES, FACES[:2])])
def test_a_surface_of_one_dimension_has_its_columns_in_that_place(surface, place):
    domain = Layered(surface, Grid([[0, 1, 3], [2, 0]]), place)
    assert domain.shape == tuple(np.insert([3, 2], place, 9))
    nodes = domain.nodes().numpy()
    first = np.moveaxis(nodes.reshape(*domain.shape, 4), place, 0)[:, 0, 0]
    assert (first[:, place : place + 2] == NODES).all()
    assert (np.delete(first, [place, place + 1], 1) == [0, 2]).all()
    x = np.random.default_rng(0).uniform(0, 2, (30, 4))
    assert_allclose(interpolate(domain_from_state(domain.state()), nodes, x), x)
    attached = np.moveaxis(domain.attached().numpy().reshape(domain.shape), place, -1)
    assert (attached == surface.attached().numpy()).all()


@pytest.mark.parametrize(
    "build, text",
    [
        (lambda: SphericalMesh([0, 100, 5], [0, 1, 2]), "swapped"),
        (lambda: SphericalMesh([0, 1, 5], [0, 1, -9999]), "fill value"),
        (lambda: SphericalMesh([0, 1, np.nan], [0, 1, 2]), "finite"),
        (lambda: SphericalMesh([0, 1, 2, 3], [5, 6, 7, 8]), "along one line"),
        (lambda: SphericalMesh([9, 9, 9, 9], [0, 90, 180, 270]), "along one line"),
        (lambda: SphericalMesh([9], [0]), "along one line"),
        (lambda: SphericalMesh([0, 0, 1], [0, 1, 0], [[1, 2, 3]]), "one-based"),
        (lambda: SphericalMesh([0, 0, 1], [0, 1, 0], [[0, 1, -1]]), "three or more"),
        (lambda: SphericalMesh([0, 0, 1], [0, 1, 0], [[0], [1], [2]]), "Transpose"),
        (lambda: SphericalMesh(*NODES.T, [[5, 7, 0, 4]]), "tangled"),
        (lambda: SphericalMesh(*NODES.T, [[6, 1, 4, 0, 3]]), "tangled"),
        (lambda: PolygonMesh(NODES, [[5, 7, 0, 3, 4]]), "tangled"),
        (lambda: PolygonMesh(NODES, [[5, 6, 6, -1]]), "degenerate"),
    ],
)
def test_bad_input_is_named(build, text):
    with pytest.raises(ValueError, match=text):
        build()
