"""What holds for every kind of ensemble, and for every kind of model."""

import pickle
from itertools import product
from typing import NamedTuple

import numpy as np
import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.interpolate import LinearNDInterpolator, RegularGridInterpolator
from scipy.spatial import ConvexHull, Delaunay
from scipy.spatial.distance import cdist, pdist
from torch.autograd import forward_ad

from dense import UserGP, condition, default_correction, localized, numpy, smooth_runs
from extras import meshio, xr
from gpytorch_phik import (
    EmpiricalEnsembleKernel,
    Ensemble,
    EnsembleLikelihood,
    HybridGP,
    HybridKernel,
    LocalizedEnsembleKernel,
    MultilevelEnsemble,
    PhIKGP,
)
from unfitted import paper_gp, unfitted_hybrid

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:The readings contradict")]
if torch.cuda.is_available():  # see `device_for`
    pytestmark.append(pytest.mark.second_device)

AXES = [np.linspace(0, 1, 7) ** 1.2, np.linspace(0, 1, 5)]
GRID = np.stack(np.meshgrid(*AXES, indexing="ij"), axis=-1)
CLOUD = np.vstack([GRID[::6, ::4].reshape(4, 2), np.random.default_rng(0).uniform(size=(31, 2))])


def on_grid(runs, x, axes=AXES):
    return RegularGridInterpolator(axes, np.moveaxis(runs, 0, -1))(x)


def on_cloud(runs, x):
    return LinearNDInterpolator(CLOUD, runs.reshape(len(runs), -1).T)(x)


def unit_vectors(places):
    north, east = np.radians(places).T
    return np.c_[np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]


def on_sphere(runs, x):
    """By brute force, in the hull of the cloud's unit vectors and the centre of the sphere."""
    cells = ConvexHull(np.vstack([unit_vectors(CLOUD), np.zeros(3)])).simplices
    cells = cells[(cells < len(CLOUD)).all(1)]
    shares = np.linalg.solve(unit_vectors(CLOUD)[cells].transpose(0, 2, 1), unit_vectors(x).T[None])
    cell = shares.min(1).argmax(0)
    weights = shares[cell, :, np.arange(len(x))]
    corners = runs.reshape(len(runs), -1).T[cells[cell]]
    return np.einsum("nk,nkm->nm", weights / weights.sum(1, keepdims=True), corners)


def moments(members):
    return members.mean(1), np.cov(members)


# Each kind takes runs (M, 7, 5) and a unit of length, and gives the ensemble and an independent
# function from positions in the unit square to the prior's mean and covariance.


def grid(runs, unit):
    ensemble = Ensemble.from_grid(runs[:, ::-1], [unit * AXES[0][::-1], unit * AXES[1]])
    return ensemble, lambda x: moments(on_grid(runs, x))


def mesh(runs, unit):
    flat, cells = runs.reshape(len(runs), -1), Delaunay(CLOUD).simplices
    return Ensemble.from_mesh(flat, unit * CLOUD, cells), lambda x: moments(on_cloud(runs, x))


def points(runs, unit):
    ensemble = Ensemble.from_points(runs.reshape(len(runs), -1), unit * CLOUD)
    return ensemble, lambda x: moments(on_cloud(runs, x))


def function(runs, unit):
    def members(x):
        amplitudes = torch.as_tensor(runs[:, :, 0].T, device=x.device)
        return (x / unit).sum(-1, keepdim=True).mul(
            torch.arange(7, device=x.device)
        ).cos() @ amplitudes

    ensemble = Ensemble.from_function(members, points=unit * CLOUD)
    return ensemble, lambda x: moments(numpy(members(torch.as_tensor(unit * x))))


def borrowed(runs, unit):
    ensemble = Ensemble.from_grid(runs, [unit * axis for axis in AXES], copy=False)
    return ensemble, lambda x: moments(on_grid(runs, x))


def labelled(runs, unit, chunks=None):
    coords = {"a": unit * AXES[0], "b": unit * AXES[1]}
    array = xr.DataArray(runs, coords, ("run", "a", "b")).transpose("a", "run", "b")
    ensemble = Ensemble.from_xarray(array.chunk(chunks) if chunks else array, "run")
    return ensemble, lambda x: moments(on_grid(runs, x))


def lazy(runs, unit):
    return labelled(runs, unit, {"a": 4})


def curvilinear(runs, unit):
    coords = {name: (("i", "j"), unit * GRID[..., k]) for k, name in enumerate("xy")}
    ensemble = Ensemble.from_xarray(xr.DataArray(runs, coords, ("run", "i", "j")), "run")
    return ensemble, lambda x: moments(on_grid(runs, x))


