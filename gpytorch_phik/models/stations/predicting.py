"""What one can ask of a record's model: maps, filled gaps, the lasting error, samples and sums."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._tensors import to_work
from ...errors import warn
from ...gp.inference.paths import StandardNormals
from ...gp.observations.noise import Noise, StatedNoise
from ...gp.stations.parts import LastingPredictor
from ...io.estimate import Estimate
from ...io.reader.times import time_indices
from ...labels import Labels
from ...labels.readings import batch_of, during, of_sensors
from ...sources import Layout
from ..base import as_generator, check_count
from ..prediction import Prediction, as_prediction
from ..reading_noise import read_noise, with_noise
from ..slopes import Slope, in_own_units
from ..sums import weighted_sum
from .conditioned import ConditionedStations
from .lazy import lazy_maps, with_lazy_noise


class PredictingStations(ConditionedStations):
    """The base class of StationGP, with the methods that leave it unchanged."""

    @torch.no_grad()
    def predict(
        self, x: Any = None, *, times: Any = None, noise: Any = False, sensor_covariates: Any = None
    ) -> Prediction:
        """The field at each time, or a new reading of it.

        Args:
            x: Positions (n, d) or a table of them. None stands for every node.
            times: Indices, labels such as dates, a slice or a mask. None stands for all.
            noise: True adds that time's noise and a new site's unknown offset, for an interval that
                a reading there should fall in. Variances of your own are added in place of both.
            sensor_covariates: As for HybridGP.

        Returns:
            A Prediction of shape (T, n), or (T, *member's shape) without `x`. A single index or
            label as `times` drops the first dimension. Maps are lazy if Dask backs the ensemble or
            the background.

        Raises:
            OutOfDomainError: If a position lies outside the ensemble's domain.
            ValueError: If a time is not in the record, or as for HybridGP.
        """
        x, rows, covariates, points = self._points(x, sensor_covariates)
        index, labels = self._times(times)
        source, every = self._source, np.atleast_1d(index)
        added = read_noise(
            noise,
            points,
            labels,
            self.likelihood,
            source.layout,
            lambda: self._reading_noise(index),
        )
        lazy = self._backgrounds.lazy or not source.can_sweep
        if x is None and lazy and source.layout.has_nodes:
            mean, stddev = lazy_maps(self._posterior(), self._backgrounds, every)
            add_noise: Callable[..., tuple[Any, Any]] = with_lazy_noise
        else:
            runs = self._backgrounds.runs_of(every)
            parts = [source.predict(self._during(run), x, covariates) for run in runs]
            mean, stddev = parts[0] if len(parts) == 1 else map(torch.cat, zip(*parts, strict=True))
            add_noise = partial(with_noise, x=x)
        moments = (mean, stddev) if index.ndim else (mean[0], stddev[0])
        moments = add_noise(*moments, added, source.layout)
        return as_prediction(Estimate.of(*moments, source.layout, x, labels, rows))

    def _points(
        self, x: Any, sensor_covariates: Any
    ) -> tuple[Tensor | None, Labels | None, Tensor | None, Any]:
        """The positions, their labels, their covariates and all as read. None for the nodes."""
        points, covariates = self.daily._points(x, sensor_covariates, any_time=True)
        if points is None:
            return None, None, None, None
        if points.x.dim() > 2 or (covariates is not None and covariates.dim() > 2):
            raise ValueError(
                "x and its sensor_covariates are the same at all times, so they must have the "
                "shapes (n, d) and (n,), without a batch."
            )
        return points.x.detach(), points.rows, covariates, points

    def _times(self, times: Any) -> tuple[np.ndarray, Labels]:
        """The indices of `times`, which are a scalar for a single one, and their labels."""
        labels, model = self.daily._labels, self.daily.observation_model
        if model.robust and not model.screened:
            warn("With robust=True it is fit() that finds the faulty readings. For now, all count.")
        index = time_indices(labels, len(self.amplitudes), times)
        return index, during(batch_of(labels), index)

    def _reading_noise(self, times: np.ndarray) -> Noise:
        """s_t^2 noise + the offsets' variance, in the prior's units: (T, 1), or by variable."""
        noise, amplitudes = self.daily._reading_noise(), self.amplitudes
        if isinstance(noise, StatedNoise) and self._source.layout.warped:
            noise = noise.having(self._warped_noise(noise.variances))
        squares = amplitudes[torch.as_tensor(times, device=amplitudes.device)].square()
        return Noise(squares.unsqueeze(-1) * noise.variances + self.lasting.likelihood.noise)

    def _warped_noise(self, stated: Tensor) -> Tensor:
        """(V,): for each warped variable, its stations' mean noise in place of the `stated` one."""
        layout, read = self._source.layout, self._readings().observed.any(0)
        variable, variances = layout.variable(self._sensors()), self._noise()
        parts = list(to_work(stated).expand(len(layout.variables)))
        for j in range(len(parts)):
            if layout.variables[j].warp is not None:
                parts[j] = variances.where(read & (variable == j), math.nan).nanmean()
        return torch.stack(parts)

    @torch.no_grad()
    def fill(self) -> Prediction:
        """The readings, with their gaps filled. It uses each station's own offset.

        Returns:
            A Prediction (T, N). What was measured stays as read, with a standard deviation of zero.
            Limits and discounted readings are estimated as gaps are. It is NaN at a station that
            has no reading, and lies outside the domain or has a NaN as its noise or covariate.
        """
        labels, layout = self._times(None)[1], self._source.layout
        x, y = self.train_inputs[0], self.train_targets
        posterior, dtype = self._posterior().during(slice(None)), self._source.result_dtype(x)
        (shift, variance), readings = posterior.of_readings(), posterior.readings
        read = readings.noise.measured(readings.observed)
        mean = (readings.sensors.mean + readings.residual.where(read, shift)).to(dtype)
        stddev = variance.sqrt().masked_fill(read, 0.0).to(dtype)
        unknown = ~self._placed() | self._lacking
        mean, stddev = (part.masked_fill(unknown, math.nan) for part in (mean, stddev))
        estimate = Estimate.of(mean, stddev, layout, x, labels, of_sensors(self.daily._labels))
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
        x, rows, covariates, _ = self._points(x, sensor_covariates)
        source, posterior = self._source, self._posterior().during(slice(0, 1))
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
        if (drift := self.lasting.covar_module.drift()) is None:
            return {}
        posterior = self._posterior()
        columns = drift.factor(posterior.readings.sensors) * drift.scale.sqrt()
        mean, variance = posterior.shared.moments(columns, drift.scale)
        return in_own_units(drift, mean[:-1], variance[:-1])  # the last is the constant

    @property
    def background_slope(self) -> Slope | None:
        """beta, as a `mean` and a `stddev`: how far the background is trusted. None without one."""
        if not self._backgrounds.pieces:
            return None
        shared = self._posterior().shared
        return Slope(shared.slope.clone(), shared.slope_variance.sqrt())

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
        """Samples of the field. The times of one sample share its lasting error.

        Args:
            n, generator, seed: As for HybridGP.
            x, times, sensor_covariates: As for `predict`.

        Returns:
            A tensor (n, *shape), for the shape of `predict(x, times=times)`.
        """
        check_count(n)
        x, _, covariates, _ = self._points(x, sensor_covariates)
        index, device = self._times(times)[0], self.ensemble.device
        distinct, places = np.unique(index, return_inverse=True)
        posterior, stream = self._during(distinct), as_generator(generator, seed, device)
        draws = posterior.draw(
            x, StandardNormals(posterior.mean_shape, n, device, stream), covariates
        )
        draws = draws.transpose(0, 1)[
            :, torch.as_tensor(places.reshape(index.shape), device=device)
        ]
        return self.ensemble.untransform(draws, x)

    @torch.no_grad()
    def weighted_sum(self, weights: Any, *, times: Any = None) -> Prediction:
        """The posterior of sum(weights * field) at each time.

        Args:
            weights: As for HybridGP.
            times: As for `predict`.

        Returns:
            A Prediction (T,) for one sum, and (T, K) for several.
        """
        index, labels = self._times(times)
        return weighted_sum(
            self._during(np.atleast_1d(index)), weights, labels, single=not index.ndim
        )
