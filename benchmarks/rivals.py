"""What a user would write without this package. Each returns a mean and a standard deviation."""

import gpytorch
import numpy as np
import torch
from iterative_ensemble_smoother import ESMDA
from scipy.interpolate import interp1d


def krige(mean, features, index, y, noise):
    """The paper's equations, for features (M, P) and sensors at the nodes `index`."""
    cross = features[:, index].T @ features
    gain = np.linalg.solve(cross[:, index] + noise * np.eye(len(index)), cross)
    variance = np.einsum("mp,mp->p", features, features) - np.einsum("np,np->p", cross, gain)
    return mean + (y - mean[index]) @ gain, np.sqrt(variance)


def statistics(runs):
    runs = runs.reshape(len(runs), -1)
    mean = runs.mean(0)
    features = runs - mean
    features /= np.sqrt(len(runs) - 1)
    return mean, features


def paper(runs, index, y, noise):
    return krige(*statistics(runs), index, y, noise)


def upsampled(base, fine, coarse, axes, coarse_axes, index, y, noise):
    """The multilevel equations, after interpolating every coarse run one axis at a time."""

    def upsample(runs):
        for axis, (old, new) in enumerate(zip(coarse_axes, axes, strict=True), start=1):
            runs = interp1d(old, runs, axis=axis, copy=False)(new.clip(old[0], old[-1]))
        return runs

    (low, a), (step, b) = statistics(upsample(base)), statistics(fine - upsample(coarse))
    return krige(low + step, np.vstack([a, b]), index, y, noise)


def smoother(runs, index, y, noise):
    """One update of an ensemble smoother, which perturbs the readings: equal up to sampling."""
    states = runs.reshape(len(runs), -1).T
    method = ESMDA(np.full(len(y), noise), y, alpha=1, seed=0)
    method.prepare_assimilation(Y=states[index], truncation=1.0)
    updated = method.assimilate_batch(X=states)
    return updated.mean(1), updated.std(1, ddof=1)


class PlainGP(gpytorch.models.ExactGP):
    def __init__(self, x, y, noise, mean, kernel):
        likelihood = gpytorch.likelihoods.GaussianLikelihood().double()
        likelihood.noise = torch.tensor(noise, dtype=torch.float64)
        super().__init__(x, y, likelihood)
        self.mean_module, self.covar_module = mean, kernel

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))

    def moments(self, x):
        with torch.no_grad():
            output = self.eval()(x)
            return output.mean, output.stddev


def linear_kernel(mean, features, index, y, noise):
    """GPyTorch's LinearKernel, with precomputed features (P, M) as its inputs."""
    kernel = gpytorch.kernels.LinearKernel().double()
    kernel.variance = torch.tensor(1.0, dtype=torch.float64)
    model = PlainGP(features[index], y - mean[index], noise, gpytorch.means.ZeroMean(), kernel)
    shift, stddev = model.moments(features)
    return mean + shift, stddev
