"""A noise that belongs to the sensors: in the ELBO, and at other points."""

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.distributions import MultivariateNormal
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

from dense import Problem, UserGP, numpy
from gpytorch_phik import (
    EmpiricalEnsembleKernel,
    EnsembleLikelihood,
    PhIKWarning,
)
from unfitted import paper_gp, unfitted_hybrid

PROBLEM = Problem(sensors=6, points=6)
ENSEMBLE = PROBLEM.ensemble
X, Y, TEST = (torch.tensor(part) for part in (PROBLEM.x, PROBLEM.y, PROBLEM.test))
VARIANCES = np.array([0.01, 0.02, 0.01, 0.3, 0.01, 4.0])
MATRICES = {"noise": np.diag(VARIANCES), "noise_covariance": np.diag(VARIANCES) + 0.5}
each_kind = pytest.mark.parametrize("kind", MATRICES)
pytestmark = pytest.mark.filterwarnings("ignore:The input matches")


def errors(kind):
    return {kind: VARIANCES if kind == "noise" else MATRICES[kind]}


@each_kind
def test_the_expected_log_likelihood_is_the_closed_form_and_skips_a_missing_reading(kind, device):
    mean, covariance = PROBLEM.prior(PROBLEM.x)
    y = np.stack([PROBLEM.y, np.where(np.arange(6) == 2, np.nan, PROBLEM.y)])
    loc = torch.tensor(mean, device=device, requires_grad=True)
    normal = MultivariateNormal(loc, torch.tensor(covariance, device=device))
    likelihood = EnsembleLikelihood(ENSEMBLE.to(device), **errors(kind))
    terms = likelihood.expected_log_prob(torch.tensor(y, device=device), normal)
    for row, found in zip(y, terms.sum(-1), strict=True):
        kept = ~np.isnan(row)
        noise, spread = (matrix[np.ix_(kept, kept)] for matrix in (MATRICES[kind], covariance))
        expected = multivariate_normal(mean[kept], noise).logpdf(row[kept])
        assert_allclose(numpy(found), expected - np.trace(np.linalg.solve(noise, spread)) / 2)
        (slope,) = torch.autograd.grad(found, loc, retain_graph=True)
        assert_allclose(numpy(slope)[kept], np.linalg.solve(noise, (row - mean)[kept]))
    assert terms[1, 2] == 0


@each_kind
def test_a_minibatch_cannot_take_the_sensors_noise(kind):
    normal = MultivariateNormal(Y[:3], torch.eye(3).double())
    with pytest.raises(ValueError, match="6 entries, but there are 3"):
        EnsembleLikelihood(ENSEMBLE, **errors(kind)).eval().expected_log_prob(Y[:3], normal)


def test_independent_draws_are_refused_for_correlated_errors():
    with pytest.raises(ValueError, match="cannot keep the correlations"):
        EnsembleLikelihood(ENSEMBLE, **errors("noise_covariance"))(Y)


def user_gp(x, y, ensemble, kernel=None, **options):
    return UserGP(x, y, EnsembleLikelihood(ensemble, **options), ensemble, kernel)


def added(model, x):
    normal = model.eval()(x)
    return numpy(model.likelihood(normal).covariance_matrix - normal.covariance_matrix)


@each_kind
@pytest.mark.parametrize("make", [paper_gp, unfitted_hybrid, user_gp])
def test_the_sensors_noise_is_added_at_the_sensors_alone(make, kind):
    model = make(X, Y, ENSEMBLE, **errors(kind))
    assert_allclose(added(model, X.clone()), MATRICES[kind], atol=1e-12)
    for elsewhere in (TEST, TEST[:5], X.flip(0)):
        with pytest.raises(ValueError, match="points are others"):
            added(model, elsewhere)


@each_kind
def test_a_distribution_that_has_lost_its_points_gets_a_warning(kind):
    kernel = EmpiricalEnsembleKernel(ENSEMBLE) + gpytorch.kernels.RBFKernel().double()
    with pytest.warns(PhIKWarning, match="taken to be the sensors"):
        assert_allclose(
            added(user_gp(X, Y, ENSEMBLE, kernel, **errors(kind)), X), MATRICES[kind], atol=1e-12
        )
