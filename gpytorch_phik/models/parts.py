"""The modules that the ready-made models are built from."""

from collections.abc import Sequence
from typing import Any

from ..ensemble import Ensemble, MultilevelEnsemble, source_of
from ..kernels import EmpiricalEnsembleKernel, MLMCKernel
from ..likelihoods import EnsembleLikelihood
from .readings import (
    TrainingData,
    as_noise,
    as_noise_covariance,
)


def as_likelihood(
    ensemble: Ensemble, data: TrainingData, noise: Any, covariance: Any, batch_shape: Sequence[int]
) -> EnsembleLikelihood:
    return EnsembleLikelihood(
        ensemble,
        as_noise(source_of(ensemble), noise, data),
        noise_covariance=as_noise_covariance(source_of(ensemble), covariance, data),
        batch_shape=batch_shape,
    )


def ensemble_kernel(ensemble: Ensemble) -> EmpiricalEnsembleKernel:
    if isinstance(ensemble, MultilevelEnsemble):
        return MLMCKernel(ensemble)
    return EmpiricalEnsembleKernel(ensemble)
