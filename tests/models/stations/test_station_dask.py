"""A StationGP's maps stay lazy where Dask backs the ensemble or the background."""

import cloudpickle
import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

from dense_record import AXES, POINTS, RUNS, assert_same, by_hand, record, with_memory
from gpytorch_phik import Ensemble, cross_validate
from unfitted import unfitted_stations

X, Y, BACKGROUND = record()
X[0] = 0.5, 0.6  # beside the masked node, where the background has a value
MASKED = xr.DataArray(RUNS + 5, {"a": AXES[0], "b": AXES[1]}, ("member", "a", "b")).copy()
MASKED[:, 3, 2] = np.nan
KINDS = ["runs", "runs alone", "background", "both", "warp"]


def build(kind, lazy=True, y=Y, background=BACKGROUND):
    in_chunks = lazy and kind in ("runs", "runs alone", "both")
    ensemble = Ensemble.from_xarray(MASKED.chunk(a=4) if in_chunks else MASKED)
    ensemble = ensemble.warp(lower=0.0, power=0.5) if kind == "warp" else ensemble
    fields = (
        da.from_array(background + 5, (max(len(y) // 10, 2), 3, 5))
        if lazy and kind != "runs"
        else background + 5
    )
    model = by_hand(
        unfitted_stations(X, y + 5, ensemble, background=None if kind == "runs alone" else fields)
    )
    return model if kind in ("runs", "warp") else with_memory(model)


def refuse(*_, **__):
    raise AssertionError("Something was computed.")


@pytest.mark.parametrize("kind", KINDS)
def test_maps_stay_lazy_and_equal_the_eager_ones(kind, monkeypatch):
    monkeypatch.setattr("gpytorch_phik.models.stations.lazy._TIMES", 4)
    lazy, eager = build(kind), build(kind, lazy=False)
    lazy.fill()
    for options in (
        {},
        {"noise": True},
        {"noise": 0.3},
        {"times": 2, "noise": True},
        {"times": [5, 0, 1]},
    ):
        with dask.config.set(scheduler=refuse):
            prediction = lazy.predict(**options)
            dataset = prediction.to_xarray(quantiles=[0.1, 0.9], thresholds=[7.0])
        assert all(dask.is_dask_collection(part) for part in dataset.data_vars.values())
        expected = eager.predict(**options).to_xarray(quantiles=[0.1, 0.9], thresholds=[7.0])
        xr.testing.assert_allclose(
            dataset.compute(scheduler="threads", num_workers=3), expected, atol=1e-7
        )
    with dask.config.set(scheduler=refuse):
        bias = lazy.bias()
    assert dask.is_dask_collection(bias.mean) == (kind in ("runs", "runs alone", "both"))
    assert_same(bias, eager.bias(), 1e-7)


@pytest.mark.parametrize("kind", ["background", "both"])
def test_all_else_is_eager(kind, tmp_path):
    lazy, eager = build(kind), build(kind, lazy=False)
    assert_same(lazy.predict(POINTS), eager.predict(POINTS), 1e-7)
    assert_same(lazy.fill(), eager.fill(), 1e-7)
    assert_allclose(cross_validate(lazy).errors, cross_validate(eager).errors, atol=1e-7)
    assert_allclose(lazy.sample(2, POINTS, seed=0), eager.sample(2, POINTS, seed=0), atol=1e-5)
    for field in (BACKGROUND[0] + 5, da.from_array(BACKGROUND[0] + 5)):
        longer = lazy.extend(Y[0] + 5, field).predict(times=[6, 1])
        assert_same(longer, eager.extend(Y[0] + 5, BACKGROUND[0] + 5).predict(times=[6, 1]), 1e-7)
    with pytest.raises(NotImplementedError, match="Dask"):
        lazy.save(tmp_path / "model.phik")


def test_one_lazy_field_stays_lazy():
    model = unfitted_stations(
        X, Y[0], Ensemble.from_xarray(MASKED), background=da.from_array(BACKGROUND[0])
    )
    assert dask.is_dask_collection(model.predict().mean)


def test_a_lazy_map_ignores_later_changes():
    model = build("background")
    prediction = model.predict()
    model.amplitudes.mul_(2)
    model.covar_module.correction.length = 0.9
    assert_same(prediction, build("background", lazy=False).predict(), 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["background", "both"])
def test_ten_years_make_a_small_graph(kind):
    y, background = (np.resize(part, (3650, *part.shape[1:])) for part in (Y, BACKGROUND))
    model = build(kind, y=y, background=background)
    prediction = model.predict()
    assert len(prediction.stddev.dask) < 3650
    assert len(cloudpickle.dumps(prediction.stddev)) < 4 * (background.nbytes + 15 * y.nbytes)
    assert_allclose(
        prediction.stddev[3000],
        build(kind, False, y, background).predict(times=3000).stddev,
        atol=1e-7,
    )


@pytest.mark.slow
def test_a_cluster_gives_the_same_maps():
    with (
        LocalCluster(
            n_workers=1,
            threads_per_worker=2,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        Client(cluster),
    ):
        for kind in ("both", "warp"):
            lazy, eager = build(kind), build(kind, lazy=False)
            assert_same(lazy.predict(noise=True), eager.predict(noise=True), 1e-7)
            assert_same(lazy.bias(), eager.bias(), 1e-7)
