"""Keeping a posterior between predictions."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from gpytorch import settings
from torch import Tensor

from .._derivatives import in_transform, refusing_gradient
from .._tensors import compact, identical
from ..gp.covariances.base import Covariance
from ..gp.inference.conditioning import condition
from ..gp.inference.posterior import Conditioning, Posterior
from ..gp.observations.noise import Noise
from ..gp.observations.readings import Readings

Gathering = Callable[..., Readings]  # with the arguments of `Readings.of`


def beside_kept_posterior(part: Tensor) -> Tensor:
    """A noise or a mean that joins a kept posterior. A backward pass that reaches it is refused."""
    return refusing_gradient(
        part,
        "In eval mode the posterior is kept without its gradient to the hyperparameters, so this "
        "one would be incomplete. Make the model's first call in eval mode, and this one, inside "
        "gpytorch.settings.detach_test_caches(False).",
    )


class _CachedPosterior(NamedTuple):
    """A posterior, with copies of the plain values and the tensors that it was made from."""

    plain_values: list[object]
    tensors: list[Tensor]
    posterior: Posterior


class PosteriorCache:
    """Keeps the last posterior for as long as everything it was made from is unchanged.

    It compares values, so no cast, assignment or edit in place can leave it stale. The posterior
    carries no gradient to hyperparameters unless `detach_test_caches` is off. Then, or if the
    sensors, the readings or a network need a derivative, it is made anew for each call.
    """

    def __init__(self) -> None:
        self._cached: _CachedPosterior | None = None

    def get(
        self,
        prior: Covariance,
        x: Tensor,
        y: Tensor,
        noise: Noise,
        mean: Tensor | None = None,
        make: Conditioning = condition,
        covariates: Tensor | None = None,
        gather: Gathering = Readings.of,
    ) -> Posterior:
        """The posterior that `make` gives for the prior, and what `gather` makes of the rest."""
        asked = settings.detach_test_caches.off() or x.requires_grad or y.requires_grad
        needs_gradient = (asked and torch.is_grad_enabled()) or prior.source.learning()
        if needs_gradient or in_transform():
            return make(prior, gather(prior.source, x, y, noise, mean, covariates))
        optional = mean, covariates
        data = [x, y, *noise.parts, *(part for part in optional if part is not None)]
        plain_values, prior_tensors = prior.ingredients()
        plain_values += [make, type(noise), [part.shape for part in data]]
        tensors = [compact(x, 2), *(compact(part, 1) for part in data[1:]), *prior_tensors]
        cached = self._cached
        if cached and cached.plain_values == plain_values and identical(cached.tensors, tensors):
            return cached.posterior
        with torch.inference_mode(False), torch.no_grad():
            # The posterior is made from copies, which the caller cannot edit in place.
            tensors = [part.detach().clone() for part in tensors]
            copies = (copy.expand(part.shape) for part, copy in zip(data, tensors, strict=False))
            x, y, noise = next(copies), next(copies), noise.map(lambda *_: next(copies))
            mean, covariates = (None if part is None else next(copies) for part in optional)
            readings = gather(prior.source, x, y, noise, mean, covariates)
            self._cached = cached = None  # frees the old posterior before the new one is made
            posterior = make(prior.detached(), readings)
        self._cached = _CachedPosterior(plain_values, tensors, posterior)
        return posterior

    def __reduce__(self) -> tuple:
        return type(self), ()  # a copy or a pickle starts empty
