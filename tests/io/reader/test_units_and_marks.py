"""Stated units are converted, and values that cannot be meant are refused."""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from numpy.testing import assert_allclose

from dense import UserGP
from gpytorch_phik import (
    Ensemble,
    EnsembleLikelihood,
    HybridGP,
    MultilevelEnsemble,
    PhIKGP,
    StationGP,
)
from unfitted import unfitted_hybrid

pytestmark = pytest.mark.filterwarnings("ignore:The readings")

AXIS = np.linspace(0, 10, 11)
RUNS = xr.DataArray(5 + np.random.default_rng(0).normal(size=(9, 11)), {"x": AXIS}, ("member", "x"))
PLAIN, X, Y = Ensemble.from_xarray(RUNS), [1.0, 4.0, 8.0], np.array([4.0, 5.0, 6.5])


def stating(unit, runs=RUNS, **options):
    return Ensemble.from_xarray(runs.assign_attrs(units=unit), **options)


@pytest.mark.parametrize(
    ("unit", "of_runs", "gain", "shift"),
    [
        ("°C", "K", 1, 273.15),
        ("deg F", "degC", 5 / 9, -160 / 9),
        ("C", "kelvin", 1, 273.15),
        ("knots", "m s-1", 1852 / 3600, 0),
        ("mm/day", "mm/h", 1 / 24, 0),
        ("µg/m³", "mg m-3", 1e-3, 0),
        ("mb", "Pa", 100, 0),
        ("%", "1", 0.01, 0),
        ("PSU", "psu", 1, 0),
    ],
)
def test_readings_and_their_noise_are_converted(unit, of_runs, gain, shift):
    table = pd.DataFrame({"x": X, f"v ({unit})": Y, f"sd ({unit})": 0.5})
    for make in (PhIKGP, StationGP):
        model = make(table, "v", stating(of_runs), table[f"sd ({unit})"] ** 2)
        assert_allclose(model.train_targets.flatten(), gain * Y + shift)
        assert_allclose(model.likelihood.noise, (0.5 * gain) ** 2)


@pytest.mark.parametrize(("unit", "of_runs"), [("ug/m3", "ppb"), ("1/m", "m"), ("cfs", "m3/s")])
def test_units_that_no_factor_converts_are_refused(unit, of_runs):
    with pytest.raises(ValueError, match=f"'{unit}', which cannot be converted to '{of_runs}'"):
        PhIKGP(X, xr.DataArray(Y, attrs={"units": unit}), stating(of_runs))


def test_each_row_of_a_stacks_table_may_have_its_own_unit():
    parts = {"t": RUNS.assign_attrs(units="degC"), "h": RUNS.assign_attrs(units="m")}
    table = pd.DataFrame({"x": X, "variable": list("tht"), "v": [41, 500, 6.5]})
    table["Unit"] = ["degF", "cm", "degC"]
    for make in (HybridGP, StationGP):
        model = make(table, "v", Ensemble.from_xarray(xr.Dataset(parts)))
        assert_allclose(model.train_targets.flatten(), [5, 5, 6.5])


def test_a_single_threshold_or_noise_may_state_its_unit():
    model = PhIKGP(X, Y, stating("m"), xr.DataArray(100.0, attrs={"units": "cm2"}))
    assert_allclose(model.likelihood.noise, 0.01)
    for prediction in (model.predict(), model.predict(X)):
        found = prediction.exceedance(xr.DataArray(500.0, attrs={"units": "cm"}))
        assert_allclose(found, prediction.exceedance(5))


def test_what_a_users_own_model_is_built_from_is_converted_too():
    ensemble, in_cm = stating("m").warp(), pd.Series(100 * Y, name="v (cm)")
    assert_allclose(ensemble.transform(in_cm), ensemble.transform(Y))
    assert_allclose(EnsembleLikelihood(stating("m"), in_cm**2).noise, Y**2)


def test_a_covariate_keeps_its_unit_through_a_file(tmp_path):
    table = pd.DataFrame({"x": X, "h (m)": [3.0, 1, 7], "h2 (cm)": [300.0, 100, 700]})
    unfitted_hybrid(table, Y, PLAIN, sensor_covariates={"h": "h"}).save(tmp_path / "model")
    model = HybridGP.load(tmp_path / "model")
    found, expected = (model.predict(table, sensor_covariates={"h": h}) for h in ("h2", "h"))
    assert_allclose(found.mean, expected.mean)


def test_levels_are_converted_if_they_state_units_and_else_refused():
    coarse = RUNS[:, ::2] + 0.1 * RUNS[::-1, ::2].values
    same = MultilevelEnsemble(stating("m", coarse), [(stating("m"), stating("m", coarse))])
    in_cm = stating("cm", 100 * coarse)
    other = MultilevelEnsemble(in_cm, [(stating("m"), in_cm)])
    assert_allclose(other.mean(), same.mean())
    assert_allclose(other.variance(), same.variance())
    with pytest.raises(ValueError, match="same units"):
        MultilevelEnsemble(bare := Ensemble.from_xarray(100 * coarse), [(PLAIN, bare)])


def test_readings_of_another_level_are_refused_and_those_in_other_units_are_not():
    ensemble = Ensemble.from_xarray(RUNS.assign_coords(plev=((), 850.0, {"units": "hPa"})))
    y = xr.DataArray(Y).assign_coords(plev=((), 85000.0, {"units": "Pa"}))
    assert_allclose(PhIKGP(X, y, ensemble).train_targets, Y)
    with pytest.raises(ValueError, match="'plev' of train_y differs"):
        PhIKGP(X, y.assign_coords(plev=y.plev.copy(data=50000.0)), ensemble)