def polygons(runs, unit):
    """Values in the four by six cells of the grid, each a pentagon with a node along one side."""
    numbers, values = np.arange(35).reshape(7, 5), runs[:, :-1, :-1]
    corners = numbers[:-1, :-1], numbers[1:, :-1], numbers[1:, 1:], numbers[:-1, 1:]
    faces = np.c_[np.stack(corners, -1).reshape(-1, 4), 35 + np.arange(24)]
    nodes = np.r_[GRID.reshape(-1, 2), (GRID[:-1, :-1] + GRID[:-1, 1:]).reshape(-1, 2) / 2]
    cells = [("polygon", faces)]
    meshes = [meshio.Mesh(unit * nodes, cells, cell_data={"u": [v.ravel()]}) for v in values]

    def prior(x):
        i, j = (np.searchsorted(axis, column) - 1 for axis, column in zip(AXES, x.T, strict=True))
        return moments(values[:, i, j].T)

    return Ensemble.from_meshio(meshes, "u"), prior


def unstructured(runs):
    coords = {"lat": ("cell", CLOUD[:, 0]), "lon": ("cell", CLOUD[:, 1])}
    return xr.DataArray(runs.reshape(len(runs), -1), coords, ("run", "cell"))


def spherical(runs, unit):
    return Ensemble.from_xarray(unstructured(runs), "run"), lambda x: moments(on_sphere(runs, x))


def layered(runs, unit):
    array = unstructured(runs) * xr.DataArray([1.0, 3.0], {"depth": [0.0, 1.0]})
    ensemble = Ensemble.from_xarray(array, "run")
    return ensemble, lambda x: moments(on_sphere(runs, x[:, :2]) * (1 + 2 * x[:, 2:]))


def truncated(runs, unit):
    anomalies = (runs - runs.mean(0)).reshape(len(runs), -1)
    left = np.linalg.svd(anomalies, full_matrices=False)[0][:, :3]
    kept = runs.mean(0) + (left @ left.T @ anomalies).reshape(runs.shape)
    return grid(runs, unit)[0].truncate(rank=3), lambda x: moments(on_grid(kept, x))


def multilevel(runs, unit):
    axes, coarse = [axis[::2].copy() for axis in AXES], 0.9 * runs[:, ::2, ::2]
    low = Ensemble.from_grid(coarse, [unit * axis for axis in axes])

    def prior(x):
        base = on_grid(coarse, x, axes)
        return tuple(map(np.add, moments(base), moments(on_grid(runs, x) - base)))

    return MultilevelEnsemble(low, [(grid(runs, unit)[0], low)]), prior


def stack(runs, unit):
    def prior(x):
        return moments(
            np.where(x[:, 2:] == 0, on_grid(runs, x[:, :2]), on_cloud(3 * runs, x[:, :2]))
        )

    return Ensemble.stack({"u": grid(runs, unit)[0], "v": mesh(3 * runs, unit)[0]}), prior


KINDS = [grid, mesh, points, function, labelled, lazy, curvilinear, truncated, multilevel, stack]
KINDS += [polygons, spherical, layered, borrowed]


def user_gp(x, y, ensemble, noise, wrap=lambda kernel: kernel):
    x, y = (torch.as_tensor(part, device=ensemble.device) for part in (x, y))
    kernel = wrap(EmpiricalEnsembleKernel(ensemble))
    return UserGP(x, y, EnsembleLikelihood(ensemble, noise), ensemble, kernel)


def user_hybrid(*args):
    return user_gp(*args, wrap=HybridKernel)


STARTING = {"weights": [0.3, 0.5, 0.3, 0.05, 0.02, 1e-3, 0.05, 0.02, 1e-3], "separation": 0.3}
STARTING |= {"taper_length": 0.3, "smooth_length": 0.45, "sharpness": 1.4}
STARTING |= {"sharpened_ratio": 1.0, "rough_ratio": 0.15, "flat_ratio": 0.5}


def user_localized(*args):
    def with_every_term(plain):
        kernel = LocalizedEnsembleKernel(plain.ensemble)
        kernel.fitted = True
        return kernel

    return user_gp(*args, wrap=with_every_term)


def fitted(*args):
    return paper_gp(*args).fit()


def local(*args):
    return unfitted_hybrid(*args, solver="local")


def fitted_hybrid(*args):
    return HybridGP(*args).fit()


def pairs(on_every_kind, on_three_kinds):
    """Models with kinds. The three are those that are least like the grid of the other tests."""
    return [
        *product(KINDS, on_every_kind),
        *product([function, multilevel, stack], on_three_kinds),
    ]


