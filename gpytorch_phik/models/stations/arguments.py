"""The arguments of a StationGP that have a value for each station, or for each reading."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._limits import SizeLimitError, check_size
from ...io.reader.covariates import read_covariates
from ...io.reader.quantities import Quantity
from ...io.reader.records import Record
from ...sources import Layout, Source
from ..flags import refuse_booleans
from ..point_covariates import names_in

MOST_STATIONS = 4000  # numerical: the work for each time grows with their square, or faster
COVARIATE = "covariate "  # begins the key of a covariate's column among a record's headers


def check_station_count(count: int) -> None:
    if count > MOST_STATIONS:
        raise SizeLimitError(
            f"StationGP takes up to {MOST_STATIONS:,} stations, got {count:,}. Split the "
            "network into regions, or use HybridGP, whose local solver takes any number."
        )


def check_record_size(times: int, count: int, lags: int) -> None:
    """Solving holds about 19 numbers for each reading and 13 for each pair of stations.

    A memory has the same again for each slot of its windows. `Links` checks what its gaps take.
    """
    slots, what = lags and lags + 2, f"A record of {times:,} times at {count:,} stations"
    numbers = (19 + 4 * slots) * times + (13 + 4 * slots**2) * count
    check_size(
        (numbers, count),
        what,
        "Split it in time or space" + ", or use fewer lags" * bool(lags) + ".",
    )


def station_covariates(
    fields: Any, given: Any, record: Record, source: Source
) -> tuple[Any, dict[str, Tensor]]:
    """The arguments `covariates` and `sensor_covariates` as `hybrid_parts` takes them."""
    names = {name: f"sensor_covariates[{name!r}]" for name in names_in(given)}
    columns = {name: record.looked_up(given[name], what) for name, what in names.items()}
    if fields is None and not columns:
        return None, {}
    covariates, values = read_covariates(source, fields, columns), {}
    for name, what in names.items():
        quantity = Quantity(source.layout, unit=covariates.stated_units[name])
        values[name] = record.of_stations(columns[name], what, quantity)
    return covariates, values


def named_columns(noise: Any, censored: Any, covariates: Any) -> dict[str, str]:
    """Those of these arguments that name a column, as a record's headers."""
    given = {COVARIATE + name: covariates[name] for name in names_in(covariates)}
    given |= {"noise": noise, "censored": censored}
    return {key: column for key, column in given.items() if isinstance(column, str)}


def check_whole(value: Any, name: str, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number, at least {least}, got {value!r}.")


def station_flags(censored: Any, record: Record, layout: Layout) -> Tensor | None:
    if censored is None:
        return None
    refuse_booleans(censored := record.looked_up(censored, "censored"))
    return record.of_readings(censored, "censored", Quantity(layout, unit=""))


def station_noise(noise: Any, record: Record, layout: Layout) -> Any:
    """The argument `noise` as `hybrid_parts` takes it, the same at all times."""
    by_variable = isinstance(noise, Mapping) and layout.names
    if noise is None or by_variable or not (isinstance(noise, str | Mapping) or np.ndim(noise)):
        return noise
    return record.of_stations(noise, "noise", Quantity(layout, variance=True))


def lacking_stations(record: Record, covariates: dict[str, Tensor], noise: Any) -> Tensor:
    """(N,): true where a covariate or the noise is NaN, which only an unread station's may be."""
    lacking, read = torch.zeros_like(record.y[0], dtype=torch.bool), ~record.y.isnan().all(0)
    for name, values in covariates.items():
        lacking |= ~values.isfinite()
        if (lacking & read).any():
            raise ValueError(
                f"sensor_covariates[{name!r}] must be finite, but is not at the stations "
                f"{record.names(lacking & read)}. Fill it in, or leave those stations out."
            )
    return lacking | noise.isnan() if torch.is_tensor(noise) else lacking
