"""Reconstruct many fields from the same sensors in one call, on any device."""

import argparse

import numpy as np
import torch

from gpytorch_phik import Ensemble, PhIKGP, select_sensors
from solvers import branin

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--device", default="cpu", help="cpu, cuda, cuda:1, ...")
parser.add_argument("--cases", type=int, default=1000, help="fields to reconstruct")
options = parser.parse_args()
if options.device.startswith("cuda") and not torch.cuda.is_available():
    parser.error("this build of PyTorch sees no CUDA device")

rng = np.random.default_rng(0)
ensemble = Ensemble.from_grid(branin.members(100, rng), branin.AXES)
truths = torch.from_numpy(branin.members(options.cases, rng))  # (cases, 41, 41)
sensors = select_sensors(ensemble, 10)
rows, columns = (sensors * 40).round().long().T
readings = truths[:, rows, columns]  # (cases, 10): all cases share one factorisation

model = PhIKGP(sensors, readings, ensemble).to(options.device).fit()
mean = model.predict().mean  # (cases, 41, 41), on the device

print(f"{tuple(mean.shape)} on {mean.device}")
for label, fields in (("ensemble mean", ensemble.mean()), ("10 sensors", mean.cpu())):
    print(f"{label:14} relative error {(fields - truths).norm() / truths.norm():.2%}")
