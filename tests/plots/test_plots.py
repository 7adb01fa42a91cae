from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

from gpytorch_phik import Ensemble, PhIKGP, plots
from gpytorch_phik.ensemble import source_of
from gpytorch_phik.sensors import ActiveLearner

X, Y, Z = np.linspace(0, 2, 7), np.linspace(0, 1, 5), np.linspace(0, 1, 3)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    for number in plt.get_fignums():
        plt.figure(number).draw_without_rendering()
    plt.close("all")


def runs(*shape):
    return np.random.default_rng(0).normal(size=(9, *shape))


def painted(ax):
    """The colours' values, and the x and y at the middle of each cell."""
    mesh = ax.collections[0]
    corners = np.asarray(mesh.get_coordinates())
    x, y = ((corners[1:, 1:] + corners[:-1, :-1]) / 2).transpose(2, 0, 1)
    return np.ma.filled(mesh.get_array(), np.nan).reshape(x.shape), x, y


def marked(ax):
    return np.asarray(ax.collections[1].get_offsets())


def test_a_reconstruction_shows_truth_mean_stddev_and_error_on_fitting_scales():
    values = runs(7, 5)
    sensors = [[0.5, 0.25], [1.0, 0.5], [2.0, 1.0]]
    model = PhIKGP(sensors, [0.3, np.nan, -0.2], Ensemble.from_grid(values[1:], [X, Y]))
    axes = plots.plot_reconstruction(model, truth=values[0])
    mean, stddev = model.predict().mean.numpy(), model.predict().stddev.numpy()
    for ax, field in zip(axes, [values[0], mean, stddev, mean - values[0]], strict=True):
        np.testing.assert_allclose(painted(ax)[0], field.T)
        np.testing.assert_allclose(marked(ax), [sensors[0], sensors[2]])
    scales = [ax.collections[0].get_clim() for ax in axes]
    assert scales[0] == scales[1]
    assert scales[2][0] == 0
    assert -scales[3][0] == scales[3][1] == pytest.approx(np.abs(mean - values[0]).max())
    given_axes = plt.subplots(1, 2)[1]
    assert list(plots.plot_reconstruction(model, axes=given_axes)) == list(given_axes)


@pytest.mark.parametrize("order", [("lat", "lon"), ("lon", "lat")])
def test_a_map_has_longitude_horizontal_wrapped_sensors_blank_land_and_labels(order):
    values = runs(3, 12)
    values[:, 0, 4] = np.nan
    coordinates = {"lat": [5.0, 0.0, -5.0], "lon": np.arange(12) * 30.0}
    data = xr.DataArray(values, coordinates, ("member", "lat", "lon"), "sst", {"units": "K"})
    ensemble = Ensemble.from_xarray(data.transpose("member", *order))
    sensor = [{"lat": 2.0, "lon": -100.0}[name] for name in order]
    ax = plots.plot_field(ensemble, data[0].fillna(7.0), sensors=[sensor])
    np.testing.assert_array_equal(painted(ax)[0], values[0, ::-1][:, [*range(12), 0]])
    np.testing.assert_allclose(marked(ax), [[260.0, 2.0]])
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_xlim()) == ("lon", "lat", (0, 360))
    assert ax.collections[0].colorbar.ax.get_ylabel() == "sst (K)"


def test_axes_show_dates_and_units():
    time = np.arange("2020-01", "2020-08", dtype="datetime64[M]").astype("datetime64[ns]")
    coordinates = {"time": time, "depth": ("depth", Y, {"units": "m"})}
    data = xr.DataArray(runs(7, 5), coordinates, ("member", "time", "depth"))
    ax = plots.plot_field(Ensemble.from_xarray(data), data[0])
    assert ax.get_ylabel() == "depth (m)"
    assert ax.format_xdata(ax.get_xlim()[0]).startswith("2020-01-01")


def test_very_wide_panels_are_stacked_and_stretched():
    axes = [np.linspace(-5, 5, 4), np.arange(36) * 10.0]
    ensemble = Ensemble.from_grid(runs(4, 36), axes, latitude=0, longitude=1)
    top, bottom = plots.plot_reconstruction(PhIKGP(None, None, ensemble))
    top.figure.draw_without_rendering()
    assert top.bbox.y0 > bottom.bbox.y1
    assert top.bbox.width < 10 * top.bbox.height


