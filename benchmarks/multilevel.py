"""Where multilevel pays: the drawdown around four wells, which a coarse grid smears.

The conductivity is log-normal. Fine runs have 129 x 129 nodes and coarse ones 17 x 17, and a run
costs in proportion to its cells, so one fine run is 64 coarse ones. A multilevel ensemble spends
half its budget on the fine runs of its pairs. The error is relative, and averaged over 40 truths
in four groups, each with its own 30 random sensors.
"""

import sys
import warnings
from pathlib import Path

import numpy as np

from gpytorch_phik import Ensemble, HybridGP, MultilevelEnsemble, PhIKGP, PhIKWarning

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "examples"))
from solvers import elliptic

FINE, STEP, SENSORS, BUDGETS = 129, 8, 30, (8, 16, 32)
WELLS = np.array([[0.25, 0.25], [0.25, 0.625], [0.625, 0.75], [0.75, 0.375]])


def solve(count: int, seed: int, step: int) -> np.ndarray:
    """Runs on every `step`-th node. A seed gives the same media at each resolution."""
    cells, rng = (FINE - 1) // step, np.random.default_rng(seed)
    source = np.zeros((cells + 1, cells + 1))
    source[tuple((WELLS * cells).astype(int).T)] = cells**2
    media = (
        np.exp(3 * elliptic.random_fields(1, FINE, rng)[0, ::step, ::step]) for _ in range(count)
    )
    return np.stack([elliptic.darcy(a, source) for a in media])


def on_nodes(runs: np.ndarray) -> Ensemble:
    return Ensemble.from_grid(runs, [np.linspace(0, 1, runs.shape[-1])] * 2)


def error(kind, ensemble: Ensemble, truths: np.ndarray) -> float:
    rng, nodes, found = np.random.default_rng(0), on_nodes(truths).nodes, []
    for group in np.split(truths.reshape(len(truths), -1), 4):
        index = rng.choice(len(nodes), SENSORS, replace=False)
        missed = (
            kind(nodes[index], group[:, index], ensemble).fit().predict(nodes).mean.numpy() - group
        )
        found.append(np.linalg.norm(missed, axis=1) / np.linalg.norm(group, axis=1))
    return float(np.mean(found))


def main() -> None:
    warnings.simplefilter("ignore", PhIKWarning)  # the coarse runs are biased on purpose
    most, ratio = max(BUDGETS), STEP**2
    truths, fine, paired = solve(40, 0, 1), solve(most, 1, 1), solve(most, 1, STEP)
    coarse = solve(most * ratio, 2, STEP)
    for budget in BUDGETS:
        pairs = budget // 2
        base, pair = on_nodes(coarse[: pairs * (ratio - 1)]), (fine[:pairs], paired[:pairs])
        ensembles = {
            f"{budget} fine": on_nodes(fine[:budget]),
            f"{budget * ratio} coarse": on_nodes(coarse[: budget * ratio]),
            f"{pairs} pairs + {base.num_members}": MultilevelEnsemble(
                base, [tuple(map(on_nodes, pair))]
            ),
        }
        for kind in (PhIKGP, HybridGP):
            found = (f"{name} {error(kind, own, truths):.2%}" for name, own in ensembles.items())
            print(
                f"The cost of {budget} fine runs, {kind.__name__}: {', '.join(found)}", flush=True
            )


if __name__ == "__main__":
    main()
