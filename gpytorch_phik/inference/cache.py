"""Keeping a posterior between predictions."""

from typing import Any

import torch
from gpytorch import settings
from torch import Tensor

from .._derivatives import in_transform
from .._tensors import compact, identical, readable
from .covariance import Covariance
from .posterior import Posterior


class PosteriorCache:
    """Keeps the last posterior for as long as everything it was made from is unchanged.

    It compares values, so no cast, assignment or edit in place can leave it stale. The posterior
    carries no gradient to hyperparameters unless `detach_test_caches` is off. Then, or if the
    sensors, the readings or a network need a derivative, it is made anew for each call.
    """

    def __init__(self) -> None:
        self._held: tuple[list[Any], list[Tensor], Posterior] | None = None

    def get(
        self,
        prior: Covariance,
        x: Tensor,
        y: Tensor,
        noise: Tensor,
        mean: Tensor | None = None,
        make: type[Posterior] = Posterior,
    ) -> Posterior:
        tracked = settings.detach_test_caches.off() or x.requires_grad or y.requires_grad
        tracked = (tracked and torch.is_grad_enabled()) or prior.ensemble._learning
        if tracked or in_transform() or not readable(x):
            return make(prior, x, y, noise, mean)
        given = [x, y, noise, *([] if mean is None else [mean])]
        plain = [prior.ensemble, make, [part.shape for part in given], prior.options()]
        tensors = [compact(x, 2), *(compact(part, 1) for part in given[1:]), *prior.parameters()]
        held = self._held
        if held is None or held[0] != plain or not identical(held[1], tensors):
            with torch.inference_mode(False), torch.no_grad():
                tensors = [part.detach().clone() for part in tensors]
                own = [copy.expand(part.shape) for part, copy in zip(given, tensors, strict=False)]
                held = self._held = plain, tensors, make(prior.detached(), *own)
        return held[2]

    def __reduce__(self) -> tuple:
        return type(self), ()