def test_one_dimension_gives_a_band_with_the_readings():
    model = PhIKGP([0.4], [0.5], Ensemble.from_grid(runs(7), [X[::-1]]))
    (ax,) = plots.plot_reconstruction(model, truth=np.zeros(7))
    p = model.predict(X)
    np.testing.assert_allclose(ax.lines[0].get_xydata(), np.c_[X, p.mean.numpy()])
    band = ax.collections[0].get_paths()[0].vertices
    assert band[:, 1].max() == pytest.approx(float((p.mean + 1.959964 * p.stddev).max()))
    np.testing.assert_allclose(marked(ax), [[0.4, 0.5]])


@pytest.mark.parametrize("kind", ["triangles", "quads", "cloud", "curvilinear"])
def test_unstructured_domains_show_a_linear_field_and_nothing_outside(kind):
    nodes = np.array([[0.0, 0.0], [1.0, 0.0], [1.0, 1.0], [2.0, 1.0]])  # a parallelogram
    field = nodes @ [1.0, 2.0]
    if kind == "cloud":
        ensemble = Ensemble.from_points(runs(4), nodes)
    elif kind == "curvilinear":
        dims = ("j", "i")
        coordinates = {"lon": (dims, nodes[:, 0].reshape(2, 2)), "lat": (dims, [[0.0, 0], [1, 1]])}
        ensemble = Ensemble.from_xarray(xr.DataArray(runs(2, 2), coordinates, ("member", *dims)))
    else:
        cells = [[0, 1, 3, 2]] if kind == "quads" else [[0, 1, 2], [1, 3, 2]]
        ensemble = Ensemble.from_mesh(runs(4), nodes, cells)
    values, x, y = painted(plots.plot_field(ensemble, field, resolution=30))
    inside, outside = np.abs(x - y - 0.5) < 0.45, np.abs(x - y - 0.5) > 0.55
    np.testing.assert_allclose(values[inside], (x + 2 * y)[inside], atol=0.05)
    assert np.isnan(values[outside]).all()


def test_cell_data_is_constant_in_each_cell():
    nodes, cells = [[0, 0], [1, 0], [0, 1], [1, 1]], [[0, 1, 2], [1, 3, 2]]
    ensemble = Ensemble.from_mesh(runs(2), nodes, cells, cell_data=True)
    values, x, y = painted(plots.plot_field(ensemble, [3.0, 5.0], resolution=20))
    assert set(values[x + y < 0.9]) == {3.0}
    assert set(values[x + y > 1.1]) == {5.0}


def test_a_slice_takes_the_nearest_plane_and_marks_its_own_sensors():
    values = runs(7, 5, 3)
    ensemble = Ensemble.from_grid(values, [X, Y, Z])
    np.testing.assert_array_equal(
        painted(plots.plot_field(ensemble, values[0]))[0], values[0, ..., 1].T
    )
    ax = plots.plot_field(ensemble, values[0], at={"y": 0.7}, sensors=[[1, 0.8, 0.5], [0.5, 0, 1]])
    np.testing.assert_array_equal(painted(ax)[0], values[0, :, 3].T)
    np.testing.assert_allclose(marked(ax), [[1, 0.5]])
    assert (ax.get_title(), ax.get_ylabel()) == ("y = 0.75", "z")
    line = plots.plot_field(ensemble, values[0], at={0: 2.0, 2: 0.0}).lines[0]
    np.testing.assert_array_equal(line.get_ydata(), values[0, -1, :, 0])


def test_one_variable_of_a_stack_is_shown_with_its_own_sensors():
    parts = {"a": Ensemble.from_grid(runs(5), [Y]), "b": Ensemble.from_grid(runs(7, 5), [X, Y])}
    stack = Ensemble.stack(parts)
    model = PhIKGP([[0.5, 0, 0], [1.5, 0.25, 1]], [0.1, 0.2], stack)
    p = model.predict()
    for ax in (
        plots.plot_reconstruction(model, variable="b")[0],
        plots.plot_field(stack, p.mean, variable="b", sensors=model.train_inputs[0]),
        plots.plot_field(stack, p["b"].mean, variable="b", sensors=[[1.5, 0.25]]),
    ):
        np.testing.assert_allclose(painted(ax)[0], p["b"].mean.T)
        np.testing.assert_allclose(marked(ax), [[1.5, 0.25]])
    with pytest.raises(ValueError, match="one of a, b"):
        plots.plot_reconstruction(model)


def test_a_learning_curve_shows_the_median_and_quartiles_of_repeats():
    errors = np.arange(1.0, 6.0)[:, None] * [1.0, 4.0]
    ax = plots.plot_learning_curve({"many": ([8, 4], errors), "one": ([4, 8], [2.0, 1.0])})
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[4, 12], [8, 3]])
    (band,) = ax.collections
    assert set(band.get_paths()[0].vertices[:, 1]) == {2, 4, 8, 16}
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["many", "one"]
    assert ax.get_yscale() == "log"


