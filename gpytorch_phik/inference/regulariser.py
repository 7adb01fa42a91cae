"""Choosing the paper's regulariser alpha by leaving out one sensor at a time."""

import math

import torch
from torch import Tensor

from .._tensors import broadcast

DEFAULT_NOISE = 2e-2  # relative to the ensemble's mean variance
_LOWEST, _HIGHEST, _STEPS = 1e-12, 1e2, 113
_WIDTH, _DEGREES = 1.5, 4.0  # Student's t on log(alpha): firm nearby, yielding to strong evidence


def choose_noise(
    features: Tensor, residual: Tensor, observed: Tensor, batch_shape: torch.Size
) -> Tensor:
    """The relative noise, of `batch_shape`, under which the readings best predict one another.

    `features` (..., N, M) and `residual` (..., N) are in units of the ensemble's spread. One SVD
    gives the leave-one-out errors for every alpha. Each pair of readings enters two of them, so
    they count as N / 2 normal errors of unknown size. The result is the posterior mean of
    log(alpha), which moves smoothly with the data.
    """
    features = features * observed.unsqueeze(-1)
    residual = torch.where(observed, residual, 0.0).unsqueeze(-2)
    left, values, _ = torch.linalg.svd(features, full_matrices=False)
    ends = math.log(_LOWEST), math.log(_HIGHEST)
    logs = torch.linspace(*ends, _STEPS, dtype=values.dtype, device=values.device)
    kept = 1 / (1 + values.square().unsqueeze(-2) / logs.exp().unsqueeze(-1))  # (..., steps, k)
    along = residual @ left
    misfit, rest = (kept * along) @ left.mT, kept @ left.square().mT
    if left.shape[-2] > left.shape[-1]:  # what lies outside the members' span
        misfit = misfit + (residual - along @ left.mT)
        rest = rest + (1 - left.square().sum(-1)).clamp_min(0).unsqueeze(-2)
    error = (misfit / rest).square().masked_fill(~observed.unsqueeze(-2), 0.0).sum(-1)
    count = observed.sum(-1, keepdim=True)
    score = -0.25 * count * error.clamp_min(torch.finfo(error.dtype).tiny).log()
    batch = broadcast(score.shape[:-1], batch_shape)
    score = score.expand(*batch, _STEPS).sum_to_size(*batch_shape, _STEPS)
    distance = (logs - math.log(DEFAULT_NOISE)) / _WIDTH
    score = score - (_DEGREES + 1) / 2 * (distance.square() / _DEGREES).log1p()
    return (score.softmax(-1) * logs).sum(-1).exp()
