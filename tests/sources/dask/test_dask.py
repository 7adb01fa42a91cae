import sys

import dask
import dask.array as da
import numpy as np
import pytest
import torch
import xarray as xr
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

from gpytorch_phik import Ensemble, OutOfDomainError, PhIKGP
from unfitted import paper_gp, unfitted_hybrid

X = np.array([[2.5, 3.5], [1.0, 7.0], [13.2, 21.7], [7.5, 11.5]])
Y = np.array([0.3, -0.2, 0.5, 0.1])


@pytest.fixture
def data():
    values = np.random.default_rng(0).normal(size=(8, 16, 24))
    values[:, 8:11, 12:16] = np.nan
    coords = {"y": np.arange(16.0), "x": np.arange(24.0)}
    return xr.DataArray(values, coords, ("member", "y", "x"), "t", {"units": "K"})


def watched(data, chunks):
    """The data behind Dask, and the list to which each chunk that is read adds its number."""
    reads = []

    def read(block, block_id=None):
        reads.append(block_id)
        return block.copy()

    lazy = da.from_array(data.values, chunks).map_blocks(read, meta=np.empty((0, 0, 0)))
    return data.copy(data=lazy), reads


def assert_same(lazy, eager):
    assert isinstance(lazy.mean, da.Array) and isinstance(lazy.stddev, da.Array)
    mean, stddev = dask.compute(lazy.mean, lazy.stddev)
    assert_allclose(mean, eager.mean.cpu(), rtol=0, atol=1e-10)
    assert_allclose(stddev, eager.stddev.cpu(), rtol=0, atol=1e-10)


def test_only_the_chunks_under_the_points_are_read(data):
    lazy, reads = watched(data, (8, 4, 8))
    ensemble = Ensemble.from_xarray(lazy)
    assert "lazy" in repr(ensemble) and not reads
    model = paper_gp(X[:3], Y[:3], ensemble, noise=0.1).fit()
    result = model.predict().to_xarray()
    model.state_dict()
    assert sorted(reads) == [(0, 0, 0), (0, 3, 2)]
    model.predict([[5.0, 9.5]])
    assert reads[2:] == [(0, 1, 1)]
    reads.clear()
    assert result.compute()["mean"].units == "K"
    assert len(reads) == len(set(reads)) == 12


def test_a_default_noise_costs_one_pass(data):
    lazy, reads = watched(data, (8, 4, 8))
    ensemble = Ensemble.from_xarray(lazy)
    models = [PhIKGP(X[:1], Y[:1], ensemble) for _ in range(2)]
    predictions = [model.predict() for model in models]
    assert len(reads) == 12 + 1
    assert_same(predictions[1], PhIKGP(X[:1], Y[:1], Ensemble.from_xarray(data)).predict())


MANY = np.random.default_rng(1).uniform(0, 7, (20, 2))
MODELS = {
    "fitted": lambda e: PhIKGP(X, Y, e).fit(),
    "no sensors": lambda e: PhIKGP(None, None, e, noise=0.1),
    "more sensors than members": lambda e: PhIKGP(MANY, np.sin(MANY[:, 0]), e, noise=1.0),
    "calibrated batch": lambda e: PhIKGP(X, [Y, [np.nan, *Y[1:]]], e, noise=0.1).calibrate(),
    "batch of sensors": lambda e: PhIKGP(np.stack([X, X / 2]), Y, e, noise=0.1),
    "hybrid": lambda e: unfitted_hybrid(X, [Y, -Y], e, localization=5.0),
}


@pytest.mark.parametrize("chunks", [(8, 5, 7), (1, 16, 24), (3, 9, 24)])
@pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)
@pytest.mark.twins(chunks=(3, 9, 24))
def test_results_equal_those_in_memory(data, chunks, make, device):
    scheduler = "synchronous" if device.type == "simulated" else "threads"  # it is per thread
    lazy, eager = (
        make(Ensemble.from_xarray(d).to(device)) for d in (watched(data, chunks)[0], data)
    )
    with dask.config.set({"array.chunk-size": "8KiB"}, scheduler=scheduler):
        assert_same(lazy.predict(), eager.predict())
    points = [[7.9, 12.5], [15.0, 23.0]]
    torch.testing.assert_close(
        lazy.predict(points).stddev, eager.predict(points).stddev, rtol=0, atol=1e-10
    )


