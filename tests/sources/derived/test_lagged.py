"""A lagged ensemble is the stack of its windows, and models filter, smooth and forecast with it."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

from dense import UserGP, numpy
from extras import xr
from gpytorch_phik import (
    Ensemble,
    EnsembleLikelihood,
    HybridGP,
    PhIKGP,
    cross_validate,
    select_sensors,
)
from gpytorch_phik.ensemble import source_of
from gpytorch_phik.gp.fitting.field_errors import field_errors
from gpytorch_phik.gp.fitting.folds import folds
from gpytorch_phik.gp.fitting.windows import Windows

GRID, PAST, AHEAD, NOISE = np.arange(12.0), 3, 2, 0.01
LAGS = range(-PAST, AHEAD + 1)


def trajectories(count, steps, seed=0):
    """A tracer that moves by one node a step, round a circle, and is stirred."""
    rng, state, fields = np.random.default_rng(seed), 0.0, []
    for _ in range(40 + steps):
        stirring = rng.normal(size=(count, 12))
        state = 0.95 * np.roll(state + 0.2 * (stirring + np.roll(stirring, 1, -1)), 1, -1)
        fields.append(state + GRID)
    return np.stack(fields[40:], 1)


def lagged(runs, **options):
    snapshots = Ensemble.from_grid(runs.reshape(-1, 12), [GRID], **options)
    return snapshots.lagged(PAST, AHEAD, np.repeat(range(len(runs)), runs.shape[1]))


def by_hand(runs):
    """The windows (W, lags, P)."""
    centres = range(PAST, runs.shape[1] - AHEAD)
    return np.array([run[c - PAST : c + AHEAD + 1] for run in runs for c in centres])


def stream(steps=40, gaps=0.0):
    truth, rng = trajectories(1, steps, seed=1)[0], np.random.default_rng(2)
    y = truth[:, [2, 8]] + NOISE**0.5 * rng.normal(size=(steps, 2))
    return truth, np.where(rng.random(y.shape) < gaps, np.nan, y)


RUNS = trajectories(3, 120)


@pytest.mark.parametrize("copied", [True, False])
def test_the_members_are_the_windows_within_each_trajectory(copied, device):
    history, windows = lagged(RUNS, copy=copied).to(device), by_hand(RUNS)
    assert history.num_members == len(windows) and history.shape == windows.shape[1:]
    assert_allclose(numpy(history.mean()), windows.mean(0))
    assert_allclose(numpy(history.variance()), windows.var(0, ddof=1))
    x = torch.cat([history.inputs(-2, [0.5]), history.inputs(1, [7.0])])
    values = np.stack([windows[:, 1, :2].mean(-1), windows[:, 4, 7]])
    features = numpy(history.features(x))
    assert_allclose(features @ features.T, np.cov(values))
    assert_allclose(numpy(history.mean(x)), values.mean(1))


def test_the_runs_are_not_copied_by_lagging_casting_or_saving(tmp_path):
    history = lagged(RUNS)
    history.save(tmp_path / "history")
    history.snapshots.save(tmp_path / "snapshots")
    assert (tmp_path / "history").stat().st_size < 1.2 * (tmp_path / "snapshots").stat().st_size
    loaded, pickled = Ensemble.load(tmp_path / "history"), pickle.loads(pickle.dumps(history))
    for other in (history.to(torch.float32), loaded, pickled, copy.deepcopy(history)):
        tables = {id(lag.snapshots.statistics.table) for lag in source_of(other).parts}
        assert len(tables) == 1 and other.lags == LAGS
        assert_allclose(other.variance(), history.variance(), rtol=1e-5)
    history.variables["-1"].save(tmp_path / "one")
    assert_allclose(Ensemble.load(tmp_path / "one").mean(), by_hand(RUNS).mean(0)[2])


def test_windows_of_readings_have_gaps_beyond_the_ends():
    history, y = lagged(RUNS), np.arange(10.0).reshape(5, 2)
    x, windows = history.windows([2, 8], y, ahead=1)
    assert torch.equal(x, torch.cat([history.inputs(lag, [2, 8]) for lag in range(-PAST, 2)]))
    padded = np.pad(y, [(PAST, 1), (0, 0)], constant_values=np.nan)
    assert_allclose(windows, [padded[t : t + PAST + 2].ravel() for t in range(5)])


@pytest.mark.parametrize(("lag", "ahead"), [(0, 0), (2, 0), (0, 2)])
def test_the_printed_formulas_and_an_exact_gp_condition_on_the_windows(lag, ahead):
    history, windows = lagged(RUNS), by_hand(RUNS)
    x, y = history.windows([2, 8], stream()[1], ahead)
    read = windows[:, : PAST + 1 + ahead][..., [2, 8]].reshape(len(windows), -1)
    covariance, n = np.cov(np.c_[read, windows[:, PAST + lag]].T), read.shape[1]
    gain = np.linalg.solve(covariance[:n, :n] + NOISE * np.eye(n), covariance[:n, n:])
    mean = windows[:, PAST + lag].mean(0) + (y[10].numpy() - read.mean(0)) @ gain
    variance = np.diag(covariance[n:, n:] - covariance[n:, :n] @ gain)
    found = PhIKGP(x, y, history, NOISE, paper=True).predict(history.inputs(lag))
    assert_allclose(found.mean[10], mean)
    assert_allclose(found.stddev[10] ** 2, variance)
    own = UserGP(x, y[10], EnsembleLikelihood(history, NOISE), history)
    assert_allclose(own.eval()(history.inputs(lag)).mean.detach(), mean)


@pytest.mark.parametrize("noise", [NOISE, None])
def test_history_beats_snapshots_with_honest_error_bars(noise):
    history, (truth, y) = lagged(RUNS), stream(150, gaps=0.1)
    alone = PhIKGP([2, 8], y, history.snapshots, noise).predict().mean.numpy()
    model = PhIKGP(*history.windows([2, 8], y), history, noise)
    found = model.predict(history.inputs(0))
    error = found.mean.numpy() - truth
    assert error.std() < 0.85 * (alone - truth).std()
    assert 0.9 < np.mean(abs(error) < 1.96 * found.stddev.numpy()) < 0.985


def test_a_large_noise_that_is_not_stated_is_not_taken_for_a_drift():
    rng = np.random.default_rng(0)
    smooth = np.lib.stride_tricks.sliding_window_view(rng.normal(size=(6000, 12)), 30, 0)
    fields = smooth @ np.hanning(30)
    history = Ensemble.from_grid(fields[:5800], [GRID]).lagged(15)
    y = fields[-100:, [2, 8]] + rng.normal(size=(100, 2))
    found = PhIKGP(*history.windows([2, 8], y), history).predict(history.inputs(0, [5.0]))
    assert 0.8 < found.stddev.median() / fields.std() < 1.25  # no sensor tells of that node


@pytest.mark.slow
def test_a_hybrid_is_as_good_as_the_plain_model():
    history, (truth, y) = lagged(RUNS), stream(100)
    errors = [
        (
            make(*history.windows([2, 8], y), history, NOISE)
            .predict(history.inputs(0))
            .mean.numpy()
            - truth
        ).std()
        for make in (PhIKGP, HybridGP)
    ]
    assert errors[1] < 1.02 * errors[0]


def test_a_streams_variances_samples_and_covariances_agree(device):
    history = lagged(RUNS).to(device)
    x, y = history.windows([2, 8], stream(8, gaps=0.2)[1])
    model, at = PhIKGP(x, y, history, NOISE), history.inputs(1)
    found = model.predict(at)
    assert_allclose(
        numpy(model.eval()(at).covariance_matrix).diagonal(0, 1, 2), numpy(found.stddev) ** 2
    )
    samples = numpy(model.sample(2000, at, seed=0))
    assert_allclose(samples.std(0), numpy(found.stddev), rtol=0.08)
    assert_allclose(samples.mean(0), numpy(found.mean), atol=0.12 * float(found.stddev.max()))


def test_gaps_in_other_windows_leave_a_complete_one_alone():
    history = lagged(RUNS)
    x, y = history.windows([2, 8], stream(12)[1])
    both = [PhIKGP(x, part, history, NOISE) for part in (y, y[PAST:])]
    gappy, complete = (model.predict(history.inputs(0)) for model in both)
    assert_allclose(gappy.mean[PAST:], complete.mean)
    assert_allclose(gappy.stddev[PAST:], complete.stddev)
    for groups in (None, [0, 1] * 4):
        gappy, complete = (cross_validate(model, groups) for model in both)
        assert_allclose(gappy.errors[PAST:], complete.errors, atol=1e-9)
        assert_allclose(gappy.stddev[PAST:], complete.stddev)


def test_a_model_of_a_stream_is_saved(tmp_path):
    history = lagged(RUNS)
    model = PhIKGP(*history.windows([2, 8], stream(8)[1]), history, NOISE)
    model.save(tmp_path / "model")
    assert torch.equal(PhIKGP.load(tmp_path / "model").predict().stddev, model.predict().stddev)


def test_held_out_windows_share_no_snapshot_with_those_they_are_rebuilt_from():
    noise = np.random.default_rng(0).normal(size=(3, 30, 12))  # so that no likeness gives a margin
    source = source_of(lagged(noise))
    places, windows = np.array(source.runs[0].kept), Windows.of(source)
    for index, inside in zip(windows.index.numpy(), windows.inside.numpy(), strict=True):
        overlapping = abs(places - places[index[len(index) // 2]]) < len(LAGS)
        assert list(index[inside]) == list(np.flatnonzero(overlapping))
    for kept, held in folds(torch.eye(len(places)).double(), source):
        used, scored = places[kept.abs().sum(0) > 0], places[held.argmax(0)]
        assert abs(used[:, None] - scored).min() >= len(LAGS)


def test_the_regularisers_errors_are_those_of_stretches_that_are_left_out():
    source = source_of(lagged(RUNS))
    field, windows, alphas = source.field_sample(), Windows.of(source), np.array([1e-3, 0.1])
    (places, reach), members = windows.record, field.numpy().T * (source.rank - 1) ** 0.5
    expected = np.zeros(2)
    for fold in np.array_split(np.arange(source.rank), 8):
        others = members[(places < places[fold[0]] - reach) | (places > places[fold[-1]] + reach)]
        covariance, held = np.cov(others.T), members[fold] - others.mean(0)
        for j, alpha in enumerate(alphas):
            gain = np.linalg.solve(covariance[:5, :5] + alpha * np.eye(5), covariance[:5])
            expected[j] += np.sum((held - held[:, :5] @ gain) ** 2) / source.rank
    found = field_errors(field[:5], field, source.levels, windows, torch.tensor(alphas))
    assert_allclose(found, expected, rtol=0.01)


def test_sensors_are_chosen_as_on_the_stack_of_the_windows():
    history, windows = lagged(RUNS), by_hand(RUNS)
    stack = Ensemble.stack(
        {str(lag): Ensemble.from_grid(windows[:, PAST + lag], [GRID]) for lag in LAGS}
    )
    options = {"candidates": history.inputs(0), "noise": NOISE}
    assert torch.equal(select_sensors(history, 3, **options), select_sensors(stack, 3, **options))
    x, y = history.windows([2, 8], stream()[1])
    model = PhIKGP(x, y[-1], history, NOISE)
    chosen = select_sensors(model, 1, "integrated_variance", candidates=history.inputs(0))
    assert int(chosen[0, 0]) in (0, 1, 6, 7)  # just upstream of a sensor, where history says least


def test_a_dropped_snapshot_ends_its_trajectory():
    runs = RUNS[0].copy()
    runs[50, 3] = np.nan
    with pytest.warns(UserWarning, match="kept 119"):
        history = Ensemble.from_grid(runs, [GRID], nan="drop").lagged(PAST, AHEAD)
    windows = np.r_[by_hand(runs[None, :50]), by_hand(runs[None, 51:])]
    assert_allclose(history.mean(), windows.mean(0))


def test_a_warped_and_masked_point_cloud_can_be_lagged():
    runs, points = np.exp(RUNS[0] - GRID), np.random.default_rng(0).random((12, 2))
    runs[:, 5] = np.nan
    history = Ensemble.from_points(runs, points).warp(power=0.5).lagged(PAST, AHEAD)
    assert_allclose(history.mean(), by_hand(np.sqrt(runs)[None]).mean(0))
    model = PhIKGP(*history.windows(points[[2, 8]], runs[:6, [2, 8]]), history)
    mean = model.predict().mean
    assert mean[..., 5].isnan().all() and (np.delete(mean.numpy(), 5, -1) > 0).all()


@pytest.fixture
def dataset():
    coords = {"run": ["a", "b", "c"], "time": np.arange(120), "x": GRID}
    u = xr.DataArray(RUNS, coords, attrs={"units": "m"})
    return xr.Dataset({"u": u, "v": u**2})


def test_labelled_runs_and_readings_are_matched(dataset):
    snapshots = Ensemble.from_xarray(dataset.u, ["run", "time"])
    with pytest.raises(ValueError, match="pass trajectories"):
        Ensemble.from_xarray(dataset.u.drop_vars("time"), ["run", "time"]).lagged(PAST, AHEAD)
    labels = dataset.run.broadcast_like(dataset.u.isel(x=0, drop=True)).transpose("time", "run")
    history = snapshots.lagged(PAST, AHEAD, labels)
    assert_allclose(history.mean(), by_hand(RUNS).mean(0))
    sensors, y = pd.DataFrame({"x": [2.0, 8.0]}, index=["west", "east"]), stream(6)[1]
    table = pd.DataFrame(y, pd.date_range("2020", periods=6, freq="MS"), sensors.index)
    x, windows = history.windows(sensors, table[["east", "west"]])
    assert_allclose(windows, history.windows([2.0, 8.0], y)[1])
    assert PhIKGP(x, windows, history, NOISE).predict().to_xarray()["0_mean"].shape == (6, 12)
    with pytest.raises(ValueError, match="even steps"):
        history.windows(sensors, table.drop(table.index[2]))


TIMES = {
    "numbers": 0.1 * np.arange(120),
    "months": pd.date_range("2000", periods=120, freq="MS"),
    "durations": pd.to_timedelta(np.arange(120), "h"),
    "calendar": xr.date_range("2000", periods=120, calendar="noleap", use_cftime=True),
}


@pytest.mark.parametrize("times", TIMES)
def test_the_snapshots_own_times_say_where_a_trajectory_ends(times, dataset, tmp_path):
    u = dataset.u.assign_coords(time=TIMES[times])
    Ensemble.from_xarray(u, ["run", "time"]).save(tmp_path / "runs")
    joined = xr.concat(list(u.drop_vars("run")), "time")
    for snapshots in Ensemble.load(tmp_path / "runs"), Ensemble.from_xarray(joined, "time"):
        assert_allclose(snapshots.lagged(PAST, AHEAD).mean(), by_hand(RUNS).mean(0))
    paused = Ensemble.from_xarray(u[0, np.r_[:50, 70:120]], "time").lagged(PAST, AHEAD)
    assert_allclose(paused.mean(), by_hand(np.stack([RUNS[0, :50], RUNS[0, 70:]])).mean(0))


@pytest.mark.parametrize("times", TIMES)
def test_snapshots_that_are_not_in_time_order_are_refused(times, dataset):
    u = dataset.u.assign_coords(time=TIMES[times])
    shuffled = u[0, np.random.default_rng(0).permutation(120)]
    for runs, dims in (u[:2], ["time", "run"]), (shuffled, "time"), (u[0, ::-1], "time"):
        with pytest.raises(ValueError, match="put time last"):
            Ensemble.from_xarray(runs, dims).lagged(1)


def test_a_stream_must_have_the_snapshots_step():
    days = pd.date_range("2000", periods=120)
    history = Ensemble.from_grid(pd.DataFrame(RUNS[0], days), [GRID]).lagged(PAST)
    assert len(history.windows([2], pd.DataFrame(np.ones((5, 1)), days[:5]))[1]) == 5
    with pytest.raises(ValueError, match="48 hours apart, and the snapshots 24"):
        history.windows([2], pd.DataFrame(np.ones((5, 1)), days[:10:2]))


def test_a_streams_times_are_found_wherever_they_are():
    history, days, y = lagged(RUNS), pd.date_range("2000", periods=12), stream(12)[1]
    sensors = pd.DataFrame({"x": [2.0, 8.0]}, ["west", "east"])
    coords = {"time": ("row", days), "station": sensors.index}
    for table in (
        pd.DataFrame(y, days.strftime("%Y-%m-%d"), sensors.index),
        pd.DataFrame(y, np.arange(1, 13), sensors.index),
        xr.DataArray(y, coords, ("row", "station")),
    ):
        assert_allclose(history.windows(sensors, table)[1], history.windows([2, 8], y)[1])
        with pytest.raises(ValueError, match="must ascend"):
            history.windows(sensors, table[::-1])
    with pytest.raises(ValueError, match="Transpose"):
        history.windows(sensors, table.expand_dims(case=2, axis=1))


def test_several_variables_are_lagged_together(dataset):
    snapshots = Ensemble.from_xarray(dataset, ["run", "time"])
    history = snapshots.lagged(PAST, AHEAD, np.repeat(range(3), 120))
    x = history.inputs(-1, snapshots.inputs("v", [4.0]))
    assert torch.equal(x, history.inputs("v@-1", [4.0]))
    assert_allclose(history.mean(x), by_hand(RUNS**2)[:, 2, 4].mean())
    truth, y = stream(30)
    model = PhIKGP(*history.windows(snapshots.inputs("u", [2, 8]), y), history, NOISE)
    found = model.predict(history.inputs("v@0")).mean.numpy()
    assert (found - truth**2).std() < 0.8 * (truth**2).std(0).mean()


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda h: h.snapshots.lagged(-1), ValueError, "past must be a whole"),
        (lambda h: h.snapshots.lagged(2, 0.5), ValueError, "ahead must be a whole"),
        (lambda h: h.snapshots.lagged(200), ValueError, "Use fewer lags"),
        (lambda h: h.snapshots.lagged(500), ValueError, "give 0 windows"),
        (lambda h: h.snapshots.lagged(2, 0, [0, 1]), ValueError, "each of the 360"),
        (lambda h: h.snapshots.lagged(2, 0, np.arange(360) % 3), ValueError, "follow one another"),
        (lambda h: h.snapshots.truncate(rank=3).lagged(2), ValueError, "single snapshots"),
        (lambda h: h.lagged(2), ValueError, "single snapshots"),
        (lambda h: h.warp(), ValueError, "Warp the snapshots"),
        (lambda h: h.inputs(3), KeyError, "from -3 to 2"),
        (lambda h: h.windows([2], np.zeros((5, 1)), ahead=3), ValueError, "ensemble's 2"),
        (lambda h: h.windows([2, 8], np.zeros((2, 5))), ValueError, "times first"),
    ],
)
def test_mistakes_are_refused(call, error, message):
    with pytest.raises(error, match=message):
        call(lagged(RUNS))
