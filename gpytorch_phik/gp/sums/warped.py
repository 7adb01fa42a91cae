"""Weighted sums of a warped field y = g(z), where z is Gaussian and y is not.

By Mehler's formula, cov(y_i, y_j) = sum over k >= 1 of c_ik c_jk r_ij^k. Here r is the correlation
of z, and c_ik is the coefficient of the k-th normalised Hermite polynomial in y_i.
"""

import math
from functools import cache

import numpy as np
import torch
from scipy.special import ndtr, ndtri
from scipy.stats import qmc
from torch import Tensor

from ..._limits import blocks, check_size
from ..._tensors import product
from ...sources import EnsembleAtPoints, HeldAtPoints, Layout
from ..covariances.pairs import cross_matrix, over_pairs
from ..inference.posterior import Posterior
from ..linalg.triangular import cholesky
from .subsamples import subsample

# Numerical.
_TERMS = 32  # the most of Mehler's series
_REMAINDER = 1e-3  # the share of the variance that may be lumped into its last term
_GRID = np.linspace(-8, 8, 129)  # standard deviations, for the coefficients' integrals
_SAMPLES, _NODES = 4096, 256  # of the joint samples
_JITTER = 1e-8  # on their correlations, so that rounding cannot turn the Cholesky factor
SCORES = np.linspace(1, -1, 513) * ndtri(0.5 / _SAMPLES)  # the normal scores of the kept quantiles


def unwarped(layout: Layout, variable: Tensor, z: Tensor) -> Tensor:
    """g(z), for values of the given `variable`."""
    return layout.by_warp(variable, z, lambda warp: warp.inverse(z))


def warped_sums(
    posterior: Posterior, at: EnsembleAtPoints, weights: Tensor, moments: tuple[Tensor, ...]
) -> Tensor:
    """The covariance (..., R, R) of sums of y with `weights` (R, n).

    `moments` are the mean and the standard deviation of z, and the standard deviation of y.
    """
    mean, stddev, spread = moments
    check_size(
        (4 * _TERMS, *mean.shape),
        f"A sum over {mean.shape[-1]:,} nodes of a warped field",
        "Use a model of fewer times.",
    )
    layout = posterior.source.layout
    series = _hermite(layout, layout.variable(at.x), mean, stddev)
    terms = _truncated(series, weights.abs().sum(0) * spread) * spread.unsqueeze(-1)
    inverse = (1 / stddev).where(stddev > 0, 0.0)

    def block(rows: slice, columns: slice, a: EnsembleAtPoints, b: EnsembleAtPoints) -> Tensor:
        correlation = cross_matrix(posterior, a, b) * inverse[..., rows, None]
        correlation = (correlation * inverse[..., None, columns]).clamp_(-1, 1)
        power, total = torch.ones_like(correlation), weights.new_zeros(())
        for term in terms.unbind(-1):
            left, right = (weights[:, part] * term[..., None, part] for part in (rows, columns))
            total = total + product(left, power.mul_(correlation)) @ right.mT
        return total

    return over_pairs(at, posterior.batch_shape.numel(), block)


@cache
def _polynomials() -> tuple[np.ndarray, np.ndarray]:
    """The normal weights of `_GRID`, and those times each normalised Hermite polynomial from 1."""
    density = np.exp(-(_GRID**2) / 2)
    density /= density.sum()
    norms = np.sqrt([float(math.factorial(k)) for k in range(_TERMS + 1)])
    polynomials = np.polynomial.hermite_e.hermevander(_GRID, _TERMS) / norms
    return density, polynomials[:, 1:] * density[:, None]


