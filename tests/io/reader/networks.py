"""One small network of stations, in the forms that the tests of records share."""

import numpy as np
import pandas as pd
import xarray as xr

from gpytorch_phik import Ensemble
from gpytorch_phik.ensemble import source_of
from gpytorch_phik.io.reader import records
from gpytorch_phik.io.reader.quantities import Quantity
from gpytorch_phik.labels.dates import unpack

RUNS = np.random.default_rng(0).normal(size=(5, 6, 7))
AXES = {"lat": np.arange(40.0, 46), "lon": np.arange(7.0)}
SOURCE = source_of(Ensemble.from_xarray(xr.DataArray(RUNS, AXES, ("member", "lat", "lon"))))
UNNAMED = source_of(Ensemble.from_grid(RUNS, list(AXES.values())))

NAMES = ["007", "012", "100", "230"]  # The last two share a position.
X = np.array([[44.5, 1.25], [41.0, 5.5], [42.75, 3.0], [42.75, 3.0]])
HEIGHTS = np.array([120.0, 15.5, 800.0, 810.0])
DATES = pd.to_datetime(["2024-01-02", "2024-01-13", "2024-02-01"])
Y = np.array([[1.5, 2.25, np.nan, 4.0], [0.5, -1.0, 3.5, 2.0], [np.nan, 7.0, 6.5, 0.25]])

STATIONS = pd.DataFrame({"lat": X[:, 0], "lon": X[:, 1], "height": HEIGHTS}, NAMES)
WIDE = pd.DataFrame(Y, DATES, NAMES)
LONG = pd.DataFrame(
    [
        (date, name, *X[j], HEIGHTS[j], Y[t, j])
        for t, date in enumerate(DATES)
        for j, name in enumerate(NAMES)
        if not np.isnan(Y[t, j])
    ],
    columns=["date", "station", "lat", "lon", "height", "temp"],
)


ANY = Quantity(SOURCE.layout, unit="")


def read_record(source, x, y, time=None, station=None):
    return records.read_record(source, x, y, time, station, lambda count: None)


def along(record, dim):
    """The labels of a record's times (0) or stations (1)."""
    c = record.labels.coords[record.labels.dims[dim]]
    return unpack(c.values, c.kind)


def assert_is_the_network(record, dates=DATES, names=NAMES):
    np.testing.assert_array_equal(record.x.cpu(), X)
    np.testing.assert_array_equal(record.y.cpu(), Y)
    np.testing.assert_array_equal(along(record, 0), np.asarray(dates))
    assert along(record, 1).tolist() == names