def marked(values, mark):
    return np.where(np.arange(np.shape(values)[-1]) == 1, mark, values)


MARKED = {
    "readings": lambda e, mark: PhIKGP(X, marked(Y, mark), e),
    "later readings": lambda e, mark: HybridGP(X, Y, e).get_fantasy_model([2.0], [mark]),
    "converted": lambda e, mark: PhIKGP(X, pd.Series(marked(Y, mark), name="v (dm)"), e),
    "covariate": lambda e, mark: HybridGP(X, Y, e, covariates={"h": marked(AXIS, mark)}),
    "at sensors": lambda e, mark: HybridGP(X, Y, e, sensor_covariates={"h": marked(Y, mark)}),
    "background": lambda e, mark: StationGP(X, Y, e, background=marked(RUNS[:1], mark)),
    "lazy background": lambda e, mark: StationGP(
        X,
        Y,
        e,
        background=RUNS[0].copy(data=marked(RUNS[0], mark)).assign_attrs(units="dm").chunk(),
    ),
}


@pytest.mark.parametrize("mark", [-999, 1e30])
@pytest.mark.parametrize("call", MARKED.values(), ids=MARKED)
def test_a_mark_is_refused_unless_it_is_accepted(call, mark):
    with pytest.raises(ValueError, match=r"holds (-999|1e\+30).*accept='marks'"):
        call(stating("m"), mark)
    assert call(stating("m", accept="marks"), mark).train_targets.isfinite().all()


@pytest.mark.parametrize("members", [slice(None), slice(7), slice(1)])
@pytest.mark.parametrize("lazy", [False, True])
def test_a_mark_in_the_runs_is_refused_however_many_hold_it(members, lazy):
    runs = RUNS.copy()
    runs[members, 4] = -9999
    with pytest.raises(ValueError, match="Run 0 at node 4 holds -9999"):
        unfitted_hybrid(X, Y, Ensemble.from_xarray(runs.chunk() if lazy else runs)).predict(X)
    with pytest.raises(ValueError, match="Run 0 at node 4 holds -9999"):
        PhIKGP(X, Y, Ensemble.from_xarray(runs.chunk()), 0.1).predict(X)


def test_a_users_own_model_refuses_a_mark_too():
    x, y = torch.tensor(X), torch.tensor(marked(Y, -999))
    with pytest.raises(ValueError, match="sensor 1 holds -999"):
        UserGP(x, y, EnsembleLikelihood(PLAIN), PLAIN).eval()(x + 0.5)


def test_a_robust_model_discounts_marks_however_many_they_are():
    y = np.where(np.arange(11) % 2, RUNS[0], -999)
    model = HybridGP(AXIS, y, PLAIN, 0.01, robust=True).fit()
    assert model.discounted.tolist() == (y == -999).tolist()


def test_a_value_that_the_runs_could_give_is_no_mark():
    wide = Ensemble.from_xarray(500 * (RUNS - 5))
    assert PhIKGP(X, [-999, 3, 10], wide).train_targets[0] == -999


def test_what_was_accepted_stays_so_in_a_file_and_any_saved_model_opens(tmp_path):
    PhIKGP(X, marked(Y, -999), stating("m", accept="marks")).save(tmp_path / "accepted")
    assert PhIKGP.load(tmp_path / "accepted").get_fantasy_model([2.0], [-999]).train_targets[3] < 0
    model = PhIKGP(X, Y, PLAIN)
    model.train_targets[1] = -999  # as an earlier release took it
    model.save(tmp_path / "earlier")
    assert PhIKGP.load(tmp_path / "earlier").train_targets[1] == -999


def test_angles_are_refused_unless_they_are_accepted():
    with pytest.raises(ValueError, match="two components"):
        stating("degree")
    assert_allclose(stating("degree", accept="angles").mean(), PLAIN.mean())
    with pytest.raises(ValueError, match="accept must name some of"):
        stating("degree", accept="angle")


def test_a_geotiff_has_no_default_fill_and_its_band_is_no_dimension():
    image = (20 * RUNS).astype("uint8").where(RUNS.x != 3, 255)
    image.encoding = {"source": "scene.tif", "rasterio_dtype": "uint8"}
    assert Ensemble.from_xarray(image).mean([3.0]) == 255
    terrain = np.sin(RUNS.x)
    found, expected = (
        unfitted_hybrid(X, Y, PLAIN, covariates={"h": field}).predict().mean
        for field in (terrain.expand_dims(band=[1]), terrain.values)
    )
    assert_allclose(found, expected)


def test_dropping_runs_is_not_advised_where_too_few_would_remain():
    with pytest.raises(ValueError, match="would leave fewer than two"):
        Ensemble.from_xarray(RUNS.where(np.eye(9, 11) == 0), nan="drop")


def test_too_many_stations_are_refused_before_their_table_is_made_wide(monkeypatch):
    monkeypatch.setattr(pd.DataFrame, "pivot", lambda *_, **__: pytest.fail("It was pivoted."))
    table = pd.DataFrame({"date": "2024-01-01", "x": np.linspace(0, 10, 4001), "v": 5.0})
    with pytest.raises(MemoryError, match="up to 4,000 stations"):
        StationGP(table, "v", PLAIN)
