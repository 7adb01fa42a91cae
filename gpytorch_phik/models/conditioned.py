"""From a model's readings and modules to its posterior."""

import weakref
from collections.abc import Callable
from typing import Any

import torch
from gpytorch.kernels import Kernel
from gpytorch.models import ExactGP
from torch import Tensor
from torch.nn import Module

from .._derivatives import in_transform
from .._private_api import break_cycle
from .._tensors import brief, work_dtype
from ..compat.states import upgrade_model_state
from ..ensemble import Ensemble, source_of
from ..errors import warn
from ..gp.covariances.base import Covariance
from ..gp.covariances.drift import Covariates
from ..gp.diagnostics.faults import find_faults
from ..gp.diagnostics.misfit import warn_of_unfitted
from ..gp.inference.conditioning import condition
from ..gp.inference.posterior import Conditioning, Posterior
from ..gp.observations.noise import Noise
from ..gp.observations.readings import Readings
from ..labels import Labels
from ..likelihoods import EnsembleLikelihood
from ..means import EnsembleMean
from ..plugin.cache import PosteriorCache
from ..plugin.distribution import FieldNormal
from ..plugin.modules import take_saved_powers
from ..sources import Source
from ..sources.marks import impossible_readings
from .observation_model import ObservationModel
from .readings import (
    TrainingData,
    check_batches,
    check_noise,
)
from .replaced_modules import checked_noise, checked_prior

_JUDGED: "weakref.WeakSet[Posterior]" = weakref.WeakSet()  # already checked for a misfit


