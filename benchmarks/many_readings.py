"""The hybrid with very many readings: time, error and memory, on rough fields with 40 runs.

The grid has 512 x 512 nodes unless a row says otherwise. The work is the fit, learning included,
and the mean and the standard deviation at every node. The two slow rivals predict a part of the
grid, and their time for that is scaled up; errors are compared on that part. Each of our cases
runs in a fresh process, whose peak memory is read from /proc, so this needs Linux.
"""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import gridpp
import numpy as np

from fields import centres, rough_runs, sensors, uneven_runs
from gpytorch_phik import Ensemble, HybridGP
from scaling import resident

SHAPE, LARGE, RUNS, NOISE = (512, 512), (1620, 1620), 40, 0.02
PART = np.random.default_rng(2).choice(512 * 512, 4096, replace=False)
LENGTHS = (0.0018, 0.0025, 0.005)  # of gridpp's taper, of which the best counts


class Result(NamedTuple):
    seconds: float
    error: float
    note: str = ""


class Case:
    def __init__(self, count: int, shape: tuple[int, int] = SHAPE, field=rough_runs, noise=NOISE):
        self.runs, self.truth = field(RUNS, shape), field(1, shape, seed=99).ravel()
        self.noise = noise
        self.index, self.x, _ = sensors(count, shape)
        self.y = self.truth[self.index] + noise * np.random.default_rng(3).normal(size=count)
        self.ensemble = Ensemble.from_grid(self.runs, centres(shape))

    def fit(self, **options) -> HybridGP:
        return HybridGP(self.x, self.y, self.ensemble, self.noise**2, **options).fit()

    def error(self, mean) -> float:
        return float(np.sqrt(np.mean(np.square(np.asarray(mean) - self.truth[PART]))))

    def further(self, model: HybridGP) -> str:
        """The mean error for more truths under the same fit, since one cannot settle a near tie."""
        truths = rough_runs(24, SHAPE, seed=7).reshape(24, -1)
        noise = NOISE * np.random.default_rng(5).normal(size=(24, len(self.y)))
        model.set_train_data(targets=truths[:, self.index] + noise, strict=False)
        errors = model.predict(self.ensemble.nodes[PART]).mean.numpy() - truths[:, PART]
        return f", error for 24 further truths {np.sqrt(np.mean(errors**2, 1)).mean():.4f}"


def clocked(work):
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def ours(count: int, shape: tuple[int, int] = SHAPE, sample: bool = False, *kind) -> Result:
    case = Case(count, shape, *kind)
    model, fitting = clocked(case.fit)
    found, predicting = clocked(model.predict)
    mean, stddev = (part.flatten().numpy() for part in (found.mean, found.stddev))
    note = f"fit {fitting:.1f} s, predict {predicting:.1f} s, "
    if sample:
        turns = [[clocked(work)[1] for work in (model.sample, model.predict)] for _ in range(3)]
        note += "in turns one sample {:.1f} s and predict {:.1f} s, ".format(*np.median(turns, 0))
    note += f"coverage {np.mean(abs(mean - case.truth) < 1.96 * stddev):.1%}, "
    note += f"peak {resident('VmHWM') / 2**30:.2f} GiB"
    note += case.further(model) if sample else ""
    return Result(fitting + predicting, case.error(mean[PART]), note)


def exact(count: int) -> Result:
    case = Case(count)
    model, fitting = clocked(lambda: case.fit(solver="exact", localization=None))
    nodes = case.ensemble.nodes[PART]
    found, predicting = clocked(lambda: model.predict(nodes))
    predicting *= len(case.truth) / len(PART)
    note = f"fit {fitting:.1f} s, predict {predicting:.1f} s{case.further(model)}"
    return Result(fitting + predicting, case.error(found.mean), note)


