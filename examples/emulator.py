"""What would the simulator give at new parameters?

A river model has four parameters, and a design of 64 runs covers their ranges. The runs are stacked
with their parameters. Reading the parameters emulates the river, and reading the river at ten
gauges locates the outfall. Both depend on curvature that linear weights miss.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import qmc

from gpytorch_phik import Ensemble, NonlinearGP, PhIKGP
from solvers.flows import RANGES, RIVER, river

rng, (low, high) = np.random.default_rng(0), np.transpose(list(RANGES.values()))
design, new = qmc.scale(qmc.Sobol(4, seed=0).random(64), low, high), rng.uniform(low, high, (50, 4))
stack = Ensemble.stack(
    {"c": Ensemble.from_grid(river(design), [RIVER]), "theta": Ensemble.from_parameters(design)}
)
truths, gauges = river(new), np.arange(5, 101, 10)
readings = truths[:, gauges] + rng.normal(0, 0.003, (50, 10))

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
left.plot(RIVER, truths[0], "k", linewidth=3, alpha=0.3, label="The simulator")
right.axline((2, 2), slope=1, color="k", linewidth=3, alpha=0.3)
for model in (PhIKGP, NonlinearGP):
    field = model(stack.inputs("theta"), new, stack, noise=0.0).predict(stack.inputs("c"))
    error = (field.mean.numpy() - truths).std() / (truths - truths.mean(0)).std()
    left.plot(RIVER, field.mean[0], label=f"{model.__name__}: {error:.0%} off")
    left.fill_between(RIVER, *field.quantile([0.025, 0.975])[:, 0], alpha=0.2)

    inverse = model(stack.inputs("c", RIVER[gauges]), readings, stack, noise=0.003**2)
    place = inverse.predict(stack.inputs("theta")).mean[:, 0].numpy()
    right.plot(new[:, 0], place, ".")
    print(
        f"{model.__name__}: river {error:.0%} off, outfall {(place - new[:, 0]).std():.2f} km off"
    )
left.set(title="At new parameters", xlabel="km", ylabel="Concentration")
left.legend()
right.set(title="The outfall, from ten gauges", xlabel="True, km", ylabel="Inferred, km")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/emulator.png")
