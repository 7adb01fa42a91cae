"""The local solver beside the exact one, with enough readings for many tiles."""

import io
import pickle

import numpy as np
import pytest
import torch
import xarray as xr
from numpy.testing import assert_allclose
from scipy.fft import idctn

from dense import Problem
from gpytorch_phik import Ensemble, HybridGP, PhIKWarning, _progress, cross_validate, select_sensors
from gpytorch_phik.gp.local.tiles import NeighbourIndex, Tiles
from gpytorch_phik.gp.observations.isotropic import IsotropicCoordinates
from gpytorch_phik.models.internals import posterior_of
from unfitted import unfitted_hybrid

SIDE, NOISE = 48, 0.03**2
AXIS = np.linspace(0, 1, SIDE)
NODES = np.stack(np.meshgrid(AXIS, AXIS, indexing="ij"), -1).reshape(-1, 2)


def fields(count, seed, stretch=1.0):
    k = np.arange(SIDE)
    spectrum = (9 + (stretch * k[:, None]) ** 2 + k**2) ** -1.25
    draws = np.random.default_rng(seed).normal(size=(count, SIDE, SIDE))
    return idctn(draws * spectrum / np.sqrt(np.mean(spectrum**2)), axes=(1, 2), norm="ortho")


RUNS, TRUTHS = fields(20, 0), fields(6, 1).reshape(6, -1)
ENSEMBLE = Ensemble.from_grid(RUNS, [AXIS, AXIS])
ROWS, COLUMNS = np.divmod(np.arange(SIDE**2), SIDE)
LAYOUTS = {
    "scattered": ROWS >= 0,
    "tracks": ((COLUMNS + ROWS // 3) % 7 == 0) | ((COLUMNS - ROWS // 3) % 7 == 0),
    "gap": np.abs(NODES - 0.5).max(1) > 0.25,
}


def readings(layout="scattered", count=550, noise=NOISE):
    rng = np.random.default_rng(2)
    index = rng.choice(np.flatnonzero(LAYOUTS[layout]), count, replace=False)
    return NODES[index], TRUTHS[:, index] + noise**0.5 * rng.normal(size=(6, count))


X, Y = readings()


def pair(x=X, y=Y[0], ensemble=ENSEMBLE, noise=NOISE, **options):
    """The exact model and the local one, with every term of the covariance."""
    models = [
        unfitted_hybrid(x, y, ensemble, noise, solver=s, **options) for s in ("exact", "local")
    ]
    for model in models:
        model.covar_module.kernel.fitted = True
    return models


def rms(values):
    return float(np.sqrt(np.nanmean(np.square(np.asarray(values)))))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("layout", "noise"), [("scattered", NOISE), ("tracks", NOISE), ("gap", NOISE), ("gap", 0.25)]
)
def test_it_is_close_to_the_exact_solver_and_has_no_seams(layout, noise):
    exact, local = (m.predict() for m in pair(*readings(layout, noise=noise), noise=noise))
    truths = TRUTHS.reshape(exact.mean.shape)
    assert rms(local.mean.numpy() - truths) < 1.02 * rms(exact.mean.numpy() - truths)
    assert rms(local.mean - exact.mean) < 0.1 * rms(exact.stddev)
    assert_allclose(local.stddev, exact.stddev, rtol=0.05)
    for axis in (1, 2):
        steps = (local.mean - exact.mean).diff(dim=axis).abs()
        assert steps.max() < rms(exact.mean.diff(dim=axis))


def test_the_mean_and_the_spread_are_continuous_across_tiles():
    model, line = pair()[1], np.linspace([0.0, 0.13], [1.0, 0.91], 4000)
    local, exact = model.predict(line), pair()[0].predict(line)
    for name in ("mean", "stddev"):
        gap = getattr(local, name) - getattr(exact, name)
        assert gap.diff().abs().max() < 0.15 * gap.abs().max()
    assert_allclose(model.predict(line[::97]).mean, local.mean[::97], atol=1e-10)


def test_runs_that_span_the_truth_gain_from_every_reading():
    truth = RUNS[:3].mean(0).ravel()[:2000]
    y = truth + 0.3 * np.random.default_rng(0).normal(size=2000)
    model = HybridGP(NODES[:2000], y, ENSEMBLE, 0.09, localization=None, offset=False)
    model.covar_module.correction_scale = 1e-8
    error = rms(model.predict(NODES[:2000]).mean.numpy() - truth)
    assert "solver=local" in repr(model) and error < 1.4 * 0.3 * (19 / 2000) ** 0.5


@pytest.mark.slow
def test_validation_decomposition_and_covariances_follow_the_exact_ones():
    faulty = Y[0] + 3.0 * (np.arange(550) == 77)
    models = pair(y=faulty)
    exact, local = map(cross_validate, models)
    assert local.suspect == exact.suspect == 77
    assert rms(local.errors - exact.errors) < 0.06 * rms(exact.errors)
    assert_allclose(local.stddev, exact.stddev, rtol=0.02)
    assert_allclose(*(posterior_of(model).log_prob() for model in models), atol=5.0)
    parts = models[1].decompose(NODES[::9])
    assert_allclose(parts.physics + parts.correction, models[1].predict(NODES[::9]).mean, atol=1e-9)
    near = torch.tensor(0.4 + 0.2 * np.random.default_rng(0).uniform(size=(2, 25, 2)))
    exact, local = (model.eval()(near).covariance_matrix for model in models)
    assert_allclose(local, exact, atol=0.02 * exact.max())
    assert torch.linalg.eigvalsh(local).min() > 0
    assert_allclose(*(select_sensors(m, 2, candidates=NODES[::23]) for m in models))


@pytest.mark.slow
def test_gradients_reach_test_points_and_readings():
    def predict(y, test):
        output = pair(X[:150], y)[1].eval()(test)
        return output.mean, output.variance

    test = np.random.default_rng(0).uniform(size=(12, 2))
    inputs = [torch.tensor(part, requires_grad=True) for part in (Y[0, :150], test)]
    assert torch.autograd.gradcheck(predict, inputs, fast_mode=True)


@pytest.mark.slow
def test_each_element_of_a_batch_is_as_it_is_alone():
    x, y, test = X[:200], Y[:3, :200].copy(), NODES[::31]
    y[0, x[:, 0] < 0.2], y[2] = np.nan, np.nan
    scenarios = Ensemble.from_grid(np.stack([RUNS, 2 * RUNS[::-1]])[:, None], [AXIS, AXIS])
    noise, scales = np.array([[1e-3], [1e-2], [1e-1]]), [0.5, 1.0, 2.0]
    model = pair(x, y, scenarios, noise, batch_shape=[3])[1]
    model.covar_module.physics_scale = scales
    found = model.predict(test)
    assert found.mean.shape == (2, 3, len(test)) == model.sample(1, test).shape[1:]
    for j in range(3):
        seen, ensemble = ~np.isnan(y[j]), Ensemble.from_grid(2 * RUNS[::-1], [AXIS, AXIS])
        alone = pair(x[seen], y[j, seen], ensemble, noise[j])[1]
        alone.covar_module.physics_scale = scales[j]
        assert_allclose(found.mean[1, j], alone.predict(test).mean, atol=1e-8)
        assert_allclose(found.stddev[1, j], alone.predict(test).stddev, atol=1e-8)
    assert cross_validate(model).errors.isnan().sum() == 2 * np.isnan(y).sum()


@pytest.mark.slow
def test_factors_that_are_not_kept_and_other_units_change_nothing(monkeypatch):
    expected = pair()[1].predict(NODES[::13])
    monkeypatch.setattr("gpytorch_phik.gp.inference.local._KEPT_NUMBERS", 2**18)
    scaled = Ensemble.from_grid(1e-9 * RUNS, [1e6 * AXIS, 1e-3 * AXIS])
    units = np.array([1e6, 1e-3])
    found = pair(X * units, 1e-9 * Y[0], scaled, 1e-18 * NOISE)[1].predict(NODES[::13] * units)
    assert_allclose(1e9 * found.mean, expected.mean, atol=1e-8)
    assert_allclose(1e9 * found.stddev, expected.stddev, atol=1e-8)


@pytest.mark.slow
def test_repeated_positions_stacks_and_exact_readings():
    x, y = np.repeat(X[:3], 150, axis=0), np.repeat(Y[0, :3], 150) + 0.3 * np.sin(np.arange(450))
    exact, local = (model.predict(X[:20]) for model in pair(x, y, noise=0.05))
    assert_allclose(local.mean, exact.mean, atol=1e-8)
    stack = Ensemble.stack({"u": ENSEMBLE, "v": Ensemble.from_grid(5 * RUNS**2, [AXIS, AXIS])})
    x, y = torch.cat([stack.inputs("u", X[:300]), stack.inputs("v", X[300:320])]), Y[0, :320].copy()
    y[300:] = 5 * y[300:] ** 2
    exact, local = (m.predict(stack.inputs("v", NODES[::17])) for m in pair(x, y, stack, 1e-2))
    assert rms((local.mean - exact.mean) / exact.stddev) < 0.25
    at_sensors = pair(noise=0.0)[1].predict(X[:50])
    assert_allclose(at_sensors.mean, Y[0, :50], atol=1e-8)
    assert at_sensors.stddev.max() < 1e-5


def test_tiles_follow_the_direction_in_which_the_runs_are_correlated():
    source = posterior_of(
        unfitted_hybrid(None, None, Ensemble.from_grid(fields(20, 0, 6), [AXIS] * 2))
    )
    first, second = IsotropicCoordinates(source.source)(torch.ones(1, 2).double())[0]
    assert 2 <= second / first <= 8


def test_every_reading_has_one_owner_and_the_shares_add_up():
    points = np.random.default_rng(0).normal(size=(3000, 3)) ** 3
    tiles = Tiles(
        NeighbourIndex(points, np.zeros(3000), np.stack([points.min(0), points.max(0)])), 128
    )
    near = tiles.neighbours()
    assert (tiles.neighbours(np.array([3, 0, 3])) == near[[3, 0, 3]]).all()
    assert (near[tiles.owner] == np.arange(3000)[:, None]).sum(1).tolist() == [1] * 3000
    assert (np.diff(np.sort(near), axis=1) > 0).all()
    rows, _, share = tiles.shares(torch.tensor(1.5 * points))
    assert_allclose(np.bincount(rows, share), 1.0)


@pytest.mark.slow
def test_a_fit_on_groups_is_as_good_as_the_exact_one_and_survives_saving(tmp_path):
    y = Y[0] + 3 * X[:, 0] ** 2
    y[::50] = np.nan
    truth = (TRUTHS[0] + 3 * NODES[:, 0] ** 2)[::3]
    exact, local = (HybridGP(X, y, ENSEMBLE, solver=s).fit(max_iter=20) for s in ("exact", "local"))
    found, expected = (model.predict(NODES[::3]) for model in (local, exact))
    assert rms(found.mean.numpy() - truth) < 1.03 * rms(expected.mean.numpy() - truth)
    assert rms(found.stddev) == pytest.approx(rms(expected.stddev), rel=0.1)
    local.save(tmp_path / "model")
    for back in (HybridGP.load(tmp_path / "model"), pickle.loads(pickle.dumps(local))):
        assert torch.equal(back.predict(NODES[::3]).mean, found.mean)


@pytest.mark.slow
def test_a_batch_is_fitted_on_patches_of_its_own():
    y = np.stack([Y[0], 4 * Y[1]])
    y[1, :300] = np.nan
    noise = NOISE * np.linspace(1, 2, 550)
    both = HybridGP(X, y, ENSEMBLE, noise, batch_shape=[2]).fit(max_iter=15)
    alone = HybridGP(X, y[0], ENSEMBLE, noise).fit(max_iter=15)
    spreads = both.predict(NODES[::9]).stddev
    assert_allclose(spreads[0], alone.predict(NODES[::9]).stddev, rtol=0.05)
    assert rms(spreads[1]) > 3 * rms(spreads[0])


@pytest.mark.slow
def test_dask_gives_the_same_field():
    array = xr.DataArray(RUNS, {"a": AXIS, "b": AXIS}, ("member", "a", "b"))
    lazy = pair(X[:300], Y[0, :300], Ensemble.from_xarray(array.chunk({"a": 20})))[1].predict()
    expected = pair(X[:300], Y[0, :300])[1].predict()
    assert_allclose(lazy.mean.compute(), expected.mean, atol=1e-8)


def test_auto_turns_local_and_states_keep_their_solver():
    def model(count, **options):
        return HybridGP(NODES[:count], TRUTHS[0, :count], ENSEMBLE, **options)

    assert "solver=exact" in repr(model(1500)) and "solver=local" in repr(model(1501))
    released = {k: v for k, v in model(2000).state_dict().items() if k != "_extra_state"}
    for state, asked, used in [
        (released, "auto", "exact"),
        (released, "local", "local"),
        (model(2000, solver="exact").state_dict(), "auto", "exact"),
        (model(2000).state_dict(), "auto", "local"),
    ]:
        other = model(2000, solver=asked)
        other.load_state_dict(state)
        assert f"solver={used}" in repr(other)
    with pytest.raises(ValueError, match="solver must be 'auto', 'exact' or 'local', got 'fast'"):
        model(5, solver="fast")


@pytest.mark.slow
@pytest.mark.parametrize(("terminal", "asked"), [(True, True), (True, False), (False, True)])
def test_bars_show_on_a_terminal_alone(monkeypatch, terminal, asked):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", stream)
    monkeypatch.setattr(_progress, "_DELAY", 0)
    HybridGP(X[:200], Y[0, :200], ENSEMBLE, localization=None, solver="local").fit(
        max_iter=1, progress=asked
    )
    shown = [word in stream.getvalue() for word in ("Fitting", "Conditioning")]
    assert shown == [terminal and asked] * 2 and bool(stream.getvalue()) == all(shown)


@pytest.mark.filterwarnings("error::gpytorch_phik.PhIKWarning")
def test_exact_readings_that_disagree_are_named():
    x, y = np.concatenate([X, X[7:8]]), np.append(Y[0], Y[0, 7])
    agreeing = unfitted_hybrid(x, y, ENSEMBLE, 0.0, solver="local").predict(x[:9])
    assert_allclose(agreeing.mean, y[:9], atol=1e-4)
    y[-1] += 0.5
    with pytest.warns(PhIKWarning, match=r"at sensors \D*7\D+550\D*, which the model cannot fit"):
        unfitted_hybrid(x, y, ENSEMBLE, 0.0, solver="local").predict(x[:9])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The readings contradict")
@pytest.mark.parametrize("noise", [NOISE, 0.3**2])
def test_the_misses_that_are_judged_are_those_of_the_exact_mean(noise):
    x, y = readings(noise=noise)
    y[0, 5], y[1, 9] = y[0, 5] + 8, np.nan
    exact, local = pair(x, y[:2], noise=noise)
    expected = y[:2] - exact.predict(x).mean.numpy()
    found = posterior_of(local).misses().detach()
    assert_allclose(found, expected, rtol=0.03, atol=0.5 * noise**0.5)  # a warning takes 6


@pytest.mark.slow
@pytest.mark.parametrize("batch", [False, True])
def test_missing_readings_count_in_no_choice_and_cost_no_memory(batch, monkeypatch):
    monkeypatch.setenv("GPYTORCH_PHIK_MAX_GIB", "0.1")
    p = Problem(sensors=3000)
    y = np.where(np.arange(3000) % 100 == np.arange(2)[:, None], p.y, np.nan)
    model = HybridGP(p.x, y if batch else y[0], p.ensemble, batch_shape=[2] * batch).fit()
    alone = HybridGP(p.x[::100], p.y[::100], p.ensemble).fit()
    found, expected = model.predict(), alone.predict()
    assert "solver=exact" in repr(model)
    for part in ("mean", "stddev"):
        values = getattr(found, part)
        assert_allclose(values[0] if batch else values, getattr(expected, part), atol=1e-4)
    errors = cross_validate(model).errors.reshape(-1, 3000)[0]
    assert_allclose(errors[::100], cross_validate(alone).errors, atol=1e-4)


def test_a_function_takes_its_scale_from_the_sensors_that_have_readings():
    ensemble = Ensemble.from_function(lambda x: (x * torch.arange(1, 7)).exp())
    found, expected = (
        unfitted_hybrid(x, y, ensemble).predict([0.5]).stddev
        for x, y in (([0.1, 0.9, 3.0], [2.0, 9.0, np.nan]), ([0.1, 0.9], [2.0, 9.0]))
    )
    assert_allclose(found, expected)
