"""The prediction strategy that our kernels hand to a user's own ExactGP."""

import warnings
from typing import Any

import torch
from gpytorch import settings
from gpytorch.likelihoods import _GaussianLikelihoodBase as GaussianLikelihoodBase
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from torch import Tensor

from .._tensors import readable
from ..errors import PhIKWarning
from .cache import PosteriorCache
from .deferred import CovarianceOperator
from .distribution import FieldNormal, predictive
from .posterior import Posterior

__all__ = ["EnsembleStrategy", "GaussianLikelihoodBase"]


class EnsembleStrategy(DefaultPredictionStrategy):
    """Exact at any number of readings, and never forms a test x test or test x train matrix."""

    def __init__(
        self, train_inputs: Any, train_prior_dist: Any, train_labels: Tensor, likelihood: Any
    ) -> None:
        count = train_prior_dist.event_shape[0]
        if train_labels.shape[-1:] != (count,):
            raise ValueError(
                f"The training targets must have shape (..., {count}), one for each input, got "
                f"{tuple(train_labels.shape)}. If they are a column, squeeze the last dimension."
            )
        if readable(train_labels) and train_labels.isinf().any():
            raise ValueError("The training targets must be finite, or NaN where missing.")
        if getattr(likelihood, "_per_sensor", False) and likelihood.noise.shape[-1] != count:
            raise ValueError(
                f"noise has {likelihood.noise.shape[-1]} entries, but there are {count} readings. "
                "Give a scalar, or one variance for each."
            )
        super().__init__(train_inputs, train_prior_dist, train_labels, likelihood)
        self._cache = PosteriorCache()
        self._checked = False

    def exact_prediction(self, *args: Any, **kwargs: Any) -> tuple[Tensor, Any]:
        if "test_mean" in kwargs or len(args) == 3:
            mean = kwargs.get("test_mean", args[0] if args else None)
            test = kwargs["test_test_covar"] if "test_test_covar" in kwargs else args[1]
        else:  # before GPyTorch 1.15.2, the joint prior over training and test points
            mean = args[0][..., self.num_train :]
            test = args[1][..., self.num_train :, self.num_train :]
        test = test.evaluate_kernel()
        if not isinstance(test, CovarianceOperator):
            return super().exact_prediction(*args, **kwargs)
        posterior = self._posterior(test)
        prior, x = self.train_prior_dist, posterior.sensors.x
        if not self._checked and readable(x) and x.numel():
            self._checked = True
            self._warn_of_floors(posterior, test.dtype, isinstance(prior, FieldNormal))
        return predictive(posterior, test.x1, test.dtype, mean)

    def _posterior(self, test: CovarianceOperator) -> Posterior:
        prior = self.train_prior_dist
        given = (prior.lazy_covariance_matrix.x1, self.train_labels, prior.mean)
        x, y, mean = (part.to(test.device) for part in given)  # the model may have moved since
        noise = self.likelihood._shaped_noise_covar(mean.shape, [x])._diagonal()
        if settings.detach_test_caches.on():
            # x and the mean hang on the graph of the first call, which one backward pass frees.
            if not any(part.requires_grad for part in self.train_inputs):
                x, mean = x.detach(), mean.detach()
            elif readable(x):
                own = test.covariance.ensemble._at(x).mean.to(mean.dtype).expand(mean.shape)
                mean = own if torch.equal(own, mean) else mean
        return self._cache.get(test.covariance, x, y, noise, mean)

    def get_fantasy_strategy(
        self,
        inputs: Any,
        targets: Tensor,
        full_inputs: Any,
        full_targets: Tensor,
        full_output: Any,
        **kwargs: Any,
    ) -> "EnsembleStrategy":
        likelihood = self.likelihood.get_fantasy_likelihood(**kwargs)
        return EnsembleStrategy(full_inputs, full_output, full_targets, likelihood)

    def _warn_of_floors(self, posterior: Posterior, dtype: torch.dtype, unfloored: bool) -> None:
        """GPyTorch's floors are absolute, and we cannot lift them from inside a kernel."""
        variance = posterior.prior.diagonal(posterior.sensors).detach()
        size, noise = float(variance.mean()), posterior.noise.detach()
        floor = settings.min_variance.value(dtype)
        ours = hasattr(self.likelihood, "ensemble")
        if size > 0 and not ours and size < 1e-4 and (noise > variance).all():
            warnings.warn(
                f"The noise variance ({float(noise.min()):.1e}) exceeds the prior variance at the "
                f"sensors ({size:.1e}), so the readings hardly count. GPyTorch's likelihoods have "
                "absolute floors and starting values; EnsembleLikelihood has none.",
                PhIKWarning,
                stacklevel=4,
            )
        elif not unfloored and 0 < size < 1e3 * floor:
            warnings.warn(
                f"GPyTorch rounds .variance and .stddev up to a variance of {floor:g}, and this "
                f"field's prior variance is only {size:.1e}. Read them inside "
                "gpytorch.settings.min_variance(0, 0, 0), or use PhIKGP or HybridGP.",
                PhIKWarning,
                stacklevel=4,
            )
