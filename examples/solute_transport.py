"""The paper's third experiment: a plume in an aquifer, from 10 fine and 500 coarse runs.

Six sensors lie near the boundary and nine at random, and active learning adds fifteen. A sweep
then sets the error against the number of fine runs and their cost.

With --head-drop 0.16 the mean alone is about as far off as in the paper. That value was chosen to
match it.
"""

import time
import timeit
from pathlib import Path

import numpy as np
from scipy.spatial import cKDTree

import comparison
from gpytorch_phik import Ensemble, MultilevelEnsemble, PhIKGP, check_constraint, plots
from solvers import transport

NEAR_BOUNDARY = [(x, y) for x in (8.5, 128.5, 247.5) for y in (8.5, 119.5)]


def layout(seed: int) -> np.ndarray:
    """The cells of six sensors around the edge, and of nine at random within their rectangle."""
    nodes = transport.nodes()
    inside = ((nodes > NEAR_BOUNDARY[0]) & (nodes < NEAR_BOUNDARY[-1])).all(axis=1)
    random = np.random.default_rng(seed).choice(np.flatnonzero(inside), 9, replace=False)
    return np.r_[cKDTree(nodes).query(NEAR_BOUNDARY)[1], random]


def on_cells(runs: np.ndarray, **options) -> Ensemble:
    return Ensemble.from_grid(runs, transport.centres(runs.shape[1:]), **options)


def cost_ratio(setup: transport.Setup) -> float:
    """The CPU time of a fine solve over that of a coarse one."""
    z = transport.log_conductivity(np.random.default_rng(0), setup)

    def seconds(medium: np.ndarray, number: int) -> float:
        timer = timeit.Timer(lambda: transport.solve(medium, setup), timer=time.process_time)
        return min(timer.repeat(2, number)) / number

    return seconds(z, 1) / seconds(transport.upscale(z), 10)


def sweep(cases, region, base, fine, coarse, counts, ratio: float, output: Path) -> None:
    """The error at the first sensors against the number of fine runs."""
    study = comparison.Comparison(on_cells(fine), cases, region=region)
    errors = {"Fine alone": [], "Multilevel": [], "Regression": []}
    rows = [["Fine runs", *(f"{name}, %" for name in errors), "Multilevel cost in fine runs"]]
    for count in counts:
        pair = on_cells(fine[:count]), on_cells(coarse[:count])
        multilevel = MultilevelEnsemble(base, [pair])
        regression = MultilevelEnsemble(base, [pair], estimator="regression")
        for name, ensemble in zip(errors, (pair[0], multilevel, regression), strict=True):
            study.model(f"{name}, {count}", PhIKGP, ensemble=ensemble, paper=True)
            errors[name].append(study.scores[f"{name}, {count}"][study.first]["error"])
        cost = count + (count + base.num_members) / ratio
        rows.append([str(count), *(comparison.percent(e[-1]) for e in errors.values())])
        rows[-1].append(f"{cost:.0f}")
    study.report(
        f"The sweep: a fine run costs {ratio:.0f} coarse ones",
        output / "transport_sweep.json",
        rows,
    )
    curves = {name: (counts, 100 * np.transpose(values)) for name, values in errors.items()}
    ax = plots.plot_learning_curve(curves, ylabel="Relative error, %", log=False)
    ax.set_xlabel("Number of fine runs")
    comparison.save(ax.figure, output / "transport_sweep.png")


def main() -> None:
    parser = comparison.parser(__doc__, "truths", 10, 15)
    add, paper = parser.add_argument, transport.PAPER
    add("--head-drop", type=float, default=paper.head_drop, help="H1 - H2, in metres")
    add("--diffusion", type=float, default=paper.diffusion, help="in square metres a day")
    options = comparison.parse(parser)
    if not (0 <= options.head_drop < np.inf and 0 < options.diffusion < np.inf):
        parser.error("--head-drop must be at least 0 and --diffusion above 0, both finite")
    setup = paper._replace(head_drop=options.head_drop, diffusion=options.diffusion)
    many, counts = (40, [3, 4]) if options.quick else (500, [10, 20, 30, 50, 90])
    few, cache = counts[0], options.output / "cache"
    runs = transport.coarse_runs(many, setup, folder=cache)
    fine, coarse = transport.pairs(counts[-1], setup, folder=cache)
    truths = transport.truths(options.truths, setup, folder=cache)
    cases = [comparison.Case(truth.ravel(), layout(seed)) for seed, truth in enumerate(truths)]

    # The coarse cells' centres stop short of the fine ones'. A multilevel ensemble bridges that
    # gap by itself, while the coarse runs alone need clamp=True to reach the outer fine cells.
    base, pair = on_cells(runs), (on_cells(fine[:few]), on_cells(coarse[:few]))
    ensemble = MultilevelEnsemble(base, [pair])
    mean = ensemble.mean().numpy().ravel()
    plume = mean > 0.01 * mean.max()  # elsewhere there is next to nothing to cover
    first_cells = np.arange(transport.FINE[1])
    study = comparison.Comparison(ensemble, cases, region=plume, boundary=first_cells)
    study.run(options.added)
    study.model(
        "PhIK, warped", PhIKGP, options.added, ensemble=ensemble.warp(lower=0.0), paper=True
    )
    for label, control in {
        "PhIK, regression": MultilevelEnsemble(base, [pair], estimator="regression"),
        f"PhIK, {few} fine alone": pair[0],
        f"PhIK, {many} coarse alone": on_cells(runs, clamp=True),
    }.items():
        study.model(label, PhIKGP, ensemble=control, paper=True)
    title = f"Transport, {few} pairs and {many} coarse runs: median (quartiles) over "
    study.report(f"{title}{len(cases)} truths", options.output / "transport.json")
    for label in ("PhIK", f"PhIK, {few} fine alone", *comparison.KRIGING):
        print(f"The best case of {label}: {min(study.scores[label][study.first]['error']):.1%}")
    study.plot(options.output / "transport", options.quick, height=1.7)
    sweep(cases, plume, base, fine, coarse, counts, cost_ratio(setup), options.output)

    # The inflow boundary itself lies half a cell outside the centres, so give the grids its nodes.
    base, *pair = (
        Ensemble.from_grid(*transport.with_boundary(level))
        for level in (runs, fine[:few], coarse[:few])
    )
    truth, sensors = cases[0]
    levels = MultilevelEnsemble(base, [tuple(pair)])
    model = PhIKGP(study.nodes[sensors], truth[sensors], levels, paper=True)
    report = check_constraint(model.fit(), lambda c: c[0], norm=np.inf)
    print(f"\nPhIK on the inflow boundary: |C| <= {report.violation:.1e}, kept: {report.kept}")
    peak, edge = np.median(truths.max(axis=(1, 2))), np.median(truths[:, 0].max(axis=1))
    print(f"The truths' medians: peak {peak:.1e}, first cells {edge:.1e}")


if __name__ == "__main__":
    main()
