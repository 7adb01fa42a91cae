"""The paper's second experiment: heat in a hollow sphere, from 100 runs with a wrong conductivity.

Active learning adds twelve sensors to the paper's six. Random layouts of six give the spread.
"""

import numpy as np
from scipy.spatial import cKDTree

import comparison
from gpytorch_phik import Ensemble, PhIKGP
from solvers import heat


def main() -> None:
    parser = comparison.parser(__doc__, "layouts", 10, 12)
    parser.add_argument(
        "--flux-power", type=int, choices=[1, 2], default=2, help="2 as printed, 1 without squares"
    )
    options = comparison.parse(parser)
    setup = (heat.QUICK if options.quick else heat.PAPER)._replace(
        flux_power=float(options.flux_power)
    )
    sphere, cache = heat.sphere(setup), options.output / "cache"
    runs = heat.members(20 if options.quick else 100, setup, folder=cache)
    truth = heat.truth(setup, folder=cache)
    ensemble = Ensemble.from_mesh(runs, sphere.nodes, sphere.cells)

    free = np.ones(len(truth), dtype=bool)
    free[sphere.inner] = False
    given = cKDTree(sphere.nodes).query(heat.SENSORS)[1]
    print(f"{len(truth):,} unknowns, {len(runs)} runs, peak temperature {truth.max():.1f}")
    print(f"The six readings have a standard deviation of {truth[given].std():.2f}")

    def compare(layouts: list[np.ndarray], title: str, name: str) -> comparison.Comparison:
        cases = [comparison.Case(truth, sensors) for sensors in layouts]
        study = comparison.Comparison(ensemble, cases, region=free, boundary=sphere.inner)
        study.run(options.added)
        jitter = 1e-10 * float(ensemble.variance().mean())
        study.model("PhIK, token jitter", PhIKGP, options.added, noise=jitter, paper=True)
        study.report(title, options.output / name)
        return study

    study = compare([given], "Heat: the paper's six sensors", "heat.json")
    pixels = 40 if options.quick else 160
    study.plot(options.output / "heat", options.quick, at={2: 0.0}, resolution=pixels)
    rngs = map(np.random.default_rng, range(options.layouts))
    layouts = [rng.choice(np.flatnonzero(free), 6, replace=False) for rng in rngs]
    compare(layouts, f"Heat: median (quartiles) over {len(layouts)} layouts", "heat_layouts.json")


if __name__ == "__main__":
    main()
