"""`weighted_sum` against dense covariances and against very many samples."""

import pickle
from itertools import product

import numpy as np
import pytest
import scipy.sparse
import scipy.stats
import torch

from dense import Problem, numpy, smooth_runs
from extras import pd, xr
from gpytorch_phik import Ensemble, MultilevelEnsemble, PhIKGP
from gpytorch_phik.gp.sums import moments
from gpytorch_phik.gp.sums.subsamples import subsample
from unfitted import paper_gp, unfitted_hybrid

pytestmark = pytest.mark.filterwarnings("ignore:.*(fit|readings):gpytorch_phik.PhIKWarning")

MODELS = {
    "phik": lambda *data: paper_gp(*data, noise=0.01),
    "calibrated": lambda *data: paper_gp(*data, noise=0.01).calibrate(),
    "hybrid": lambda *data: unfitted_hybrid(*data, noise=0.01),
    "local": lambda *data: unfitted_hybrid(*data, noise=0.01, solver="local"),
}


def some_weights(shape):
    """A mean, signed weights, one node and nothing."""
    weights = np.zeros((4, *shape))
    weights[0], weights[1] = 1 / weights[0].size, np.random.default_rng(0).normal(size=shape)
    weights[2].flat[7] = 2.0
    return weights


def dense_moments(model, weights):
    """From the whole covariance of the nodes, as the model gives it in eval mode."""
    with torch.no_grad():
        normal = model.eval()(model.ensemble.nodes)
        mean, covariance = numpy(normal.mean), numpy(normal.covariance_matrix)
    matrix = weights.reshape(len(weights), -1)
    return mean @ matrix.T, np.sqrt(((matrix @ covariance) * matrix).sum(-1))


def sampled_sums(model, weights, count=40_000):
    """(count, ..., K), from exact joint draws of the warped field."""
    samples = numpy(model.sample(count, seed=1))
    return np.tensordot(samples, weights, [range(1 - weights.ndim, 0), range(1, weights.ndim)])


def with_gaps(y):
    record = y + 0.1 * np.random.default_rng(2).normal(size=(3, len(y)))
    record[0, 1] = record[1, [0, 3]] = np.nan
    return record


def plumes(side, members=20, width=0.08):
    """Runs that are zero on most nodes, and readings of a further one."""
    rng, axis = np.random.default_rng(3), np.linspace(0, 1, side)
    east, north = 0.3 + 0.04 * rng.normal(size=(2, members + 1, 1, 1))
    squares = (axis[:, None] - east) ** 2 + (axis - north) ** 2
    runs = np.clip(np.exp(-squares / (2 * width**2)) - 0.02, 0, None)
    ensemble, index = Ensemble.from_grid(runs[1:], [axis, axis]), rng.choice(side**2, 12, False)
    return ensemble.nodes[index], runs[0].ravel()[index], ensemble


def test_the_papers_model_agrees_with_the_dense_formula():
    problem = Problem()
    weights, nodes = some_weights((13, 9)), numpy(problem.ensemble.nodes)
    mean, covariance = problem.posterior(0.01, nodes)
    result = MODELS["phik"](problem.x, problem.y, problem.ensemble).weighted_sum(weights)
    matrix = weights.reshape(4, -1)
    np.testing.assert_allclose(result.mean, matrix @ mean)
    np.testing.assert_allclose(result.variance, np.diag(matrix @ covariance @ matrix.T))
    normal = scipy.stats.norm(result.mean[:3], result.stddev[:3])
    np.testing.assert_allclose(result.quantile(0.9)[:3], normal.ppf(0.9))
    np.testing.assert_allclose(result.exceedance(2.4)[:3], normal.sf(2.4), atol=1e-12)


