"""What the local solver's mean makes of weighted sums of the field."""

from torch import Tensor

from ...sources import EnsembleAtPoints
from ..covariances.pairs import sums_of, with_sums
from .solver import LocalSolver

_BLOCK = 256  # numerical: points whose kriging weights are held at once


def covariance_of_sums(solver: LocalSolver, at: EnsembleAtPoints, weights: Tensor) -> Tensor:
    """`LocalSolver.cross` with `weights` W (R, n) on both sides, at points without a batch.

    The sums' errors are W f(x) - L f(X), for their kriging weights L on the locations X that bear
    on them. To the prior covariance of that, it adds the noise, and the far field's posterior in
    place of its prior.
    """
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
    prior, locations = tiled.prior, tiled.sensors.take(used)
    mixed = with_sums(prior, locations, at, weights) @ kriging.mT
    return (
        sums_of(prior, at, weights) + sums_of(prior, locations, kriging) - mixed - mixed.mT + added
    )
