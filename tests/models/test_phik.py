import warnings

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from dense import Problem, held_out_errors, numpy, smooth_runs
from gpytorch_phik import Ensemble, PhIKGP, PhIKWarning
from unfitted import paper_gp


def model_of(problem, noise=None):
    return paper_gp(problem.x, problem.y, problem.ensemble, noise)


@pytest.mark.parametrize("noise", [1e-3, np.linspace(0, 0.1, 8), 0.0])
def test_the_whole_field_is_the_dense_posterior(device, noise):
    problem = Problem(device=device)
    prediction = model_of(problem, noise).predict()
    mean, covariance = problem.posterior(noise, numpy(problem.ensemble.nodes))
    assert prediction.mean.shape == (13, 9) and not prediction.mean.requires_grad
    assert_allclose(numpy(prediction.mean).ravel(), mean, rtol=1e-7)
    assert_allclose(numpy(prediction.variance).ravel(), np.diag(covariance), rtol=1e-6)


def test_duplicate_exact_sensors_are_averaged(device):
    problem = Problem(device=device)
    x, y = np.vstack([problem.x, problem.x[:2]]), np.r_[problem.y, problem.y[:2] + 0.2]
    problem.y[:2] += 0.1
    with pytest.warns(PhIKWarning, match="noise is large enough"):
        got = paper_gp(x, y, problem.ensemble, 0.0).predict(problem.test)
    mean, covariance = problem.posterior(0.0)
    assert_allclose(numpy(got.mean), mean, rtol=1e-7)
    assert_allclose(numpy(got.variance), np.diag(covariance), rtol=1e-6)


@pytest.mark.parametrize(
    ("x", "y"), [([], []), (None, None), (np.zeros((0, 2)), np.zeros(0)), ([[9.0, 9.0]], [np.nan])]
)
def test_without_readings_the_prior_remains(x, y):
    problem = Problem()
    prediction = paper_gp(x, y, problem.ensemble).fit().predict()
    assert_allclose(prediction.mean, problem.values.mean(0))
    assert_allclose(prediction.stddev, problem.values.std(0, ddof=1))


def test_a_missing_reading_is_as_if_its_sensor_were_absent(device):
    problem = Problem(sensors=12, device=device)
    y = np.ma.array(problem.y, mask=np.arange(12) % 4 == 0)
    got = PhIKGP(problem.x, y, problem.ensemble).predict()
    expected = PhIKGP(problem.x[~y.mask], y.compressed(), problem.ensemble).predict()
    torch.testing.assert_close((got.mean, got.stddev), (expected.mean, expected.stddev))


def test_fit_leaves_a_given_noise_alone():
    model = model_of(Problem(), 0.25)
    assert model.fit() is model and model.likelihood.noise.tolist() == [0.25]


def test_fit_finds_a_tiny_noise_for_a_truth_in_the_members_span():
    problem = Problem(members=6, sensors=12)
    weights = np.array([0.5, -0.3, 0.4, 0.2, 0.1, 0.1])
    problem.y = problem.members_at(problem.x) @ weights
    mean = model_of(problem).fit().predict().mean
    assert_allclose(mean, np.tensordot(weights, problem.values, 1), atol=1e-6)


def test_fit_finds_the_size_of_real_noise():
    problem = Problem(members=60, sensors=400)
    problem.y += np.random.default_rng(1).normal(0, 0.5, 400)
    with pytest.warns(PhIKWarning, match="contradict"):
        model_of(problem).predict()
    assert 0.25 / 4 < model_of(problem).fit().likelihood.noise.item() < 0.25 * 4


@pytest.mark.parametrize("sensors", [8, 40])
def test_whole_field_samples_have_the_posterior_moments(device, sensors):
    problem = Problem(sensors=sensors, device=device)
    generator = torch.Generator(device).manual_seed(0)
    samples = numpy(model_of(problem, 0.02).sample(20_000, generator=generator))
    mean, covariance = problem.posterior(0.02, numpy(problem.ensemble.nodes))
    assert samples.shape == (20_000, 13, 9)
    assert_allclose(samples.mean(0).ravel(), mean, atol=0.04 * covariance.max() ** 0.5)
    assert_allclose(np.cov(samples.reshape(20_000, -1).T), covariance, atol=0.05 * covariance.max())


