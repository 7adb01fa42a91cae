"""Error bars where some readings are far more precise than others."""

from fractions import Fraction
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dense import Problem, numpy
from gpytorch_phik import Ensemble, PhIKGP, cross_validate
from unfitted import paper_gp, unfitted_hybrid

pytestmark = pytest.mark.filterwarnings("ignore:The readings contradict")


def drifted(problem):
    return problem.y + 3 * np.sin(9 * problem.x[:, 0]) * np.cos(7 * problem.x[:, 1])


@pytest.mark.parametrize("first", [1e-6, 0.0, 1e6])
def test_one_sensors_noise_does_not_switch_off_the_inflation(first):
    p = Problem(sensors=12)

    def spread(noise):
        model = PhIKGP(p.x, drifted(p), p.ensemble, np.r_[noise, [0.01] * 11])
        return float(model.calibrate().predict().stddev.mean())

    assert 0.6 < spread(first) / spread(0.01) < 1.33


def test_nor_does_a_precise_variable_of_a_stack():
    p = Problem(sensors=12)
    stack = Ensemble.stack({"u": p.ensemble, "v": Ensemble.from_grid(1e3 * p.values, p.axes)})
    x, y = np.column_stack([p.x, np.arange(12) < 1]), drifted(p) * np.r_[1e3, [1] * 11]
    precise, plain = (
        PhIKGP(x, y, stack, {"u": 0.01, "v": noise}).calibrate().predict()["u"].stddev.mean()
        for noise in (1e-4, 1e4)
    )
    assert 0.75 < precise / plain < 1.33


def exact_inverse(matrix):
    """By Gauss and Jordan, in fractions."""
    table = np.hstack([matrix, np.eye(len(matrix), dtype=int).astype(object)])
    for k in range(len(table)):
        row = table[k] / table[k, k]
        table = table - np.outer(table[:, k], row)
        table[k] = row
    return table[:, len(matrix) :]


@pytest.mark.parametrize("correlated", [False, True])
def test_leaving_out_is_accurate_at_precise_readings_among_more_than_the_rank(correlated):
    p = Problem(members=6, sensors=9)
    errors = np.diag([1e-15] * 3 + [0.1] * 6)
    errors[3:, 3:] += 0.05 * correlated
    features, fraction = numpy(p.ensemble.features(p.x)), np.vectorize(Fraction, [object])
    inverse = exact_inverse(fraction(features) @ fraction(features.T) + fraction(errors))
    variance = 1 / inverse.diagonal().astype(float)
    expected = (inverse @ fraction(p.y - numpy(p.ensemble.mean(p.x)))).astype(float) * variance
    options = {"noise_covariance": errors} if correlated else {"noise": errors.diagonal()}
    report = cross_validate(paper_gp(p.x, p.y, p.ensemble, **options))
    assert_allclose(report.stddev**2, variance, rtol=1e-5)
    assert_allclose(report.errors, expected, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "sensors", "seed"),  # only the plain model has a rank for the sensors to pass
    [
        *product([paper_gp], [14, 22, 24], range(2)),
        (unfitted_hybrid, 14, 0),
        (unfitted_hybrid, 24, 1),
    ],
)
def test_validation_with_a_warp_limits_and_no_noise_is_really_leaving_out(make, sensors, seed):
    p = Problem(members=21, sensors=sensors, seed=seed)
    limit, ensemble = np.quantile(p.y, 0.25), p.ensemble.warp(-2.0, power=0.5)
    flags, y = np.where(p.y < limit, -1, 0), np.maximum(p.y, limit)
    report = cross_validate(make(p.x, y, ensemble, 0.0, censored=flags))
    for i in np.flatnonzero(flags == 0):
        rest = np.where(np.arange(sensors) == i, np.nan, y)
        left_out = make(p.x, rest, ensemble, 0.0, censored=flags).predict(p.x[i : i + 1])
        assert abs(y[i] - left_out.mean - report.errors[i]) < 0.02 * left_out.stddev + 1e-6
        assert_allclose(report.stddev[i], left_out.stddev, rtol=0.01, atol=1e-6)
