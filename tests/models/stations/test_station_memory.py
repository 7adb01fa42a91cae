"""What a StationGP gains from time: its fit, steps and pauses, forecasts and the daily job."""

import pickle
from functools import cache

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from dense import numpy
from dense_record import ENSEMBLE as SQUARE
from dense_record import (
    POINTS,
    DenseRecord,
    assert_moments,
    assert_same,
    by_hand,
    on_grid,
    record,
    with_memory,
)
from extras import pd, xr
from gpytorch_phik import Ensemble, StationGP, cross_validate
from gpytorch_phik.gp.stations.equations import Equations, Rule
from gpytorch_phik.gp.stations.links import UNLINKED, Links, ages_of
from gpytorch_phik.io.reader.steps import Clock
from unfitted import unfitted_stations

LINE, AT = np.linspace(0, 1, 21), np.arange(1, 21, 2)
MODES = np.cos(np.pi * np.arange(12)[:, None] * LINE) / np.arange(1, 13)[:, None]


def draw(count, seed, persistence=0.0):
    fields = np.random.default_rng(seed).normal(size=(count, 12)) @ MODES
    for t in range(1, count):
        fields[t] = persistence * fields[t - 1] + np.sqrt(1 - persistence**2) * fields[t]
    return fields


ENSEMBLE, TRUTH = Ensemble.from_grid(draw(40, 0), [LINE]), draw(300, 1, 0.9)
READ = TRUTH[:, AT] + np.random.default_rng(2).normal(0, 0.02, (300, 10))
HIDDEN = np.random.default_rng(3).random(READ.shape) < 0.2
GAPPY = np.where(HIDDEN, np.nan, READ)


@cache
def fitted(lags=2):
    return StationGP(LINE[AT], GAPPY, ENSEMBLE, lags=lags).fit()


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def table(y, times=None):
    times = pd.date_range("2024-01-01", periods=len(y)) if times is None else times
    return pd.DataFrame(y, times, copy=True)


def like(model, *data, **options):
    """A model of the same readings, solved from the start with this one's fit."""
    other = StationGP(*data, **options)
    other.load_state_dict(model.state_dict())
    return other


# The fit


def test_gaps_are_filled_from_before_and_after_with_honest_error_bars():
    filled, alone = fitted().fill(), fitted(0).fill()
    errors = (numpy(filled.mean) - READ)[HIDDEN]
    assert rms(errors) < 0.5 * rms((numpy(alone.mean) - READ)[HIDDEN])
    assert 0.85 < rms(errors / numpy(filled.stddev)[HIDDEN]) < 1.15
    memory = fitted()._memory
    assert_allclose(memory.lags.sum(0), 0.9 * np.eye(10), atol=0.1)
    assert abs(memory.persistence - 0.9) < 0.05


def test_independent_times_lose_nothing():
    y = draw(100, 4)[:, AT]
    found = [
        StationGP(LINE[AT], np.where(HIDDEN[:100], np.nan, y), ENSEMBLE, lags=k).fill()
        for k in (2, 0)
    ]
    errors = [rms(numpy(filled.mean) - y) for filled in found]
    assert errors[0] < 1.03 * errors[1]


def test_what_persists_widens_the_error_bar_of_the_lasting_error():
    assert (fitted().bias(LINE[AT]).stddev > 2 * fitted(0).bias(LINE[AT]).stddev).all()


def test_means_of_samples_over_many_times_cover_the_truths():
    samples = numpy(fitted().sample(200, LINE[::2], seed=0)).reshape(200, -1, 20, 11).mean(2)
    low, high = np.quantile(samples, [0.025, 0.975], axis=0)
    means = TRUTH[:, ::2].reshape(-1, 20, 11).mean(1)
    assert ((low < means) & (means < high)).mean() > 0.88


def test_validation_covers_whole_stations():
    report = cross_validate(fitted(), np.arange(10) % 3)
    assert 0.88 < float(report.coverage.nanmean()) < 0.995