@pytest.mark.parametrize("noise", [None, 0.0])
def test_a_boundary_value_that_all_members_share_is_kept(device, noise):
    problem = Problem(sensors=12, device=device)
    problem.values[:, 0] = 0.1
    ensemble = Ensemble.from_grid(problem.values, problem.axes).to(device)
    x, y = np.vstack([problem.x, [0.0, 0.4]]), np.r_[problem.y, 0.1]
    model = PhIKGP(x, y, ensemble, noise).fit()
    assert (model.predict().mean[0] == 0.1).all() and (model.predict().stddev[0] == 0).all()
    assert (model.sample(3)[:, 0] == 0.1).all()


@pytest.mark.parametrize("count", [6, 30])
def test_calibration_is_leaving_out_each_member_in_turn(device, count):
    problem = Problem(members=15, device=device)
    members, nodes = problem.values.reshape(15, -1), numpy(problem.ensemble.nodes)
    sensors = np.random.default_rng(0).choice(len(nodes), count, replace=False)
    noise, covariance = 0.02 * members.var(0, ddof=1).mean(), np.cov(members.T)
    spread = (held_out_errors(members, sensors, noise) ** 2).mean(0)
    system = covariance[np.ix_(sensors, sensors)] + noise * np.eye(count)
    through = (np.linalg.solve(system, covariance[sensors]) ** 2).sum(0)

    def factors(y):
        """The variance's factors on the members' errors and on the noise that passes through."""
        model = paper_gp(nodes[sensors], y, problem.ensemble)
        before, after = model.predict(), model.calibrate().predict()
        variance, both = numpy(after.variance).ravel(), np.column_stack([spread, through])
        torch.testing.assert_close(before.mean, after.mean, rtol=1e-12, atol=0)
        assert_allclose(numpy(model.eval()(nodes).variance), variance)
        found = np.linalg.lstsq(both, variance, rcond=None)[0]
        assert_allclose(both @ found, variance, rtol=1e-8)
        return found

    narrowing, inferred = factors(members.mean(0)[sensors])
    assert 0 < narrowing < 1 + 1e-8 and 0 < inferred < noise

    # Readings that predict one another worse than the members do inflate it by that ratio.
    y = members.mean(0)[sensors] + 2 * (problem.truth.ravel() - members.mean(0))[sensors]
    found, expected = np.empty(count), np.empty(count)
    for i, node in enumerate(sensors):
        rest = np.delete(sensors, i)
        expected[i] = (held_out_errors(members, rest, noise)[:, node] ** 2).mean()
        found[i] = held_out_errors(np.vstack([_at(sensors, y, members), members]), rest, noise)[
            0, node
        ]
    ratio = np.mean(found**2 / (expected + 0.01 * expected.mean())) * (1 + 2 / count)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PhIKWarning)
        assert ratio > 1
        assert_allclose(factors(y)[0], ratio, rtol=1e-8)


def _at(sensors, y, members):
    field = np.zeros(members.shape[1])
    field[sensors] = y
    return field


def test_calibrated_error_bars_cover_truths_with_noisy_readings():
    rng, axes = np.random.default_rng(0), [np.linspace(0, 1, 15)] * 2
    runs = smooth_runs(230, axes, rng, modes=60)
    ensemble, truths = Ensemble.from_grid(runs[:30], axes), runs[30:].reshape(200, -1)
    sensors = rng.choice(225, 40, replace=False)
    y = truths[:, sensors] + rng.normal(0, 0.2, (200, 40))
    prediction = PhIKGP(ensemble.nodes[sensors], y, ensemble, 0.04).predict()
    z = (numpy(prediction.mean).reshape(200, -1) - truths) / numpy(prediction.stddev).reshape(
        200, -1
    )
    assert 0.93 < np.mean(np.abs(z) < 1.96) < 0.98


def test_calibration_is_part_of_the_state():
    problem = Problem()
    calibrated, fresh = model_of(problem).calibrate(), model_of(problem)
    fresh.load_state_dict(calibrated.state_dict())
    assert torch.equal(fresh.predict().stddev, calibrated.predict().stddev)


def test_a_biased_ensemble_gets_one_warning_that_points_to_the_hybrid():
    problem = Problem(sensors=30)
    problem.y += 20
    model = model_of(problem)
    with pytest.warns(PhIKWarning, match="HybridGP") as caught:
        model.predict()
        model.fit().calibrate().predict()
    assert len(caught) == 1 and caught[0].filename == __file__
