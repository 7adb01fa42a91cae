"""The obvious call is right: models fit themselves, and their error bars are honest."""

import copy
import warnings
from concurrent.futures import ThreadPoolExecutor

import gpytorch
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch.testing import assert_close

from dense import Problem, UserGP, held_out_errors, numpy
from gpytorch_phik import (
    Ensemble,
    EnsembleLikelihood,
    HybridGP,
    MultilevelEnsemble,
    PhIKGP,
    StationGP,
    cross_validate,
    select_sensors,
)
from gpytorch_phik.models.base import Model
from unfitted import as_built

LINE, WAVES = np.linspace(0, 1, 120), np.arange(120)[:, None]
SOME, MIDDLE = np.arange(3, 120, 6), torch.tensor([[0.5]]).double()


def draw(count, seed):
    """Fields with more modes than there are runs."""
    modes = np.cos(np.pi * WAVES * LINE) / (2 + WAVES)
    return 3 * np.random.default_rng(seed).normal(size=(count, 120)) @ modes


def on_line(runs):
    return Ensemble.from_grid(runs, [LINE])


ENSEMBLE, TRUTHS = on_line(draw(20, 0)), draw(60, 1)


def coverage(prediction, truths):
    return np.mean(np.abs(numpy(prediction.mean) - truths) <= 1.96 * numpy(prediction.stddev))


def build(kind, **options):
    y = TRUTHS[:6, SOME] if kind is StationGP else TRUTHS[0, SOME]
    return kind(LINE[SOME], y, ENSEMBLE, **options)


def hyperparameters(model):
    return [parameter.detach().clone() for parameter in model.parameters()]


# Fitting unasked

QUESTIONS = {
    "predict": lambda model, _: model.predict(),
    "sample": lambda model, _: model.sample(),
    "sum": lambda model, _: model.weighted_sum(LINE),
    "validate": lambda model, _: cross_validate(model),
    "select": lambda model, _: select_sensors(model, 1),
    "save": lambda model, folder: model.save(folder / "model"),
}


@pytest.mark.parametrize(
    ("kind", "question"),
    [
        *((PhIKGP, question) for question in QUESTIONS.values()),
        (HybridGP, lambda model, _: model.eval()(LINE)),
        (HybridGP, lambda model, _: torch.func.grad(lambda x: model.eval()(x).mean[0])(MIDDLE)),
        (StationGP, lambda model, _: model.fill()),
    ],
    ids=[*QUESTIONS, "call", "derivative", "fill"],
)
def test_a_model_fits_itself_once_at_its_first_question(kind, question, tmp_path, monkeypatch):
    model, expected = build(kind), build(kind).fit()
    question(model, tmp_path)
    assert_close(hyperparameters(model), hyperparameters(expected))
    monkeypatch.setattr(kind, "fit", None)
    assert_close(model.predict().stddev, expected.predict().stddev)


def trained(model):
    loss = -gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)(
        model(*model.train_inputs), model.train_targets
    )
    loss.backward()
    torch.optim.SGD(model.parameters(), lr=0.01).step()


def assigned(model):
    model.likelihood.relative_noise = model.likelihood.relative_noise.detach()


@pytest.mark.parametrize("kind", [PhIKGP, HybridGP])
@pytest.mark.parametrize("touch", [trained, assigned, as_built])
def test_a_hyperparameter_that_was_set_trained_or_loaded_stays(kind, touch):
    model = build(kind)
    touch(model)
    before = hyperparameters(model)
    model.predict()
    assert_close(hyperparameters(model), before, rtol=0, atol=0)


def test_a_copy_or_a_cast_is_no_change_of_a_hyperparameter():
    found = copy.deepcopy(build(PhIKGP)).float().predict().stddev
    assert_close(found.double(), build(PhIKGP).predict().stddev, rtol=1e-3, atol=0)


@pytest.mark.parametrize("options", [{}, {"noise": 1e-4}, {"paper": True}])
def test_a_saved_model_predicts_with_what_it_stored(options, tmp_path, monkeypatch):
    model = build(PhIKGP, **options)
    model.save(tmp_path / "model")
    loaded, expected = PhIKGP.load(tmp_path / "model"), model.predict().stddev
    with monkeypatch.context() as patch:
        patch.setattr(PhIKGP, "fit", None)
        assert torch.equal(loaded.predict().stddev, expected)
    assert torch.equal(loaded.fit().predict().stddev, model.fit().predict().stddev)


@pytest.mark.parametrize("kind", [PhIKGP, HybridGP, StationGP])
def test_an_interrupted_fit_leaves_the_model_as_it_was(kind, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    model = as_built(build(kind))
    before = model.predict()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Model, "_checked_posterior", interrupt)  # the last step of each fit
        model.fit()
    after = model.predict()
    assert_close((after.mean, after.stddev), (before.mean, before.stddev))
    assert not torch.allclose(model.fit().predict().stddev, before.stddev)


