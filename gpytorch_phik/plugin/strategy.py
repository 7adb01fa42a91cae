"""The prediction strategy that our kernels hand to a user's own ExactGP.

An ExactGP makes its strategy at its first prediction, and from then on asks it to turn the prior at
the test points into the posterior there.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.likelihoods import Likelihood
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from linear_operator.operators import LinearOperator, MatmulLinearOperator
from torch import Tensor

from .._derivatives import in_transform, outside_vmap, same_derivatives, tracked
from .._tensors import all_identical, all_true, broadcast, to_work, work_dtype
from ..ensemble import source_of
from ..errors import warn
from ..gp.diagnostics.misfit import warn_of_unfitted
from ..gp.inference.posterior import Posterior
from ..gp.linalg.solvers import DenseSolver, apply
from ..gp.observations.noise import LearnedNoise, Noise, StatedNoise
from ..gp.observations.readings import observed_readings
from ..sources import Source
from ..sources.marks import refuse_marked_readings
from .cache import PosteriorCache, beside_kept_posterior
from .deferred import CovarianceOperator, same_points
from .distribution import FieldNormal, predictive
from .fantasies import fantasy_modules, record_copies
from .modules import HoldsEnsemble
from .operators import ExactDense, ExactSum, added_variances, precise
from .positions import Positions, same_positions

_MOST_DENSE = 2**22  # `_predict_densely` leaves a posterior covariance with more entries lazy


class _TrainingPrior(NamedTuple):
    """The model at its training inputs, as the marginal likelihood sees it."""

    kernel: LinearOperator  # the covariance of the field
    readings: MultivariateNormal  # the distribution of the readings, with their noise


class EnsembleStrategy(DefaultPredictionStrategy):
    """GPyTorch's prediction strategy, made exact at any number of readings.

    Where the model is one of our covariances plus independent noise, it forms no test x test or
    test x train matrix. Any other model is solved densely, from the operators that it gives.

    `kernel` is by default that of `train_prior_dist`. A fantasy model passes its copy of that.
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
        if outside_vmap(train_labels.isinf()).any():
            raise ValueError("The training targets must be finite, or NaN where missing.")
        super().__init__(train_inputs, train_prior_dist, train_labels, likelihood)
        self._kernel = kernel or train_prior_dist.lazy_covariance_matrix.kernel
        record_copies(self._kernel)
        self._cache, self._screened = PosteriorCache(), False
        # The answers of `_is_ensembles_mean`, for a mean with a derivative and for one without.
        self._mean_matches: dict[bool, bool] = {}
        self._checked_for_warnings = False

    def exact_prediction(self, *args: Any, **kwargs: Any) -> tuple[Tensor, LinearOperator]:
        """The posterior mean (..., n) and covariance (..., n, n) at the test points."""
        mean, test, cross = self._test_prior(*args, **kwargs)
        training = self._training_prior(mean.device)
        noise = self._independent_noise(training)
        if self._has_partial_gradient(training, test):
            mean = beside_kept_posterior(mean)
        train, test, cross = (part.evaluate_kernel() for part in (training.kernel, test, cross))
        if noise is not None and _one_covariance(train, test, cross):
            mean, covariance = self._predict_from_posterior(
                train, training.readings.loc, noise, test, mean
            )
        else:
            mean, covariance = self._predict_densely(training.readings, mean, test, cross)
        if isinstance(train, CovarianceOperator) and isinstance(test, CovarianceOperator):
            # A posterior's own points leave out the batch's copies, which can then be freed.
            at_test = covariance if isinstance(covariance, CovarianceOperator) else test
            covariance.positions = Positions(at_test.x1, train.x1)
        return mean, covariance

    def _has_partial_gradient(self, training: _TrainingPrior, test: LinearOperator) -> bool:
        """Whether a learned mean would have its gradient at the test points, but not the sensors.

        A network behind the ensemble has both. A gradient to the test points is left alone.
        """
        if tracked(training.readings.loc) or tracked(getattr(test, "x1", test)):
            return False
        ours = (module for module in self._kernel.modules() if isinstance(module, HoldsEnsemble))
        return not any(source_of(module.ensemble).parameters() for module in ours)

    def _predict_from_posterior(
        self,
        train: CovarianceOperator,
        train_mean: Tensor,
        noise: Noise,
        test: CovarianceOperator,
        mean: Tensor,
    ) -> tuple[Tensor, LinearOperator]:
        """The prediction of one of our covariances plus independent noise."""
        posterior = self._posterior(train, train_mean, noise)
        if not self._checked_for_warnings and self.num_train and not in_transform():
            self._checked_for_warnings = True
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

    def _training_prior(self, device: torch.device) -> _TrainingPrior:
        """The prior at the sensors, evaluated anew: hyperparameters or dtype may have changed."""
        original = self.train_prior_dist.lazy_covariance_matrix
        x, mean = original.x1.to(device), self.train_prior_dist.mean.to(device)
        if settings.detach_test_caches.on() and not any(map(tracked, self.train_inputs)):
            x, mean = x.detach(), mean.detach()  # a backward pass may have freed their graph
        kernel = LazyEvaluatedKernelTensor(x, x, kernel=self._kernel, **original.params)
        prior = type(self.train_prior_dist)(mean, kernel)
        return _TrainingPrior(
            kernel, self.likelihood(prior, [t.to(device) for t in self.train_inputs])
        )

    def _independent_noise(self, training: _TrainingPrior) -> Noise | None:
        """The noise, if adding variances to the diagonal is all that the likelihood does."""
        variances = added_variances(training.kernel, training.readings)
        learned = any(parameter.requires_grad for parameter in self.likelihood.parameters())
        return None if variances is None else (LearnedNoise if learned else StatedNoise)(variances)

    def _posterior(self, train: CovarianceOperator, mean: Tensor, noise: Noise) -> Posterior:
        x, y, source = train.x1, self.train_labels.to(train.device), train.covariance.source
        if settings.detach_test_caches.on() and not any(map(tracked, self.train_inputs)):
            x = x.detach()
        if not (self._screened or source.layout.warped):  # Warped targets have no marks left.
            refuse_marked_readings(source, x, y)
            self._screened = True
        # `mean` dates from the model's first prediction. If it is the ensemble's mean, it is better
        # taken anew from the source when a network may have changed it, when it was rounded, or
        # when it has a graph that is not wanted, and that a backward pass may have freed.
        unfit = mean.dtype != work_dtype(mean.device) or tracked(mean)
        take_anew = source.parameters() or (unfit and settings.detach_test_caches.on())
        if take_anew and self._is_ensembles_mean(mean, source, x, y):
            return self._cache.get(
                train.covariance, x, y.expand(broadcast(y.shape, mean.shape)), noise
            )
        return self._cache.get(train.covariance, x, y, noise, mean)

    def _is_ensembles_mean(self, mean: Tensor, source: Source, x: Tensor, y: Tensor) -> bool:
        """Whether the model's `mean` at `x` is the source's, in any derivative of it too."""
        has_derivative = tracked(mean)
        if has_derivative not in self._mean_matches:
            observed = observed_readings(y)
            with torch.set_grad_enabled(has_derivative):
                source_mean = source.at_sensors(x, observed).mean.to(mean.dtype)
            equal = bool(((source_mean == mean) | ~observed).all())
            self._mean_matches[has_derivative] = equal and (
                not has_derivative or same_derivatives(source_mean, mean)
            )
        return self._mean_matches.get(has_derivative, False)

    def _predict_densely(
        self,
        readings: MultivariateNormal,
        mean: Tensor,
        test: LinearOperator,
        cross: LinearOperator,
    ) -> tuple[Tensor, LinearOperator]:
        """The prediction of any model: Rasmussen and Williams' Algorithm 2.1, by Cholesky."""
        y = self.train_labels.to(mean.device)
        DenseSolver.check_size(readings.loc.shape, 8, "A prediction")
        system = precise(readings.lazy_covariance_matrix)
        solver = DenseSolver(system, system.new_zeros(1), observed_readings(y))
        whitened = solver.whiten(precise(cross).mT)
        shift = apply(whitened.mT, solver.coefficients(to_work(y) - to_work(readings.loc)))
        result = (mean + shift).to(mean.dtype)
        shape = (*result.shape, result.shape[-1])
        if test.numel() <= _MOST_DENSE:
            dense = precise(test) - whitened.mT @ whitened
            return result, ExactDense(dense.to(mean.dtype).expand(shape))
        whitened = whitened.to(mean.dtype)
        return result, ExactSum(test, MatmulLinearOperator(-whitened.mT, whitened)).expand(shape)

    def get_fantasy_strategy(
        self,
        inputs: Sequence[Tensor],
        targets: Tensor,
        full_inputs: Sequence[Tensor],
        full_targets: Tensor,
        full_output: MultivariateNormal,
        **kwargs: Any,
    ) -> "EnsembleStrategy | None":
        """The strategy of the model that `get_fantasy_model` is making, with further readings."""
        modules = fantasy_modules(self._kernel)
        if modules is None:
            return None  # the new model then makes its own at its first prediction
        kernel, likelihood = modules
        return EnsembleStrategy(full_inputs, full_output, full_targets, likelihood, kernel)

    def _warn(self, posterior: Posterior, dtype: torch.dtype) -> None:
        """Warn of GPyTorch's absolute floors, which a kernel cannot lift, or else of a misfit."""
        variance = posterior.prior.diagonal(posterior.readings.sensors)
        mean_variance, noise = float(variance.mean()), posterior.readings.noise.variances
        floor = settings.min_variance.value(dtype)
        has_floor = not isinstance(self.likelihood, HoldsEnsemble)
        if has_floor and 0 < mean_variance < 1e-4 and (noise > variance).all():
            warn(
                f"The noise variance ({float(noise.min()):.1e}) exceeds the prior variance at the "
                f"sensors ({mean_variance:.1e}), so the readings hardly count. GPyTorch's "
                "likelihoods have absolute floors and starting values; EnsembleLikelihood has none."
            )
        elif not isinstance(self.train_prior_dist, FieldNormal) and 0 < mean_variance < 1e3 * floor:
            warn(
                f"GPyTorch rounds .variance and .stddev up to a variance of {floor:g}, and this "
                f"field's prior variance is only {mean_variance:.1e}. Read them inside "
                "gpytorch.settings.min_variance(0, 0, 0), or use PhIKGP or HybridGP."
            )
        else:
            warn_of_unfitted(posterior)


def _one_covariance(train: LinearOperator, test: LinearOperator, cross: LinearOperator) -> bool:
    """Whether the three blocks are one of our covariances, at the same sensors and test points."""
    if not all(isinstance(block, CovarianceOperator) for block in (train, test, cross)):
        return False
    pairs = (train.x1, train.x2), (train.x1, cross.x2), (test.x1, test.x2), (test.x1, cross.x1)
    (plain, tensors), *others = (block.covariance.ingredients() for block in (train, test, cross))
    if any(plain != other_plain for other_plain, _ in others):
        return False
    same = [all_identical(tensors, other_tensors) for _, other_tensors in others]
    return all_true([*same, *(same_points(*pair) or same_positions(*pair) for pair in pairs)])
