"""A record with gaps: each time's result is that of the time alone, from no matrix for each."""

import numpy as np
import pytest
import torch
from gpytorch.mlls import ExactMarginalLogLikelihood
from numpy.testing import assert_allclose
from torch.utils._python_dispatch import TorchDispatchMode

from dense import Problem, UserGP, numpy
from gpytorch_phik import (
    EmpiricalEnsembleKernel,
    EnsembleLikelihood,
    HybridKernel,
    LocalizedEnsembleKernel,
    PhIKGP,
    cross_validate,
)
from unfitted import paper_gp, unfitted_hybrid

MODELS = {
    "phik": paper_gp,
    "calibrated": lambda *args, **options: paper_gp(*args, **options).calibrate(),
    "hybrid": unfitted_hybrid,
}
LARGE = Problem(members=20, sensors=100)  # shared, so that its localization is learned once


def record(problem, times, share):
    rng = np.random.default_rng(0)
    y = problem.y + 0.3 * rng.normal(size=(times, len(problem.y)))
    gaps = rng.uniform(size=y.shape) < share
    gaps[0], gaps[2:5] = False, gaps[1]
    gaps[:, :2] = False
    return np.where(gaps, np.nan, y)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The readings contradict")  # noisy, and said to be exact
@pytest.mark.parametrize("share", [0.1, 0.8])
@pytest.mark.parametrize("noise", [None, 0.05, 0.0, "correlated"])
@pytest.mark.parametrize(("name", "members"), [*((name, 12) for name in MODELS), ("phik", 40)])
@pytest.mark.twins(name="calibrated", noise=None)
@pytest.mark.twins(name="calibrated", noise="correlated", share=0.8)
@pytest.mark.twins(name="hybrid", noise=0.05)
@pytest.mark.twins(members=40, noise=0.05, share=0.8)
def test_each_time_is_predicted_and_validated_as_if_alone(device, name, members, noise, share):
    problem = Problem(members=members, sensors=20, device=device)
    y = record(problem, 9, share)
    correlated = {"noise_covariance": 0.05 * np.eye(20) + 0.02}
    options = correlated if noise == "correlated" else {"noise": noise}
    model = MODELS[name](problem.x, y, problem.ensemble, **options)
    moving = np.stack([np.roll(problem.test, time, 0)[:4] for time in range(9)])
    field, apart, report = model.predict(), model.predict(moving), cross_validate(model)
    joint = model.eval()(problem.tensor(problem.test)).covariance_matrix
    for time in (0, 3, 7):
        alone = MODELS[name](problem.x, y[time], problem.ensemble, **options)
        for found, expected in (field, alone.predict()), (apart, alone.predict(moving[time])):
            assert_allclose(numpy(found.mean[time]), numpy(expected.mean), atol=1e-6)
            assert_allclose(numpy(found.variance[time]), numpy(expected.variance), 1e-6, 1e-9)
        expected = alone.eval()(problem.tensor(problem.test)).covariance_matrix
        assert_allclose(numpy(joint[time]), numpy(expected), 1e-6, 1e-9)
        assert_allclose(numpy(report.errors[time]), numpy(cross_validate(alone).errors), 1e-5, 1e-6)


@pytest.mark.parametrize("name", MODELS)
def test_samples_have_each_times_mean_and_spread(name):
    problem = Problem(sensors=12)
    model = MODELS[name](problem.x, record(problem, 7, 0.4), problem.ensemble, 0.05)
    samples, expected = model.sample(4000, problem.test, seed=0), model.predict(problem.test)
    assert ((samples.mean(0) - expected.mean).abs() < 0.08 * expected.stddev).all()
    assert_allclose(samples.std(0), expected.stddev, rtol=0.06)


@pytest.mark.parametrize("hybrid", [False, True])
def test_a_users_model_has_the_likelihood_and_gradients_of_the_times_alone(device, hybrid):
    problem = Problem(sensors=14, device=device)
    x, y, ensemble = *map(problem.tensor, (problem.x, record(problem, 8, 0.3))), problem.ensemble
    kernel, likelihood = EmpiricalEnsembleKernel(ensemble), EnsembleLikelihood(ensemble)
    kernel = HybridKernel(kernel) if hybrid else kernel

    def loss_and_gradients(parts):
        models = [UserGP(x, part, likelihood, ensemble, kernel) for part in parts]
        terms = [ExactMarginalLogLikelihood(likelihood, m)(m(x), m.train_targets) for m in models]
        loss = sum(term.sum() for term in terms)
        return loss, *torch.autograd.grad(loss, list(models[0].parameters()))

    for found, expected in zip(loss_and_gradients([y]), loss_and_gradients(y), strict=True):
        assert_allclose(numpy(found), numpy(expected), 1e-8, 1e-10)


class LargestTensor(TorchDispatchMode):
    size = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        for part in result if isinstance(result, tuple | list) else [result]:
            if torch.is_tensor(part):
                self.size = max(self.size, part.untyped_storage().nbytes() // 8)
        return result


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.05, 0.9])
@pytest.mark.parametrize("name", MODELS)
def test_no_tensor_holds_a_matrix_of_the_sensors_for_each_time(name, share):
    problem, y = LARGE, record(LARGE, 800, share)
    LocalizedEnsembleKernel(problem.ensemble).fit()  # learning a localization reads no record
    with LargestTensor() as largest:
        model = MODELS[name](problem.x, y, problem.ensemble).fit()
        model.predict(), model.sample(1), cross_validate(model)
    assert largest.size < 800 * 100 * 100 / 4


def test_each_times_faults_are_those_of_the_time_alone():
    problem = Problem(sensors=25)
    y = record(problem, 11, 0.2)
    y[[2, 9], [0, 1]] += 20
    found = PhIKGP(problem.x, y, problem.ensemble, 0.09, robust=True).fit().discounted
    assert found[2, 0] and found[9, 1]
    for time in (0, 2, 9, 10):
        alone = PhIKGP(problem.x, y[time], problem.ensemble, 0.09, robust=True).fit()
        assert torch.equal(found[time], alone.discounted)


@pytest.mark.parametrize("batch_of", ["inputs", "modules"])
def test_a_users_batch_that_repeats_one_prior_shares_its_factorisation(batch_of):
    problem = Problem(sensors=60)
    x, y, ensemble = *map(problem.tensor, (problem.x, record(problem, 100, 0.1))), problem.ensemble
    kernel = EmpiricalEnsembleKernel(ensemble, batch_shape=[100] * (batch_of == "modules"))
    kernel, likelihood = HybridKernel(kernel), EnsembleLikelihood(ensemble)
    inputs = x.expand(100, -1, -1) if batch_of == "inputs" else x
    model = UserGP(inputs, y, likelihood, ensemble, kernel)
    with LargestTensor() as largest:
        found = ExactMarginalLogLikelihood(likelihood, model)(model(inputs), y)
        found.sum().backward()
    assert largest.size < 100 * 60 * 60 / 4
    alone = UserGP(x, y[7], likelihood, ensemble, HybridKernel(EmpiricalEnsembleKernel(ensemble)))
    expected = ExactMarginalLogLikelihood(likelihood, alone)(alone(x), y[7])
    assert_allclose(numpy(found[7]), numpy(expected))