def ensi(count: int) -> Result:
    """gridpp's localized ensemble interpolation on both cores, with 30 readings a node."""
    case, zeros = Case(count), np.zeros(count)
    gridpp.set_omp_threads(2)
    runs = case.runs.reshape(RUNS, -1).T - 10  # gridpp works in single precision
    targets, stations = (
        gridpp.Points(*(1e6 * x.T), zeros[: len(x)], zeros[: len(x)], gridpp.Cartesian)
        for x in (case.ensemble.nodes[PART].numpy(), case.x)
    )
    known = case.y - 10, zeros + NOISE, runs[case.index]

    def analysis(length: float, points=targets, background=runs[PART]):
        structure = gridpp.BarnesStructure(1e6 * length)
        return gridpp.optimal_interpolation_ensi(
            points, background, stations, *known, structure, 30
        )

    one = gridpp.Points([5e5], [5e5], [0.0], [0.0], gridpp.Cartesian)
    fixed, results = clocked(lambda: analysis(LENGTHS[0], one, runs[:1]))[1], []
    for length in LENGTHS:
        members, seconds = clocked(lambda length=length: analysis(length))
        seconds = fixed + (seconds - fixed) * len(case.truth) / len(PART)
        results.append(Result(seconds, case.error(members.mean(1) + 10), f"length {length}"))
    return min(results, key=lambda result: result.error)


def beside_exact(layout: str) -> None:
    """Both solvers under one fit, at N = 3,000 on 256 x 256 nodes, for four truths."""
    shape, rng = (256, 256), np.random.default_rng(4)
    ensemble = Ensemble.from_grid(rough_runs(RUNS, shape), centres(shape))
    truths, nodes = rough_runs(4, shape, seed=99).reshape(4, -1), ensemble.nodes.numpy()
    rows, columns = np.divmod(np.arange(len(nodes)), shape[1])
    gap = np.abs(nodes - 0.5).max(1) < 0.2
    tracks = ((columns + rows // 3) % 32 == 0) | ((columns - rows // 3) % 32 == 0)
    allowed = {"scattered": rows >= 0, "tracks": tracks, "gap": ~gap}[layout]
    index = rng.choice(np.flatnonzero(allowed), 3000, replace=False)
    scored = rng.choice(np.flatnonzero(gap | (layout != "gap")), 2000, replace=False)
    data = nodes[index], truths[:, index] + NOISE * rng.normal(size=(4, 3000)), ensemble, NOISE**2
    local, dense = HybridGP(*data, solver="local").fit(), HybridGP(*data, solver="exact")
    dense.load_state_dict(local.state_dict())
    for name, model in (("local", local), ("exact", dense)):
        found = model.predict(nodes[scored])
        error = np.abs(found.mean.numpy() - truths[:, scored])
        figures = f"error {np.sqrt(np.mean(error**2)):.4f}"
        covered = np.mean(error < 1.96 * found.stddev.numpy())
        print(f"N = 3,000, {layout:10}{name}: {figures}, coverage {covered:.1%}", flush=True)


def row(name: str, method, *arguments) -> Result:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        seconds, error, note = result = pool.submit(method, *arguments).result()
    print(f"{name:40}{seconds:7.1f} s   error {error:.4f}   {note}", flush=True)
    return result


if __name__ == "__main__":
    most, rival = row("N = 100,000", ours, 10**5), row("  gridpp's EnSI", ensi, 10**5)
    print(f"  {rival.seconds / most.seconds:.1f} times faster")
    row("N = 100,000, uneven field, noise 0.05", ours, 10**5, SHAPE, False, uneven_runs, 0.05)
    fewer = row("N = 10,000", ours, 10**4)
    wider = row("N = 10,000 on 1620 x 1620 nodes", ours, 10**4, LARGE)
    print(f"  Ten times N: {most.seconds / fewer.seconds:.1f} times the time")
    print(f"  Ten times P: {wider.seconds / fewer.seconds:.1f} times the time")
    few = row("N = 2,000", ours, 2000, SHAPE, True)
    dense = row('  solver="exact", localization=None', exact, 2000)
    print(f"  {dense.seconds / few.seconds:.1f} times faster")
    for layout in ("scattered", "tracks", "gap"):
        beside_exact(layout)
