"""Two climate records from the iris-sample-data package, split into members and later truths.

These ensembles are records of past states, not simulation runs of one state. The data is British
Crown copyright (Met Office), under the Open Government Licence.
"""

from dataclasses import dataclass
from pathlib import Path

import iris_sample_data
import numpy as np
import xarray as xr

FILES = {
    "ostia": ("ostia_monthly.nc", "surface_temperature"),
    "a1b": ("A1B_north_america.nc", "air_temperature"),
}


@dataclass(frozen=True)
class Record:
    """Temperature in kelvin, as (time, latitude, longitude), NaN on land."""

    members: xr.DataArray  # the first 70% of the times
    truths: xr.DataArray  # the rest

    @property
    def axes(self) -> list[np.ndarray]:
        return [self.members[name].values for name in ("latitude", "longitude")]

    @property
    def nodes(self) -> np.ndarray:
        """(P, 2), in the order of a flattened field."""
        return np.stack(np.meshgrid(*self.axes, indexing="ij"), axis=-1).reshape(-1, 2)

    @property
    def valid(self) -> np.ndarray:
        """The indices of the nodes that have values."""
        return np.flatnonzero(np.isfinite(self.members[0].values))


def read(file: str, variable: str) -> xr.DataArray:
    """A variable of one of that package's files."""
    with xr.open_dataset(Path(iris_sample_data.path) / file) as dataset:
        return dataset[variable].load()


def load(name: str) -> Record:
    """`name` is "ostia" (monthly sea-surface temperature) or "a1b" (yearly air temperature)."""
    field = read(*FILES[name])
    split = int(0.7 * field.sizes["time"])
    return Record(field[:split], field[split:])
