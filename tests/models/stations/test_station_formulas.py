"""StationGP against the dense formula over all times and stations at once."""

from functools import cache

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.spatial import Delaunay
from scipy.stats import truncnorm

from dense import numpy
from dense_record import (
    AXES,
    ENSEMBLE,
    NODES,
    POINTS,
    RUNS,
    DenseRecord,
    assert_moments,
    assert_same,
    by_hand,
    on_grid,
    record,
    with_memory,
)
from gpytorch_phik import Ensemble, MultilevelEnsemble, StationGP, cross_validate
from gpytorch_phik.ensemble import source_of
from unfitted import unfitted_stations

HEIGHT = np.sin(5 * NODES[:, 0] * NODES[:, 1]).reshape(7, 5)
WEIGHTS = np.random.default_rng(3).uniform(-0.2, 1, size=(2, 7, 5))
CASES = [
    "gaps", "no background", "long", "never read", "read once", "one time", "one station",
    "one reading", "shared position", "no noise", "noise by station", "covariate",
]  # fmt: skip
REMEMBERED = ["gaps", "no background", "many pieces", "never read", "one time", "one station"]
CASES += [f"{name}, 2 lags" for name in REMEMBERED] + ["gaps, 1 lag", "read once, 3 lags"]


@cache
def case(name):
    """The model, its readings, and the dense record at the points followed by the nodes."""
    name, _, lags = name.partition(", ")
    sizes = {
        "long": (12, 5),
        "many pieces": (36, 7),
        "one time": (1, 7),
        "one station": (6, 1),
        "one reading": (1, 1),
    }
    x, y, background = record(*sizes.get(name, ()))
    options = {
        "no noise": {"noise": 0.0},
        "noise by station": {"noise": np.linspace(0, 0.1, 7)},
        "covariate": {"covariates": {"height": HEIGHT}},
    }.get(name, {})
    if name in ("never read", "read once"):
        y[int(name == "read once") :, 3] = np.nan
    if name == "many pieces":
        y[1:][np.random.default_rng(0).random((35, 7)) < 0.7] = np.nan
    if name == "shared position":
        x[5] = x[0]
    background = None if name == "no background" else background
    model = by_hand(unfitted_stations(x, y, ENSEMBLE, background=background, **options))
    if name == "covariate":
        model.covar_module.covariate_scale.fill_(0.3)
    model = with_memory(model, int(lags[0])) if lags else model
    points = np.r_[POINTS, NODES]
    at_points = None if background is None else on_grid(background, np.r_[x, points])
    return model, y, DenseRecord(model, points, at_points)


@pytest.mark.parametrize("name", CASES)
def test_the_field_and_the_lasting_error_are_the_dense_ones(name):
    model, y, dense = case(name)
    assert model.predict().mean.shape == (len(y), 7, 5)
    assert_moments(model.predict(POINTS), *dense.moments(y, dense.field[:, :4]))
    assert_moments(model.predict(), *dense.moments(y, dense.field[:, 4:]))
    assert_moments(model.predict(times=-1), *dense.moments(y, dense.field[-1, 4:]))
    assert_moments(model.bias(POINTS), *dense.moments(y, dense.lasting[:4]))
    assert_moments(model.bias(), *dense.moments(y, dense.lasting[4:]))
    if name.startswith("no background"):
        assert model.background_slope is None
    else:
        slope = model.background_slope
        assert_allclose([slope.mean, slope.stddev**2], dense.moments(y, dense.slope), atol=1e-5)


@pytest.mark.parametrize("name", CASES)
def test_gaps_are_filled_as_the_dense_formula_does_and_readings_stay(name):
    model, y, dense = case(name)
    filled, read = model.fill(), ~np.isnan(y)
    assert_moments(filled, *dense.moments(y, dense.readings))
    assert (numpy(filled.mean)[read] == y[read]).all() and not numpy(filled.stddev)[read].any()


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("together", [1, 3])
def test_stations_are_left_out_whole(name, together):
    model, y, dense = case(name)
    groups = np.arange(y.shape[1]) // together
    report = cross_validate(model, None if together == 1 else groups)
    errors, variances = dense.left_out(y, groups)
    assert_allclose(report.errors, errors, atol=2e-5)
    assert_allclose(report.stddev**2, variances, atol=2e-5)


