"""Leave-one-sensor-out validation, against refits without each sensor."""

import numpy as np
import pytest
import scipy.stats
import torch

from dense import Problem, numpy
from gpytorch_phik import Ensemble, PhIKGP
from gpytorch_phik.validation import cross_validate
from unfitted import paper_gp, unfitted_hybrid

pytestmark = pytest.mark.filterwarnings("ignore:The readings contradict")


def refits(make, x, y, noise):
    """Errors and their standard deviations from one model for each sensor left out."""
    noise = np.broadcast_to(noise, y.shape)
    errors, stddev = np.full((2, len(y)), np.nan)
    for i in np.flatnonzero(~np.isnan(y)):
        rest = ~np.isnan(y) & (np.arange(len(y)) != i)
        p = make(x[rest], y[rest], noise[rest]).predict(x[i : i + 1])
        errors[i], stddev[i] = y[i] - float(p.mean), np.sqrt(float(p.variance) + noise[i])
    return errors, stddev


@pytest.mark.parametrize("missing", [False, True])
@pytest.mark.parametrize("sensors", [6, 10, 16])
@pytest.mark.parametrize("kind", [paper_gp, unfitted_hybrid])
@pytest.mark.twins(sensors=16, missing=True)
def test_closed_form_equals_refits(kind, sensors, missing, device):
    problem = Problem(members=10, sensors=sensors, device=device)
    x, y, noise = problem.x, problem.y, np.linspace(1e-3, 1e-2, sensors)
    if missing:
        y[[1, 4]] = np.nan
    report = cross_validate(kind(x, y, problem.ensemble, noise))
    errors, stddev = refits(lambda x, y, noise: kind(x, y, problem.ensemble, noise), x, y, noise)
    np.testing.assert_allclose(numpy(report.errors), errors, rtol=1e-6)
    np.testing.assert_allclose(numpy(report.stddev), stddev, rtol=1e-6)
    np.testing.assert_allclose(numpy(report.z_scores), errors / stddev, rtol=1e-6)
    errors, stddev = errors[~np.isnan(y)], stddev[~np.isnan(y)]
    assert float(report.rmse) == pytest.approx(np.sqrt(np.mean(errors**2)))
    assert float(report.coverage) == pytest.approx(np.mean(np.abs(errors) <= 1.96 * stddev))
    expected = scipy.stats.norm.logpdf(errors, scale=stddev).mean()
    assert float(report.log_score) == pytest.approx(expected)


@pytest.mark.parametrize("sensors", [6, 9, 10, 11, 16])
@pytest.mark.twins(sensors=10)
def test_errors_equal_refits_at_zero_noise(sensors, device):
    problem = Problem(members=10, sensors=sensors, device=device)

    def make(x, y, noise):
        return paper_gp(x, y, problem.ensemble, noise)

    errors, _ = refits(make, problem.x, problem.y, 0.0)
    report = cross_validate(make(problem.x, problem.y, 0.0))
    np.testing.assert_allclose(numpy(report.errors), errors, rtol=1e-5)


def test_a_stack_has_one_rmse_for_each_variable_with_sensors(device):
    problem = Problem(device=device)
    big = Ensemble.from_grid(1e4 * problem.values**2, problem.axes).to(device)
    stack = Ensemble.stack({"u": problem.ensemble, "big": big, "unread": big})
    variable = np.arange(8) % 2
    x, y = np.column_stack([problem.x, variable]), np.where(variable, 1e4 * problem.y**2, problem.y)
    report = cross_validate(paper_gp(x, y, stack, {"u": 1e-2, "big": 1e6, "unread": 0}))
    noise = np.where(variable, 1e6, 1e-2)
    errors, stddev = refits(lambda x, y, noise: paper_gp(x, y, stack, noise), x, y, noise)
    np.testing.assert_allclose(numpy(report.z_scores), errors / stddev, rtol=1e-7)
    expected = {"u": np.sqrt(np.mean(errors[::2] ** 2)), "big": np.sqrt(np.mean(errors[1::2] ** 2))}
    assert {name: float(value) for name, value in report.rmse.items()} == pytest.approx(expected)
    assert "big: " in repr(report)


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("kind", ["plain", "calibrated", "hybrid"])
@pytest.mark.twins(kind="hybrid", gaps=False)
@pytest.mark.twins(kind="calibrated", gaps=True)
def test_a_batch_equals_its_elements(kind, gaps, device):
    problem = Problem(members=60, sensors=20, device=device)
    y = np.tile(problem.y, (2, 2, 1))
    y[0, 1, 7] += 10
    if gaps:
        y[1, 0, :3] = y[1, 1] = np.nan

    def validate(y):
        model = (unfitted_hybrid if kind == "hybrid" else paper_gp)(
            problem.x, y, problem.ensemble, 1e-3
        )
        return cross_validate(model.calibrate() if kind == "calibrated" else model)

    report = validate(y)
    assert report.suspect == [[None, 7], [None, None]] and "1 of 4" in repr(report)
    assert bool(report.coverage[1, 1].isnan()) == gaps
    for index in [(0, 0), (0, 1), (1, 0)]:
        one = validate(y[index])
        for name in ("errors", "stddev", "rmse", "coverage", "log_score"):
            found = getattr(report, name)[index]
            torch.testing.assert_close(found, getattr(one, name), equal_nan=True)


