"""Tables as pandas gives them: with nullable types, and with a row for each sensor and time."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from torch.testing import assert_close

from gpytorch_phik import Ensemble, HybridGP, PhIKGP, select_sensors
from unfitted import unfitted_hybrid

pytestmark = pytest.mark.filterwarnings("ignore:The readings contradict")

RUNS = np.random.default_rng(0).normal(size=(9, 6))
ENSEMBLE = Ensemble.from_xarray(xr.DataArray(RUNS, {"x": np.arange(6.0)}, ("member", "x")))
STATIONS = pd.DataFrame({"x": [1.0, 3.5, 4.0]}, list("abc"))
DAYS = pd.DataFrame(
    [[0.5, 0.1, 1], [np.nan, 0.2, 0]], pd.date_range("2024", periods=2), list("abc")
)
NULLABLE = {
    "converted": lambda table: table.convert_dtypes(),
    "objects": lambda table: table.astype(object).where(table.notna(), pd.NA),
}


def same(found, expected):
    assert_close(found.predict().mean, expected.predict().mean, equal_nan=True)


@pytest.mark.parametrize("convert", NULLABLE.values(), ids=NULLABLE)
def test_pandas_gaps_serve_wherever_nan_does(convert):
    day = DAYS.iloc[1]
    placed = STATIONS.assign(x=[np.nan, 3.5, 4.0], height=[np.nan, 2.5, 1.0])
    errors = pd.DataFrame(np.eye(3) + 0.5 + 0 * day.to_numpy(), list("abc"), list("abc"))
    for x, y, options in [
        (STATIONS, DAYS, {"noise": 0.1 + 0 * DAYS}),
        (STATIONS, DAYS, {"censored": 0 * DAYS + [0, -1, 0]}),
        (placed, day, {"noise": 0.1 + 0 * day}),
        (STATIONS, day, {"noise_covariance": errors + 0 * errors.T}),
    ]:
        converted = {name: convert(value) for name, value in options.items()}
        same(
            PhIKGP(convert(x), convert(y), ENSEMBLE, **converted), PhIKGP(x, y, ENSEMBLE, **options)
        )
    same(PhIKGP([1, 3.5, 4], list(convert(day)), ENSEMBLE), PhIKGP(STATIONS, day, ENSEMBLE))


@pytest.mark.parametrize("convert", NULLABLE.values(), ids=NULLABLE)
def test_pandas_gaps_mask_runs_and_fields(convert):
    runs = pd.DataFrame(np.where(np.arange(6) == 5, np.nan, RUNS))
    field = pd.Series([1, 4, 2, 8, 5, np.nan])
    plain, nullable = (Ensemble.from_grid(r, [np.arange(6)]) for r in (runs, convert(runs)))
    same(
        unfitted_hybrid([1, 3], [0, 1], nullable, covariates={"h": convert(field)}),
        unfitted_hybrid([1, 3], [0, 1], plain, covariates={"h": field}),
    )
    assert_close(
        select_sensors(nullable, 2, cost=convert(field)), select_sensors(plain, 2, cost=field)
    )


def test_nullable_booleans_are_refused_as_flags_as_plain_ones_are():
    flags = pd.Series([pd.NA, True, False], list("abc"), "boolean")
    with pytest.raises(TypeError, match="not booleans"):
        PhIKGP(STATIONS, DAYS.iloc[1], ENSEMBLE, censored=flags)


def long_table(name, labels):
    values = np.random.default_rng(1).normal(size=9)
    return pd.DataFrame({"x": [1.0, 3.5, 4.0] * 3, name: labels, "value": values, "id": range(9)})


@pytest.mark.parametrize(
    ("name", "labels"),
    [
        ("when", pd.date_range("2024", periods=9)),
        ("sampled", [f"2024-01-0{day}" for day in range(1, 10)]),
        ("Depth (m)", np.linspace(1, 7, 9)),
        ("year", np.repeat([2021, 2022, 2023], 3)),
    ],
)
def test_a_column_that_tells_repeated_sensors_apart_is_named(name, labels):
    table = long_table(name, labels)
    message = f"differ in '{name}', which.*pivot".replace("(", r"\(").replace(")", r"\)")
    for x in (table, table.set_index(name), table.set_index([name, "id"]), table.to_xarray()):
        with pytest.raises(ValueError, match=message):
            HybridGP(x, table["value"].to_numpy(), ENSEMBLE)
    with pytest.raises(ValueError, match=message):
        PhIKGP(None, None, ENSEMBLE).get_fantasy_model(table, table["value"])


def test_a_survey_of_many_days_is_not_one_map_though_no_position_repeats():
    table = pd.DataFrame({"x": [1.0, 2, 3], "date": ["2024-01-01", "2024-01-01", "2024-03-01"]})
    with pytest.raises(ValueError, match="differ in 'date'"):
        PhIKGP(table, [0.1, 0.2, 0.3], ENSEMBLE)
    same(PhIKGP(table, [0.1, 0.2, np.nan], ENSEMBLE), PhIKGP([1, 2], [0.1, 0.2], ENSEMBLE))


def test_plain_repeats_and_single_days_are_one_map():
    replicates = long_table("humidity", np.linspace(0.3, 0.9, 9)).assign(
        value=[0, 0, 0, 1, 1, 1, 0, 0, 0]
    )
    one_day = long_table("time", np.repeat(pd.date_range("2024", periods=3), 3))
    one_day.loc[3:, "value"] = np.nan
    stamped = one_day[:3].assign(
        date="01/02/2024", timestamp=pd.date_range("2024", periods=3, freq="h")
    )
    for table in (replicates, one_day, one_day[:3], stamped):
        assert PhIKGP(table, table["value"], ENSEMBLE).predict().mean.shape == (6,)


def test_a_dataset_may_repeat_a_sensor_beside_variables_of_more_dimensions():
    readings = [[0.5, 0.1, 1.0], [0.4, 0.2, 0.0]]
    stations = xr.Dataset({"x": ("station", [1.0, 1.0, 4.0]), "t": (("day", "station"), readings)})
    same(
        PhIKGP(stations, stations["t"], ENSEMBLE, noise=0.1),
        PhIKGP([1.0, 1.0, 4.0], readings, ENSEMBLE, noise=0.1),
    )
