"""A source and a covariance, added as docs/architecture.md says, work in every model."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal

from dense import UserGP, condition, default_correction, numpy
from gpytorch_phik import (
    EnsembleLikelihood,
    HybridKernel,
    PhIKGP,
    cross_validate,
    plots,
    select_sensors,
)
from test_docs import ROOT, code_of

NODES = np.arange(50)[:, None] / 49
X, Y = np.array([[0.1], [0.4], [0.8]]), np.array([0.5, -1.0, 0.2])
BOTH = np.vstack([X, NODES])


@pytest.fixture
def page():
    names = {}
    exec(code_of(ROOT / "docs" / "architecture.md"), names)
    amplitudes = numpy(names["source_of"](names["ensemble"]).amplitudes)
    members = np.cos(np.pi * np.arange(6) * BOTH) @ amplitudes.T
    return names, members.mean(1), np.cov(members)


def test_the_source_is_a_prior_like_any_other(page):
    names, mean, covariance = page
    model = PhIKGP(X, Y, names["ensemble"], 0.01, paper=True)
    mean, covariance = condition(mean, covariance, Y, 0.01)
    assert_allclose(model.predict().mean, mean)
    assert_allclose(model.predict().stddev ** 2, np.diag(covariance))
    chosen = select_sensors(model, 1, criterion="variance")
    assert_allclose(chosen, NODES[[np.diag(covariance).argmax()]])
    assert_allclose(model.calibrate().float().predict().mean, mean, atol=1e-4)


@pytest.mark.parametrize("hybrid", [False, True])
def test_the_covariance_serves_a_users_model_and_a_hybrid(page, hybrid):
    names, mean, runs = page
    ensemble, distance = names["ensemble"], cdist(BOTH, BOTH)
    kernel, prior = names["TaperedKernel"](ensemble), runs * np.maximum(1 - distance / 0.5, 0)
    assert_allclose(names["model"].predict().mean, condition(mean, prior, Y, 0.01)[0])
    if hybrid:
        kernel = HybridKernel(kernel)
        prior = prior + 0.1 * np.diag(runs)[3:].mean() * default_correction(distance)
    x, y, test = map(torch.tensor, (X, Y, NODES))
    output = UserGP(x, y, EnsembleLikelihood(ensemble, 0.01), ensemble, kernel).eval()(test)
    mean, covariance = condition(mean, prior, Y, 0.01)
    assert_allclose(numpy(output.mean), mean)
    assert_allclose(numpy(output.covariance_matrix), covariance, atol=1e-10)


def test_the_kernel_takes_a_batch_of_lengths(page):
    names, _, runs = page
    kernel, lengths = names["TaperedKernel"](names["ensemble"], batch_shape=[3]), [0.2, 0.5, 0.9]
    kernel.length = torch.tensor(lengths, dtype=torch.float64)
    expected = [runs * np.maximum(1 - cdist(BOTH, BOTH) / length, 0) for length in lengths]
    assert_allclose(numpy(kernel(torch.tensor(BOTH)).to_dense()), expected, atol=1e-12)


def test_a_new_model_gets_every_answer_from_the_base(page):
    names, mean, runs = page
    model = names["TaperedGP"](X, Y, names["ensemble"], 0.01).fit()
    priors = [runs * np.maximum(1 - cdist(BOTH, BOTH) / length, 0) for length in (0.1, 0.3, 1.0)]
    normals = [multivariate_normal(mean[:3], k[:3, :3] + 0.01 * np.eye(3)) for k in priors]
    prior = priors[np.argmax([normal.logpdf(Y) for normal in normals])]
    expected, covariance = condition(mean, prior, Y, 0.01)
    assert_allclose(model.predict().mean, expected)
    assert_allclose(model.weighted_sum(np.ones(50)).variance, covariance.sum())
    assert_allclose(
        model.sample(4000, seed=0).mean(0), expected, atol=0.1 * covariance.max() ** 0.5
    )
    precision = np.linalg.inv(prior[:3, :3] + 0.01 * np.eye(3))
    assert_allclose(cross_validate(model).errors, precision @ (Y - mean[:3]) / np.diag(precision))
    assert_allclose(select_sensors(model, 1)[0], NODES[np.diag(covariance).argmax()])
    assert_allclose(plots.plot_reconstruction(model)[0].lines[0].get_ydata(), expected)
