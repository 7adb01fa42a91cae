"""A prediction at a labelled table keeps the names of its rows."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from gpytorch_phik import Ensemble, PhIKGP

PLACES = {"x": [1, 2, 3], "y": [0.5, 1.5, 0.25]}


def runs(seed=0):
    values = np.random.default_rng(seed).uniform(1, 2, size=(6, 5, 4))
    return xr.DataArray(
        values, {"x": np.arange(5.0), "y": np.arange(4.0)}, ("member", "x", "y"), name="u"
    )


def named(ensemble, table, readings=(1.5, 1.4)):
    """The prediction at `table` with the labels of its rows, and the one without."""
    model = PhIKGP(table[:2], readings, ensemble, noise=0.1)
    positions = table.filter(["x", "y", "variable"]).reset_index(drop=True)
    return model.predict(table), model.predict(positions)


@pytest.mark.parametrize("warp", [False, True])
@pytest.mark.parametrize(
    ("index", "name"),
    [
        (pd.Index(["c", "a", "b"], name="well"), "well"),
        (pd.Index(["c", "a", "b"]), "station"),
        (pd.Index([7, 5, 6], name="point"), "station"),
    ],
)
def test_the_index_and_the_ids_lie_along_the_points(index, name, warp):
    ensemble = Ensemble.from_xarray(runs())
    columns = {"code": ["007", "008", "001"], "kind": ["p", "p", "q"], "height": [1.5, 2.5, 3.5]}
    table = pd.DataFrame(PLACES | columns, index)
    prediction, plain = named(ensemble.warp(power=0.5) if warp else ensemble, table)
    dataset = prediction.to_xarray(quantiles=[0.1, 0.9], thresholds=1.5)
    assert dataset["quantile"][name].values.tolist() == list(index)
    assert dataset["code"].values.tolist() == columns["code"]
    assert dataset[name].dims == ("point",)
    assert "point" not in dataset.coords
    before = plain.to_xarray(quantiles=[0.1, 0.9], thresholds=1.5)
    xr.testing.assert_identical(dataset.drop_vars([name, "code", "kind"]), before)


def test_rows_that_are_only_numbered_add_nothing():
    prediction, _ = named(Ensemble.from_xarray(runs()), pd.DataFrame(PLACES))
    assert set(prediction.to_xarray().coords) == {"x", "y"}


def test_a_name_that_is_taken_gets_a_prefix():
    columns = {"day": [4, 5, 6], "mean": list("abc"), "q": list("def"), "station": list("ghi")}
    table = pd.DataFrame(PLACES | columns, index=[9, 8, 7])
    readings = pd.DataFrame([[1.5, 1.4]] * 2, pd.Index([21, 22], name="day"), [9, 8])
    prediction, plain = named(Ensemble.from_xarray(runs()), table, readings)
    dataset = prediction.to_xarray(quantiles=0.5)
    added = {"point_day": "day", "point_mean": "mean", "point_q": "q", "station": "station"}
    for name, column in added.items():
        assert dataset[name].values.tolist() == columns[column]
    assert dataset["index"].values.tolist() == [9, 8, 7]
    xr.testing.assert_identical(
        dataset.drop_vars([*added, "index"]), plain.to_xarray(quantiles=0.5)
    )


@pytest.mark.parametrize("same_places", [True, False])
def test_each_variable_of_a_stack_keeps_its_own_rows(same_places):
    ensemble = Ensemble.stack({n: Ensemble.from_xarray(runs(j)) for j, n in enumerate("uv")})
    x = [1.0, 1.0, 2.0, 2.0 if same_places else 3.0]
    table = pd.DataFrame({"x": x, "y": 1.0, "variable": list("uvuv")}, index=list("abcd"))
    prediction, plain = named(ensemble, table)
    assert prediction["v"].to_xarray()["station"].values.tolist() == ["b", "d"]
    dataset = prediction.to_xarray(quantiles=0.5)
    assert dataset["u_quantile"]["station"].values.tolist() == ["a", "c"]
    assert dataset["v_quantile"]["v_station"].values.tolist() == ["b", "d"]
    xr.testing.assert_identical(
        dataset.drop_vars(["station", "v_station"]), plain.to_xarray(quantiles=0.5)
    )