@pytest.mark.parametrize("batch", ["none", "gaps", "sensors", "scenarios"])
@pytest.mark.parametrize("kind", MODELS)
def test_gaussian_sums_are_exact(kind, batch):
    problem = Problem()
    x, y, ensemble = problem.x, problem.y, problem.ensemble
    y = y if batch == "none" else with_gaps(y)
    x = np.stack([x, x[::-1], x**2]) if batch == "sensors" else x
    if batch == "scenarios":
        ensemble = Ensemble.from_grid([problem.values * s for s in (1, 1.1, 0.9)], problem.axes)
    model, weights = MODELS[kind](x, y, ensemble), some_weights((13, 9))
    result, (mean, stddev) = model.weighted_sum(weights), dense_moments(model, weights)
    np.testing.assert_allclose(result.mean, mean, rtol=1e-8)
    np.testing.assert_allclose(result.stddev, stddev, rtol=1e-6)
    single = model.weighted_sum(weights[1])
    assert single.mean.shape == single.quantile(0.5).shape == mean.shape[:-1]
    torch.testing.assert_close(single.stddev, result.stddev[..., 1])


@pytest.mark.parametrize("days", [False, True])
def test_the_local_solvers_sums_agree_with_its_covariance(days):
    rng, axes = np.random.default_rng(0), [np.linspace(0, 1, 24)] * 2
    truth, *runs = smooth_runs(13, axes, rng)
    ensemble, index = Ensemble.from_grid(runs, axes), rng.choice(576, 400, False)
    y = with_gaps(truth.ravel()[index]) if days else truth.ravel()[index]
    model, weights = MODELS["local"](ensemble.nodes[index], y, ensemble), some_weights((24, 24))[:2]
    stddev = dense_moments(model, weights)[1]
    np.testing.assert_allclose(model.weighted_sum(weights).stddev, stddev, rtol=5e-3)


def test_every_form_of_the_weights_gives_the_same():
    problem = Problem()
    model, weights = MODELS["hybrid"](problem.x, problem.y, problem.ensemble), some_weights((13, 9))
    matrix, expected = weights.reshape(4, -1), model.weighted_sum(weights)
    tensor = torch.tensor(matrix, requires_grad=True)
    for form in (
        matrix,
        weights.tolist(),
        tensor,
        tensor.to_sparse(),
        scipy.sparse.csr_array(matrix),
    ):
        torch.testing.assert_close(model.weighted_sum(form).stddev, expected.stddev)
    inside = weights[1] > 0
    total = model.predict().mean[torch.tensor(inside)].sum()
    torch.testing.assert_close(model.weighted_sum(inside).mean, total)
    nodes = model.weighted_sum(scipy.sparse.identity(117))
    torch.testing.assert_close(nodes.stddev, model.predict().stddev.flatten())
    assert model.weighted_sum(weights[3]).stddev == 0


@pytest.mark.parametrize("kind", ["phik", "hybrid"])
@pytest.mark.parametrize("warp", [False, True])
def test_a_device_and_float32_change_nothing_but_rounding(kind, warp, device):
    problem, weights = Problem(), some_weights((13, 9))
    ensemble = problem.ensemble.warp(-9.0, power=0.5) if warp else problem.ensemble
    model = MODELS[kind](problem.x, with_gaps(problem.y), ensemble)
    expected, result = model.weighted_sum(weights), model.to(device).float().weighted_sum(weights)
    for read in (lambda p: p.stddev, lambda p: p.quantile([0.1, 0.7]), lambda p: p.exceedance(2.4)):
        assert (read(result).device, read(result).dtype) == (device, torch.float32)
        np.testing.assert_allclose(numpy(read(result)), read(expected), rtol=2e-3, atol=1e-3)


def test_subsamples_on_a_device(device):
    x, y, ensemble = plumes(36)
    model = PhIKGP(x, with_gaps(y)[:2].clip(0), ensemble.warp(power=0.5), noise=0.01)
    weights = np.ones((36, 36))
    expected, result = model.weighted_sum(weights), model.to(device).weighted_sum(weights)
    np.testing.assert_allclose(numpy(result.quantile(0.9)), expected.quantile(0.9), rtol=1e-5)


