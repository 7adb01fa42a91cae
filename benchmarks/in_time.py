"""StationGP's memory on real records, beside interpolation, regression and a Kalman smoother.

"Scattered" hides 15% of the readings, and "outages" as many in runs of seven. Beijing has a
published mask. The scores are of the hidden readings. Under a warp, the others work in its units.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
from scipy.stats import norm

import gpytorch_phik as phik
import station_records as records
from in_time_rivals import interpolation, kalman_smoother, regression
from stations import LEVELS

HIDDEN, OUTAGE = 0.15, 7


def masks(y: np.ndarray) -> dict[str, np.ndarray]:
    rng, (times, count) = np.random.default_rng(0), y.shape
    outages = np.repeat(rng.random((-(-times // OUTAGE), count)) < HIDDEN, OUTAGE, 0)[:times]
    return {"scattered": rng.random(y.shape) < HIDDEN, "outages": outages}


def beijing(folder: Path):
    network, hidden, scored = records.beijing(folder)
    yield "published", network, hidden, scored


def masked(build):
    def tasks(folder: Path):
        network = build(folder)
        return ((task, network, mask, mask) for task, mask in masks(network.y).items())

    return tasks


CASES = {
    "beijing": (records.BEIJING, beijing),
    "northwest": (records.NORTHWEST, masked(records.northwest_days)),
}


def quantiles(network: records.Network, y: np.ndarray):
    """Each method's name, its quantiles (LEVELS, T, N) and its seconds."""
    ensemble, power = network.ensemble(network.runs), 0.4 if network.rain else 1.0
    ensemble = ensemble.warp(lower=0.0, power=power) if network.rain else ensemble
    options = {} if network.height is None else {"sensor_covariates": {"height": network.height}}
    for name, lags in (("StationGP", 2), ("lags=0", 0)):
        start = time.perf_counter()
        model = phik.StationGP(
            network.x, y, ensemble, background=network.background, lags=lags, **options
        )
        filled = model.fill()
        seconds = time.perf_counter() - start
        yield name, filled.quantile(LEVELS).numpy(), seconds
    # The others fill the departures from the simulator's field, if there is one.
    base = 0.0 if network.background is None else network.at_stations(network.background)
    for rival in (interpolation, regression, kalman_smoother):
        start = time.perf_counter()
        mean, stddev = rival(y**power - base)
        seconds, found = (
            time.perf_counter() - start,
            base + mean + norm.ppf(LEVELS)[:, None, None] * stddev,
        )
        yield rival.__name__, found.clip(0) ** (1 / power) if network.rain else found, seconds


def scores(found: np.ndarray, truth: np.ndarray) -> str:
    (*even, low, high), levels = found, LEVELS[:-2, None]
    above = truth - np.array(even)
    crps = 2 * np.maximum(levels * above, (levels - 1) * above).mean()
    error, inside = np.abs(above[len(even) // 2]).mean(), (low <= truth + 1e-9) & (truth <= high)
    return f"CRPS {crps:.3f}  median's MAE {error:.3f}  coverage {inside.mean():.1%}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, help="holds the published files")
    folder = parser.parse_args().folder
    warnings.simplefilter("ignore", phik.PhIKWarning)
    print(records.CREDITS)
    for case, (files, tasks) in CASES.items():
        if not (folder and all((folder / file).is_file() for file in files)):
            print(f"{case}: skipped. Name a folder with its files: make accuracy STATIONS=folder")
            continue
        for task, network, hidden, scored in tasks(folder):
            scored = scored & ~np.isnan(network.y)
            for name, found, seconds in quantiles(network, np.where(hidden, np.nan, network.y)):
                text = scores(found[:, scored], network.y[scored])
                print(f"{case} {task:10}{name:16}{text}  ({seconds:.1f} s)", flush=True)


if __name__ == "__main__":
    main()
