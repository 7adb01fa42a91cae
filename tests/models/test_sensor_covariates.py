"""Covariates that are known at single points, such as a station's true height."""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from numpy.testing import assert_allclose

from dense import condition, default_correction, numpy
from gpytorch_phik import Ensemble, HybridGP, PhIKGP, PhIKWarning, cross_validate, select_sensors
from unfitted import unfitted_hybrid

LINE, RNG = np.linspace(0, 1, 60), np.random.default_rng(0)
MODES = np.cos(np.pi * np.arange(12)[:, None] * LINE) / (1 + np.arange(12)[:, None]) ** 2
TERRAIN = 800 + 500 * np.sin(9 * LINE)
FIELDS = RNG.normal(size=(27, 12)) @ MODES - 0.004 * TERRAIN
RUNS = xr.DataArray(FIELDS[:24], {"x": LINE}, ("member", "x"))
ENSEMBLE = Ensemble.from_xarray(RUNS)
INDEX = np.r_[np.arange(1, 60, 3), 10, 10]  # with a mast of three sensors
X, HEIGHTS = LINE[INDEX], TERRAIN[INDEX] + 200 * RNG.normal(size=22)
Y = FIELDS[24:, INDEX] - 0.0065 * (HEIGHTS - TERRAIN[INDEX]) + 0.05 * RNG.normal(size=(3, 22))
GAPPY = np.where(RNG.uniform(size=Y.shape) < 0.15, np.nan, Y)
ASKED, THERE = np.array([0, 10, 10, 33]), np.array([100.0, 700.0, 1500.0, 900.0])
AT_SENSORS = {"sensor_covariates": {"height": HEIGHTS}}
AT_POINTS = {"sensor_covariates": {"height": THERE}}


def reference(y, heights, asked, there, standard):
    """Universal kriging under the unfitted hybrid, with heights in the units of `standard`."""
    seen = ~np.isnan(y)
    index, mean = np.r_[INDEX[seen], asked], RUNS.values.mean(0)
    h = (np.r_[heights[seen], there] - standard.mean()) / standard.std()
    m, x = ((mean - mean.mean()) / mean.std())[index], LINE[index]
    further = 0.1 * default_correction(np.abs(x - x[:, None])) + 0.03 + 0.1 * np.outer(m, m)
    further += 1e4 * (np.outer(h, h) + 1)
    prior = (
        np.cov(RUNS.values.T)[np.ix_(index, index)] + RUNS.values.var(0, ddof=1).mean() * further
    )
    return condition(mean[index], prior, y[seen], 0.01)


@pytest.mark.parametrize("field", [False, True])
@pytest.mark.parametrize("y", [Y, GAPPY], ids=["complete", "gaps"])
def test_predictions_are_universal_kriging_with_the_points_own_values(y, field, device):
    fields = {"height": TERRAIN} if field else None
    model = unfitted_hybrid(X, y, ENSEMBLE.to(device), 0.01, covariates=fields, **AT_SENSORS)
    found = model.predict(LINE[ASKED], **AT_POINTS)
    for t, row in enumerate(y):
        mean, covariance = reference(row, HEIGHTS, ASKED, THERE, TERRAIN if field else HEIGHTS)
        assert_allclose(numpy(found.mean[t]), mean, atol=1e-6)
        assert_allclose(numpy(found.variance[t]), np.diag(covariance), atol=1e-6)


def test_maps_use_the_field_even_on_a_sensors_node():
    model = unfitted_hybrid(X, Y[0], ENSEMBLE, 0.01, covariates={"height": TERRAIN}, **AT_SENSORS)
    mean, covariance = reference(Y[0], HEIGHTS, np.arange(60), TERRAIN, TERRAIN)
    for found in (model.predict(), model.predict(LINE), model.eval()(LINE)):
        assert_allclose(numpy(found.mean), mean, atol=1e-6)
        assert_allclose(numpy(found.variance), np.diag(covariance), atol=1e-6)
    assert select_sensors(model, 2).shape == (2, 1)


@pytest.mark.filterwarnings("ignore:The readings contradict")
@pytest.mark.slow
def test_each_element_of_a_batch_may_have_values_of_its_own():
    heights = HEIGHTS + 100 * RNG.normal(size=(3, 22))
    options = {"covariates": {"height": TERRAIN}, "sensor_covariates": {"height": heights}}
    model = unfitted_hybrid(X, GAPPY, ENSEMBLE, 0.01, **options)
    found = model.predict(LINE[ASKED], **AT_POINTS)
    for t in range(3):
        assert_allclose(
            found.mean[t], reference(GAPPY[t], heights[t], ASKED, THERE, TERRAIN)[0], atol=1e-6
        )
    assert model.fit().predict().mean.isfinite().all()


