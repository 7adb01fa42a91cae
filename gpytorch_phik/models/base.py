"""What PhIKGP and HybridGP share."""

import copy
import math
import numbers
import os
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import torch
from gpytorch import settings
from gpytorch.kernels import Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.models import ExactGP
from torch import Tensor

from .._derivatives import in_transform, transformed
from .._tensors import broadcast, identical, join, readable, work_dtype
from ..ensembles import Ensemble, MultilevelEnsemble, Probe
from ..ensembles.inputs import as_inputs, row_labels
from ..inference.cache import PosteriorCache
from ..inference.cycles import break_cycle
from ..inference.deferred import CovarianceOperator
from ..inference.distribution import FieldNormal, predictive
from ..inference.misfit import warn_of_unfitted
from ..inference.posterior import Posterior
from ..io.reading_labels import batch_of, of_sensors, with_sensors
from ..kernels import EmpiricalEnsembleKernel, MLMCKernel
from ..likelihoods import EnsembleLikelihood
from ..means import EnsembleMean
from .prediction import Prediction, collect
from .readings import Readings, as_noise, as_readings, check_batches, check_noise

_Model = TypeVar("_Model", bound="EnsembleGP")


class EnsembleGP(ExactGP):
    """An ExactGP of EnsembleMean, an ensemble kernel and EnsembleLikelihood.

    It conditions directly, without GPyTorch's prediction strategy, so its results depend on no
    solver setting and follow every change to its data or hyperparameters.
    """

    likelihood: EnsembleLikelihood
    train_inputs: tuple[Tensor]

    def __init__(self, readings: Readings, likelihood: EnsembleLikelihood, kernel: Kernel) -> None:
        x, y, self._labels = readings
        super().__init__(x, y, likelihood)
        break_cycle(self)
        self.mean_module = EnsembleMean(likelihood.ensemble)
        self.covar_module = kernel
        self._posteriors = PosteriorCache()
        self._warned = False
        self._check_data(x, y)

    def _check_data(self, x: Tensor, y: Tensor) -> None:
        likelihood = self.likelihood
        learned = () if likelihood.fixed_noise is not None else likelihood.relative_noise.shape[:-1]
        check_batches(
            train_x=x.shape[:-2],
            train_y=y.shape[:-1],
            kernel=self.covar_module.batch_shape,
            batch_shape=learned,
        )
        if self.likelihood.fixed_noise is not None:
            check_noise(self.likelihood._variances(x), x, y)

    @property
    def ensemble(self) -> Ensemble:
        return self.likelihood.ensemble

    def forward(self, x: Tensor) -> FieldNormal:
        mean, covariance = self.mean_module(x), self.covar_module(x)
        return FieldNormal(mean.expand(covariance.shape[:-1]), covariance)

    def __call__(self, x: Any) -> FieldNormal:
        """As any ExactGP: the prior in training mode, and in eval mode the posterior."""
        x = as_inputs(self.ensemble, x, "x")
        if self.training or settings.prior_mode.on():
            return super().__call__(x)
        dtype = torch.promote_types(self.ensemble.dtype, x.dtype)
        return FieldNormal(*predictive(self._checked_posterior(x), x, dtype))

    def predict(self, x: Any = None) -> Prediction:
        """The posterior at positions (..., n, d), or without `x` at every node.

        It works in either mode and carries no gradient; for gradients call the model in eval mode.
        """
        x = None if x is None else as_inputs(self.ensemble, x, "x")
        if any(
            map(transformed, [*self.train_inputs, self.train_targets, *([] if x is None else [x])])
        ):
            raise RuntimeError("predict() carries no derivative. Use model.eval()(x).mean instead.")
        x = None if x is None else x.detach()
        with torch.no_grad():
            posterior = self._checked_posterior(x)
            if x is None and self.ensemble._lazy:
                from .lazy import predict_lazily

                return predict_lazily(posterior, batch_of(self._labels))

            def moments(at: Probe) -> tuple[Tensor, Tensor]:
                shift, variance = posterior.moments(at)
                return shift.add_(at.mean), variance.sqrt()

            mean, stddev = self._evaluate(moments, x, posterior)
        stddev, batch = stddev.expand(mean.shape), batch_of(self._labels)
        return Prediction(mean, stddev, _ensemble=self.ensemble, _x=x, _batch=batch)

    def sample(
        self,
        n: int = 1,
        x: Any = None,
        *,
        generator: torch.Generator | int | None = None,
        seed: int | None = None,
    ) -> Tensor:
        """`n` posterior samples at `x` or of the whole field, along a new first dimension.

        For PhIKGP each costs O(PM). HybridGP must factorise the covariance between the points.
        A `seed`, or a whole number as `generator`, repeats the draw and leaves torch's own alone.
        """
        if not isinstance(n, numbers.Integral) or n < 1:
            raise ValueError(f"n must be a whole number of samples, at least 1, got {n!r}.")
        x = None if x is None else as_inputs(self.ensemble, x, "x")
        source = _as_generator(generator, seed, self.ensemble.device)
        with torch.no_grad():
            posterior = self._checked_posterior(x)
            batch = broadcast(posterior.coefficients.shape[:-1], () if x is None else x.shape[:-2])

            def normal(width: int) -> Tensor:
                device = posterior.coefficients.device
                return torch.randn(
                    (*batch, n, width), dtype=work_dtype(device), device=device, generator=source
                )

            samples = self._draw(posterior, x, normal)
        return samples.movedim(len(batch), 0)

    def _draw(self, posterior: Posterior, x: Tensor | None, normal: Callable) -> Tensor:
        """Samples (..., n, *points), from `normal(width)`, which is (..., n, width)."""
        raise NotImplementedError

    def set_train_data(self, inputs: Any = None, targets: Any = None, strict: bool = True) -> None:
        inputs = inputs[0] if isinstance(inputs, tuple) and len(inputs) == 1 else inputs
        labels = self._labels
        if inputs is not None:
            labels = with_sensors(labels, row_labels(self.ensemble, inputs, "train_x"))
        x, y, labels = as_readings(
            self.ensemble,
            self.train_inputs[0] if inputs is None else inputs,
            self.train_targets if targets is None else targets,
            labels if targets is None else of_sensors(labels),
        )
        self._check_data(x, y)
        super().set_train_data(x, y, strict=strict)
        self._labels, self._warned = labels, False

    def get_fantasy_model(self: _Model, inputs: Any, targets: Any, *, noise: Any = None) -> _Model:
        """A copy with further readings, the same hyperparameters and the same ensemble in memory.

        `noise` is the variance of the new readings. It is needed if the model has one per sensor.
        """
        if isinstance(inputs, list | tuple) and len(inputs) == 1 and torch.is_tensor(inputs[0]):
            inputs = inputs[0]
        labels = with_sensors(self._labels, row_labels(self.ensemble, inputs, "inputs"))
        x, y, labels = readings = as_readings(self.ensemble, inputs, targets, labels)
        old_x, old_y = self.train_inputs[0], self.train_targets
        other = copy.deepcopy(self, {id(old_x): old_x, id(old_y): old_y})
        if noise is not None:
            new = EnsembleLikelihood(
                self.ensemble, as_noise(self.ensemble, noise, readings)
            )._variances(x)
            old = self.likelihood._variances(old_x).detach()
            both = join(_each(old, old_x), _each(new, x), event_dims=1)
            other.likelihood = EnsembleLikelihood(other.ensemble, both).train(self.training)
        elif self.likelihood._per_sensor:
            raise ValueError("The model has one noise for each sensor, so pass noise= as well.")
        other.train_inputs = (join(old_x, x, event_dims=2),)
        other.train_targets = join(old_y, y, event_dims=1)
        other._labels = with_sensors(labels, None)
        return other

    def save(self, path: str | os.PathLike) -> None:
        """Write the model with its ensemble and readings. If that fails, an old file stays."""
        from .saving import save

        save(self, path)

    @classmethod
    def load(cls: type[_Model], path: str | os.PathLike, *, correction: Any = None) -> _Model:
        """The model that `save` wrote, on the CPU and in eval mode. No code in the file is run.

        A HybridGP with a correction of your own needs a new kernel of that kind as `correction`.
        """
        from .saving import load

        return load(cls, path, correction)

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Any:
        """Positions far from their origin, such as dates, stay in float64 through a cast."""
        x = self.train_inputs[0]
        super()._apply(fn)
        cast = self.train_inputs[0]
        if cast.dtype == torch.float32 != x.dtype and x.numel() and readable(cast):
            x = x.to(cast.device, work_dtype(cast.device))
            extent = x.amax(-2, keepdim=True) - x.amin(-2, keepdim=True)
            if self.ensemble._domain is not None:
                extent = self.ensemble._domain.extent
            if ((cast - x).abs() > 1e-6 * extent).any():
                self.train_inputs = (x,)
        return self

    def _clear_cache(self) -> None:
        self._posteriors = PosteriorCache()

    def _prior(self) -> Any:
        """The covariance function of `covar_module`, if training sees just that and our mean."""
        x, kernel, mean = self.train_inputs[0], self.covar_module, self.mean_module
        operator, ensemble = kernel.forward(x, x), self.ensemble
        if not (
            isinstance(operator, CovarianceOperator)
            and operator.x1 is operator.x2 is x
            and kernel.active_dims is None
            and type(mean) is EnsembleMean
            and mean.active_dims is None
            and (
                ensemble._domain_free() or mean.ensemble is operator.covariance.ensemble is ensemble
            )
            and self._forward_is_ours(x)
        ):
            raise TypeError(
                f"{type(self).__name__} needs its own mean and kernel. To change them or combine "
                "them with others, write an ExactGP of EnsembleMean and the ensemble kernels."
            )
        return operator.covariance

    def _forward_is_ours(self, x: Tensor) -> bool:
        if type(self).forward is EnsembleGP.forward:
            return True
        found, own = self.forward(x), EnsembleGP.forward(self, x)
        covariance = found.lazy_covariance_matrix
        return (
            isinstance(covariance, LazyEvaluatedKernelTensor)
            and covariance.kernel is self.covar_module
            and identical([found.mean, covariance.x1, covariance.x2], [own.mean, x, x])
        )

    def _posterior_class(self) -> type[Posterior]:
        return Posterior

    def _posterior(self) -> Posterior:
        """The posterior under the present readings and hyperparameters."""
        x, y = self.train_inputs[0], self.train_targets
        self._check_data(x, y)
        noise = self.likelihood._variances(x)
        return self._posteriors.get(self._prior(), x, y, noise, make=self._posterior_class())

    def _checked_posterior(self, x: Tensor | None = None) -> Posterior:
        posterior = self._posterior()
        if x is not None:
            check_batches(x=x.shape[:-2], model=posterior.coefficients.shape[:-1])
        if not (self._warned or posterior.judged or in_transform()) and posterior.residual.numel():
            posterior.judged, stated = True, self.likelihood.fixed_noise is not None
            with torch.no_grad():
                self._warned = self._warn_of_misfit(posterior) or warn_of_unfitted(
                    posterior, stated
                )
        return posterior

    def _warn_of_misfit(self, posterior: Posterior) -> bool:
        """Warn if the readings contradict the prior, and say whether it did."""
        raise NotImplementedError

    def _evaluate(
        self, fn: Callable[[Probe], Iterable[Tensor]], x: Tensor | None, posterior: Posterior
    ) -> list[Tensor]:
        """`fn` at `x`, or over the whole field in a member's shape, a block at a time."""
        ensemble = posterior.ensemble
        if x is not None:
            probes = ensemble._at(x).split(posterior.scratch(x.shape[:-2]))
            return collect(probes, fn, x.shape[-2], ensemble._result_dtype(x))
        size = math.prod(ensemble.shape)
        probes = ensemble._node_blocks(posterior.scratch(on_nodes=True))
        results = collect(probes, fn, size, ensemble.dtype)
        return [ensemble._as_field(result) for result in results]

    def __repr__(self) -> str:
        likelihood, y = self.likelihood, self.train_targets
        facts = [f"sensors={y.shape[-1]}"]
        facts += [f"readings_batch={tuple(y.shape[:-1])}"] if y.dim() > 1 else []
        if likelihood.fixed_noise is None:
            facts.append(f"relative_noise={brief(likelihood.relative_noise)}")
        else:
            facts.append(f"noise={brief(likelihood.fixed_noise)}")
        return f"{type(self).__name__}({', '.join([*facts, *self._describe()])}, {self.ensemble!r})"

    def _describe(self) -> list[str]:
        return []


def ensemble_kernel(ensemble: Ensemble) -> EmpiricalEnsembleKernel:
    if isinstance(ensemble, MultilevelEnsemble):
        return MLMCKernel(ensemble)
    return EmpiricalEnsembleKernel(ensemble)


def brief(values: Tensor) -> str:
    """One number, or the range of several. NaN is left out."""
    if values.is_meta or values.isnan().all():
        return "?"
    low, high = (f"{float(end):.3g}" for end in values.detach()[~values.isnan()].aminmax())
    return low if low == high else f"{low} to {high}"


def _as_generator(generator: Any, seed: Any, device: torch.device) -> torch.Generator | None:
    if seed is not None and generator is not None:
        raise ValueError("Give either seed or generator, not both.")
    if seed is None and (generator is None or isinstance(generator, torch.Generator)):
        return generator
    seed = generator if seed is None else seed
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral):
        raise TypeError(f"Expected a whole number as seed or a torch.Generator, got {seed!r}.")
    return torch.Generator(device).manual_seed(int(seed))


def _each(noise: Tensor, x: Tensor) -> Tensor:
    return noise.expand(*noise.shape[:-1], x.shape[-2])
