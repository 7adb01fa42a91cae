"""A batch in a user's own ExactGP shares its work, and each element is as it would be alone."""

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel
from numpy.testing import assert_allclose
from torch.testing import assert_close

from dense import Problem, UserGP, condition, numpy
from gpytorch_phik import (
    EmpiricalEnsembleKernel,
    Ensemble,
    EnsembleLikelihood,
    EnsembleMean,
    HybridKernel,
    LocalizedEnsembleKernel,
    OutOfDomainError,
    PhIKGP,
)
from unfitted import paper_gp


def localized(ensemble):
    kernel = LocalizedEnsembleKernel(ensemble)
    kernel.fitted = True
    return kernel


KERNELS = {
    "empirical": EmpiricalEnsembleKernel,
    "localized": localized,
    "hybrid": lambda ensemble: HybridKernel(localized(ensemble), offset=True),
    "scaled": lambda ensemble: ScaleKernel(EmpiricalEnsembleKernel(ensemble)),
}


def model_of(p, x, y, kernel="empirical", noise=0.01):
    likelihood = EnsembleLikelihood(p.ensemble, noise)
    return UserGP(x, y, likelihood, p.ensemble, KERNELS[kernel](p.ensemble)).to(y).eval()


def batch_of(p, layout):
    """Sensors (2, 3, N, d), readings (2, 3, N) and noises (2, 3, 1), in NumPy."""
    rng = np.random.default_rng(1)
    x, y = np.tile(p.x, (2, 3, 1, 1)), p.y + 0.1 * rng.normal(size=(2, 3, len(p.y)))
    noise = np.full((2, 3, 1), 0.01)
    if layout == "gaps":
        y[rng.uniform(size=y.shape) < 0.2] = np.nan
    if layout == "own sensors":
        x = rng.uniform(size=x.shape)
    if layout == "one sensor moved":
        x[1, 2, 3] = 0.5
    if layout == "sensors by row":
        x[1] = rng.uniform(size=p.x.shape)
    if layout == "own noise":
        noise = 10 ** rng.uniform(-5, 1, size=noise.shape)
    return x, y, noise


LAYOUTS = ["repeated", "gaps", "own sensors", "one sensor moved", "sensors by row", "own noise"]


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.twins(kernel="hybrid", layout="gaps")
@pytest.mark.twins(kernel="empirical")
@pytest.mark.twins(layout="sensors by row")
def test_each_element_has_the_dense_posterior_of_its_own_readings(kernel, layout, device):
    p = Problem(device=device)
    x, y, noise = batch_of(p, layout)
    model = model_of(p, p.tensor(x), p.tensor(y), kernel, p.tensor(noise))
    found = model(p.tensor(p.test))
    for index in np.ndindex(2, 3):
        read = ~np.isnan(y[index])
        prior = model.forward(p.tensor(np.vstack([x[index][read], p.test])))
        mean, covariance = condition(
            numpy(prior.mean), numpy(prior.covariance_matrix), y[index][read], noise[index]
        )
        assert_allclose(numpy(found.mean[index]), mean, rtol=1e-8)
        assert_allclose(numpy(found.variance[index]), np.diag(covariance), rtol=1e-6)
        assert_allclose(numpy(found.covariance_matrix[index]), covariance, atol=1e-9)


def test_test_points_that_differ_in_one_place_are_not_taken_for_shared(device):
    p = Problem(device=device)
    test = np.tile(p.test, (3, 1, 1))
    test[2, 7] = 0.25
    model = model_of(p, p.tensor(p.x), p.tensor(p.y))
    for normal in (model(p.tensor(test)), paper_gp(p.x, p.y, p.ensemble, 0.01).eval()(test)):
        for points, mean in zip(test, normal.mean, strict=True):
            assert_allclose(numpy(mean), p.posterior(0.01, points)[0])


def test_repeated_test_points_keep_their_batch_and_get_samples_of_their_own():
    p = Problem()
    normal = PhIKGP(p.x, p.y, p.ensemble, 0.01).eval()(np.tile(p.test, (3, 1, 1)))
    samples = normal.sample()
    assert normal.mean.shape == normal.variance.shape == samples.shape == (3, 15)
    assert not torch.allclose(samples[0], samples[1])


