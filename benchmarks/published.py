"""The benchmark of DiffusionPDE and FunDPS, on new draws from our own generator.

A coefficient and its solution lie on 128 x 128 nodes. One of them is read exactly at 500 random
nodes, and the other is scored: by its relative L2 error, or for Darcy's coefficient by the share of
wrong cells. There are 100 truths, in five groups that each share their sensors and one fit. All
models have their defaults.
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np

from gpytorch_phik import Ensemble, HybridGP, NonlinearGP, PhIKGP, PhIKWarning

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "examples"))
from solvers import elliptic

NODES, READINGS, TRUTHS, GROUPS = 128, 500, 100, 5
LOW, HIGH = 3.0, 12.0
MODELS = {
    "PhIKGP": PhIKGP,
    "HybridGP": HybridGP,
    "NonlinearGP": NonlinearGP,
}


def poisson(count: int, seed: int) -> dict[str, np.ndarray]:
    source = elliptic.random_fields(count, NODES, np.random.default_rng(seed))
    return {"a": source, "u": elliptic.poisson(source)}


def darcy(count: int, seed: int) -> dict[str, np.ndarray]:
    a = np.where(elliptic.random_fields(count, NODES, np.random.default_rng(seed)) > 0, HIGH, LOW)
    return {"a": a, "u": np.stack([elliptic.darcy(own) for own in a])}


def errors(found: np.ndarray, truths: np.ndarray) -> np.ndarray:
    if np.isin(truths, (LOW, HIGH)).all():
        return np.mean((found > (LOW + HIGH) / 2) != (truths == HIGH), axis=-1)
    return np.linalg.norm(found - truths, axis=-1) / np.linalg.norm(truths, axis=-1)


def score(make, stack: Ensemble, truths: dict[str, np.ndarray], read: str, scored: str) -> str:
    rng, seconds, means, samples = np.random.default_rng(2), 0.0, [], []
    groups = (np.split(truths[name].reshape(TRUTHS, -1), GROUPS) for name in (read, scored))
    for known, wanted in zip(*groups, strict=True):
        index, start = rng.choice(NODES**2, READINGS, replace=False), time.perf_counter()
        model = make(stack.inputs(read)[index], known[:, index], stack)
        means.append(errors(model.predict(stack.inputs(scored)).mean.numpy(), wanted))
        seconds += time.perf_counter() - start
        samples.append(errors(model.sample(1, stack.inputs(scored), seed=0)[0].numpy(), wanted))
    found = f"mean {100 * np.mean(means):.2f}%, one sample {100 * np.mean(samples):.2f}%"
    return f"{found}, {seconds / GROUPS:.1f} s for a group"


def main() -> None:
    warnings.simplefilter("ignore", PhIKWarning)  # a binary field is far from Gaussian
    axes = [np.linspace(0, 1, NODES)] * 2
    for simulate, count in ((poisson, 1000), (darcy, 500)):
        runs, seconds = simulate(count, 0), -time.perf_counter()
        truths = simulate(TRUTHS, 1)
        seconds = (seconds + time.perf_counter()) * count / TRUTHS
        print(f"{simulate.__name__}: {count} runs take {seconds:.0f} s", flush=True)
        stack = Ensemble.stack({name: Ensemble.from_grid(v, axes) for name, v in runs.items()})
        for task, variables in (("forward", "au"), ("inverse", "ua")):
            for name, make in MODELS.items():
                print(f"  {task}, {name}: {score(make, stack, truths, *variables)}", flush=True)


if __name__ == "__main__":
    main()
