"""Check and time this package on a GPU: `python benchmarks/device.py`.

It needs torch with CUDA, gpytorch, numpy and pytest, and no network. The package need not be
installed. It compares the models' results with the CPU's, times the batches of `batches.py` beside
plain torch, and runs the device tests. It fails if a result is further off than rounding explains.
"""

import argparse
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT))  # this checkout, whatever is installed

import numpy as np  # noqa: E402
import torch  # noqa: E402

import batches  # noqa: E402
from fields import centres, rough_runs, sensors  # noqa: E402
from gpytorch_phik import Ensemble, HybridGP, PhIKGP  # noqa: E402
from gpytorch_phik._progress import showing  # noqa: E402

ALLOWED = {torch.float64: 1e-6, torch.float32: 1e-3}  # of the spread
MODELS = {  # the model, its options, M and N
    "PhIKGP": (PhIKGP, {}, 500, 30),
    "PhIKGP, paper": (PhIKGP, {"paper": True}, 500, 30),
    "HybridGP, exact": (HybridGP, {"solver": "exact"}, 40, 300),
    "HybridGP, local": (HybridGP, {"solver": "local"}, 40, 3000),
}
SHAPE, CPU = (256, 128), torch.device("cpu")


def moments(model):
    prediction = model.predict()
    return torch.stack([prediction.mean, prediction.stddev]).cpu().double()


def models(device):
    """Each model in both precisions, beside the CPU in float64. Gives the number that are wrong."""
    failures = 0
    for name, (kind, options, members, count) in MODELS.items():
        runs, (index, x, _) = rough_runs(members + 1, SHAPE), sensors(count, SHAPE)
        runs = runs.astype(np.float32).astype(np.float64)  # the same values in both precisions
        ensemble, y = Ensemble.from_grid(runs[1:], centres(SHAPE)), runs[0].ravel()[index]
        fitted = kind(x, y, ensemble, 1e-3, **options).fit()
        expected, on_cpu = moments(fitted), batches.milliseconds(fitted.predict, CPU)
        for dtype, allowed in ALLOWED.items():
            model = kind(x, y, ensemble.to(device, dtype), 1e-3, **options)
            model.load_state_dict(fitted.state_dict())
            off = float((moments(model) - expected).abs().max() / ensemble.variance().mean().sqrt())
            sound = off <= allowed and bool(model.sample(2).isfinite().all())
            failures += not sound
            print(
                f"{name:17}{dtype}: {batches.milliseconds(model.predict, device):8.1f} ms, CPU in "
                f"float64 {on_cpu:8.1f} ms, off by {off:.0e}{'' if sound else ' FAILED'}",
                flush=True,
            )
    return failures


def predictions(device):
    return batches.predictions(batches.Priors(device), batches.Priors(CPU))


def training(device):
    batches.training(batches.Priors(device))
    return 0


def tests(_):
    """They take the first GPU, or without one the simulated device."""
    folders = [str(ROOT), str(ROOT / "tests"), *filter(None, [os.environ.get("PYTHONPATH")])]
    environment = {"PYTHONPATH": os.pathsep.join(folders), "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    plugins = ["-p", "no:cacheprovider", "-p", "without_extras"]
    command = [sys.executable, "-m", "pytest", "-q", "-rfEs", *plugins, "-m", "second_device"]
    return subprocess.run(command, cwd=ROOT, env=os.environ | environment).returncode


def main():
    parts = {part.__name__: part for part in (models, predictions, training, tests)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("device", nargs="?", default="cuda", help="cuda, cuda:1, or cpu as a trial")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts, help="the parts to run")
    options = parser.parse_args()
    device = torch.device(options.device)
    if device.type == "cuda" and not torch.cuda.is_available():
        cause = "sees no GPU" if torch.version.cuda else "was built without CUDA"
        sys.exit(f"No GPU, so nothing was run: torch {torch.__version__} {cause}.")
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else f"{device}, no GPU"
    print(f"On {name}, with torch {torch.__version__}")
    failed = []
    for part in (part for part in parts if part in options.only):
        print(f"\n{part.capitalize()}", flush=True)
        with showing(False):  # a progress bar would need tqdm
            failed += [part] * bool(parts[part](device))
    print(f"\nFAILED: {', '.join(failed)}" if failed else f"\nAll passed on {name}")
    sys.exit(bool(failed))


if __name__ == "__main__":
    main()