def test_multilevel_and_function_ensembles():
    rng, fine, coarse = np.random.default_rng(0), [np.linspace(0, 1, 21)], [np.linspace(0, 1, 6)]
    pairs = smooth_runs(6, fine, rng)
    multilevel = MultilevelEnsemble(
        Ensemble.from_grid(smooth_runs(15, coarse, rng), coarse),
        [(Ensemble.from_grid(pairs, fine), Ensemble.from_grid(pairs[:, ::4], coarse))],
    )
    function = Ensemble.from_function(
        lambda x: torch.cos(x * torch.arange(6)), points=fine[0][:, None]
    )
    for ensemble in (multilevel, function):
        for kind in ("phik", "hybrid"):
            model, weights = MODELS[kind]([0.2, 0.7], [1.0, 0.5], ensemble), some_weights((21,))
            result, (mean, stddev) = model.weighted_sum(weights), dense_moments(model, weights)
            np.testing.assert_allclose(result.mean, mean)
            np.testing.assert_allclose(result.stddev, stddev, rtol=1e-6)


@pytest.mark.parametrize("kind", ["phik", "hybrid"])
def test_a_stack_with_one_warped_variable(kind):
    rng, axes = np.random.default_rng(0), [np.linspace(0, 1, 15)]
    runs = smooth_runs(20, axes, rng)
    parts = {"u": Ensemble.from_grid(runs, axes), "c": Ensemble.from_grid(np.exp(runs - 2), axes)}
    stack = Ensemble.stack(parts).warp({"c": 0.0}, power=0.5)
    model, weights = MODELS[kind](stack.inputs("u", [0.3]), [2.5], stack), some_weights((2, 15))[:3]
    result, samples = model.weighted_sum(weights), sampled_sums(model, weights)
    np.testing.assert_allclose(result.stddev, samples.std(0), rtol=0.02)
    np.testing.assert_allclose(result.mean, np.tensordot(weights, model.predict().mean, 2))
    plain = model.weighted_sum(weights[2])  # of the variable without a warp
    torch.testing.assert_close(plain.quantile(0.9), 2 * model.predict().quantile(0.9)[0, 7])


@pytest.mark.parametrize(
    ("kind", "bounds"),
    [
        *product(["calibrated", "hybrid"], [(0.0, None, 0.3), (0.0, None, 1.0), (0.0, 1.0, 0.5)]),
        pytest.param("local", (0.0, None, 0.5), marks=pytest.mark.slow),
    ],
)
def test_warped_sums_agree_with_samples(kind, bounds):
    x, y, ensemble = plumes(10, width=0.15)
    model = MODELS[kind](x[:4], y[:4], ensemble.warp(*bounds))
    weights = some_weights((10, 10))[:2]
    result, samples = model.weighted_sum(weights), sampled_sums(model, weights, 30_000)
    np.testing.assert_allclose(result.mean, np.tensordot(weights, model.predict().mean, 2))
    np.testing.assert_allclose(result.stddev, samples.std(0), rtol=0.02)
    for q in (0.05, 0.5, 0.95):
        np.testing.assert_allclose((samples <= numpy(result.quantile(q))).mean(0), q, atol=0.015)
        np.testing.assert_allclose(result.exceedance(result.quantile(q)), 1 - q, atol=1e-9)


def test_one_warped_node_has_its_pointwise_distribution():
    x, y, ensemble = plumes(10, width=0.15)
    model = MODELS["hybrid"](x[:3], y[:3], ensemble.warp(power=0.5))
    field = model.predict()
    node = int((field.exceedance(0.0) - 0.5).abs().argmin())  # it is often exactly zero
    result, levels = model.weighted_sum(np.eye(100)[node]), [0.01, 0.2, 0.9, 0.99]
    torch.testing.assert_close(result.stddev, field.stddev.flatten()[node])
    expected = field.quantile(levels).flatten(1)[:, node]
    np.testing.assert_allclose(result.quantile(levels), expected, rtol=2e-3)
    np.testing.assert_allclose(
        result.exceedance([-1, 0, 1e9]), [1, field.exceedance(0.0).flatten()[node], 0], atol=0.01
    )


