"""What holds for every kind of domain."""

import json
import pickle

import numpy as np
import pytest
import torch
from scipy.spatial import Delaunay
from scipy.spatial.distance import cdist

from gpytorch_phik import OutOfDomainError
from gpytorch_phik.domains import (
    Curvilinear,
    Grid,
    Indices,
    Mesh,
    PointCloud,
    PolygonMesh,
    SphericalMesh,
    domain_from_state,
)
from gpytorch_phik.domains.layered import Layered

RNG = np.random.default_rng(0)
SQUARE = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])
CUBE = np.concatenate([np.c_[SQUARE, np.zeros(4)], np.c_[SQUARE, np.ones(4)]])
TETRAHEDRA = [[0, 6, *edge] for edge in ((1, 2), (2, 3), (3, 7), (7, 4), (4, 5), (5, 1))]
CLOUD = np.concatenate([SQUARE, RNG.random((30, 2))])
U, V = np.meshgrid(np.linspace(-0.2, 1.2, 6), np.linspace(-0.2, 1.2, 5), indexing="ij")
BENT = np.stack([U + 0.1 * V**2, V + 0.1 * np.sin(3 * U)])
ROOF = np.r_[SQUARE, [[0.5, 1.4], [1.5, 0.5]]]
POLYGONS = [[0, 1, 2, 4, 3], [1, 5, 2, -1, -1]]
WIDE, FACES = 1.2 * CLOUD - 0.1, Delaunay(CLOUD).simplices
SIDES = [[0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]]

# Each holds the unit box, and takes a map to apply to its coordinates.
LINEAR = {
    "grid": lambda f: Grid([f(np.array([1, 0.7, 0.1, 0])), f(np.array([0, 0.3, 1]))]),
    "segments": lambda f: Mesh(f(np.array([0, 1, 0.3])), [[0, 2], [1, 2]]),
    "triangles": lambda f: Mesh(f(CLOUD), Delaunay(CLOUD).simplices),
    "quad": lambda f: Mesh(f(SQUARE * [[1], [1.2], [2], [1.1]]), [[0, 1, 2, 3]]),
    "tetrahedra": lambda f: Mesh(f(CUBE), TETRAHEDRA),
    "hexahedron": lambda f: Mesh(f(CUBE * np.linspace(1.1, 1.6, 8)[:, None]), [list(range(8))]),
    "wedges": lambda f: Mesh(f(CUBE), [[0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7]]),
    "pyramids": lambda f: Mesh(f(np.r_[CUBE, [[0.4, 0.5, 0.7]]]), [[*s, 8] for s in SIDES]),
    "polygons": lambda f: PolygonMesh(f(ROOF), POLYGONS),
    "delaunay": lambda f: PointCloud(f(CLOUD)),
    "line": lambda f: PointCloud(f(CLOUD[2:, 0])),
    "curvilinear": lambda f: Curvilinear(f(BENT)),
}
KINDS = {
    **LINEAR,
    "idw": lambda f: PointCloud(f(CLOUD), method="idw"),
    "nearest": lambda f: PointCloud(f(CLOUD), method="nearest"),
    "cell data": lambda f: Mesh(f(CLOUD), Delaunay(CLOUD).simplices, cell_data=True),
    "polygon data": lambda f: PolygonMesh(f(ROOF), POLYGONS, cell_data=True),
}
ANGULAR = {
    "globe": lambda f: Grid([f(np.arange(0, 360, 30.1)), [-9, 0.2, 9]], longitude=0, latitude=1),
    "ring": lambda f: Grid([f(np.array([0, 0.3])), [0, 1]], periodic={0: 1}),
    "region": lambda f: Curvilinear(f(BENT), longitude=0, latitude=1),
    "sphere": lambda f: SphericalMesh(*f(WIDE).T),
    "faces": lambda f: SphericalMesh(*f(1.2 * ROOF - 0.1).T, POLYGONS),
    "face data": lambda f: SphericalMesh(
        *f(np.array([[0.5, 1.3], [0.6, 0.5]])), POLYGONS, corners=f(1.2 * ROOF - 0.1).T
    ),
    "linear face data": lambda f: SphericalMesh(
        *f(WIDE[FACES].mean(1)).T, FACES, corners=f(WIDE).T, linear=True
    ),
    "layered": lambda f: Layered(SphericalMesh(*f(WIDE).T), Grid([f(np.array([1, 0.3, 0]))]), 1),
}
ALL = {**KINDS, **ANGULAR}
every = pytest.mark.parametrize("kind", ALL)


