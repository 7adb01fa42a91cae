"""The held-out members' errors over a whole field, for many values of the regulariser at once."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._tensors import product
from .folds import FOLDS
from .windows import Windows, centred, stretch_of


def field_errors(
    sensors: Tensor,
    field: Tensor,
    levels: Sequence[int],
    windows: Windows,
    alphas: Tensor,
    svd: tuple[Tensor, Tensor] | None = None,
) -> Tensor:
    """The held-out members' squared error, summed over a field, for each alpha: (..., alphas).

    `sensors` (..., N, M) and `field` (..., n, M) are features. One SVD serves every alpha:
    S = U + V diag(alpha / (s^2 + alpha)) V', where U projects on what no sensor sees. On a single
    level that follows from any `svd` of the sensors' features, given as s and V'.
    """
    stretch = stretch_of(levels, sensors)
    if svd is not None and len(levels) == 1:
        values, right = svd[0] * stretch[0], centred(svd[1], levels)
    else:
        values, right = torch.linalg.svd(centred(sensors, levels) * stretch, False)[1:]
    if windows.record is not None:
        return _in_folds(values.unsqueeze(-1) * right, field, *windows.record, alphas)
    seen = right.mT * (values > 1e-9 * values[..., :1]).unsqueeze(-2)  # V
    field = centred(field, levels) * stretch
    if sensors.dim() > 2:  # the same norms from fewer rows, of which each element holds a copy
        field = torch.linalg.qr(field, mode="r").R
    along = product(field, seen)
    members = torch.cat([stretch.new_full((count,), count) for count in levels])
    unseen = 1 - 1 / members - seen.square().sum(-1)  # U_mm
    hidden = unseen > 1e-12
    missed = (field - along @ seen.mT) * hidden.unsqueeze(-2)  # phi U
    shrink = alphas / (values.square().unsqueeze(-1) + alphas)  # (..., k, alphas)
    if not windows.single:
        return _in_windows(windows, seen, hidden, missed, along, shrink)
    constant, mixed, gram = missed.square().sum(-2), 2 * missed.mT @ along, along.mT @ along
    lefts = (seen * part.unsqueeze(-2) for part in shrink.unbind(-1))
    inside = torch.stack([(left @ gram).mul_(left).sum(-1) for left in lefts], dim=-1)
    squares = constant.unsqueeze(-1) + (seen * mixed) @ shrink + inside  # (..., M, alphas)
    s_mm = (unseen * hidden).unsqueeze(-1) + seen.square() @ shrink
    return (squares / s_mm.square() * windows.shares()[:, None]).sum(-2)


def _in_windows(
    windows: Windows, seen: Tensor, hidden: Tensor, missed: Tensor, along: Tensor, shrink: Tensor
) -> Tensor:
    """The last step, where each error is a sum over a window v, with weights W from S_vv^-1.

    That sum is (phi U)_v W + (phi V) z, for z = diag(shrink) V_v' W.
    """
    v = windows.of_members(seen.mT).movedim(-3, -1)  # (..., H, w, k)
    hidden = windows.of_members(hidden)
    unseen = (windows.centring() - v @ v.mT) * (hidden.unsqueeze(-1) & hidden.unsqueeze(-2))
    constant, gram = windows.gram(missed), along.mT @ along
    mixed = windows.of_members(2 * along.mT @ missed).movedim(-3, -1)
    totals = []
    for part in shrink.unbind(-1):
        shrunk = v * part[..., None, None, :]
        weights = windows.middle(windows.inverse(unseen + shrunk @ v.mT)).unsqueeze(-2)
        z = (weights @ shrunk)[..., 0, :]
        squares = (weights @ constant @ weights.mT)[..., 0, 0]
        squares = squares + (((weights @ mixed)[..., 0, :] + z @ gram) * z).sum(-1)
        totals.append((squares * windows.shares()).sum(-1))
    return torch.stack(totals, dim=-1)


def _in_folds(sensors: Tensor, field: Tensor, places: Tensor, reach: int, alphas: Tensor) -> Tensor:
    """The same for windows of trajectories, which are too wide to hold out one at a time.

    Each fold is a stretch of the record, and is rebuilt from the members beyond `reach` of it. With
    their covariances C = Q diag(e) Q' among the sensors and c with the field, the estimate from
    readings r is c'Q diag(1 / (e + alpha)) Q'r.
    """
    count, totals = sensors.shape[-1], []
    whole = sensors @ sensors.mT, product(sensors, field.mT)
    for fold in torch.arange(count, device=places.device).tensor_split(min(FOLDS, count)):
        near = (places >= places[fold[0]] - reach) & (places <= places[fold[-1]] + reach)
        left, s, f = (count - near.sum()).clamp_min(1), sensors[..., near], field[..., near]
        s_mean, f_mean = (-part.sum(-1, keepdim=True) / left for part in (s, f))  # of those left
        gain = (count - 1) / (left - 1).clamp_min(1)
        among = gain * (whole[0] - s @ s.mT - left * s_mean @ s_mean.mT)
        cross = gain * (whole[1] - product(s, f.mT) - left * product(s_mean, f_mean.mT))
        values, vectors = torch.linalg.eigh(among)
        cross, read = vectors.mT @ cross, vectors.mT @ (sensors[..., fold] - s_mean)
        wanted, values = field[..., fold] - f_mean, values.unsqueeze(-2)
        inverse = (values > 1e-13 * values[..., -1:]) / (values.abs() + alphas.unsqueeze(-1))
        mixed = (product(read, wanted.mT) * cross).sum(-1, keepdim=True)
        squares = ((inverse @ ((cross @ cross.mT) * (read @ read.mT))) * inverse).sum(-1)
        constant = wanted.square().sum((-1, -2)).unsqueeze(-1)
        totals.append(
            (constant - 2 * (inverse @ mixed)[..., 0] + squares).maximum(1e-12 * constant)
        )
    return torch.stack(totals).sum(0)
