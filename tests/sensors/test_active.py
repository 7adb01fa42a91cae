"""The active-learning loop, and what it keeps when it is stopped."""

import numpy as np
import pytest
import torch
from scipy.interpolate import RegularGridInterpolator

from dense import Problem, numpy
from gpytorch_phik import Ensemble, PhIKGP
from gpytorch_phik.sensors import ActiveLearner, select_sensors
from unfitted import paper_gp, unfitted_hybrid

pytestmark = pytest.mark.filterwarnings("ignore:The readings contradict")


@pytest.fixture
def problem(device):
    problem = Problem(sensors=3, device=device)
    truth = RegularGridInterpolator(problem.axes, problem.truth)
    problem.measure = lambda x: truth(numpy(x))
    problem.model = paper_gp(problem.x, problem.y, problem.ensemble)
    return problem


def failing(fn, call, error):
    """`fn`, except that one call raises `error` or, if that is no exception, returns it."""
    calls = []

    def wrapped(x, **options):
        calls.append(x)
        if len(calls) != call:
            return fn(x, **options)
        if isinstance(error, BaseException):
            raise error
        return error

    wrapped.calls = calls
    return wrapped


def record(learner):
    return [(step.position.tolist(), *step[1:]) for step in learner.history]


def test_the_loop_is_the_papers_algorithm(problem):
    def error(model):
        return float(np.abs(numpy(model.predict().mean) - problem.truth).max())

    learner = ActiveLearner(problem.model, problem.measure, score=error)
    result, model, nodes = learner.run(budget=12), problem.model, problem.ensemble.nodes
    assert [step.sensors for step in learner.history] == list(range(4, 13))
    for step in learner.history:
        taken = (nodes[:, None] == model.train_inputs[0]).all(-1).any(-1)
        x = nodes[model.predict().stddev.flatten().masked_fill(taken, 0).argmax()]
        model = model.get_fantasy_model(x[None], problem.measure(x)).fit()
        field = numpy(model.predict().stddev)
        assert torch.equal(step.position, x)
        expected = problem.measure(x)[0], field.max(), np.sqrt(np.mean(field**2)), error(model)
        assert (step.reading, *step[3:]) == pytest.approx(expected)
    assert result is learner.model
    assert torch.allclose(result.predict().mean, model.predict().mean)


@pytest.mark.parametrize("kind", [PhIKGP, unfitted_hybrid])
@pytest.mark.twins(kind=PhIKGP)
def test_the_callers_model_is_unchanged(problem, kind):
    model = kind(problem.x, problem.y, problem.ensemble)
    before = model.predict()
    learned = ActiveLearner(model, problem.measure).run(budget=4, progress=False)
    assert learned.likelihood.noise != model.likelihood.noise
    assert model.training and len(model.train_targets) == 3
    assert torch.equal(model.predict().stddev, before.stddev)


@pytest.mark.parametrize("criterion", ["variance", "integrated_variance"])
def test_without_refits_the_loop_is_a_batch(problem, criterion):
    model = paper_gp(None, None, problem.ensemble)
    options = {"criterion": criterion, "min_spacing": 0.2, "cost": lambda x: 1 + x[:, 0]}
    learned = ActiveLearner(model, problem.measure, refit=False, **options).run(7)
    assert torch.equal(learned.train_inputs[0], select_sensors(model, 7, **options))


def test_a_tolerance_stops_at_the_first_step_that_meets_it(problem):
    model = paper_gp(problem.x, problem.y, problem.ensemble, noise=1e-6)
    learner = ActiveLearner(model, problem.measure)
    learner.run(budget=40, tolerance=0.05)
    *_, before, last = learner.history
    assert last.max_stddev <= 0.05 < before.max_stddev
    learner.run(tolerance=0.05)
    assert learner.history[-1] is last