def build(kind, f=np.array):
    return ALL[kind](f)


def inner(domain, *shape):
    return torch.rand(*shape, domain.dim, dtype=torch.float64, device="cpu").to(domain.device)


def interpolate(domain, values, x, **options):
    index, weight = domain.locate(x, **options)
    return (values[index] * weight).sum(-1)


def noise(domain):
    return torch.randn(domain.size, dtype=torch.float64, device="cpu").to(domain.device)


@pytest.mark.parametrize("kind", LINEAR)
def test_linear_fields_and_their_gradients_are_exact_also_at_nodes(kind, device):
    domain = build(kind).to(device)
    slope = torch.tensor([2.0, -3, 5], dtype=torch.float64, device=device)[: domain.dim]
    x = torch.cat([inner(domain, 200), domain.nodes()]).requires_grad_()
    value = interpolate(domain, domain.nodes() @ slope, x)
    torch.testing.assert_close(value, x @ slope, rtol=0, atol=1e-12)
    torch.testing.assert_close(torch.autograd.grad(value.sum(), x)[0], slope.expand_as(x))


@every
@pytest.mark.no_twins
def test_first_and_second_derivatives_match_finite_differences(kind, device):
    domain = build(kind).to(device)
    values, x = noise(domain), inner(domain, 3).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: interpolate(domain, values, x), x)
    assert torch.autograd.gradgradcheck(lambda x: interpolate(domain, values, x) ** 2, x)


@every
@pytest.mark.parametrize("shape", [(0,), (2, 0), (2, 3, 4)])
@pytest.mark.parametrize("grad", [False, True])
def test_weights_are_convex_for_any_batch_shape(kind, shape, grad, device):
    domain = build(kind).to(device)
    index, weight = domain.locate(inner(domain, *shape).float().requires_grad_(grad))
    assert index.shape == weight.shape and index.shape[:-1] == shape
    assert (index.dtype, weight.dtype, weight.requires_grad) == (torch.long, torch.float64, grad)
    assert (weight > -1e-15).all() and ((weight.sum(-1) - 1).abs() < 1e-14).all()


@every
@pytest.mark.parametrize("given, asked", [("f4", torch.float64), ("f8", torch.float32)])
def test_nodes_are_recognised_across_precisions(kind, given, asked, device):
    domain = build(kind, lambda a: a.astype(given)).to(device)
    x = build(kind).nodes().flip(0).to(device, asked)
    index, weight = domain.locate(x)
    assert index[weight != 0].tolist() == list(reversed(range(domain.size)))
    assert (weight[weight != 0] == 1).all()
    if device.type == "cpu":  # elsewhere, dropping the empty columns would cost a wait
        assert index.shape[-1] == 1
    values, mixed = noise(domain), torch.cat([x, inner(domain, 1).to(asked)]).requires_grad_()
    result = interpolate(domain, values, mixed)
    assert torch.equal(result[:-1], values.flip(0))
    assert torch.autograd.grad(result.sum(), mixed)[0].isfinite().all()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("scale, shift", [(1e-9, 0), (1e9, 0), (1, 1e9), (1e9, -1e9)])
def test_units_and_origin_change_nothing(kind, scale, shift):
    domain, moved = build(kind), build(kind, lambda a: a * scale + shift)
    values, x = noise(domain), 3 * inner(domain, 100) - 1
    expected = interpolate(domain, values, x, clamp=True)
    result = interpolate(moved, values, x * scale + shift, clamp=True)
    torch.testing.assert_close(result, expected, rtol=0, atol=1e-4 if scale == 1 else 1e-9)
    with pytest.raises(OutOfDomainError):
        moved.locate((x[:1] * 0 + 3) * scale + shift)


@pytest.mark.parametrize("kind", ["grid", "segments", "triangles", "tetrahedra", "delaunay"])
def test_clamping_to_a_box_is_clipping(kind, device):
    domain = build(kind).to(device)
    values, x = noise(domain), (3 * inner(domain, 200) - 1).requires_grad_()
    result = interpolate(domain, values, x, clamp=True)
    expected = interpolate(domain, values, x.clamp(0, 1))
    torch.testing.assert_close(result, expected)
    torch.testing.assert_close(*(torch.autograd.grad(y.sum(), x) for y in (result, expected)))