@pytest.mark.parametrize("name", CASES)
def test_weighted_sums_are_the_dense_ones(name):
    model, y, dense = case(name)
    mean, covariance = dense.joint(y, dense.field[:, 4:])
    weights = np.kron(np.eye(len(y)), WEIGHTS.reshape(2, -1))
    mean, variance = weights @ mean, np.diag(weights @ covariance @ weights.T)
    assert_moments(model.weighted_sum(WEIGHTS), mean, variance, 2e-4)
    last = model.weighted_sum(WEIGHTS[1], times=-1)
    assert last.mean.shape == ()
    assert_moments(last, mean[-1], variance[-1], 2e-4)


def test_a_new_reading_has_its_times_noise_and_an_unknown_offset():
    model, y, dense = case("gaps")
    mean, variance = dense.moments(y, dense.field)
    noise = numpy(model.amplitudes[:, None] ** 2 * model.likelihood.noise)
    noisy = variance + noise + numpy(model.lasting.likelihood.noise)
    assert_moments(model.predict(POINTS, noise=True), mean[:, :4], noisy[:, :4])
    assert_moments(model.predict(noise=True), mean[:, 4:], noisy[:, 4:])
    assert_moments(model.predict(noise=True, times=2), mean[2, 4:], noisy[2, 4:])
    assert_moments(model.predict(POINTS, noise=True, times=2), mean[2, :4], noisy[2, :4])
    some = [5, 0, 5]
    assert_moments(
        model.predict(POINTS, noise=0.3, times=some), mean[some, :4], variance[some, :4] + 0.3
    )
    with pytest.raises(ValueError, match="a noise for each sensor"):
        case("noise by station")[0].predict(POINTS, noise=True)


def assert_drawn_from(draws, mean, covariance, tolerance):
    draws, spread = numpy(draws).reshape(len(draws), -1), np.sqrt(np.diag(covariance))
    assert np.abs((draws.mean(0) - mean) / spread).max() < tolerance
    assert np.abs((np.cov(draws.T) - covariance) / np.outer(spread, spread)).max() < tolerance


@pytest.mark.parametrize(
    "name",
    ["gaps", "no background", "never read", "one station", "covariate", *CASES[-8:-6], *CASES[-5:]],
)
def test_samples_have_the_dense_moments_between_times_too(name):
    model, y, dense = case(name)
    draws = model.sample(20_000, POINTS, seed=0)
    assert draws.shape == (20_000, len(y), 4)
    assert_drawn_from(draws, *dense.joint(y, dense.field[:, :4]), 0.04)


def test_samples_of_maps_at_some_times_are_repeatable():
    model, y, dense = case("gaps")
    draws = model.sample(10_000, times=[4, 0, 4], seed=1)
    assert draws.shape == (10_000, 3, 7, 5) and torch.equal(draws[:, 0], draws[:, 2])
    assert_drawn_from(draws, *dense.joint(y, dense.field[[4, 0, 4], 4:]), 0.06)
    assert model.sample(2, times=1).shape == (2, 7, 5)
    assert torch.equal(model.sample(2, seed=3), model.sample(2, seed=3))


def test_samples_of_many_points_have_the_dense_moments(monkeypatch):
    monkeypatch.setattr("gpytorch_phik.gp.stations.posterior.MOST_JOINT", 0)
    model, y, dense = case("gaps")
    assert_drawn_from(model.sample(2000, POINTS, seed=0), *dense.joint(y, dense.field[:, :4]), 0.13)


