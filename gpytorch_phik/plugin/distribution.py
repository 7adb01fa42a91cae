"""The normal distribution that the models and the likelihood return."""

import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from .._derivatives import in_transform, needs_derivative
from .._tensors import broadcast, distinct, spread_of, to_work, work_dtype
from ..gp.inference.posterior import Posterior
from ..gp.observations.readings import observed_readings
from ..sources.at_points import EnsembleAtPoints, collect
from .deferred import CovarianceOperator, as_operator
from .operators import Exact, ExactDense


class FieldNormal(MultivariateNormal):
    """A MultivariateNormal whose variance has no absolute floor, and whose log_prob skips NaN."""

    @property
    def variance(self) -> Tensor:
        diagonal = self.lazy_covariance_matrix.diagonal(dim1=-1, dim2=-2)
        return diagonal.clamp_min(0.0).expand(self.batch_shape + self.event_shape)

    @property
    def stddev(self) -> Tensor:
        return spread_of(self.variance)

    def log_prob(self, value: Tensor) -> Tensor:
        covariance = self.lazy_covariance_matrix
        if not isinstance(covariance, Exact):
            covariance = covariance.evaluate_kernel()
        if not isinstance(covariance, Exact):
            covariance = ExactDense(covariance.to_dense())
        solver = covariance.solver(observed_readings(value))
        result = solver.log_prob(to_work(value) - to_work(self.loc))
        batch = broadcast(result.shape, self.batch_shape)
        return result.to(self.loc.dtype).expand(batch).clone()


def predictive(
    posterior: Posterior, x: Tensor, dtype: torch.dtype, mean: Tensor | None = None
) -> tuple[Tensor, CovarianceOperator]:
    """The posterior mean (..., n) and covariance (..., n, n) at positions `x` (..., n, d).

    `mean` is the prior mean at `x`, by default the ensemble's. The mean and the variances are
    computed at once, a block of points at a time. The other covariances wait until they are read.

    An ExactGP copies the test points for each element of its batch. They are read only once.
    """
    batch = x.shape[:-2]
    x = distinct(x, 2).clone()  # the covariance reads it later, when the caller may have reused it
    source, inputs = (
        posterior.source,
        (x, posterior.coefficients, *posterior.prior.ingredients()[1]),
    )
    differentiated = in_transform() or any(map(needs_derivative, inputs))
    points = None if not differentiated and source.has_as_nodes(x) else source.at(x)
    if points is None:
        point_blocks = source.node_blocks(posterior.scratch(None))
    else:
        point_blocks = points.split(posterior.scratch(x))

    def moments(at: EnsembleAtPoints) -> tuple[Tensor, Tensor]:
        shift, variance = posterior.moments(at)
        return shift + at.mean if mean is None else shift, variance

    if differentiated:
        both = zip(*map(moments, point_blocks), strict=True)
        total, variance = (torch.cat(parts, dim=-1) for parts in both)
        total = total if mean is None else total + mean
    else:
        with torch.no_grad():  # which lets the posterior work in place
            total, variance = collect(point_blocks, moments, x.shape[-2], work_dtype(x.device))
        if mean is not None:
            total = total.expand(broadcast(total.shape, mean.shape)).contiguous().add_(mean)
    batch = broadcast(batch, total.shape[:-1])
    covariance = as_operator(posterior, x, x, dtype, batch, variance)
    if points is not None:
        covariance.points = points, points  # saves locating them again
    return total.to(dtype).expand(*batch, -1).contiguous(), covariance
