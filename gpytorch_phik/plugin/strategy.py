"""The prediction strategy that our kernels hand to a user's own ExactGP."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.likelihoods import Likelihood
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from linear_operator.operators import (
    LinearOperator,
    MatmulLinearOperator,
)
from torch import Tensor

from .._derivatives import in_transform, tracked
from .._tensors import broadcast, readable, to_work
from ..errors import warn
from ..gp.conditioning import factorise
from ..gp.misfit import warn_of_unfitted
from ..gp.noise import Learned, Noise, Stated
from ..gp.posterior import Posterior
from ..gp.readings import observed_readings
from ..gp.solvers import DenseSolver, apply
from .cache import PosteriorCache
from .callers import fantasy_parts
from .deferred import CovarianceOperator
from .distribution import FieldNormal, predictive
from .likelihood import EnsembleLikelihood, added_variances
from .operators import ExactDense, ExactSum, precise

_MOST_DENSE = 2**22  # entries of a posterior covariance that the general route forms at once


class _Trained(NamedTuple):
    """The model at its training inputs, as the marginal likelihood sees it."""

    kernel: LinearOperator
    readings: MultivariateNormal


class EnsembleStrategy(DefaultPredictionStrategy):
    """Exact at any number of readings.

    Where the model is one of our covariances plus independent noise, it forms no test x test or
    test x train matrix. Any other model is solved densely, from the operators that it gives.
    """

    def __init__(
        self,
        train_inputs: Sequence[Tensor],
        train_prior_dist: MultivariateNormal,
        train_labels: Tensor,
        likelihood: Likelihood,
        kernel: Kernel | None = None,
    ) -> None:
        shape = train_prior_dist.event_shape
        if train_labels.shape[-len(shape) :] != shape:
            raise ValueError(
                f"The training targets must have shape (..., {', '.join(map(str, shape))}), one "
                f"for each input, got {tuple(train_labels.shape)}. If they are a column, squeeze "
                "the last dimension."
            )
        if readable(train_labels) and train_labels.isinf().any():
            raise ValueError("The training targets must be finite, or NaN where missing.")
        if (
            isinstance(likelihood, EnsembleLikelihood)
            and likelihood.per_sensor
            and likelihood.noise.shape[-1] != shape[0]
        ):
            raise ValueError(
                f"noise has {likelihood.noise.shape[-1]} entries, but there are {shape[0]} "
                "readings. Give a scalar, or one variance for each."
            )
        super().__init__(train_inputs, train_prior_dist, train_labels, likelihood)
        self._kernel = kernel or train_prior_dist.lazy_covariance_matrix.kernel
        self._cache = PosteriorCache()
        self._own_mean: bool | None = None  # whether the model's mean is the ensemble's
        self._checked = False

    def exact_prediction(self, *args: Any, **kwargs: Any) -> tuple[Tensor, LinearOperator]:
        mean, test, cross = self._test_prior(*args, **kwargs)
        trained = self._trained(mean.device)
        noise = self._independent_noise(trained)
        train, test, cross = (part.evaluate_kernel() for part in (trained.kernel, test, cross))
        if noise is None or not _one_covariance(train, test, cross):
            return self._general(trained.readings, mean, test, cross)
        posterior = self._posterior(train, trained.readings.loc, noise)
        if not self._checked and readable(mean) and self.num_train and not in_transform():
            self._checked = True
            with torch.no_grad():
                self._warn(posterior, test.dtype)
        return predictive(posterior, test.x1, test.dtype, mean)

    def _test_prior(self, *args: Any, **kwargs: Any) -> list[Any]:
        """The prior mean at the test points, their covariance, and that with the sensors."""
        if "test_mean" in kwargs or len(args) == 3:
            names = ("test_mean", "test_test_covar", "test_train_covar")
            return [*args, *(kwargs[name] for name in names[len(args) :])]
        (mean, joint), n = args, self.num_train  # as before GPyTorch 1.15.2
        return [mean[..., n:], joint[..., n:, n:], joint[..., n:, :n]]

    def _trained(self, device: torch.device) -> _Trained:
        """Evaluated anew, since hyperparameters, dtype and device may have changed."""
        first = self.train_prior_dist.lazy_covariance_matrix
        x, mean = first.x1.to(device), self.train_prior_dist.mean.to(device)
        if settings.detach_test_caches.on() and not any(map(tracked, self.train_inputs)):
            x, mean = x.detach(), mean.detach()  # a backward pass may have freed their graph
        kernel = LazyEvaluatedKernelTensor(x, x, kernel=self._kernel, **first.params)
        prior = type(self.train_prior_dist)(mean, kernel)
        return _Trained(kernel, self.likelihood(prior, [t.to(device) for t in self.train_inputs]))

    def _independent_noise(self, trained: _Trained) -> Noise | None:
        """The noise, if adding variances to the diagonal is all that the likelihood does."""
        variances = added_variances(trained.kernel, trained.readings)
        learned = any(parameter.requires_grad for parameter in self.likelihood.parameters())
        return None if variances is None else (Learned if learned else Stated)(variances)

    def _posterior(self, train: CovarianceOperator, mean: Tensor, noise: Noise) -> Posterior:
        x, y, source = train.x1, self.train_labels.to(train.device), train.covariance.source
        if settings.detach_test_caches.on() and not any(map(tracked, self.train_inputs)):
            x = x.detach()
        if self._own_mean is None and readable(x):
            with torch.no_grad():
                own = source.at_sensors(x, observed_readings(y)).mean.to(mean.dtype)
                self._own_mean = bool((own == mean).all())
        # The model's `mean` dates from its first prediction. If it is the ensemble's, we take that
        # afresh where a network may have changed it, or where no gradient to it is wanted.
        afresh = self._own_mean and (source.parameters() or settings.detach_test_caches.on())
        if afresh:
            y = y.expand(broadcast(y.shape, mean.shape))
        return self._cache.get(train.covariance, x, y, noise, None if afresh else mean)

    def _general(
        self,
        readings: MultivariateNormal,
        mean: Tensor,
        test: LinearOperator,
        cross: LinearOperator,
    ) -> tuple[Tensor, LinearOperator]:
        y = self.train_labels.to(mean.device)
        DenseSolver.check_size(readings.loc.shape, 8, "A prediction")
        system = precise(readings.lazy_covariance_matrix)
        solver = factorise(system, Noise(system.new_zeros(1)), observed_readings(y))
        white = solver.whiten(precise(cross).mT)
        shift = apply(white.mT, solver.coefficients(to_work(y) - to_work(readings.loc)))
        result = (mean + shift).to(mean.dtype)
        shape = (*result.shape, result.shape[-1])
        if test.numel() <= _MOST_DENSE:
            dense = precise(test) - white.mT @ white
            return result, ExactDense(dense.to(mean.dtype).expand(shape))
        white = white.to(mean.dtype)
        return result, ExactSum(test, MatmulLinearOperator(-white.mT, white)).expand(shape)

    def get_fantasy_strategy(
        self,
        inputs: Sequence[Tensor],
        targets: Tensor,
        full_inputs: Sequence[Tensor],
        full_targets: Tensor,
        full_output: MultivariateNormal,
        **kwargs: Any,
    ) -> "EnsembleStrategy | None":
        parts = fantasy_parts(self._kernel)
        if parts is None:
            return None  # the new model then makes its own at its first prediction
        other = EnsembleStrategy(full_inputs, full_output, full_targets, parts[1], parts[0])
        other._cache = self._cache.successor()
        return other

    def _warn(self, posterior: Posterior, dtype: torch.dtype) -> None:
        """GPyTorch's floors are absolute, and we cannot lift them from inside a kernel."""
        variance = posterior.prior.diagonal(posterior.readings.sensors)
        size, noise = float(variance.mean()), posterior.readings.noise.variances
        floor = settings.min_variance.value(dtype)
        ours = isinstance(self.likelihood, EnsembleLikelihood)
        if size > 0 and not ours and size < 1e-4 and (noise > variance).all():
            warn(
                f"The noise variance ({float(noise.min()):.1e}) exceeds the prior variance at the "
                f"sensors ({size:.1e}), so the readings hardly count. GPyTorch's likelihoods have "
                "absolute floors and starting values; EnsembleLikelihood has none."
            )
        elif not isinstance(self.train_prior_dist, FieldNormal) and 0 < size < 1e3 * floor:
            warn(
                f"GPyTorch rounds .variance and .stddev up to a variance of {floor:g}, and this "
                f"field's prior variance is only {size:.1e}. Read them inside "
                "gpytorch.settings.min_variance(0, 0, 0), or use PhIKGP or HybridGP."
            )
        else:
            warn_of_unfitted(posterior)


def _one_covariance(train: LinearOperator, test: LinearOperator, cross: LinearOperator) -> bool:
    """Whether the three blocks are one of our covariances, at the same sensors and test points."""
    if not all(isinstance(block, CovarianceOperator) for block in (train, test, cross)):
        return False
    pairs = (train.x1, train.x2), (train.x1, cross.x2), (test.x1, test.x2), (test.x1, cross.x1)
    same = all(train.covariance.same_as(block.covariance) for block in (test, cross))
    return same and all(_close(*pair) for pair in pairs)


def _close(a: Tensor, b: Tensor) -> bool:
    """Equal up to the rounding of a network that was given both in batches of other sizes."""
    if a.shape[-2:] != b.shape[-2:] or not (readable(a) and a.numel()):
        return a.shape[-2:] == b.shape[-2:]
    slack = 32 * max(torch.finfo(x.dtype).eps for x in (a, b))
    a, b = to_work(a.detach()), to_work(b.detach())
    return not ((a - b).abs() > slack * a.abs().nan_to_num().amax(-2, keepdim=True)).any()
