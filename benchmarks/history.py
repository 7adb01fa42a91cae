"""Speed and memory of a lagged ensemble beside a Kalman filter, and of NonlinearGP's fit.

Five trajectories of a tracer give 5,000 windows of 35 lags. Four sensors read a sixth at 1,000
times. Both filters start from the runs, and end with the mean and the standard deviation at every
node and time. The Kalman filter has the modes that hold 99.9% of the variance, with dynamics and a
process noise from least squares.
"""

import gc
import sys
import time
from pathlib import Path

import numpy as np
import torch

from gpytorch_phik import Ensemble, NonlinearGP, PhIKGP

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "examples"))
from solvers import flows

PAST, AHEAD, STEPS, TIMES = 29, 5, 1034, 1000


def lagged(runs: np.ndarray):
    axes = [np.arange(runs.shape[-1]) / runs.shape[-1]] * 2
    snapshots = Ensemble.from_grid(runs.reshape(-1, *runs.shape[2:]), axes, periodic={0: 1, 1: 1})
    return snapshots.lagged(PAST, AHEAD, np.repeat(range(len(runs)), STEPS))


def windows(runs, sensors, y, noise):
    history = lagged(runs)
    model = PhIKGP(*history.windows(history.snapshots.nodes[sensors], y), history, noise)
    found = model.predict(history.inputs(0))
    return found.mean, found.stddev


def kalman(runs, sensors, y, noise):
    runs = torch.from_numpy(runs).flatten(2)
    mean = runs.mean((0, 1))
    anomalies = (runs - mean).flatten(0, 1)
    values, modes = (part.flip(-1) for part in torch.linalg.eigh(anomalies.T @ anomalies))
    modes = modes.T[: int((values.cumsum(0) < 0.999 * values.sum()).sum()) + 1].contiguous()
    states = (runs - mean) @ modes.T
    before, after = states[:, :-1].flatten(0, 1), states[:, 1:].flatten(0, 1)
    step = torch.linalg.lstsq(before, after).solution.T
    process, read = (after - before @ step.T).T.cov(), modes[:, sensors].T
    lost = (anomalies - states.flatten(0, 1) @ modes).var(0)
    errors = torch.diag(noise + lost[sensors])
    state, covariance, means, variances = torch.zeros_like(step[0]), before.T.cov(), [], []
    for reading in torch.from_numpy(y) - mean[sensors]:
        gain = torch.linalg.solve(read @ covariance @ read.T + errors, read @ covariance).T
        state, covariance = (
            state + gain @ (reading - read @ state),
            covariance - gain @ (read @ covariance),
        )
        means.append(mean + state @ modes)
        variances.append(((covariance @ modes) * modes).sum(0) + lost)
        state, covariance = step @ state, step @ covariance @ step.T + process
        covariance = (covariance + covariance.T) / 2
    return torch.stack(means), torch.stack(variances).sqrt()


def bytes_in_tensors() -> int:
    gc.collect()
    storages = [item.untyped_storage() for item in gc.get_objects() if type(item) is torch.Tensor]
    return sum({storage.data_ptr(): storage.nbytes() for storage in storages}.values())


def memory(runs, sensors, y, noise) -> None:
    start, history = bytes_in_tensors(), lagged(runs)
    built = bytes_in_tensors() - start
    PhIKGP(*history.windows(history.snapshots.nodes[sensors], y), history, noise).predict(
        history.inputs(0)
    )
    used = bytes_in_tensors() - start
    print(
        f"  {history.num_members} windows hold {built / runs.nbytes:.2f} times the trajectories' "
        f"memory, and {used / runs.nbytes:.2f} times once a model has used them"
    )


def filters(nodes: int) -> None:
    fields, rng = flows.stirred_tracer(6, STEPS, 0, nodes), np.random.default_rng(0)
    runs, truth, noise = (
        fields[:5],
        fields[5, :TIMES].reshape(TIMES, -1),
        (0.05 * fields.std()) ** 2,
    )
    sensors = (np.array([[3, 4], [9, 16], [15, 9], [21, 21]]) * nodes // 24) @ [nodes, 1]
    y = truth[:, sensors] + rng.normal(0, noise**0.5, (TIMES, 4))
    print(f"{nodes} x {nodes} nodes")
    memory(runs, sensors, y, noise)
    for method in (windows, kalman):
        seconds = []
        for _ in range(3):
            start = time.perf_counter()
            mean, stddev = method(runs, sensors, y, noise)
            seconds.append(time.perf_counter() - start)
        error = mean.numpy() - truth
        print(
            f"  {method.__name__}: {min(seconds):.2f} s, error {error.std() / truth.std():.3f}, "
            f"coverage {np.mean(abs(error) <= 1.96 * stddev.numpy()):.0%}",
            flush=True,
        )


def growth() -> None:
    """Independent snapshots of a chaotic flow, of which 100 more are read at eight sensors."""
    fields = flows.kuramoto_sivashinsky(8100, 1, 0)[:, 0]
    y = fields[-100:, ::8] + np.random.default_rng(0).normal(0, 0.05, (100, 8))
    for count in (500, 2000, 4000, 8000):
        ensemble, start = Ensemble.from_grid(fields[:count], [np.arange(64)]), time.perf_counter()
        model = NonlinearGP(np.arange(0, 64, 8), y, ensemble, 0.05**2).fit(progress=False)
        fitted = time.perf_counter()
        error = (model.predict().mean.numpy() - fields[-100:]).std() / fields.std()
        print(
            f"NonlinearGP, {count} members: fit {fitted - start:.1f} s, first prediction "
            f"{time.perf_counter() - fitted:.1f} s, error {error:.3f}",
            flush=True,
        )


if __name__ == "__main__":
    for size in (24, 48):
        filters(size)
    growth()
