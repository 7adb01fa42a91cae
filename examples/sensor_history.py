"""What do a few sensors' past readings say of the field now?

A tracer drifts round a periodic square, and four fixed sensors read it. One snapshot of readings
says little. But five simulated trajectories know how the tracer moves, so the last 30 readings of
each sensor tell what has drifted past it, and where that is now.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from gpytorch_phik import Ensemble, PhIKGP
from solvers import flows

*runs, truth = flows.stirred_tracer(count=6, steps=400, seed=0)
axis = np.arange(24) / 24
ensemble = Ensemble.from_grid(np.concatenate(runs), [axis, axis], periodic={0: 1.0, 1: 1.0})
history = ensemble.lagged(past=29, trajectories=np.repeat(range(5), 400))

i, j = [3, 9, 15, 21], [4, 16, 9, 21]
x, noise = np.c_[axis[i], axis[j]], (0.05 * truth.std()) ** 2
y = truth[:, i, j] + np.random.default_rng(0).normal(0, noise**0.5, (400, 4))

snapshots = PhIKGP(x, y, ensemble, noise).predict()
filtered = PhIKGP(*history.windows(x, y), history, noise).predict(history.inputs(0))

maps = {"The truth": truth}
for name, prediction in {"One snapshot": snapshots, "With the history": filtered}.items():
    mean = prediction.mean.numpy().reshape(truth.shape)
    title = f"{name}: {(mean - truth).std() / truth.std():.0%} off"
    maps[title] = mean
    print(title)

figure, axes = plt.subplots(1, 3, figsize=(9, 3.2), layout="constrained", sharey=True)
limits = {"vmin": truth[-1].min(), "vmax": truth[-1].max()}
for ax, (title, fields) in zip(axes, maps.items(), strict=True):
    image = ax.pcolormesh(axis, axis, fields[-1].T, **limits)
    ax.plot(*x.T, "wo", markeredgecolor="k")
    ax.set(title=title, aspect="equal")
figure.colorbar(image, ax=axes, label="Tracer at the last time", shrink=0.8)
Path("output").mkdir(exist_ok=True)
figure.savefig("output/sensor_history.png")
