"""The ensemble's mean as a GPyTorch mean."""

from collections.abc import Sequence

import torch
from gpytorch.means import Mean
from torch import Tensor

from ._derivatives import needs_derivative
from ._tensors import broadcast, distinct, join
from .ensemble import Ensemble, source_of
from .plugin.modules import HoldsEnsemble, as_batch
from .sources import Source
from .sources.kept import in_training

__all__ = ["EnsembleMean"]


class EnsembleMean(HoldsEnsemble, Mean):
    """mu(x) = (1 / M) sum_m Y_m(x), or the multilevel estimate for a MultilevelEnsemble.

    Use it beside any of the ensemble kernels. It maps positions (..., n, d) to means (..., n).

    Args:
        ensemble: The runs Y_m.
        batch_shape: Batch dimensions for the result, beyond the ensemble's own.
        active_dims: The input columns that hold the position; give the kernel the same.

    Raises:
        TypeError: If `ensemble` is not an Ensemble.
        OutOfDomainError: In a call, if a position lies outside the ensemble's domain.

    Examples:
        >>> import torch
        >>> from gpytorch_phik import Ensemble, EnsembleMean
        >>> grid = torch.linspace(0, 1, 50)
        >>> runs = torch.randn(20, 50).cumsum(-1)  # 20 runs on 50 nodes
        >>> ensemble = Ensemble.from_grid(runs, [grid])
        >>> mean = EnsembleMean(ensemble)
        >>> torch.allclose(mean(grid[:, None]), runs.mean(0), atol=1e-4)
        True
    """

    def __init__(
        self,
        ensemble: Ensemble,
        *,
        batch_shape: Sequence[int] = (),
        active_dims: Sequence[int] | None = None,
    ) -> None:
        super().__init__()
        self._hold(ensemble)
        self.batch_shape = broadcast(as_batch(batch_shape), ensemble.batch_shape)
        self.active_dims = None if active_dims is None else [int(dim) for dim in active_dims]

    def forward(self, x: Tensor) -> Tensor:
        if self.active_dims is not None:
            x = torch.stack([x[..., dim] for dim in self.active_dims], dim=-1)
        dtype = torch.promote_types(self.ensemble.dtype, x.dtype)
        source, points = source_of(self.ensemble), distinct(x, 2)
        # A kept mean is copied, since the caller may write to it.
        mean = in_training(source, points).mean.clone() if self.training else _mean(source, points)
        mean = mean.to(dtype)
        return mean.expand(broadcast(mean.shape, x.shape[:-1], (*self.batch_shape, 1)))


def _mean(source: Source, x: Tensor) -> Tensor:
    """The mean at `x` (..., n, d), read only once at the points that a batch shares.

    An ExactGP appends the test points to each element's sensors. So even where the sensors differ,
    all the points after them may be shared.
    """
    if x.dim() <= 2 or needs_derivative(x) or not x.numel():
        return source.at(x).mean
    elements = x.flatten(0, -3)
    differs = (elements != elements[0]).any(0).any(-1)
    own = int(differs.nonzero().max()) + 1
    if own == x.shape[-2]:
        return source.at(x).mean
    # The first element is read whole, so that an error numbers its points as they were given.
    shared = source.at(elements[0]).mean[..., own:]
    return join(source.at(x[..., :own, :]).mean, shared, event_dims=1)