def test_a_broken_sensor_is_discounted_unasked():
    y = TRUTHS[0, SOME] + 50 * (SOME[5] == SOME)
    model = PhIKGP(LINE[SOME], y, ENSEMBLE, robust=True)
    assert np.abs(numpy(model.predict().mean) - TRUTHS[0]).max() < 5
    assert model.discounted.nonzero().tolist() == [[5]]


# Error bars


def damped_levels():
    many, few = draw(200, 2), draw(10, 3)
    return MultilevelEnsemble(on_line(0.5 * many), [(on_line(few), on_line(0.5 * few))])


@pytest.mark.parametrize("step", [15, 6, 2])  # fewer sensors than runs, as many, and more
@pytest.mark.parametrize("noise", [None, 1e-6])
@pytest.mark.parametrize("ensemble", [ENSEMBLE, ENSEMBLE.truncate(rank=8), damped_levels()])
def test_the_default_covers_truths_like_its_runs_and_beats_their_mean(ensemble, noise, step):
    found = PhIKGP(LINE[::step], TRUTHS[:, ::step], ensemble, noise).predict()
    assert 0.9 < coverage(found, TRUTHS) < 0.995
    assert np.std(numpy(found.mean) - TRUTHS) < 0.65 * np.std(TRUTHS)


def test_a_hybrid_covers_them_too():
    found = HybridGP(LINE[::2], TRUTHS[:20, ::2], ENSEMBLE).predict(LINE[1::2])
    assert 0.9 < coverage(found, TRUTHS[:20, 1::2]) < 0.995


@pytest.mark.parametrize("count", [5, 30])  # the short formula of the variance, and the long one
def test_a_stated_noise_gets_the_floor_under_which_members_are_rebuilt_best(count, device):
    problem = Problem(members=15, device=device)
    members, nodes = problem.values.reshape(15, -1), numpy(problem.ensemble.nodes)
    sensors = np.random.default_rng(0).choice(len(nodes), count, replace=False)
    mean, covariance, noise = members.mean(0), np.cov(members.T), 1e-4
    floors = covariance.diagonal().mean() * 10 ** np.arange(-12, 2.5, 0.5)
    errors = np.array([(held_out_errors(members, sensors, f) ** 2).sum() for f in floors])
    total = noise + floors[errors <= 1.001 * errors.min()][0]

    y = problem.truth.ravel()[sensors]
    found = PhIKGP(nodes[sensors], y, problem.ensemble, noise).predict()
    system = covariance[np.ix_(sensors, sensors)] + total * np.eye(count)
    gain = np.linalg.solve(system, covariance[sensors])
    assert_allclose(numpy(found.mean).ravel(), mean + (y - mean[sensors]) @ gain, rtol=1e-7)
    spread = (held_out_errors(members, sensors, total) ** 2).mean(0)
    parts, variance = np.c_[spread, noise * (gain**2).sum(0)], numpy(found.variance).ravel()
    factors = np.linalg.lstsq(parts, variance, rcond=None)[0]
    assert_allclose(parts @ factors, variance, rtol=1e-7)
    assert factors[0] < factors[1] + 1e-4 and factors[1] > 1 - 1e-4


def test_quiet_readings_narrow_the_error_bars_only_if_the_members_bear_that_out():
    rng, sensors = np.random.default_rng(0), SOME[::4]
    rain = draw(200, 4) * rng.lognormal(0, 1, (200, 1))
    plumes = np.exp(-(((LINE - rng.uniform(0.1, 0.9, (200, 1))) / 0.03) ** 2))
    ratios = []
    for fields in (rain, plumes):
        found = PhIKGP(LINE[sensors], fields[100:, sensors], on_line(fields[:100])).predict()
        assert 0.9 < coverage(found, fields[100:]) < 0.99
        widths = numpy(found.stddev).mean(1)
        ratios.append(widths.min() / np.quantile(widths, 0.8))
    assert ratios[0] < 0.4 and ratios[1] > 0.6  # the loud ones are inflated


def slow_record(count, seed):
    states = draw(count, seed)
    for t in range(1, count):
        states[t] = 0.95 * states[t - 1] + np.sqrt(1 - 0.95**2) * states[t]
    return states


def test_a_record_of_past_states_does_not_flatter_itself():
    record, truths = slow_record(80, 5), TRUTHS
    shuffled = np.random.default_rng(0).permutation(record)  # which hides the neighbours
    in_order, hidden = (
        coverage(PhIKGP(LINE[::40], truths[:, ::40], on_line(runs)).predict(), truths)
        for runs in (record, shuffled)
    )
    assert 0.9 < in_order < 0.99 and hidden < in_order - 0.01


