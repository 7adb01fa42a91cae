"""A StationGP through copies, files, casts, changes and further times."""

import copy
import pickle
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from dense import numpy
from dense_record import AXES, ENSEMBLE, NODES, POINTS, RUNS, assert_same, by_hand, fitted, record
from gpytorch_phik import Ensemble, HybridGP, PhIKWarning, StationGP, cross_validate, select_sensors
from gpytorch_phik.gp.stations.precision import RecordPrecision
from unfitted import unfitted_stations

X, Y, BACKGROUND = record(12, 8)
FLAGS = np.zeros_like(Y)
FLAGS[0, 2], FLAGS[10, 5] = -1, 1
WARPED = Ensemble.from_grid(RUNS + 5, AXES).warp(lower=0.0, power=0.5)


def build(option, times=slice(None), y=Y):
    """A model with one option, of some of the times."""
    if option == "warp":
        return unfitted_stations(X, y[times] + 5, WARPED, 0.01, background=BACKGROUND[times] + 5)
    options = {
        "background": {"background": BACKGROUND[times]},
        "limits": {"censored": FLAGS[times]},
        "robust": {"robust": True},
        "noise": {"noise": np.linspace(0.01, 0.05, 8)},
        "covariates": {
            "covariates": {"h": NODES[:, 0].reshape(7, 5) ** 2},
            "sensor_covariates": {"h": X[:, 0] ** 2 + 0.1, "shade": np.arange(8.0) % 3},
        },
    }
    return unfitted_stations(X, y[times], ENSEMBLE, **options.get(option, {}))


def assert_same_models(first, second, tolerance=1e-8):
    known = {"shade": np.arange(4.0)} if first.covar_module.covariates else None
    assert_same(*(m.predict(POINTS, sensor_covariates=known) for m in (first, second)), tolerance)
    assert_same(first.fill(), second.fill(), tolerance)
    assert torch.equal(first.discounted.cpu(), second.discounted.cpu())