@pytest.mark.parametrize("layout", ["repeated", "gaps", "own sensors"])
@pytest.mark.parametrize("wrap", [lambda kernel: kernel, HybridKernel, lambda k: k + RBFKernel()])
def test_the_runs_are_read_once_at_test_points_that_the_batch_shares(wrap, layout):
    p, counts = Problem(points=200), []

    def runs(x):
        counts.append(x.shape[:-1].numel())
        return torch.sin(x.sum(-1, keepdim=True) * torch.arange(1, 13))

    ensemble = Ensemble.from_function(runs, points=p.test)
    x, y, _ = map(p.tensor, batch_of(p, layout))
    kernel = wrap(EmpiricalEnsembleKernel(ensemble)).double()
    counts.clear()
    with torch.no_grad():
        model = UserGP(x, y, EnsembleLikelihood(ensemble, 1.0), ensemble, kernel).eval()
        assert model(p.tensor(p.test)).variance.shape == (2, 3, 200)
    assert 200 <= max(counts) <= 208


@pytest.mark.parametrize("kernel", ["empirical", "hybrid"])
@pytest.mark.parametrize("which", ["sensors", "test points"])
def test_inputs_that_are_equal_in_value_each_get_their_own_gradient(which, kernel):
    p = Problem(sensors=3, points=2)
    y = p.tensor(p.y + np.array([[0.0], [0.3]]))
    x, test = (p.tensor(part).repeat(2, 1, 1) for part in (p.x, p.test))

    def moments(varied):
        sensors, points = (varied, test) if which == "sensors" else (x, varied)
        normal = model_of(p, sensors, y, kernel)(points)
        return normal.mean, normal.variance

    assert torch.autograd.gradcheck(moments, (x if which == "sensors" else test).requires_grad_())


def test_noises_that_are_equal_in_value_each_get_their_own_gradient():
    p = Problem(sensors=3, points=2)
    x, y = p.tensor(p.x).expand(2, -1, -1), p.tensor(p.y + np.array([[0.0], [0.3]]))

    def results(noise):
        model = model_of(p, x, y, noise=noise)
        with gpytorch.settings.detach_test_caches(False):
            mean = model(p.tensor(p.test)).mean
        return mean, model.likelihood(model.forward(x)).log_prob(y)

    assert torch.autograd.gradcheck(results, p.tensor(np.full((2, 1), 0.1)).requires_grad_())


def test_a_point_outside_is_numbered_as_it_was_given():
    p = Problem()
    x = torch.rand(3, 6, 2).double()
    x[:, 2:] = x[0, 2:].clone()
    x[:, 4] = 7.0
    with pytest.raises(OutOfDomainError, match="in row 4"):
        EnsembleMean(p.ensemble).eval()(x)


@pytest.mark.filterwarnings("ignore:The readings contradict")
@pytest.mark.parametrize("sensors", [8, 30])
@pytest.mark.parametrize("noise", [1e-3, 0.0])
def test_a_noise_for_each_element_gives_what_each_has_alone(noise, sensors, device):
    """Zero noise and a repeated sensor are beyond a Cholesky factor, and take the SVD."""
    p = Problem(sensors=sensors, device=device)
    x, y = np.vstack([p.x, p.x[:1]]), np.append(p.y, p.y[0] + 0.01)
    noises = np.array([[noise], [1.0], [1e-4]])
    together = PhIKGP(x, y, p.ensemble, noises).predict(p.test)
    alone = [PhIKGP(x, y, p.ensemble, each).predict(p.test) for each in noises]
    for mean, stddev, expected in zip(together.mean, together.stddev, alone, strict=True):
        assert_close(mean, expected.mean, rtol=1e-8, atol=0)
        assert_close(stddev, expected.stddev, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("kernel", ["empirical", "hybrid"])
def test_all_the_nodes_give_what_they_give_in_another_order(kernel, device):
    p = Problem(device=device)
    x, y, _ = map(p.tensor, batch_of(p, "gaps"))
    model, nodes = model_of(p, x, y, kernel), p.ensemble.nodes
    found, expected = model(nodes), model(nodes.flip(0))
    assert_allclose(numpy(found.mean), numpy(expected.mean.flip(-1)))
    assert_allclose(numpy(found.variance), numpy(expected.variance.flip(-1)))
    assert_allclose(numpy(found.covariance_matrix.diagonal(0, -1, -2)), numpy(found.variance))


def test_all_the_nodes_are_refused_if_one_is_masked():
    p = Problem()
    p.values[:, 0, 0] = np.nan
    ensemble = Ensemble.from_grid(p.values, p.axes)
    with pytest.raises(OutOfDomainError, match="masked"):
        PhIKGP(p.x, p.y, ensemble).eval()(ensemble.nodes)
