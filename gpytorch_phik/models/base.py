"""What every ready-made model does with its posterior: keep it, answer from it, and save it."""

import os
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import gpytorch
import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn import Module

from .._derivatives import apart_from_transforms, in_transform, transformed
from .._limits import check_size
from .._private_api import break_cycle
from .._progress import showing
from .._tensors import brief, broadcast, outside_inference_mode
from ..compat.states import upgrade_model_state
from ..ensemble import Ensemble, source_of
from ..gp.covariances.base import Covariance
from ..gp.diagnostics.faults import FaultSearch, deferred_search
from ..gp.diagnostics.misfit import warn_of_unfitted
from ..gp.diagnostics.worst import worst_reading
from ..gp.inference.conditioning import condition
from ..gp.inference.paths import StandardNormals
from ..gp.inference.posterior import Conditioning, Posterior
from ..gp.observations.noise import LearnedNoise, Noise, StatedNoise
from ..gp.observations.readings import Readings
from ..io.archive.container import decoding, read_archive, write_archive
from ..io.estimate import Estimate
from ..io.reader.points import LabelledPositions, read_positions
from ..labels.readings import at_rows, batch_of
from ..likelihoods import EnsembleLikelihood
from ..plugin.cache import Gathering, PosteriorCache
from ..plugin.modules import take_saved_powers
from ..sources import Source
from ..sources.marks import impossible_readings
from . import saving
from .observations import Observations
from .parts import covariance_of
from .point_covariates import covariates_at
from .prediction import Prediction, as_prediction
from .reading_noise import read_noise, with_noise
from .readings import check_batches, check_noise
from .sampling import as_generator, check_count
from .saved_correction import module_options
from .sums import weighted_sum
from .times import Times
from .untouched import Start, undone_on_failure

_Self = TypeVar("_Self", bound="Model")
_JUDGED: "weakref.WeakSet[Posterior]" = weakref.WeakSet()  # already checked for a misfit


