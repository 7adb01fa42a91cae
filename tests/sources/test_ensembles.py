import copy

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.interpolate import RegularGridInterpolator

from dense import Problem, numpy, smooth_runs
from gpytorch_phik import Ensemble, OutOfDomainError, PhIKGP, PhIKWarning
from unfitted import paper_gp

AXES = [np.linspace(0, 1, 6), np.linspace(0, 1, 5)]


@pytest.fixture
def values():
    return smooth_runs(7, AXES, np.random.default_rng(0))


def test_mean_and_covariance_are_the_sample_ones(device):
    problem = Problem(device=device)
    mean, covariance = problem.prior(problem.test)
    features = numpy(problem.ensemble.features(problem.test))
    assert_allclose(numpy(problem.ensemble.mean(problem.test)), mean, rtol=1e-13)
    assert_allclose(features @ features.T, covariance, atol=1e-13)
    assert_allclose(numpy(problem.ensemble.variance()), problem.values.var(0, ddof=1), rtol=1e-12)


def test_many_points_in_few_cells_give_the_same_variance(device):
    problem = Problem(points=3000, device=device)
    expected = problem.members_at(problem.test).var(1, ddof=1)
    assert_allclose(numpy(problem.ensemble.variance(problem.test)), expected, rtol=1e-11)


def read_only(values):
    values = values.copy()
    values.flags.writeable = False
    return values


@pytest.mark.parametrize(
    "form",
    [
        read_only,
        lambda v: v.astype(">f8"),
        lambda v: v[::-1, ::-1].copy()[::-1, ::-1],
        np.asfortranarray,
        np.ma.masked_invalid,
        lambda v: [np.ma.masked_invalid(run) for run in v],
        lambda v: v.tolist(),
        torch.from_numpy,
        lambda v: list(torch.from_numpy(v)),
    ],
)
def test_every_array_form_works_and_is_left_unchanged(values, form):
    given = form(values.copy())
    before = copy.deepcopy(given)
    assert_allclose(Ensemble.from_grid(given, AXES).variance(), values.var(0, ddof=1), rtol=1e-12)
    assert all(np.array_equal(a, b) for a, b in zip(given, before, strict=True))


def test_later_changes_to_the_callers_array_do_not_reach_the_ensemble(values):
    ensemble, mean = Ensemble.from_grid(values, AXES), values.mean(0)
    values[:] = 0
    ensemble.mean().zero_()
    assert_allclose(ensemble.mean(), mean)


@pytest.mark.parametrize(
    ("given", "kept"), [("f4", torch.float32), (">f4", torch.float32), ("i2", torch.float64)]
)
def test_dtype_is_kept_and_integers_become_float64(values, given, kept):
    assert Ensemble.from_grid((10 * values).astype(given), AXES).dtype == kept


def test_a_float32_field_far_from_zero_keeps_its_anomalies(values):
    single = (1e5 + values).astype("f4")
    expected = single.astype("f8").var(0, ddof=1)
    assert_allclose(Ensemble.from_grid(single, AXES).variance(), expected, rtol=1e-5)
    cast = Ensemble.from_grid(1e5 + values, AXES).to(torch.float32)
    assert_allclose(cast.variance(), values.var(0, ddof=1), rtol=1e-5)


@pytest.mark.parametrize("masked", [False, True])
def test_a_sensor_beside_land_uses_the_valid_neighbours(values, masked):
    values[:, 0, 0] = np.nan
    given = (
        np.ma.array(np.nan_to_num(values, nan=1e20), mask=np.isnan(values)) if masked else values
    )
    ensemble = Ensemble.from_grid(given, AXES)
    neighbours = (values[:, 1, 0] + values[:, 0, 1] + values[:, 1, 1]) / 3
    assert_allclose(ensemble.mean([0.1, 0.125]), [neighbours.mean()])
    assert_allclose(ensemble.variance([0.1, 0.125]), [neighbours.var(ddof=1)])
    assert np.array_equal(ensemble.mask, np.isnan(values[0]))
    assert np.array_equal(
        PhIKGP([[0.1, 0.1]], [2.0], ensemble).predict().mean.isnan(), ensemble.mask
    )


