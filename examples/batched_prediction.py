"""Rebuild 240 years of air temperature from 40 stations, in one call of your own ExactGP.

The runs are the years of one climate scenario over North America, E1. The stations read those of
another, A1B, with errors and with a tenth of their readings missing. The first 140 years are the
same in both, so they are left out of the runs. The data is the Met Office's, from the
iris-sample-data package: British Crown copyright, under the Open Government Licence.
"""

import argparse
import time

import gpytorch
import torch

import gpytorch_phik as phik
from solvers import records

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--device", default="cpu", help="cpu, cuda, cuda:1, ...")
device = parser.parse_args().device
if device.startswith("cuda") and not torch.cuda.is_available():
    parser.error("this build of PyTorch sees no CUDA device")

torch.manual_seed(0)
e1, a1b = (records.read(f"{name}_north_america.nc", "air_temperature") for name in ("E1", "A1B"))
ensemble = phik.Ensemble.from_xarray(e1[140:], member_dim="time")
truths = torch.tensor(a1b.values).double().flatten(1)  # (years, nodes)
stations = torch.randperm(truths.shape[1])[:40]
readings = truths[:, stations] + 0.1 * torch.randn(len(truths), 40)
readings[torch.rand(readings.shape) < 0.1] = torch.nan


class Model(gpytorch.models.ExactGP):
    def __init__(self, x, y):
        super().__init__(x, y, phik.EnsembleLikelihood(ensemble, noise=0.1**2))
        self.mean_module = phik.EnsembleMean(ensemble)
        self.covar_module = phik.HybridKernel(phik.LocalizedEnsembleKernel(ensemble))

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


# GPyTorch needs the readings' batch on the inputs too. All years still share one pass over the map.
x = ensemble.nodes[stations].expand(len(truths), -1, -1)
model = Model(x, readings).to(device)

mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
optimiser = torch.optim.Adam(model.parameters(), lr=0.1)
for _ in range(50):
    optimiser.zero_grad()
    (-mll(model(*model.train_inputs), model.train_targets).sum()).backward()
    optimiser.step()

start = time.perf_counter()
with torch.no_grad():
    posterior = model.eval()(ensemble.nodes.to(device))
    mean, stddev = posterior.mean.cpu(), posterior.stddev.cpu()
seconds = time.perf_counter() - start

errors, alone = mean - truths, ensemble.mean().flatten() - truths
print(f"{tuple(mean.shape)} on {posterior.mean.device}, in {seconds:.2f} s")
print(f"  RMS error of the runs' mean: {alone.square().mean().sqrt():.2f} K")
print(f"  RMS error with 40 stations:  {errors.square().mean().sqrt():.2f} K")
print(f"  95% intervals cover {(errors.abs() < 1.96 * stddev).double().mean():.1%} of the map")