class Case(NamedTuple):
    runs: np.ndarray
    x: np.ndarray
    y: np.ndarray
    test: np.ndarray


def case(kind, seed, members=8, sensors=5):
    rng = np.random.default_rng(seed)
    runs = smooth_runs(members + 1, AXES, rng)
    x = rng.uniform(0.02, 0.98, (sensors + 6, 2))
    y = on_grid(runs[:1], x[:sensors])[:, 0]
    x = np.column_stack([x, np.arange(len(x)) % 2]) if kind in (stack, layered) else x
    return Case(runs[1:], x[:sensors], y, x[sensors:])


def posterior(model, test):
    output = model.eval()(torch.as_tensor(test, device=model.train_targets.device))
    diagonal = output.lazy_covariance_matrix.diagonal()
    return numpy(output.mean), numpy(output.covariance_matrix), numpy(diagonal)


def described(kind, reference, x):
    """Unit positions u, the variable's variance v over its nodes, and which pairs share that."""
    nodes, u, variable = GRID.reshape(-1, 2), x[:, :2], np.zeros(len(x))
    if kind in (mesh, points, function, spherical, layered):
        nodes = CLOUD
    if kind is polygons:
        nodes = (GRID[:-1, :-1] + GRID[1:, 1:]).reshape(-1, 2) / 2
    if kind in (spherical, layered):  # chords, in units of that across the domain
        u = np.c_[
            unit_vectors(u) / pdist(unit_vectors(GRID[::6, ::4].reshape(4, 2))).max(), x[:, 2:]
        ]
    if kind is layered:
        nodes = np.vstack([np.c_[CLOUD, np.full(35, depth)] for depth in (0, 1)])
    everywhere = [nodes]
    if kind is stack:
        everywhere, variable = [np.c_[nodes, np.zeros(35)], np.c_[CLOUD, np.ones(35)]], x[:, 2]
    v = np.array([np.diag(reference(part)[1]).mean() for part in everywhere])[variable.astype(int)]
    return u, v, variable == variable[:, None]


def device_for(kind):
    return "cuda" if torch.cuda.is_available() and kind is not lazy else "cpu"


@pytest.mark.parametrize(
    ("kind", "make"),
    pairs([paper_gp, local, user_localized], [user_gp, unfitted_hybrid, user_hybrid]),
)
@settings(max_examples=5, deadline=None, derandomize=True, database=None, phases=[Phase.generate])
@given(
    seed=st.integers(0, 2**16),
    members=st.integers(4, 12),
    sensors=st.integers(1, 20),
    noise=st.sampled_from([1e-5, 1e-2, 1.0]),
)
def test_the_posterior_is_the_dense_one_and_a_valid_covariance(
    kind, make, seed, members, sensors, noise
):
    runs, x, y, test = case(kind, seed, members, sensors)
    ensemble, reference = kind(runs, 1.0)
    model, both = make(x, y, ensemble.to(device_for(kind)), noise), np.vstack([x, test])
    mean, prior = reference(both)
    u, v, same = described(kind, reference, both)
    if make in (unfitted_hybrid, local, user_hybrid):
        prior = prior + same * v * (
            0.1 * default_correction(cdist(u, u)) + 0.03 * (make is not user_hybrid)
        )
    if make is user_localized:
        prior = localized(STARTING, prior, u, v, same)
    expected, size = condition(mean, prior, y, noise), prior.max()
    mean, covariance, variance = posterior(model, test)
    assert_allclose(mean, expected[0], rtol=1e-6, atol=1e-8)
    assert_allclose(covariance, expected[1], atol=1e-9 * size)
    assert_allclose(variance, np.diag(expected[1]), rtol=1e-6)
    assert_allclose(covariance, covariance.T, rtol=0, atol=1e-14 * size)
    assert np.linalg.eigvalsh(covariance).min() > -1e-14 * size
    assert (variance >= 0).all() and (variance <= np.diag(prior)[sensors:] * (1 + 1e-12)).all()


def assert_invariant(kind, make, seed, sensors, field, length, tolerance):
    runs, x, y, test = case(kind, seed, sensors=sensors)
    expected = posterior(make(x, y, kind(runs, 1.0)[0], None), test)
    length = 1.0 if kind in (spherical, layered) else length  # degrees have no other unit
    rng, stretch = np.random.default_rng(seed), np.array([length, length, 1.0])[: x.shape[1]]
    order, ensemble = rng.permutation(sensors), kind(field * rng.permutation(runs), length)[0]
    found = posterior(make(x[order] * stretch, field * y[order], ensemble, None), test * stretch)
    assert_allclose(found[0] / field, expected[0], atol=tolerance)
    assert_allclose(found[1] / field**2, expected[1], atol=tolerance * expected[1].max())


