"""The paper's first experiment: the Branin function, from 100 runs of a biased model of it.

Eight sensors lie at random on a 41 x 41 grid, and active learning adds sixteen.
"""

import numpy as np

import comparison
from gpytorch_phik import Ensemble, PhIKGP
from solvers import branin


def main() -> None:
    options = comparison.parse(comparison.parser(__doc__, "layouts", 20, 16))
    ensemble = Ensemble.from_grid(branin.members(100, rng=0), branin.AXES)
    truth = branin.truth(branin.nodes())
    cases = [
        comparison.Case(truth, np.random.default_rng(seed).choice(truth.size, 8, replace=False))
        for seed in range(options.layouts)
    ]

    study = comparison.Comparison(ensemble, cases).run(options.added)
    jitter = 1e-10 * float(ensemble.variance().mean())
    study.model("PhIK, token jitter", PhIKGP, options.added, noise=jitter, paper=True)
    title = f"Branin: median (quartiles) over {len(cases)} layouts"
    study.report(title, options.output / "branin.json")
    study.plot(options.output / "branin", options.quick)


if __name__ == "__main__":
    main()
