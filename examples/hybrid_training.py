"""A hybrid kernel in your own ExactGP, trained in your own loop, on the biased Branin runs."""

import gpytorch
import numpy as np
import torch

from gpytorch_phik import (
    EmpiricalEnsembleKernel,
    Ensemble,
    EnsembleLikelihood,
    EnsembleMean,
    HybridKernel,
)
from solvers import branin


class Model(gpytorch.models.ExactGP):
    def __init__(self, x, y, ensemble):
        super().__init__(x, y, EnsembleLikelihood(ensemble))
        self.mean_module = EnsembleMean(ensemble)
        self.covar_module = HybridKernel(
            EmpiricalEnsembleKernel(ensemble),
            correction=gpytorch.kernels.RBFKernel(ard_num_dims=2),
            offset=True,
        )

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


rng = np.random.default_rng(0)
ensemble = Ensemble.from_grid(branin.members(100, rng), branin.AXES)
nodes = ensemble.nodes
truth = torch.from_numpy(branin.truth(nodes.numpy()))
sensors = rng.choice(len(nodes), 40, replace=False)
x, y = nodes[sensors], truth[sensors]
model = Model(x, y, ensemble)


def report(label, mean):
    print(f"{label:16} relative error {(mean - truth).norm() / truth.norm():.2%}")


report("ensemble mean", ensemble.mean(nodes))
report("before training", model.eval()(nodes).mean)

model.train()
mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
optimiser = torch.optim.Adam(model.parameters(), lr=0.1)
for _ in range(150):
    optimiser.zero_grad()
    loss = -mll(model(x), y)
    loss.backward()
    optimiser.step()

report("after training", model.eval()(nodes).mean)