@pytest.mark.parametrize("with_field", [False, True])
def test_covariates_at_the_stations_count(with_field):
    x, y, _ = record()
    heights = np.random.default_rng(4).normal(size=11)
    model = unfitted_stations(
        x,
        y,
        ENSEMBLE,
        covariates={"h": HEIGHT} if with_field else None,
        sensor_covariates={"h": heights[:7]},
    )
    by_hand(model).covar_module.covariate_scale.fill_(0.3)
    dense, known = DenseRecord(model, POINTS, None, heights[:, None]), {"h": heights[7:]}
    assert_moments(model.predict(POINTS, sensor_covariates=known), *dense.moments(y, dense.field))
    assert_moments(model.bias(POINTS, sensor_covariates=known), *dense.moments(y, dense.lasting))
    assert_moments(model.fill(), *dense.moments(y, dense.readings))
    assert_allclose(cross_validate(model).errors, dense.left_out(y, range(7))[0], atol=2e-5)
    draws = model.sample(10_000, POINTS, sensor_covariates=known, seed=0)
    assert_drawn_from(draws, *dense.joint(y, dense.field), 0.06)
    if not with_field:
        for call in (model.predict, model.bias, model.sample, lambda: model.weighted_sum(WEIGHTS)):
            with pytest.raises(ValueError, match="field"):
                call()


@pytest.mark.parametrize("lacking", ["domain", "position", "covariate", "noise"])
def test_nothing_is_made_up_at_a_station_that_is_neither_read_nor_described(lacking, tmp_path):
    x, y, background = record()
    y[:, 0], heights, noise = np.nan, np.arange(7.0), np.linspace(0.01, 0.1, 7)
    {"domain": x, "position": x, "covariate": heights, "noise": noise}[lacking][0] = (
        5.0 if lacking == "domain" else np.nan
    )

    def build(rows):
        options = {"background": background, "sensor_covariates": {"h": heights[rows]}}
        return by_hand(StationGP(x[rows], y[:, rows], ENSEMBLE, noise[rows], **options))

    model, without = build(slice(None)), build(slice(1, None))
    model.save(tmp_path / "model.phik")
    for filled in (model.fill(), StationGP.load(tmp_path / "model.phik").fill()):
        assert filled.mean[:, 0].isnan().all() and filled.stddev[:, 0].isnan().all()
        assert_allclose(filled.mean[:, 1:], without.fill().mean, atol=1e-6)
    assert_same(
        *(m.predict(POINTS, sensor_covariates={"h": np.ones(4)}) for m in (model, without)), 1e-5
    )
    assert_allclose(cross_validate(model).crps, cross_validate(without).crps, atol=1e-5)
    with pytest.raises(ValueError, match=r"outside|finite|NaN"):
        model.extend(np.ones(7), background[0])


# Limits


@pytest.mark.parametrize(("side", "lags"), [(-1, 0), (1, 0), (1, 2)])
def test_one_limit_gives_the_truncated_normal(side, lags):
    x, y, background = record()
    flags, rest = np.zeros_like(y), y.copy()
    flags[4, 3], rest[4, 3] = side, np.nan
    model = by_hand(unfitted_stations(x, y, ENSEMBLE, background=background, censored=flags))
    model = with_memory(model) if lags else model
    dense = DenseRecord(model, POINTS, on_grid(background, np.r_[x, POINTS]))
    mean, covariance = dense.joint(rest, np.r_[dense.readings[4, 3], dense.field.ravel()])
    spread = covariance[0, 0] ** 0.5
    ends = sorted([(y[4, 3] - mean[0]) / spread, side * np.inf])
    centre, variance = truncnorm(*ends, mean[0], spread).stats()
    gain = covariance[0, 1:] / spread**2
    expected = np.diag(covariance)[1:] + gain**2 * (variance - spread**2)
    assert_moments(model.predict(POINTS), mean[1:] + gain * (centre - mean[0]), expected, 2e-4)
    filled = model.fill()
    assert_allclose([filled.mean[4, 3], filled.variance[4, 3]], [centre, variance], atol=2e-4)


