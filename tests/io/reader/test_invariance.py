"""Shuffling, reversing or converting any labelled argument leaves every model's results alone."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from gpytorch_phik import Ensemble, PhIKGP, cross_validate, select_sensors
from unfitted import unfitted_hybrid, unfitted_stations

pytestmark = pytest.mark.filterwarnings("ignore:The readings")

RNG = np.random.default_rng(0)
# All dimensions have one length, so that no shape gives a clue.
AXES = {
    "time": pd.date_range("2024-01-12", periods=4),
    "station": ["Ulm", "Bern", "007", "Chur"],
    "a": ("a", [0.0, 100, 250, 400], {"units": "m"}),
    "b": ("b", [5.0, 6, 7, 9], {"units": "m"}),
}
# Each unit's other, with the gain and the shift that lead to it.
OTHER = {"K": ("degF", 1.8, -459.67), "K2": ("mK2", 1e6, 0), "m": ("ft", 1 / 0.3048, 0)}


def array(dims, unit=None, low=1.0):
    values = RNG.uniform(low, low + 1, [12 if dim == "member" else 4 for dim in dims])
    coords = {dim: AXES[dim] for dim in dims if dim in AXES}
    return xr.DataArray(values, coords, dims, attrs={"units": unit} if unit else {})


ENSEMBLE = Ensemble.from_xarray(array(["member", "a", "b"], "K", 280))
PLACES = {"a": ("station", [10.0, 300, 120, 390]), "b": ("station", [5.5, 8, 6.2, 7])}
STATIONS = xr.Dataset(
    {k: (*v, {"units": "m"}) for k, v in PLACES.items()}, {"station": AXES["station"]}
)
PAIRS = {"station": AXES["station"], "other": AXES["station"]}
ARGUMENTS = {
    "x": STATIONS,
    "y": array(["time", "station"], "K", 280),
    "noise": array(["station"], "K2", 0.1),
    "noise_covariance": xr.DataArray(np.diag([1, 2, 3, 4]) / 9 + 0.1, PAIRS, attrs={"units": "K2"}),
    "censored": -1.0 * (array(["time", "station"]) > 1.8),
    "terrain": array(["a", "b"], "m"),
    "heights": array(["station"], "m"),
    "background": array(["time", "a", "b"], "K", 280),
    "weights": array(["a", "b"]),
    "threshold": array(["time", "a", "b"], "K", 280),
    "limit": array(["station"], "K", 280),
    "new noise": array(["time", "station"], "K2"),
    "groups": xr.DataArray([1, 2, 1, 3], {"station": AXES["station"]}),
    "cost": array(["a", "b"]),
}
FIELDS = {"terrain", "background", "weights", "threshold", "cost"}


def results(kind, a):
    options = {"noise": a["noise"], "censored": a["censored"]}
    heights = {}
    if kind is PhIKGP:
        options = {"noise_covariance": a["noise_covariance"]}
    else:
        heights = {"sensor_covariates": {"h": a["heights"]}}
        options |= {"covariates": {"h": a["terrain"]}, **heights}
    if kind is unfitted_stations:
        options["background"] = a["background"]
    model = kind(a["x"], a["y"], ENSEMBLE, **options)
    there = model.predict(STATIONS, noise=a["new noise"], **heights)
    report = cross_validate(model, a["groups"]).to_dataframe()
    times = np.argsort(there.to_xarray().time.values)  # A batch keeps the order that it came in.
    by_time = [
        model.predict().exceedance(a["threshold"]),
        model.weighted_sum(a["weights"]).mean,
        there.exceedance(a["limit"]),
    ]
    errors = report.sort_values(["time", "station"]).error
    return [*(part[times] for part in by_time), errors, select_sensors(ENSEMBLE, 2, cost=a["cost"])]


def converted(data):
    if data.attrs.get("units") not in OTHER:
        return data
    unit, gain, shift = OTHER[data.attrs["units"]]
    return (gain * data + shift).assign_attrs(units=unit)


def disguised(name, data, rng):
    data = data.isel(
        {
            dim: rng.permutation(4) if rng.random() < 0.7 else slice(None, None, -1)
            for dim in data.dims
        }
    )
    data = data.transpose(*rng.permutation(list(data.dims)))
    if name == "x":
        return (
            data.assign(b=converted(data.b))
            if rng.random() < 0.5
            else data.to_dataframe().reset_index()
        )
    # A table states no unit, and both sides of a covariate need theirs to be compared.
    if data.ndim < 3 and name not in ("terrain", "heights") and rng.random() < 0.3:
        return data.to_pandas()
    if name in FIELDS and rng.random() < 0.5:
        data = data.assign_coords(a=converted(data.a).variable)
    return converted(data) if rng.random() < 0.7 else data


@pytest.mark.parametrize("kind", [PhIKGP, unfitted_hybrid, unfitted_stations])
def test_no_result_depends_on_the_order_or_the_unit_of_a_labelled_argument(kind):
    expected = results(kind, ARGUMENTS)

    @settings(max_examples=8, derandomize=True, deadline=None, database=None)
    @given(st.integers(0, 2**32))
    def check(seed):
        rng = np.random.default_rng(seed)
        found = results(kind, {k: disguised(k, v, rng) for k, v in ARGUMENTS.items()})
        for part, reference in zip(found, expected, strict=True):
            assert_allclose(part, reference, atol=2e-4)  # Limits settle to about that.

    check()
