"""The solvers behind the published benchmark, against closed forms."""

import numpy as np
from numpy.testing import assert_allclose

from solvers import elliptic

X, Y = np.meshgrid(*[np.linspace(0, 1, 65)] * 2, indexing="ij")
U = np.sin(np.pi * X) * np.sin(2 * np.pi * Y)


def test_poisson_gives_a_sine_back():
    assert_allclose(elliptic.poisson(-5 * np.pi**2 * U), U, atol=1e-3)


def test_darcy_gives_a_sine_back_under_a_sloping_coefficient():
    source = 5 * np.pi**2 * (1 + X) * U - np.pi * np.cos(np.pi * X) * np.sin(2 * np.pi * Y)
    assert_allclose(elliptic.darcy(1 + X, source), U, atol=1e-3)


def test_the_random_field_has_the_published_spectrum():
    fields = elliptic.random_fields(300, 128, np.random.default_rng(0))
    mode = 2**0.5 / 128 * np.cos(np.pi * 2 * (np.arange(128) + 0.5) / 128)
    assert_allclose(fields.mean((1, 2)), 0, atol=1e-14)
    assert_allclose((fields @ mode).sum(1).std(), 384 / (4 * np.pi**2 + 9), rtol=0.1)
