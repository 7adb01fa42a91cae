"""From a record of stations and its modules to its posterior."""

import math
from typing import Any, NamedTuple, NoReturn, cast

import gpytorch
import numpy as np
import torch
from torch import Tensor

from ..._tensors import identical, to_work
from ...ensemble import Ensemble, source_of
from ...gp.covariances.base import Covariance, Sum
from ...gp.inference.censoring import expectation_propagation
from ...gp.inference.conditioning import condition
from ...gp.inference.posterior import Posterior
from ...gp.observations.readings import Readings
from ...gp.stations.posterior import StationPosterior
from ...gp.stations.record import StationPrior
from ...io.reader.records import Record
from ...kernels import HybridKernel
from ...likelihoods import EnsembleLikelihood
from ...plugin.deferred import CovarianceOperator
from ...sources import Source
from ..hybrid import HybridGP
from .backgrounds import Backgrounds
from .lasting import LastingError

_SETTLED = 1e-4  # numerical: see `expectation_propagation`


class KeptPosterior(NamedTuple):
    """The last posterior, with copies of all that it was made from; see `PosteriorCache`."""

    values: list[object]
    tensors: list[Tensor]
    posterior: StationPosterior | None = None

    def __deepcopy__(self, memo: dict) -> "KeptPosterior":
        return self  # it never changes, and a longer record can start from it

    def __reduce__(self) -> tuple:
        return type(self), ([], [])