@pytest.mark.slow
def test_a_large_warped_plume_agrees_with_samples():
    x, y, ensemble = plumes(64, width=0.04)
    model = paper_gp(x, y, ensemble.warp(power=0.5), noise=0.01)
    weights = np.stack([np.ones((64, 64)), np.tile(np.sign(np.arange(64) - 19.5), (64, 1))])
    parts = (model.sample(2500, seed=s).flatten(1).numpy() for s in range(8))
    samples = np.concatenate([part @ weights.reshape(2, -1).T for part in parts])
    result = model.weighted_sum(weights)
    np.testing.assert_allclose(result.stddev, samples.std(0), rtol=0.025)
    for q in (0.05, 0.5, 0.95):
        miss = numpy(result.quantile(q)) - np.quantile(samples, q, axis=0)
        assert (np.abs(miss) < 0.12 * samples.std(0)).all()


@pytest.mark.slow
@pytest.mark.parametrize("field", ["rough", "plume"])
def test_subsamples_come_within_two_percent_of_all_pairs(field, monkeypatch):
    x, y, ensemble = plumes(72, width=0.03)
    if field == "rough":
        runs = np.random.default_rng(0).normal(size=(20, 72, 72)).cumsum(-1)
        ensemble = Ensemble.from_grid(runs, [np.linspace(0, 1, 72)] * 2)
    model = MODELS["hybrid"](x, y, ensemble)
    weights = np.stack([np.ones((72, 72)), np.tile(np.cos(np.arange(72) / 8), (72, 1))])
    exact = model.weighted_sum(weights)
    monkeypatch.setattr(moments, "_EXACT", 0)
    result = model.weighted_sum(weights)
    torch.testing.assert_close(result.mean, exact.mean)
    torch.testing.assert_close(result.stddev, exact.stddev, rtol=0.02, atol=0)


def test_a_subsample_is_right_on_average():
    rng = np.random.default_rng(0)
    weights, importance = rng.normal(size=30), rng.uniform(0.3, 1, size=30) ** 2
    importance[4] = 50
    draws = np.array([subsample(weights, importance, 25, rng) for _ in range(3000)])
    assert (np.abs(draws.mean(0) - weights) <= 4 * draws.std(0) / 3000**0.5 + 1e-12).all()


def test_a_spread_that_subsamples_cannot_settle_is_refused(monkeypatch):
    monkeypatch.setattr(moments, "_EXACT", 0)
    monkeypatch.setattr(moments, "_LAST", 64)
    weights = np.random.default_rng(0).normal(size=(40, 40))
    model = MODELS["hybrid"](*plumes(40, width=0.3))
    with pytest.raises(ValueError, match="sums numbered 0 would be off"):
        model.weighted_sum(weights)


def test_a_sum_ignores_other_times_other_sums_and_the_readings_order():
    x, y, ensemble = plumes(36, width=0.15)
    ensemble, record = ensemble.warp(power=0.5), with_gaps(y)[:2].clip(0)
    weights, state = np.stack([np.eye(36), np.ones((36, 36))]), torch.get_rng_state()
    both = PhIKGP(x, record, ensemble, noise=0.01).weighted_sum(weights)
    rows = np.flatnonzero(~np.isnan(record[1]))[::-1].copy()
    alone = PhIKGP(x[rows], record[1, rows], ensemble, noise=0.01).weighted_sum(weights[1])
    torch.testing.assert_close(both.stddev[1, 1], alone.stddev)
    torch.testing.assert_close(both.quantile(0.9)[1, 1], alone.quantile(0.9), rtol=1e-5, atol=0)
    assert torch.equal(state, torch.get_rng_state())


def test_a_batch_without_labels_gets_a_dimension():
    problem = Problem()
    model = MODELS["hybrid"](problem.x, with_gaps(problem.y), problem.ensemble)
    result = model.weighted_sum(some_weights((13, 9)))
    assert result.to_xarray()["mean"].dims == ("batch", "region")


def labelled_runs():
    problem = Problem()
    coords = dict(zip("xy", problem.axes, strict=True))
    return problem, xr.DataArray(problem.values, coords, ("member", "x", "y"))


