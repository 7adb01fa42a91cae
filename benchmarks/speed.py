"""Our time beside the alternatives', in one run and in float64, once the results agree.

Unless a row says otherwise, P = 32,768, M = 500 and N = 30, and the work is the mean and the
standard deviation at every node. Ours is `paper=True`, which has the rivals' equations. Give words
from a row's name to run only those rows.
"""

import sys
import time
from functools import partial

import numpy as np
import torch
from matplotlib.tri import Triangulation
from pysensors import SSPOR
from pysensors.basis import SVD
from scipy.spatial import Delaunay

import rivals
from fields import centres, rough_runs, sensors, smooth_runs
from gpytorch_phik import (
    EmpiricalEnsembleKernel,
    Ensemble,
    EnsembleMean,
    HybridGP,
    MultilevelEnsemble,
    PhIKGP,
    select_sensors,
)

SHAPE, COARSE, NOISE = (256, 128), (64, 32), 0.05
AXES = centres(SHAPE)


def timed(*works, rounds=5):
    """The median time and the result of each work. They take turns, so drift reaches all alike."""
    times, results = [[] for _ in works], [None] * len(works)
    for _ in range(rounds):
        for i, work in enumerate(works):
            if times[i] and times[i][0] > 5:  # once is enough
                continue
            time.sleep(0.3)  # the other library's idle threads spin for a moment
            turn = []
            while sum(turn) < 0.6 or (len(turn) < 3 and turn[0] < 5):
                start = time.perf_counter()
                results[i] = work()
                turn.append(time.perf_counter() - start)
            times[i] += turn[1:] or turn
    return [float(np.median(each)) for each in times], results


def same(ours, theirs):
    for a, b in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(np.ravel(np.asarray(a)), np.ravel(np.asarray(b)), rtol=1e-6)


def roughly(ours, theirs):
    for a, b in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(np.ravel(np.asarray(a)), b, atol=0.2 * float(ours[1].max()))


def predict(x, y, ensemble, noise=NOISE, paper=True):
    prediction = PhIKGP(x, y, ensemble, noise, paper=paper).predict()
    return prediction.mean, prediction.stddev


def whole_field():
    runs, (index, x, y) = smooth_runs(500, SHAPE), sensors(30, SHAPE)
    ensemble = Ensemble.from_grid(runs, AXES)
    mean, features = map(torch.from_numpy, rivals.statistics(runs))
    vectors, rows, nodes = torch.randn(31, 500).double(), features.T.contiguous(), ensemble.nodes
    x_, y_ = torch.from_numpy(x), torch.from_numpy(y)
    many = y + 0.1 * np.random.default_rng(2).normal(size=(1000, 30))

    def raw():
        return predict(x, y, Ensemble.from_grid(runs, AXES))

    def raw_default():
        return predict(x, y, Ensemble.from_grid(runs, AXES), None, paper=False)

    def built():
        return predict(x, y, ensemble)

    def numpy():
        return rivals.paper(runs, index, y, NOISE)

    def own():
        modules = EnsembleMean(ensemble), EmpiricalEnsembleKernel(ensemble)
        return rivals.PlainGP(x_, y_, NOISE, *modules).moments(nodes)

    def borrowed():
        return predict(x, y, Ensemble.from_grid(runs, AXES, copy=False))

    single = Ensemble.from_grid(runs.astype(np.float32), AXES)

    def closely(ours, theirs):
        for a, b in zip(ours, theirs, strict=True):
            np.testing.assert_allclose(a, b, atol=1e-3 * float(ensemble.variance().mean().sqrt()))

    yield "Raw arrays, copy=False / NumPy", 2, borrowed, numpy, same
    yield "Built in float32 / in float64", 1.4, lambda: predict(x, y, single), built, closely
    yield "Raw arrays / NumPy", 1.5, raw, numpy, same
    yield "Raw arrays / smoother", 3, raw, lambda: rivals.smoother(runs, index, y, NOISE), roughly
    yield "Built ensemble / NumPy", 2.5, built, numpy, same
    for name, noise in (("stated", NOISE), ("learned", None)):
        default = partial(predict, x, y, ensemble, noise, paper=False)
        yield f"Default, noise {name} / paper=True", 1 / 5, default, built, None
    yield "Default, raw / paper=True, raw", 1 / 5, raw_default, raw, None
    yield "Built ensemble / one product", 1 / 1.3, built, lambda: vectors @ features, None
    yield (
        "Own ExactGP / LinearKernel",
        3,
        own,
        lambda: rivals.linear_kernel(mean, rows, index, y_, NOISE),
        same,
    )
    yield (
        "1,000 reading vectors / a loop",
        20,
        lambda: predict(x, many, ensemble)[:1],
        lambda: [torch.stack([predict(x, each, ensemble)[0] for each in many])],
        same,
    )


