"""Weighted draws from a posterior, by adaptive multiple importance sampling.

The prior is standard normal. The first draws come from it, and each further round from the normal
that fits the weighted draws so far. A draw's weight is its posterior density over its density
under all the rounds together. The random numbers are fixed, so the result is a continuous function
of the likelihood, and each entry of a batch has draws of its own.
"""

from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor

from .._progress import progress_bar

# Numerical.
_ROUNDS = (80, *[18] * 24)  # the number of draws in each
_FEWEST = 8.0  # draws that must count, or else the weights are tempered
_MEMORY = 0.6  # the share of a round's covariance that the next one keeps


def posterior_draws(
    log_likelihood: Callable[[Tensor], Tensor], origin: Tensor
) -> tuple[Tensor, Tensor]:
    """Draws (..., S, d), and weights (..., S) that add up to one.

    Args:
        log_likelihood: Of draws (..., s, d), as (..., s).
        origin: Zeros (..., d), which give the batch, the dtype and the device.
    """
    normals = _normals(origin.shape[-1]).to(origin).split(_ROUNDS)
    mean, covariance = origin, torch.diag_embed(origin + 1)
    means, roots, draws, targets = [], [], [], []
    with progress_bar("Fitting", " rounds", len(_ROUNDS)) as bar:
        for normal in normals:
            means.append(mean)
            roots.append(torch.linalg.cholesky_ex(covariance).L)
            draws.append(new := mean.unsqueeze(-2) + normal @ roots[-1].mT)
            targets.append(log_likelihood(new) - new.square().sum(-1) / 2)
            every = torch.cat(draws, dim=-2)
            proposed = _log_mixture(every, torch.stack(means), torch.stack(roots))
            weights = _tempered(torch.cat(targets, dim=-1) - proposed)
            # About the last mean, so that the next round reaches further the way that this one led.
            spread = (every - mean.unsqueeze(-2)) * weights.sqrt().unsqueeze(-1)
            mean = (weights.unsqueeze(-2) @ every).squeeze(-2)
            covariance = (spread.mT @ spread).lerp(covariance, _MEMORY)
            bar.update()
    return every, weights


@cache
def _normals(dims: int) -> Tensor:
    """Standard normal points that fill the space evenly."""
    with torch.device("cpu"), torch.inference_mode(False):
        sobol = torch.quasirandom.SobolEngine(dims, scramble=True, seed=0)
        return torch.special.ndtri(sobol.draw(sum(_ROUNDS), dtype=torch.float64))


def _log_mixture(draws: Tensor, means: Tensor, roots: Tensor) -> Tensor:
    """The log density of the rounds' normals together, up to a constant. Those go first."""
    white = torch.linalg.solve_triangular(roots, (draws - means.unsqueeze(-2)).mT, upper=False)
    logs = -white.square().sum(-2) / 2 - roots.diagonal(dim1=-2, dim2=-1).log().sum(-1, True)
    return (logs.movedim(0, -1) + logs.new_tensor(_ROUNDS[: len(means)]).log()).logsumexp(-1)


def _tempered(log_weights: Tensor) -> Tensor:
    """The weights to the highest power, up to one, at which `_FEWEST` of the draws count."""
    log_weights = log_weights.nan_to_num(-1e30, neginf=-1e30)
    log_weights = log_weights - log_weights.amax(-1, keepdim=True)
    # By that power's logarithm, which is found by bisection.
    low = torch.full_like(log_weights[..., :1], -64.0)
    for step in (32 / 2**k for k in range(16)):
        weights = (log_weights * (low + step).exp()).softmax(-1)
        low = low + step * (weights.square().sum(-1, keepdim=True) < 1 / _FEWEST)
    return (log_weights * low.exp()).softmax(-1)
