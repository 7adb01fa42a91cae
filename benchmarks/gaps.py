"""Records with gaps, and the hybrid's pass over the nodes: each beside other work of the same run.

Unless a row says otherwise there are 365 days, 200 sensors, 128 x 128 nodes, 40 runs and 10% gaps.
The work is the fit and every day's mean and standard deviation, once the covariance is learned.
To run some groups only, name them: gaps, gridpp, days, nodes, local, learning, stations, daily.
"""

import multiprocessing
import sys
import time
from functools import partial
from pathlib import Path

import gridpp
import numpy as np
import pandas as pd
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from fields import centres, rough_runs, sensors
from gpytorch_phik import Ensemble, HybridGP, LocalizedEnsembleKernel, PhIKGP, StationGP
from scaling import resident

SHAPE, RUNS, NOISE = (128, 128), 40, 0.1
LENGTHS = (0.025, 0.05, 0.1, 0.2)  # of gridpp's taper, of which the best counts


class Record:
    """Daily truths like the runs, read with a noise that the models are not told."""

    def __init__(self, days=365, count=200):
        self.runs, rng = rough_runs(RUNS, SHAPE), np.random.default_rng(2)
        self.ensemble = Ensemble.from_grid(self.runs, centres(SHAPE))
        self.index, self.x, _ = sensors(count, SHAPE)
        self.truths = rough_runs(days, SHAPE, seed=99).reshape(days, -1)
        self.complete = self.truths[:, self.index] + NOISE * rng.normal(size=(days, count))
        self.gappy = np.where(rng.uniform(size=(days, count)) < 0.1, np.nan, self.complete)
        LocalizedEnsembleKernel(self.ensemble).fit()

    def hybrid(self, y):
        return HybridGP(self.x, y, self.ensemble).fit().predict()

    def calibrated(self, y):
        return PhIKGP(self.x, y, self.ensemble).predict()


def seconds(work, repeats=2):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def row(name, first, second, unit="s"):
    print(
        f"{name:56}{first:10.4g} {unit:4}{second:10.4g} {unit:4}{first / second:8.2f}", flush=True
    )


def gaps():
    record = Record()
    one_gap = record.complete.copy()
    one_gap[100, 7] = np.nan
    hybrid = seconds(lambda: record.hybrid(record.gappy))
    row("Hybrid: 10% gaps / none", hybrid, seconds(lambda: record.hybrid(record.complete)))
    season = (seconds(lambda y=y: record.hybrid(y[:120])) for y in (record.gappy, record.complete))
    row("  the same for 120 days", *season)
    one, none, many = (
        seconds(lambda y=y: record.calibrated(y)) for y in (one_gap, record.complete, record.gappy)
    )
    row("Calibrated PhIKGP: one gap / none", one, none)
    row("10% gaps: calibrated PhIKGP / hybrid", many, hybrid)


def beside_gridpp():
    """gridpp has both cores, all readings in reach and the true noise. It runs three days."""
    record, days = Record(), 3
    gridpp.set_omp_threads(2)
    runs, nodes = record.runs.reshape(RUNS, -1).T - 10, record.ensemble.nodes.numpy()

    def points(x):
        return gridpp.Points(*(1e6 * x.T), np.zeros(len(x)), np.zeros(len(x)), gridpp.Cartesian)

    def analysis(day, length, where, targets):
        seen = ~np.isnan(y := record.gappy[day])
        known = y[seen] - 10, np.full(seen.sum(), NOISE), runs[record.index[seen]]
        structure = gridpp.BarnesStructure(1e6 * length)
        members = gridpp.optimal_interpolation_ensi(
            targets, runs[where], points(record.x[seen]), *known, structure, 0
        )
        return members.mean(1) + 10

    def error(means, where=slice(None)):
        return np.sqrt(np.mean((np.asarray(means) - record.truths[:days, where]) ** 2))

    def trial(length, where=slice(None, None, 37)):
        return error([analysis(d, length, where, points(nodes[where])) for d in range(days)], where)

    length, targets, start = min(LENGTHS, key=trial), points(nodes), time.perf_counter()
    theirs = [analysis(day, length, slice(None), targets) for day in range(days)]
    their_seconds = (time.perf_counter() - start) * len(record.gappy) / days
    row("gridpp, day by day / hybrid", their_seconds, seconds(lambda: record.hybrid(record.gappy)))
    ours = record.hybrid(record.gappy).mean.flatten(1)[:days]
    row(f"  their errors on {days} days, with a taper of {length}", error(theirs), error(ours), "")


