"""Gaussian noise in the field's own scale."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from gpytorch.constraints import Interval
from gpytorch.distributions import MultivariateNormal
from gpytorch.priors import Prior
from linear_operator.operators import DiagLinearOperator, LinearOperator
from torch import Tensor
from torch.distributions import Normal
from torch.nn.functional import pad

from ._derivatives import tracked
from ._private_api import GaussianLikelihoodBase
from ._tensors import as_constant, as_tensor, broadcast, join, listing, to_work
from .ensemble import Ensemble, source_of
from .errors import warn
from .gp.fitting.regulariser import DEFAULT_NOISE
from .gp.inference.posterior import Posterior
from .gp.linalg.solvers import DenseSolver
from .gp.observations.noise import LearnedNoise, Noise, StatedNoise
from .gp.observations.readings import observed_readings
from .io.reader.quantities import Quantity
from .io.reader.values import at_points, in_unit
from .labels import Labels
from .plugin.cache import beside_kept_posterior
from .plugin.distribution import FieldNormal
from .plugin.hyperparameter import Hyperparameter
from .plugin.modules import HoldsEnsemble, as_batch
from .plugin.operators import ExactDense, ExactSum, NoisyOperator, precise

__all__ = ["EnsembleLikelihood"]


class EnsembleLikelihood(HoldsEnsemble, GaussianLikelihoodBase):
    """y = f(x) + e, with e ~ N(0, noise) and no floor on the noise.

    Use it in place of GaussianLikelihood, whose floor and starting value are absolute. It also
    keeps solves exact above 800 readings whatever the kernel, and its marginal likelihood skips
    readings that are NaN.

    Args:
        ensemble: Sets the unit of a learned noise: its variance, averaged over the nodes.
        noise: A fixed variance, which may be zero: a scalar, one per sensor (..., N), or for a
            stack a dict by variable. With a warped ensemble in your own ExactGP, it is in the
            warp's units. If None, it is learned as `relative_noise` times the ensemble's variance,
            and `relative_noise` starts at 0.02.
        noise_covariance: In place of `noise`, the covariance (..., N, N) of correlated errors.
        batch_shape: One learned noise for each batch element.
        noise_prior: A prior on `relative_noise`.
        noise_constraint: A constraint on `relative_noise`.

    Raises:
        ValueError: If a variance is negative or not finite, `noise_covariance` is no covariance
            matrix or comes with `noise`, or a fixed noise comes with a prior or a constraint.

    Examples:
        >>> import torch
        >>> from gpytorch_phik import Ensemble, EnsembleLikelihood
        >>> grid = torch.linspace(0, 1, 50)
        >>> runs = torch.randn(20, 50).cumsum(-1)  # 20 runs on 50 nodes
        >>> ensemble = Ensemble.from_grid(runs, [grid])
        >>> learned = EnsembleLikelihood(ensemble)
        >>> torch.allclose(learned.noise.float(), 0.02 * runs.var(0).mean())
        True
        >>> EnsembleLikelihood(ensemble, noise=1e-12).noise.item()  # stated, with no floor
        1e-12
    """

    relative_noise = Hyperparameter()
    fixed_noise: Tensor | None
    correlation: Tensor | None  # of the errors, with zeros on its diagonal
    labels: Labels | None = None  # of a model's readings; a labelled noise is put in their order

    def __init__(
        self,
        ensemble: Ensemble,
        noise: Any = None,
        *,
        noise_covariance: Any = None,
        batch_shape: Sequence[int] = (),
        noise_prior: Prior | None = None,
        noise_constraint: Interval | None = None,
    ) -> None:
        super().__init__(noise_covar=None)
        self._hold(ensemble)
        correlation = None
        if noise_covariance is not None:
            if noise is not None:
                raise ValueError(
                    "Give noise or noise_covariance, not both. Add the one to the other."
                )
            remedy = "leave it out, and the variance of independent errors is learned"
            noise, correlation = _variances_and_correlation(
                as_constant(noise_covariance, "noise_covariance", remedy, ensemble.device)
            )
        self.register_buffer("correlation", correlation)
        self.by_variable = isinstance(noise, Mapping)
        if noise is not None and correlation is None:
            noise = self._checked(noise)
        self.register_buffer("fixed_noise", noise)
        if noise is None:
            start = torch.full(
                (*as_batch(batch_shape), 1),
                DEFAULT_NOISE,
                dtype=ensemble.dtype,
                device=ensemble.device,
            )
            type(self).relative_noise.register(self, start, noise_prior, noise_constraint)
        elif noise_prior is not None or noise_constraint is not None:
            raise ValueError("noise_prior and noise_constraint are for a learned noise=None.")

    def _checked(self, noise: Any) -> Tensor:
        """A user's `noise` as a new tensor of valid variances, (..., 1) or (..., k)."""
        if isinstance(noise, Mapping):
            names = list(self.ensemble.variables)
            if set(noise) != set(names):
                raise ValueError(
                    f"noise as a dict needs one variance for each variable of a stack "
                    f"({listing(names) or 'there are none'}), got {listing(noise)}."
                )
            noise = [float(noise[name]) for name in names]
        noise = in_unit(noise, "noise", Quantity(source_of(self.ensemble).layout, variance=True))
        noise = torch.atleast_1d(as_tensor(noise, "noise", self.ensemble.device))
        if not (noise.isfinite() & (noise >= 0)).all():
            bad = float(noise[~(noise.isfinite() & (noise >= 0))][0])
            raise ValueError(
                f"noise is a variance, so it must be finite and at least zero, got {bad}. To "
                "leave out a sensor, set its reading to NaN."
            )
        if _like_a_covariance(noise):
            count = noise.shape[-1]
            raise ValueError(
                f"noise of shape {tuple(noise.shape)} looks like a covariance matrix. For "
                "correlated errors, pass it as noise_covariance. If it is a batch of variances, "
                f"give it and the readings the shape ({count}, 1, {count})."
            )
        return noise.clone()

    @property
    def noise(self) -> Tensor:
        """The variance in the field's units: (..., 1), or one per sensor or per variable."""
        if self.fixed_noise is not None:
            return self.fixed_noise
        return self.relative_noise * source_of(self.ensemble).scales()

    @noise.setter
    def noise(self, value: Any) -> None:
        if self.per_sensor and self.labels is not None:
            quantity = Quantity(source_of(self.ensemble).layout, variance=True)
            value = at_points(value, "noise", quantity, self.labels, self.noise.shape[-1]).values
        checked = self._checked(value)
        if self.fixed_noise is not None:
            self.fixed_noise, self.by_variable = checked, isinstance(value, Mapping)
            self.correlation = None
        elif checked.shape[-1] > 1 or self.ensemble.variables:
            raise ValueError(
                "A learned noise is one number relative to the ensemble's variance: set "
                "relative_noise, or build the likelihood with a fixed noise."
            )
        else:
            self.relative_noise = checked / source_of(self.ensemble).scales()

    @property
    def per_sensor(self) -> bool:
        """Whether the noise has one variance for each sensor."""
        fixed = self.fixed_noise
        return fixed is not None and not self.by_variable and fixed.shape[-1] != 1

    def noise_at(self, x: Tensor) -> Noise:
        """The noise at inputs `x` (..., n, d).

        Returns:
            The variances with any correlations. The variances broadcast to (..., n), unless there
            is one for each sensor: those are (..., N) whatever `x` is.
        """
        kind = LearnedNoise if self.fixed_noise is None else StatedNoise
        return kind(self._variances(x), self.correlation)

    def _variances(self, x: Tensor | None) -> Tensor:
        if self.fixed_noise is not None and not self.by_variable:
            return self.fixed_noise
        layout = (source_of(self.ensemble) if x is None else self.anchor(x)).layout
        noise, own_units = self.noise, any(v.has_parameters for v in layout.variables)
        if own_units and self.fixed_noise is None and x is not None:
            return self.relative_noise * source_of(self.ensemble).scale_at(x)
        if noise.shape[-1] > 1 and x is None:
            raise ValueError(
                "The noise of a stack depends on the variable, so pass the inputs too: "
                "likelihood(distribution, x) or mll(output, y, x)."
            )
        return noise if x is None else layout.by_variable(noise, x)

    def _shaped_noise_covar(
        self, base_shape: torch.Size, *params: Any, noise: Any = None
    ) -> DiagLinearOperator:
        x, count = params[0] if params else None, base_shape[-1]
        x = x[0] if isinstance(x, list | tuple) else x
        variances = self._variances(x) if noise is None else self._checked(noise)
        if variances.shape[-1] not in (1, count):
            raise ValueError(
                f"noise has {variances.shape[-1]} entries, but there are {count} points. Give a "
                "scalar, or one variance for each."
            )
        return DiagLinearOperator(variances.expand(*variances.shape[:-1], count))

    def _errors(self, normal: MultivariateNormal, params: tuple, noise: Any) -> Noise:
        """The noise on readings of `normal`.

        A stack's noise depends on the inputs. Those that the covariance holds are preferred to
        those in `params`, since `active_dims` has been applied to them.
        """
        x = getattr(normal.lazy_covariance_matrix, "x1", None)
        inputs = params if x is None or (params and x.shape[-1] != self.ensemble.dim) else (x,)
        variances = self._shaped_noise_covar(normal.mean.shape, *inputs, noise=noise).diagonal()
        posterior = getattr(normal.lazy_covariance_matrix, "covariance", None)
        is_kept = isinstance(posterior, Posterior) and not tracked(
            posterior.readings.noise.variances
        )
        if is_kept and x is not None and noise is None:
            # If the points have a gradient, that is the one which is wanted, and it is complete.
            variances = variances.detach() if tracked(x) else beside_kept_posterior(variances)
        return Noise(variances, self.correlation if noise is None else None)

    def _check_at_sensors(
        self, covariance: LinearOperator | None, count: int, params: tuple
    ) -> None:
        """Refuse to put a noise that belongs to the sensors on other points.

        The points are known to be the sensors in training mode, and when `params` starts with a
        list, which is how GPyTorch's prediction strategy passes the training inputs.
        """
        if self.training or not self.per_sensor or (params and isinstance(params[0], list | tuple)):
            return
        positions, sensors = getattr(covariance, "positions", None), self.noise.shape[-1]
        if count != sensors or not (positions is None or positions.at_sensors()):
            raise ValueError(
                f"noise belongs to the {sensors} sensors, and these {count} points are others. "
                "Pass their own variances, as in likelihood(distribution, noise=...)."
            )
        if positions is None:  # GPyTorch's FixedNoiseGaussianLikelihood takes them so too
            warn(
                f"noise belongs to the {sensors} sensors, and this distribution does not say where "
                f"its {count} points are. They are taken to be the sensors. If they are not, pass "
                "likelihood(distribution, noise=...)."
            )

    def forward(self, function_samples: Tensor, *params: Any, noise: Any = None) -> Normal:
        if noise is None and self.correlation is not None:
            raise ValueError(
                "This call gives independent errors, so it cannot keep the correlations in "
                "noise_covariance. ExactMarginalLogLikelihood, VariationalELBO and "
                "likelihood(distribution) keep them."
            )
        if noise is None:
            self._check_at_sensors(None, function_samples.shape[-1], params)
        return super().forward(function_samples, *params, noise=noise)

    def marginal(
        self, function_dist: MultivariateNormal, *params: Any, noise: Any = None
    ) -> MultivariateNormal:
        """The distribution of readings (..., n) of a field with the distribution `function_dist`.

        `noise`, a scalar or variances (..., n), replaces the likelihood's own for this call.

        Returns:
            A normal with the same mean, and with the noise added to its covariance.

        Raises:
            ValueError: If there is a noise for each sensor, and these are other points.
        """
        mean, covariance = function_dist.mean, function_dist.lazy_covariance_matrix
        count = mean.shape[-1]
        if noise is None:
            self._check_at_sensors(covariance, count, params)
        errors = self._errors(function_dist, params, noise)
        # An unevaluated kernel reports the dtype of its parameters, and its values may be wider.
        dtype = torch.promote_types(mean.dtype, covariance.dtype)
        noisy: LinearOperator
        if errors.correlation is None:
            noisy = NoisyOperator(covariance, DiagLinearOperator(errors.variances.to(dtype)))
        else:
            noisy = ExactSum(covariance, ExactDense(errors.matrix(count).to(dtype)))
        return FieldNormal(mean.expand(broadcast(mean.shape, noisy.shape[:-1])), noisy)

    def expected_log_prob(
        self, target: Tensor, input: MultivariateNormal, *params: Any, noise: Any = None
    ) -> Tensor:
        """E log p(y | f) over f ~ `input`, with one term for each reading, or zero if it is NaN.

        With correlated errors, each term is that of a reading given those before it, so only
        their sum has a meaning, and all the readings must come at once and in their order.

        Returns:
            The terms (..., N).
        """
        mean, covariance = input.mean, input.lazy_covariance_matrix
        errors = self._errors(input, params, noise)
        observed, variances = ~target.isnan(), errors.variances
        residual = target.where(observed, 0.0) - mean
        if errors.correlation is None:
            variances = variances.where(observed, 1.0)
            terms = (residual.square() + covariance.diagonal()) / variances + variances.log()
        else:
            matrix = errors.matrix(mean.shape[-1])
            solver = DenseSolver(matrix, matrix.new_zeros(1), observed_readings(target))
            whitening = solver.inverse_factor()  # W, for which W'W is the errors' precision
            whitened_variances = ((whitening @ precise(covariance)) * whitening).sum(-1)
            pivots = whitening.diagonal(dim1=-2, dim2=-1).where(observed, 1.0)
            whitened_residual = solver.coefficients(to_work(residual))
            terms = whitened_residual.square() + whitened_variances - 2 * pivots.log()
        return (-0.5 * (terms + math.log(2 * math.pi))).where(observed, 0.0).to(residual.dtype)

    def log_marginal(
        self, observations: Tensor, function_dist: MultivariateNormal, *params: Any, **kwargs: Any
    ) -> Tensor:
        """The log density of each reading by itself, under the `marginal` of `function_dist`.

        Returns:
            One value (..., N) for each reading, or zero if it is NaN.
        """
        marginal = self.marginal(function_dist, *params, **kwargs)
        normal = Normal(marginal.mean, marginal.stddev, validate_args=False)
        missing = observations.isnan()
        return normal.log_prob(observations.masked_fill(missing, 0.0)).masked_fill(missing, 0.0)

    def get_fantasy_likelihood(self, noise: Any = None) -> "EnsembleLikelihood":
        """The likelihood of a model with m further readings, of variances `noise` (..., m).

        Returns:
            A copy. The further readings' errors are independent of all others.

        Raises:
            ValueError: Unless `noise` is given just when there is one variance for each sensor.
        """
        if self.per_sensor != (noise is not None):
            raise ValueError(
                "Pass noise= with fantasy readings if, and only if, the likelihood was built "
                "with one variance for each sensor, or with a noise_covariance."
            )
        other = copy.deepcopy(self)
        if noise is not None:
            other.fixed_noise = join(self.noise, self._checked(noise), event_dims=1)
            if self.correlation is not None:
                more = other.fixed_noise.shape[-1] - self.noise.shape[-1]
                other.correlation = pad(self.correlation, (0, more, 0, more))
        return other


