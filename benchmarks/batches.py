"""Batches in a user's own ExactGP, beside the ready-made model and plain torch.

P = 32,768, M = 500 and N = 30. The work is a new model's mean and standard deviation at every node,
for B sets of readings. To run some groups only, name them: predictions, training, memory,
operations. `device.py` runs the first two on a GPU.
"""

import multiprocessing
import sys
import time
from functools import cached_property, partial
from pathlib import Path

import gpytorch
import numpy as np
import torch

import plain_torch
from fields import centres, smooth_runs
from gpytorch_phik import (
    EmpiricalEnsembleKernel,
    Ensemble,
    EnsembleLikelihood,
    EnsembleMean,
    HybridGP,
    HybridKernel,
    LocalizedEnsembleKernel,
    MLMCKernel,
    MultilevelEnsemble,
    PhIKGP,
    select_sensors,
)
from gpytorch_phik.ensemble import source_of
from scaling import resident

KERNELS = "Empirical", "MLMC", "Localized", "Hybrid", "Localized hybrid"
# What the B sets share, and the batches that are timed. Without sharing, time grows with B.
LAYOUTS = {
    "expanded": (1, 16, 64, 256),
    "repeated": (256,),
    "10% gaps": (64, 256),
    "own noise": (16,),
    "own sensors": (16,),
}
SENSORS, NOISE = 30, 0.05
ALLOWED = 1e-5  # between the three results, in units of the runs' spread


class OwnGP(gpytorch.models.ExactGP):
    def __init__(self, x, y, likelihood, mean, kernel):
        super().__init__(x, y, likelihood)
        self.mean_module, self.covar_module = mean, kernel

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


class Priors:
    """The ensembles on a device, and each of the `KERNELS` as ours and in plain torch."""

    def __init__(self, device="cpu", shape=(256, 128), members=500):
        self.device, self.shape = torch.device(device), shape
        coarse = shape[0] // 4, shape[1] // 4

        def runs(count, shape, seed):
            return Ensemble.from_grid(smooth_runs(count, shape, seed), centres(shape)).to(device)

        self.single = runs(members, shape, 0)
        self.levels = MultilevelEnsemble(
            runs(members, coarse, 0), [(runs(10, shape, 1), runs(10, coarse, 1))]
        )

    def ensemble(self, name):
        return self.levels if name == "MLMC" else self.single

    def kernel(self, name, batch=()):
        if name == "MLMC":
            return MLMCKernel(self.levels)
        localized = name.startswith("Localized")
        kernel = self.localized if localized else EmpiricalEnsembleKernel(self.single)
        if "hybrid" not in name.lower():
            return kernel
        return HybridKernel(kernel, batch_shape=batch)

    @cached_property
    def localized(self):
        return LocalizedEnsembleKernel(self.single).fit()

    def plain(self, name):
        """The prior and its mean. The features at the nodes are computed beforehand."""
        nodes = self.single.nodes
        at = source_of(self.ensemble(name)).at(nodes)
        prior = plain_torch.Runs(at.features.contiguous())
        places = (nodes - nodes[0]) / (nodes[-1] - nodes[0])
        if name.startswith("Localized"):
            prior = plain_torch.Localized(prior, places, dict(self.localized.named_buffers()))
        return plain_torch.Hybrid(prior, places) if "hybrid" in name.lower() else prior, at.mean


class Case:
    """B sets of readings of further runs, and the three ways to predict from them."""

    def __init__(self, priors, name, layout, batch):
        self.priors, self.name = priors, name
        self.ensemble, self.kernel = priors.ensemble(name), priors.kernel(name)
        self.nodes, rng = self.ensemble.nodes, np.random.default_rng(batch)
        index = np.stack([rng.choice(len(self.nodes), SENSORS, False) for _ in range(batch)])
        index = index if layout == "own sensors" else index[0]
        truths = smooth_runs(batch, priors.shape, seed=99).reshape(batch, -1)
        y = truths[np.arange(batch)[:, None], index] + NOISE**0.5 * rng.normal(size=(batch, 1))
        if layout == "10% gaps":
            y[rng.uniform(size=y.shape) < 0.1] = np.nan
        noise = NOISE * rng.uniform(1, 2, (batch if layout == "own noise" else 1, 1))
        self.index, self.y, self.noise = (
            torch.as_tensor(part, device=priors.device) for part in (index, y, noise)
        )
        self.x = self.nodes[self.index]
        self.batched_x = self.x.expand(batch, -1, -1)
        if layout == "repeated":
            self.batched_x = self.batched_x.clone()

    @torch.no_grad()
    def own(self):
        likelihood = EnsembleLikelihood(self.ensemble, self.noise.squeeze(0))
        model = OwnGP(self.batched_x, self.y, likelihood, EnsembleMean(self.ensemble), self.kernel)
        posterior = model.eval()(self.nodes)
        return posterior.mean, posterior.stddev

    def ready_made(self):
        kind = HybridGP if isinstance(self.kernel, HybridKernel) else partial(PhIKGP, paper=True)
        model = kind(self.x, self.y, self.ensemble, self.noise.squeeze(0))
        model.covar_module = self.kernel
        field = model.predict()
        return field.mean.flatten(1), field.stddev.flatten(1)

    @cached_property
    def _plain(self):
        return self.priors.plain(self.name)

    def plain(self):
        return plain_torch.krige(*self._plain, self.index, self.y, self.noise)

    def distance(self, found, expected):
        """The largest difference between two results, in units of the runs' spread."""
        most = max((a.cpu() - b.cpu()).abs().max() for a, b in zip(found, expected, strict=True))
        return float(most) / float(self.ensemble.variance().mean()) ** 0.5