def test_the_record_shows_which_stations_move_together():
    rng = np.random.default_rng(5)
    y = draw(200, 5)[:, AT] + 2 * rng.normal(size=(200, 1)) * np.isin(np.arange(10), [1, 8])
    outage = y.copy()
    outage[170:, 1] = np.nan
    assert rms(numpy(StationGP(LINE[AT], outage, ENSEMBLE).fill().mean)[170:, 1] - y[170:, 1]) < 0.8


def test_a_simulator_is_trusted_with_the_regional_mean_that_it_gets_right():
    level = np.random.default_rng(6).normal(size=(60, 1)) + 4 * (np.arange(60) >= 40)[:, None]
    pattern = 2 * draw(60, 7)
    pattern -= pattern.mean(1, keepdims=True)
    truth = (level + 0.3 * pattern + 0.5 * draw(60, 8))[:, AT]
    y = np.where(np.arange(60)[:, None] < 40, truth, np.nan)
    filled = StationGP(LINE[AT], y, ENSEMBLE, background=level + pattern).fill()
    assert rms((numpy(filled.mean) - truth)[40:]) < rms(((level + pattern)[:, AT] - truth)[40:])


def test_a_station_without_readings_changes_nothing():
    x, y = np.r_[LINE[AT], 0.5], np.c_[GAPPY, np.full(300, np.nan)]
    assert_same(StationGP(x, y, ENSEMBLE).predict(), fitted().predict(), 1e-5)


def test_the_expected_squares_of_a_fit_are_the_dense_ones():
    x, y, _ = record(40, 5)
    y[1:][np.random.default_rng(0).random((39, 5)) < 0.6] = np.nan
    memory, z = with_memory(unfitted_stations(x, y, SQUARE))._memory, torch.tensor(y)
    links = Links(torch.zeros_like(z).masked_fill(z.isnan(), np.inf), *[np.arange(40)] * 2, 2)
    rule, weights = Rule(memory, torch.eye(5).double()), torch.linspace(0.5, 2, 40).double()
    found = Equations(rule, links, weights, 0 * weights[:, None]).expected(z.nan_to_num())
    windows = numpy(links.windows(torch.eye(200).double().view(200, 40, 5))).transpose(1, 2, 0)
    rows, gaps, w = numpy(rule.psi) @ windows, np.isnan(y).ravel(), numpy(weights)
    precision = np.einsum("t,tna,tnb->ab", w, rows, rows)
    mean, covariance = np.nan_to_num(y).ravel(), np.zeros((200, 200))
    covariance[np.ix_(gaps, gaps)] = np.linalg.inv(precision[np.ix_(gaps, gaps)])
    mean = mean - covariance @ precision @ mean
    assert len(links.pieces) > 1
    assert_allclose(found.anomalies.flatten(), mean, atol=1e-9)
    assert_allclose(
        found.doubt,
        np.einsum("t,tab->ab", w, windows @ covariance @ windows.swapaxes(1, 2)),
        atol=1e-9,
    )
    traces = np.einsum("tna,tna->t", rows @ covariance, rows)
    assert_allclose(found.misfits, ((rows @ mean) ** 2).sum(1) + traces)


# Faults and bursts


@pytest.mark.parametrize("shifted", [slice(20, None), slice(8, None), slice(20)])
def test_a_sensor_that_shifts_keeps_its_sound_part(shifted):
    wrong = np.zeros((40, 21), bool)
    wrong[shifted, 7] = True
    y = draw(40, 9) + np.random.default_rng(9).normal(0, 0.1, (40, 21)) + 2 * wrong
    discounted = numpy(StationGP(LINE, y, ENSEMBLE, robust=True).discounted)
    assert discounted[wrong].all() and discounted[~wrong].sum() <= 3


def test_a_downpour_at_one_gauge_is_on_the_map_there_and_nowhere_else():
    x, y = np.r_[0.0, 0.1, 0.2, 0.3, 0.4, 0.45, 0.9, 1.0], draw(80, 10) @ np.linalg.pinv(MODES)
    runs = Ensemble.from_grid(y[:40, :5] @ MODES[:5], [LINE])  # smooth, so they extrapolate
    y = (y[40:, :5] @ MODES[:5])[:, np.rint(20 * x).astype(int)]
    y[30, 5] = 10.0
    found, plain = (StationGP(x, y, runs, 1e-4, lags=k).predict(times=30).mean for k in (2, 0))
    assert plain.argmax() > 9 and found.argmax() == 9 and 9 < found.max() < 10.5
    assert found[11:18].max() < 0.5 * plain[11:18].max()


