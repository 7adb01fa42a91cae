"""Leaving out groups of readings, against models that never had them, and the CRPS."""

from itertools import pairwise

import numpy as np
import pytest
import scipy.integrate
import scipy.stats
import torch
from numpy.testing import assert_allclose

from dense import Problem, held_out_errors, numpy
from extras import pd, xr
from gpytorch_phik import Ensemble, MultilevelEnsemble, PhIKGP, cross_validate
from gpytorch_phik.sources.warp import Warp
from unfitted import paper_gp, unfitted_hybrid

pytestmark = pytest.mark.filterwarnings("ignore:The readings contradict")

GROUPS = np.array([0, 1, 2, 0, 3, 1, 0, 4, 2, 0, 5, 5, 1, 0, 2, 4])


def refits(make, x, y, groups, noise=0.0):
    """Errors and standard deviations (..., N) from `make(y)`, with each group missing in turn."""
    errors, variances = np.full((2, *y.shape), np.nan)
    for group in np.unique(groups):
        rows = groups == group
        p = make(np.where(rows, np.nan, y)).predict(x[rows])
        errors[..., rows], variances[..., rows] = y[..., rows] - numpy(p.mean), numpy(p.variance)
    return errors, np.where(np.isnan(y), np.nan, np.sqrt(variances + noise))


def agree(report, errors, stddev, rtol=1e-6):
    assert_allclose(numpy(report.errors), errors, rtol=rtol, atol=rtol * np.nanmax(np.abs(errors)))
    assert_allclose(numpy(report.stddev), stddev, rtol=rtol)


def record(problem, gaps):
    """Readings at five times. The last has none if there are `gaps`, which is their share."""
    rng = np.random.default_rng(0)
    y = problem.y + 0.1 * rng.normal(size=(5, len(problem.y)))
    y[rng.uniform(size=y.shape) < gaps * np.array([0.5, 1, 1, 1, 99])[:, None]] = np.nan
    return y


@pytest.mark.parametrize("gaps", [0.0, 0.2, 0.75])
@pytest.mark.parametrize("noise_by_time", [False, True])
@pytest.mark.parametrize(
    ("kind", "members"), [(paper_gp, 6), (paper_gp, 24), (unfitted_hybrid, 10)]
)
@pytest.mark.twins(members=6, noise_by_time=True, gaps=0.75)
@pytest.mark.twins(members=10, noise_by_time=False, gaps=0.2)
def test_the_closed_form_equals_models_without_the_group(
    kind, members, noise_by_time, gaps, device
):
    problem = Problem(members, 16, device=device)
    y, noise = record(problem, gaps), np.linspace(1e-3, 1e-2, 16)
    noise = noise * np.arange(1, 6)[:, None] if noise_by_time else noise

    def make(y):
        return kind(problem.x, y, problem.ensemble, noise)

    agree(cross_validate(make(y), groups=GROUPS), *refits(make, problem.x, y, GROUPS, noise))