@pytest.mark.parametrize("y", [Y[0], GAPPY], ids=["one time", "gaps"])
def test_samples_parts_and_the_local_solver_agree_with_the_prediction(y):
    model = unfitted_hybrid(X, y, ENSEMBLE, 0.01, **AT_SENSORS)
    expected = model.predict(LINE[ASKED], **AT_POINTS)
    samples = model.sample(4000, LINE[ASKED], seed=0, **AT_POINTS)
    assert ((samples.mean(0) - expected.mean).abs() < 0.07 * expected.stddev).all()
    assert_allclose(samples.std(0), expected.stddev, rtol=0.05)
    parts = model.decompose(LINE[ASKED], **AT_POINTS)
    assert_allclose(parts.physics + parts.correction, expected.mean, atol=1e-6)
    local = unfitted_hybrid(X, y, ENSEMBLE, 0.01, solver="local", **AT_SENSORS)
    found = local.predict(LINE[ASKED], **AT_POINTS)
    assert_allclose(found.mean, expected.mean, atol=1e-4)
    assert_allclose(found.stddev, expected.stddev, atol=1e-4)


def test_the_true_heights_give_the_lapse_rate_and_far_smaller_errors():
    model = HybridGP(X, Y, ENSEMBLE, **AT_SENSORS).fit()
    assert_allclose(model.slopes()["height"].mean, -0.0065, rtol=0.05)
    of_grid = HybridGP(X, Y, ENSEMBLE, covariates={"height": TERRAIN}).fit()
    assert (cross_validate(model).rmse < 0.2 * cross_validate(of_grid).rmse).all()


def test_units_missing_readings_and_the_rest_of_a_batch_do_not_matter():
    def result(x, y, heights, there, **options):
        model = HybridGP(x, y, ENSEMBLE, sensor_covariates={"h": heights}, **options).fit()
        return model.predict(LINE[ASKED], sensor_covariates={"h": there}).mean

    expected = result(X[:15], Y[0, :15], HEIGHTS[:15], THERE)
    assert_allclose(
        result(X[:15], Y[0, :15], 1e5 - 3 * HEIGHTS[:15], 1e5 - 3 * THERE), expected, atol=1e-5
    )
    first = np.where(np.arange(22) < 15, Y[0], np.nan)
    assert_allclose(
        result(X, first, np.r_[HEIGHTS[:15], np.nan, [9e9] * 6], THERE), expected, atol=1e-5
    )
    assert_allclose(
        result(X, [first, Y[1]], HEIGHTS, THERE, batch_shape=[2])[0], expected, atol=1e-5
    )


def test_a_column_or_a_series_is_matched_to_the_stations():
    table = pd.DataFrame({"x": X, "Elevation (m)": HEIGHTS}, [f"s{i}" for i in range(22)])
    readings = pd.Series(Y[0], table.index)[::-1]
    expected = unfitted_hybrid(X, Y[0], ENSEMBLE, 0.01, **AT_SENSORS).predict(X, **AT_SENSORS).mean
    for values in ("elevation", table["Elevation (m)"].sample(frac=1, random_state=0)):
        given = {"sensor_covariates": {"height": values}}
        model = unfitted_hybrid(table, readings, ENSEMBLE, 0.01, **given)
        assert_allclose(model.predict(table, **given).mean, expected, atol=1e-9)


@pytest.mark.parametrize("fields", [None, {"height": TERRAIN}, {"wave": np.sin(40 * LINE)}])
def test_further_readings_files_states_and_casts_keep_the_values(fields, tmp_path):
    def build(rows):
        given = {"height": HEIGHTS[rows]}
        return HybridGP(X[rows], Y[0, rows], ENSEMBLE, covariates=fields, sensor_covariates=given)

    more = {"sensor_covariates": {"height": HEIGHTS[15:]}}
    model = build(slice(15)).fit().get_fantasy_model(X[15:], Y[0, 15:], **more)
    expected, fresh, moved = (
        model.predict(LINE[ASKED], **AT_POINTS).mean,
        build(slice(22)),
        build(slice(3)),
    )
    model.save(tmp_path / "model")
    moved.set_train_data(X, Y[0], strict=False, **AT_SENSORS)
    for other in (fresh, moved):
        other.load_state_dict(model.state_dict())
    for other in (HybridGP.load(tmp_path / "model"), fresh, moved):
        assert_allclose(other.predict(LINE[ASKED], **AT_POINTS).mean, expected, atol=1e-9)
    assert_allclose(moved.float().predict(LINE[ASKED], **AT_POINTS).mean, expected, atol=1e-3)
    refitted = (m.fit().predict(LINE[ASKED], **AT_POINTS).mean for m in (model, fresh))
    assert_allclose(*refitted, atol=1e-6)


