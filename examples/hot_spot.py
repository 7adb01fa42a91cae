"""Find the peak of a solute plume by Bayesian optimisation, with and without the runs as a prior.

Each seed is another aquifer, simulated on a grid four times finer than the runs'. A search ends
with the first reading within 5% of the highest candidate's. All methods share their first three
readings, their candidates and LogExpectedImprovement, and refit after each reading. The runs choose
those first readings and the candidates, so SingleTaskGP wastes none far from the plume.

    python examples/hot_spot.py [--quick] [--seeds 20]
"""

import argparse
import math
import warnings

import numpy as np
import torch
from botorch import fit_gpytorch_mll
from botorch.acquisition import LogExpectedImprovement
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize, Standardize
from botorch.optim import optimize_acqf_discrete
from gpytorch.mlls import ExactMarginalLogLikelihood
from tqdm.auto import tqdm

from gpytorch_phik import Ensemble, PhIKWarning
from gpytorch_phik.botorch import EnsembleSingleTaskGP
from solvers import transport

MILLIGRAMS = 1e6  # a spill of 1 kg, so that concentrations are in mg per square metre
NOISE = 1.0  # the variance that every model is told; readings are exact, and peaks are near 400
FIRST, GOAL = 3, 0.95


def single_task(X, Y, ensemble, bounds):
    return SingleTaskGP(
        X,
        Y,
        torch.full_like(Y, NOISE),
        input_transform=Normalize(2, bounds=bounds),
        outcome_transform=Standardize(1),
    )


METHODS = {
    "EnsembleSingleTaskGP": lambda X, Y, runs, _: EnsembleSingleTaskGP(X, Y, runs, NOISE),
    "EnsembleSingleTaskGP, hybrid=False": lambda X, Y, runs, _: EnsembleSingleTaskGP(
        X, Y, runs, NOISE, hybrid=False
    ),
    "SingleTaskGP": single_task,
}


def search(build, ensemble, candidates, truth, first, budget):
    """The number of readings up to the first at the hot spot, or inf if the budget runs out."""
    bounds = torch.stack(candidates.aminmax(dim=0))
    taken = []
    while len(taken) < budget:
        if len(taken) < len(first):
            taken.append(first[len(taken)])
        else:
            X, Y = candidates[taken], truth[taken, None]
            model = build(X, Y, ensemble, bounds)
            fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
            acquisition = LogExpectedImprovement(model, Y.max())
            place, _ = optimize_acqf_discrete(acquisition, 1, candidates, X_avoid=X)
            taken.append(int((candidates - place).norm(dim=-1).argmin()))
        if truth[taken[-1]] >= GOAL * truth.max():
            return len(taken)
    return math.inf


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--quick", action="store_true", help="two seeds, few runs, coarse truths")
    parser.add_argument("--seeds", type=int, default=20, help="the number of aquifers")
    args = parser.parse_args(argv)
    if args.seeds < 1:
        parser.error(f"--seeds must be at least 1, got {args.seeds}")
    members, seeds, budget = (20, 2, 10) if args.quick else (100, args.seeds, 40)

    runs = MILLIGRAMS * transport.coarse_runs(members)
    if args.quick:
        truths = transport.coarse_runs(seeds, start=members)
    else:
        truths = [transport.upscale(fine) for fine in transport.truths(seeds)]
    ensemble = Ensemble.from_grid(runs, transport.centres(transport.COARSE))
    reached = (runs > 0.25 * runs.max(axis=(1, 2), keepdims=True)).any(0).ravel()
    candidates, mean = ensemble.nodes[reached], runs.mean(0).ravel()[reached]

    counts = {name: [] for name in METHODS}
    for seed, field in enumerate(tqdm(truths, desc="Aquifers", delay=2, disable=None)):
        truth = torch.as_tensor(MILLIGRAMS * field.ravel()[reached])
        rng = np.random.default_rng(seed)
        first = rng.choice(len(mean), FIRST, replace=False, p=mean**2 / (mean**2).sum()).tolist()
        for name, build in METHODS.items():
            torch.manual_seed(seed)
            with warnings.catch_warnings():  # coarse runs alone are expected to misfit a fine truth
                warnings.filterwarnings("ignore", "The readings contradict", PhIKWarning)
                counts[name].append(search(build, ensemble, candidates, truth, first, budget))

    print(f"Readings to reach {GOAL:.0%} of the peak: {members} runs, {len(mean)} candidates")
    print(f"{'':36}median  found within {budget}  fewer/more than SingleTaskGP  by seed")
    baseline = np.array(counts["SingleTaskGP"])
    for name, found in counts.items():
        within = f"{np.isfinite(found).sum()} of {seeds}"
        duel = f"{(found < baseline).sum()}/{(found > baseline).sum()}"
        print(f"{name:36}{np.median(found):6g}  {within:>15}  {duel:>28}  {found}")
    return counts


if __name__ == "__main__":
    main()
