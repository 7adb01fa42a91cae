"""Choosing a warp's power: that under which held-out members have the lowest CRPS.

The continuous ranked probability score judges the whole predicted distribution, in the field's
units. The error of the mean alone hardly sees a wrong shape, and favours too mild a warp.

Each member is predicted as a calibrated model would predict it: z is normal, with the spread of the
other members' errors at that node. A model gives wet and dry states about the same spread of z, so
none gets a scale of its own here. It is the power's job to give the wet ones wider error bars.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ...sources.warp import Warp
from .field_errors import field_errors
from .nuggets import nuggets
from .windows import Windows

# Numerical.
_POWERS = (1.0, 0.8, 0.6, 0.5, 0.4, 1 / 3, 0.25)
_SENSORS = (10, 10, 30, 30, 100)  # in each trial, since nobody knows yet how many there will be
_MOST_SCORED = 100  # members
_QUADRATURE_NODES = 12  # enough to compare mean scores


def choose_power(members: Tensor, warp: Warp) -> float:
    """For `members` (..., n, M) at nodes all over the field. Of two alike, the milder warp wins."""
    if members.shape[-1] < 3:
        raise ValueError("Choosing a power needs at least three members. Give one, such as 0.5.")
    totals = np.zeros(len(_POWERS))
    for runs in members.cpu().double().reshape(-1, *members.shape[-2:]):
        runs, rng = runs[runs.std(-1) > 0], np.random.default_rng(0)
        for count in _SENSORS if len(runs) > 1 else ():
            order = torch.as_tensor(rng.permutation(len(runs)), device="cpu")
            read, rest = runs[order].split_with_sizes(
                [k := min(count, len(runs) // 2), len(runs) - k]
            )
            totals += [math.log(_score(read, rest, replace(warp, power=p))) for p in _POWERS]
    return _POWERS[int(np.argmax(totals <= totals.min() + 1e-2))]


def _score(read: Tensor, rest: Tensor, warp: Warp) -> float:
    """The mean CRPS at the `rest` of each member, predicted from the others; see `held_out`."""
    count, both = read.shape[-1], [warp.forward(part) for part in (read, rest)]
    size = both[1].var(-1).mean().sqrt()
    sensors, field = ((z - z.mean(-1, keepdim=True)) / (size * (count - 1) ** 0.5) for z in both)
    alphas, windows = nuggets(read, 2, -6, 2), Windows.among(field, [count])
    alpha = alphas[field_errors(sensors, field, [count], windows, alphas).argmin()]
    _, values, right = torch.linalg.svd(sensors, full_matrices=False)
    seen = right.mT * (values.square() / (values.square() + alpha)).sqrt()
    inverse = windows.inverse(windows.centring() - windows.gram(seen.mT))
    missed = size * (count - 1) ** 0.5 * windows.errors(inverse, field - field @ seen @ seen.mT)
    held = windows.middle(windows.index)
    scored = slice(None, None, -(-len(held) // _MOST_SCORED))
    squares = missed.square()
    spread = ((squares.sum(-1, keepdim=True) - squares) / (len(held) - 1)).sqrt()
    mean, spread, truth = (
        part[:, scored] for part in (both[1][:, held] - missed, spread, rest[:, held])
    )
    crps = warp.crps(mean, spread, truth, _QUADRATURE_NODES).mean()
    return float(crps / rest.std(-1).mean()) + 1e-6  # below that, all powers are alike
