"""`condition`, and what every posterior offers, against the dense formulas."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal

import dense
from gpytorch_phik import EmpiricalEnsembleKernel, HybridKernel, PhIKGP
from gpytorch_phik.ensemble import source_of
from gpytorch_phik.gp.covariances.base import Empirical, LowRank, Product, Sum
from gpytorch_phik.gp.covariances.terms import Constant, GaussianTaper
from gpytorch_phik.gp.inference.conditioning import condition
from gpytorch_phik.gp.observations.noise import StatedNoise
from gpytorch_phik.gp.observations.readings import Readings

P = dense.Problem(members=6, sensors=9, points=4)
SOURCE, BOTH, NOISE = source_of(P.ensemble), np.vstack([P.x, P.test]), np.linspace(0.01, 0.1, 9)
MEAN, RUNS = P.prior(BOTH)
OWN, TEST = Empirical(SOURCE), SOURCE.at(P.tensor(P.test))
PRIORS = {
    "runs": (OWN, RUNS),
    "scaled": (OWN.scaled(torch.tensor(3.0)), 3 * RUNS),
    "sum": (Sum(OWN, Constant(SOURCE)), RUNS + 1),
    "tapered": (
        Product(OWN, GaussianTaper(SOURCE, 0.5)),
        RUNS * np.exp(-2 * cdist(BOTH, BOTH) ** 2),
    ),
}


def readings():
    x, y, noise = (P.tensor(part) for part in (P.x, P.y, NOISE))
    return Readings.of(SOURCE, x, y, StatedNoise(noise))


@pytest.mark.parametrize("name", PRIORS)
def test_a_posterior_is_the_dense_one_and_validates_its_readings(name):
    prior, matrix = PRIORS[name]
    posterior = condition(prior, readings())
    mean, covariance = dense.condition(MEAN, matrix, P.y, NOISE)
    assert_allclose(TEST.mean + posterior.moments(TEST)[0], mean)
    assert_allclose(posterior.cross(TEST, TEST), covariance, atol=1e-12)
    system = matrix[:9, :9] + np.diag(NOISE)
    assert_allclose(posterior.log_prob(), multivariate_normal(MEAN[:9], system).logpdf(P.y))
    inverse = np.linalg.inv(system)
    expected = np.stack([inverse @ (P.y - MEAN[:9]), np.ones(9)]) / np.diag(inverse)
    assert_allclose(torch.stack(posterior.leave_one_out()), expected)


@pytest.mark.parametrize("name", PRIORS)
def test_draws_have_the_posteriors_covariance(name):
    prior, matrix = PRIORS[name]
    mean, covariance = dense.condition(MEAN, matrix, P.y, NOISE)

    def unit_vectors(width):
        return torch.eye(width).double()

    unit_vectors.count = 1
    draws = condition(prior, readings()).draw(TEST.x, unit_vectors)
    assert_allclose((draws - P.tensor(mean)).T @ (draws - P.tensor(mean)), covariance, atol=1e-9)


def test_only_a_covariance_of_low_rank_has_a_factor():
    for name, (prior, _) in PRIORS.items():
        assert (
            isinstance(prior, LowRank) == hasattr(prior, "factor") == (name in ("runs", "scaled"))
        )


@pytest.mark.parametrize("method", ["fit", "calibrate"])
def test_leaving_out_members_refuses_any_other(method):
    model = PhIKGP(P.x, P.y, P.ensemble)
    model.covar_module = HybridKernel(EmpiricalEnsembleKernel(P.ensemble))
    with pytest.raises(TypeError, match="use HybridGP"):
        getattr(model, method)()
