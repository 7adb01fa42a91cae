"""Time and extra peak memory for the whole field from raw arrays, as P, M and N grow tenfold.

Each case runs in a fresh process. Memory is the peak resident size above what the process held
with the raw runs loaded, read from /proc, so this needs Linux.
"""

import multiprocessing
import re
import time
import warnings
from pathlib import Path

import gpytorch_phik
from fields import centres, sensors, smooth_runs

CASES = {
    "P = 32,768, M = 500, N = 30": ((256, 128), 500, 30),
    "ten times P": ((640, 512), 500, 30),
    "ten times M": ((256, 128), 5000, 30),
    "ten times N": ((256, 128), 500, 300),
    "P = 10^6, M = 100, N = 30": ((1000, 1000), 100, 30),
    "P = 10^6, M = 100, N = 300": ((1000, 1000), 100, 300),
    "P = 10^6, M = 100, copy=False": ((1000, 1000), 100, 30, False),
}


def resident(field):
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def measure(model, shape, members, count, copy=True):
    warnings.simplefilter("ignore", gpytorch_phik.PhIKWarning)

    def work(runs, x, y):
        start = time.perf_counter()
        ensemble = gpytorch_phik.Ensemble.from_grid(runs, centres(runs.shape[1:]), copy=copy)
        getattr(gpytorch_phik, model)(x, y, ensemble).predict()
        return time.perf_counter() - start

    work(smooth_runs(20, (32, 32)), *sensors(5, (32, 32))[1:])  # loads the libraries' code
    runs, (_, x, y) = smooth_runs(members, shape), sensors(count, shape)
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before, first = resident("VmRSS"), work(runs, x, y)
    extra = resident("VmHWM") - before
    again = 1 if first > 5 else 6  # the first runs also wait for fresh memory
    return min(work(runs, x, y) for _ in range(again)), extra, runs.nbytes


if __name__ == "__main__":
    print(f"{'':40}{'time':>10}{'extra memory':>15}{'of the ensemble':>17}")
    for model in ("PhIKGP", "HybridGP"):
        for name, case in CASES.items():
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                seconds, extra, size = pool.apply(measure, (model, *case))
            figures = f"{1e3 * seconds:7.0f} ms{extra / 2**20:11.0f} MiB{extra / size:17.2f}"
            print(f"{model:10}{name:30}{figures}", flush=True)
