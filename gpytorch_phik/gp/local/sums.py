"""What the local solver's mean makes of weighted sums of the field."""

from typing import NamedTuple

from torch import Tensor

from ...sources import EnsembleAtPoints
from ..covariances.base import Covariance
from .solver import LocalSolver

_BLOCK = 256  # numerical: points whose kriging weights are held at once


class SumErrors(NamedTuple):
    """The errors of R sums are W f(x) - L f(X) under the `prior`, and a part that is `added`."""

    prior: Covariance
    locations: EnsembleAtPoints  # X: the V locations that bear on the sums
    kriging_weights: Tensor  # L (..., R, V)
    added: Tensor  # (..., R, R): the noise, and the far field's posterior in place of its prior


def sum_errors(solver: LocalSolver, at: EnsembleAtPoints, weights: Tensor) -> SumErrors:
    """`LocalSolver.cross` with `weights` W (R, n) on both sides, at points without a batch."""
    tiled, root = solver.tiled, solver.summary.root
    kriging = weights.new_zeros(*solver.batch, len(weights), len(tiled.owner))
    far = weights.new_zeros(len(weights), solver.rank)
    bears = tiled.owner < 0
    for start in range(0, at.shape[-1], _BLOCK):
        rows = slice(start, start + _BLOCK)
        part = at.block(rows)
        factor = tiled.far.factor(part)
        used, of_points = solver.kriging_weights(part, factor)
        kriging[..., used] += weights[:, rows] @ of_points
        far += weights[:, rows] @ factor
        bears[used] = True
    used = bears.nonzero()[:, 0]
    kriging = kriging[..., used]
    far = far - kriging @ tiled.factor[used]
    unknown, noise = far @ root.mT, solver.locations.noise[..., None, used]
    added = (kriging * noise) @ kriging.mT + unknown @ unknown.mT - far @ far.mT
    return SumErrors(tiled.prior, tiled.sensors.take(used), kriging, added)
