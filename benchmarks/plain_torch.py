"""Batched kriging as a user would write it in torch, on any device and without this package.

Each prior holds its numbers at all P nodes, and the sensors stand on nodes. The formulas are those
of docs/method.md.
"""

import torch

AT_ONCE = 16  # elements that have a factor of their own, each of which takes N x P numbers


class Runs:
    """The runs' covariance, from their `features` (P, M)."""

    def __init__(self, features):
        self.features, self.variance = features, features.square().sum(-1)

    def rows(self, index):
        """The covariance (..., N, P) of the sensors at the nodes `index` with every node."""
        return self.features[index] @ self.features.T

    def diagonal(self):
        return self.variance


def distance(places, index, lengths):
    scaled = places / lengths
    return (scaled[index].unsqueeze(-2) - scaled).norm(dim=-1)


def matern32(r):
    return (1 + 3**0.5 * r) * torch.exp(-(3**0.5) * r)


def matern52(r):
    return (1 + 5**0.5 * r + 5 / 3 * r**2) * torch.exp(-(5**0.5) * r)


class Localized:
    """`runs` under a localization's `settings`, at `places` (P, d) in the unit square."""

    def __init__(self, runs, places, settings):
        self.runs, self.places, self.settings = runs, places, settings
        self.variance, self.weights = runs.variance, settings["weights"][0]

    def rows(self, index):
        w, settings, runs = self.weights, self.settings, self.runs.rows(index)
        far = distance(self.places, index, settings["taper_length"])
        near = distance(self.places, index, settings["smooth_length"])
        spreads = (self.variance[index].unsqueeze(-1) * self.variance).sqrt()
        damping = torch.exp(-settings["sharpness"] * (1 - (runs / spreads) ** 2))
        taper = w[1] * matern52(far) + w[2] * matern52(far / settings["sharpened_ratio"]) * damping
        same = (near == 0).to(near)
        shaped = w[3] * matern52(near) + w[4] * matern32(near / settings["rough_ratio"])
        flat = w[6] * matern52(near / settings["flat_ratio"]) + w[7] + w[8] * same
        return (
            runs * (w[0] + taper) + spreads * (shaped + w[5] * same) + self.variance.mean() * flat
        )

    def diagonal(self):
        w = self.weights
        return w[:6].sum() * self.variance + w[6:].sum() * self.variance.mean()


class Hybrid:
    """`physics` plus the default correction, with a HybridKernel's starting values."""

    def __init__(self, physics, places):
        self.physics, self.places = physics, places
        self.scale = 0.1 * physics.variance.mean()

    def rows(self, index):
        r = distance(self.places, index, 0.15)
        correction = (torch.exp(-(r**2) / 2) + matern32(r / 0.3)) / 2
        return self.physics.rows(index) + self.scale * correction

    def diagonal(self):
        return self.physics.diagonal() + self.scale


def krige(prior, mean, index, y, noise):
    """The mean and the standard deviation (B, P), for sensors `index` (N,) or (B, N).

    The readings `y` (B, N) may have gaps, and the `noise` (1, 1) may be one for each, (B, 1).
    """
    residual, read = (y - mean[index]).nan_to_num(), ~y.isnan()
    shared = prior.rows(index) if index.dim() == 1 else None
    if shared is not None and len(noise) == 1 and read.all():
        white, lower = whitened(shared, index, read[0], noise[0])
        shift = torch.linalg.solve_triangular(lower, residual.T, upper=False).T @ white
        return mean + shift, (prior.diagonal() - white.square().sum(-2)).sqrt().expand_as(shift)
    means, stddevs = [], []
    every = index.expand(y.shape), residual, read, noise.expand(len(y), 1)
    for nodes, part, present, variance in zip(*(t.split(AT_ONCE) for t in every), strict=True):
        rows = prior.rows(nodes) if shared is None else shared.expand(len(nodes), -1, -1)
        white, lower = whitened(rows, nodes, present, variance)
        weights = torch.linalg.solve_triangular(lower, part.unsqueeze(-1), upper=False)
        means.append(mean + (weights.mT @ white)[:, 0])
        stddevs.append((prior.diagonal() - white.square().sum(-2)).sqrt())
    return torch.cat(means), torch.cat(stddevs)


def whitened(rows, index, read, noise):
    """L^-1 `rows` and L, for the Cholesky factor L of the covariance of the readings present."""
    rows = rows * read.unsqueeze(-1)
    among = rows.gather(-1, index.unsqueeze(-2).expand(*rows.shape[:-1], -1)) * read.unsqueeze(-2)
    lower = torch.linalg.cholesky(among + torch.diag_embed(noise.expand(read.shape)))
    return torch.linalg.solve_triangular(lower, rows, upper=False), lower