def selection():
    for name, make in (("smooth", smooth_runs), ("rough", rough_runs)):
        runs = make(500, SHAPE)

        def ours(runs=runs):
            return select_sensors(Ensemble.from_grid(runs, AXES), 30)

        def pysensors(runs=runs):
            flat = runs.reshape(500, -1)
            return SSPOR(SVD(n_basis_modes=30, random_state=0), n_sensors=30).fit(flat, quiet=True)

        yield f"Selecting 30 sensors, {name} / PySensors", 12, ours, pysensors, None


def many_sensors():
    runs, (index, x, y) = smooth_runs(200, SHAPE), sensors(5000, SHAPE)
    yield (
        "M = 200, N = 5,000, raw / NumPy",
        30,
        lambda: predict(x, y, Ensemble.from_grid(runs, AXES)),
        lambda: rivals.paper(runs, index, y, NOISE),
        same,
    )


def multilevel():
    base, fine, coarse = (
        smooth_runs(500, COARSE),
        smooth_runs(10, SHAPE, 1),
        smooth_runs(10, COARSE, 1),
    )
    (index, x, y), low = sensors(30, SHAPE), centres(COARSE)

    def ours():
        pair = Ensemble.from_grid(fine, AXES), Ensemble.from_grid(coarse, low)
        return predict(x, y, MultilevelEnsemble(Ensemble.from_grid(base, low), [pair]))

    def theirs():
        return rivals.upsampled(base, fine, coarse, AXES, low, index, y, NOISE)

    yield "Multilevel 10 + 500, raw / upsampling", 5, ours, theirs, same


def triangles():
    rng = np.random.default_rng(0)
    nodes = np.vstack([[[0, 0], [0, 1], [1, 0], [1, 1]], rng.uniform(size=(50_000, 2))])
    cells, points = Delaunay(nodes).simplices, rng.uniform(size=(100_000, 2))
    values = rng.normal(size=(2, len(nodes)))

    def agree(mean, found):
        corners = cells[found]
        system = np.concatenate([nodes[corners], np.ones((len(points), 3, 1))], axis=-1)
        plane = np.linalg.solve(system, values.mean(0)[corners][..., None])[..., 0]
        np.testing.assert_allclose(mean, (plane[:, :2] * points).sum(1) + plane[:, 2], atol=1e-6)

    yield (
        "10^5 points in 10^5 triangles / TriFinder",
        1,
        lambda: Ensemble.from_mesh(values, nodes, cells).mean(points),
        lambda: Triangulation(*nodes.T, cells).get_trifinder()(*points.T),
        agree,
    )


def main(words):
    print(f"{'Ours / theirs':43}{'ours':>10}{'theirs':>12}{'ratio':>8}{'target':>8}")
    for group in (whole_field, selection, many_sensors, multilevel, triangles):
        for name, target, ours, theirs, check in group():
            if words and not any(word.lower() in name.lower() for word in words):
                continue
            (own, other), (result, reference) = timed(ours, theirs)
            if check:
                check(result, reference)
            verdict = "" if other / own >= target else "  missed"
            times = f"{1e3 * own:7.1f} ms{1e3 * other:9.1f} ms"
            print(f"{name:43}{times}{other / own:8.2f}{target:8.2f}{verdict}", flush=True)
    if not words or "fit" in words:
        ensemble = Ensemble.from_grid(smooth_runs(500, SHAPE), AXES)
        model = HybridGP(*sensors(100, SHAPE)[1:], ensemble).fit()  # the first fit loads code
        (seconds,), _ = timed(model.fit)
        print(f"HybridGP.fit at N = 100: {seconds:.2f} s")


if __name__ == "__main__":
    main(sys.argv[1:])
