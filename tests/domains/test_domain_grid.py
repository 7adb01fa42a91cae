import numpy as np
import pytest
import torch
from scipy.interpolate import RegularGridInterpolator

from gpytorch_phik import OutOfDomainError
from gpytorch_phik.domains import Grid, domain_from_state


def interpolate(domain, values, x, **options):
    index, weight = domain.locate(torch.tensor(np.array(x, float), device=domain.device), **options)
    return (np.ravel(values)[index.cpu().numpy()] * weight.cpu().numpy()).sum(-1)


@pytest.mark.parametrize("dim", [1, 2, 3, 5])
def test_uneven_and_descending_axes_match_scipy(dim, device):
    rng = np.random.default_rng(dim)
    axes = [np.sort(np.r_[0, 1, rng.random(j + 1)])[:: (-1) ** j] for j in range(dim)]
    grid = Grid(axes).to(device)
    values, x = rng.normal(size=grid.shape), rng.random((50, dim))
    np.testing.assert_allclose(
        interpolate(grid, values, x), RegularGridInterpolator(axes, values)(x)
    )
    nodes = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, dim)
    np.testing.assert_array_equal(grid.nodes(slice(1, None, 2)).cpu(), nodes[1::2])
    np.testing.assert_array_equal(grid.nodes(torch.tensor([2, -1])).cpu(), nodes[[2, -1]])


def test_a_huge_grid_computes_only_the_nodes_asked_for():
    grid = Grid([np.arange(10**4)] * 3)
    assert grid.nodes(slice(10**12 - 1, None)).tolist() == [[9999] * 3]


@pytest.mark.parametrize("axis", [[0, 1, 2], np.arange(3), torch.arange(3), range(3)])
def test_a_bare_vector_is_one_axis(axis):
    assert Grid(axis).same_as(Grid([[0, 1, 2]]))


def test_a_length_one_axis_holds_only_its_coordinate():
    grid = Grid([[0.1], [0, 2]])
    assert interpolate(grid, [1, 3], [[0.1, 1]]) == 2
    with pytest.raises(OutOfDomainError):
        interpolate(grid, [1, 3], [[0.11, 1]])


def test_fine_cells_of_a_graded_axis_are_not_taken_for_rounding():
    axis = np.logspace(-12, 0, 13).astype("f4")
    np.testing.assert_allclose(interpolate(Grid(axis), axis, [[3e-11]]), 3e-11)


@pytest.mark.parametrize("repeat", [False, True])
@pytest.mark.parametrize("step", [1, -1])
def test_a_periodic_axis_matches_numpy(repeat, step):
    axis, values = np.array([1, 1.5, 2.7, 4]), np.array([2, -1, 5, 2])
    x = np.linspace(-9, 9, 101)
    grid = Grid(axis[: 3 + repeat][::step], periodic={0: 3})
    result = interpolate(grid, values[: 3 + repeat][::step], x[:, None])
    np.testing.assert_allclose(result, np.interp(x, axis[:3], values[:3], period=3), atol=1e-12)
    assert grid.locate(grid.nodes()).index[:, 0].tolist() == list(range(grid.size))


@pytest.mark.parametrize("start", [0, -180, 0.05, 73.3])
def test_a_global_float32_grid_closes_across_its_seam(start):
    axis = (start + np.arange(3600) / 10).astype("f4")
    x = np.r_[np.linspace(-180, 360, 999), start - 0.04]
    result = interpolate(Grid(axis, longitude=0), np.sin(np.radians(axis)), x[:, None])
    np.testing.assert_allclose(result, np.sin(np.radians(x)), atol=2e-6)
    with pytest.raises(OutOfDomainError):
        interpolate(Grid(axis[:-1], longitude=0), axis, [[start - 0.04]])


@pytest.mark.parametrize(
    "axis, west",
    [([350, 355, 0, 5], -10), ([170, 175, 180, -175], 170), ([-90, -85, -80, -75], 270)],
)
@pytest.mark.parametrize("step", [1, -1])
def test_a_regional_grid_takes_either_convention(axis, west, step):
    grid, values = Grid(axis[::step], longitude=0), [0, 5, 10, 15][::step]
    offsets = np.array([0, 2, 11, 15] * 3)
    x = west + offsets + np.repeat([-360, 0, 360], 4)
    np.testing.assert_allclose(interpolate(grid, values, x[:, None]), offsets)
    assert interpolate(grid, values, [[west - 9], [west + 30]], clamp=True).tolist() == [0, 15]
    assert grid.axes[0].tolist() == axis[::step]
    with pytest.raises(OutOfDomainError):
        interpolate(grid, values, [[west - 1]])


