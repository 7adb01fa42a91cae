import numpy as np
import pytest
from scipy.optimize import approx_fprime
from scipy.stats import multivariate_normal

from solvers import kriging
from solvers.kriging import OrdinaryKriging


def sample(count=20, noise=0.0):
    rng = np.random.default_rng(0)
    x = rng.random((count, 2))
    return x, np.sin(9 * x[:, 0]) * np.cos(4 * x[:, 1]) + noise * rng.standard_normal(count)


def correlation(a, b, lengths):
    return np.exp(-0.5 * (((a[:, None] - b) / lengths) ** 2).sum(-1))


@pytest.mark.parametrize("fit_nugget", [False, True])
def test_blocked_prediction_equals_the_dense_lagrange_system(fit_nugget, monkeypatch):
    monkeypatch.setattr(kriging, "_BLOCK", 150)
    x, y = sample(noise=0.2 * fit_nugget)
    model = OrdinaryKriging(x, y, fit_nugget=fit_nugget)
    points = np.random.default_rng(1).random((30, 2))
    system = np.ones((21, 21))
    system[:20, :20] = correlation(x, x, model.lengths) + model.nugget * np.eye(20)
    system[20, 20] = 0
    right = np.vstack([correlation(x, points, model.lengths), np.ones(30)])
    weights = np.linalg.solve(system, right)
    error = model.variance * (1 + fit_nugget * model.nugget - (weights * right).sum(axis=0))
    mean, stddev = model.predict(points.reshape(5, 6, 2))
    np.testing.assert_allclose(mean, (y @ weights[:20]).reshape(5, 6), atol=1e-8)
    np.testing.assert_allclose(stddev**2, error.reshape(5, 6), atol=1e-8)


def test_no_lengths_on_a_grid_are_likelier_than_the_fit():
    x, y = sample()

    def likelihood(lengths):
        r = correlation(x, x, lengths) + 1e-7 * np.eye(20)
        mean = np.linalg.solve(r, y).sum() / np.linalg.solve(r, np.ones(20)).sum()
        variance = (y - mean) @ np.linalg.solve(r, y - mean) / 20
        return multivariate_normal.logpdf(y - mean, cov=variance * r)

    grid = np.geomspace(0.02, 5, 20)
    best = max(likelihood([a, b]) for a in grid for b in grid)
    assert likelihood(OrdinaryKriging(x, y).lengths) >= best


@pytest.mark.parametrize("logs", [[-2.0, -1.5], [-1.0, -0.5, -3.0]])
def test_the_gradient_equals_finite_differences(logs):
    x, y = sample()
    data = ((x[:, None] - x) ** 2, y)
    numerical = approx_fprime(logs, lambda p: kriging._loss(p, *data)[0], 1e-6)
    np.testing.assert_allclose(kriging._loss(np.array(logs), *data)[1], numerical, rtol=1e-3)


def test_units_do_not_matter():
    x, y = sample()
    points, units = np.random.default_rng(1).random((9, 2)), np.array([1e4, 1e-3])
    mean, stddev = OrdinaryKriging(x, y).predict(points)
    other = OrdinaryKriging(x * units + 7, 1e-9 * (y + 300)).predict(points * units + 7)
    np.testing.assert_allclose(other[0] * 1e9 - 300, mean, atol=1e-5)
    np.testing.assert_allclose(other[1] * 1e9, stddev, atol=1e-5)


def test_it_interpolates_by_default_and_finds_the_noise_on_request():
    x, y = sample()
    np.testing.assert_allclose(OrdinaryKriging(x, y).predict(x)[0], y, atol=1e-6)
    model = OrdinaryKriging(*sample(120, noise=0.1), fit_nugget=True)
    assert np.sqrt(model.nugget * model.variance) == pytest.approx(0.1, rel=0.2)


def test_equal_readings_give_a_constant():
    mean, stddev = OrdinaryKriging([[0, 0], [1, 0], [2, 0]], [4, 4, 4]).predict([0.5, 3])
    assert (mean, stddev) == (4, 0)


@pytest.mark.parametrize("y", [[1.0], [[1.0], [2.0]], [1.0, np.nan]])
def test_bad_readings_are_refused(y):
    with pytest.raises(ValueError, match="x and y must"):
        OrdinaryKriging([[0.0], [1.0]], y)
