"""Weighted draws from a posterior, by adaptive multiple importance sampling (Cornuet et al., 2012).

The prior is standard normal. Each round draws from the normal that fits the weighted draws so far.
A draw's weight is its posterior density over its density under all the rounds together. The random
numbers are fixed, so the result is a continuous function of the likelihood, and each element of a
batch has draws of its own.

Such a posterior often has rival modes, in each of which one variance is large and explains the
readings alone. So the first round draws from the prior, and also from one copy of it for each
coordinate, shifted along that coordinate.

Many readings can put the posterior far out in the prior's tail. So the rounds go on for as long as
the best draws keep improving. The last ones fade out, each counting as a share of a round, which
keeps the result continuous.
"""

from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor

from ..._progress import progress_bar
from ..linalg.triangular import solve_lower

# Numerical.
_FROM_PRIOR, _FROM_COPY, _SHIFT = 32, 6, 2.5  # the first round's draws, and the copies' means
_FEWEST, _MOST, _DRAWS = 16, 64, 27  # further rounds, and the draws in each
_SPAN, _GAIN = 6, 0.25  # rounds fade out once so many gain under twice this much in log density
_BEST, _GAP = 16, 3.0  # the log weights of this many draws may span this much; see `_tempered`
_MEMORY = 0.6  # the share of a round's covariance that the next one keeps


def posterior_draws(
    log_likelihood: Callable[[Tensor], Tensor], origin: Tensor, rough: bool = False
) -> tuple[Tensor, Tensor]:
    """Draws (..., S, d), and weights (..., S) that add up to one.

    Args:
        log_likelihood: Of draws (..., s, d), as (..., s).
        origin: Zeros (..., d), which give the batch, the dtype and the device.
        rough: Stop after the fewest rounds.
    """
    *batch, dims = origin.shape
    first, *later = (normals.to(origin) for normals in _normals(dims))
    shifts = _SHIFT * torch.eye(dims, dtype=origin.dtype, device=origin.device)
    first = first + torch.cat([shifts.new_zeros(_FROM_PRIOR, dims), shifts.repeat(_FROM_COPY, 1)])

    def log_posterior(draws: Tensor) -> Tensor:
        return log_likelihood(draws) - draws.square().sum(-1) / 2

    mean, covariance = origin.unsqueeze(-2), torch.diag_embed(origin + 1)
    proposal = _Mixture()
    proposal.add(mean, covariance, _FROM_PRIOR)
    for shift in shifts:
        proposal.add(mean + shift, covariance, _FROM_COPY)
    draws = first.expand(*batch, -1, -1)
    target = log_posterior(draws)
    share, log_shares = torch.ones_like(target[..., :1]), torch.zeros_like(target)
    heights: list[Tensor] = []  # the mean log density of the best draws, before each round
    with progress_bar("Fitting", " rounds") as bar:
        for number, normals in enumerate(later):
            heights.append(_best(target + log_shares).mean(-1, keepdim=True))
            if number >= _FEWEST:
                share = share * ((heights[-1] - heights[-1 - _SPAN]) / _GAIN - 1).clamp(0, 1)
                if rough or not share.any():
                    break
            weights = _tempered(target + log_shares - proposal.log_density(draws)).unsqueeze(-2)
            # About the last mean, so that the next round reaches further the way that this one led.
            steps = draws - mean
            covariance = ((steps.mT * weights) @ steps).lerp(covariance, _MEMORY)
            mean = weights @ draws
            root = torch.linalg.cholesky_ex(covariance).L
            proposal.add(mean, root, _DRAWS * share)
            new = mean + normals @ root.mT
            draws = torch.cat([draws, new], dim=-2)
            target = torch.cat([target, log_posterior(new)], dim=-1)
            log_shares = torch.cat([log_shares, share.log().expand(new.shape[:-1])], dim=-1)
            bar.update()
    return draws, _tempered(target + log_shares - proposal.log_density(draws))


@cache
def _normals(dims: int) -> tuple[Tensor, ...]:
    """For each round, standard normal points (s, dims) that fill the space evenly."""
    sizes = [_FROM_PRIOR + dims * _FROM_COPY, *[_DRAWS] * _MOST]
    with torch.device("cpu"), torch.inference_mode(False):
        sobol = torch.quasirandom.SobolEngine(dims, scramble=True, seed=0)
        return torch.special.ndtri(sobol.draw(sum(sizes), dtype=torch.float64)).split(sizes)


class _Mixture:
    """The normals that were drawn from, each weighted by its number of draws."""

    def __init__(self) -> None:
        self._whitenings: list[Tensor] = []  # L^-1, (..., d, d)
        self._centres: list[Tensor] = []  # L^-1 mean, (..., d, 1)
        self._heights: list[Tensor] = []  # draws / det L, (..., 1)

    def add(self, mean: Tensor, root: Tensor, count: Tensor | int) -> None:
        """N(mean, L L'), for a `mean` (..., 1, d) and the lower triangular `root` L."""
        identity = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)
        whitening = solve_lower(root, identity)
        self._whitenings.append(whitening)
        self._centres.append(whitening @ mean.mT)
        self._heights.append(count * whitening.diagonal(dim1=-2, dim2=-1).prod(-1, True))

    def log_density(self, draws: Tensor) -> Tensor:
        """(..., S), up to a constant."""
        white = torch.cat(self._whitenings, dim=-2) @ draws.mT - torch.cat(self._centres, dim=-2)
        squares = white.square_().unflatten(-2, (len(self._centres), -1)).sum(-2)
        return (torch.stack(self._heights, dim=-2).log() - squares / 2).logsumexp(-2)


def _best(logs: Tensor) -> Tensor:
    return logs.nan_to_num(-1e30, neginf=-1e30).topk(_BEST).values


def _tempered(log_weights: Tensor) -> Tensor:
    """The weights to the highest power, up to one, at which the `_BEST` draws all count.

    Early rounds often give one draw all the weight, and no normal can be fitted to one point.
    """
    log_weights = log_weights.nan_to_num(-1e30, neginf=-1e30)
    best = _best(log_weights)
    temperature = ((best[..., :1] - best[..., -1:]) / _GAP).clamp_min(1)
    return ((log_weights - best[..., :1]) / temperature).softmax(-1)