class ConditionedStations(gpytorch.Module):
    """Holds a record and the parts of its model, and keeps their posterior up to date.

    Attributes:
        daily: A HybridGP of the readings. It holds them, and the prior of each time's own anomaly.
        lasting: The prior of the lasting error, whose noise is the sites' offsets.
        amplitudes: s_t, (T,). They are one until `fit` finds them.
    """

    amplitudes: Tensor
    background_at_stations: Tensor  # g_t, (T, N)
    _background_x: Tensor  # where that was read
    _lacking: Tensor  # (N,): true for a station without readings, whose noise or covariate is NaN

    def _assemble(
        self, daily: HybridGP, headers: dict[str, str], backgrounds: Backgrounds, lacking: Tensor
    ) -> None:
        gpytorch.Module.__init__(self)
        self.daily, self.lasting = daily, LastingError(daily.covar_module)
        # Real readings vary at every scale, as the exponential kernel does.
        self.covar_module.correction.nu = self.lasting.covar_module.correction.nu = 0.5
        self._headers, self._backgrounds, self._kept = headers, backgrounds, KeptPosterior([], [])
        self.register_buffer("_lacking", lacking, False)
        times = np.arange(len(daily.train_targets))
        self.register_buffer("amplitudes", to_work(daily.train_targets).new_ones(len(times)))
        self.register_buffer("background_at_stations", self._read_background(times), False)
        self.register_buffer("_background_x", self._sensors().clone(), False)

    def forward(self, *inputs: Any, **options: Any) -> NoReturn:
        raise TypeError(
            "A StationGP is no ExactGP, and cannot be called or trained as one. Use its fit(), "
            "predict(x) and sample(n, x)."
        )

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("covar_module", "likelihood", "mean_module"):  # torch would keep it, unused
            raise AttributeError(
                f"A StationGP's {name} cannot be replaced. Set its hyperparameters, and turn their "
                "requires_grad off to keep them through fit()."
            )
        super().__setattr__(name, value)

    @property
    def ensemble(self) -> Ensemble:
        return self.daily.ensemble

    @property
    def covar_module(self) -> HybridKernel:
        """The kernel of each time's own anomaly."""
        return self.daily.covar_module

    @property
    def likelihood(self) -> EnsembleLikelihood:
        """It holds the noise at a typical time."""
        return self.daily.likelihood

    @property
    def train_inputs(self) -> tuple[Tensor]:
        """The stations' positions (N, d), in a tuple as in GPyTorch."""
        return self.daily.train_inputs

    @property
    def train_targets(self) -> Tensor:
        """The readings, (T, N)."""
        return self.daily.train_targets

    @property
    def discounted(self) -> Tensor:
        """(T, N): true for the readings that `fit` left out as faulty, with `robust=True`."""
        return self.daily.discounted

    @property
    def _source(self) -> Source:
        return source_of(self.ensemble)

    @property
    def _record(self) -> Record:
        return Record(self.train_inputs[0], self.train_targets, self.daily._labels, self._headers)

    def _placed(self) -> Tensor:
        """(N,): false for a station that was never read, and lies where the runs have no values."""
        read = ~self.train_targets.isnan().all(0)
        return read if read.all() else read | self.ensemble.contains(self.train_inputs[0])

    def _sensors(self) -> Tensor:
        """The stations' positions. One that is not `_placed` borrows another's."""
        x, placed = self.train_inputs[0].detach(), self._placed()
        return x.where(placed.unsqueeze(-1), x[placed.byte().argmax()])

    def _read_background(self, times: np.ndarray) -> Tensor:
        at, backgrounds = self._source.at(self._sensors()), self._backgrounds
        parts = [
            backgrounds.during(self._source, run)(at).expand(len(run), -1)
            for run in backgrounds.runs_of(times)
        ]
        values = torch.cat(parts)
        if values.isnan().any():
            stations = self._record.names(values.isnan().any(0))
            raise ValueError(f"background has no value at the stations {stations}.")
        return values

    def _noise(self) -> Tensor:
        """The variance of e_t, which broadcasts to (N,)."""
        _, y, noise = self.daily._readings()
        if noise.variances.dim() < 2:
            return noise.variances
        # Under a warp a stated noise depends on the reading, and each station takes its average.
        average = noise.variances.where(~y.isnan(), math.nan).nanmean(0)
        if not average.isnan().any():
            return average
        # One without readings takes that of a reading at the runs' mean.
        x, source = self._sensors(), self._source
        usual = self.ensemble.untransform(source.at(x).mean, x)
        _, noise = self.daily.observation_model.gaussian(
            source.layout, x, usual, self.daily._noise(x), every=True
        )
        return average.where(~average.isnan(), noise.variances)

    def _prior(self) -> StationPrior:
        x = self._sensors()
        if not identical([x], [self._background_x]):
            self.background_at_stations = self._read_background(np.arange(len(self.amplitudes)))
            self._background_x = x.clone()
        offsets = self.lasting.likelihood.noise_at(x).variances
        lasting = cast(CovarianceOperator, self.lasting.covar_module.forward(x, x))
        kernels = self.daily._prior(), lasting.covariance
        rest = self._noise(), offsets, self.amplitudes, self.background_at_stations
        return StationPrior(*kernels, *rest)

    def _readings(self, *, every: bool = False) -> Readings:
        """In the prior's units, and NaN unless they count or `every`."""
        _, y, noise = self.daily._readings(every=every)
        sensors = self._source.at(self._sensors()).knowing(self.daily.sensor_covariates)
        residual = to_work(y.detach()) - sensors.mean
        sides = None if noise.sides is None else noise.sides.expand(y.shape)
        noise = type(noise)(to_work(self._noise()), sides=sides)
        return Readings(sensors, residual, ~residual.isnan(), noise, residual.shape[:-1])

    @torch.no_grad()
    def _posterior(self) -> StationPosterior:
        """The posterior under the present readings and hyperparameters."""
        self._source.check_unchanged()
        prior, (x, y, noise) = self._prior(), self.daily._readings()
        values, tensors = prior.ingredients()
        tensors += [x, y, *noise.parts]
        kept = self._kept
        if kept.values != values or not identical(kept.tensors, tensors):
            with torch.inference_mode(False), torch.no_grad():  # the first turns gradients on
                prior = cast(StationPrior, prior.detached())
                posterior = conditioned(prior, self._readings(), kept.posterior)
                self._kept = KeptPosterior(values, [part.clone() for part in tensors], posterior)
        return cast(StationPosterior, self._kept.posterior)

    def _during(self, times: np.ndarray) -> StationPosterior:
        """The posterior of these times, ready to predict."""
        index = torch.as_tensor(times, device=self.amplitudes.device)
        return self._posterior().during(index, self._backgrounds.during(self._source, times))


def conditioned(
    prior: StationPrior, readings: Readings, earlier: StationPosterior | None = None
) -> StationPosterior:
    """The posterior, with any limits replaced by their pseudo-readings."""

    def of_values(_: Covariance, readings: Readings) -> Posterior:
        return StationPosterior(prior, readings, earlier)

    return cast(StationPosterior, expectation_propagation(prior, readings, of_values, _SETTLED))


def record_posterior(model: ConditionedStations) -> StationPosterior:
    """The model's present posterior."""
    return model._posterior()


def has_sorted_stations(model: ConditionedStations) -> bool:
    """Whether the model came from a long table, so that the order of its stations is ours."""
    return "station" in model._headers


def typical_time(model: ConditionedStations) -> Posterior:
    """The posterior of one time of average amplitude, at which every station is read."""
    prior, readings = model._prior(), model._readings()
    square = prior.amplitudes[readings.observed.any(1)].square().mean()
    zeros = torch.zeros_like(readings.residual[0]).where(readings.observed.any(0), math.nan)
    noise = type(readings.noise)(square * prior.noise + prior.offsets)
    both = Sum(prior.first.scaled(square), prior.second)
    return condition(both, Readings(readings.sensors, zeros, ~zeros.isnan(), noise, torch.Size()))
