from types import SimpleNamespace

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator
from scipy.linalg import expm
from scipy.spatial.distance import cdist

from solvers import finite_volumes, random_field, transport
from solvers.transport import Setup


def error(a, b):
    return np.linalg.norm(a - b) / np.linalg.norm(b)


def medium(shape):
    return transport.upscale(transport.log_conductivity(np.random.default_rng(0)), shape)


def flow(shape):
    spacing = 256 / shape[0]
    velocity = finite_volumes.darcy_flux(np.exp(medium(shape)), spacing, 8.0)
    return velocity, finite_volumes.transport_operator(velocity, spacing, 3.0, (5.0, 0.5))


@pytest.mark.parametrize("length", [1.0, 5.0])
def test_the_random_field_has_exactly_the_exponential_covariance(length):
    torus = random_field._embedding((6, 4), length)[0]
    columns = []  # a draw is linear in its noise, so unit impulses give the covariance's factor
    for index in range(np.prod(torus)):
        impulse = np.eye(1, np.prod(torus), index)
        noise = SimpleNamespace(standard_normal=impulse.reshape)
        columns.append(random_field.exponential_field((6, 4), length, noise).ravel())
    points = np.argwhere(np.ones((6, 4)))
    expected = np.exp(-cdist(points, points) / length)
    np.testing.assert_allclose(np.transpose(columns) @ columns, expected, atol=1e-12)


def test_log_conductivity_has_the_stated_moments():
    rng = np.random.default_rng(0)
    z = np.array([transport.log_conductivity(rng) for _ in range(20)]) - np.log(300)
    moments = z.mean(), z.var(), (z[:, 3:, 4:] * z[:, :-3, :-4]).mean()
    assert moments == pytest.approx((0, 2, 2 / np.e), abs=0.07)


def test_layers_conduct_in_series_and_in_parallel():
    k = np.random.default_rng(0).lognormal(size=8)
    across = finite_volumes.darcy_flux(np.tile(k[:, None], 5), 2.0, 3.0)[0]
    along = finite_volumes.darcy_flux(np.tile(k, (5, 1)), 2.0, 3.0)[0]
    np.testing.assert_allclose(across, 3 / (2 / k).sum())
    np.testing.assert_allclose(along, np.tile(3 * k / 10, (6, 1)))


def test_water_is_conserved_in_every_cell():
    (qx, qy), _ = flow((64, 32))
    assert abs(np.diff(qx, axis=0) + np.diff(qy, axis=1)).max() < 1e-10 * qx.mean()


def test_solute_leaves_through_the_two_ends_only_and_uniform_solute_stays_so():
    (qx, _), operator = flow((64, 32))
    loss = np.asarray(operator.sum(axis=0)).reshape(64, 32)
    np.testing.assert_allclose(loss[1:-1], 0, atol=1e-10)
    np.testing.assert_allclose(loss[-1], qx[-1] / 4, atol=1e-10)
    assert (loss[0] > 0).all()
    np.testing.assert_allclose(operator @ np.ones(2048) * (np.arange(2048) >= 32), 0, atol=1e-9)


@pytest.mark.parametrize("source", [50.0, 10.0])
def test_a_uniform_medium_converges_to_the_gaussian_plume_and_its_image(source):
    setup = Setup(head_drop=1.0, source=(source, 64.0))
    v, diffusion = 300 / 256 / 0.317, 2.16 / 0.317 ** (1 / 3)
    dx, dy = diffusion + 5 * v, diffusion + 0.5 * v
    errors = []
    for shape in [(64, 32), (128, 64), (256, 128)]:
        x, y = transport.nodes(shape).T
        plume, image = (np.exp(-((x - s - 8 * v) ** 2) / (32 * dx)) for s in (source, -source))
        along = plume - np.exp(-v * source / dx) * image  # 0 at x = 0
        exact = along * np.exp(-((y - 64) ** 2) / (32 * dy)) / (32 * np.pi * np.sqrt(dx * dy))
        c = transport.solve(np.full(shape, np.log(300)), setup._replace(steps=shape[1] // 4))
        errors.append(error(c.ravel(), exact))
    assert errors[2] < 2e-3
    assert errors[0] > 3 * errors[1] > 9 * errors[2]


def test_time_stepping_is_second_order_against_the_matrix_exponential():
    _, operator = flow((16, 8))
    initial = finite_volumes.point_source((16, 8), 16.0, (50, 64))
    exact = (expm(-8 * operator.toarray()) @ initial.ravel()).reshape(16, 8)
    a, b = (error(finite_volumes.evolve(operator, initial, 8, n), exact) for n in (16, 32))
    assert a / b == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize("shape", [transport.FINE, transport.COARSE])
def test_the_injection_has_the_same_mass_and_centre_on_both_grids(shape):
    spacing = 256 / shape[0]
    mass = finite_volumes.point_source(shape, spacing, (50, 64)).ravel() * spacing**2
    np.testing.assert_allclose([mass.sum(), *mass @ transport.nodes(shape)], [1, 50, 64])


def test_a_pair_shares_its_draw_and_no_other_run_does(tmp_path):
    (fine,), (coarse,) = transport.pairs(1, folder=tmp_path)
    truth = transport.truths(1, folder=tmp_path)[0]
    assert error(coarse, transport.upscale(fine)) < 0.15
    assert error(transport.coarse_runs(1, folder=tmp_path)[0], coarse) > 0.2
    assert error(truth, fine) > 0.2
    assert fine.min() > -1e-6 * fine.max()
    assert fine.sum() == pytest.approx(1, abs=0.01)


def test_extended_runs_cover_the_domain_and_vanish_at_the_inflow():
    run = np.random.default_rng(0).random(transport.COARSE)
    values, axes = transport.with_boundary(run[None])
    field = RegularGridInterpolator(axes, values[0])
    assert not field(transport.inflow_nodes()).any()
    np.testing.assert_allclose(field(transport.nodes(transport.COARSE)), run.ravel())
    assert field([256, 128]) == run[-1, -1]


def test_bad_grids_and_sources_are_refused():
    with pytest.raises(ValueError, match="square cells"):
        transport.solve(np.zeros((32, 32)))
    with pytest.raises(ValueError, match="inside the domain"):
        transport.solve(np.zeros((16, 8)), Setup(source=(300, 64)))
