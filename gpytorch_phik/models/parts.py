"""From a constructor's arguments to the three parts of a model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

from gpytorch.kernels import Kernel
from torch import Tensor

from ..ensemble import Ensemble, MultilevelEnsemble, source_of, wrap
from ..gp.covariances.base import Covariance
from ..io.reader.covariates import read_covariates
from ..kernels import EmpiricalEnsembleKernel, HybridKernel, LocalizedEnsembleKernel, MLMCKernel
from ..likelihoods import EnsembleLikelihood
from ..plugin.deferred import CovarianceOperator
from ..plugin.modules import as_batch
from .flags import with_flags
from .observations import Observations
from .point_covariates import covariates_of_sensors, looked_up
from .readings import (
    TrainingData,
    as_data,
    as_noise,
    as_noise_covariance,
    read_sensors,
    with_readings,
)


def plain_parts(
    x: Any,
    y: Any,
    ensemble: Ensemble,
    noise: Any,
    *,
    noise_covariance: Any = None,
    censored: Any = None,
    robust: bool = False,
    batch_shape: Sequence[int] = (),
) -> tuple[Observations, EnsembleLikelihood, EmpiricalEnsembleKernel]:
    """With the runs' own covariance, from the arguments of PhIKGP."""
    data = as_data(source_of(ensemble), x, y)
    likelihood = _likelihood(ensemble, data, noise, noise_covariance, batch_shape)
    observations = with_flags(source_of(likelihood.ensemble), data, censored, robust)
    return observations, likelihood, _ensemble_kernel(likelihood.ensemble)


def hybrid_parts(
    x: Any,
    y: Any,
    ensemble: Ensemble,
    noise: Any,
    *,
    censored: Any,
    robust: bool,
    covariates: Any,
    sensor_covariates: Any,
    noise_covariance: Any = None,
    correction: Kernel | None = None,
    localization: float | str | None = "auto",
    shaped: bool = False,
    offset: bool = True,
    rho: bool | None = None,
    batch_shape: Sequence[int] = (),
) -> tuple[Observations, EnsembleLikelihood, HybridKernel]:
    """With a hybrid's covariance, from the arguments of HybridGP."""
    sensors = read_sensors(source_of(ensemble), x)
    data = with_readings(source_of(ensemble), sensors, y, sensors.rows)
    likelihood = _likelihood(ensemble, data, noise, noise_covariance, batch_shape)
    ensemble, source = likelihood.ensemble, source_of(likelihood.ensemble)
    if isinstance(localization, str) and localization != "auto":
        raise ValueError(f"localization must be 'auto', a length or None, got {localization!r}.")
    at_sensors = looked_up(sensor_covariates, sensors.given)
    if at_sensors or covariates is not None:
        covariates = read_covariates(source, covariates, at_sensors)
    # Batch elements with sensors of their own each hold a copy of the kernel's settings.
    kernel_batch = as_batch(batch_shape) if data.x.dim() > 2 else ()
    kernel = HybridKernel(
        LocalizedEnsembleKernel(ensemble, batch_shape=kernel_batch)
        if localization == "auto"
        else _ensemble_kernel(ensemble),
        correction,
        localization=None if isinstance(localization, str) else localization,
        shaped=shaped,
        offset=offset,
        rho=covariates is not None if rho is None else rho,
        covariates=covariates,
        batch_shape=batch_shape,
    )
    observations = with_flags(source, data, censored, robust)
    values = covariates_of_sensors(source, covariates, at_sensors, sensors, data)
    return replace(observations, covariates=values), likelihood, kernel


def covariance_of(kernel: Kernel, x: Tensor) -> Covariance:
    """The covariance function of one of our kernels. `x` are inputs that it takes."""
    return cast(CovarianceOperator, kernel.forward(x, x)).covariance


def _likelihood(
    ensemble: Ensemble, data: TrainingData, noise: Any, covariance: Any, batch_shape: Sequence[int]
) -> EnsembleLikelihood:
    """Its ensemble is the model's: a function without points has been anchored at the sensors."""
    source = source_of(ensemble).anchored(data.read_x)
    return EnsembleLikelihood(
        wrap(source),
        as_noise(source, noise, data),
        noise_covariance=as_noise_covariance(source, covariance, data),
        batch_shape=batch_shape,
    )


def _ensemble_kernel(ensemble: Ensemble) -> EmpiricalEnsembleKernel:
    if isinstance(ensemble, MultilevelEnsemble):
        return MLMCKernel(ensemble)
    return EmpiricalEnsembleKernel(ensemble)