# Steps


def test_stretches_end_at_long_pauses_and_at_steps_without_a_row():
    read = np.r_[0, 1, 0, 0, 1, [0] * 60, 1, 1, 0, 1, 0, 0].astype(bool)
    steps = np.arange(71) + 5 * (np.arange(71) >= 68)
    expected = [UNLINKED, *range(20), *[UNLINKED] * 44, 0, 1, 2, 0, 1, 2]
    assert ages_of(steps, read).tolist() == expected


TIMES = {
    "hours": lambda: pd.date_range("2024-02-28 20:00", periods=9, freq="h"),
    "months": lambda: pd.date_range("2023-09-01", periods=9, freq="MS"),
    "month ends": lambda: pd.date_range("2023-10-01", periods=9, freq="MS") - pd.Timedelta("1D"),
    "years": lambda: pd.date_range("2001-01-01", periods=9, freq="YS"),
    "no leap years": lambda: xr.date_range("2024-02-25", periods=9, calendar="noleap"),
    "months of 30 days": lambda: xr.date_range(
        "2023-09-01", periods=9, freq="MS", calendar="360_day"
    ),
    "durations": lambda: pd.timedelta_range(0, periods=9, freq="15min"),
    "numbers": lambda: 0.25 * np.arange(9),
}


@pytest.mark.parametrize("name", TIMES)
def test_a_clock_counts_the_steps_and_names_those_that_are_lacking(name):
    times, kept = np.asarray(TIMES[name]()), [3, 0, 1, 6, 2]
    clock = Clock(times[kept], 5)
    assert clock.regular and clock.steps.tolist() == kept
    assert_array_equal(clock.lacking(2), times[4:6])
    assert_array_equal(clock.lacking_among(times), times[4:6])
    assert_array_equal(clock.at(np.array([7, 8])), times[7:])
    assert not len(clock.lacking(1))


def test_irregular_dates_count_in_their_usual_interval_and_gain_no_rows():
    hours = np.array([0, 5, 9, 14, 15, 21, 36])
    dates = pd.Timestamp("2024-01-01") + pd.to_timedelta(hours + 0.3 * np.sin(hours), "h")
    model = StationGP(LINE[AT], table(READ[:7], dates), ENSEMBLE)
    assert model._steps.tolist() == [0, 1, 2, 3, 4, 5, 8] and model.fill().mean.shape == (7, 10)


@pytest.mark.parametrize("with_background", [False, True])
def test_a_day_without_a_row_is_a_day_without_readings(with_background):
    whole, background = (
        table(GAPPY[:30].copy()),
        table(0.5 * TRUTH[:30]) if with_background else None,
    )
    whole.iloc[[4, 5, 20]] = np.nan
    models = [
        StationGP(LINE[AT], y, ENSEMBLE, background=background)
        for y in (whole, whole.dropna(how="all"))
    ]
    assert_same(*(model.predict() for model in models))
    assert_same(models[0].fill(times=4), models[1].fill(times="2024-01-05"))


def test_a_day_without_a_row_or_a_background_has_no_map():
    y = table(GAPPY[:12]).drop(pd.Timestamp("2024-01-05"))
    fields = table(TRUTH[:12])
    fields.iloc[4] = np.nan
    for background in (fields, np.delete(TRUTH[:12], 4, 0)):
        model = unfitted_stations(LINE[AT], y, ENSEMBLE, background=background)
        assert model._steps.tolist() == [0, 1, 2, 3, *range(5, 12)]


def test_a_long_pause_costs_no_rows_and_links_nothing():
    days = pd.date_range("2020-01-01", periods=20).append(pd.date_range("2024-01-01", periods=20))
    model = StationGP(LINE[AT], table(GAPPY[:40], days), ENSEMBLE)
    assert model.fill().mean.shape == (40, 10)
    blank = np.insert(GAPPY[:40], [20] * 100, np.nan, axis=0)
    with_rows = StationGP(LINE[AT], blank, ENSEMBLE)
    assert_same(with_rows.predict(times=np.r_[:20, 120:140]), model.predict(), 1e-5)
    assert len(with_rows._posterior()._linked_steps) == 40 + 16