def test_covariates_bring_rho_and_a_state_without_it_predicts_as_it_did():
    data, fields = (X, Y[0], ENSEMBLE), {"height": TERRAIN}
    before, model = (
        HybridGP(*data, covariates=fields, rho=False).fit(),
        HybridGP(*data, covariates=fields),
    )
    assert model.covar_module.has_rho and not HybridGP(*data).covar_module.has_rho
    model.load_state_dict(before.state_dict())
    assert_allclose(model.predict().mean, before.predict().mean, atol=1e-10)


def test_a_dask_backed_ensemble_takes_covariates_of_both_kinds():
    models = [
        unfitted_hybrid(X, Y[0], ensemble, 0.01, covariates={"height": TERRAIN}, **AT_SENSORS)
        for ensemble in (ENSEMBLE, Ensemble.from_xarray(RUNS.chunk(x=20)))
    ]
    assert_allclose(*(np.asarray(model.predict().mean) for model in models), atol=1e-7)


def test_a_constant_is_named_and_ignored():
    with pytest.warns(PhIKWarning, match="cannot tell the slope of h"):
        model = HybridGP(X, Y[0], ENSEMBLE, sensor_covariates={"h": np.full(22, 7.0)}).fit()
    found = model.predict([0.5, 0.5], sensor_covariates={"h": [7.0, 5000.0]}).mean
    assert torch.isclose(*found) and model.slopes()["h"].stddev == torch.inf


def test_what_cannot_work_says_why():
    model = unfitted_hybrid(X, Y[0], ENSEMBLE, 0.01, **AT_SENSORS)

    def build(values):
        return unfitted_hybrid(X, Y[0], ENSEMBLE, sensor_covariates=values)

    for call, message in [
        (model.predict, "A whole map needs a field of height"),
        (model.sample, "A whole map needs a field of height"),
        (lambda: select_sensors(model, 1), "needs a field of height"),
        (lambda: model.eval()([0.5]).mean, "needs a field of height"),
        (lambda: model.train()(X), "would miss the sensor_covariates"),
        (lambda: model.predict([0.5]), "need values of their own"),
        (lambda: model.get_fantasy_model([0.5], [1.0]), "need values of their own"),
        (lambda: model.set_train_data(X, Y[1]), "pass those of the new sensors"),
        (lambda: model.predict([0.5], sensor_covariates={"hight": [1]}), "only height"),
        (lambda: model.predict(**AT_POINTS), "pass those too"),
        (lambda: build(HEIGHTS), "must be a dict"),
        (lambda: build({"h": TERRAIN}), r"must have shape \(22,\)"),
        (lambda: build({"h": np.where(INDEX == 10, np.nan, 1)}), "not at 3 of 22 points"),
        (lambda: build({"h": "height"}), "the positions are no table"),
        (lambda: PhIKGP(X, Y[0], ENSEMBLE, **AT_SENSORS), "PhIKGP takes no covariates"),
        (lambda: PhIKGP(X, Y[0], ENSEMBLE).predict(X, **AT_SENSORS), "built with none"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()


@pytest.mark.parametrize("mark", [-9999.0, -32768.0])
def test_a_mark_for_a_missing_height_is_refused(mark):
    def marked(values):
        return {"height": np.where(np.arange(len(values)) == 3, mark, values)}

    with pytest.raises(ValueError, match=rf"^covariates\['height'\] holds {mark:g}"):
        HybridGP(X, Y, ENSEMBLE, covariates=marked(TERRAIN))
    with pytest.raises(ValueError, match=rf"sensor_covariates\['height'\] holds {mark:g}"):
        HybridGP(X, Y, ENSEMBLE, sensor_covariates=marked(HEIGHTS))
    with pytest.raises(ValueError, match=f"holds {mark:g}"):
        HybridGP(X, Y, ENSEMBLE, **AT_SENSORS).predict(LINE[ASKED], sensor_covariates=marked(THERE))


@pytest.mark.filterwarnings("error")
def test_a_height_of_999_and_a_mark_at_a_sensor_without_readings_pass():
    heights, y = np.r_[-9999, 999, HEIGHTS[2:].clip(max=900)], np.c_[np.full(3, np.nan), Y[:, 1:]]
    model, without = (
        unfitted_hybrid(
            X[at], y[:, at], ENSEMBLE, noise=1.0, sensor_covariates={"height": heights[at]}
        )
        for at in (slice(None), slice(1, None))
    )
    assert_allclose(*(m.predict(LINE[ASKED], **AT_POINTS).mean for m in (model, without)))
