"""The time of `weighted_sum` for 100 regions of a million nodes, with 50 runs and 100 sensors."""

import time
import warnings

import numpy as np

from fields import centres, sensors, smooth_runs
from gpytorch_phik import Ensemble, HybridGP, PhIKGP, PhIKWarning

SHAPE = (1000, 1000)

if __name__ == "__main__":
    warnings.filterwarnings("ignore", category=PhIKWarning)
    plain = Ensemble.from_grid(smooth_runs(50, SHAPE), centres(SHAPE))
    _, x, y = sensors(100, SHAPE)
    rows, columns = np.indices(SHAPE) // 100
    regions = 10 * rows + columns == np.arange(100)[:, None, None]
    for name, ensemble in (("plain", plain), ("warped", plain.warp(-10.0, power=0.5))):
        for kind in (PhIKGP, HybridGP):
            model, start = kind(x, y, ensemble, noise=0.01).fit(), time.perf_counter()
            model.weighted_sum(regions)
            print(f"{kind.__name__:10}{name:8}{time.perf_counter() - start:6.1f} s", flush=True)