def _time_and_memory(days):
    record = Record(days)
    record.hybrid(record.gappy[:2])  # loads the libraries' code
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before, took = resident("VmRSS"), seconds(lambda: record.hybrid(record.gappy), 1)
    return took, (resident("VmHWM") - before - 2 * record.truths.nbytes) / 2**20


def days():
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        long, short = (pool.apply(_time_and_memory, (count,)) for count in (3650, 365))
    row("Hybrid: 3,650 days / 365", long[0], short[0])
    row("  their peak memory beyond the output", long[1], short[1], "MiB")


def nodes():
    shape, count, members = (512, 512), 300, 100
    runs, (index, x, _) = rough_runs(members + 1, shape), sensors(count, shape)
    y, state = runs[-1].ravel()[index], None
    features, block, factor = (
        torch.rand(size).double() for size in ((count, members), (members, 4096), (count, count))
    )

    def products():
        for _ in range(runs[0].size // 4096):
            factor @ (features @ block)

    for dtype in ("float64", "float32"):
        model = HybridGP(x, y, Ensemble.from_grid(runs[:-1].astype(dtype), centres(shape)), 0.01)
        state = state or model.fit().state_dict()
        model.load_state_dict(state)
        row(
            f"Hybrid's field, {dtype} runs / its two products",
            *map(seconds, (model.predict, products)),
        )


class Operations(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.count += 1
        return func(*args, **(kwargs or {}))


def local():
    record, counts = Record(40, 1000), []
    state = HybridGP(record.x, record.gappy[0], record.ensemble, solver="local").fit().state_dict()
    for count in (40, 2):
        model = HybridGP(record.x, record.gappy[:count], record.ensemble, solver="local")
        model.load_state_dict(state)
        with Operations() as operations:
            model.predict()
        counts.append(operations.count)
    row("Local solver, 1,000 sensors: operations, 40 days / 2", *counts, "")


def learning():
    record = Record(1)

    def fit(ensemble=None):
        ensemble = ensemble or Ensemble.from_grid(record.runs, centres(SHAPE))
        HybridGP(record.x, record.complete[0], ensemble).fit()

    row("One day: the first fit / a later one", seconds(fit), seconds(lambda: fit(record.ensemble)))


def _station_fit(days, count, lags):
    record = Record(days, count)
    y = record.gappy + np.random.default_rng(3).normal(0, 0.3, count)  # each site's offset
    took = seconds(lambda: StationGP(record.x, y, record.ensemble, lags=lags).fit(), 1)
    return took, resident("VmHWM") / 2**30


def stations():
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for days, count in ((365, 200), (3650, 200), (365, 2000)):
            default, plain = (pool.apply(_station_fit, (days, count, lags)) for lags in (2, 0))
            row(f"StationGP's fit, {days} x {count} / lags=0", default[0], plain[0])
            row("  the whole process's peak memory", default[1], plain[1], "GiB")


def daily():
    record = Record(3660)
    y = pd.DataFrame(record.gappy, pd.date_range("2015-01-01", periods=3660))
    year = StationGP(record.x, y[:365], record.ensemble).fit()
    models = year.extend(y[365:3650]), year
    days = [y[len(model.amplitudes) :][:1] for model in models]
    row(
        "Adding a day: to ten years / to one",
        *(seconds(partial(m.extend, d), 9) for m, d in zip(models, days, strict=True)),
    )
    row(
        "A day's forecast: the same",
        *(seconds(lambda m=m: m.forecast(1).fill(), 9) for m in models),
    )


if __name__ == "__main__":
    for group in (gaps, beside_gridpp, days, nodes, local, learning, stations, daily):
        if not sys.argv[1:] or any(word in group.__name__ for word in sys.argv[1:]):
            group()
