"""A record with further readings: new times, late readings and new stations."""

import copy
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ..._derivatives import on_host
from ...gp.diagnostics.misfit import warn_of_distance
from ...gp.observations.noise import Noise
from ...gp.stations.conditioning import RecordConditioning
from ...gp.stations.record import Earlier
from ...io.reader.further import Further, joined
from ...io.reader.quantities import Quantity
from ...io.reader.records import Record
from ...io.reader.steps import Clock
from ...io.reader.times import times_in, times_of
from ...sources.at_points import joined_covariates
from ..flags import with_flags
from ..observations import Observations
from ..point_covariates import names_in
from ..readings import TrainingData
from .amplitudes import find_scales, usual
from .arguments import COVARIATE, check_record_size, check_station_count, station_flags
from .faults import screen
from .timeline import Timeline

if TYPE_CHECKING:
    from .model import StationGP


@torch.no_grad()
def extended(
    model: "StationGP",
    further: Further,
    background: Any,
    censored: Any,
    noise: Any,
    covariates: Any,
) -> "StationGP":
    """`StationGP.extend`, once its readings are read."""
    known, source, new = model._record, model._source, further.record
    if model.lags:
        new = _dated(known, new, background)
    record, rows = joined(known, new)
    _refuse_another_step(known, record, model.lags)
    later = _checked(model, new, censored)
    is_new = rows >= len(known.y)
    model._backgrounds.check_given(background, needed=bool(is_new.any()))
    # Late readings may come without the background. No step is added then, as for a plain array.
    fields = np.zeros(0) if background is None and model._backgrounds.pieces else background
    timeline = Timeline.of(record, model.lags, fields, len(known.y))
    check_record_size(len(timeline.steps), len(record.x), model.lags)

    model._ready()
    earlier, shared = model._posterior(), (model.observations, model._at_stations)
    other = copy.deepcopy(model, {id(part): part for part in shared})
    _add_stations(other, further.stations, noise, covariates)
    old_rows, new_rows = timeline.rows[: len(known.y)], timeline.rows[rows]
    whole = record.at(timeline.times, len(timeline.steps))
    observations = other.observations.on_times(old_rows, len(whole.y), whole.labels)
    other.observations = replace(observations.with_late(later, new_rows), headers=new.headers)
    other._backgrounds = model._backgrounds.on_times(old_rows, background, source, whole, new_rows)
    other._set_times(timeline.steps, old_rows)

    lacking = observations.y[torch.as_tensor(new_rows, device=later.y.device)].isnan()
    gained = on_host((lacking & ~later.y.isnan()).any(-1)) | (further.stations is not None)
    changed = np.union1d(np.setdiff1d(np.arange(len(whole.y)), old_rows), new_rows[gained])
    if not len(changed):  # every reading was sent before
        return other
    index = torch.as_tensor(changed, device=other.amplitudes.device)
    if other._memory is not None:
        for scales, before in (
            (other.amplitudes, model.amplitudes),
            (other.volatilities, model.volatilities),
        ):
            scales[index] = usual(before, earlier)
    recounted = not np.array_equal(timeline.steps[old_rows], earlier.steps)
    since = 0 if recounted else int(timeline.steps[changed].min())
    other._conditioner = RecordConditioning(Earlier(earlier, since))
    if model.observations.screened:
        screen(other, index)
    if other._memory is None or not later.y.isnan().all():
        find_scales(other, changed, earlier.shared if further.stations is None else None)
    other._warned |= warn_of_distance(other._posterior().during(index))
    other._conditioner = RecordConditioning()
    return other


def following_times(record: Record, count: int, background: Any) -> np.ndarray | None:
    """The labels of the `count` steps after the record's last, if it has a step.

    A `background` with dates knows them best, as when summer time begins.
    """
    if (times := times_of(record.labels)) is None or not (clock := Clock(times, len(times))).size:
        return None
    expected = clock.at(clock.steps.max() + 1 + np.arange(count))
    return clock.nearest(expected, times_in(background, times, record.time_name))


def _dated(known: Record, new: Record, background: Any) -> Record:
    """Rows without labels are the steps that follow."""
    if times_of(new.labels) is not None:
        return new
    times = following_times(known, len(new.y), background)
    return new if times is None else replace(new, labels=new.at(times, 0).labels)


def _refuse_another_step(known: Record, record: Record, lags: int) -> None:
    if not lags:
        return
    before, after = (Clock(times_of(r.labels), len(r.y)) for r in (known, record))
    if before.size and after.size and not 0.75 < after.size / before.size < 1.5:
        raise ValueError(
            "The times of y come at other steps than the record's, for which the memory was "
            "learned. Resample them, or build a new model."
        )


def _checked(model: "StationGP", new: Record, censored: Any) -> Observations:
    source, count = model._source, len(model._lacking)
    with new.naming_stations():
        source.check_sensors(new.x, ~new.y.isnan())
    if (wrong := model._lacking & ~new.y[:, :count].isnan().all(0)).any():
        raise ValueError(
            f"y has readings at the stations {new.names(wrong)}, whose noise or sensor_covariates "
            "were NaN. Leave them out, or build a new model."
        )
    if censored is None and new.table is not None:
        censored = new.headers.get("censored")
    flags = station_flags(censored, new, source.layout)
    return with_flags(source, TrainingData(new.x, new.y, None), flags, model.observations.robust)


def _add_stations(model: "StationGP", stations: Record | None, noise: Any, covariates: Any) -> None:
    """Give the `model` further `stations`, which have no readings yet."""
    if stations is None:
        return
    old, layout, count = model.observations, model._source.layout, len(stations.x)
    check_station_count(len(old.x) + count)
    columns = {} if stations.table is None else old.headers  # which the model was built from
    noise = columns.get("noise") if noise is None else noise
    if model.likelihood.per_sensor != (noise is not None):
        raise ValueError(
            f"The new stations {stations.names(np.ones(count, bool))} need noise= if, and only if, "
            "the model was built with one for each station."
        )
    if noise is not None:
        given = noise if isinstance(noise, str) or np.ndim(noise) else np.full(count, noise)
        variances = stations.of_stations(given, "noise", Quantity(layout, variance=True))
        model.likelihood.labels = None
        model.likelihood.noise = (
            model._noise().append(len(old.x), Noise(variances), count).variances
        )
    named = {k.removeprefix(COVARIATE): v for k, v in columns.items() if k.startswith(COVARIATE)}
    named |= {name: covariates[name] for name in names_in(covariates)}
    known, values = model.covar_module.covariates, dict[str, Tensor]()
    for name, column in named.items():
        quantity = Quantity(layout, unit=known.stated_units.get(name, "") if known else "")
        values[name] = stations.of_stations(column, f"sensor_covariates[{name!r}]", quantity)
    own = model._points(stations.x, values)[1]
    x = stations.x.to(old.x)
    blank = old.y.new_full((len(old.y), count), torch.nan)
    unread = Observations(x, blank, discounted=torch.zeros_like(blank, dtype=torch.bool))
    model.observations = replace(
        old.with_sensors(unread, old.labels),
        covariates=joined_covariates([(old.x, old.covariates), (x, own)]),
        screened=old.screened,
    )
    model._lacking = torch.cat([model._lacking, model._lacking.new_zeros(count)])