def test_calibration_keeps_the_errors_and_mends_their_coverage(device):
    problem = Problem(members=10, sensors=40, device=device)
    model = paper_gp(problem.x, problem.y, problem.ensemble, 1e-6)
    before, after = cross_validate(model), cross_validate(model.calibrate())
    torch.testing.assert_close(after.errors, before.errors)
    assert before.coverage < 0.5 and after.coverage > 0.85 and after.log_score > before.log_score


def draws(problem, count, noise):
    """Readings that follow the model exactly."""
    mean, covariance = problem.prior(problem.x)
    total = covariance + noise * np.eye(len(mean))
    return mean, np.random.default_rng(1).multivariate_normal(0 * mean, total, count)


@pytest.mark.slow
@pytest.mark.parametrize("too_narrow", [1, 30])
@pytest.mark.parametrize("sensors", [5, 20, 100])
@pytest.mark.no_twins
def test_false_alarms_stay_rare_for_any_number_of_sensors_and_any_scale(
    sensors, too_narrow, device
):
    problem = Problem(sensors=sensors, device=device)
    mean, anomalies = draws(problem, 4000, 1e-2)
    report = cross_validate(
        paper_gp(problem.x, mean + too_narrow * anomalies, problem.ensemble, 1e-2)
    )
    assert np.mean([one is not None for one in report.suspect]) < 0.015  # 1% and three sigma
    if too_narrow == 1:
        assert float(report.coverage.mean()) == pytest.approx(0.95, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("too_narrow", [1, 30])
@pytest.mark.no_twins
def test_the_faulty_sensor_is_named_and_not_its_neighbour(too_narrow, device):
    problem = Problem(members=100, sensors=25, device=device)
    problem.x[4] = 0.99 * problem.x[3]
    mean, anomalies = draws(problem, 500, 1e-3)
    anomalies[:, 3] += 1.0
    report = cross_validate(
        paper_gp(problem.x, mean + too_narrow * anomalies, problem.ensemble, 1e-3)
    )
    assert (report.z_scores[:, 4].abs() > 5).all()  # the neighbour looks bad too
    assert set(report.suspect) <= {3, None} and report.suspect.count(3) > 475


def test_two_sensors_that_only_contradict_each_other_are_not_told_apart(device):
    problem = Problem(members=100, sensors=10, device=device)
    problem.x[4], problem.y[4] = problem.x[3], problem.y[3] + 0.01
    report = cross_validate(paper_gp(problem.x, problem.y, problem.ensemble, 1e-8))
    assert (report.z_scores[3:5].abs() > 50).all() and report.suspect is None


def test_one_reading_is_predicted_by_the_prior(device):
    problem = Problem(sensors=1, device=device)
    report = cross_validate(PhIKGP(problem.x, problem.y + 100, problem.ensemble.to(torch.float32)))
    expected = problem.y + 100 - problem.prior(problem.x)[0]
    np.testing.assert_allclose(numpy(report.errors), expected, rtol=1e-6)
    assert report.suspect is None


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="at least one reading"):
        cross_validate(PhIKGP(None, None, Problem().ensemble))
    with pytest.raises(TypeError, match="PhIKGP or a HybridGP"):
        cross_validate(Problem().ensemble)