def test_one_member_a_chunk_is_cut_into_tiles_that_share_no_chunk(data):
    lazy, reads = watched(data, (1, 16, 24))
    model = PhIKGP(X, Y, Ensemble.from_xarray(lazy), noise=0.1)
    with dask.config.set({"array.chunk-size": "6KiB"}):
        mean = model.predict().mean
    assert mean.chunks == ((4,) * 4, (24,))
    reads.clear()
    mean.compute()
    assert len(reads) == 4 * 8


def test_float32_and_several_member_dimensions(data):
    data = (data + 300).astype("f4").coarsen(member=4).construct(member=("a", "b"))
    data = data.transpose("y", "b", "x", "a")
    lazy, eager = (
        PhIKGP(X, Y + 300, Ensemble.from_xarray(d, ["a", "b"]), noise=0.1)
        for d in (data.chunk(b=3, x=10), data)
    )
    assert lazy.predict().mean.dtype == np.float32
    assert_allclose(lazy.predict().mean, eager.predict().mean, rtol=2e-7)
    assert_allclose(lazy.ensemble.features(X), eager.ensemble.features(X), atol=1e-6)


def test_gradients_and_clamping_match(data):
    results = []
    for source in (data.chunk(y=4), data):
        x = torch.tensor([[3.0, 7.0], [7.5, 12.2], [9.2, 12.4]], requires_grad=True)
        mean = Ensemble.from_xarray(source, clamp=True).mean(x)
        results.append((mean, torch.autograd.grad(mean.sum(), x)[0]))
    torch.testing.assert_close(*results)


def test_gaps_are_judged_as_chunks_are_read(data):
    data[3, 15, 0] = np.nan
    ensemble = Ensemble.from_xarray(data.chunk(y=4))
    with pytest.raises(OutOfDomainError, match="masked"):
        ensemble.mean([9.0, 13.0])
    with pytest.raises(ValueError, match="Members 3 are NaN"):
        ensemble.mean([14.5, 0.5])
    with pytest.raises(ValueError, match="Members 3 are NaN"):
        PhIKGP(X, Y, ensemble, noise=0.1).predict().mean.compute()
    lazy, eager = (Ensemble.from_xarray(d, nan="mask") for d in (data.chunk(y=4), data))
    assert_same(PhIKGP(X, Y, lazy).predict(), PhIKGP(X, Y, eager).predict())
    data[2, 0, 1] = np.inf
    with pytest.raises(ValueError, match=r"member 2 is infinite.*node 1\."):
        Ensemble.from_xarray(data.chunk(y=4)).mean([0.0, 1.0])


def test_what_cannot_run_lazily_says_so_without_loading(data, tmp_path):
    lazy, reads = watched(data, (8, 4, 8))
    ensemble = Ensemble.from_xarray(lazy)
    model = paper_gp(X[:1], Y[:1], ensemble, noise=0.1)
    for call in [
        lambda: Ensemble.from_xarray(lazy, nan="drop"),
        lambda: Ensemble.from_xarray(lazy, rank=2),
        lambda: Ensemble.from_xarray(lazy.to_dataset()),
        lambda: ensemble.functional(np.ones((16, 24))),
        lambda: ensemble.save(tmp_path / "ensemble"),
        lambda: ensemble.mask,
        ensemble.mean,
        model.sample,
    ]:
        with pytest.raises(NotImplementedError, match="Dask"):
            call()
    assert set(reads) <= {(0, 0, 0)}


@pytest.mark.slow
def test_stores_give_the_same_field_on_a_cluster(data, tmp_path):
    data.chunk(y=8, x=12).to_dataset().to_zarr(tmp_path / "runs.zarr", consolidated=False)
    paths = [tmp_path / f"run{m}.nc" for m in range(8)]
    for run, path in zip(data, paths, strict=True):
        run.to_netcdf(path)
    eager = Ensemble.from_xarray(data)
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        Client(cluster) as client,
        xr.open_zarr(tmp_path / "runs.zarr", consolidated=False) as store,
        xr.open_mfdataset(paths, combine="nested", concat_dim="member") as files,
        dask.config.set({"array.chunk-size": "8KiB"}),
    ):
        before = client.run(lambda: "torch" in sys.modules)
        for source in (store.t, files.t, files.t.persist()):
            prediction = paper_gp(X, Y, Ensemble.from_xarray(source)).predict()
            assert_same(prediction, paper_gp(X, Y, eager).predict())
        assert client.run(lambda: "torch" in sys.modules) == before
        client.retire_workers(list(before)[1:])  # a hybrid has each worker import torch
        lazy = unfitted_hybrid(X, Y, Ensemble.from_xarray(store.t)).predict()
        assert_same(lazy, unfitted_hybrid(X, Y, eager).predict())
