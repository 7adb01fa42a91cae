"""A StationGP from tables to labelled results, and in the hands of the package's other calls."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from dense_record import (
    AXES,
    ENSEMBLE,
    NODES,
    POINTS,
    RUNS,
    DenseRecord,
    assert_same,
    by_hand,
    fitted,
    record,
)
from gpytorch_phik import (
    ActiveLearner,
    Ensemble,
    OutOfDomainError,
    StationGP,
    check_constraint,
    cross_validate,
    select_sensors,
)
from gpytorch_phik.plots import plot_exceedance, plot_reconstruction
from unfitted import unfitted_stations

X, Y, BACKGROUND = record()
DATES, NAMES = pd.date_range("2024-02-27", periods=6), [f"0{j}7" for j in range(7)]
COORDS = {"a": AXES[0], "b": AXES[1]}
LABELLED = Ensemble.from_xarray(
    xr.DataArray(RUNS, COORDS, ("member", "a", "b"), "t", {"units": "K"})
)
FIELDS = xr.DataArray(BACKGROUND, {"time": DATES, **COORDS}, ("time", "a", "b"))
STATIONS = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "height": np.arange(7.0) ** 2}, NAMES)
WIDE = pd.DataFrame(Y, DATES, NAMES)
LONG = (
    WIDE.rename_axis(index="date", columns="station")
    .melt(value_name="t", ignore_index=False)
    .reset_index()
    .join(STATIONS, on="station")
    .sample(frac=1, random_state=0)
)
PLAIN = by_hand(StationGP(X, Y, ENSEMBLE, background=BACKGROUND))
FORMS = {
    "wide": (STATIONS, WIDE[NAMES[::-1]]),
    "array": (STATIONS, xr.DataArray(Y.T, {"station": NAMES, "time": DATES})),
    "long": (LONG, "t"),
    "text": (LONG.assign(date=LONG.date.dt.strftime("%Y-%m-%d")), "t"),
    "index": (LONG.set_index(["station", "date"]), "t"),
}


def build(form, **options):
    """With a background that has further days, and all in another order."""
    more = xr.concat([FIELDS, FIELDS.assign_coords(time=DATES + pd.Timedelta(days=50)) + 9], "time")
    background = more.isel(time=slice(None, None, -1), a=slice(None, None, -1)).transpose(
        "b", "time", "a"
    )
    return by_hand(StationGP(*FORMS[form], LABELLED, background=background, **options))


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_table_gives_results_with_dates_and_names(form):
    model = build(form)
    assert_same(model.predict(), PLAIN.predict())
    maps, filled = (
        model.predict().to_xarray(quantiles=[0.1], thresholds=[2]),
        model.fill().to_xarray(),
    )
    time = filled["mean"].dims[0]
    assert maps["mean"].dims == (time, "a", "b") and maps["mean"].units == "K"
    assert_array_equal(maps[time], DATES)
    assert_array_equal(filled[time], DATES)
    assert filled.station.values.tolist() == NAMES
    assert_allclose(filled["mean"], PLAIN.fill().mean, atol=1e-8)
    at_stations = model.predict(STATIONS, times=["2024-03-01", DATES[0]]).to_xarray()["mean"]
    assert_array_equal(at_stations[time], DATES[[3, 0]])
    assert at_stations.station.values.tolist() == NAMES
    one = model.predict(times="2024-02-29").to_xarray()["mean"]
    assert one.dims == ("a", "b") and one[time] == DATES[2]
    assert_allclose(one, maps["mean"][2], atol=1e-8)
    assert model.predict(times=slice("2024-03", None)).mean.shape == (3, 7, 5)
    assert model.bias().to_xarray()["mean"].dims == ("a", "b")
    lasting = model.bias(STATIONS).to_xarray()["mean"]
    assert lasting.station.values.tolist() == NAMES

    weights = xr.DataArray(RUNS[:2], {"basin": ["east", "west"], **COORDS}, ("basin", "a", "b"))
    expected = (maps["mean"] * weights).sum(["a", "b"])
    for times, basins in np.ndindex(2, 2):
        when, where = [slice(None), 4][times], [slice(None), 1][basins]
        sums = model.weighted_sum(weights[where], times=when).to_xarray()["mean"]
        xr.testing.assert_allclose(sums, expected[when, where].drop_vars(["basin"] * basins))


def test_results_without_labels_have_a_dimension_of_time():
    model = by_hand(StationGP(X, Y, LABELLED))
    for prediction in (
        model.predict(),
        model.predict(POINTS),
        model.fill(),
        model.weighted_sum(RUNS[0]),
    ):
        assert prediction.to_xarray()["mean"].dims[0] == "time"


def test_columns_give_the_limits_the_noise_and_the_covariates():
    table = LONG.assign(flag=-1 * (LONG.t < 2.2), variance=0.01 + LONG.height / 500)
    named = unfitted_stations(
        table, "t", LABELLED, "variance", censored="flag", sensor_covariates={"h": "height"}
    )
    heights = STATIONS.height.to_numpy()
    plain = unfitted_stations(
        X,
        Y,
        ENSEMBLE,
        0.01 + heights / 500,
        censored=-1 * (Y < 2.2),
        sensor_covariates={"h": heights},
    )
    assert table.flag.any()
    assert_same(named.fill(), plain.fill())
    assert_same(
        named.predict(STATIONS, sensor_covariates={"h": "height"}),
        plain.predict(X, sensor_covariates={"h": heights}),
    )
    groups = pd.Series(list("aabbccd"), NAMES)
    assert_allclose(
        cross_validate(named, groups[::-1]).errors,
        cross_validate(plain, groups.values).errors,
        atol=1e-8,
    )


@pytest.mark.parametrize("form", ["wide", "long"])
def test_a_table_of_further_days_extends_a_saved_model(form, tmp_path):
    early = LONG.date < DATES[4]
    first, rest = {
        "wide": ((STATIONS, WIDE[:4]), WIDE[4:][NAMES[::-1]]),
        "long": ((LONG[early], "t"), LONG[~early].dropna()),
    }[form]
    by_hand(StationGP(*first, LABELLED, background=FIELDS)).save(tmp_path / "model.phik")
    model = StationGP.load(tmp_path / "model.phik").extend(rest, FIELDS)
    plain = by_hand(StationGP(X, Y[:4], ENSEMBLE, background=BACKGROUND[:4])).extend(
        Y[4:], BACKGROUND[4:]
    )
    assert_same(model.predict(times="2024-03-03"), plain.predict(times=5))
    filled = model.fill().to_xarray()["mean"]
    assert_array_equal(filled[filled.dims[0]], DATES)
    assert_same(model.extend(rest, FIELDS).fill(), model.fill(), 0.01)  # a job that runs twice
    with pytest.raises(ValueError, match="already has other readings"):
        model.extend(rest + 1 if form == "wide" else rest.assign(t=rest.t + 1), FIELDS)


@pytest.mark.parametrize("text", [False, True])
def test_a_background_in_a_table_is_matched_by_its_dates_and_nodes(text):
    table = FIELDS.stack(node=["b", "a"]).to_pandas().iloc[[3, 0, 5, 1, 4, 2]]
    table.index = table.index.strftime("%Y-%m-%d") if text else table.index
    model = by_hand(StationGP(STATIONS, WIDE, LABELLED, background=table))
    assert_allclose(model.predict().mean, PLAIN.predict().mean, atol=1e-10)
    with pytest.raises(ValueError, match=r"background.*lacks .2024-03-01"):
        StationGP(STATIONS, WIDE, LABELLED, background=table[1:])


def test_a_background_in_a_table_without_dates_goes_by_its_order():
    table = pd.DataFrame(BACKGROUND.reshape(6, -1))
    model = by_hand(StationGP(STATIONS, WIDE, LABELLED, background=table))
    assert_allclose(model.predict().mean, PLAIN.predict().mean, atol=1e-10)


def test_one_days_background_is_matched_by_its_date():
    model = unfitted_stations(STATIONS, WIDE[:5], LABELLED, background=FIELDS)
    expected = model.extend(WIDE[5:], FIELDS).predict()
    assert_same(model.extend(WIDE[5:], FIELDS[5]).predict(), expected)
    assert_same(model.extend(WIDE[5:], FIELDS[5].drop_vars("time")).predict(), expected)
    assert_same(model.extend(WIDE.iloc[5], FIELDS).predict(), expected)
    with pytest.raises(ValueError, match=r"background.*lacks .2024-03-03"):
        model.extend(WIDE[5:], FIELDS[4])
    dated = unfitted_stations(
        STATIONS, WIDE[5:], LABELLED, background=FIELDS[5].rename(time="valid")
    )
    assert dated.predict().mean.shape == (1, 7, 5)
    with pytest.raises(ValueError, match=r"background.*lacks ."):
        unfitted_stations(STATIONS, WIDE[5:], LABELLED, background=FIELDS[4].rename(time="valid"))


def test_a_new_station_goes_where_a_typical_time_is_least_known():
    model = by_hand(StationGP(X, Y[:1], ENSEMBLE))
    model.amplitudes.fill_(1.7)
    dense = DenseRecord(model, NODES)
    variance = dense.moments(Y[:1], dense.field)[1][0]
    chosen = select_sensors(model, 3, criterion="variance")
    assert_array_equal(chosen[0], NODES[variance.argmax()])
    for criterion in ("variance", "integrated_variance"):
        assert len(select_sensors(fitted(), 3, criterion=criterion).unique(dim=0)) == 3


def test_times_without_readings_have_no_say_in_where_a_station_goes():
    model = by_hand(StationGP(X, Y, ENSEMBLE))
    chosen = select_sensors(model, 8, criterion="variance")
    model.amplitudes[3] = 1e3
    assert torch.equal(select_sensors(model, 8, criterion="variance"), chosen)


def test_plots_show_one_time_with_its_readings():
    model = build("wide")
    for time, count in (("2024-02-29", 2), (-1, 7), (3, 0)):
        plot_reconstruction(model, time=time)
        assert len(plt.gcf().axes[0].collections[-1].get_offsets()) == count or not count
        plt.close("all")
        axes = plot_exceedance(model, 2.0, time=time)
        assert "exceeds 2 K" in axes.child_axes[0].get_ylabel()
        plt.close("all")
    with pytest.raises(ValueError, match="Say which to draw"):
        plot_reconstruction(model)
    with pytest.raises(ValueError, match="one field"):
        plot_exceedance(model, 2.0, time=[0, 1])


def test_the_repr_tells_the_size_and_the_slope():
    slope = PLAIN.background_slope
    assert "stations=7, times=6, lags=2, missing=36%" in repr(PLAIN)
    assert f"background_slope={slope.mean:.2f} +- {slope.stddev:.2f}" in repr(PLAIN)
    assert "sensors=7" in repr(cross_validate(PLAIN))


@pytest.mark.parametrize("lazy", [False, True])
def test_a_station_outside_the_field_is_refused_by_its_name(lazy):
    runs = xr.DataArray(RUNS, COORDS, ("member", "a", "b"))
    if lazy:
        pytest.importorskip("dask")
    ensemble = Ensemble.from_xarray(runs.chunk(a=3) if lazy else runs)
    table = LONG.assign(a=LONG.a + 9 * (LONG.station == "037"))
    with pytest.raises(OutOfDomainError, match="1 of 7 stations: '037'"):
        StationGP(table, "t", ensemble)


def test_a_silent_station_outside_the_field_is_refused_by_its_name_once_it_reports():
    stations = STATIONS.assign(a=STATIONS.a + 9 * (STATIONS.index == "037"))
    model = StationGP(stations, WIDE.assign(**{"037": np.nan}), LABELLED)
    with pytest.raises(OutOfDomainError, match="1 of 7 stations: '037'"):
        model.extend(np.ones(7))


@pytest.mark.parametrize("mark", [99.9, -999])
def test_a_mark_for_missing_readings_is_refused_even_if_it_fills_a_new_day(mark):
    with pytest.raises(ValueError, match=f"holds {mark}"):
        StationGP(X, np.nan_to_num(Y, nan=mark), ENSEMBLE)
    with pytest.raises(ValueError, match=f"holds {mark}"):
        PLAIN.extend(np.full(7, mark), BACKGROUND[0])


def test_later_rows_are_read_as_the_first_were_also_after_saving(tmp_path):
    dates = pd.to_datetime(["2024-01-13", "2024-01-14", "2024-01-15", "2024-01-16", "2024-02-01"])
    table = LONG[LONG.date < DATES[5]].replace({"date": dict(zip(DATES, dates, strict=False))})
    table = table.assign(flag=-1 * (table.t < table.t.median() + 1))
    typed = table.assign(date=table.date.dt.strftime("%d/%m/%Y"), t=table.t - 273.15)
    late = table.date == dates[-1]
    first = typed[~late].rename(columns={"t": "t (degC)"})
    unfitted_stations(first, "t", LABELLED, 0.01, censored="flag").save(tmp_path / "model")
    model = StationGP.load(tmp_path / "model").extend(typed[late])
    plain = unfitted_stations(table[~late], "t", LABELLED, 0.01, censored="flag")
    assert table[late].flag.any()
    assert_same(model.fill(), plain.extend(table[late], censored="flag").fill())
    assert model.fill().to_dataframe().time.max() == dates[-1]


def test_groups_without_names_are_refused_where_the_stations_were_sorted():
    with pytest.raises(ValueError, match="groups has no names of stations"):
        cross_validate(build("long"), pd.Series(list("aabbccd")))


HOLED = np.where(np.arange(6)[:, None, None] == 2, np.nan, BACKGROUND)
MISTAKES = [
    (lambda: StationGP(X, Y.T, ENSEMBLE), ValueError, r"\(7, 6\)"),
    (lambda: StationGP(X, Y * np.nan, ENSEMBLE), ValueError, "at least one reading"),
    (lambda: StationGP(X + 1, Y, ENSEMBLE), OutOfDomainError, "outside"),
    (lambda: StationGP(X, Y, RUNS), TypeError, "Ensemble"),
    (lambda: StationGP(X, Y, ENSEMBLE, np.ones((6, 7))), ValueError, "one value for each station"),
    (lambda: StationGP(X, Y, ENSEMBLE, -1.0), ValueError, "at least zero"),
    (lambda: StationGP(X, Y, ENSEMBLE, censored=Y > 2), TypeError, "not booleans"),
    (
        lambda: StationGP(X, Y, ENSEMBLE, background=BACKGROUND[1:]),
        ValueError,
        "each of the 6 times",
    ),
    (lambda: StationGP(X, Y, ENSEMBLE, background=BACKGROUND[:, 1:]), ValueError, r"\(6, 7, 5\)"),
    (lambda: StationGP(X, Y, ENSEMBLE, background=HOLED), ValueError, "fields numbered 2"),
    (lambda: StationGP(X, Y, ENSEMBLE, background="t"), (TypeError, ValueError), "background"),
    (
        lambda: StationGP(X, Y, LABELLED, background=FIELDS.to_dataset(name="t")),
        TypeError,
        "background",
    ),
    (lambda: StationGP(STATIONS, WIDE, LABELLED, background=FIELDS[1:]), ValueError, "2024-02-27"),
    (
        lambda: StationGP(pd.concat([LONG, LONG.dropna()[:1].assign(t=9.0)]), "t", LABELLED),
        ValueError,
        "2 readings for station",
    ),
    (
        lambda: StationGP(LONG.assign(a=LONG.a * (LONG.date > DATES[0])), "t", LABELLED),
        ValueError,
        "move",
    ),
    (
        lambda: StationGP(np.full((4001, 2), 0.5), np.ones((2, 4001)), ENSEMBLE),
        MemoryError,
        "up to 4,000",
    ),
    (
        lambda: StationGP(STATIONS.iloc[[0, *range(7)]], WIDE, LABELLED),
        ValueError,
        "007.* repeat",
    ),
    (
        lambda: StationGP(
            STATIONS.reset_index(drop=True).assign(
                poste=np.arange(7, 77, 10) + np.eye(7, dtype=int)[0]
            ),
            WIDE[NAMES[::-1]],
            LABELLED,
        ),
        ValueError,
        r"lacks \[8\], and has \[007\]",
    ),
    (
        lambda: StationGP(
            LONG.assign(height=LONG.height.mask(LONG.station == "037")),
            "t",
            LABELLED,
            sensor_covariates={"h": "height"},
        ),
        ValueError,
        "not at the stations '037'",
    ),
    (lambda: cross_validate(PLAIN, LONG.station), ValueError, "groupby"),
    (lambda: PLAIN.predict(times=6), ValueError, "has 6 times"),
    (lambda: PLAIN.predict(times="2024-01-01"), ValueError, "no labels"),
    (lambda: PLAIN.predict(np.zeros((6, 3, 2))), ValueError, "same at all times"),
    (lambda: PLAIN.predict(POINTS + 1), OutOfDomainError, "outside"),
    (lambda: PLAIN.sample(-1), ValueError, "-1"),
    (lambda: PLAIN.extend(Y[0]), ValueError, "pass that of the new times"),
    (lambda: PLAIN.extend(Y[0, 1:], BACKGROUND[0]), ValueError, r"\(7,\)"),
    (lambda: PLAIN.extend(Y[:2], BACKGROUND[0]), ValueError, "each of the 2 times"),
    (
        lambda: StationGP(X, Y, ENSEMBLE).extend(Y[0], BACKGROUND[0]),
        ValueError,
        "without a background",
    ),
    (lambda: PLAIN(torch.tensor(POINTS)), TypeError, "predict"),
    (lambda: setattr(PLAIN, "likelihood", PLAIN.lasting.likelihood), AttributeError, "replaced"),
    (lambda: ActiveLearner(PLAIN, np.sin), TypeError, "got StationGP"),
    (lambda: check_constraint(PLAIN, np.ones((1, 35))), TypeError, "got StationGP"),
]


@pytest.mark.parametrize(("call", "error", "message"), MISTAKES)
def test_a_mistake_gets_a_clear_error(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_no_points_give_an_empty_prediction():
    assert PLAIN.predict(np.zeros((0, 2))).mean.shape == (6, 0)
    assert PLAIN.bias(np.zeros((0, 2))).mean.shape == (0,)
