"""Readings and noise as they come: labelled, in another order, or beyond what a model can fit."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from dense import Problem, UserGP
from gpytorch_phik import (
    Ensemble,
    EnsembleLikelihood,
    HybridGP,
    PhIKGP,
    PhIKWarning,
    cross_validate,
    select_sensors,
)
from unfitted import paper_gp, unfitted_hybrid

P = Problem(sensors=6)
RUNS = xr.DataArray(P.values, {"a": P.axes[0], "b": P.axes[1]}, ("member", "a", "b"))
ENSEMBLE = Ensemble.from_xarray(RUNS)
NAMES, ORDER = [f"s{j}" for j in range(6)], [3, 0, 5, 1, 4, 2]
DAYS = pd.date_range("2024-02-01", periods=6)  # as many as stations, so no shape gives a clue
Y = P.y + 0.1 * np.random.default_rng(0).normal(size=(6, 6))
NOISE = np.random.default_rng(1).uniform(0.01, 0.1, (6, 6))
TABLE = pd.DataFrame(P.x, NAMES, ["a", "b"])


def wide(values):
    return pd.DataFrame(values, DAYS, NAMES).iloc[:, ORDER]


def array(values):
    return xr.DataArray(wide(values), dims=("time", "station"))


def named_beside(values):
    coords = {"time": DAYS, "name": ("station", np.array(NAMES)[ORDER].astype("S"))}
    return xr.DataArray(values[:, ORDER], coords, ("time", "station"))


POSITIONS = {
    "index": TABLE,
    "column": TABLE.reset_index(names="id"),
    "DataArray": xr.DataArray(TABLE, dims=("station", "column")),
    "Dataset": TABLE.rename_axis("station").to_xarray().assign(u=(("time", "station"), Y)),
}
LAYOUTS = [wide, lambda v: wide(v).T, array, lambda v: array(v).T, named_beside]


def assert_same(model, y, noise):
    found, expected = model.predict(), type(model)(P.x, y, P.ensemble, noise).predict()
    assert_allclose(found.mean, expected.mean)
    assert_allclose(found.stddev, expected.stddev)
    return found


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("positions", POSITIONS)
def test_a_table_of_times_and_stations_goes_by_its_labels(positions, layout):
    model = PhIKGP(POSITIONS[positions], layout(Y), ENSEMBLE, wide(NOISE)[::-1])
    dataset = assert_same(model, Y, NOISE).to_xarray()
    assert dataset["mean"].dims == ("time", "a", "b")
    assert_array_equal(dataset.time, DAYS)


@pytest.mark.parametrize("make", [PhIKGP, HybridGP])
def test_one_day_and_a_noise_by_station_or_by_day(make):
    by_station, by_day = wide(NOISE).iloc[0], wide(NOISE)["s0"][::-1]
    assert_same(make(TABLE, wide(Y).iloc[0], ENSEMBLE, by_station), Y[0], NOISE[0])
    assert_same(make(TABLE, wide(Y).iloc[[0]].T, ENSEMBLE, by_station), Y[0], NOISE[0])
    assert_same(make(TABLE, wide(Y), ENSEMBLE, by_day), Y, NOISE[:, :1])
    assert_same(make(P.x, wide(Y)[NAMES], ENSEMBLE, by_station), Y, NOISE[0])
    assert make(TABLE, array(Y)[2], ENSEMBLE).predict().to_xarray().time == DAYS[2]


def test_numbers_in_a_header_match_numbered_stations():
    ids = [507, 12, 88, 3, 41, 9]
    readings = pd.DataFrame(Y, columns=list(map(str, ids))).iloc[:, ORDER]
    assert_same(PhIKGP(TABLE.set_axis(ids), readings, ENSEMBLE, 0.1), Y, 0.1)


def test_labels_hold_for_later_readings_and_through_a_file(tmp_path):
    PhIKGP(TABLE, array(Y)[:2], ENSEMBLE, 0.1).save(tmp_path / "model")
    model = PhIKGP.load(tmp_path / "model")
    assert_array_equal(model.predict(P.test).to_xarray().time, DAYS[:2])
    model.set_train_data(targets=wide(Y)[2:], strict=False)
    assert_array_equal(assert_same(model, Y[2:], 0.1).to_xarray().time, DAYS[2:])
    model.set_train_data(targets=Y, strict=False)
    assert model.predict().to_xarray()["mean"].dims[0] == "batch"

    first = PhIKGP(TABLE[:4], wide(Y)[NAMES[:4]], ENSEMBLE, NOISE[0, :4])
    more = wide(Y)[["s5", "s4"]][::-1]
    model = first.get_fantasy_model(TABLE[4:], more, noise=wide(NOISE).iloc[0][["s5", "s4"]])
    assert_array_equal(assert_same(model, Y, NOISE[0]).to_xarray().time, DAYS)


def test_times_reach_stacks_and_dask_and_avoid_the_fields_own_names():
    stack = Ensemble.from_xarray(xr.Dataset({"u": RUNS, "v": -RUNS}))
    prediction = PhIKGP(TABLE.assign(variable="u"), wide(Y), stack).predict()
    lazy = PhIKGP(TABLE, wide(Y), Ensemble.from_xarray(RUNS.chunk())).predict()
    for dataset in (prediction.to_xarray(), prediction["v"].to_xarray(), lazy.to_xarray()):
        assert_array_equal(dataset.time, DAYS)
    timed = Ensemble.from_xarray(RUNS.rename(a="time"))
    dataset = PhIKGP(P.x, wide(Y)[NAMES], timed).predict().to_xarray()
    assert dataset["mean"].dims == ("batch_time", "time", "b")


@pytest.mark.parametrize(
    ("x", "y", "noise", "message"),
    [
        (TABLE, wide(Y).rename(columns={"s1": "t1"}), None, r"lacks \[s1\], and has \[t1\]"),
        (POSITIONS["column"], wide(Y).rename(columns={"s1": "t1"}), None, r"lacks \[s1\]"),
        (TABLE[:5], wide(Y), None, r"has \[s5\]"),
        (TABLE, wide(Y), wide(NOISE).shift(1, "D"), "noise do not match those of the readings"),
        (TABLE, wide(Y), pd.DataFrame(np.eye(6), NAMES, NAMES), "as a covariance matrix"),
        (P.x, wide(Y).T, None, "Transpose it"),
        (TABLE.reset_index(drop=True), wide(Y).T, None, "Transpose it"),
        (TABLE.set_axis(list("aabbcc")), pd.Series(P.y, list("abcabc")), None, "one to one"),
    ],
)
def test_labels_that_do_not_match_are_refused(x, y, noise, message):
    with pytest.raises(ValueError, match=message):
        PhIKGP(x, y, ENSEMBLE, noise)


IDS = [507, 12, 88, 3, 41, 9]
NUMBERED = TABLE.reset_index(drop=True)
PLACED = xr.Dataset(
    {"u": (("time", "station"), Y)}, {"a": ("station", P.x[:, 0]), "b": ("station", P.x[:, 1])}
)


@pytest.mark.parametrize(
    ("x", "y"),
    [
        (NUMBERED.assign(id=np.array(IDS, float)), pd.DataFrame(Y, DAYS, IDS).sort_index(axis=1)),
        (NUMBERED.assign(id=ORDER), pd.DataFrame(Y, DAYS, ORDER).sort_index(axis=1)),
        (NUMBERED.assign(id=ORDER), pd.DataFrame(Y)),
        (POSITIONS["column"], pd.concat({"temperature": wide(Y)}, axis=1)),
        (POSITIONS["column"], wide(Y).add_suffix(" (mm)").rename(columns=str.upper)),
        (
            NUMBERED.assign(id=IDS),
            pd.DataFrame(Y, DAYS, IDS).iloc[:, ORDER].rename(columns="{:05d}".format),
        ),
        (POSITIONS["column"], wide(Y).reset_index(names="Date").assign(**{"Unnamed: 8": np.nan})),
        (PLACED, PLACED.u.sortby("a")),
    ],
)
def test_ids_as_files_and_pivots_leave_them_and_positions_as_labels(x, y):
    assert_same(PhIKGP(x, y, ENSEMBLE, 0.1), Y, 0.1)


@pytest.mark.parametrize("rename", [{9: 10}, "T_{}".format, {9: 12}], ids=range(3))
def test_ids_that_nearly_match_are_never_taken_by_position(rename):
    readings = pd.DataFrame(Y, DAYS, IDS).sort_index(axis=1).rename(columns=rename)
    with pytest.raises(ValueError, match="one to one"):
        PhIKGP(NUMBERED.assign(id=IDS), readings, ENSEMBLE)


def test_readings_and_noise_stay_with_their_stations_and_days():
    model = PhIKGP(TABLE, wide(Y), ENSEMBLE, wide(NOISE))
    model.set_train_data(inputs=TABLE.iloc[ORDER])
    assert_same(model, Y, NOISE)
    model.set_train_data(TABLE[::-1], wide(Y)[::-1])
    assert_same(model, Y[::-1], NOISE[::-1])
    model.likelihood.noise = 2 * wide(NOISE)
    assert_same(model, Y[::-1], 2 * NOISE[::-1])

    first = PhIKGP(TABLE[:4], wide(Y)[NAMES[:4]], ENSEMBLE, 0.1)
    model = first.get_fantasy_model(TABLE[4:], wide(Y)[NAMES[4:]])
    model.set_train_data(targets=wide(Y + 0.1))
    assert_same(model, Y + 0.1, 0.1)


def test_a_bare_noise_beside_reordered_readings_is_refused():
    with pytest.raises(ValueError, match="noise has no labels"):
        PhIKGP(TABLE, wide(Y), ENSEMBLE, NOISE[0])
    assert_same(PhIKGP(TABLE.assign(v=NOISE[0]), wide(Y), ENSEMBLE, "v"), Y, NOISE[0])
    assert_same(PhIKGP(TABLE, wide(Y)[NAMES], ENSEMBLE, NOISE[0]), Y, NOISE[0])


def test_a_candidates_cost_goes_by_its_label():
    cost = pd.Series([1e6] * 4 + [1.0, 1e6], NAMES).iloc[ORDER]
    assert_allclose(select_sensors(ENSEMBLE, 1, candidates=TABLE, cost=cost)[0], P.x[4])


def test_an_empty_day_leaves_the_validation_summary_whole():
    gappy = Y.copy()
    gappy[2] = np.nan
    report = cross_validate(PhIKGP(P.x, gappy, ENSEMBLE, 0.1).calibrate())
    rest = cross_validate(PhIKGP(P.x, np.delete(Y, 2, 0), ENSEMBLE, 0.1).calibrate())
    assert repr(report).replace("of 6", "of 5") == repr(rest)


def test_a_covariance_matrix_is_not_taken_for_a_batch():
    covariance = 0.1 * np.exp(-np.abs(P.x[:, :1] - P.x[:, 0]))
    for noise in (covariance, 0.1 * np.eye(6), np.stack([covariance] * 2)):
        with pytest.raises(ValueError, match="pass it as noise_covariance"):
            paper_gp(P.x, Y, ENSEMBLE, noise)
    with pytest.raises(ValueError, match="pass it as noise_covariance"):
        EnsembleLikelihood(ENSEMBLE, covariance)
    for noise in (NOISE, np.full((6, 6), 0.1), 1.1 - np.eye(6)):
        assert paper_gp(P.x, Y, ENSEMBLE, noise).predict().mean.shape[0] == 6


LINE = np.linspace(0, 1, 101)
CENTRES = np.random.default_rng(0).uniform(0.2, 0.4, (51, 1))
SHOWERS = 10 * np.maximum(1 - ((LINE - CENTRES) / 0.12) ** 2, 0)


def user_gp(x, y, ensemble, noise):
    x, y = torch.as_tensor(x), torch.as_tensor(y)
    return UserGP(x, y, EnsembleLikelihood(ensemble, noise), ensemble)


def shaped(*args):
    return HybridGP(*args, shaped=True)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [None, 0.0, 0.01])
@pytest.mark.parametrize("make", [PhIKGP, shaped, user_gp])
@pytest.mark.parametrize("wet", [[], [8], [7, 8, 9]])
def test_rain_where_every_run_is_dry_gets_a_warning(make, noise, wet):
    y = SHOWERS[0, ::10] + 2.0 * np.isin(range(11), wet)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = make(LINE[::10], y, Ensemble.from_grid(SHOWERS[1:], [LINE]), noise)
        output = (model.eval() if make is user_gp else model.fit())(torch.as_tensor(LINE))
    assert output.mean[80] == 0
    assert sum("contradict the prior" in str(w.message) for w in caught) == bool(wet)


@pytest.mark.parametrize("make", [PhIKGP, shaped])
def test_mere_noise_where_runs_agree_gets_none(make):
    y = SHOWERS[0, ::4] + 0.3 * np.random.default_rng(0).normal(size=26)
    model = make(LINE[::4], y, Ensemble.from_grid(SHOWERS[1:], [LINE]), None).fit()
    assert model.predict().mean[80] == 0


def test_a_hybrid_names_exact_readings_that_disagree_also_when_they_come_later():
    x, y = np.vstack([P.x, P.x[:1]]), np.r_[P.y, P.y[0] + 1]
    with pytest.warns(PhIKWarning, match="at sensors 0, 6"):
        (model := unfitted_hybrid(x, y, P.ensemble, 0.0)).predict()
    model.set_train_data(targets=y + np.eye(7)[6])
    with pytest.warns(PhIKWarning, match="at sensors 0, 6"):
        model.predict()


@pytest.mark.parametrize("make", [PhIKGP, unfitted_hybrid])
def test_a_seed_repeats_a_draw_and_leaves_torchs_generator_alone(make):
    model, before = make(P.x, P.y, P.ensemble), torch.get_rng_state()
    expected = model.sample(2, generator=torch.Generator().manual_seed(7))
    for options in ({"seed": 7}, {"seed": np.int64(7)}, {"generator": 7}):
        assert torch.equal(model.sample(2, **options), expected)
    assert not torch.equal(model.sample(2, seed=0), expected)
    assert torch.equal(torch.get_rng_state(), before)
    with pytest.raises(ValueError, match="not both"):
        model.sample(seed=1, generator=torch.Generator())
    with pytest.raises(TypeError, match="whole number"):
        model.sample(seed=1.5)