def test_several_limits_agree_with_rejection_sampling():
    x, y, _ = record()
    level = np.nanquantile(y, 0.15)
    below = y < level
    model = by_hand(unfitted_stations(x, np.maximum(y, level), ENSEMBLE, censored=-1 * below))
    dense, count = DenseRecord(model, POINTS), below.sum()
    joint = dense.joint(
        np.where(below, np.nan, y), np.r_[dense.readings[below], dense.field.ravel()]
    )
    draws = np.random.default_rng(0).multivariate_normal(*joint, 200_000)
    kept = draws[(draws[:, :count] < level).all(1), count:]
    assert len(kept) > 5000
    prediction, spread = model.predict(POINTS), kept.std(0)
    assert np.abs((numpy(prediction.mean).ravel() - kept.mean(0)) / spread).max() < 0.05
    assert_allclose(prediction.stddev.flatten(), spread, rtol=0.05)
    assert_drawn_from(model.sample(20_000, POINTS, seed=0), kept.mean(0), np.cov(kept.T), 0.08)
    report = cross_validate(model)
    assert (numpy(report.errors.isnan()) == (below | np.isnan(y))).all()


def test_a_station_is_left_out_with_its_limits():
    x, y, _ = record()
    flags = np.zeros_like(y)
    flags[0, 3] = 1
    model = by_hand(unfitted_stations(x, y, ENSEMBLE, censored=flags))
    errors = DenseRecord(model, POINTS).left_out(y, range(7))[0]
    assert_allclose(cross_validate(model).errors[1:, 3], errors[1:, 3], atol=2e-5)


# Warps

WARPED = Ensemble.from_grid(np.exp(RUNS / 2), AXES).warp(lower=0.0, power=0.3)
WARP = source_of(WARPED).layout.variables[0].warp


def warped(values):
    return numpy(WARP.forward(torch.as_tensor(values)))


@pytest.mark.parametrize("noise", [None, 0.02])
def test_a_warped_record_is_the_dense_one_in_the_warps_units(noise):
    x, y, background = record()
    y, background = np.exp(y / 2), np.exp(background / 2)
    model = by_hand(unfitted_stations(x, y, WARPED, noise, background=background))
    slopes = (warped(y + 1e-6) - warped(y - 1e-6)) / 2e-6
    own = noise and np.nanmean(noise * slopes**2, 0)
    dense = DenseRecord(model, NODES, on_grid(warped(background), np.r_[x, NODES]), noise=own)
    mean, covariance = dense.joint(warped(y), dense.field)
    high = numpy(model.predict().quantile(0.8413447460685429))
    assert_allclose(
        warped(high).ravel(), mean + np.diag(covariance) ** 0.5, atol=5e-3 if noise else 2e-5
    )
    assert_moments(model.bias(), *dense.moments(warped(y), dense.lasting), 5e-3 if noise else 2e-5)
    gaps, filled = np.isnan(y), model.fill()
    median = numpy(filled.quantile(0.5))
    assert_allclose(
        warped(median)[gaps], dense.moments(warped(y), dense.readings)[0][gaps], atol=5e-3
    )
    assert_allclose(median[~gaps], y[~gaps], rtol=1e-9)
    assert (model.predict(noise=True).stddev > model.predict().stddev).all()

    z = np.random.default_rng(0).multivariate_normal(mean, covariance, 20_000)
    sums = numpy(WARP.inverse(torch.as_tensor(z))).reshape(-1, 6, 35) @ WEIGHTS[0].ravel()
    total = model.weighted_sum(WEIGHTS[0])
    assert_allclose(total.mean, sums.mean(0), rtol=0.02)
    assert_allclose(total.stddev, sums.std(0), rtol=0.06)
    assert_allclose(total.quantile(0.9), np.quantile(sums, 0.9, axis=0), rtol=0.03)
    assert_allclose(
        model.weighted_sum(WEIGHTS[0], times=1).quantile(0.9), total.quantile(0.9)[1], rtol=0.01
    )
    assert_allclose(
        (model.sample(10_000, seed=0) * torch.tensor(WEIGHTS[0])).sum((2, 3)).mean(0),
        sums.mean(0),
        rtol=0.03,
    )