# Forecasts


def test_a_forecast_is_the_dense_one(device):
    x, y, background = record(9, 7)
    ensemble = SQUARE.to(device)
    model = with_memory(by_hand(unfitted_stations(x, y[:6], ensemble, background=background[:6])))
    later, y[6:] = model.forecast(3, background=background[6:]), np.nan
    dense = DenseRecord(later._model, POINTS, on_grid(background, np.r_[x, POINTS]))
    assert_moments(later.predict(POINTS), *dense.moments(y, dense.field[6:]))
    assert_moments(later.fill(times=-1), *dense.moments(y, dense.readings[-1]))
    assert later.sample(2).shape == (2, 3, 7, 5) and model.fill().mean.shape == (6, 7)
    total = later.weighted_sum(np.ones((7, 5)), times=0).mean
    assert_allclose(numpy(total), numpy(later.predict(times=0).mean.sum()))


def test_error_bars_widen_with_the_lead_to_those_of_a_time_without_readings():
    widths = numpy(fitted().forecast(60).predict().stddev).mean(1)
    assert (np.diff(widths) > -1e-3).all() and widths[0] < 0.55 * widths[-1]
    long_after = fitted().extend(np.r_[np.full((100, 10), np.nan), READ[:1]]).predict(times=-30)
    assert widths[-1] == pytest.approx(float(long_after.stddev.mean()), rel=0.2)


def test_a_record_that_grows_without_bound_has_forecasts_that_do_not():
    y = READ[:30] + 1.12 ** np.arange(30)[:, None]
    means = StationGP(LINE[AT], y, ENSEMBLE).forecast(300).fill().mean
    assert means[-1].abs().max() < y.max()


def test_a_forecast_has_the_dates_that_follow():
    later = unfitted_stations(LINE[AT], table(GAPPY[:9]), ENSEMBLE).forecast(2)
    assert_array_equal(later.fill().to_xarray().time, pd.to_datetime(["2024-01-10", "2024-01-11"]))
    assert_same(later.predict(times="2024-01-11"), later.predict(times=1))


def test_a_forecast_takes_the_backgrounds_dates_when_the_clocks_change():
    dates = pd.date_range("2024-03-21 09:00", periods=12, tz="Europe/Berlin")
    background = table(0.5 * TRUTH[:12], dates)
    model = unfitted_stations(
        LINE[AT], table(GAPPY[:9], dates[:9]), ENSEMBLE, background=background
    )
    assert_array_equal(
        model.forecast(3, background).fill().to_xarray().time, dates[9:].tz_convert(None)
    )


def test_an_index_of_year_month_and_day_holds_dates():
    dated = table(GAPPY[:20]).iloc[[7, 2, 19, 0, 3, 1, 5, 6]]
    parts = {name: getattr(dated.index, name) for name in ("year", "month", "day")}
    split = dated.set_axis(pd.MultiIndex.from_frame(pd.DataFrame(parts)))
    assert_same(*(StationGP(LINE[AT], y, ENSEMBLE).fill() for y in (split, dated)))


def test_readings_that_are_sent_again_change_nothing():
    model = StationGP(LINE[AT], table(GAPPY[:20]), ENSEMBLE)
    assert_same(model.extend(table(GAPPY[:20])).predict(), model.predict())


@pytest.mark.parametrize("value", [-1, 1.5, True])
def test_steps_and_lags_are_whole_numbers(value):
    with pytest.raises(ValueError, match="steps must be a whole number"):
        fitted().forecast(value)
    with pytest.raises(ValueError, match="lags must be a whole number"):
        StationGP(LINE[AT], READ, ENSEMBLE, lags=value)


# The daily job


