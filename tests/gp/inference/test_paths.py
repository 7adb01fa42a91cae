"""Samples from random features, beside the covariance that they stand for."""

import gpytorch
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from dense import Problem, smooth_runs
from gpytorch_phik import Ensemble, HybridGP
from gpytorch_phik.gp.covariances import random_features
from gpytorch_phik.gp.inference import dense as dense_posterior
from unfitted import unfitted_hybrid

P, DRAWS = Problem(members=12, sensors=10, points=8), 6000
NEAR = np.vstack([P.test, P.test[:3] + 0.02, P.x[:1]]).clip(0, 1)
KERNELS = gpytorch.kernels


@pytest.fixture(autouse=True)
def _always_by_paths(monkeypatch):
    monkeypatch.setattr(dense_posterior, "MOST_JOINT", 0)


def assert_distributed(model, x, tolerance=0.08):
    draws, exact = model.sample(DRAWS, x, seed=0), model.eval()(torch.as_tensor(x))
    z = ((draws - exact.mean) / exact.stddev).detach()
    correlation = exact.covariance_matrix / torch.outer(exact.stddev, exact.stddev)
    assert z.mean(0).abs().max() < 0.06
    assert_allclose(z.T @ z / DRAWS, correlation.detach(), atol=tolerance)
    assert float(z.pow(4).mean()) == pytest.approx(3, abs=0.8)


@pytest.mark.slow
@pytest.mark.parametrize("term", range(9))
def test_each_learned_term_is_drawn_with_its_covariance(term):
    model = HybridGP(None, None, P.ensemble, offset=False)
    kernel, model.covar_module.correction_scale = model.covar_module.kernel, 1e-11
    kernel.fitted, kernel.weights = True, torch.eye(9).double()[term, None]
    assert_distributed(model, NEAR)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"solver": "local"},
        {"localization": None, "rho": True, "shaped": True},
        {"localization": 0.3},
        {
            "correction": KERNELS.ScaleKernel(KERNELS.MaternKernel(0.5, active_dims=[1]))
            + KERNELS.RBFKernel()
        },
    ],
)
def test_posterior_draws_have_the_exact_covariance(options):
    model = unfitted_hybrid(P.x, P.y, P.ensemble, 1e-3, **options)
    model.covar_module.kernel.fitted = True
    assert_distributed(model, NEAR)


@pytest.mark.slow
def test_variables_of_a_stack_keep_their_own_corrections():
    stack = Ensemble.stack({"u": P.ensemble, "v": Ensemble.from_grid(1e6 * P.values**2, P.axes)})
    model = HybridGP(stack.inputs("u", P.x), P.y, stack, 1e-2)
    model.covar_module.kernel.fitted, model.covar_module.correction_scale = True, 1.0
    assert_distributed(model, torch.cat([stack.inputs(name, NEAR[:5]) for name in "uv"]))


@pytest.mark.parametrize("noise", [0.0, 1e-2])
def test_a_large_field_is_one_function_through_the_readings(noise):
    axes = [np.linspace(0, 1, 150)] * 2
    runs = smooth_runs(9, axes, np.random.default_rng(0))
    runs[:, :20, :20] = np.nan
    ensemble, index = Ensemble.from_grid(runs[1:], axes), np.arange(5000, 22500, 700)
    model = unfitted_hybrid(ensemble.nodes[index], runs[0].ravel()[index], ensemble, noise)
    whole = model.sample(2, seed=1)
    assert whole.shape == (2, 150, 150) and whole.isnan().sum() == 800
    part = model.sample(2, ensemble.nodes[index + 1], seed=1)
    assert_allclose(whole.flatten(1)[:, index + 1], part, atol=1e-3 if noise else 1e-9)
    missed = (whole.flatten(1)[:, index].numpy() - runs[0].ravel()[index]).std()
    assert missed == pytest.approx(noise**0.5, rel=0.5, abs=1e-8)


def test_a_kernel_without_a_spectrum_is_sampled_jointly_or_refused():
    model = unfitted_hybrid(P.x, P.y, P.ensemble, 1e-3, correction=KERNELS.RQKernel())
    assert_distributed(model, NEAR)
    with pytest.raises(MemoryError, match="spectrum, unknown for RQKernel"):
        model.sample(1, np.random.default_rng(0).uniform(size=(50_000, 2)))


def test_the_quick_cosine_of_float32_draws_is_numpys():
    turns = torch.cat([torch.linspace(-2, 2, 4001), 1e4 + torch.arange(64) / 64]).float()
    expected = np.cos(2 * np.pi * turns.double().numpy())
    assert_allclose(random_features._cosine(turns), expected, rtol=0, atol=2e-5)
