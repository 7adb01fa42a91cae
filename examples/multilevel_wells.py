"""Do a few fine runs improve many coarse ones?

Four wells draw down an aquifer of unknown conductivity. Runs on 17 x 17 nodes are cheap, but smear
the wells. Eight of them are run again on 65 x 65 nodes, and those pairs tell the model what the
coarse grid gets wrong. The true aquifers and their 30 sensors are simulated too.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from gpytorch_phik import Ensemble, HybridGP, MultilevelEnsemble
from solvers.elliptic import wells

line = np.linspace(0, 1, 65)


def on_nodes(runs):
    return Ensemble.from_grid(runs, [np.linspace(0, 1, runs.shape[-1])] * 2)


coarse = on_nodes(wells(300, seed=0, nodes=65, step=4))
pair = [on_nodes(wells(8, seed=1, nodes=65, step=step)) for step in (1, 4)]  # the same aquifers
ensembles = {
    "8 fine runs": pair[0],
    "300 coarse runs": coarse,
    "Multilevel": MultilevelEnsemble(coarse, [tuple(pair)]),
}

truths, nodes = wells(20, seed=2, nodes=65), pair[0].nodes
sensors = np.random.default_rng(0).choice(len(nodes), 30, replace=False)
readings = truths.reshape(20, -1)[:, sensors]

figure, ax = plt.subplots(figsize=(8, 3.5), layout="constrained")
ax.plot(line, truths[0, 16], "k", linewidth=3, alpha=0.3, label="Truth")
for name, ensemble in ensembles.items():
    model = HybridGP(nodes[sensors], readings, ensemble)
    fields = model.predict(nodes).mean.numpy().reshape(truths.shape)
    label = f"{name}: {np.linalg.norm(fields - truths) / np.linalg.norm(truths):.1%} off"
    ax.plot(line, fields[0, 16], label=label)
    print(label)
ax.set(xlabel="Along a line through two wells", ylabel="Drawdown")
ax.legend(title="Errors over 20 aquifers")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/multilevel_wells.png")
