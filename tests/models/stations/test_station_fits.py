"""What a StationGP's fit must not depend on, and what it must find."""

import copy

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from dense import numpy
from dense_record import AXES, ENSEMBLE, POINTS, RUNS, assert_same, fitted, record
from gpytorch_phik import Ensemble, PhIKWarning, StationGP, cross_validate
from unfitted import unfitted_stations

pytestmark = pytest.mark.slow
X, Y, BACKGROUND = record(12, 8)


def assert_as_fitted(prediction, unit=1.0, zero=0.0):
    expected = fitted().predict(POINTS, noise=True)
    assert_allclose((prediction.mean - zero) / unit, expected.mean, atol=1e-4)
    assert_allclose(prediction.stddev / unit, expected.stddev, rtol=1e-3)


def test_the_order_of_stations_and_times_does_not_matter():
    stations, times = (np.random.default_rng(0).permutation(n) for n in (8, 12))
    y = pytest.importorskip("pandas").DataFrame(Y[times][:, stations], 0.5 * times)
    model = StationGP(X[stations], y, ENSEMBLE, background=BACKGROUND[times])
    assert_as_fitted(model.fit().predict(POINTS, noise=True, times=times.argsort()))


def test_a_thinned_record_is_fitted_alike_in_any_order_of_its_times(monkeypatch):
    monkeypatch.setattr("gpytorch_phik.models.stations.fit._READINGS", 15 * 8)
    x, y, _ = record(30, 8)
    y[1::2] += np.random.default_rng(0).normal(size=(15, 8))  # noisy days between calm nights
    forward, backward = (StationGP(x, y[::step].copy(), ENSEMBLE, lags=0) for step in (1, -1))
    assert_same(forward.predict(), backward.predict(times=np.arange(29, -1, -1)), 1e-4)


def test_units_do_not_matter():
    runs, y, background = (1e-6 * part + 3e-4 for part in (RUNS, Y, BACKGROUND))
    ensemble = Ensemble.from_grid(runs, [1e4 * axis for axis in AXES])
    model = StationGP(1e4 * X, y, ensemble, background=background).fit()
    assert_as_fitted(model.predict(1e4 * POINTS, noise=True), 1e-6, 3e-4)


def test_stations_and_times_without_readings_do_not_matter():
    x, y = np.r_[[[0.5, 0.5], [9.0, 9.0]], X], np.pad(Y, [(3, 0), (2, 0)], constant_values=np.nan)
    model = StationGP(x, y, ENSEMBLE, background=np.r_[RUNS[:3], BACKGROUND]).fit()
    assert_as_fitted(model.predict(POINTS, noise=True, times=slice(3, None)))


def test_readings_in_other_units_get_a_warning():
    with pytest.warns(PhIKWarning, match="share their units"):
        StationGP(X, Y + 273.15, ENSEMBLE).fit()


def test_a_fit_forgets_earlier_values():
    model = copy.deepcopy(fitted())
    model.amplitudes.mul_(3)
    model.covar_module.physics_scale = model.lasting.covar_module.offset_scale = 9.0
    assert_same(model.fit().predict(), fitted().predict(), 1e-7)


def test_frozen_parameters_keep_their_values():
    model = StationGP(X, Y, ENSEMBLE)
    model.covar_module.correction_scale, model.lasting.likelihood.relative_noise = 0.25, 0.5
    model.covar_module.raw_correction_scale.requires_grad_(False)
    model.lasting.requires_grad_(False)
    before = {name: p.detach().clone() for name, p in model.named_parameters()}
    for name, p in model.fit().named_parameters():
        assert torch.equal(p, before[name]) != p.requires_grad, name


@pytest.mark.parametrize("sizes", [(1, 7), (6, 1), (1, 1)])
def test_the_smallest_records_give_sensible_answers(sizes):
    x, y, background = record(*sizes)
    model = StationGP(x, y, ENSEMBLE, background=background, robust=True).fit()
    prediction, spread = model.predict(), RUNS.std(0).max()
    assert ((prediction.stddev > 0) & (prediction.stddev < 3 * spread)).all()
    assert (model.predict(x).mean - torch.tensor(y)).abs().max() < spread
    assert not model.discounted.any() and cross_validate(model).crps.isfinite().all()


def test_a_record_that_is_dry_throughout_gives_a_dry_map():
    rain = Ensemble.from_grid(np.exp(RUNS / 2), AXES).warp(lower=0.0, power=0.3)
    assert StationGP(X, 0 * Y, rain).fit().predict().quantile(0.99).max() < 0.01


def test_exact_readings_at_one_position_are_told_apart_by_their_offsets():
    x, y = np.r_[X, X[:1]], np.c_[Y, Y[:, 0] + 0.4]
    y[7, 8] = np.nan
    filled = StationGP(x, y, ENSEMBLE, 0.0).fit().fill()
    assert abs(filled.mean[7, 8] - (Y[7, 0] + 0.4)) < 0.01


def test_a_robust_fit_leaves_out_a_gross_value_and_a_dead_station():
    x, clean, background = record(20, 14)
    y = clean.copy()
    y[8, 3] += 30
    y[:, 9] = -999.0
    faulty = (y != clean) & ~np.isnan(y)
    model = unfitted_stations(x, y, ENSEMBLE, background=background, robust=True)
    flagged = numpy(model.fit().discounted)
    assert flagged[faulty].all() and flagged[~faulty].sum() <= 2
    filled = model.fill()
    assert abs(filled.mean[8, 3] - clean[8, 3]) < 3 * filled.stddev[8, 3] < 1
    assert 3 in cross_validate(model).suspects[8]
    sound = unfitted_stations(
        x, np.where(faulty, np.nan, y), ENSEMBLE, background=background, robust=True
    )
    assert sound.fit().discounted.sum() <= 2
    expected = sound.predict()
    assert ((model.predict().mean - expected.mean).abs() < 0.3 * expected.stddev).all()


def test_the_fit_finds_the_slope_and_the_loud_times():
    x, y, background = record(30, 12)
    assert 0.6 < fitted().background_slope.mean < 1.0
    y[20:] += np.random.default_rng(0).normal(size=(10, 12))
    model = StationGP(x, y, ENSEMBLE, background=background[::-1]).fit()
    assert abs(model.background_slope.mean) < 0.4
    assert model.amplitudes[20:].median() > 2 * model.amplitudes[:20].median()