def test_a_warped_sum_over_many_nodes_agrees_with_samples():
    axes = [np.linspace(0, 1, 20), np.linspace(0, 1, 15)]
    nodes = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    x, y, background = record(3, 5)
    runs, background = (
        np.exp(on_grid(f, nodes.reshape(-1, 2)) / 2).reshape(-1, 20, 15) for f in (RUNS, background)
    )
    ensemble = Ensemble.from_grid(runs, axes).warp(lower=0.0, power=0.3)
    model = by_hand(StationGP(x, np.exp(y / 2), ensemble, background=background))
    total, sums = model.weighted_sum(np.ones((20, 15))), model.sample(4000, seed=0).sum((2, 3))
    assert_allclose(total.stddev, sums.std(0), rtol=0.06)
    assert_allclose(total.quantile(0.9), sums.quantile(0.9, 0), rtol=0.02)


def test_a_stated_noise_under_a_warp_is_each_stations_own():
    """Even at one that was never read, which has no say in the noise of a new reading."""
    x, y, _ = record()
    y = np.exp(y / 2)
    y[:, 0] = np.nan
    quiet, loud = (
        unfitted_stations(x, y, WARPED, np.r_[first, [0.02] * 6]) for first in (0.001, 1.0)
    )
    assert (loud.fill().stddev[:, 0] > 1.1 * quiet.fill().stddev[:, 0]).all()
    every, read = (
        unfitted_stations(x, y, WARPED, 0.02),
        unfitted_stations(x[1:], y[:, 1:], WARPED, 0.02),
    )
    assert_same(every.predict(POINTS, noise=True), read.predict(POINTS, noise=True), 1e-6)


# Kinds of ensembles


def waves(x):
    return (x.sum(-1, keepdim=True) * torch.arange(7)).cos() @ torch.as_tensor(RUNS[:, :, 0].T)