@pytest.mark.parametrize("kind", ["grid", "triangles", "delaunay", "idw", "cell data"])
@pytest.mark.parametrize("given, asked", [("f4", torch.float64), ("f8", torch.float32)])
def test_the_boundary_is_inside_up_to_rounding_only(kind, given, asked):
    domain = build(kind, lambda a: (0.1 + 0.6 * a).astype(given))
    x = torch.tensor([[0.1, 0.33], [0.7, 0.33], [0.45, 0.1], [0.45, 0.7]], dtype=asked)
    assert len(domain.locate(x).index) == 4
    with pytest.raises(OutOfDomainError, match="4 of 4"):
        domain.locate(0.4 + (x - 0.4) * 1.0001)


@every
def test_bad_positions_are_named(kind):
    domain = build(kind)
    x = inner(domain, 2, 3)
    x[1, 2, -1] = 50
    with pytest.raises(OutOfDomainError, match=r"\(1, 2\) at \(.*50\).*bounds.*1 of 6.*clamp=True"):
        domain.locate(x)
    x[1, 2, -1] = torch.nan
    with pytest.raises(ValueError, match=r"finite.*\(1, 2\)"):
        domain.locate(x, clamp=True)
    with pytest.raises(ValueError, match=r"shape \(\.\.\., n, \d\).*\(2, 7\)"):
        domain.locate(torch.zeros(2, 7))


@every
def test_nearest_is_the_brute_force_one(kind, device):
    domain = build(kind).to(device)
    x, among = inner(domain, 20), torch.arange(domain.size, device=device) % 2 == 0
    distance = cdist(domain.embed(x).cpu(), domain.embed(domain.nodes()).cpu())
    expected = np.where(among.cpu(), distance, np.inf).argmin(1)
    assert domain.nearest(x, among).tolist() == expected.tolist()


@every
@pytest.mark.parametrize("given", ["f4", "f8"])
def test_state_and_pickle_restore_the_domain(kind, given):
    domain = build(kind, lambda a: a.astype(given))
    values, x = noise(domain), inner(domain, 9)
    expected = interpolate(domain, values, x)
    state = {
        key: value if isinstance(value, np.ndarray) else json.loads(json.dumps(value))
        for key, value in domain.state().items()
    }
    for restored in (domain_from_state(state), pickle.loads(pickle.dumps(domain))):
        assert restored.same_as(domain) and repr(restored) == repr(domain)
        assert torch.equal(interpolate(restored, values, x), expected)
        assert restored.locate(build(kind).nodes()).index.shape[1] == 1
    assert [other for other in ALL if domain.same_as(build(other))] == [kind]
    assert not domain.same_as(build(kind, lambda a: a + 0.01))


@every
def test_a_domain_shares_no_memory_with_its_caller(kind):
    given = []
    domain = build(kind, lambda a: given.append(a.copy()) or given[-1])
    for array in (*given, domain.bounds, domain.nodes(), domain.spacing):
        array[...] = 7
    assert domain.same_as(build(kind)) and torch.equal(domain.bounds, build(kind).bounds)


@every
def test_the_default_device_is_ignored(kind):
    domain = build(kind)
    values, x = noise(domain), torch.cat([3 * inner(domain, 9) - 1, domain.nodes()])
    expected = interpolate(domain, values, x, clamp=True)
    with torch.device("meta"):
        domain = build(kind)
        result = interpolate(domain, values, x.requires_grad_(), clamp=True)
        assert (domain.extent > 0).all() and (domain.spacing > 0).all()
        assert domain.nearest(domain.nodes(slice(1, 2)), values.isfinite()).tolist() == [1]
    assert torch.equal(result, expected)


def test_indices_hold_whole_numbers_only():
    domain = Indices(4)
    assert domain.locate(domain.nodes().flip(0)).index.tolist() == [[3], [2], [1], [0]]
    assert domain.locate(torch.tensor([[1.4], [9]]), clamp=True).index.tolist() == [[1], [3]]
    assert domain_from_state(domain.state()).same_as(domain) and not domain.same_as(Indices(5))
    with pytest.raises(OutOfDomainError, match="whole numbers"):
        domain.locate(torch.tensor([[1.5]]))


def test_a_foreign_state_is_refused():
    with pytest.raises(ValueError, match="Unknown"):
        domain_from_state({"kind": "x"})