@pytest.mark.parametrize("warp", [False, True])
def test_labels_reach_the_dataset(warp):
    problem, runs = labelled_runs()
    ensemble, days = Ensemble.from_xarray(runs), pd.date_range("2020-01-01", periods=3)
    ensemble = ensemble.warp(-9.0, power=0.5) if warp else ensemble
    model = MODELS["phik"](problem.x, pd.DataFrame(with_gaps(problem.y), days), ensemble)
    plain, names = some_weights((13, 9))[:2], ["Po", "Inn"]
    weights = xr.DataArray(plain, {"basin": names, **runs.coords}, ("basin", "x", "y"))
    result = model.weighted_sum(weights.transpose("y", "basin", "x").sortby("x", ascending=False))
    result, expected = pickle.loads(pickle.dumps(result)), model.weighted_sum(plain)
    dataset = result.to_xarray(quantiles=[0.1, 0.9], thresholds=2.4)
    assert dataset["quantile"].dims == ("q", "time", "basin")
    assert (dataset["basin"].values.tolist(), list(dataset.indexes["time"])) == (names, list(days))
    np.testing.assert_allclose(dataset["quantile"], expected.quantile([0.1, 0.9]))
    limits = dataset["mean"].isel(time=0, drop=True)
    torch.testing.assert_close(result.exceedance(limits[::-1]), result.exceedance(limits.values))
    assert expected.to_xarray()["mean"].dims == ("time", "region")
    assert model.weighted_sum(weights[0]).to_xarray()["mean"].dims == ("time",)
    assert repr(result).startswith("Prediction(shape=(3, 2), mean=")
    with pytest.raises(ValueError, match="dimension 'time', as the readings"):
        model.weighted_sum(weights.rename(basin="time"))
    one = MODELS["phik"](problem.x, problem.y, ensemble).weighted_sum(weights[0])
    assert one.to_xarray(quantiles=0.5)["quantile"].dims == ("q",)


def test_masked_nodes_take_no_weight():
    problem = Problem()
    values = problem.values.copy()
    values[:, 0, :2] = np.nan
    ensemble = Ensemble.from_grid(values, problem.axes, nan="mask")
    model, weights = MODELS["hybrid"](problem.x, problem.y, ensemble), 1 + 0 * values[0]
    torch.testing.assert_close(model.weighted_sum(weights).mean, model.predict().mean.nansum())
    for wrong in (np.ones((13, 9)), [weights, np.ones((13, 9))], scipy.sparse.identity(117)):
        with pytest.raises(ValueError, match="weights has weight on 2 masked nodes"):
            model.weighted_sum(wrong)


def test_what_cannot_be_summed_is_refused(monkeypatch):
    problem, runs = labelled_runs()
    model, ones = MODELS["local"](problem.x, problem.y, problem.ensemble), np.ones((13, 9))
    for wrong in (ones.T, 1.0, ones[None, None], ones[None][:0], scipy.sparse.identity(5)):
        with pytest.raises(ValueError, match=r"member's shape \(13, 9\)"):
            model.weighted_sum(wrong)
    with pytest.raises(ValueError, match="must be finite"):
        model.weighted_sum(ones * np.nan)
    with pytest.raises(TypeError, match="weights must be an array"):
        model.weighted_sum(torch.sum)
    with pytest.raises(ValueError, match="no positions"):
        model.weighted_sum(ones).to_meshio()
    lazy = MODELS["phik"](problem.x, problem.y, Ensemble.from_xarray(runs.chunk({"x": 5})))
    with pytest.raises(NotImplementedError, match="weighted_sum cannot run lazily"):
        lazy.weighted_sum(ones)
    function = Ensemble.from_function(lambda x: torch.cos(x * torch.arange(6)))
    with pytest.raises(ValueError, match="points="):
        MODELS["phik"]([0.2], [0.5], function).weighted_sum([1.0])
    monkeypatch.setitem(moments._MOST_SENSORS, "exact", 5)
    with pytest.raises(ValueError, match="span 8 sensors"):
        model.weighted_sum(ones)