@pytest.mark.filterwarnings("ignore:GPyTorch rounds")
@pytest.mark.parametrize(
    ("kind", "make"),
    pairs([PhIKGP, user_localized], [fitted, unfitted_hybrid, user_gp, user_hybrid]),
)
@settings(max_examples=3, deadline=None, derandomize=True, database=None, phases=[Phase.generate])
@given(
    seed=st.integers(0, 2**16),
    sensors=st.integers(3, 14),
    field=st.sampled_from([1e-9, 1e9]),
    length=st.sampled_from([1e9, 1e-9]),
)
def test_order_and_units_change_nothing(kind, make, seed, sensors, field, length):
    assert_invariant(kind, make, seed, sensors, field, length, 1e-7)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind not in (labelled, points)])
def test_order_and_units_do_not_change_a_hybrid_fit(kind):
    """The two kinds that are left out have the runs and nodes of `grid` and `mesh`."""
    # The stack's variables are exact copies at unrelated places, so what it learns is ill-defined.
    assert_invariant(kind, fitted_hybrid, 0, 12, 1e-9, 1e9, 2e-3 if kind is stack else 1e-5)


@pytest.mark.parametrize(
    ("kind", "make", "sensors"),  # fewer than the runs' rank, and more
    [
        *((*pair, 3) for pair in pairs([user_localized], [PhIKGP, paper_gp])),
        *((*pair, 10) for pair in pairs([PhIKGP], [paper_gp, user_gp, unfitted_hybrid])),
        (grid, user_gp, 3),
    ],
)
def test_gradients_reach_sensors_readings_and_test_points(kind, make, sensors):
    runs, x, y, test = case(kind, 1, sensors=sensors)
    ensemble, rest = kind(runs, 1.0)[0], [torch.as_tensor(part[:, 2:]) for part in (x, test)]

    def predict(x, y, test):
        x, test = (torch.cat(parts, dim=-1) for parts in zip((x, test), rest, strict=True))
        output = make(x, y, ensemble, 1e-2).eval()(test)
        return output.mean, output.variance, output.covariance_matrix

    inputs = [torch.tensor(part, requires_grad=True) for part in (x[:, :2], y, test[:, :2])]
    assert torch.autograd.gradcheck(predict, inputs, fast_mode=True)
    if kind is function:
        assert torch.autograd.gradgradcheck(predict, inputs, fast_mode=True)


@pytest.mark.parametrize(("kind", "make"), pairs([PhIKGP, unfitted_hybrid], [fitted]))
def test_the_whole_field_equals_the_prediction_at_its_nodes(kind, make):
    runs, x, y, _ = case(kind, 2)
    model = make(x, y, kind(runs, 1.0)[0], None)
    model = model if kind is function else pickle.loads(pickle.dumps(model))
    whole, at_nodes = model.predict(), model.predict(model.ensemble.nodes)
    assert whole.mean.shape == whole.stddev.shape == model.ensemble.shape
    assert_allclose(np.asarray(whole.mean).ravel(), at_nodes.mean, rtol=1e-9)
    assert_allclose(np.asarray(whole.stddev).ravel(), at_nodes.stddev, rtol=1e-7)
    assert all(text in repr(model) + repr(whole) for text in ("sensors=5", "members=8", "shape="))


@pytest.mark.parametrize(
    ("kind", "make"), pairs([PhIKGP, user_localized], [user_gp, unfitted_hybrid])
)
def test_forward_mode_and_torch_func_agree_with_reverse_mode(kind, make):
    runs, x, y, test = case(kind, 3)
    model, test = make(x, y, kind(runs, 1.0)[0], None).eval(), torch.as_tensor(test[:2])

    def moments(positions):
        output = model(torch.cat([positions, test[:, 2:]], dim=-1))
        return torch.cat([output.mean, output.variance, output.covariance_matrix[0]])

    at, step = test[:, :2].clone(), torch.randn(2, 2, dtype=torch.float64)
    found = [transform(moments)(at) for transform in (torch.func.jacfwd, torch.func.jacrev)]
    with torch.no_grad(), forward_ad.dual_level():
        along = forward_ad.unpack_dual(moments(forward_ad.make_dual(at, step))).tangent
    expected = torch.autograd.functional.jacobian(moments, at)
    torch.testing.assert_close([*found, along], [expected, expected, (expected * step).sum((1, 2))])
    assert expected.any() or kind is polygons  # whose values are constant in each cell
