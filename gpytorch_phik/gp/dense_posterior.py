"""The posterior of any covariance, through the readings' N x N Cholesky factor."""

import torch
from torch import Tensor

from .._limits import check_dense
from .._tensors import empty, product
from ..sources import Probe
from .posterior import Normal, Posterior
from .solvers import DenseSolver, apply, cholesky
from .updates import DenseUpdates, Updates


class DensePosterior(Posterior):
    """t(x) = L^-1 k(X, x), and the variance is k(x, x) - |t|^2."""

    solver: DenseSolver

    def _project(self, at: Probe) -> Tensor:
        return self.solver.whiten(self.prior.cross(self.readings.sensors, at))

    def _rows(self) -> int:
        return 4 * self.readings.size

    def _variance(self, at: Probe, projection: Tensor) -> Tensor:
        return (self.prior.diagonal(at) - projection.square().sum(-2)).clamp_min(0.0)

    def moments(self, at: Probe) -> tuple[Tensor, Tensor]:
        projection = self._project(at)
        return apply(projection.mT, self.coefficients), self._variance(at, projection)

    def diagonal(self, at: Probe) -> Tensor:
        return self._variance(at, self._project(at))

    def paired(self, a: Probe, b: Probe) -> Tensor:
        return self.prior.paired(a, b) - (self._project(a) * self._project(b)).sum(-2)

    def cross(self, a: Probe, b: Probe) -> Tensor:
        prior, left = self.prior.cross(a, b), self._project(a)
        if a is not b:
            return prior - product(left.mT, self._project(b))
        # The subtraction is exact only to the prior's rounding; this keeps it semi-definite.
        slack = 100 * torch.finfo(prior.dtype).eps * prior.diagonal(dim1=-2, dim2=-1).detach()
        return prior - left.mT @ left + torch.diag_embed(slack)

    def draw(self, x: Tensor | None, normal: Normal) -> Tensor:
        source = self.source
        count = sum(source.layout.sizes) if x is None else x.shape[-2]
        check_dense((6, *self.batch_shape, count, count))
        if x is not None:
            return self._joint_draw(source.at(x), normal).to(source.result_dtype(x))
        valid = ~source.mask().flatten()
        samples = self._joint_draw(source.at(source.layout.nodes()[valid]), normal)
        fields = empty((*samples.shape[:-1], count), source.dtype, source.device)
        fields[..., valid] = samples.to(source.dtype)
        return source.layout.unflatten(fields)

    def _joint_draw(self, at: Probe, normal: Normal) -> Tensor:
        mean, root = self.predict(at)[0], cholesky(self.cross(at, at))
        return mean.unsqueeze(-2) + normal(at.x.shape[-2]) @ root.mT

    def updates(self) -> Updates:
        return DenseUpdates(self)
