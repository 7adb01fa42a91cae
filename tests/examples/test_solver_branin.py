import numpy as np
import pytest

from solvers import branin


def test_truth_is_the_known_minimum_plus_the_tilt_at_the_three_minima():
    x = (np.array([[-np.pi, 12.275], [np.pi, 2.275], [3 * np.pi, 2.475]]) + np.array([5, 0])) / 15
    np.testing.assert_allclose(branin.truth(x), 0.397887 + 5 * x[:, 0], atol=1e-6)


def test_a_member_follows_the_printed_series_at_its_node():
    xi = np.random.default_rng(0).standard_normal((3, 12))[2]
    x, y = branin.nodes().reshape(41, 41, 2)[31, 7]
    assert (x, y) == pytest.approx((31 / 40, 7 / 40))
    at = np.pi * np.array([x, y] * 3)
    b = np.sin(at * [1.5, 2.5, 3.5, 4.5, 5.5, 6.5]) / [3, 5, 7, 9, 11, 13] @ xi[:6]
    q = np.cos(at * [0.5, 1.5, 2.5, 3.5, 4.5, 5.5]) / [1, 3, 5, 7, 9, 11] @ xi[6:]
    b, q = 5.1 / (4 * np.pi**2) * (0.9 + 0.2 / np.pi * b), 5 * (1 + 0.6 / np.pi * q)
    s = 15 * x - 5
    expected = (15 * y - b * s**2 + 5 * s / np.pi - 6) ** 2 + (10 - 1.25 / np.pi) * np.cos(s)
    member = branin.members(3, np.random.default_rng(0))[2]
    assert member[31, 7] == pytest.approx(expected + 20 + q * x)


def test_the_members_mean_is_18_percent_from_the_truth():
    truth = branin.truth(branin.nodes())
    mean = branin.members(100, np.random.default_rng(0)).mean(axis=0).ravel()
    assert np.linalg.norm(mean - truth) / np.linalg.norm(truth) == pytest.approx(0.18, abs=0.01)
