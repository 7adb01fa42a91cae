"""Giving a model other readings, or further ones."""

import copy
from typing import Any, TypeVar

import torch

from .._tensors import join, outside_inference_mode
from ..io.reader.matching import reordered
from ..labels.readings import appended, of_sensors, with_sensors
from ..likelihoods import EnsembleLikelihood
from ..sources.at_points import joined_covariates
from .conditioned import ConditionedGP
from .observation_model import ObservationModel
from .point_covariates import covariates_of_sensors
from .readings import (
    as_noise,
    read_sensors,
    with_readings,
)

_Model = TypeVar("_Model", bound="UpdatableGP")


class UpdatableGP(ConditionedGP):
    """GPyTorch's two ways to change the data, with labels, noise and limits kept in step."""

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
        """Replace the sensors, the readings or both. A robust model then needs another `fit`.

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
        labels, sides, likelihood = self._labels, self.observation_model.sides, self.likelihood
        sensors = read_sensors(self._source, self.train_inputs[0] if inputs is None else inputs)
        if inputs is not None:
            labels = with_sensors(labels, sensors.rows)
        x, y, labels, *_ = data = with_readings(
            self._source,
            sensors,
            reordered(self.train_targets, self._labels, labels) if targets is None else targets,
            labels if targets is None else of_sensors(labels),
        )
        if sides is not None and censored is None:
            if targets is not None:
                raise ValueError("The model has censored readings, so pass censored= as well.")
            censored = reordered(sides, self._labels, labels)
        observation_model = ObservationModel(
            self._source, data, censored, self.observation_model.robust
        )
        covariates = self.sensor_covariates
        if covariates is not None and inputs is not None and sensor_covariates is None:
            raise ValueError("The model has sensor_covariates, so pass those of the new sensors.")
        if inputs is not None or sensor_covariates is not None:
            covariates = covariates_of_sensors(
                self._source, self._covariates(), sensor_covariates, sensors, data
            )
        self._check_data(x, y)
        super().set_train_data(x, y, strict=strict)
        if likelihood.fixed_noise is not None and not likelihood.by_variable:
            likelihood.fixed_noise = reordered(likelihood.fixed_noise, self._labels, labels)
        if likelihood.correlation is not None:
            order = reordered(torch.arange(y.shape[-1], device=y.device), self._labels, labels)
            likelihood.correlation = likelihood.correlation[..., order[:, None], order]
        self._relabel(labels)
        self.observation_model, self.sensor_covariates = observation_model, covariates
        self._warned = False

    @outside_inference_mode()
    def get_fantasy_model(
        self: _Model,
        inputs: Any,
        targets: Any,
        *,
        noise: Any = None,
        censored: Any = None,
        sensor_covariates: Any = None,
    ) -> _Model:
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
        layout = self._source.layout
        sensors = read_sensors(self._source, inputs)
        labels = with_sensors(self._labels, sensors.rows)
        x, y, labels, *_ = data = with_readings(self._source, sensors, targets, labels)
        old_x, old_y, *_ = old = self._data()
        covariates = covariates_of_sensors(
            self._source, self._covariates(), sensor_covariates, sensors, data
        )
        other = copy.deepcopy(self, {id(old_x): old_x, id(old_y): old_y})
        other.sensor_covariates = joined_covariates(
            [(old_x, self.sensor_covariates), (x, covariates)]
        )
        other.observation_model = self.observation_model.appended(self._source, old, data, censored)
        if noise is not None:
            if layout.warped and self.likelihood.fixed_noise is None:
                raise ValueError(
                    "The model learns its noise in the warp's units, so it cannot be joined with "
                    "one in the field's. Give the model a noise too, or leave it out here."
                )
            new = EnsembleLikelihood(self.ensemble, as_noise(self._source, noise, data)).noise_at(x)
            both = self._noise(old_x).append(old_y.shape[-1], new, y.shape[-1])
            other.likelihood = EnsembleLikelihood(other.ensemble, 0.0)
            other.likelihood.fixed_noise = both.variances.detach()
            other.likelihood.correlation = both.correlation
            other.likelihood.train(self.training)
        elif self.likelihood.per_sensor:
            raise ValueError("The model has one noise for each sensor, so pass noise= as well.")
        other.train_inputs = (join(old_x, x, event_dims=2),)
        other.train_targets = join(old_y, y, event_dims=1)
        other._relabel(appended(self._labels, labels))
        return other