@pytest.mark.parametrize(
    "error", [OSError("offline"), KeyboardInterrupt(), None, "3", [1, 2], np.inf, 1j, True]
)
@pytest.mark.twins(error=np.inf)
def test_a_failed_measurement_loses_nothing_and_the_loop_resumes(problem, error):
    whole = ActiveLearner(problem.model, problem.measure)
    whole.run(8)
    learner = ActiveLearner(problem.model, failing(problem.measure, 3, error))
    with pytest.raises(type(error) if isinstance(error, BaseException) else ValueError):
        learner.run(8)
    assert record(learner) == record(whole)[:2] and len(learner.model.train_targets) == 5
    learner.run(8)
    assert record(learner) == record(whole)


@pytest.mark.parametrize("error", [RuntimeError("failed"), KeyboardInterrupt()])
@pytest.mark.parametrize("stage", ["fit", "score"])
@pytest.mark.no_twins
def test_a_reading_outlives_a_failure_after_it(problem, monkeypatch, error, stage):
    whole = ActiveLearner(problem.model, problem.measure, score=repr)
    whole.run(7)
    measure = failing(problem.measure, 0, None)
    learner = ActiveLearner(problem.model, measure, score=repr)
    if stage == "fit":
        monkeypatch.setattr(PhIKGP, "fit", failing(PhIKGP.fit, 2, error))
    else:
        learner.score = failing(repr, 2, error)
    with pytest.raises(type(error)):
        learner.run(7)
    assert learner.history[1].reading == learner.model.train_targets[4] == whole.history[1].reading
    assert learner.history[1].max_stddev is None
    learner.run(7)
    assert record(learner) == record(whole) and len(measure.calls) == 4


def test_nan_is_a_missing_reading_whose_place_is_not_tried_again(problem):
    learner = ActiveLearner(problem.model, failing(problem.measure, 1, np.nan))
    model = learner.run(6)
    first, second, _ = learner.history
    assert np.isnan(first.reading) and not torch.equal(first.position, second.position)
    assert first.max_stddev == pytest.approx(float(problem.model.predict().stddev.max()))
    assert model.predict().mean.isfinite().all()


def test_noise_for_each_sensor_and_calibration_carry_on(problem):
    model = paper_gp(problem.x, problem.y, problem.ensemble, [1e-3, 2e-3, 3e-3]).calibrate()
    with pytest.raises(ValueError, match="pass noise="):
        ActiveLearner(model, problem.measure)
    learned = ActiveLearner(model, problem.measure, noise=lambda x: 1 + x[:, 0]).run(5)
    expected = [1e-3, 2e-3, 3e-3, *numpy(1 + learned.train_inputs[0][3:, 0])]
    assert numpy(learned.likelihood.noise) == pytest.approx(expected)
    assert "calibrated" in repr(learned)


def test_a_stack_reports_each_variable_in_its_own_scale(problem):
    def largest(scale):
        other = Ensemble.from_grid(scale * problem.values**2, problem.axes).to(problem.device)
        stack = Ensemble.stack({"u": problem.ensemble, "v": other})
        learner = ActiveLearner(PhIKGP(None, None, stack), lambda x: stack.mean(x), refit=False)
        learner.run(4)
        return [step.max_stddev for step in learner.history]

    assert largest(1e6) == pytest.approx(largest(1.0))


def test_bad_arguments_are_refused_before_any_reading(problem):
    learner = ActiveLearner(problem.model, failing(problem.measure, 1, OSError()))
    for limits, message in [
        ({}, "a budget, a tolerance or both"),
        ({"budget": 2}, "pass budget=5"),
        ({"budget": 5.5}, "whole number"),
        ({"tolerance": 0}, "positive standard deviation"),
    ]:
        with pytest.raises(ValueError, match=message):
            learner.run(**limits)
    with pytest.raises(TypeError, match=r"PhIKGP\(None, None, ensemble\)"):
        ActiveLearner(problem.ensemble, problem.measure)
    with pytest.raises(TypeError, match="measure must be a function"):
        ActiveLearner(problem.model, problem.truth)
    with pytest.raises(ValueError, match="this one learns it"):
        ActiveLearner(problem.model, problem.measure, noise=0.1)
    with pytest.raises(ValueError, match="a batch"):
        ActiveLearner(PhIKGP(problem.x, [problem.y] * 2, problem.ensemble), problem.measure)