@cache
def network():
    """A long table of 24 days, whose last station reports on two, and a background."""
    rows = table(GAPPY[:24]).rename_axis(index="date", columns="station").stack().dropna()
    rows = rows.rename("value").reset_index()
    rows = rows.assign(
        x=LINE[AT][rows.station], error=1e-3 * (1 + rows.station), height=rows.station % 3
    )
    return rows[(rows.station < 9) | (rows.date > "2024-01-22")], table(0.5 * TRUTH[:30])


def test_a_daily_job_loads_extends_forecasts_and_saves(tmp_path):
    (rows, background), path = network(), tmp_path / "model"
    options = {"background": background, "noise": "error", "sensor_covariates": {"h": "height"}}
    StationGP(rows[rows.date < "2024-01-19"], "value", ENSEMBLE, **options).save(path)
    day = rows.date.dt.day
    late = (rows.station == 2) & day.isin([3, 19])
    for arrived in ((day == 19) & ~late, (day == 21) | late, day == 20, day == 22, day > 22):
        model = StationGP.load(path).extend(rows[arrived], background)
        tomorrow = model.forecast(1, background).fill()
        model.save(path)
    whole = like(model, rows, "value", ENSEMBLE, **options)
    whole.covar_module.covariate_units.copy_(model.covar_module.covariate_units)
    assert tomorrow.mean.shape == (1, 10)
    assert_same(whole.forecast(1, background).fill(), tomorrow)
    for other in (whole, pickle.loads(pickle.dumps(model)), StationGP.load(path)):
        assert_same(other.fill(), model.fill())


def test_adding_a_time_solves_no_earlier_one(monkeypatch):
    model, solved, link = fitted().extend(READ[0]), [], Links.__init__

    def counting(self, added, *args):
        solved.append(len(added))
        link(self, added, *args)

    with monkeypatch.context() as patch:
        patch.setattr(Links, "__init__", counting)
        for row in GAPPY[1:4]:
            model = model.extend(row)
            model.forecast(2).predict()
    assert max(solved) <= 5
    y = np.r_[GAPPY, READ[:1], GAPPY[1:4]]
    assert_same(model.predict(), like(model, LINE[AT], y, ENSEMBLE).predict())


def test_a_new_station_is_first_as_any_point_of_the_map_and_then_counts():
    blank = np.r_[READ[0], np.nan]
    without, unread = fitted().extend(READ[0]), fitted().extend(blank, x=[0.5])
    assert_same(unread.predict(), without.predict(), 1e-3)
    read = fitted().extend(np.r_[READ[0], TRUTH[0, 10]], x=[0.5])
    assert read.predict([0.5], times=-1).stddev < 0.6 * without.predict([0.5], times=-1).stddev
    before = read.fill(times=299).stddev[-1] / read.fill(times=200).stddev[-1]
    assert before < 0.9  # its one reading also tells of the time before


@pytest.mark.parametrize(
    ("options", "further", "message"),
    [
        ({"noise": np.full(10, 0.01)}, {"x": [0.5]}, "need noise="),
        ({"sensor_covariates": {"h": AT}}, {"x": [0.5]}, "need values of their own"),
        ({}, {"x": [1.5]}, "outside"),
    ],
)
def test_a_new_station_needs_what_the_others_have(options, further, message):
    model = unfitted_stations(LINE[AT], GAPPY[:5], ENSEMBLE, **options)
    with pytest.raises(ValueError, match=message):
        model.extend(np.zeros(11), **further)


def test_readings_at_another_step_are_refused():
    model = unfitted_stations(LINE[AT], table(GAPPY[:5]), ENSEMBLE)
    hourly = table(GAPPY[:9], pd.date_range("2024-01-06", periods=9, freq="h"))
    with pytest.raises(ValueError, match="other steps than the record's"):
        model.extend(hourly)


def test_a_state_brings_its_memory_to_the_same_stations_and_other_stations_learn_their_own():
    same, others = (like(fitted(), LINE[at], TRUTH[:150, at], ENSEMBLE) for at in (AT, AT - 1))
    assert torch.equal(same._memory.lags, fitted()._memory.lags)
    assert not torch.equal(others._memory.lags, fitted()._memory.lags)
    assert like(fitted(), LINE[AT], GAPPY, ENSEMBLE, lags=0)._memory is None