@pytest.mark.filterwarnings("ignore:The readings contradict")
def test_a_member_of_a_record_is_rebuilt_without_its_neighbours():
    record, sensors, noise = slow_record(30, 6), SOME[::3], 0.1
    anomalies = record - record.mean(0)
    features = anomalies / np.sqrt(28)  # as for the covariance of all members but one
    model = PhIKGP(LINE[sensors], TRUTHS[0, sensors], on_line(record), noise, paper=True)
    variance = numpy(model.calibrate().predict().variance)

    def parts(margin):
        errors = []
        for m in range(30):
            rest = np.abs(np.arange(30) - m) > margin
            others = features[rest] - features[rest].mean(0)
            system = others[:, sensors].T @ others[:, sensors] + noise * np.eye(len(sensors))
            own = record[m] - record[rest].mean(0)
            errors.append(
                own - own[sensors] @ np.linalg.solve(system, others[:, sensors].T @ others)
            )
        covariance = np.cov(record.T)
        system = covariance[np.ix_(sensors, sensors)] + noise * np.eye(len(sensors))
        through = (np.linalg.solve(system, covariance[sensors]) ** 2).sum(0)
        return np.c_[np.mean(np.square(errors), 0), through]

    misfits = [np.linalg.lstsq(parts(margin), variance, rcond=None)[1][0] for margin in range(4)]
    assert misfits[0] > 1e-3 and min(misfits) < 1e-16


def test_sensors_are_selected_for_a_batch_of_readings():
    batch = PhIKGP(LINE[SOME], TRUTHS[:3, SOME], ENSEMBLE)
    chosen, alpha = select_sensors(batch, 2), batch.likelihood.relative_noise.detach()
    single = build(PhIKGP, paper=True)
    single.likelihood.relative_noise = alpha
    assert torch.equal(chosen, select_sensors(single, 2))


@pytest.mark.filterwarnings("error")
def test_a_large_batch_of_sound_readings_gets_no_warning_and_a_wrong_element_is_named():
    runs, y = on_line(np.exp(draw(40, 7) / 4)), np.exp(draw(300, 8) / 4)[:, SOME[::5]]
    PhIKGP(LINE[SOME[::5]], y, runs, 4e-4).predict()
    y[17] *= 100
    with pytest.warns(UserWarning, match="batch elements 17:"):
        PhIKGP(LINE[SOME[::5]], y, runs, 4e-4).predict()


# Refusals


def own_model():
    x, y = torch.tensor(LINE[SOME]), torch.tensor(TRUTHS[0, SOME])
    mean = gpytorch.means.ConstantMean().double()
    return UserGP(x, y, EnsembleLikelihood(ENSEMBLE), ENSEMBLE, mean=mean)


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: as_built(build(HybridGP)), "likelihood.raw_relative_noise"),
        (own_model, "likelihood.raw_relative_noise"),
        (own_model, "mean_module.raw_constant"),
    ],
)
def test_a_gradient_to_a_hyperparameter_is_complete_or_refused(make, name):
    def score(shift, x=None):
        model, x = make().eval(), torch.tensor(LINE[::9]) if x is None else x
        parameter = model.get_parameter(name)
        parameter.data += shift
        return model.likelihood(model(x)).log_prob(torch.tensor(TRUTHS[0, ::9])), parameter

    with pytest.raises(RuntimeError, match="detach_test_caches"):
        torch.autograd.grad(*score(0.0))
    with gpytorch.settings.detach_test_caches(False):
        (slope,) = torch.autograd.grad(*score(0.0))
    assert_close(slope.sum(), (score(1e-5)[0] - score(-1e-5)[0]) / 2e-5, rtol=1e-5, atol=1e-7)
    x = torch.tensor(LINE[::9], requires_grad=True)
    score(0.0, x)[0].backward()
    assert x.grad.isfinite().all()


def test_the_size_limit_holds_for_samples_and_records(monkeypatch):
    batch = as_built(HybridGP(LINE[SOME], TRUTHS[:, SOME], ENSEMBLE))
    monkeypatch.setenv("GPYTORCH_PHIK_MAX_GIB", "0.01")
    with pytest.raises(MemoryError, match="1,000 samples"):
        batch.sample(1000)
    with pytest.raises(MemoryError, match="A record of 6,000 times"):
        StationGP(LINE[SOME], np.tile(TRUTHS[:, SOME], (100, 1)), ENSEMBLE)


def test_the_filters_of_warnings_are_never_changed(monkeypatch, tmp_path):
    ENSEMBLE.save(tmp_path / "runs")
    points = np.broadcast_to(np.linspace(0, 1.2, 50), (50,))  # read-only, and partly outside
    monkeypatch.setattr(warnings, "filterwarnings", None)
    monkeypatch.setattr(warnings, "simplefilter", None)
    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(Ensemble.load(tmp_path / "runs").contains, [points] * 2))
    assert all(part.tolist() == (points <= 1).tolist() for part in found)