@pytest.mark.parametrize("score", [None, lambda model: model.predict().stddev.max()])
def test_a_learning_curve_reads_an_active_learners_history(score):
    model = PhIKGP(None, None, Ensemble.from_grid(runs(7, 5), [X, Y]), noise=0.1)
    learner = ActiveLearner(model, lambda x: 0.1, score=score)
    learner.run(3)
    expected = [[s.sensors, s.max_stddev if score else s.rms_stddev] for s in learner.history]
    for curves in (learner.history, {"active": learner.history}):
        np.testing.assert_allclose(
            plots.plot_learning_curve(curves).lines[0].get_xydata(), expected
        )


def test_calibration_follows_the_diagonal_only_for_honest_error_bars():
    truth = np.r_[np.random.default_rng(0).normal(size=20000), np.zeros(5000), np.nan]
    stddev = np.r_[np.ones(20000), np.zeros(5000), 1.0]
    honest, narrow = (SimpleNamespace(mean=0 * stddev, stddev=s * stddev) for s in (1, 1 / 1.96))
    _, first, second = plots.plot_calibration({"honest": honest, "narrow": narrow}, truth).lines
    np.testing.assert_allclose(first.get_ydata(), first.get_xdata(), atol=0.015)
    assert second.get_ydata()[95] == pytest.approx(0.683, abs=0.015)


def test_bad_input_is_explained_and_leaves_no_figure():
    ensemble, field = Ensemble.from_grid(runs(7, 5), [X, Y]), np.zeros((7, 5))
    model, batch = (PhIKGP([[1, 1]], y, ensemble) for y in ([0.0], [[0.0], [0.1]]))
    for message, call in {
        r"shape \(7, 5\), or flat, got \(5, 7\)": lambda: plots.plot_field(ensemble, field.T),
        "not an index": lambda: plots.plot_field(ensemble, field, at={1: 3}),
        "keys of at": lambda: plots.plot_field(ensemble, field, at={"depth": 0}),
        "not a stack": lambda: plots.plot_field(ensemble, field, variable="u"),
        "must hold 2 axes": lambda: plots.plot_reconstruction(model, axes=[None]),
        r"batch of \(2,\)": lambda: plots.plot_reconstruction(batch),
        r"curves\['a'\] must have": lambda: plots.plot_learning_curve({"a": ([1, 2], [1.0])}),
        "prediction's shape": lambda: plots.plot_calibration(model.predict(), field.T),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
    assert not plt.get_fignums()


def test_panels_of_one_slice_locate_their_pixels_once(monkeypatch):
    rng = np.random.default_rng(0)
    points = np.r_[np.indices((2, 2, 2)).reshape(3, -1).T, rng.uniform(size=(20, 3))]
    ensemble = Ensemble.from_points(rng.normal(size=(3, 28)), points)
    kind, calls = type(source_of(ensemble).layout.variables[0].nodal), []
    locate = kind._locate
    monkeypatch.setattr(kind, "_locate", lambda *args: calls.append(1) or locate(*args))
    for z, searches in [(0.3, 1), (0.3, 1), (0.6, 2)]:
        ax = plots.plot_field(ensemble, points[:, 2], at={2: z}, resolution=8)
        np.testing.assert_allclose(ax.collections[0].get_array(), z)
        assert len(calls) == searches


@pytest.mark.parametrize("depths", [None, [0.0, 10.0]])
def test_a_cloud_across_the_date_line_is_one_map_with_longitude_horizontal(depths):
    north, east = np.random.default_rng(0).uniform([-9, 170], [9, 190], (600, 2)).T
    coords = {"lat": ("cell", north), "lon": ("cell", (east + 180) % 360 - 180)}
    array = xr.DataArray(runs(600), coords, ("member", "cell"))
    field, sensors = east + 2 * north, [[1.0, -175.0]]
    if depths:
        array = array.expand_dims(depth=depths, axis=1)
        field, sensors = np.stack([field - 1, field + 1]), [[5.0, 1.0, -175.0]]
    ax = plots.plot_field(Ensemble.from_xarray(array), field, sensors=sensors, resolution=40)
    values, x, y = painted(ax)
    inner = (np.abs(x - 180) < 8) & (np.abs(y) < 7)
    np.testing.assert_allclose(values[inner], (x + 2 * y)[inner], atol=0.02)
    np.testing.assert_allclose(marked(ax), [[185, 1]])
