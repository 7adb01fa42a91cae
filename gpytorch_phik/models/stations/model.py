"""A network of stations over time."""

import copy
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from ..._limits import SizeLimitError
from ..._progress import showing
from ..._tensors import brief, outside_inference_mode, to_work
from ...ensemble import Ensemble, source_of
from ...gp.diagnostics.misfit import warn_of_distance
from ...io.archive.container import decoding, read_archive, write_archive
from ...io.reader.covariates import read_covariates
from ...io.reader.quantities import Quantity
from ...io.reader.records import Record, joined, read_further, read_record
from ...sources import Layout, Source
from .. import saving
from ..hybrid import HybridGP
from ..observation_model import refuse_booleans
from ..point_covariates import names_in
from ..readings import TrainingData
from .backgrounds import Backgrounds
from .fit import find_amplitudes, fit_record, screen
from .predicting import PredictingStations

MOST_STATIONS = 4000  # numerical: the work for each time grows with their square, or faster


class StationGP(PredictingStations):
    """y_t = mu + beta (background_t - mu) + b + o + s_t (f_t + e_t), at stations that stay put.

    Use it for weeks or years of readings at the same stations, with gaps, and call `fit`. b is the
    simulator's lasting error and o each site's own offset. f_t is the time's own anomaly, with a
    hybrid's prior, e_t the noise and s_t the time's amplitude. A map is of the field, without o
    and e_t.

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
        >>> model = StationGP(grid[5::10], readings, Ensemble.from_grid(runs, [grid])).fit()
        >>> model.predict().mean.shape  # a map for each day
        torch.Size([30, 50])
        >>> bool(model.fill().mean[3, 2].isfinite())
        True
    """

    _content = "StationGP"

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
    ) -> None:
        source = source_of(ensemble)
        if source.batch_shape:
            raise TypeError(
                f"StationGP takes one set of runs, got a batch of {tuple(source.batch_shape)}. For "
                "a simulated field at each time, use background."
            )
        record = read_record(source, x, y, time, station, _check_count)
        if record.y.isnan().all():
            raise ValueError("StationGP needs at least one reading, but y has none.")
        covariates, at_stations = _covariates(covariates, sensor_covariates, record, source)
        variances = _noise_of_stations(noise, record, source.layout)
        lacking = torch.zeros_like(record.y[0], dtype=torch.bool)
        for name, values in at_stations.items():
            lacking |= ~values.isfinite()
            if (needed := lacking & ~record.y.isnan().all(0)).any():
                raise ValueError(
                    f"sensor_covariates[{name!r}] must be finite, but is not at the stations "
                    f"{record.names(needed)}. Fill it in, or leave those stations out."
                )
        if torch.is_tensor(variances) and variances.dim():
            lacking |= variances.isnan()
            variances = variances.masked_fill(variances.isnan() & record.y.isnan().all(0), 0.0)
        with record.naming_stations():
            daily = HybridGP(
                record.x.detach(),
                record.y.detach(),
                ensemble,
                variances,
                censored=_flags(censored, record, source.layout),
                robust=robust,
                covariates=covariates,
                sensor_covariates=at_stations,
                solver="exact",
            )
            daily._relabel(record.labels)
            backgrounds = Backgrounds().followed_by(background, daily._source, record, record)
            headers = record.headers | ({"censored": censored} if isinstance(censored, str) else {})
            self._assemble(daily, headers, backgrounds, lacking)

    @outside_inference_mode()
    def fit(self, *, progress: bool = True) -> "StationGP":
        """Learn the covariance from the runs, and all the rest from the readings.

        As for HybridGP, the result depends on the data alone, and a parameter with `requires_grad`
        off keeps its value.

        Args:
            progress: Show a progress bar once the fit has run for two seconds.

        Returns:
            The model itself.
        """
        with showing(progress):
            fit_record(self)
            warn_of_distance(self._posterior())
        return self.eval()

    @outside_inference_mode()
    def extend(self, y: Any, background: Any = None, *, censored: Any = None) -> "StationGP":
        """A new model with further times, and the same hyperparameters. This one is unchanged.

        The lasting error and beta learn from the new readings. The earlier times are not solved
        again, unless the model has limits, or a stated noise under a warp.

        Args:
            y: Readings (N,) or (k, N) at the same stations, or a wide or a long table of them.
            background: Its fields for those times, if the model has a background.
            censored: Flags for the new readings. A long table's are read from the same column as
                when the model was built.

        Raises:
            ValueError: If a station is unknown, a time is in the record already, or `background`
                is given for only some of the times.
        """
        if (background is None) == bool(self._backgrounds.pieces):
            raise ValueError(
                "The model has a background, so pass that of the new times too."
                if background is None
                else "The model was built without a background, so it cannot take one now."
            )
        known, source = self._record, self._source
        further = read_further(source, known, y)
        record, new = joined(known, further), slice(len(known.y), None)
        with record.naming_stations():
            source.check_sensors(record.x, ~record.y.isnan())
        if (wrong := self._lacking & ~further.y.isnan().all(0)).any():
            raise ValueError(
                f"y has readings at the stations {record.names(wrong)}, whose noise or "
                "sensor_covariates were NaN. Leave them out, or build a new model."
            )
        backgrounds = self._backgrounds.followed_by(background, source, further, record)
        if censored is None and further.table is not None:
            censored = self._headers.get("censored")
        flags = _flags(censored, further, source.layout)
        earlier = self._posterior().shared
        other = copy.deepcopy(self, {id(known.y): record.y, id(self.background_at_stations): None})
        other._backgrounds, other._headers = backgrounds, record.headers
        other.daily._relabel(record.labels)
        other.daily.observation_model = self.daily.observation_model.followed_by(
            source, TrainingData(further.x, further.y, None), flags
        )
        fields = other._read_background(np.arange(len(record.y))[new])
        other.background_at_stations = torch.cat(
            [self.background_at_stations, fields.to(self.background_at_stations)]
        )
        other.amplitudes = torch.cat([self.amplitudes, self.amplitudes.new_ones(len(further.y))])
        with torch.no_grad():
            if self.daily.observation_model.screened:
                screen(other, new)
            find_amplitudes(other, new, earlier=earlier)
        warn_of_distance(other._posterior().during(new))
        return other

    def save(self, path: str | os.PathLike) -> None:
        """Write the model with its ensemble, readings and background.

        Raises:
            TypeError, OSError: As for HybridGP.
            NotImplementedError: If Dask backs the ensemble or the background.
        """
        content = saving.content_of(type(self))
        backgrounds, lasting = self._backgrounds, self.lasting
        if backgrounds.lazy:
            raise NotImplementedError(
                "A file cannot hold a Dask-backed background. Save state_dict(), and load that "
                "into a model of the same data."
            )
        saving.check_classes(lasting)
        stations = saving.encode_hyperparameters(lasting, lasting.holders(), []) | {
            "covariate_scale": lasting.covar_module.covariate_scale,
            "amplitudes": self.amplitudes,
            "background": list(backgrounds.pieces),
            "headers": self._headers,
            "lacking": self._lacking,
        }
        write_archive(path, content, self.daily._contents() | {"stations": stations})

    @classmethod
    @outside_inference_mode()
    def load(cls, path: str | os.PathLike) -> "StationGP":
        """The model that `save` wrote, on the CPU. No code in the file is run.

        Raises:
            ValueError: If the file is damaged, foreign, too new or of another class.
        """
        data, model = read_archive(path, saving.content_of(cls)), cls.__new__(cls)
        daily = HybridGP._from_contents(data, path, None)
        with decoding(path):
            saved = data["stations"]
            backgrounds = Backgrounds(tuple(saved["background"]))
            model._assemble(
                daily, saved["headers"], backgrounds, torch.from_numpy(saved["lacking"])
            )
            saving.decode_hyperparameters(model.lasting.holders(), saved)
            model.amplitudes.copy_(torch.from_numpy(saved["amplitudes"]))
            if saved["covariate_scale"] is not None:
                scale = torch.from_numpy(saved["covariate_scale"])
                model.lasting.covar_module.covariate_scale.copy_(scale)
        return model.eval()

    def _assemble(self, *parts: Any) -> None:
        super()._assemble(*parts)
        self.register_load_state_dict_post_hook(StationGP._after_loading)

    def _save_to_state_dict(self, destination: dict, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination[f"{prefix}readings_fingerprint"] = self._fingerprint()

    def _load_from_state_dict(self, state_dict: dict, prefix: str, *args: Any) -> None:
        """The amplitudes are taken over only from a state of the same readings and background."""
        present = self._fingerprint()
        saved = state_dict.pop(f"{prefix}readings_fingerprint", present).to(present)
        self._foreign_state = saved.shape != present.shape or not torch.allclose(
            saved, present, 1e-6, 0
        )
        judged = state_dict.get(f"{prefix}daily.observation_model.judged")
        self._state_was_screened = judged is not None and judged.numel() > 0
        if self._foreign_state:
            state_dict[f"{prefix}amplitudes"] = torch.ones_like(self.amplitudes)
        super()._load_from_state_dict(state_dict, prefix, *args)

    @torch.no_grad()
    def _after_loading(self, _: Any) -> None:
        """Other readings get amplitudes and faults of their own, as they do in `extend`."""
        observations = self.daily.observation_model
        if self._foreign_state or (self._state_was_screened and not observations.screened):
            screen(self, slice(None))
            find_amplitudes(self, slice(None))

    def _fingerprint(self) -> torch.Tensor:
        return (to_work(self.train_targets).abs() + self.background_at_stations.abs()).nansum(-1)

    def __repr__(self) -> str:
        (times, count), y = self.train_targets.shape, self.train_targets
        facts = [
            f"stations={count}",
            f"times={times}",
            f"missing={float(y.isnan().sum()) / y.numel():.0%}",
        ]
        facts += [
            f"noise={brief(self.likelihood.noise)}",
            f"offsets={brief(self.lasting.likelihood.noise)}",
        ]
        if (slope := self.background_slope) is not None:
            facts.append(f"background_slope={float(slope.mean):.2f} +- {float(slope.stddev):.2f}")
        if self.covar_module.covariates is not None:
            facts.append(f"covariates={self.covar_module.covariates.names}")
        facts += self.daily.observation_model.describe()
        return f"StationGP({', '.join(facts)}, {self.ensemble!r})"


def _check_count(count: int) -> None:
    if count > MOST_STATIONS:
        raise SizeLimitError(
            f"StationGP takes up to {MOST_STATIONS:,} stations, got {count:,}. Split the "
            "network into regions, or use HybridGP, whose local solver takes any number."
        )


def _covariates(
    fields: Any, given: Any, record: Record, source: Source
) -> tuple[Any, dict[str, torch.Tensor]]:
    """The arguments `covariates` and `sensor_covariates` as HybridGP takes them."""
    names = {name: f"sensor_covariates[{name!r}]" for name in names_in(given)}
    columns = {name: record.looked_up(given[name], what) for name, what in names.items()}
    if fields is None and not columns:
        return None, {}
    covariates, values = read_covariates(source, fields, columns), {}
    for name, what in names.items():
        quantity = Quantity(source.layout, unit=covariates.stated_units[name])
        values[name] = record.of_stations(columns[name], what, quantity)
    return covariates, values


def _flags(censored: Any, record: Record, layout: Layout) -> torch.Tensor | None:
    if censored is None:
        return None
    refuse_booleans(censored := record.looked_up(censored, "censored"))
    return record.of_readings(censored, "censored", Quantity(layout, unit=""))


def _noise_of_stations(noise: Any, record: Record, layout: Layout) -> Any:
    """The argument `noise` as HybridGP takes it, the same at all times."""
    by_variable = isinstance(noise, Mapping) and layout.names
    if noise is None or by_variable or not (isinstance(noise, str | Mapping) or np.ndim(noise)):
        return noise
    return record.of_stations(noise, "noise", Quantity(layout, variance=True))