KINDS = {
    "mesh": lambda: Ensemble.from_mesh(RUNS.reshape(12, -1), NODES, Delaunay(NODES).simplices),
    "function": lambda: Ensemble.from_function(waves),
    "function with points": lambda: Ensemble.from_function(waves, points=NODES),
    "multilevel": lambda: MultilevelEnsemble(
        Ensemble.from_grid(RUNS[:8], AXES),
        [(Ensemble.from_grid(1.1 * RUNS[8:], AXES), Ensemble.from_grid(RUNS[8:], AXES))],
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_ensemble_gives_the_dense_field(kind):
    (_, y, background), x = record(), NODES[[1, 7, 9, 16, 23, 27, 33]]
    background = None if kind == "function" else background.reshape(6, -1)
    model = by_hand(unfitted_stations(x, y, KINDS[kind](), background=background))
    there = (
        None if background is None else np.c_[background[:, [1, 7, 9, 16, 23, 27, 33]], background]
    )
    dense = DenseRecord(model, NODES, there)
    assert_moments(model.predict(NODES), *dense.moments(y, dense.field))
    assert_moments(model.fill(), *dense.moments(y, dense.readings))
    if kind != "function":
        assert_moments(model.predict(), *dense.moments(y, dense.field))
        assert_moments(model.bias(), *dense.moments(y, dense.lasting))
    assert_drawn_from(
        model.sample(5000, NODES[:3], seed=0), *dense.joint(y, dense.field[:, :3]), 0.08
    )


def test_masked_nodes_stay_blank_and_their_background_does_not_count():
    x, y, background = record()
    runs, masked = RUNS.copy(), np.zeros((7, 5), bool)
    masked[3, 2] = True
    runs[:, masked], x[0] = np.nan, [0.5, 0.6]
    ensemble = Ensemble.from_grid(runs, AXES)
    first, second = (
        by_hand(StationGP(x, y, ensemble, background=np.where(masked, value, background)))
        for value in (np.nan, 1e6)
    )
    assert_same(first.predict(), second.predict())
    assert (numpy(first.predict().mean.isnan()) == masked).all()
    assert (numpy(first.sample(1)[0].isnan()) == masked).all()
    points = np.r_[x, NODES[~masked.ravel()]]
    there = on_grid(background * ~masked, points) / on_grid(1.0 * ~masked[None], points)
    dense = DenseRecord(first, points[7:], there)
    assert_allclose(first.predict().mean[:, ~masked], dense.moments(y, dense.field)[0], atol=2e-5)


@pytest.mark.parametrize("noise", [None, {"a": 0.01, "b": 4.0}])
def test_a_stack_gives_the_dense_field(noise):
    x, y, _ = record()
    stack = Ensemble.stack({"a": ENSEMBLE, "b": Ensemble.from_grid(10 * RUNS[:, ::-1], AXES)})
    x, points = np.c_[x, np.arange(7) % 2], np.c_[POINTS, [0, 1, 1, 0]]
    y = y * (1 + 9 * x[:, 2])
    model = by_hand(unfitted_stations(x, y, stack, noise))
    dense = DenseRecord(model, points)
    mean, variance = dense.moments(y, dense.field)
    assert_moments(model.predict(points), mean, variance, 1e-3)
    assert_moments(model.fill(), *dense.moments(y, dense.readings), 1e-3)
    added = model.amplitudes[:, None] ** 2 * model.likelihood.noise + model.lasting.likelihood.noise
    assert_moments(
        model.predict(points, noise=True), mean, variance + numpy(added)[:, [0, 1, 1, 0]], 1e-3
    )
    at_nodes = np.c_[NODES, np.ones(35)]
    for call in (lambda *x: model.predict(*x, noise=True), model.bias):
        assert_allclose(call()["b"].stddev.flatten(-2), call(at_nodes).stddev, atol=1e-8)
    with pytest.raises(ValueError, match="background is for a single field"):
        unfitted_stations(x, y, stack, background=np.zeros((6, 70)))


def test_a_warp_on_one_variable_leaves_the_stated_noise_of_another_as_it_is():
    x, y, _ = record()
    stack = Ensemble.stack({"a": WARPED, "b": ENSEMBLE})
    model = unfitted_stations(np.c_[x, np.zeros(7)], np.exp(y / 2), stack, {"a": 0.01, "b": 3.0})
    added = model.predict(noise=True)["b"].variance - model.predict()["b"].variance
    assert_allclose(added, 3.0 + model.lasting.likelihood.noise[1].item())


def test_a_slope_is_the_difference_of_the_lasting_error_over_one_unit_of_its_covariate():
    x, y, background = record()
    heights, place = 900 * x[:, 0] ** 2, POINTS[[0, 0]]
    y = y - 0.0065 * heights
    model = by_hand(
        unfitted_stations(x, y, ENSEMBLE, background=background, sensor_covariates={"h": heights})
    )
    model.covar_module.covariate_scale.fill_(0.01)
    fields = on_grid(background, np.r_[x, place])
    dense = DenseRecord(model, place, fields, np.r_[heights, 0.0, 100.0][:, None])
    (mean, covariance), step = dense.joint(y, dense.lasting), np.array([-0.01, 0.01])
    assert_allclose(
        model.slopes()["h"], [step @ mean, np.sqrt(step @ covariance @ step)], rtol=1e-4
    )
    assert unfitted_stations(x, y, ENSEMBLE).slopes() == {}
