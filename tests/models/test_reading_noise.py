"""`predict(x, noise=...)`: the distribution of a new reading."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from dense import numpy
from extras import pd, xr
from gpytorch_phik import Ensemble, PhIKGP
from unfitted import paper_gp, unfitted_hybrid, unfitted_stations

LINE, RNG = np.linspace(0, 1, 80), np.random.default_rng(0)
MODES = np.cos(np.pi * np.arange(25)[:, None] * LINE) / (1 + np.arange(25)[:, None]) ** 1.5
FIELDS = RNG.normal(size=(90, 25)) @ MODES
RUNS = xr.DataArray(FIELDS[:30], {"x": LINE}, ("member", "x"))
ENSEMBLE, X, ASKED = Ensemble.from_xarray(RUNS), LINE[::2], LINE[1::8]
NOISY = FIELDS[30:] + 0.3 * RNG.normal(size=(60, 80))
Y = np.where(RNG.uniform(size=(3, 40)) < 0.1, np.nan, NOISY[:3, ::2])
both = pytest.mark.parametrize("cls", [paper_gp, unfitted_hybrid])


@both
@pytest.mark.parametrize("x", [None, ASKED])
@pytest.mark.parametrize("noise", [None, 0.09, np.array([[0.1], [0.2], [0.3]])])
def test_the_models_noise_is_added_to_the_variance(cls, x, noise, device):
    model = cls(X, Y, ENSEMBLE.to(device), noise)
    field, reading = model.predict(x), model.predict(x, noise=True)
    assert_allclose(numpy(reading.mean), numpy(field.mean))
    assert_allclose(numpy(reading.variance), numpy(field.variance + model.likelihood.noise))


def test_variances_of_ones_own_follow_their_labels_and_a_lazy_map_stays_lazy():
    model, variances = PhIKGP(X, Y, ENSEMBLE, np.linspace(0.1, 0.2, 40)), np.arange(10.0)
    table = pd.DataFrame({"x": ASKED}, list("abcdefghij"))
    for given in (variances, pd.Series(variances, table.index)[::-1]):
        added = model.predict(table, noise=given).variance - model.predict(table).variance
        assert_allclose(added, np.tile(variances, (3, 1)), atol=1e-12)
    field = xr.DataArray(LINE, {"x": LINE})[::-1]
    assert_allclose(model.predict(noise=field).variance, model.predict().variance.numpy() + LINE)
    assert_allclose(model.predict(noise=1).variance, model.predict().variance + 1)
    lazy = PhIKGP(X, Y, Ensemble.from_xarray(RUNS.chunk(x=20)), 0.09).predict(noise=True).stddev
    assert_allclose(lazy.compute(), PhIKGP(X, Y, ENSEMBLE, 0.09).predict(noise=True).stddev)


def test_each_variable_of_a_stack_has_its_own():
    stack = Ensemble.stack({"u": ENSEMBLE, "v": Ensemble.from_xarray(RUNS**2)})
    model = PhIKGP(stack.inputs("u", X), Y, stack, {"u": 0.1, "v": 2.0})
    for noise, expected in ((True, 2.0), ({"u": 0.0, "v": 5.0}, 5.0)):
        for x in (None, stack.inputs("v", ASKED)):
            added = model.predict(x, noise=noise)["v"].variance - model.predict(x)["v"].variance
            assert_allclose(added, expected)


def test_under_a_warp_a_learned_noise_is_added_before_the_inverse():
    runs = (FIELDS[:30] + 8) ** 2
    warped = unfitted_hybrid(X, (Y + 8) ** 2, Ensemble.from_grid(runs, [LINE]).warp(power=0.5))
    plain = unfitted_hybrid(X, Y + 8, Ensemble.from_grid(runs**0.5, [LINE]))
    z = plain.predict(ASKED, noise=True)
    expected = norm.ppf(0.9, z.mean, z.stddev) ** 2
    assert_allclose(warped.predict(ASKED, noise=True).quantile(0.9), expected, rtol=1e-6)
    stated = warped.predict(ASKED, noise=4.0).variance - warped.predict(ASKED).variance
    assert_allclose(stated, 4.0, rtol=0.02)


@pytest.mark.slow
@both
def test_intervals_hold_new_readings_whose_noise_nobody_stated(cls):
    model = cls(X, NOISY[:, ::2], ENSEMBLE).fit()
    model = model.calibrate() if cls is paper_gp else model
    low, high = model.predict(LINE[1::2], noise=True).quantile([0.025, 0.975]).numpy()
    assert 0.93 < ((low < NOISY[:, 1::2]) & (NOISY[:, 1::2] < high)).mean() < 0.99


@pytest.mark.parametrize(
    ("model", "noise", "message"),
    [
        ({"noise": np.full(40, 0.1)}, True, "Pass the variances"),
        ({"noise_covariance": np.eye(40) + 0.1}, True, "Pass the variances"),
        ({}, -1.0, "at least zero, got -1"),
        ({}, np.nan, "must be finite"),
        ({}, np.ones(7), r"prediction's shape \(3, 10\), got \(7,\)"),
    ],
)
def test_mistakes_are_named(model, noise, message):
    with pytest.raises(ValueError, match=message):
        PhIKGP(X, Y, ENSEMBLE, **model).predict(ASKED, noise=noise)


DAYS, TABLE = pd.date_range("2024-01-01", periods=3), pd.DataFrame({"x": ASKED[:2]}, ["p", "q"])
BY_DAY = xr.DataArray([[1.0, 2], [3, 4], [5, 6]], {"time": DAYS, "point": TABLE.index})
every_model = pytest.mark.parametrize("cls", [PhIKGP, unfitted_hybrid, unfitted_stations])


@every_model
@pytest.mark.parametrize("form", [xr.DataArray.copy, xr.DataArray.to_pandas])
def test_variances_and_thresholds_at_points_follow_their_dates_and_names(cls, form):
    model, reversed_ = cls(X, pd.DataFrame(Y, DAYS), ENSEMBLE, 0.09), form(BY_DAY[::-1, ::-1])
    field = model.predict(TABLE)
    assert_allclose(model.predict(TABLE, noise=reversed_).variance - field.variance, BY_DAY)
    expected = norm.sf(BY_DAY / 4, field.mean, field.stddev)
    assert_allclose(field.exceedance(reversed_ / 4), expected, atol=1e-12)
    with pytest.raises(ValueError, match="2024-01-04"):
        model.predict(TABLE, noise=form(BY_DAY.assign_coords(time=DAYS + pd.Timedelta(days=1))))


@every_model
def test_variances_and_thresholds_on_maps_follow_their_dates(cls):
    model = cls(X, pd.DataFrame(Y, DAYS), ENSEMBLE, 0.09)
    field, maps = model.predict(), BY_DAY.sum("point") * xr.DataArray(LINE, {"x": LINE})
    added = model.predict(noise=maps[::-1].T).variance - field.variance
    assert_allclose(added, maps, atol=1e-12)
    expected = norm.sf(maps, field.mean, field.stddev)
    assert_allclose(field.exceedance(maps[::-1]), expected, atol=1e-12)


def test_the_covariates_of_points_follow_their_dates():
    model = unfitted_hybrid(X, pd.DataFrame(Y, DAYS), ENSEMBLE, 0.09, sensor_covariates={"h": X})
    labelled, plain = (
        model.predict(TABLE, sensor_covariates={"h": h}) for h in (BY_DAY[::-1], BY_DAY.values)
    )
    assert_allclose(labelled.mean, plain.mean)


def test_variances_may_be_a_column_of_the_points():
    model = PhIKGP(X, Y, ENSEMBLE)
    added = model.predict(TABLE.assign(v=[1.0, 2.0]), noise="v").variance
    assert_allclose(added - model.predict(TABLE).variance, [[1, 2]] * 3)
    with pytest.raises(TypeError, match="positions are no table"):
        model.predict(noise="v")
