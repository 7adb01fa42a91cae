"""A model that is also GPyTorch's `ExactGP`: it can be called, trained and given other data."""

import copy
from dataclasses import replace
from typing import Any, TypeVar

import torch
from gpytorch import settings
from gpytorch.kernels import Kernel
from gpytorch.models import ExactGP
from torch import Tensor

from .._tensors import outside_inference_mode
from ..ensemble import Ensemble
from ..gp.covariances.base import Covariance
from ..gp.observations.noise import Noise
from ..io.reader.matching import reordered
from ..io.reader.points import LabelledPositions, as_inputs
from ..labels.readings import appended, of_sensors, with_sensors
from ..likelihoods import EnsembleLikelihood
from ..means import EnsembleMean
from ..plugin.distribution import FieldNormal, predictive
from ..plugin.positions import Positions
from .base import Model
from .flags import with_flags
from .observations import Observations
from .point_covariates import covariates_of_sensors
from .readings import TrainingData, as_noise, read_sensors, with_readings
from .replaced_modules import checked_noise, checked_prior

_Self = TypeVar("_Self", bound="EnsembleGP")


class EnsembleGP(Model, ExactGP):
    """An ExactGP of EnsembleMean, an ensemble kernel and EnsembleLikelihood.

    It conditions directly, without GPyTorch's prediction strategy, so its results depend on no
    solver setting and follow every change to its data or hyperparameters.
    """

    def __init__(
        self, observations: Observations, likelihood: EnsembleLikelihood, kernel: Kernel
    ) -> None:
        for_exact_gp = observations.x, observations.y, likelihood
        super().__init__(observations, likelihood, kernel, *for_exact_gp)
        self.mean_module = EnsembleMean(likelihood.ensemble)

    def forward(self, x: Tensor) -> FieldNormal:
        mean, covariance = self.mean_module(x), self.covar_module(x)
        return FieldNormal(mean.expand(covariance.shape[:-1]), covariance)

    def __call__(self, x: Any) -> FieldNormal:
        """As any ExactGP: the prior in training mode, and in eval mode the posterior."""
        x = as_inputs(self._source, x, "x")
        if self._source.layout.warped:
            raise TypeError(
                "On a warped ensemble the field is not Gaussian, so there is no normal to return. "
                "Use predict() or sample(), or write an ExactGP of ensemble.transform(y)."
            )
        observations = self.observations
        if self.training and (observations.robust or observations.sides is not None):
            raise TypeError(
                "GPyTorch's marginal likelihood would take censored and faulty readings at face "
                "value. Use fit(), and call the model in eval mode."
            )
        if self.training and observations.covariates is not None:
            raise TypeError(
                "GPyTorch's marginal likelihood sees positions alone, and would miss the "
                "sensor_covariates. Use fit(), and call the model in eval mode."
            )
        if self.training or settings.prior_mode.on():
            normal = super().__call__(x)
        else:
            dtype = torch.promote_types(self.ensemble.dtype, x.dtype)
            normal = FieldNormal(*predictive(self._checked_posterior(x), x, dtype))
        normal.lazy_covariance_matrix.positions = Positions(x.detach().clone(), *self.train_inputs)
        return normal

    def _prior(self) -> Covariance:
        return checked_prior(self, EnsembleGP)

    def _noise(self) -> Noise:
        return checked_noise(self, self.observations.x)

    @outside_inference_mode()
    def set_train_data(
        self,
        inputs: Any = None,
        targets: Any = None,
        strict: bool = True,
        *,
        censored: Any = None,
        sensor_covariates: Any = None,
    ) -> None:
        """Replace the sensors, the readings or both. The hyperparameters stay as they are.

        Args:
            inputs: Sensors (..., N, d). None keeps the present ones.
            targets: Readings (..., N). None keeps the present ones.
            strict: As in GPyTorch: refuse another shape, dtype or device.
            censored: Flags for new readings, which a model with limits needs.
            sensor_covariates: Values at new sensors, which a model that has such values needs.

        Raises:
            ValueError: If the shapes or labels do not match each other or the noise.
            RuntimeError: If `strict` refuses the change.
        """
        inputs = inputs[0] if isinstance(inputs, tuple) and len(inputs) == 1 else inputs
        old, likelihood = self.observations, self.likelihood
        sensors = read_sensors(self._source, old.x if inputs is None else inputs)
        labels = old.labels if inputs is None else with_sensors(old.labels, sensors.rows)
        if targets is None:
            data = with_readings(
                self._source, sensors, reordered(old.y, old.labels, labels), labels
            )
        else:
            data = with_readings(self._source, sensors, targets, of_sensors(labels))
        if old.sides is not None and censored is None:
            if targets is not None:
                raise ValueError("The model has censored readings, so pass censored= as well.")
            censored = reordered(old.sides, old.labels, data.labels)
        if old.covariates is not None and inputs is not None and sensor_covariates is None:
            raise ValueError("The model has sensor_covariates, so pass those of the new sensors.")
        if inputs is None and sensor_covariates is None:
            new = replace(
                with_flags(self._source, data, censored, old.robust), covariates=old.covariates
            )
        else:
            new = self._observed(sensors, data, censored, sensor_covariates)
        self._check_shapes(new.x, new.y)
        super().set_train_data(new.x, new.y, strict=strict)
        if likelihood.fixed_noise is not None and not likelihood.by_variable:
            likelihood.fixed_noise = reordered(likelihood.fixed_noise, old.labels, new.labels)
        if likelihood.correlation is not None:
            rows = torch.arange(new.y.shape[-1], device=new.y.device)
            order = reordered(rows, old.labels, new.labels)
            likelihood.correlation = likelihood.correlation[..., order[:, None], order]
        self.observations, self._warned = new, False

    @outside_inference_mode()
    def get_fantasy_model(
        self: _Self,
        inputs: Any,
        targets: Any,
        *,
        noise: Any = None,
        censored: Any = None,
        sensor_covariates: Any = None,
    ) -> _Self:
        """A copy with further readings, the same hyperparameters and the same ensemble in memory.

        Args:
            inputs: The new sensors, (..., k, d).
            targets: Their readings, (..., k).
            noise: The variance of their errors, which are independent. It is needed if the model
                has one per sensor. With it, a noise that was learned is fixed at its present
                value, and counts as stated.
            censored: Flags for the new readings.
            sensor_covariates: The new sensors' own values, as for `predict`.

        Returns:
            A model of the same class with N + k readings. This one is unchanged.

        Raises:
            ValueError: If shapes do not match, or `noise` is needed and missing.
        """
        if isinstance(inputs, list | tuple) and len(inputs) == 1 and torch.is_tensor(inputs[0]):
            inputs = inputs[0]
        old, sensors = self.observations, read_sensors(self._source, inputs)
        data = with_readings(self._source, sensors, targets, with_sensors(old.labels, sensors.rows))
        new = self._observed(sensors, data, censored, sensor_covariates)
        if noise is not None and self.likelihood.fixed_noise is None:
            self._ready()  # the learned noise is about to be fixed
            old = self.observations
        # The memo has deepcopy share the observations, which may be in a graph, and not copy them.
        other = copy.deepcopy(self, {id(old): old})
        if noise is not None:
            other.likelihood = self._with_further_noise(noise, data, other.ensemble)
        elif self.likelihood.per_sensor:
            raise ValueError("The model has one noise for each sensor, so pass noise= as well.")
        other.observations = old.with_sensors(new, appended(old.labels, new.labels))
        return other

    def _observed(
        self, sensors: LabelledPositions, data: TrainingData, censored: Any, covariates: Any
    ) -> Observations:
        """Readings at new `sensors`, as this model takes them."""
        source, known = self._source, getattr(self.covar_module, "covariates", None)
        new = with_flags(source, data, censored, self.observations.robust)
        return replace(
            new, covariates=covariates_of_sensors(source, known, covariates, sensors, data)
        )

    def _with_further_noise(
        self, noise: Any, data: TrainingData, ensemble: Ensemble
    ) -> EnsembleLikelihood:
        """A likelihood with the present noise as a stated one, followed by that of `data`."""
        if self._source.layout.warped and self.likelihood.fixed_noise is None:
            raise ValueError(
                "The model learns its noise in the warp's units, so it cannot be joined with "
                "one in the field's. Give the model a noise too, or leave it out here."
            )
        new = EnsembleLikelihood(self.ensemble, as_noise(self._source, noise, data)).noise_at(
            data.x
        )
        both = self._noise().append(self.train_targets.shape[-1], new, data.y.shape[-1])
        likelihood = EnsembleLikelihood(ensemble, 0.0)
        likelihood.fixed_noise, likelihood.correlation = both.variances.detach(), both.correlation
        return likelihood.train(self.training)
