import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.interpolate import RegularGridInterpolator

from dense import UserGP, condition, numpy, smooth_runs
from gpytorch_phik import (
    Ensemble,
    EnsembleLikelihood,
    MLMCKernel,
    MultilevelEnsemble,
    OutOfDomainError,
    PhIKGP,
    PhIKWarning,
)
from unfitted import paper_gp, unfitted_hybrid


def centres(n):
    return [(np.arange(size) + 0.5) / size for size in (2 * n, n)]


def runs(members, n, seed):
    """The same seed gives the same draws at every resolution."""
    return smooth_runs(members, centres(n), np.random.default_rng(seed))


def level(values):
    return Ensemble.from_grid(values, centres(values.shape[-1]))


def at(values, x):
    """(n, M), continued by the nearest value beyond the outermost centres."""
    axes = centres(values.shape[-1])
    x = np.clip(x, [axis[0] for axis in axes], [axis[-1] for axis in axes])
    return RegularGridInterpolator(axes, np.moveaxis(values, 0, -1))(x)


BASE = runs(30, 4, 0)
PAIRS = [(runs(9, 8, 1), runs(9, 4, 1)), (runs(5, 16, 2), runs(5, 8, 2))]


def build(**options):
    return MultilevelEnsemble(level(BASE), [(level(f), level(c)) for f, c in PAIRS], **options)


def papers(x):
    terms = [at(BASE, x), *(at(fine, x) - at(coarse, x) for fine, coarse in PAIRS)]
    return sum(term.mean(1) for term in terms), sum(np.cov(term) for term in terms)


def test_three_levels_equal_the_papers_formulas(device):
    multilevel = build().to(device)
    x = np.random.default_rng(0).uniform(0.04, 0.96, (12, 2))
    y = at(runs(1, 16, 9), x)[:, 0]
    nodes = numpy(multilevel.nodes)
    mean, covariance = papers(np.vstack([x, nodes]))
    x_, y_, nodes_ = (torch.as_tensor(part, device=device) for part in (x, y, nodes))
    kernel = MLMCKernel(multilevel)
    assert_allclose(numpy(multilevel.mean()).ravel(), mean[12:], atol=1e-12)
    assert_allclose(numpy(multilevel.variance()).ravel(), np.diag(covariance)[12:], atol=1e-12)
    assert_allclose(numpy(kernel(x_, nodes_).to_dense()), covariance[:12, 12:], atol=1e-12)

    mean, covariance = condition(mean, covariance, y, 1e-2)
    prediction = paper_gp(x, y, multilevel, 1e-2).predict()
    output = UserGP(x_, y_, EnsembleLikelihood(multilevel, 1e-2), multilevel, kernel).eval()(nodes_)
    assert (
        prediction.mean.shape == unfitted_hybrid(x, y, multilevel).predict().mean.shape == (32, 16)
    )
    for result in (prediction, output):
        assert_allclose(numpy(result.mean).ravel(), mean, atol=1e-10)
        assert_allclose(numpy(result.variance).ravel(), np.diag(covariance), atol=1e-10)


def test_the_finest_level_sets_the_domain():
    with pytest.raises(OutOfDomainError):
        build().mean([0.5, 0.99])


def test_coarse_land_under_fine_sea_is_bridged():
    base, coarse, fine = BASE.copy(), PAIRS[0][1].copy(), PAIRS[0][0].copy()
    base[:, :2, :2] = coarse[:, :2, :2] = fine[:, 0, 0] = np.nan
    mean = MultilevelEnsemble(level(base), [(level(fine), level(coarse))]).mean()
    assert np.array_equal(mean.isnan(), np.isnan(fine[0]))


def tensors_in(value, seen):
    if id(value) in seen:
        return []
    seen[id(value)] = value
    if torch.is_tensor(value):
        return [value]
    inside = vars(value) if hasattr(value, "__dict__") else value
    inside = list(inside.values()) if isinstance(inside, dict) else inside
    parts = inside if isinstance(inside, list | tuple) else []
    return [tensor for part in parts for tensor in tensors_in(part, seen)]


