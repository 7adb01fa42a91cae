"""NonlinearGP beside PhIKGP, a small neural decoder, and BoTorch's GP on the leading modes.

The error is the RMS over that of the runs' mean. The rivals learn from the members' readings with
the sensors' noise added. The decoder has two layers of 128 units, fresh noise at each step, and the
weights that did best on the last tenth of the members. SingleTaskGP has its defaults, up to 1,000
members, and one output for each mode, of those that hold 99.9% of the variance, up to 12.
"""

import copy
import sys
import time
from pathlib import Path

import numpy as np
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.stats import qmc
from torch import nn

from gpytorch_phik import Ensemble, NonlinearGP, PhIKGP

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "examples"))
from solvers import flows


def ours(model):
    def method(ensemble, x, y, noise, wanted):
        found = model(x, y, ensemble, noise).predict(wanted)
        return found.mean, found.stddev

    return method


def members(ensemble, x):
    return ensemble.mean(x) + ensemble.features(x).T * (ensemble.rank - 1) ** 0.5


def decoder(ensemble, x, y, noise, wanted):
    read, fields = members(ensemble, x), members(ensemble, wanted)
    centre, spread, mean, size = read.mean(0), read.std(0), fields.mean(0), fields.std(0).mean()
    layers = [nn.Linear(len(x), 128), nn.SiLU(), nn.Linear(128, 128), nn.SiLU()]
    network = nn.Sequential(*layers, nn.Linear(128, len(wanted))).double()

    def loss(rows):
        noisy = read[rows] + noise**0.5 * torch.randn_like(read[rows])
        return (network((noisy - centre) / spread) - (fields[rows] - mean) / size).square().mean()

    optimiser, known = torch.optim.AdamW(network.parameters(), 3e-3), len(read) * 9 // 10
    schedule, best = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, 6000), (np.inf, network)
    for step in range(6000):
        optimiser.zero_grad()
        loss(torch.randint(known, (128,))).backward()
        optimiser.step()
        schedule.step()
        if step % 100 == 99 and (held := loss(slice(known, None)).item()) < best[0]:
            best = held, copy.deepcopy(network)
    return mean + size * best[1]((y - centre) / spread).detach(), None


def on_modes(ensemble, x, y, noise, wanted):
    step = -(-ensemble.rank // 1000)
    read, fields = members(ensemble, x)[::step], members(ensemble, wanted)[::step]
    anomalies = fields - fields.mean(0)
    _, values, modes = torch.linalg.svd(anomalies, full_matrices=False)
    modes = modes[
        : min(int((values.square().cumsum(0) < 0.999 * values.square().sum()).sum()) + 1, 12)
    ]
    read, means, variances = read + noise**0.5 * torch.randn_like(read), [], []
    for amplitudes in (anomalies @ modes.T).T:
        model = SingleTaskGP(read, amplitudes[:, None], input_transform=Normalize(len(x)))
        mll = ExactMarginalLogLikelihood(model.likelihood, model)
        fit_gpytorch_mll(mll, optimizer_kwargs={"options": {"maxiter": 30}})
        with torch.no_grad():
            posterior = model.posterior(y, observation_noise=True)
            means.append(posterior.mean)
            variances.append(posterior.variance)
    lost = (anomalies - anomalies @ modes.T @ modes).var(0)
    stddev = (torch.cat(variances, -1) @ modes.square() + lost).sqrt()
    return fields.mean(0) + torch.cat(means, -1) @ modes, stddev


def problems():
    """Each has a name, the arguments of a method, and the truths."""
    rng, (low, high) = np.random.default_rng(0), np.transpose(list(flows.RANGES.values()))
    design, new = qmc.Sobol(4, seed=0).random(64), rng.random((100, 4))
    runs, truths = (flows.river(low + (high - low) * unit) for unit in (design, new))
    variables = {
        "c": Ensemble.from_grid(runs, [flows.RIVER]),
        "theta": Ensemble.from_parameters(design),
    }
    stack = Ensemble.stack(variables)
    c, theta, y = (
        stack.inputs("c"),
        stack.inputs("theta"),
        truths[:, 5::10] + rng.normal(0, 0.003, (100, 10)),
    )
    yield "emulator", (stack, theta, torch.from_numpy(new), 0.0, c), truths
    yield "parameters", (stack, c[5::10], torch.from_numpy(y), 0.003**2, theta), new

    *runs, truth = flows.kuramoto_sivashinsky(6, 1500, 0)
    snapshots = Ensemble.from_grid(np.concatenate(runs), [np.arange(64)])
    history, sensors = snapshots.lagged(19, 0, np.repeat(range(5), 1500)), [4, 25, 47]
    x, y = history.windows(sensors, truth[:, sensors] + rng.normal(0, 0.06, (1500, 3)))
    yield "chaos", (history, x, y[19:], 0.06**2, history.inputs(0)), truth[19:]


def main() -> None:
    methods = {"PhIKGP": ours(PhIKGP), "NonlinearGP": ours(NonlinearGP)}
    methods |= {"decoder": decoder, "SingleTaskGP": on_modes}
    for problem, arguments, truths in problems():
        plain = np.sqrt(np.mean((arguments[0].mean(arguments[-1]).numpy() - truths) ** 2))
        for name, method in methods.items():
            torch.manual_seed(0)
            start = time.perf_counter()
            mean, stddev = method(*arguments)
            seconds, error = time.perf_counter() - start, abs(mean.numpy() - truths)
            covered = (
                ""
                if stddev is None
                else f", coverage {np.mean(error <= 1.96 * stddev.numpy()):.0%}"
            )
            score = np.sqrt(np.mean(error**2)) / plain
            print(f"{problem}, {name}: {score:.3f}{covered}, {seconds:.1f} s", flush=True)


if __name__ == "__main__":
    main()