def test_embedded_distance_is_the_chord():
    grid = Grid([[-90, 0, 90], [0, 1], [0, 120, 240]], latitude=0, longitude=2, periodic={1: 4})
    x = torch.tensor([[60.0, 0, 10], [60, 0, 190], [60, 2, 370]], dtype=torch.float64)
    distance = torch.cdist(grid.embed(x), grid.embed(x))[0, 1:]
    np.testing.assert_allclose(distance, [180 / np.pi, 4 / np.pi])
    np.testing.assert_allclose(grid.extent, [360 / np.pi, 4 / np.pi, 360 / np.pi])
    assert grid.embed_axes == (0, 1, 1, 2, 2) and grid.wrap(x)[2].tolist() == [60, 2, 10]


def test_swapped_columns_are_pointed_out_only_if_that_helps():
    grid = Grid([[0, 1], [10, 20]])
    with pytest.raises(OutOfDomainError, match="columns 0 and 1 swapped"):
        grid.locate(torch.tensor([[15, 0.5]]))
    with pytest.raises(OutOfDomainError) as error:
        grid.locate(torch.tensor([[15, 0.5], [0.5, 15]]))
    assert "swapped" not in str(error.value)


@pytest.mark.parametrize(
    "axes, options, text",
    [
        ([[0, 2, 1]], {}, "entries 1 and 2"),
        ([[0, 1], [3, 3]], {}, r"axes\[1\] must be strictly"),
        ([[0, np.nan]], {}, "finite"),
        ([], {}, "at least one"),
        (np.meshgrid([0, 1], [0, 1]), {}, "meshgrid"),
        ([[0, 5]], {"periodic": {0: 4}}, "more than its period"),
        ([[0, 5]], {"periodic": {0: -1}}, "positive"),
        ([[0, 5]], {"periodic": {1: 9}}, "from 0 to 0"),
        ([[0, 5]], {"periodic": [0]}, "must map"),
        ([[0, 5]], {"longitude": True}, "axis number"),
        ([[0, 5], [0, 200]], {"longitude": 0, "latitude": 1}, "swapped"),
    ],
)
def test_bad_axes_are_explained(axes, options, text):
    with pytest.raises((ValueError, TypeError), match=text):
        Grid(axes, **options)


@pytest.mark.parametrize("west, cut", [(-10, 0), (170, -180)])
@pytest.mark.parametrize("order", ["sorted", "reversed", "shuffled", "both ends"])
def test_a_region_across_the_seam_is_one_region(west, cut, order):
    axis = np.sort((west + np.arange(0.0, 41, 2) - cut) % 360 + cut)
    axis = {
        "sorted": axis,
        "reversed": axis[::-1],
        "shuffled": np.random.default_rng(0).permutation(axis),
        "both ends": np.r_[axis, cut + 360],
    }[order]
    grid, values = Grid(axis, longitude=0), (axis - west) % 360
    offsets = np.array([0, 9.3, 10, 11.2, 40])
    for turn in (-360, 0, 360):
        np.testing.assert_allclose(
            interpolate(grid, values, (west + offsets + turn)[:, None]), offsets, atol=1e-9
        )
    assert grid.bounds.flatten().tolist() == [west, west + 40]
    for outside in (-1, 41, 180):
        with pytest.raises(OutOfDomainError):
            interpolate(grid, values, [[west + outside]])


def test_an_uneven_or_declared_global_grid_has_no_gap():
    for grid in (
        Grid([0, 60, 180, 240, 300], longitude=0),
        Grid([0, 10, 350], longitude=0, periodic={0: 360}),
        Grid([0, 10, 350], longitude=0, find_region=False),
    ):
        assert grid.bounds.flatten().tolist() == [0, 360]


def test_a_state_that_names_no_region_stays_global():
    state = Grid([0, 10, 350], longitude=0).state()
    assert domain_from_state(state).bounds.flatten().tolist() == [-10, 10]
    del state["region"]
    assert domain_from_state(state).bounds.flatten().tolist() == [0, 360]