def _hermite(layout: Layout, variable: Tensor, mean: Tensor, stddev: Tensor) -> Tensor:
    """c (..., n, `_TERMS`), in units of the standard deviation of y."""
    grid, density, polynomials = map(mean.new_tensor, (_GRID, *_polynomials()))
    variable, parts = variable.expand(mean.shape[-1]), []
    for rows in blocks(mean.shape[-1], 4 * len(grid) * mean.shape[:-1].numel(), mean.device):
        y = unwarped(
            layout, variable[rows, None], mean[..., rows, None] + stddev[..., rows, None] * grid
        )
        y = y - y[..., len(grid) // 2, None]  # so that a constant y gives exactly zero
        y = y - (y @ density).unsqueeze(-1)
        size = (y.square() @ density).sqrt().unsqueeze(-1)
        parts.append(y @ polynomials / size.where(size > 0, 1.0))
    return torch.cat(parts, dim=-2)


def _truncated(series: Tensor, shares: Tensor) -> Tensor:
    """The first terms of the `series`, the last of which takes all the variance that is left.

    Each batch element keeps as many as its own nodes need, which count by their `shares` (..., n).
    """
    squares = series.square()
    left = (1 - squares.cumsum(-1) + squares).clamp_min(0.0)  # from each term on
    needed = (shares.unsqueeze(-1) * left).sum(-2) > _REMAINDER * shares.sum(-1, keepdim=True)
    count = needed[..., :-1].sum(-1)[..., None, None]
    order = torch.arange(_TERMS, device=series.device)
    last = left.sqrt().copysign(series) * (order == count)
    return series.where(order < count, last)[..., : int(count.max()) + 1]


def sampled_quantiles(
    posterior: Posterior,
    at: EnsembleAtPoints,
    weights: np.ndarray,
    is_whole: bool,
    mean: Tensor,
    stddev: Tensor,
) -> Tensor:
    """The quantiles (..., len(SCORES)) of a sum with `weights` (n,), from joint samples.

    Each batch element samples the nodes that matter most to it. Unless they are all of the sum's
    nodes, which `is_whole` says of `at`, the samples are moved to its `mean` and `stddev` (...).
    """
    layout, batch = posterior.source.layout, mean.shape
    check_size((3, *batch, _NODES, _NODES), "Sampling a warped sum", "Use a model of fewer times.")
    centre, width = (part.expand(*batch, -1) for part in posterior.predict(at))
    variable = layout.variable(at.x).expand(len(weights))
    if len(weights) > _NODES:
        spread = layout.physical(variable, centre, width)[1]
        rows, chosen = _representatives(weights, spread)
        at, variable, is_whole = _gathered(at, rows), variable[rows], False
        centre = centre.gather(-1, rows)
    else:
        chosen = mean.new_tensor(weights)
    covariance = cross_matrix(posterior, at, at).expand(*batch, -1, -1)
    variable, chosen = (part.expand(*batch, -1) for part in (variable, chosen))
    normals, tables = mean.new_tensor(_normals()), []
    places = ndtr(SCORES) * _SAMPLES - 0.5
    below = torch.as_tensor(places.astype(int).clip(0, _SAMPLES - 2), device=mean.device)
    fraction = (mean.new_tensor(places) - below).clamp(0, 1)
    for i in np.ndindex(tuple(batch)):
        sums = _draws(layout, variable[i], chosen[i], centre[i], covariance[i], normals)
        if not is_whole:
            size = sums.std()
            sums = mean[i] + (sums - sums.mean()) * (stddev[i] / size).where(size > 0, 0.0)
        sums = sums.sort().values
        tables.append(torch.lerp(sums[below], sums[below + 1], fraction))
    return torch.stack(tables).view(*batch, -1)


def _representatives(weights: np.ndarray, spread: Tensor) -> tuple[Tensor, Tensor]:
    """For each batch element, the rows (..., `_NODES`) of a subsample, and its weights."""
    spreads = spread.reshape(-1, len(weights)).cpu().numpy()
    rows, chosen = np.zeros((len(spreads), _NODES), np.int64), np.zeros((len(spreads), _NODES))
    for number, importance in enumerate(np.abs(weights) * spreads):
        if importance.any():  # Each sign can round its number of strata up by one.
            drawn = subsample(weights, importance, _NODES - 2, np.random.default_rng(0))
            rows[number] = np.argsort(drawn == 0, kind="stable")[:_NODES]
            chosen[number] = drawn[rows[number]]
    shape = (*spread.shape[:-1], _NODES)
    index = torch.as_tensor(rows, device=spread.device)
    return index.view(shape), spread.new_tensor(chosen).view(shape)


def _gathered(at: EnsembleAtPoints, rows: Tensor) -> EnsembleAtPoints:
    """`at.take(rows)`, also for runs with a batch."""
    batch, index = rows.shape[:-1], rows.unsqueeze(-1).expand(*rows.shape, at.features.shape[-1])
    features = at.features.expand(*batch, -1, -1).gather(-2, index)
    return HeldAtPoints(at.x[rows], at.mean.expand(*batch, -1).gather(-1, rows), features)


@cache
def _normals() -> np.ndarray:
    """Quasi-random standard normals (`_SAMPLES`, 1 + `_NODES`). The first column is even."""
    uniform = qmc.Sobol(1 + _NODES, seed=0).random(_SAMPLES)
    uniform[:, 0] = (uniform[:, 0].argsort().argsort() + 0.5) / _SAMPLES
    return ndtri(uniform.clip(1e-9, 1 - 1e-9))


def _draws(
    layout: Layout,
    variable: Tensor,
    weights: Tensor,
    mean: Tensor,
    covariance: Tensor,
    normals: Tensor,
) -> Tensor:
    """Samples of one sum. They are evenly spread along the direction in which it grows fastest."""
    stddev = covariance.diagonal().clamp_min(0.0).sqrt()
    inverse = (1 / stddev).where(stddev > 0, 0.0)
    correlation = (covariance * inverse * inverse[:, None]).clamp(-1, 1)
    correlation.diagonal().fill_(1 + _JITTER)
    root = cholesky(correlation)
    high, low = (unwarped(layout, variable, mean + step * stddev) for step in (3, -3))
    direction = (weights * (high - low)) @ root
    direction = direction / direction.norm().clamp_min(torch.finfo(mean.dtype).tiny)
    even, free = normals[:, 0], normals[:, 1 : 1 + len(mean)]
    white = torch.addr(free, even - free @ direction, direction)
    return unwarped(layout, variable, torch.addmm(mean, white, root.T * stddev)) @ weights