@pytest.mark.slow
@pytest.mark.parametrize(
    "option", ["background", "limits", "robust", "noise", "covariates", "warp"]
)
def test_a_fitted_and_extended_model_survives_files_states_and_copies(option, tmp_path):
    y = Y.copy()
    if option == "robust":
        y[5, 2] = y[11, 6] = 60.0
    old = build(option, slice(10), y).fit()
    before, shift = copy.deepcopy(old), 5 * (option == "warp")
    model = old
    for t in (10, 11):
        background = BACKGROUND[t] + shift if option in ("background", "warp") else None
        flags = FLAGS[t] if option == "limits" else None
        model = model.extend(y[t] + shift, background, censored=flags)
    assert_same_models(old, before, 0.0)
    assert torch.equal(model.amplitudes[:10], old.amplitudes) and (model.amplitudes != 1).all()
    assert (numpy(model.discounted) == (y == 60)).all()

    model.save(tmp_path / "model.phik")
    fresh, loaded = build(option, y=y), StationGP.load(tmp_path / "model.phik")
    fresh.load_state_dict(model.state_dict())
    for other in (fresh, loaded, pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        assert_same_models(other, model)
        assert repr(other) == repr(model)
    background = BACKGROUND[0] + shift if option in ("background", "warp") else None
    assert_same_models(*(m.extend(Y[0] + shift, background) for m in (loaded, model)))
    with pytest.raises(ValueError, match="StationGP"):
        HybridGP.load(tmp_path / "model.phik")


@pytest.mark.parametrize("option", ["plain", "background", "robust"])
def test_extending_solves_only_the_new_times(option, monkeypatch):
    model, solved, solve = by_hand(build(option, slice(9))), [], RecordPrecision.__init__
    model.observations = replace(model.observations, screened=option == "robust")
    model.predict()

    def counting(self, covariance, patterns):
        solved.append(patterns.shape.numel())
        solve(self, covariance, patterns)

    monkeypatch.setattr(RecordPrecision, "__init__", counting)
    for t in (9, 10, 11):
        model = model.extend(Y[t], BACKGROUND[t] if option == "background" else None)
        model.predict(times=-1)
    assert set(solved) == {1}
    fresh = build(option)
    fresh.load_state_dict(model.state_dict())
    assert_same_models(model, fresh)


def test_daily_extensions_do_not_pile_up():
    model = by_hand(build("plain", slice(4)))
    for row in Y[4:]:
        model = model.extend(row)
    assert model._conditioner.earlier is None and len(model._posterior()._checkpoints) == 4


def test_a_wild_new_time_gets_a_large_amplitude_and_an_empty_one_changes_nothing():
    model = fitted()
    wild = Y[0] + 5 * np.random.default_rng(0).normal(size=8)
    assert model.extend(wild, BACKGROUND[0]).amplitudes[-1] > 3 * model.amplitudes.median()
    longer = model.extend(np.full((2, 8), np.nan), BACKGROUND[:2])
    assert_same(longer.predict(times=slice(12)), model.predict())
    assert torch.equal(select_sensors(longer, 3), select_sensors(model, 3))


@pytest.mark.parametrize(("readings", "background"), [(273.0, 0.0), (0.0, 273.0)])
def test_a_new_time_in_other_units_spares_the_earlier_maps(readings, background):
    with pytest.warns(PhIKWarning, match="share their units") if readings else nullcontext():
        longer = fitted().extend(Y[0] + readings, BACKGROUND[0] + background)
    before, after = fitted().predict(), longer.predict(times=slice(12))
    assert ((after.mean - before.mean).abs() < before.stddev).all()


def test_a_station_may_report_for_the_first_time_in_an_extension():
    y = Y.copy()
    y[:11, 3] = np.nan
    model = by_hand(build("background", slice(11), y)).extend(y[11], BACKGROUND[11])
    fresh = build("background", y=y)
    fresh.load_state_dict(model.state_dict())
    assert_same_models(model, fresh)


CHANGES = {
    "daily scale": lambda m: setattr(m.covar_module, "physics_scale", 2.0),
    "lasting scale": lambda m: setattr(m.lasting.covar_module, "correction_scale", 2.0),
    "lasting length": lambda m: setattr(m.lasting.covar_module.correction, "length", 0.6),
    "noise": lambda m: setattr(m.likelihood, "noise", 0.3),
    "offsets": lambda m: setattr(m.lasting.likelihood, "noise", 0.3),
    "amplitude": lambda m: m.amplitudes[0].fill_(4.0),
    "reading": lambda m: m.train_targets[0, 1].add_(2.0),
    "position": lambda m: m.train_inputs[0][0].fill_(0.5),
    "gap": lambda m: m.train_targets[0, 1].fill_(np.nan),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("extended", [False, True])
def test_a_change_reaches_the_next_prediction(change, extended):
    model = by_hand(build("background", slice(11)))
    model = model.extend(Y[11], BACKGROUND[11]) if extended else model
    before, fresh = model.predict(), pickle.loads(pickle.dumps(model))
    for each in (model, fresh):
        CHANGES[change](each)
    assert_same(model.predict(), fresh.predict())
    assert (model.predict().mean - before.mean).abs().max() > 1e-3


def test_the_background_follows_a_station_that_is_moved():
    model = build("background")
    model.train_inputs[0][0] = 0.5
    assert_same_models(
        model, unfitted_stations(np.r_[[[0.5, 0.5]], X[1:]], Y, ENSEMBLE, background=BACKGROUND)
    )


@pytest.mark.parametrize("times", [slice(None, None, -1), slice(4, None)])
def test_a_state_brings_other_readings_its_hyperparameters_and_not_its_amplitudes(times):
    model = copy.deepcopy(build("background", times))
    model.load_state_dict(fitted().state_dict())
    assert model.likelihood.noise == fitted().likelihood.noise
    found, saved = numpy(model.amplitudes), numpy(fitted().amplitudes)
    assert_allclose(found, saved[times], rtol=0.2)  # the memory makes them depend on the order
    assert np.std(found - saved[times]) < 0.6 * np.std(found - saved[: len(found)])


def test_a_state_does_not_bring_its_amplitudes_to_another_background():
    background = BACKGROUND.copy()
    background[5] = 5 * RUNS[0]
    model = StationGP(X, Y, ENSEMBLE, background=background)
    model.load_state_dict(fitted().state_dict())
    assert model.amplitudes[5] > 2 * fitted().amplitudes[5]


def test_a_state_does_not_bring_its_amplitudes_to_readings_in_swapped_columns():
    model = StationGP(X, Y[:, ::-1], ENSEMBLE, background=BACKGROUND)
    model.load_state_dict(fitted().state_dict())
    assert (model.amplitudes > 1.5 * fitted().amplitudes).any()


@pytest.mark.slow
def test_a_robust_state_finds_the_faults_again_among_reordered_stations():
    y = Y.copy()
    y[8, 3] += 30
    robust, other = (
        StationGP(X[rows], y[:, rows], ENSEMBLE, background=BACKGROUND, robust=True)
        for rows in (np.arange(8), np.arange(7, -1, -1))
    )
    other.load_state_dict(robust.fit().state_dict())
    assert robust.discounted[8, 3] and other.discounted[8, 4]


def test_the_callers_arrays_are_neither_kept_nor_changed():
    x, y, background = (torch.tensor(part) for part in (X, Y, BACKGROUND))
    model = unfitted_stations(x, y, ENSEMBLE, background=background)
    for part, given in zip((x, y, background), (X, Y, BACKGROUND), strict=True):
        assert_allclose(part, given, rtol=0)
        part.zero_()
    assert_same_models(model, build("background"))
    model.background_slope.mean.zero_()
    assert_same_models(model, build("background"))


def answers(model):
    x = torch.as_tensor(POINTS, device=model.ensemble.device)
    longer = model.extend(Y[0], BACKGROUND[0], censored=FLAGS[0])
    predictions = [
        model.predict(noise=True), model.predict(x, times=[3, 1]), model.fill(), model.bias(),
        model.weighted_sum(np.ones((7, 5))), model.background_slope, longer.predict(x),
    ]  # fmt: skip
    errors = [cross_validate(model, groups).errors for groups in (None, np.arange(8) // 2)]
    return [
        *(part for p in predictions for part in (p.mean, p.stddev)),
        *errors,
        select_sensors(model, 2),
    ]


def test_a_model_moves_to_a_device(device):
    moved = copy.deepcopy(fitted()).to(device)
    for result, expected in zip(answers(moved), answers(fitted()), strict=True):
        assert result.device == device
        assert_allclose(numpy(result), expected, atol=1e-6)
    assert moved.sample(2, times=[0, 2]).device == device


@pytest.mark.slow
def test_a_model_is_fitted_on_a_device(device):
    flags = FLAGS[:5] * 1
    options = {"background": BACKGROUND[:5], "robust": True, "censored": flags}
    model = StationGP(X, Y[:5], ENSEMBLE.to(device), **options).fit()
    assert model.fill().mean.device == model.amplitudes.device == device
    assert (model.amplitudes != 1).all() and model.fill().mean.isfinite().all()


def test_a_cast_to_float32_changes_little():
    single = copy.deepcopy(fitted()).float()
    assert single.predict().mean.dtype == single.sample().dtype == torch.float32
    assert single.extend(Y[0], BACKGROUND[0]).fill().mean.dtype == torch.float32
    for result, expected in zip(answers(single), answers(fitted()), strict=True):
        assert_allclose(result, expected, atol=1e-3)
    assert fitted().predict().mean.dtype == torch.float64


def test_float32_data_give_float32_results():
    x, y, background, runs = (part.astype("f4") for part in (X, Y, BACKGROUND, RUNS))
    model = by_hand(unfitted_stations(x, y, Ensemble.from_grid(runs, AXES), background=background))
    assert {p.mean.dtype for p in (model.predict(), model.fill(), model.bias())} == {torch.float32}
    assert_same_models(model, by_hand(build("background")), 1e-4)


@pytest.mark.slow
def test_inference_mode_changes_nothing():
    with torch.inference_mode():
        model = unfitted_stations(
            *map(torch.tensor, (X, Y)), ENSEMBLE, background=torch.tensor(BACKGROUND)
        )
        model.predict()
        inside = answers(model.fit())
    for *results, expected in zip(inside, answers(model), answers(fitted()), strict=True):
        assert_allclose(torch.stack(results), torch.stack([expected] * 2), atol=1e-9)