class Model(gpytorch.Module):
    """`observations`, a `likelihood` for their noise and a `covar_module` for the prior.

    Every answer comes from `_posterior`, which is `_conditioning` of the `_prior` and the readings.
    A new model gives `fit`, and overrides whichever of those differs. To be saved, it names itself
    in `_content` and gives `_saved` and `_restore`.

    Its constructor ends with `_await_fit`, and the model then fits itself at its first question.

    `for_base` are the arguments of any further base class, such as `ExactGP`.
    """

    likelihood: EnsembleLikelihood
    _gather: Gathering = staticmethod(Readings.of)

    def __init__(
        self,
        observations: Observations,
        likelihood: EnsembleLikelihood,
        kernel: Kernel,
        *for_base: Any,
    ) -> None:
        self._observations = observations  # before ExactGP assigns its training data
        super().__init__(*for_base)
        break_cycle(self)
        self.likelihood, self.covar_module = likelihood, kernel
        self.observations = observations
        self._cache, self._warned = PosteriorCache(), False
        self._start: Start | None = None  # None unless the model is still to fit itself
        self._check_shapes(observations.x, observations.y)

    # The data

    @property
    def observations(self) -> Observations:
        return self._observations

    @observations.setter
    def observations(self, observations: Observations) -> None:
        self._observations, self.likelihood.labels = observations, observations.labels

    @property
    def train_inputs(self) -> tuple[Tensor]:
        """The sensors (..., N, d), in a tuple as in GPyTorch."""
        return (self._observations.x,)

    @train_inputs.setter
    def train_inputs(self, inputs: tuple[Tensor]) -> None:
        self._observations = replace(self._observations, x=inputs[0])

    @property
    def train_targets(self) -> Tensor:
        """The readings, (..., N)."""
        return self._observations.y

    @train_targets.setter
    def train_targets(self, y: Tensor) -> None:
        self._observations = replace(self._observations, y=y)

    @property
    def discounted(self) -> Tensor:
        """(..., N): true for the readings that are left out as faulty, with `robust=True`."""
        self._ready()
        flags = self.observations.discounted
        return torch.zeros_like(self.train_targets).bool() if flags is None else flags.clone()

    @property
    def ensemble(self) -> Ensemble:
        return self.likelihood.ensemble

    @property
    def _source(self) -> Source:
        return source_of(self.ensemble)

    def _check_shapes(self, x: Tensor, y: Tensor) -> None:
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

    # From the data to the posterior

    def _posterior(self) -> Posterior:
        """That of the present readings and hyperparameters. It is kept until they change."""
        return self._cache.get(
            self._prior(),
            *self._gaussian(),
            make=self._conditioning(),
            covariates=self.observations.covariates,
            gather=self._gather,
        )

    def _prior(self) -> Covariance:
        return covariance_of(self.covar_module, self.observations.x)

    def _noise(self) -> Noise:
        return self.likelihood.noise_at(self.observations.x)

    def _conditioning(self) -> Conditioning:
        return condition

    def _gaussian(self, *, every: bool = False) -> tuple[Tensor, Tensor, Noise]:
        """The sensors, readings and noise in the prior's units; see `Observations.gaussian`."""
        observations = self.observations
        self._check_shapes(observations.x, observations.y)
        y, noise = observations.gaussian(self._source.layout, self._noise(), every=every)
        return observations.x, y, noise

    def _readings(self, *, every: bool = False) -> Readings:
        """The same as conditioning takes them, with any limits as they were given."""
        gaussian = self._gaussian(every=every)
        return self._gather(self._source, *gaussian, None, self.observations.covariates)

    def _checked_posterior(
        self, x: Tensor | None = None, times: np.ndarray | None = None
    ) -> Posterior:
        """`_posterior` for an answer at `x` and `times`. It warns once of a misfit."""
        self._ready()
        posterior, observations = self._posterior(), self.observations
        if x is not None:
            check_batches(x=x.shape[:-2], model=posterior.mean_shape)
        if not (self._warned or posterior in _JUDGED or in_transform()) and observations.y.numel():
            _JUDGED.add(posterior)
            with torch.no_grad():
                self._warned = self._warn_of_misfit(posterior)
        return posterior if times is None else self._during(posterior, times)

    def _warn_of_misfit(self, posterior: Posterior) -> bool:
        """Warn if the readings contradict the prior, and say whether they do."""
        return warn_of_unfitted(posterior)

    # The answers

    @torch.no_grad()
    def predict(
        self, x: Any = None, *, times: Any = None, noise: Any = False, sensor_covariates: Any = None
    ) -> Prediction:
        """The posterior mean and standard deviation of the field, or of a new reading of it.

        It carries no gradient. For gradients, call a PhIKGP or a HybridGP in eval mode.

        Args:
            x: Positions (..., n, d) or a table of them. None stands for every node. A StationGP's
                are the same at all times, and so have no batch.
            times: For a StationGP: indices, labels such as dates, a slice or a mask. None stands
                for all. A single index or label drops the dimension of the times.
            noise: True adds the model's noise, for an interval that a new reading should fall in.
                A StationGP adds that time's, and a new site's unknown offset. Or variances of your
                own, in the field's units: a scalar, one for each point, the name of a column of
                `x`, or for a stack a dict by variable.
            sensor_covariates: By name, the points' own values (n,) of the model's covariates, or
                the name of a column of `x`. One that is left out is read from its field.

        Returns:
            A Prediction of shape (..., n), or (..., *member's shape) without `x`. The batch of a
            StationGP is its times. Maps are lazy if Dask backs the ensemble or the background.

        Raises:
            OutOfDomainError: If a position lies outside the ensemble's domain.
            ValueError: If `noise` is True and the model has one for each sensor, a covariate has
                neither a field nor values, or a time is not in the record.
            MemoryError: If the result would pass the size limit.
        """
        points, covariates = self._points(x, sensor_covariates)
        inputs = [*self.train_inputs, self.train_targets, *([points.x] if points else [])]
        if any(map(transformed, inputs)):
            raise RuntimeError("predict() carries no derivative. Use model.eval()(x).mean instead.")
        x, rows = (None, None) if points is None else (points.x.detach(), points.rows)
        asked, layout = self._times(times), self._source.layout
        self._source.check_unchanged()
        self._ready()
        own_noise = partial(self._reading_noise, asked.index)
        added = read_noise(noise, points, asked.labels, self.likelihood, layout, own_noise)
        mean, stddev = map(asked.arranged, self._moments(x, covariates, asked.distinct))
        moments = with_noise(mean, stddev, added, layout, x)
        return as_prediction(Estimate.of(*moments, layout, x, asked.labels, rows))

    @torch.no_grad()
    def sample(
        self,
        n: int = 1,
        x: Any = None,
        *,
        times: Any = None,
        generator: torch.Generator | int | None = None,
        seed: int | None = None,
        sensor_covariates: Any = None,
    ) -> Tensor:
        """Samples of the field from the posterior.

        For PhIKGP each costs O(PM), and otherwise about as much as a prediction. The times of one
        sample of a StationGP share its lasting error.

        Args:
            n: How many.
            x, times, sensor_covariates: As for `predict`.
            generator: A torch.Generator, or a whole number as for `seed`.
            seed: Repeats the draw, and leaves torch's own generator alone.

        Returns:
            A tensor (n, *shape), for the shape of the prediction.

        Raises:
            ValueError: If `n` is below 1 or not whole, or both `seed` and `generator` are given.
            OutOfDomainError: If a position lies outside the ensemble's domain.
        """
        check_count(n)
        points, covariates = self._points(x, sensor_covariates)
        x, asked = None if points is None else points.x, self._times(times)
        stream = as_generator(generator, seed, self.ensemble.device)
        self._source.check_unchanged()
        posterior = self._checked_posterior(x, asked.distinct)
        batches = (part.shape[:-2] for part in (x, covariates) if part is not None)
        batch = broadcast(posterior.mean_shape, *batches)
        count = sum(self._source.layout.sizes) if x is None else x.shape[-2]
        drawn = count + 2 * (posterior.readings.size + self._source.rank)  # with the prior's draws
        check_size(
            (n, *batch, drawn), f"{n:,} samples", "Ask for fewer, or at fewer points or times."
        )
        normal = StandardNormals(batch, n, self.ensemble.device, stream)
        draws = posterior.draw(x, normal, covariates).movedim(len(batch), 0)
        return self.ensemble.untransform(asked.arranged(draws, dim=1), x)

    @torch.no_grad()
    def weighted_sum(self, weights: Any, *, times: Any = None) -> Prediction:
        """The posterior of sum(weights * field), over the nodes and in the field's own units.

        The mean is exact. So is the standard deviation without a warp, for PhIKGP and for weights
        on up to 16,384 nodes. Otherwise it is within 2%, and the same on every call. Under a warp,
        the quantiles are those of samples. The result carries no gradient.

        Args:
            weights: One sum's, in a member's shape. Or those of K sums: (K, *shape), or a dense or
                sparse matrix (K, P). A DataArray is matched by its labels. On masked nodes they
                must be zero, or NaN if they are dense.
            times: As for `predict`.

        Returns:
            A Prediction of shape (...) for one sum, and (..., K) for several.

        Raises:
            ValueError: If the weights have another shape, are not finite or lie on masked nodes,
                if the ensemble has no nodes, or if a sum spans too many sensors.
            NotImplementedError: If the ensemble is Dask-backed.
        """
        asked = self._times(times)
        return weighted_sum(self._checked_posterior(None, asked.distinct), weights, asked)

    def _points(
        self, x: Any, sensor_covariates: Any, any_time: bool = False
    ) -> tuple[LabelledPositions | None, Tensor | None]:
        """The points that a user asks about, or None for the nodes, and their own covariates."""
        points = None if x is None else read_positions(self._source, x, "x", any_time)
        labels = at_rows(batch_of(self.observations.labels), points.rows if points else None)
        covariates = getattr(self.covar_module, "covariates", None)
        return points, covariates_at(self._source, covariates, sensor_covariates, points, labels)

    def _times(self, times: Any) -> Times:
        """The `times` that a user asks about. Only a model that overrides this has any."""
        if times is not None:
            raise TypeError(f"times are for a StationGP, got a {type(self).__name__}.")
        return Times(batch_of(self.observations.labels))

    def _during(self, posterior: Posterior, times: np.ndarray) -> Posterior:
        """The `posterior` at some of those times."""
        raise NotImplementedError

    def _moments(
        self, x: Tensor | None, covariates: Tensor | None, times: np.ndarray | None
    ) -> tuple[Any, Any]:
        """The mean and the standard deviation at `x` or on the nodes, in the prior's units."""
        return self._source.predict(self._checked_posterior(x, times), x, covariates)

    def _reading_noise(self, times: np.ndarray | None) -> Noise:
        """The noise of a new reading, (..., 1) or for each variable (..., V)."""
        kind = LearnedNoise if self.likelihood.fixed_noise is None else StatedNoise
        return kind(self.likelihood.noise)

    # Fitting, and what `internals.py` hands to other layers

    def fit(self: _Self, *, progress: bool = True) -> _Self:
        """Learn the hyperparameters, and return the model in eval mode."""
        raise NotImplementedError

    def _await_fit(self) -> None:
        """Fit at the next question, unless a hyperparameter is set, trained or loaded before it."""
        self._start = Start.of(self, self.ensemble)

    def _ready(self) -> None:
        """Before an answer: fit a model that is still as it was built, and find any faults."""
        observations, start = self.observations, self._start
        unfitted = start is not None and start.holds_for(self, self.ensemble)
        unscreened = observations.robust and not observations.screened
        if not (unscreened or (unfitted and self._learns())):
            return
        if transformed(observations.x) or transformed(observations.y):
            raise RuntimeError(
                "The model would have to fit itself to these readings, and a fit has no "
                "derivative. Load a fitted model's state_dict into it first, or use PhIKGP with a "
                "stated noise."
            )

        def fit() -> None:
            with self._fitting(), torch.no_grad():
                self.fit() if unfitted else self._discount()

        modes = {module: module.training for module in self.modules()}
        apart_from_transforms(fit)
        for module, training in modes.items():
            module.training = training
        if unfitted and observations.y.isnan().all():  # the first readings will need a fit too
            self._await_fit()

    def _learns(self) -> bool:
        """Whether `fit` has anything to do, beyond finding faults."""
        return True

    @contextmanager
    def _fitting(self, progress: bool = True) -> Iterator[None]:
        """The context of a `fit`. One that fails or is interrupted leaves the model as it was."""
        with undone_on_failure(self, self.ensemble), showing(progress), outside_inference_mode():
            self._start = None
            yield
            self.eval()

    def _hyperparameters(self) -> dict[str, Module]:
        """The module that holds each of our own hyperparameters."""
        return {"relative_noise": self.likelihood} if self.likelihood.fixed_noise is None else {}

    def _discount(self) -> bool:
        """Leave out the faulty readings, if the model is robust. Says whether that is a change."""
        if (before := self.observations.discounted) is None:
            return False
        faults = self._fault_search()(None)
        self.observations = self.observations.with_faults(faults)
        return bool((faults != before).any())

    @torch.no_grad()
    def _fault_search(self) -> FaultSearch:
        """What finds the readings that look faulty under the present hyperparameters."""
        x, y, noise = self._gaussian(every=True)
        impossible = impossible_readings(self._source, x, self.train_targets)
        y, covariates = torch.where(impossible, torch.nan, y), self.observations.covariates
        readings = self._gather(self._source, x, y, noise, None, covariates)
        return deferred_search(self._prior().detached(), readings, self._conditioning(), impossible)

    def _worst_reading(self, errors: Tensor | None) -> Tensor | None:
        """`worst_reading`, for a model that can name one."""
        return worst_reading(self._posterior(), errors)

    def _for_selection(self, x: Tensor) -> tuple[Posterior, Tensor | float]:
        """The posterior that new sensors are chosen by, and what adds to their noise at `x`."""
        return self._posterior(), 0.0

    # Files, states and casts

    def save(self, path: str | os.PathLike) -> None:
        """Write the model with its ensemble, readings and any background.

        If that fails, an old file stays.

        Raises:
            TypeError: If the model or its ensemble holds code, as a subclass or a function does.
            NotImplementedError: If Dask backs the ensemble or the background.
            OSError: If the file cannot be written.
        """
        content = saving.content_of(type(self))
        data = saving.encode_ensemble(self.ensemble)
        self._prior()  # refuses a mean, or a kernel of other runs
        saving.check_classes(self)
        self._ready()
        data |= saving.encode(self.observations, self.likelihood)
        fields, kept = self._saved()
        hyperparameters = saving.encode_hyperparameters(self, self._hyperparameters(), kept)
        write_archive(path, content, data | fields | hyperparameters)

    @classmethod
    @outside_inference_mode()
    def load(cls: type[_Self], path: str | os.PathLike, *, correction: Any = None) -> _Self:
        """The model that `save` wrote, on the CPU and in eval mode. No code in the file is run.

        A HybridGP with a correction of your own needs a new kernel of that kind as `correction`.

        Raises:
            ValueError: If the file is damaged, foreign, newer than this release or of another
                class, or if `correction` does not match the saved one.
        """
        data, name = read_archive(path, saving.content_of(cls)), os.fsdecode(path)
        options = cls._own_kernel(name, data, correction)
        build: Callable[..., _Self] = cls
        with decoding(name):
            observations, ensemble = saving.decode(data)
            options |= saving.reading_options(data) | cls._options(data)
            model = build(observations.x, observations.y, ensemble, **options)
            model.observations = observations
            saving.restore_noise(model.likelihood, data)
            model._check_shapes(observations.x, observations.y)
            saving.decode_hyperparameters(model._hyperparameters(), data)
        model._restore(name, data)
        model._start = None
        return model.eval()

    @classmethod
    def _own_kernel(cls, name: str, data: dict[str, Any], kernel: Any) -> dict[str, Any]:
        """The constructor's keyword for a `kernel` of the user's own, if the file had one."""
        return module_options(name, data.get("correction"), kernel, "correction", "HybridGP")

    @staticmethod
    def _options(data: dict[str, Any]) -> dict[str, Any]:
        """The constructor's keywords in a file, beyond those of the readings."""
        return data["options"]

    def _saved(self) -> tuple[dict[str, Any], list[Tensor]]:
        """The file's fields for this kind of model, and the further parameters that they hold."""
        raise NotImplementedError

    def _restore(self, name: str, data: dict[str, Any]) -> None:
        """Take back what `_saved` wrote."""
        raise NotImplementedError

    def _save_to_state_dict(self, destination: dict, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination.update({prefix + k: v for k, v in self.observations.fault_state().items()})

    def _load_from_state_dict(self, state_dict: dict, prefix: str, *args: Any) -> None:
        upgrade_model_state(state_dict, prefix)
        self._start = None
        take_saved_powers(self, self.ensemble, state_dict, f"{prefix}likelihood.")
        keys = [prefix + key for key in self.observations.fault_state()]
        _, _, missing_keys, *_ = args
        if lacking := [key for key in keys if key not in state_dict]:
            missing_keys += lacking
        elif keys:
            self.observations = self.observations.with_fault_state(*map(state_dict.pop, keys))
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Any:
        observations = self.observations  # as they were, since ExactGP casts some of them too
        super()._apply(fn)
        self.observations = observations.converted(fn, self._source.layout)
        self._start = self._start and self._start.converted(fn)
        return self

    def __repr__(self) -> str:
        likelihood, y = self.likelihood, self.train_targets
        facts = [f"sensors={y.shape[-1]}"]
        facts += [f"readings_batch={tuple(y.shape[:-1])}"] if y.dim() > 1 else []
        if likelihood.fixed_noise is None:
            facts.append(f"relative_noise={brief(likelihood.relative_noise)}")
        else:
            facts.append(f"noise={brief(likelihood.fixed_noise)}")
        facts += [] if likelihood.correlation is None else ["correlated"]
        facts += [*self.observations.describe(), *self._describe()]
        return f"{type(self).__name__}({', '.join(facts)}, {self.ensemble!r})"

    def _describe(self) -> list[str]:
        """This kind of model's own facts for the repr."""
        return []
