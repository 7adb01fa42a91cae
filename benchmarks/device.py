"""Results and times on a device beside the CPU's, in both precisions: `make bench DEVICE=cuda`.

It fails if a result is further from the CPU's in float64 than rounding explains.
"""

import sys
import time

import numpy as np
import torch

from fields import centres, rough_runs, sensors
from gpytorch_phik import Ensemble, HybridGP, PhIKGP

ALLOWED = {torch.float64: 1e-6, torch.float32: 1e-3}  # of the spread
CASES = {  # the model, its options, the grid, M and N
    "PhIKGP": (PhIKGP, {}, (256, 128), 500, 30),
    "HybridGP, exact": (HybridGP, {"solver": "exact"}, (256, 128), 40, 300),
    "HybridGP, local": (HybridGP, {"solver": "local"}, (256, 128), 40, 3000),
}


def timed(model) -> tuple[torch.Tensor, float]:
    """The mean and the standard deviation on the host, and the best time of three."""
    times = []
    for _ in range(3):
        start = time.perf_counter()
        prediction = model.predict()
        found = torch.stack([prediction.mean, prediction.stddev]).cpu()  # waits for the device
        times.append(time.perf_counter() - start)
    return found.double(), min(times)


def main(device: torch.device) -> int:
    failures = 0
    for name, (kind, options, shape, members, count) in CASES.items():
        runs, (index, x, _) = rough_runs(members + 1, shape), sensors(count, shape)
        runs = runs.astype(np.float32).astype(np.float64)  # the same values in both precisions
        ensemble, y = Ensemble.from_grid(runs[1:], centres(shape)), runs[0].ravel()[index]
        fitted = kind(x, y, ensemble, 1e-3, **options).fit()
        expected, on_cpu = timed(fitted)
        for dtype, allowed in ALLOWED.items():
            model = kind(x, y, ensemble.to(device, dtype), 1e-3, **options)
            model.load_state_dict(fitted.state_dict())
            found, seconds = timed(model)
            off = float((found - expected).abs().max() / ensemble.variance().mean().sqrt())
            sound = off <= allowed and bool(model.sample(2).isfinite().all())
            failures += not sound
            times = f"{1e3 * seconds:8.1f} ms, CPU in float64 {1e3 * on_cpu:8.1f} ms"
            print(
                f"{name:17}{device} {dtype}: {times}, off by {off:.0e}{'' if sound else ' FAILED'}"
            )
    return failures


if __name__ == "__main__":
    target = torch.device(sys.argv[1] if len(sys.argv) > 1 else "cpu")
    if target.type == "cuda" and not torch.cuda.is_available():
        sys.exit("This build of PyTorch sees no GPU. Install a CUDA build in .venv, and try again.")
    sys.exit(main(target))
