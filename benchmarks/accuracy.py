"""Error and coverage with the defaults and random sensors: Branin, and two climate records."""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np

from gpytorch_phik import Ensemble, HybridGP, PhIKGP, PhIKWarning

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "examples"))
from solvers import branin, records
from solvers.kriging import OrdinaryKriging


def predictions(x, y, ensemble, points):
    """The mean and the standard deviation of each method at `points`."""
    models = {
        "PhIK, paper=True, fitted": PhIKGP(x, y, ensemble, paper=True).fit(),
        "PhIK": PhIKGP(x, y, ensemble),
        "Hybrid": HybridGP(x, y, ensemble),
    }
    found = {name: model.predict(points) for name, model in models.items()}
    results = {name: (p.mean.numpy(), p.stddev.numpy()) for name, p in found.items()}
    results["Kriging"] = OrdinaryKriging(x, y, fit_nugget=True).predict(points)
    return results


def scores(ensemble, nodes, truths, count, seed):
    """For each method, a row for each truth: RMS error and 95% coverage at the unobserved nodes."""
    rng, rows = np.random.default_rng(seed), {}
    for truth in truths:
        sensors, rest = np.split(rng.permutation(len(nodes)), [count])
        found = predictions(nodes[sensors], truth[sensors], ensemble, nodes[rest])
        for name, (mean, stddev) in found.items():
            error = np.abs(mean - truth[rest])
            row = np.sqrt(np.mean(error**2)), np.mean(error < 1.96 * stddev)
            rows.setdefault(name, []).append(row)
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=72, help="layouts for each climate case")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore", PhIKWarning)  # these truths are unlike the members on purpose

    ensemble = Ensemble.from_grid(branin.members(100, options.seed), branin.AXES)
    nodes, truth = branin.nodes(), branin.truth(branin.nodes())
    print("Branin, 8 sensors, medians over 20 layouts: relative error, coverage")
    for name, rows in scores(ensemble, nodes, [truth] * 20, 8, options.seed).items():
        error, coverage = np.median(rows, axis=0)
        print(f"  {name:26}{error / np.sqrt(np.mean(truth**2)):7.1%}{coverage:8.1%}")

    for field in records.FILES:
        record = records.load(field)
        ensemble = Ensemble.from_xarray(record.members, member_dim="time")
        truths = record.truths.values.reshape(len(record.truths), -1)[:, record.valid]
        truths = truths[np.arange(options.trials) * len(truths) // options.trials].astype(float)
        nodes = record.nodes[record.valid].astype(float)
        for count in (10, 30, 100):
            print(
                f"{field}, {count} sensors, means over {len(truths)} layouts: RMS error, coverage"
            )
            for name, rows in scores(ensemble, nodes, truths, count, options.seed).items():
                error, coverage = np.mean(rows, axis=0)
                print(f"  {name:26}{error:7.3f} K{coverage:8.1%}", flush=True)


if __name__ == "__main__":
    main()
