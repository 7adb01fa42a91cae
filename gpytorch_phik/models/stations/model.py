"""A network of stations over time."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NoReturn, cast

import numpy as np
import torch
from torch import Tensor
from torch.nn import Module

from ..._tensors import brief, outside_inference_mode, to_work
from ...ensemble import Ensemble, source_of
from ...gp.diagnostics.faults import FaultSearch
from ...gp.diagnostics.misfit import warn_of_distance
from ...gp.inference.posterior import Conditioning, Posterior
from ...gp.observations.noise import Noise, StatedNoise
from ...gp.stations.conditioning import RecordConditioning
from ...gp.stations.memory import Memory
from ...gp.stations.parts import LastingPredictor
from ...gp.stations.posterior import StationPosterior
from ...gp.stations.record import StationPrior
from ...io.archive.container import decoding
from ...io.estimate import Estimate
from ...io.reader.further import Further, read_further
from ...io.reader.points import LabelledPositions
from ...io.reader.records import Record, read_record
from ...io.reader.steps import Clock
from ...io.reader.times import time_indices, times_of
from ...kernels import HybridKernel
from ...labels.readings import batch_of, during, of_sensors
from ...sources import Layout
from .. import saving
from ..base import Model
from ..fitting.hyperparameters import holders_among, register_priors, standardise
from ..parts import covariance_of, hybrid_parts
from ..prediction import Prediction, as_prediction
from ..saved_kernel import encode_kernel, restore_kernel
from ..slopes import Slope, in_own_units
from ..times import Times
from . import network, state
from .arguments import (
    check_record_size,
    check_station_count,
    check_whole,
    lacking_stations,
    named_columns,
    station_covariates,
    station_flags,
    station_noise,
)
from .backgrounds import Backgrounds
from .faults import record_faults, screen
from .fit import fit_record
from .forecast import Forecast
from .growth import extended, following_times
from .lasting import LastingError
from .lazy import lazy_maps
from .timeline import Timeline


class StationGP(Model):
    """y_t = mu + beta (background_t - mu) + b + o + s_t (f_t + e_t), at stations that stay put.

    Use it for weeks or years of readings at the same stations, with gaps. b is the simulator's
    lasting error and o each site's own offset. f_t is the time's own anomaly, with a hybrid's
    prior, e_t the noise and s_t the time's amplitude. A map is of the field, without o and e_t.
    At the stations, s_t (f_t + e_t) follows an autoregression that is learned from the record, so a
    gap is filled from before and after it too. The model fits itself at its first question.

    Args:
        x: The stations (N, d) or a table of them. Or a long table, with a row for each station and
            time.
        y: The readings (T, N), with NaN where one is missing, or a wide table of them. For a long
            table, the name of its column.
        ensemble: The runs. With a `background`, a record of past states is enough.
        noise: The variance of e_t in the field's units: a scalar, one for each station, or a dict
            by variable. If None, it is learned.
        background: The simulator's own field for each time, (T, *member's shape), or a DataArray
            or DataFrame that is matched by date.
        covariates, sensor_covariates, robust: As for HybridGP.
        censored: Flags like `y`, as for PhIKGP, or the name of a long table's column.
        time, station: A long table's columns of times and names, if they have no usual headers.
            Either may be a list, as ["year", "month", "day"] or ["site", "instrument"].
        lags: How many earlier steps each time depends on. 0 takes the times as independent. Dates
            set the steps, and rows without labels are consecutive.

    Raises:
        ValueError: If a table cannot be read, shapes or labels do not match, or y is all NaN.
        TypeError: If an argument is of the wrong kind, or the ensemble is a batch.
        OutOfDomainError: If a station with a reading lies outside the ensemble's domain.
        MemoryError: For more than 4,000 stations.

    Examples:
        >>> import numpy as np
        >>> from gpytorch_phik import Ensemble, StationGP
        >>> rng, grid = np.random.default_rng(0), np.linspace(0, 1, 50)
        >>> days, runs = rng.normal(size=(2, 30, 50)).cumsum(-1)
        >>> readings = days[:, 5::10] + rng.normal(size=5)  # each station has an offset
        >>> readings[3, 2] = np.nan  # a gap
        >>> model = StationGP(grid[5::10], readings, Ensemble.from_grid(runs, [grid]))
        >>> model.predict().mean.shape  # a map for each day
        torch.Size([30, 50])
        >>> bool(model.fill().mean[3, 2].isfinite())
        True
        >>> model.forecast(3).fill().mean.shape  # what the stations will read
        torch.Size([3, 5])
    """

    covar_module: HybridKernel  # the prior of f_t; `lasting` has those of b and o
    amplitudes: Tensor  # s_t, (T,). They are one until `fit` finds them.
    volatilities: Tensor  # the memory's v_t, (T,)
    _steps: Tensor  # (T,); see `StationPrior`
    _lacking: Tensor  # see `lacking_stations`
    _content = "StationGP"
    _gather = staticmethod(network.at_every_station)

    @outside_inference_mode()
    def __init__(
        self,
        x: Any,
        y: Any,
        ensemble: Ensemble,
        noise: Any = None,
        *,
        background: Any = None,
        covariates: Any = None,
        sensor_covariates: Any = None,
        censored: Any = None,
        robust: bool = False,
        time: Any = None,
        station: Any = None,
        lags: int = 2,
    ) -> None:
        check_whole(lags, "lags", 0)
        source = source_of(ensemble)
        if source.batch_shape:
            raise TypeError(
                f"StationGP takes one set of runs, got a batch of {tuple(source.batch_shape)}. For "
                "a simulated field at each time, use background."
            )
        record = read_record(source, x, y, time, station, check_station_count)
        if record.y.isnan().all():
            raise ValueError("StationGP needs at least one reading, but y has none.")
        timeline = Timeline.of(record, lags, background, len(record.y))
        check_record_size(len(timeline.steps), len(record.x), lags)
        headers = record.headers | named_columns(noise, censored, sensor_covariates)
        covariates, at_stations = station_covariates(covariates, sensor_covariates, record, source)
        noise = station_noise(noise, record, source.layout)
        lacking = lacking_stations(record, at_stations, noise)
        if torch.is_tensor(noise):
            noise = noise.masked_fill(noise.isnan() & record.y.isnan().all(0), 0.0)
        with record.naming_stations():
            observations, likelihood, kernel = hybrid_parts(
                record.x.detach(),
                record.y.detach(),
                ensemble,
                noise,
                censored=station_flags(censored, record, source.layout),
                robust=robust,
                covariates=covariates,
                sensor_covariates=at_stations,
            )
            whole = record.at(timeline.times, len(timeline.steps))
            observations = observations.on_times(timeline.rows, len(whole.y), whole.labels)
            super().__init__(replace(observations, headers=headers), likelihood, kernel)
            self._backgrounds = Backgrounds().on_times(
                timeline.rows[:0], background, self._source, whole, timeline.rows
            )
            self._at_stations = self._backgrounds.at_stations(
                self._source, self._positions(), record
            )
        register_priors(self._hyperparameters(), torch.Size())
        standardise(kernel, observations)
        self.lasting, self._conditioner = LastingError(kernel, observations), RecordConditioning()
        # Real readings vary at every scale, as the exponential kernel does.
        kernel.correction.nu = self.lasting.covar_module.correction.nu = 0.5
        self.register_buffer("_lacking", lacking, persistent=False)
        self.register_buffer("amplitudes", to_work(observations.y).new_ones(0))
        self.register_buffer("volatilities", self.amplitudes, persistent=False)
        self.register_buffer("_steps", None, persistent=False)
        self._set_times(timeline.steps, timeline.rows[:0])
        self._lags = int(lags)
        self._memory: Memory | None = None  # until `fit` learns it
        self.register_load_state_dict_post_hook(StationGP._after_loading)
        self._await_fit()

    @property
    def lags(self) -> int:
        return self._lags

    def forward(self, *inputs: Any, **options: Any) -> NoReturn:
        raise TypeError(
            "A StationGP is no ExactGP, and cannot be called or trained as one. Use its fit(), "
            "predict(x) and sample(n, x)."
        )

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "mean_module" or (
            name in ("covar_module", "likelihood") and hasattr(self, name)
        ):
            raise AttributeError(
                f"A StationGP's {name} cannot be replaced. Set its hyperparameters, and turn their "
                "requires_grad off to keep them through fit()."
            )
        super().__setattr__(name, value)

    def fit(self, *, progress: bool = True) -> "StationGP":
        """Learn the covariance from the runs, and all the rest from the readings.

        As for HybridGP, the result depends on the data alone, and a parameter with `requires_grad`
        off keeps its value.

        Args:
            progress: Show a progress bar once the fit has run for two seconds.

        Returns:
            The model itself.
        """
        with self._fitting(progress):
            fit_record(self)
            self._checked_posterior()
        return self

    @outside_inference_mode()
    def extend(
        self,
        y: Any,
        background: Any = None,
        *,
        censored: Any = None,
        x: Any = None,
        noise: Any = None,
        sensor_covariates: Any = None,
    ) -> "StationGP":
        """A new model with further readings, and the same fit. This one is unchanged.

        They may be of new times, of times that it has, and of new stations. The lasting error and
        beta learn from them. Earlier times are not solved again, unless there is a new station, or
        the model has limits or a stated noise under a warp.

        Args:
            y: Readings (N,) or (k, N), or a wide or a long table of them. Rows without labels are
                the steps that follow.
            background: Its fields for the new times, if the model has a background.
            censored: Flags for the new readings.
            x: New stations, whose readings follow the others' in `y`. A long table places its own.
            noise, sensor_covariates: The new stations' own, if the other stations have such values.
                These and `censored` are by default in the columns that the model was built from.

        Raises:
            ValueError: If a reading differs from one that the record has, a station has moved or
                has no position, or `background` is given for only some of the times.
        """
        further = read_further(self._source, self._record, y, x)
        return extended(self, further, background, censored, noise, sensor_covariates)

    @outside_inference_mode()
    def forecast(self, steps: int = 1, background: Any = None) -> Forecast:
        """The `steps` times after the record's last. This model is unchanged.

        The error bars widen with the lead, to those of a time without readings.

        Args:
            steps: How many.
            background: Its fields for those times, if the model has a background.

        Returns:
            An object with this model's `predict`, `fill`, `sample` and `weighted_sum`.
        """
        check_whole(steps, "steps", 1)
        check_record_size(len(self.amplitudes) + steps, len(self._lacking), self.lags)
        known = self._record
        further = Further(known.at(following_times(known, steps, background), steps), None)
        longer = extended(self, further, background, None, None, None)
        return Forecast(longer, longer._steps.cpu().numpy().argsort()[-steps:])

    @torch.no_grad()
    def fill(self, *, times: Any = None) -> Prediction:
        """The readings, with their gaps filled. It uses each station's own offset and history.

        Args:
            times: As for `predict`.

        Returns:
            A Prediction (T, N). What was measured stays as read, with a standard deviation of zero.
            Limits and discounted readings are estimated as gaps are. It is NaN at a station that
            has no reading, and lies outside the domain or has a NaN as its noise or covariate.
        """
        asked, layout, x = self._times(times), self._source.layout, self.train_inputs[0]
        index = torch.as_tensor(asked.distinct, device=x.device)
        posterior, dtype = self._checked_record().during(index), self._source.result_dtype(x)
        readings = posterior.readings
        parts = *posterior.of_readings(), readings.residual, self.train_targets[index]
        shift, variance, residual, y = map(asked.arranged, parts)
        read = asked.arranged(readings.noise.measured(readings.observed))
        mean = (readings.sensors.mean + residual.where(read, shift)).to(dtype)
        stddev = variance.sqrt().masked_fill(read, 0.0).to(dtype)
        unknown = ~network.placed(self.observations, self.ensemble) | self._lacking
        mean, stddev = (part.masked_fill(unknown, math.nan) for part in (mean, stddev))
        estimate = Estimate.of(
            mean, stddev, layout, x, asked.labels, of_sensors(self.observations.labels)
        )
        return as_prediction(
            estimate._replace(
                mean=y.to(dtype).where(read, estimate.mean),
                stddev=estimate.stddev.masked_fill(read, 0.0),
            )
        )

    @torch.no_grad()
    def bias(self, x: Any = None, *, sensor_covariates: Any = None) -> Prediction:
        """The lasting error b: what must be added to the simulator, at every time.

        Args:
            x, sensor_covariates: As for `predict`.

        Returns:
            A Prediction (n,), or in a member's shape. Under a warp it is in the warp's units.
        """
        points, covariates = self._points(x, sensor_covariates)
        x, rows = (None, None) if points is None else (points.x.detach(), points.rows)
        source, posterior = self._source, self._checked_record().during(slice(-1, None))
        layout = source.layout
        plain = Layout(
            [replace(variable, warp=None) for variable in layout.variables], layout.names
        )
        moments = source.predict(LastingPredictor(posterior), x, covariates)
        return as_prediction(Estimate.of(*moments, plain, x, batch_of(None), rows))

    @torch.no_grad()
    def slopes(self) -> dict[str, Slope]:
        """By name, the lasting error's change for one unit of each covariate, such as a lapse rate.

        It is the posterior's, and so shrunk where the stations say little. Each time's own slope
        varies around it. On a warped ensemble, the field is the warped one.

        Returns:
            For each name a `mean` and a `stddev`, which are scalars. Empty without covariates.
        """
        posterior = self._checked_record()
        if (drift := self.lasting.covar_module.drift()) is None:
            return {}
        columns = drift.factor(posterior.readings.sensors) * drift.scale.sqrt()
        mean, variance = posterior.shared.moments(columns, drift.scale)
        return in_own_units(drift, mean[:-1], variance[:-1])  # the last is the constant

    @property
    def background_slope(self) -> Slope | None:
        """beta, as a `mean` and a `stddev`: how far the background is trusted. None without one."""
        if not self._backgrounds.pieces:
            return None
        shared = self._checked_record().shared
        return Slope(shared.slope.clone(), shared.slope_variance.sqrt())

    # From the data to the posterior

    @property
    def _record(self) -> Record:
        observations = self.observations
        return Record(observations.x, observations.y, observations.labels, observations.headers)

    def _set_times(self, steps: np.ndarray, rows: np.ndarray) -> None:
        """For a record of these `steps`, in which the present times have these `rows`."""
        device = self.amplitudes.device
        self._steps, index = (torch.as_tensor(part, device=device) for part in (steps, rows))
        self.amplitudes, self.volatilities = (
            scales.new_ones(len(steps)).index_copy_(0, index, scales)
            for scales in (self.amplitudes, self.volatilities)
        )

    def _positions(self) -> Tensor:
        return network.positions(self.observations, self.ensemble)

    def _typical_noise(self) -> Tensor:
        return to_work(network.typical_noise(self.observations, self.ensemble, self._noise()))

    def _background_at_stations(self) -> Tensor:
        """g_t, (T, N). Only the times that have not yet been read at these positions are read."""
        self._at_stations = self._backgrounds.at_stations(
            self._source, self._positions(), self._record, self._at_stations
        )
        return self._backgrounds.in_order(self._at_stations, len(self.amplitudes))

    def _prior(self) -> StationPrior:
        self._source.check_unchanged()
        x, lasting = self._positions(), self.lasting
        kernels = covariance_of(self.covar_module, x), covariance_of(lasting.covar_module, x)
        noises = self._typical_noise(), lasting.likelihood.noise_at(x).variances
        of_times = self._steps, self.amplitudes, self.volatilities, self._background_at_stations()
        return StationPrior(*kernels, *noises, self._memory, *of_times)

    def _gaussian(self, *, every: bool = False) -> tuple[Tensor, Tensor, Noise]:
        _, y, noise = super()._gaussian(every=every)
        sides = None if noise.sides is None else noise.sides.expand(y.shape)
        return self._positions(), y.detach(), type(noise)(self._typical_noise(), sides=sides)

    def _conditioning(self) -> Conditioning:
        return self._conditioner

    @torch.no_grad()
    def _posterior(self) -> StationPosterior:
        return cast(StationPosterior, super()._posterior())

    def _checked_record(self) -> StationPosterior:
        return cast(StationPosterior, self._checked_posterior())

    def _warn_of_misfit(self, posterior: Posterior) -> bool:
        return warn_of_distance(posterior)

    # What its answers need

    def _points(
        self, x: Any, sensor_covariates: Any, any_time: bool = True
    ) -> tuple[LabelledPositions | None, Tensor | None]:
        points, covariates = super()._points(x, sensor_covariates, any_time)
        if points and (points.x.dim() > 2 or (covariates is not None and covariates.dim() > 2)):
            raise ValueError(
                "x and its sensor_covariates are the same at all times, so they must have the "
                "shapes (n, d) and (n,), without a batch."
            )
        return points, covariates

    def _times(self, times: Any) -> Times:
        labels = self.observations.labels
        index = time_indices(labels, len(self.amplitudes), times)
        return Times(during(batch_of(labels), index), index)

    def _during(self, posterior: Posterior, times: np.ndarray) -> Posterior:
        index = torch.as_tensor(times, device=self.amplitudes.device)
        background = self._backgrounds.during(self._source, times)
        return cast(StationPosterior, posterior).during(index, background)

    def _moments(self, x: Tensor | None, covariates: Tensor | None, times: Any) -> tuple[Any, Any]:
        source, backgrounds, posterior = self._source, self._backgrounds, self._checked_record()
        if x is None and source.layout.has_nodes and (backgrounds.lazy or not source.can_sweep):
            return lazy_maps(posterior, backgrounds, times)
        posteriors = (self._during(posterior, some) for some in backgrounds.stretches(times))
        parts = [source.predict(part, x, covariates) for part in posteriors]
        mean, stddev = parts[0] if len(parts) == 1 else map(torch.cat, zip(*parts, strict=True))
        return mean, stddev

    def _reading_noise(self, times: np.ndarray | None) -> Noise:
        """s_t^2 noise + the offsets' variance, in the prior's units: (T, 1), or by variable."""
        noise, amplitudes = super()._reading_noise(times), self.amplitudes
        if isinstance(noise, StatedNoise) and self._source.layout.warped:
            noise = noise.having(network.by_variable(self._source.layout, self._readings(), noise))
        squares = amplitudes[torch.as_tensor(times, device=amplitudes.device)].square()
        return Noise(squares.unsqueeze(-1) * noise.variances + self.lasting.likelihood.noise)

    def _hyperparameters(self) -> dict[str, Module]:
        return holders_among(self.likelihood, self.covar_module, self.covar_module.correction)

    def _discount(self) -> bool:
        screen(self)
        return True

    def _fault_search(self) -> FaultSearch:
        search = record_faults(self)
        return lambda _: search()

    def _worst_reading(self, errors: Tensor | None) -> None:
        """Whole stations are left out, so no single reading is named."""

    def _for_selection(self, x: Tensor) -> tuple[Posterior, Tensor]:
        offsets = self.lasting.likelihood.noise_at(x).variances  # a new site has one of its own
        return network.typical_time(self._prior(), self._readings()), offsets

    # Files and states

    def _saved(self) -> tuple[dict[str, Any], list[Tensor]]:
        backgrounds, lasting = self._backgrounds, self.lasting
        if backgrounds.lazy:
            raise NotImplementedError(
                "A file cannot hold a Dask-backed background. Save state_dict(), and load that "
                "into a model of the same data."
            )
        stations = saving.encode_hyperparameters(lasting, lasting.holders(), []) | {
            "covariate_scale": lasting.covar_module.covariate_scale,
            "amplitudes": self.amplitudes,
            "background": list(backgrounds.pieces),
            "background_index": backgrounds.index,
            "lags": self.lags,
            "memory": self._memory and vars(self._memory),
            "volatilities": self.volatilities,
            "headers": self.observations.headers,
            "lacking": self._lacking,
        }
        fields = encode_kernel(self.covar_module, self.observations.covariates, "exact")
        return fields | {"stations": stations}, list(lasting.parameters())

    @staticmethod
    def _options(data: dict[str, Any]) -> dict[str, Any]:
        return {"lags": data["stations"]["lags"]}

    def _restore(self, name: str, data: dict[str, Any]) -> None:
        daily, lasting = self.covar_module, self.lasting.covar_module
        with decoding(name):
            saved = data["stations"]
            restore_kernel(daily, data)
            lasting.kernel = daily.kernel
            saving.decode_hyperparameters(self.lasting.holders(), saved)
            if lasting.covariates is not None:
                lasting.covariate_scale.copy_(torch.from_numpy(saved["covariate_scale"]))
            if lasting.covariate_units is not None and daily.covariate_units is not None:
                lasting.covariate_units.copy_(daily.covariate_units)
            self.amplitudes.copy_(torch.from_numpy(saved["amplitudes"]))
            self._lacking.copy_(torch.from_numpy(saved["lacking"]))
            self.observations = replace(self.observations, headers=saved["headers"])
            self._backgrounds = Backgrounds(tuple(saved["background"]), saved["background_index"])
            if saved["memory"] is not None:
                self._memory = Memory(**saved["memory"]).map(torch.as_tensor)
                self.volatilities.copy_(torch.from_numpy(saved["volatilities"]))
            times = times_of(self.observations.labels) if self.lags else None
            self._steps = torch.from_numpy(Clock(times, len(self.amplitudes)).steps)
            self._at_stations = self._backgrounds.at_stations(
                self._source, self._positions(), self._record
            )

    def _save_to_state_dict(self, destination: dict, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination.update({prefix + key: part for key, part in state.entries(self).items()})

    def _load_from_state_dict(self, state_dict: dict, prefix: str, *args: Any) -> None:
        self._loaded = state.restore_entries(self, state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _after_loading(self, _: Any) -> None:
        state.complete(self, self._loaded)

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Any:
        super()._apply(fn)
        if self._memory is not None and self._memory.lags.device != self.amplitudes.device:
            self._memory = self._memory.to(self.amplitudes.device)  # but it keeps its precision
        return self

    def __repr__(self) -> str:
        (times, count), y = self.train_targets.shape, self.train_targets
        facts = [
            f"stations={count}",
            f"times={times}",
            f"lags={self.lags}",
            f"missing={float(y.isnan().sum()) / y.numel():.0%}",
        ]
        facts += [
            f"noise={brief(self.likelihood.noise)}",
            f"offsets={brief(self.lasting.likelihood.noise)}",
        ]
        if self._backgrounds.pieces:
            shared = self._posterior().shared
            facts.append(
                f"background_slope={shared.slope:.2f} +- {shared.slope_variance.sqrt():.2f}"
            )
        if self.covar_module.covariates is not None:
            facts.append(f"covariates={self.covar_module.covariates.names}")
        facts += self.observations.describe()
        return f"StationGP({', '.join(facts)}, {self.ensemble!r})"
