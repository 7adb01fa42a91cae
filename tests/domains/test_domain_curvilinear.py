from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from gpytorch_phik import OutOfDomainError
from gpytorch_phik.domains import Curvilinear, Grid


def interpolate(domain, values, x, **options):
    index, weight = domain.locate(torch.tensor(np.array(x, float), device=domain.device), **options)
    return np.einsum(
        "nk...,nk->n...", np.asarray(values)[index.cpu().numpy()], weight.cpu().numpy()
    )


def unit_vectors(x):
    east, north = np.radians(x).T
    return np.c_[np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]


def everywhere(south=-90):
    rng = np.random.default_rng(0)
    x = np.c_[rng.uniform(-180, 360, 4000), rng.uniform(south, 90, 4000)]
    return np.r_[x, [[0, 90], [77, 90], [5, south], [180, 0], [-180, 0], [360, 0]]]


@pytest.mark.parametrize("east", [np.arange(160, 210, 10), np.arange(0, 360, 30)])
@pytest.mark.parametrize("indexing", ["ij", "xy"])
def test_a_rectilinear_longitude_latitude_grid_equals_grid(east, indexing, device):
    rng = np.random.default_rng(0)
    axes = [np.array([80, 70, 50, 40]), (east + 180) % 360 - 180]
    bent = Curvilinear(np.meshgrid(*axes, indexing=indexing), longitude=1, latitude=0)
    values = rng.normal(size=(4, len(east)))
    x = np.c_[rng.uniform(30, 80, 500), rng.uniform(-180, 360, 500)]
    expected = interpolate(Grid(axes, longitude=1, latitude=0), values.ravel(), x, clamp=True)
    values = values if indexing == "ij" else values.T
    result = interpolate(bent.to(device), values.ravel(), x, clamp=True)
    np.testing.assert_allclose(result, expected, atol=1e-7)
    with pytest.raises(OutOfDomainError):
        interpolate(bent, values.ravel(), [[39.9, 185]])


@pytest.mark.parametrize("tilt", [0, 37, 90])
@pytest.mark.parametrize("north", [np.arange(-88, 90, 4), np.arange(-90, 91, 3)])
def test_a_rotated_global_grid_covers_seam_and_poles(tilt, north, device):
    east, north = np.meshgrid(np.arange(0, 360, 4), north)
    vectors = unit_vectors(np.c_[east.ravel(), north.ravel()])
    vectors = Rotation.from_euler("y", tilt, degrees=True).apply(vectors)
    angles = np.arctan2(vectors[:, 1], vectors[:, 0]), np.arcsin(vectors[:, 2].clip(-1, 1))
    grid = Curvilinear(np.degrees(angles).reshape(2, *east.shape), longitude=0, latitude=1)
    x = everywhere()
    error = np.linalg.norm(interpolate(grid.to(device), vectors, x) - unit_vectors(x), axis=1)
    assert error.max() < np.radians(4) / 10
    with pytest.raises(OutOfDomainError):
        interpolate(grid, vectors, [[0, 90.5]])


@pytest.mark.parametrize("count", [10, 11])
def test_a_regional_grid_over_the_pole_has_correct_gradients_and_an_outside(count):
    u, v = np.meshgrid(*[np.linspace(-10, 10, count)] * 2)
    coordinates = np.degrees(np.arctan2(v, u)), 90 - np.hypot(u, v)
    grid = Curvilinear(coordinates, longitude=0, latitude=1)
    x, values = everywhere(80.5)[:-3], torch.tensor(u.ravel())
    expected = (90 - x[:, 1]) * np.cos(np.radians(x[:, 0]))
    np.testing.assert_allclose(interpolate(grid, values, x), expected, atol=0.2)

    def field(x):
        index, weight = grid.locate(x)
        return (values[index] * weight).sum(-1)

    assert torch.autograd.gradcheck(field, torch.tensor(x[:9], requires_grad=True))
    with pytest.raises(OutOfDomainError):
        interpolate(grid, values, [[0, 79]])
    np.testing.assert_allclose(interpolate(grid, values, [[0, 75]], clamp=True), 10, atol=0.1)


@pytest.mark.parametrize(
    "name, variable",
    [("orca2_votemper.nc", "votemper"), ("NEMO/nemo_1m_20150101-20150201_grid-T.nc", "tos")],
)
def test_published_tripolar_grids_cover_the_globe(name, variable):
    folder = Path(pytest.importorskip("iris_sample_data").path)
    with pytest.importorskip("xarray").open_dataset(folder / name, decode_times=False) as data:
        grid = Curvilinear([data.nav_lon, data.nav_lat], longitude=0, latitude=1)
        sea = data[variable].notnull().values.ravel()
    x = everywhere(-77)
    result = interpolate(grid, unit_vectors(grid.nodes().numpy()), x)
    error = np.linalg.norm(result - unit_vectors(x), axis=1)
    at_sea = interpolate(grid, sea, x) > 0.999
    assert at_sea.mean() > 0.5 and error[at_sea].max() < np.radians(0.1)
    assert grid.locate(grid.nodes()).index[:, 0].tolist() == list(range(grid.size))


@pytest.mark.parametrize(
    "coordinates, text",
    [
        ([np.eye(2), np.full((2, 2), np.nan)], "finite"),
        ([np.eye(2), np.eye(2)], "degenerate"),
    ],
)
def test_bad_coordinates_are_explained(coordinates, text):
    with pytest.raises(ValueError, match=text):
        Curvilinear(coordinates).locate(torch.tensor([[0.5, 0.5]]))


def test_nodes_without_coordinates_leave_a_hole_and_the_seam_closed():
    north, east = np.meshgrid(np.arange(-40.0, 41, 10), np.arange(0.0, 360, 20), indexing="ij")
    values, land = north.flatten(), (north < 0) & (east < 50)
    grid = Curvilinear([np.where(land, np.nan, a) for a in (north, east)], latitude=0, longitude=1)
    x = [[15, 350], [-2, 58], [-25, 70]]  # the seam, and a cell that lacks a corner
    np.testing.assert_allclose(interpolate(grid, values, x), [15, -2, -25])
    assert grid.seams == (1,) and grid.attached().tolist() == (~land).ravel().tolist()
    for point in ([-25, 20], [-25, 350]):
        with pytest.raises(OutOfDomainError):
            interpolate(grid, values, [point])