def _variances_and_correlation(matrix: Tensor) -> tuple[Tensor, Tensor | None]:
    """Check a covariance matrix. Gives its diagonal, and its correlations with a zero diagonal."""
    if matrix.dim() < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise ValueError(
            f"noise_covariance must have shape (..., N, N), got {tuple(matrix.shape)}."
        )
    rounding = max(100 * torch.finfo(matrix.dtype).eps, 1e-10)
    matrix = to_work(matrix)
    variances = matrix.diagonal(dim1=-2, dim2=-1).clone()
    if matrix.shape[-1] < 2:  # nothing to correlate
        return variances, None
    # Scale to a unit diagonal. A variance of zero counts as the rounding error of the largest.
    unit = torch.where(variances > 0, variances, variances.abs().amax(-1, keepdim=True) * rounding)
    unit = unit.where(unit > 0, 1.0).rsqrt()
    scaled = matrix * unit.unsqueeze(-1) * unit.unsqueeze(-2)
    if not matrix.isfinite().all():
        raise ValueError("noise_covariance must be finite, except for missing readings.")
    if (gap := (scaled - scaled.mT).abs().max()) > rounding:
        raise ValueError(
            f"noise_covariance must be symmetric, but is off by {gap:.2g} of the variances."
        )
    values = torch.linalg.eigvalsh(scaled)
    indefinite = values[..., 0] < -rounding * values[..., -1].clamp_min(1)
    if indefinite.any() or (variances < 0).any():
        raise ValueError(
            "noise_covariance must be positive semi-definite, but scaled to a unit diagonal it "
            f"has the eigenvalue {values.min():.2g}. Build it from a valid covariance function."
        )
    scaled = (scaled + scaled.mT) / 2
    return variances, scaled - torch.diag_embed(scaled.diagonal(dim1=-2, dim2=-1))


def _like_a_covariance(noise: Tensor) -> bool:
    """Whether a batch of variances is symmetric and positive semi-definite, with unequal rows."""
    if noise.dim() < 2 or not 1 < noise.shape[-1] == noise.shape[-2]:
        return False
    slack = 1e-3 * noise.amax((-1, -2), keepdim=True)  # for a matrix typed with a few digits
    if ((noise - noise.mT).abs() > slack).any() or (
        (noise - noise[..., :1, :]).abs() <= slack
    ).all():
        return False
    return bool((torch.linalg.eigvalsh(noise.detach()) >= -slack[..., 0]).all())
