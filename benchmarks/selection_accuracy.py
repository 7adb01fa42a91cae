"""How well selected sensors reconstruct a field: Branin, and two climate records.

Run from the repository's root: python benchmarks/selection_accuracy.py [--layouts 20]
"""

import argparse
import itertools
import sys
import warnings
from pathlib import Path

import numpy as np
from pysensors import SSPOR
from pysensors.basis import SVD
from tqdm.auto import tqdm

from gpytorch_phik import ActiveLearner, Ensemble, HybridGP, PhIKGP, PhIKWarning, select_sensors

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "examples"))
from solvers import branin, records

SENSORS = 25
CRITERIA = ("variance", "integrated_variance")


def branin_errors(kind: type, layouts: int) -> np.ndarray:
    """The relative error with 8 random sensors and with 24 after active learning, (layouts, 2)."""
    ensemble = Ensemble.from_grid(branin.members(100, 0), branin.AXES)
    nodes = branin.nodes()
    truth = branin.truth(nodes)

    def error(model: PhIKGP | HybridGP) -> float:
        mean = model.predict().mean.numpy().ravel()
        return float(np.linalg.norm(mean - truth) / np.linalg.norm(truth))

    errors = []
    for seed in tqdm(range(layouts), desc=kind.__name__, leave=False, disable=None):
        first = np.random.default_rng(seed).choice(len(nodes), 8, replace=False)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PhIKWarning)  # the runs are biased on purpose
            model = kind(nodes[first], truth[first], ensemble)
            learner = ActiveLearner(model, branin.truth)
            errors.append([error(model), error(learner.run(budget=24, progress=False))])
    return np.array(errors)


def record_errors(name: str) -> dict[str, float]:
    """The root-mean-square error in kelvin, over the later times and the valid nodes."""
    record = records.load(name)
    members, truths = (
        part.values.reshape(len(part), -1)[:, record.valid].astype(float)
        for part in (record.members, record.truths)
    )

    def error(fields: np.ndarray) -> float:
        return float(np.sqrt(np.mean((fields - truths) ** 2)))

    mean = members.mean(0)
    rival = SSPOR(SVD(n_basis_modes=SENSORS, random_state=0), n_sensors=SENSORS)
    readings = (truths - mean)[:, rival.fit(members - mean, seed=0).selected_sensors]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "noise is None")
        errors = {
            f"PySensors, {method or 'default'}": error(mean + rival.predict(readings, method))
            for method in (None, "unregularized")
        }

    ensemble = Ensemble.from_grid(record.members.values, record.axes, latitude=0, longitude=1)
    errors["Mean alone"], points = error(mean), record.nodes[record.valid]
    priors = {PhIKGP: ensemble, HybridGP: HybridGP(None, None, ensemble).fit()}
    for kind, criterion in itertools.product(priors, CRITERIA):
        x = select_sensors(priors[kind], SENSORS, criterion).numpy()
        index = np.abs(points - x[:, None]).sum(-1).argmin(-1)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PhIKWarning)  # a warming record drifts from its past
            model = kind(x, truths[:, index], ensemble, batch_shape=[len(truths)]).fit()
            prediction = model.predict(points)
        inside = np.abs(prediction.mean.numpy() - truths) < 1.96 * prediction.stddev.numpy()
        label = f"{kind.__name__}, {criterion} (covers {np.delete(inside, index, 1).mean():.0%})"
        errors[label] = error(prediction.mean.numpy())
    return errors


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--layouts", type=int, default=20, help="random starts for Branin")
    layouts = parser.parse_args().layouts
    if layouts < 1:
        parser.error(f"--layouts must be at least 1, got {layouts}")

    for name in records.FILES:
        errors = record_errors(name)
        rival = min(value for label, value in errors.items() if label.startswith("PySensors"))
        print(f"{name}, {SENSORS} sensors: rms error, and its ratio to the better of PySensors")
        for label, value in errors.items():
            print(f"  {label:44} {value:.3f} K  {value / rival:.3f}")
    print(f"Branin, median relative error over {layouts} layouts")
    for kind in (PhIKGP, HybridGP):
        first, last = np.median(branin_errors(kind, layouts), axis=0)
        print(f"  {kind.__name__:9} 8 sensors {first:.2%}, 24 sensors {last:.3%}", flush=True)


if __name__ == "__main__":
    main()
