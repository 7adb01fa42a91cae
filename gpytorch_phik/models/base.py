"""What PhIKGP and HybridGP share: predicting and sampling, on top of their base classes."""

import numbers
from collections.abc import Callable
from typing import Any

import torch
from gpytorch import settings
from torch import Tensor

from .._derivatives import transformed
from .._tensors import broadcast
from ..gp.inference.paths import StandardNormals
from ..gp.inference.posterior import Posterior
from ..gp.observations.noise import LearnedNoise, Noise, StatedNoise
from ..gp.observations.readings import Readings
from ..io.estimate import Estimate
from ..io.reader.points import LabelledPositions, as_inputs, read_positions
from ..labels.readings import at_rows, batch_of
from ..plugin.distribution import FieldNormal, predictive
from ..plugin.positions import Positions
from .point_covariates import covariates_at
from .prediction import Prediction, as_prediction
from .reading_noise import read_noise, with_noise
from .storable import StorableGP
from .sums import SummingGP
from .updatable import UpdatableGP


class EnsembleGP(UpdatableGP, StorableGP, SummingGP):
    """An ExactGP of EnsembleMean, an ensemble kernel and EnsembleLikelihood.

    It conditions directly, without GPyTorch's prediction strategy, so its results depend on no
    solver setting and follow every change to its data or hyperparameters.
    """

    def __call__(self, x: Any) -> FieldNormal:
        """As any ExactGP: the prior in training mode, and in eval mode the posterior."""
        x = as_inputs(self._source, x, "x")
        if self._source.layout.warped:
            raise TypeError(
                "On a warped ensemble the field is not Gaussian, so there is no normal to return. "
                "Use predict() or sample(), or write an ExactGP of ensemble.transform(y)."
            )
        if self.training and (
            self.observation_model.robust or self.observation_model.sides is not None
        ):
            raise TypeError(
                "GPyTorch's marginal likelihood would take censored and faulty readings at face "
                "value. Use fit(), and call the model in eval mode."
            )
        if self.training and self.sensor_covariates is not None:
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

    def predict(
        self, x: Any = None, *, noise: Any = False, sensor_covariates: Any = None
    ) -> Prediction:
        """The posterior mean and standard deviation of the field, or of a new reading of it.

        It works in either mode and carries no gradient; for gradients call the model in eval mode.

        Args:
            x: Positions (..., n, d) or a table of them. None stands for every node.
            noise: True adds the model's noise, for an interval that a new reading should fall in.
                Or variances of your own, in the field's units: a scalar, one for each point, the
                name of a column of `x`, or for a stack a dict by variable.
            sensor_covariates: By name, the points' own values (n,) of a hybrid's covariates, or
                the name of a column of `x`. One that is left out is read from its field.

        Returns:
            A Prediction of shape (..., n), or (..., *member's shape) without `x`.

        Raises:
            OutOfDomainError: If a position lies outside the ensemble's domain.
            ValueError: If `noise` is True and the model has one for each sensor, or a covariate
                has neither a field nor values.
            MemoryError: If the result would pass the size limit.
        """
        points, covariates = self._points(x, sensor_covariates)
        x, layout = None if points is None else points.x, self._source.layout
        if any(
            map(transformed, [*self.train_inputs, self.train_targets, *([] if x is None else [x])])
        ):
            raise RuntimeError("predict() carries no derivative. Use model.eval()(x).mean instead.")
        x, rows = (None, None) if points is None else (points.x.detach(), points.rows)
        batch = batch_of(self._labels)
        with torch.no_grad():
            self._source.check_unchanged()
            added = read_noise(noise, points, batch, self.likelihood, layout, self._reading_noise)
            posterior = self._checked_posterior(x)
            moments = with_noise(
                *posterior.source.predict(posterior, x, covariates), added, layout, x
            )
        return as_prediction(Estimate.of(*moments, layout, x, batch, rows))

    def _points(
        self, x: Any, sensor_covariates: Any, any_time: bool = False
    ) -> tuple[LabelledPositions | None, Tensor | None]:
        """The points that a user asks about, or None for the nodes, and their own covariates."""
        points = None if x is None else read_positions(self._source, x, "x", any_time)
        labels = at_rows(batch_of(self._labels), points.rows if points else None)
        covariates = self._covariates()
        return points, covariates_at(self._source, covariates, sensor_covariates, points, labels)

    def _reading_noise(self) -> Noise:
        """The noise of a new reading, (..., 1) or for each variable (..., V)."""
        kind = LearnedNoise if self.likelihood.fixed_noise is None else StatedNoise
        return kind(self.likelihood.noise)

    def sample(
        self,
        n: int = 1,
        x: Any = None,
        *,
        generator: torch.Generator | int | None = None,
        seed: int | None = None,
        sensor_covariates: Any = None,
    ) -> Tensor:
        """Samples of the field from the posterior.

        For PhIKGP each costs O(PM), and for HybridGP about as much as a prediction.

        Args:
            n: How many.
            x: Positions (..., k, d) or a table of them. None stands for every node.
            generator: A torch.Generator, or a whole number as for `seed`.
            seed: Repeats the draw, and leaves torch's own generator alone.
            sensor_covariates: As for `predict`.

        Returns:
            A tensor (n, ..., k), or (n, ..., *member's shape) without `x`.

        Raises:
            ValueError: If `n` is below 1 or not whole, or both `seed` and `generator` are given.
            OutOfDomainError: If a position lies outside the ensemble's domain.
        """
        check_count(n)
        points, covariates = self._points(x, sensor_covariates)
        x = None if points is None else points.x
        device = self.ensemble.device
        stream = as_generator(generator, seed, device)
        with torch.no_grad():
            self._source.check_unchanged()
            posterior = self._checked_posterior(x)
            batches = (part.shape[:-2] for part in (x, covariates) if part is not None)
            batch = broadcast(posterior.mean_shape, *batches)
            normal = StandardNormals(batch, n, device, stream)
            return self.ensemble.untransform(
                posterior.draw(x, normal, covariates).movedim(len(batch), 0), x
            )


def posterior_of(model: EnsembleGP, *, warn: bool = False) -> Posterior:
    """The model's present posterior, with or without a warning if the readings do not fit."""
    return model._checked_posterior() if warn else model._posterior()


def readings_of(model: EnsembleGP) -> Readings:
    """The readings that count, with any limits as they were given."""
    return model._gathered(*model._readings())


def fault_search(model: EnsembleGP) -> Callable[..., Tensor]:
    """What gives the readings (..., N) that the model discounts now, or that look faulty to it."""
    search, discounted = model._fault_search(), model.discounted
    return lambda *elements: discounted | search(*elements)


def check_count(n: Any) -> None:
    if not isinstance(n, numbers.Integral) or n < 1:
        raise ValueError(f"n must be a whole number of samples, at least 1, got {n!r}.")


def as_generator(generator: Any, seed: Any, device: torch.device) -> torch.Generator | None:
    if seed is not None and generator is not None:
        raise ValueError("Give either seed or generator, not both.")
    if seed is None and (generator is None or isinstance(generator, torch.Generator)):
        return generator
    seed = generator if seed is None else seed
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral):
        raise TypeError(f"Expected a whole number as seed or a torch.Generator, got {seed!r}.")
    return torch.Generator(device).manual_seed(int(seed))