def test_coarse_runs_stay_at_their_own_resolution():
    fine, coarse = runs(10, 128, 1), runs(10, 32, 1)
    multilevel = MultilevelEnsemble(level(runs(500, 32, 0)), [(level(fine), level(coarse))])
    model = PhIKGP([[0.5, 0.5]], [2.5], multilevel)
    model.predict()
    held = sum(tensor.untyped_storage().nbytes() for tensor in tensors_in(model, {}))
    assert 500 * coarse[0].nbytes < held < 500 * fine[0].nbytes / 4


def test_regression_removes_the_bias_where_the_answer_is_known():
    fine = runs(20, 4, 3)
    levels = (level(0.8 * fine), [(level(fine), level(0.8 * fine))])
    exact = fine.var(0, ddof=1)
    assert_allclose(MultilevelEnsemble(*levels).variance(), 0.68 * exact)
    regression = MultilevelEnsemble(*levels, estimator="regression")
    assert_allclose(regression.variance(), exact)
    assert_allclose(regression.mean(), fine.mean(0))
    assert regression.summary()[1].rho == pytest.approx(1.25)


def test_regression_on_three_levels_and_the_summary_equal_numpy():
    multilevel = build(estimator="regression")
    x = numpy(multilevel.nodes)
    mean, covariance = at(BASE, x).mean(1), np.cov(at(BASE, x))
    for row, (fine, coarse) in zip(multilevel.summary()[1:], PAIRS, strict=True):
        nodes = numpy(level(fine).nodes)
        a, b = (v - v.mean(1, keepdims=True) for v in (at(fine, nodes), at(coarse, nodes)))
        rho = (a * b).sum() / (b * b).sum()
        correlation = np.corrcoef(a.ravel(), b.ravel())[0, 1]
        variance = (a - rho * b).var(1, ddof=1).mean()
        assert_allclose(row[1:], (len(fine), variance, correlation, rho))
        rest = at(fine, x) - rho * at(coarse, x)
        mean, covariance = rho * mean + rest.mean(1), rho**2 * covariance + np.cov(rest)
    features = numpy(multilevel.features(x))
    assert_allclose(numpy(multilevel.mean(x)), mean, atol=1e-12)
    assert_allclose(features @ features.T, covariance, atol=1e-12)


def test_the_budget_is_split_as_in_giles_formula():
    multilevel, cost = build(), np.array([1, 1 + 8, 8 + 64])
    share = np.sqrt([row.variance for row in multilevel.summary()] / cost)
    assert_allclose(multilevel.allocate(1e6, [1, 8, 64]), 1e6 * share / (share @ cost), rtol=0.01)
    small = multilevel.allocate(200, [1, 8, 64])
    assert min(small) == 2 and small @ cost == 200
    with pytest.raises(ValueError, match="two members on each level"):
        multilevel.allocate(100, [1, 8, 64])
    with pytest.raises(ValueError, match="3 positive numbers"):
        multilevel.allocate(1e6, [1, 8])


@pytest.mark.parametrize(
    "coarse", [np.roll(PAIRS[0][1], 1, 0), PAIRS[0][1][[1, 0, 3, 2, 4, 5, 6, 7, 8]], runs(9, 4, 77)]
)
def test_shuffled_or_unpaired_runs_are_refused(coarse):
    with pytest.raises(ValueError, match="shuffled or unpaired"):
        MultilevelEnsemble(level(BASE), [(level(PAIRS[0][0]), level(coarse))])


def test_mistaken_levels_are_named():
    base, (fine, coarse) = level(BASE), map(level, PAIRS[0])
    with pytest.raises(ValueError, match="9 fine and 30 coarse"):
        MultilevelEnsemble(base, [(fine, base)])
    with pytest.raises(TypeError, match="list of at least one"):
        MultilevelEnsemble(base, (fine, coarse))
    with pytest.raises(ValueError, match="same units"):
        MultilevelEnsemble(
            Ensemble.from_grid(BASE, [a / 1e3 for a in centres(4)]), [(fine, coarse)]
        )
    with pytest.raises(ValueError, match="same units"):
        MultilevelEnsemble(
            Ensemble.from_grid(BASE, [a * 1e3 for a in centres(4)]), [(fine, coarse)]
        )
    with pytest.warns(PhIKWarning, match=r"order is \(fine, coarse\)"):
        MultilevelEnsemble(base, [(coarse, fine)])
    with pytest.raises(TypeError, match="EmpiricalEnsembleKernel"):
        MLMCKernel(base)