class ConditionedGP(ExactGP):
    """Holds the readings and the modules, and keeps their posterior up to date."""

    likelihood: EnsembleLikelihood
    train_inputs: tuple[Tensor]
    sensor_covariates: Tensor | None  # (..., N, K); see `EnsembleAtPoints.knowing`

    def __init__(
        self,
        data: TrainingData,
        likelihood: EnsembleLikelihood,
        kernel: Kernel,
        censored: Any,
        robust: bool,
    ) -> None:
        x, y = data.x, data.y
        super().__init__(x, y, likelihood)
        self._relabel(data.labels)
        break_cycle(self)
        self.mean_module = EnsembleMean(likelihood.ensemble)
        self.covar_module = kernel
        self.observation_model = ObservationModel(self._source, data, censored, robust)
        self.register_buffer("sensor_covariates", None, persistent=False)
        self._posteriors = PosteriorCache()
        self._warned = False
        self._check_data(x, y)

    def _relabel(self, labels: Labels | None) -> None:
        self._labels = self.likelihood.labels = labels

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
            check_noise(likelihood.noise_at(x).variances, x, y)

    @property
    def ensemble(self) -> Ensemble:
        return self.likelihood.ensemble

    @property
    def _source(self) -> Source:
        return source_of(self.ensemble)

    @property
    def discounted(self) -> Tensor:
        """(..., N): true for the readings that `fit` left out as faulty, with `robust=True`."""
        flags = self.observation_model.discounted
        return torch.zeros_like(self.train_targets).bool() if flags is None else flags.clone()

    def forward(self, x: Tensor) -> FieldNormal:
        mean, covariance = self.mean_module(x), self.covar_module(x)
        return FieldNormal(mean.expand(covariance.shape[:-1]), covariance)

    def _data(self) -> TrainingData:
        return TrainingData(self.train_inputs[0], self.train_targets, self._labels)

    def _hyperparameters(self) -> dict[str, Module]:
        """The module that holds each of our own hyperparameters."""
        return {"relative_noise": self.likelihood} if self.likelihood.fixed_noise is None else {}

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Any:
        """Positions far from their origin, such as dates, stay in float64 through a cast."""
        x = self.train_inputs[0]
        super()._apply(fn)
        cast = self.train_inputs[0]
        if cast.dtype == torch.float32 != x.dtype and x.numel():
            x = x.to(cast.device, work_dtype(cast.device))
            extent = x.amax(-2, keepdim=True) - x.amin(-2, keepdim=True)
            layout = self._source.layout
            if layout.has_nodes and not layout.names:
                extent = layout.variables[0].nodal.extent
            if ((cast - x).abs() > 1e-6 * extent).any():
                self.train_inputs = (x,)
        return self

    def _load_from_state_dict(self, state_dict: dict, prefix: str, *args: Any) -> None:
        upgrade_model_state(state_dict, prefix)
        take_saved_powers(self, self.ensemble, state_dict, f"{prefix}likelihood.")
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _prior(self) -> Covariance:
        return checked_prior(self, ConditionedGP)

    def _noise(self, x: Tensor) -> Noise:
        return checked_noise(self, x)

    def _readings(self, *, every: bool = False) -> tuple[Tensor, Tensor, Noise]:
        """The sensors, readings and noise in the prior's units; see `ObservationModel.gaussian`."""
        x, y = self.train_inputs[0], self.train_targets
        self._check_data(x, y)
        return x, *self.observation_model.gaussian(
            self._source.layout, x, y, self._noise(x), every=every
        )

    def _covariates(self) -> Covariates | None:
        """The covariates of the model's kernel."""
        return getattr(self.covar_module, "covariates", None)

    def _gathered(self, x: Tensor, y: Tensor, noise: Noise) -> Readings:
        """What `_readings` gives, as conditioning sees it."""
        return Readings.of(self._source, x, y, noise, covariates=self.sensor_covariates)

    def _posterior(self) -> Posterior:
        """The posterior under the present readings and hyperparameters."""
        return self._posteriors.get(
            self._prior(),
            *self._readings(),
            make=self._conditioning(),
            covariates=self.sensor_covariates,
        )

    @torch.no_grad()
    def _fault_search(self) -> Callable[..., Tensor]:
        """What finds the readings (..., N) that look faulty under the present hyperparameters.

        It may be told which elements (...) of the batch matter, and can then skip the others.
        """
        x, y, noise = self._readings(every=True)
        impossible = impossible_readings(self._source, x, self.train_targets)
        readings = self._gathered(x, torch.where(impossible, torch.nan, y), noise)
        prior, make = self._prior().detached(), self._conditioning()

        def faults(elements: Tensor | None = None) -> Tensor:
            shared = readings.sensors.x.dim() == 2 and not (prior.batch_shape or noise.batch_shape)
            if elements is None or not (shared and elements.dim()):
                return impossible | find_faults(prior, readings, make)
            residual, faulty = readings.residual[elements], impossible.clone()
            chosen = readings._replace(residual=residual, batch_shape=residual.shape[:-1])
            faulty[elements] |= find_faults(prior, chosen.without(residual.isnan()), make)
            return faulty

        return faults

    def _discount(self) -> bool:
        """Leave out the faulty readings, if the model is robust. Says whether that is a change."""
        before = self.observation_model.discounted
        if before is None:
            return False
        self.observation_model.discounted = self._fault_search()()
        self.observation_model.screened = True
        return bool((self.observation_model.discounted != before).any())

    def _conditioning(self) -> Conditioning:
        return condition

    def _checked_posterior(self, x: Tensor | None = None) -> Posterior:
        """`_posterior` for a prediction at `x`, with one warning if the readings do not fit."""
        posterior = self._posterior()
        if x is not None:
            check_batches(x=x.shape[:-2], model=posterior.mean_shape)
        residual = posterior.readings.residual
        if self._warned or posterior in _JUDGED or in_transform():
            return posterior
        _JUDGED.add(posterior)
        if (
            self.observation_model.robust
            and not self.observation_model.screened
            and residual.numel()
        ):
            warn("With robust=True it is fit() that finds the faulty readings. For now, all count.")
        if residual.numel():
            with torch.no_grad():
                self._warned = self._warn_of_misfit(posterior) or warn_of_unfitted(posterior)
        return posterior

    def _warn_of_misfit(self, posterior: Posterior) -> bool:
        """Warn if the readings contradict the prior, and say whether it did."""
        raise NotImplementedError

    def __repr__(self) -> str:
        likelihood, y = self.likelihood, self.train_targets
        facts = [f"sensors={y.shape[-1]}"]
        facts += [f"readings_batch={tuple(y.shape[:-1])}"] if y.dim() > 1 else []
        if likelihood.fixed_noise is None:
            facts.append(f"relative_noise={brief(likelihood.relative_noise)}")
        else:
            facts.append(f"noise={brief(likelihood.fixed_noise)}")
        facts += ["correlated"] * (
            likelihood.correlation is not None
        ) + self.observation_model.describe()
        return f"{type(self).__name__}({', '.join([*facts, *self._describe()])}, {self.ensemble!r})"

    def _describe(self) -> list[str]:
        return []