@pytest.mark.parametrize("kind", [PhIKGP, unfitted_hybrid])
def test_scenarios_and_layouts_of_sensors_broadcast(kind):
    problem = Problem(8, 16)
    scenarios = Ensemble.from_grid(
        np.stack([problem.values, problem.values**2])[:, None], problem.axes
    )
    x, y = np.stack([problem.x, 1 - problem.x]), record(problem, 0.2)[:2]
    for groups in (GROUPS, np.arange(16) // 13):
        report = cross_validate(kind(x, y, scenarios, 0.01), groups)
        for j, k in np.ndindex(2, 2):
            ensemble = Ensemble.from_grid(problem.values ** (j + 1), problem.axes)
            alone = cross_validate(kind(x[k], y[k], ensemble, 0.01), groups)
            assert_allclose(report.z_scores[j, k], alone.z_scores, rtol=1e-7)


@pytest.mark.parametrize("gaps", [0.0, 0.15])
@pytest.mark.parametrize("members", [5, 12, 14, 16, 17, 24])
def test_zero_noise_and_twin_sensors_lose_no_accuracy(members, gaps):
    problem = Problem(members, 16)
    y = record(problem, gaps)
    problem.x[3], y[:, 3] = problem.x[0], y[:, 0]

    def make(y):
        return paper_gp(problem.x, y, problem.ensemble, 0.0)

    report = cross_validate(make(y), GROUPS)
    errors, stddev = refits(make, problem.x, y, GROUPS)
    assert_allclose(report.errors, errors, rtol=1e-5, atol=1e-7)
    assert_allclose(report.stddev, stddev, rtol=1e-5, atol=1e-6)

    def hybrid(y):
        return unfitted_hybrid(problem.x, y, problem.ensemble, 0.0)

    agree(cross_validate(hybrid(y), GROUPS), *refits(hybrid, problem.x, y, GROUPS), 1e-5)


@pytest.mark.parametrize("groups", [GROUPS, np.arange(16) // 13])
@pytest.mark.parametrize("gaps", [0.0, 0.2])
def test_correlated_errors_are_predicted_too(groups, gaps, device):
    problem = Problem(6, 16, device=device)
    noise = 0.01 * (np.eye(16) + np.exp(-np.abs(problem.x[:, :1] - problem.x[:, 0]) / 0.3))
    y, (mean, prior) = record(problem, gaps), problem.prior(problem.x)
    errors, stddev, total = *np.full((2, *y.shape), np.nan), prior + noise
    for t, i in np.argwhere(~np.isnan(y)):
        rest = ~np.isnan(y[t]) & (groups != groups[i])
        weights = np.linalg.solve(total[np.ix_(rest, rest)], total[rest, i])
        errors[t, i] = y[t, i] - mean[i] - weights @ (y[t] - mean)[rest]
        stddev[t, i] = np.sqrt(total[i, i] - weights @ total[rest, i])
    model = paper_gp(problem.x, y, problem.ensemble, noise_covariance=noise)
    agree(cross_validate(model, groups), errors, stddev)


@pytest.mark.parametrize("kind", [paper_gp, unfitted_hybrid])
def test_single_readings_give_the_usual_report_and_one_group_gives_the_prior(kind):
    problem = Problem(8, 16)
    model = kind(problem.x, problem.y, problem.ensemble, 0.01)
    usual = cross_validate(model)
    assert torch.equal(cross_validate(model, np.arange(16)[::-1]).errors, usual.errors)
    mostly_alone = cross_validate(model, np.arange(16).clip(1))
    assert_allclose(mostly_alone.z_scores[2:], usual.z_scores[2:], rtol=1e-8)
    prior = kind(problem.x, np.nan * problem.y, problem.ensemble, 0.01).predict(problem.x)
    expected = problem.y - numpy(prior.mean), np.sqrt(numpy(prior.variance) + 0.01)
    agree(cross_validate(model, ["all"] * 16), *expected)


@pytest.mark.parametrize("groups", [GROUPS, np.arange(16) // 13])
@pytest.mark.parametrize("correlated", [0.0, 1.0])
@pytest.mark.parametrize("gaps", [0.0, 0.2])
@pytest.mark.twins(correlated=1.0, gaps=0.0)
@pytest.mark.twins(correlated=0.0, gaps=0.2)
def test_calibrated_error_bars_are_the_members_errors_without_the_group(
    groups, correlated, gaps, device
):
    problem = Problem(9, 16, device=device)
    noise = np.eye(16) + correlated * np.exp(-np.abs(problem.x[:, :1] - problem.x[:, 0]) / 0.3)
    y, members, noise = record(problem, gaps), problem.members_at(problem.x).T, 0.01 * noise

    def variance(i, rest):
        def weights(prior):
            return np.linalg.solve((prior + noise)[np.ix_(rest, rest)], (prior + noise)[rest, i])

        misses = []
        for m in range(9):
            others = np.delete(members, m, 0)
            anomaly = members[m] - others.mean(0)
            misses.append(anomaly[i] - weights(np.cov(others.T)) @ anomaly[rest])
        combination = np.eye(16)[i]
        combination[rest] = -weights(np.cov(members.T) * 8 / 7)
        return np.mean(np.square(misses)) + combination @ noise @ combination

    y = members.mean(0) + 2 * (y - members.mean(0))  # so that no error bar is narrowed
    model = paper_gp(problem.x, y, problem.ensemble, noise_covariance=noise).calibrate()
    alone, grouped = (numpy(cross_validate(model, g).stddev) for g in (None, groups))
    assert np.array_equal(np.isnan(grouped), np.isnan(y))
    for t, i in np.argwhere(~np.isnan(y))[::3]:
        read = ~np.isnan(y[t])
        inflation = alone[t, i] ** 2 / variance(i, read & (np.arange(16) != i))
        expected = inflation * variance(i, read & (groups != groups[i]))
        assert grouped[t, i] ** 2 == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("members", [6, 14, 24])
def test_calibrated_error_bars_at_zero_noise(members):
    problem = Problem(members, 16)
    values = problem.members_at(problem.x).T
    model = paper_gp(problem.x, problem.y, problem.ensemble, 1e-10).calibrate()

    def spread(groups):
        each = [held_out_errors(values, np.flatnonzero(groups != g), 1e-10) for g in groups]
        return np.array([np.sqrt(np.mean(errors[:, i] ** 2)) for i, errors in enumerate(each)])

    ratio = cross_validate(model, GROUPS).stddev / cross_validate(model).stddev
    assert_allclose(ratio, spread(GROUPS) / spread(np.arange(16)), rtol=1e-3)


def test_calibration_on_several_levels_keeps_the_error_bars_of_single_readings():
    problem = Problem(8, 16)
    coarse = Ensemble.from_grid(problem.values[:, ::2, ::2], [a[::2] for a in problem.axes])
    levels = MultilevelEnsemble(coarse, [(problem.ensemble, coarse)])
    model = PhIKGP(problem.x, problem.y, levels, 0.01).calibrate()
    mostly_alone = cross_validate(model, np.arange(16).clip(1))
    assert_allclose(mostly_alone.stddev[2:], cross_validate(model).stddev[2:], rtol=1e-8)


@pytest.mark.parametrize("kind", [paper_gp, unfitted_hybrid])
@pytest.mark.parametrize("gaps", [0.0, 0.2])
def test_limits_are_settled_again_without_the_group(kind, gaps):
    problem = Problem(10, 16)
    y = record(problem, gaps)[:2]
    below = y < np.nanquantile(y, 0.4)
    y = np.where(below, np.nanquantile(y, 0.4), y)

    def make(y):
        return kind(problem.x, y, problem.ensemble, 0.01, censored=-1 * below)

    expected = refits(make, problem.x, y, GROUPS, 0.01)
    agree(cross_validate(make(y), GROUPS), *(np.where(below, np.nan, e) for e in expected), 1e-4)
    if kind is paper_gp:
        calibrated = cross_validate(make(y).calibrate(), GROUPS)
        assert_allclose(calibrated.errors, np.where(below, np.nan, expected[0]), atol=1e-4)
        assert torch.equal(calibrated.stddev > 0, ~calibrated.errors.isnan())


def test_a_discounted_reading_is_not_used_and_is_still_the_suspect():
    problem = Problem(20, 16)
    faulty = np.arange(16) == 3
    robust = PhIKGP(problem.x, problem.y + 50 * faulty, problem.ensemble, 0.01, robust=True).fit()
    assert robust.discounted.tolist() == faulty.tolist()
    without = PhIKGP(problem.x, np.where(faulty, np.nan, problem.y), problem.ensemble, 0.01)
    report = cross_validate(robust, GROUPS)
    assert_allclose(report.errors, cross_validate(without, GROUPS).errors)
    assert report.suspects == [3]
    plain = PhIKGP(problem.x, problem.y + 50 * faulty, problem.ensemble, 0.01)
    assert cross_validate(plain, GROUPS).suspect == 3


def test_the_local_solver_conditions_without_each_group_or_refuses():
    problem = Problem(10, 120)
    y, groups = record(problem, 0.1)[:3], np.arange(120) % 3
    exact, local = (
        unfitted_hybrid(problem.x, y, problem.ensemble, 0.01, solver=name)
        for name in ("exact", "local")
    )
    expected = cross_validate(exact, groups)
    agree(cross_validate(local, groups), numpy(expected.errors), numpy(expected.stddev), 0.02)
    with pytest.raises(ValueError, match=r"100 different labels, got 1\d\d.*solver='exact'"):
        cross_validate(local, np.arange(120).clip(1))


def crps_of(cdf, y, points):
    """By its definition, the integral of (F(v) - 1[v >= y])^2 from the first point to the last."""
    points = np.sort([*points, y])
    pieces = pairwise(points)
    return sum(scipy.integrate.quad(lambda v: (cdf(v) - (v >= y)) ** 2, *p)[0] for p in pieces)


@pytest.mark.parametrize("bounds", [(2.0, None), (None, 5.0), (2.0, 5.0)])
@pytest.mark.parametrize("power", [1.0, 0.3])
def test_the_crps_under_a_warp_is_that_of_its_definition(bounds, power):
    warp = Warp(*bounds, power)
    points = [bounds[0] or -2e3, *([] if bounds[0] else [-20]), 3.5, *([] if bounds[1] else [20])]
    for mean, stddev, y in [(0.3, 0.5, 2.0), (-0.4, 0.8, 3.0), (0.9, 0.1, 5.0), (-9, 0.1, 4.0)]:
        if mean == -9 and not bounds[0]:
            continue

        def cdf(v, mean=mean, stddev=stddev):
            return scipy.special.ndtr(
                (float(warp.threshold(torch.tensor(v, dtype=float))) - mean) / stddev
            )

        found = warp.crps(*torch.tensor([mean, stddev, y], dtype=torch.float64))
        assert float(found) == pytest.approx(
            crps_of(cdf, y, [*points, bounds[1] or 2e3]), 1e-4, 1e-8
        )


def test_a_partly_warped_stack_has_a_crps_for_each_variable_in_its_units(device):
    problem = Problem(10, 16, device=device)
    rain = Ensemble.from_grid((problem.values - 2).clip(0) ** 2, problem.axes).to(device)
    stack = Ensemble.stack({"u": problem.ensemble, "rain": rain}).warp({"rain": 0.0}, power=0.5)
    wet = np.arange(16) % 2 == 1
    x, y = np.c_[problem.x, wet], np.where(wet, (problem.y - 2).clip(0) ** 2, problem.y)
    report = cross_validate(paper_gp(x, y, stack, {"u": 0.01, "rain": 0.0}), GROUPS)
    scores, levels = np.zeros(16), (np.arange(4000) + 0.5) / 4000
    for group in range(6):
        rows = group == GROUPS
        model = paper_gp(x, np.where(rows, np.nan, y), stack, {"u": 0.01, "rain": 0.0})
        p = model.predict(x[rows])
        normal = scipy.stats.norm.ppf(
            levels[:, None], numpy(p.mean), (numpy(p.variance) + 0.01) ** 0.5
        )
        miss = y[rows] - np.where(wet[rows], numpy(p.quantile(levels)), normal)
        scores[rows] = 2 * np.mean(miss * (levels[:, None] - (miss < 0)), axis=0)
    expected = {"u": scores[~wet].mean(), "rain": scores[wet].mean()}
    assert {k: float(v) for k, v in report.crps.items()} == pytest.approx(expected, rel=1e-3)
    assert "crps={u: " in repr(report)


def labelled_model():
    problem, names = Problem(10, 16), [f"s{j}" for j in range(16)]
    field = xr.DataArray(
        problem.values, dict(zip("ab", problem.axes, strict=True)), ["m", "a", "b"]
    )
    table = pd.DataFrame(problem.x, pd.Index(names, name="site"), ["a", "b"])
    y = pd.DataFrame(record(problem, 0.1)[:2], pd.date_range("2024-01-01", periods=2), names)
    return PhIKGP(table, y, Ensemble.from_xarray(field, "m"), 0.01), table.index


def test_labels_of_any_kind_give_the_same_groups():
    model, index = labelled_model()
    expected = cross_validate(model, GROUPS).errors
    series = pd.Series([f"basin {g}" for g in GROUPS], index).iloc[::-1]
    dates = pd.Series(pd.to_datetime(GROUPS, unit="D"))
    kinds = [GROUPS.tolist(), torch.tensor(GROUPS), GROUPS / 7, GROUPS.astype("S"), dates, series]
    for groups in (*kinds, series.astype("category"), series.to_xarray()):
        assert_allclose(cross_validate(model, groups=groups).errors, expected)


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (GROUPS[:5], r"shape \(16,\).*got \(5,\)"),
        ([GROUPS, GROUPS], r"got \(2, 16\)"),
        (np.where(GROUPS == 5, np.nan, GROUPS), "no label in rows 10, 11"),
        ([None, *"abcdefghijklmn", " "], "no label in rows 0, 15"),
        (pd.Series([pd.NA, *GROUPS[1:]], dtype="Int64"), "no label in rows 0"),
        (np.ma.masked_equal(GROUPS, 3), "no label in rows 4"),
        (pd.Series(GROUPS, [f"s{j + 1}" for j in range(16)]), r"labels of groups.*lacks \[s0\]"),
        ("station", r"pass table\[name\]"),
    ],
)
def test_bad_labels_are_refused(groups, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cross_validate(labelled_model()[0], groups)
