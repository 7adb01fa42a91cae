"""Reconstruct a field from a Zarr store that is larger than the cluster's memory.

    python benchmarks/larger_than_memory.py

Two workers on this machine read stores of a quarter, a half and the whole of the full size, which
is `--ratio` times their combined memory limit. They may not spill to disk. The time covers opening
the store, conditioning, and writing the mean and the standard deviation to another store.
"""

import argparse
import math
import resource
import shutil
import sys
import tempfile
import time
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import xarray as xr
import zarr
from distributed import Client, LocalCluster

MEMBERS, MODES, SENSORS, WORKERS = 64, 12, 30, 2
ROWS, COLUMNS = 32, 2048  # of a chunk, which holds every member: 32 MiB
MIB = 2**20


def fields(weights, y, x):
    """Sums of waves, (len(weights), len(y), len(x))."""
    k = np.arange(1, MODES + 1)[:, None]
    along_y, along_x = np.cos(np.pi * k * y) / k, np.sin(np.pi * k * x + k)
    return (weights[:, None, :] * along_y.T) @ along_x


def write_store(path, weights, rows):
    y, x = np.linspace(0, 1, rows), np.linspace(0, 1, COLUMNS)
    values = da.map_blocks(
        lambda part: fields(weights, part, x),
        da.from_array(y, ROWS),
        new_axis=(0, 2),
        chunks=(MEMBERS, ROWS, COLUMNS),
        meta=np.empty((0, 0, 0)),
    )
    runs = xr.Dataset({"u": (("member", "y", "x"), values)}, {"y": y, "x": x})
    plain = {"compressor" if zarr.__version__.startswith("2.") else "compressors": None}
    runs.to_zarr(path, encoding={"u": plain}, consolidated=False)
    return sum(file.stat().st_size for file in path.rglob("*") if file.is_file())


def peak_memory():
    """This process's largest resident size, in bytes."""
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would count the parent's peak too
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


def measure(folder, rows):
    """The store's bytes, the seconds to condition and to predict, and the largest error."""
    from gpytorch_phik import Ensemble, PhIKGP  # the workers import this file, and need no torch

    rng = np.random.default_rng(0)
    weights, truth = rng.normal(size=(MEMBERS, MODES)), rng.normal(size=(1, MODES))
    sensors = rng.uniform(size=(SENSORS, 2))
    readings = np.diagonal(fields(truth, *sensors.T)[0])
    size = write_store(folder / "runs.zarr", weights, rows)

    start = time.perf_counter()
    runs = xr.open_zarr(folder / "runs.zarr", consolidated=False)
    ensemble = Ensemble.from_xarray(runs.u)
    prediction = PhIKGP(sensors, readings, ensemble, noise=1e-4, paper=True).predict()
    conditioned = time.perf_counter()
    prediction.to_xarray().to_zarr(folder / "field.zarr", consolidated=False)
    finished = time.perf_counter()

    mean = xr.open_zarr(folder / "field.zarr", consolidated=False)["mean"][::7, ::7]
    error = np.abs(mean.values - fields(truth, mean.y.values, mean.x.values)[0]).max()
    for store in folder.glob("*.zarr"):
        shutil.rmtree(store)
    return size, conditioned - start, finished - conditioned, error


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--worker-mib", type=int, default=600, help="each worker's memory limit")
    parser.add_argument("--ratio", type=float, default=3.0, help="store / combined memory limit")
    options = parser.parse_args()
    limit = WORKERS * options.worker_mib * MIB
    quarter = ROWS * math.ceil(options.ratio * limit / (4 * 8 * MEMBERS * ROWS * COLUMNS))
    no_spilling = {f"distributed.worker.memory.{key}": False for key in ("target", "spill")}
    with (
        tempfile.TemporaryDirectory() as folder,
        dask.config.set({"temporary-directory": folder, **no_spilling}),
        LocalCluster(
            n_workers=WORKERS,
            threads_per_worker=1,
            memory_limit=options.worker_mib * MIB,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        Client(cluster) as client,
    ):
        workers = set(client.run(peak_memory))
        measure(Path(folder), ROWS * WORKERS)  # lets every process finish its imports
        print(f"{MEMBERS} members, {SENSORS} sensors, {WORKERS} x {options.worker_mib} MiB")
        print("     nodes  store GiB  store/limit  condition s  field s  ns/node  max error")
        for rows in (quarter, 2 * quarter, 4 * quarter):
            size, condition, field, error = measure(Path(folder), rows)
            nodes = rows * COLUMNS
            print(
                f"{nodes:10,} {size / 2**30:10.2f} {size / limit:12.2f} {condition:12.2f} "
                f"{field:8.2f} {1e9 * field / nodes:8.0f} {error:10.1e}",
                flush=True,
            )
        peaks = client.run(peak_memory)
        print(f"Peak memory of a worker: {max(peaks.values()) / MIB:.0f} MiB")
        print(f"Peak memory of the client, torch included: {peak_memory() / MIB:.0f} MiB")
        if set(peaks) != workers:
            sys.exit("A worker passed its memory limit and was restarted.")


if __name__ == "__main__":
    main()
