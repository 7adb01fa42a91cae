"""Results go back as they came: as long tables, and in files that other programs read rightly."""

import io

import numpy as np
import pandas as pd
import xarray as xr
from numpy.testing import assert_allclose

from gpytorch_phik import Ensemble, PhIKGP, cross_validate, plots

VALUES = np.random.default_rng(0).normal(size=(9, 5))
RUNS = xr.DataArray(
    VALUES, {"x": ("x", np.arange(5.0), {"valid_max": 4.0})}, ("member", "x"), "$u^$"
)
STATIONS = pd.DataFrame({"site": ["b", "a", "c"], "x": [3.0, 0.5, 2.0]})
DAYS = pd.DataFrame(VALUES[:2, [0, 3, 2]], pd.date_range("2024", periods=2), list("abc"))
MODEL = PhIKGP(STATIONS, DAYS, Ensemble.from_xarray(RUNS), 0.5)


def test_a_prediction_has_a_row_for_each_time_and_point():
    prediction = MODEL.predict(STATIONS)
    table = prediction.to_dataframe(quantiles=0.9, thresholds=[1])
    assert table.site.tolist() == list("bacbac") and table.x.tolist() == [3, 0.5, 2] * 2
    assert table.time.tolist() == DAYS.index.repeat(3).tolist()
    assert_allclose(table["mean"], prediction.mean.flatten())
    assert_allclose(table["quantile_0.9"], prediction.quantile(0.9).flatten())
    assert_allclose(table["exceedance_1"], prediction.exceedance(1).flatten())
    assert MODEL.predict().to_dataframe().columns.tolist() == ["time", "x", "mean", "stddev"]


def test_a_stacks_rows_keep_their_order_and_a_single_sum_has_one():
    stack = Ensemble.from_xarray(xr.Dataset({"u": RUNS, "v": 10 + RUNS}))
    prior, points = PhIKGP(None, None, stack), STATIONS.assign(variable=list("vuv"))
    table = prior.predict(points).to_dataframe()
    assert table[points.columns].to_numpy().tolist() == points.to_numpy().tolist()
    assert_allclose(table["mean"], stack.mean(points))
    assert_allclose(prior.weighted_sum(np.ones((2, 5))).to_dataframe()["mean"], stack.mean().sum())


def test_a_report_has_each_reading_beside_its_error():
    report = cross_validate(MODEL)
    table = report.to_dataframe()
    assert_allclose(table.pivot(index="time", columns="site", values="reading"), DAYS)
    assert_allclose(table.error, report.errors.flatten())
    assert_allclose(table.z_score, report.z_scores.flatten())


def test_an_exported_coordinate_has_no_valid_range():
    assert MODEL.predict().to_xarray().x.attrs == MODEL.predict([1.0]).to_xarray().x.attrs == {}


def test_a_lazy_map_has_the_even_chunks_that_zarr_needs():
    model = PhIKGP([1.0], [0.5], Ensemble.from_xarray(RUNS.chunk(x=(1, 3, 1))), 0.5)
    assert model.predict().to_xarray()["mean"].chunks == ((3, 2),)


def test_a_name_with_dollar_signs_is_drawn_as_text():
    axes = plots.plot_reconstruction(PhIKGP([1.0], [0.5], MODEL.ensemble, 0.5))[0]
    axes.figure.savefig(io.BytesIO())
    assert axes.get_ylabel() == r"\$u^\$"