def milliseconds(work, device, seconds=1.0):
    """The median time of `work`, after a first call. It is repeated for about so many `seconds`."""
    times = []
    while len(times) < 3 or (sum(times[1:]) < seconds and len(times) < 50):
        start = time.perf_counter()
        work()
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        times.append(time.perf_counter() - start)
    return 1e3 * float(np.median(times[1:]))


def predictions(priors, on_cpu=None):
    """Prints the times, and gives the number of wrong results. `on_cpu` are priors to check by."""
    print(f"{'ms':36}{'own':>8}{'ready':>8}{'plain':>8}{'own / ready':>13}{'off by':>9}")
    failures = 0
    for name in KERNELS:
        for layout, batch in ((layout, b) for layout, sizes in LAYOUTS.items() for b in sizes):
            case = Case(priors, name, layout, batch)
            ways = case.own, case.ready_made, case.plain
            found = case.own()
            others = [*ways[1:], *([Case(on_cpu, name, layout, batch).own] if on_cpu else [])]
            off = max(case.distance(found, other()) for other in others)
            failures += not off <= ALLOWED
            own, ready, plain = (milliseconds(way, priors.device) for way in ways)
            print(
                f"{name:17}{layout:12}B = {batch:<3}{own:8.1f}{ready:8.1f}{plain:8.1f}"
                f"{own / ready:13.2f}{off:9.0e}{'' if off <= ALLOWED else '  FAILED'}",
                flush=True,
            )
    return failures


def training(priors, tasks=16):
    """A step of Adam for tasks with hyperparameters of their own, beside a stock Matern model."""
    batch, ensemble, rng = torch.Size([tasks]), priors.single, np.random.default_rng(0)

    def step_time(model):
        (x,), y = model.to(priors.device, torch.float64).train_inputs, model.train_targets
        mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
        optimiser = torch.optim.Adam(model.parameters(), lr=0.01)

        def step():
            optimiser.zero_grad()
            (-mll(model(x), y).sum()).backward()
            optimiser.step()

        return milliseconds(step, priors.device)

    print(f"{'ms for a step of Adam':36}{'Matern':>8}{'Hybrid':>16}{'Localized hybrid':>20}")
    for count, own in ((count, own) for count in (30, 100, 300) for own in (False, True)):
        x = torch.as_tensor(rng.uniform(0.05, 0.95, (tasks, count, 2)), device=priors.device)
        x = x if own else x[0].expand_as(x)
        y = ensemble.mean(x) + torch.as_tensor(rng.normal(size=(tasks, count)), device=x.device)
        matern = gpytorch.kernels.MaternKernel(batch_shape=batch)
        stock = step_time(
            OwnGP(
                x,
                y,
                gpytorch.likelihoods.GaussianLikelihood(batch_shape=batch),
                gpytorch.means.ConstantMean(batch_shape=batch),
                gpytorch.kernels.ScaleKernel(matern, batch_shape=batch),
            )
        )
        row = f"N = {count:<4}{'own' if own else 'shared':6} sensors{'':14}{stock:8.1f}"
        for name in KERNELS[-2:]:
            modules = EnsembleLikelihood(ensemble, batch_shape=batch), EnsembleMean(ensemble)
            ours = step_time(OwnGP(x, y, *modules, priors.kernel(name, batch)))
            row += f"{ours:11.1f} ({ours / stock:.2f})"
        print(row, flush=True)


def _peak(name, layout):
    priors = Priors()
    Case(priors, name, layout, 2).own()  # loads the libraries' code
    case = Case(priors, name, layout, 256)
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before, (mean, stddev) = resident("VmRSS"), case.own()
    joined = len(case.y) * (case.nodes.nbytes + case.x.nbytes)
    return resident("VmHWM") - before, joined + mean.nbytes + stddev.nbytes


def memory(_):
    """The peak for B = 256, each in a fresh process. It is read from /proc, so this needs Linux."""
    print("MiB at the peak, and in GPyTorch's joined inputs and the two outputs")
    for name in ("Empirical", "Localized hybrid"):
        for layout in ("expanded", "10% gaps", "own sensors"):
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                peak, needed = pool.apply(_peak, (name, layout))
            print(f"{name:17}{layout:19}{peak / 2**20:8.0f}{needed / 2**20:8.0f}", flush=True)


def operations(_):
    """What a GPU would launch and wait for, counted on the tests' simulated device."""
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    from simulated_device import counting_operations, counting_waits, simulation

    def counts(work):
        work()  # fills the ensemble's caches
        with counting_operations() as launched, counting_waits() as waits:
            work()
        return f"{len(launched):8} ({len(waits)})"

    print(f"{'Operations (waits), for B = 256':36}{'own':>8}{'ready':>13}")
    with simulation() as device:
        priors = Priors(device)
        for name in KERNELS:
            for layout in ("expanded", "10% gaps", "own noise"):
                case = Case(priors, name, layout, 256)
                print(
                    f"{name:17}{layout:19}{counts(case.own)}{counts(case.ready_made)}", flush=True
                )
        print(f"{'Selecting 10 sensors':36}{counts(lambda: select_sensors(priors.single, 10))}")


if __name__ == "__main__":
    wrong, on_this_machine = 0, Priors()
    for group in (predictions, training, memory, operations):
        if not sys.argv[1:] or group.__name__ in sys.argv[1:]:
            wrong += group(on_this_machine) or 0
    sys.exit(wrong > 0)