def test_a_sensor_on_land_is_refused_or_clamped(values):
    values[:, :2, :] = np.nan
    with pytest.raises(OutOfDomainError, match=r"Point 1 at \[0.1, 0.5\] lies on masked"):
        Ensemble.from_grid(values, AXES).mean([[0.9, 0.9], [0.1, 0.5]])
    clamped = Ensemble.from_grid(values, AXES, clamp=True)
    assert_allclose(clamped.mean([0.1, 0.5]), [values[:, 2, 2].mean()])


def test_gaps_in_some_members_are_named_masked_or_dropped(values):
    values[:, 5, 4] = values[2, 1, 1] = values[5, 3, 0] = np.nan
    with pytest.raises(ValueError, match=r"Members 2, 5 are NaN .* 2 nodes.*nan='mask'"):
        Ensemble.from_grid(values, AXES)
    assert_allclose(Ensemble.from_grid(values, AXES, nan="mask").mean(), values.mean(0))
    with pytest.warns(PhIKWarning, match="kept 5 of 7 runs.*2, 5"):
        dropped = Ensemble.from_grid(values, AXES, nan="drop")
    assert_allclose(dropped.variance(), np.delete(values, [2, 5], 0).var(0, ddof=1))


def test_truncation_keeps_the_leading_singular_vectors(values):
    anomalies = (values - values.mean(0)).reshape(7, -1) / np.sqrt(6)
    _, singular, modes = np.linalg.svd(anomalies, full_matrices=False)
    ensemble = Ensemble.from_grid(values, AXES, rank=3)
    features = numpy(ensemble.features(ensemble.nodes))
    assert_allclose(features @ features.T, modes[:3].T * singular[:3] ** 2 @ modes[:3], atol=1e-12)
    assert_allclose(ensemble.mean(), values.mean(0))
    share = np.cumsum(singular**2) / np.sum(singular**2)
    assert Ensemble.from_grid(values, AXES, variance=share[1] - 1e-6).rank == 2
    assert Ensemble.from_grid(values, AXES, variance=share[1] + 1e-6).rank == 3


@pytest.mark.parametrize(
    "options", [{"rank": 0}, {"rank": 1.5}, {"variance": 99}, {"rank": 2, "variance": 0.5}]
)
def test_an_impossible_truncation_is_refused(values, options):
    with pytest.raises(ValueError, match=r"rank|variance"):
        Ensemble.from_grid(values, AXES, **options)


def test_a_function_equals_the_grid_that_it_interpolates(values):
    interpolator = RegularGridInterpolator(AXES, np.moveaxis(values, 0, -1))
    function = Ensemble.from_function(lambda x: torch.from_numpy(interpolator(numpy(x))))
    x = np.random.default_rng(1).uniform(size=(9, 2))
    y = interpolator(x[:4])[:, 0]
    got, expected = (
        paper_gp(x[:4], y, ensemble, 1e-3).predict(x[4:])
        for ensemble in (function, Ensemble.from_grid(values, AXES))
    )
    assert_allclose(got.mean, expected.mean)
    assert_allclose(got.stddev, expected.stddev)
    with pytest.raises(ValueError, match="points="):
        paper_gp(x[:4], y, function).predict()


@pytest.mark.parametrize(
    ("fn", "error", "message"),
    [
        (lambda x: x[..., 0], ValueError, "at least two members"),
        (lambda x: numpy(x), TypeError, "must return a tensor"),
        (lambda x: x / 0, ValueError, "NaN or infinity"),
    ],
)
def test_a_faulty_function_is_named(fn, error, message):
    with pytest.raises(error, match=message):
        Ensemble.from_function(fn).mean([[0.1, 0.2], [0.3, 0.4]])
