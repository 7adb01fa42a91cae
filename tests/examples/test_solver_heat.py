from itertools import combinations

import numpy as np
import pytest
from scipy.optimize import brentq

from solvers import heat
from solvers.heat import Setup, Sphere


def error(a, b):
    return np.linalg.norm(a - b) / np.linalg.norm(b)


def uniform(x):
    return np.full(x.shape[1:], 3.0)


def test_the_paper_mesh_has_the_stated_size_and_the_sensors_as_nodes():
    sphere = heat.sphere(heat.PAPER)
    assert sphere.nodes.shape == (12_978, 3)
    assert np.linalg.norm(sphere.nodes - heat.SENSORS[:, None], axis=-1).min(axis=1).max() < 1e-12
    assert len(sphere.inner) == 12_978 // 9


@pytest.mark.parametrize("setup", [heat.QUICK, heat.PAPER])
def test_linear_cells_use_every_node_and_tile_the_shell(setup):
    sphere = heat.sphere(setup)
    assert len(np.unique(sphere.cells)) == len(sphere.nodes)
    corners = sphere.nodes[sphere.cells]
    volumes = abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / 6
    assert volumes.min() > 0.2 * volumes.mean()
    assert volumes.sum() == pytest.approx(4 / 3 * np.pi * 56, rel=0.16 / setup.divisions**2)
    faces = np.sort(sphere.cells[:, list(combinations(range(4), 3))]).reshape(-1, 3)
    faces, counts = np.unique(faces, axis=0, return_counts=True)
    assert counts.max() == 2
    radii = np.linalg.norm(sphere.nodes[faces[counts == 1]], axis=-1)
    np.testing.assert_allclose(abs(radii - 3), 1)


def test_the_nonlinear_steady_state_converges_to_its_closed_form():
    errors = []
    for divisions, layers in [(2, 1), (4, 2)]:
        sphere = Sphere(Setup(divisions, layers, steps=8, duration=400), flux=uniform)
        potential = 48 * (0.5 - 1 / np.linalg.norm(sphere.nodes, axis=1))  # 2 u + 0.15 u^2
        exact = (np.sqrt(4 + 0.6 * potential) - 2) / 0.3
        errors.append(error(sphere.solve(lambda u: 2 + 0.3 * u), exact))
    assert errors[1] < min(3e-3, errors[0] / 7)  # third order would give 8


def test_the_linear_transient_matches_its_series():
    sphere = Sphere(Setup(3, 3, steps=40, duration=1), flux=uniform)
    r = np.linalg.norm(sphere.nodes, axis=1)
    exact = 12 * (r - 2)  # r u at steady state; its modes are sin(k (r - 2)) with tan 2k = 4k
    for n in range(6):
        k = brentq(lambda z: np.tan(z) - 2 * z, n * np.pi + 0.1, n * np.pi + 1.57) / 2
        weight = 12 * (np.sin(2 * k) / k**2 - 2 * np.cos(2 * k) / k) / (1 - np.sin(4 * k) / (4 * k))
        exact -= weight * np.sin(k * (r - 2)) * np.exp(-2 * k**2)
    assert error(sphere.solve(lambda u: 2.0), exact / r) < 2e-3


def test_time_stepping_is_second_order():
    a, b, c = (Sphere(Setup(2, 1, n, 1.0)).solve(lambda u: 2 + 0.3 * u) for n in (20, 40, 80))
    assert 3.3 < error(a, b) / error(b, c) < 5


def test_the_heat_put_in_is_stored_until_it_reaches_the_inner_sphere():
    sphere = Sphere(Setup(3, 3, steps=5, duration=0.02))
    mass, _, load = sphere.system
    over_theta = 48 - 4 * np.pi**2  # the integral of theta^2 (pi - theta)^2 sin(theta)
    assert load.sum() == pytest.approx(16 * over_theta * np.pi**5 / 30, rel=1e-3)
    assert load @ sphere.nodes[:, 1] > 0
    stored = (mass @ sphere.solve(lambda u: 2 + 0.3 * u)).sum()
    assert stored == pytest.approx(0.02 * load.sum(), rel=1e-4)


def test_members_are_numbered_cold_inside_and_never_the_truth(tmp_path):
    members = heat.members(3, heat.QUICK, folder=tmp_path)
    truth = heat.truth(heat.QUICK, folder=tmp_path)
    np.testing.assert_array_equal(heat.members(1, heat.QUICK, start=2, folder=None), members[2:])
    assert not members[:, heat.sphere(heat.QUICK).inner].any()
    assert min(error(member, truth) for member in members) > 0.1
    assert error(members[0], members[1]) > 1e-3


def test_a_negative_conductivity_is_refused():
    with pytest.raises(ValueError, match="conductivity must be positive"):
        heat.sphere(heat.QUICK).solve(lambda u: u - 1)
