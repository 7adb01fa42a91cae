"""Selection against greedy steps of the dense formula."""

import numpy as np
import pytest
import torch
from scipy.interpolate import RegularGridInterpolator
from scipy.spatial import Delaunay
from scipy.spatial.distance import cdist, pdist

from dense import Problem, numpy, smooth_runs
from gpytorch_phik import Ensemble, MultilevelEnsemble, PhIKGP
from gpytorch_phik.sensors import integrated, places, select_sensors
from unfitted import paper_gp, unfitted_hybrid

pytestmark = pytest.mark.filterwarnings("ignore:The readings contradict")
criteria = pytest.mark.parametrize("criterion", ["variance", "integrated_variance"])


def greedy(covariance, n, criterion, noise, weights=1.0, cost=1.0, free=True, apart=None):
    """Indices of n steps, each solved afresh. `apart[i, j]` is whether two sensors may coexist."""
    size = len(covariance)
    noise, weights, free = (np.broadcast_to(a, size).copy() for a in (noise, weights, free))
    chosen = []
    for _ in range(n):
        system = covariance[np.ix_(chosen, chosen)] + np.diag(noise[chosen])
        now = covariance - covariance[:, chosen] @ np.linalg.solve(system, covariance[chosen])
        if criterion == "variance":
            score = weights * now.diagonal()
        else:
            score = weights @ now**2 / np.where(free, now.diagonal() + noise, 1)
        chosen.append(int(np.where(free, score / cost, -1).argmax()))
        free &= np.arange(size) != chosen[-1] if apart is None else apart[chosen[-1]]
    return chosen


def grid(axes):
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def predicted_covariance(model, x):
    with torch.no_grad():
        return numpy(model.eval()(x).covariance_matrix)


@pytest.fixture(params=["whole", "blocks"])
def problem(request, device, monkeypatch):
    """Once as it is, and once cut into blocks as a large field would be."""
    if request.param == "blocks":
        monkeypatch.setattr(places, "_WIDTH", 2**20)
        monkeypatch.setattr(places, "_KEPT", 0)
    problem = Problem(device=device)
    problem.nodes = grid(problem.axes)
    return problem


@criteria
@pytest.mark.parametrize(("noise", "n"), [(0.0, 14), (1e-6, 18), (1e-2, 40), (None, 19)])
def test_a_bare_ensemble_gives_the_dense_steps(problem, criterion, noise, n):
    covariance = problem.prior(problem.nodes)[1]
    alpha = 0.02 * covariance.diagonal().mean() if noise is None else noise
    found = select_sensors(problem.ensemble, n, criterion, noise=noise)
    assert found.device.type == problem.device.type
    assert np.array_equal(numpy(found), problem.nodes[greedy(covariance, n, criterion, alpha)])


@criteria
@pytest.mark.parametrize("members", [6, 20])
def test_every_option_together_gives_the_dense_steps(device, criterion, members):
    problem, rng = Problem(members=members, device=device), np.random.default_rng(1)
    nodes = grid(problem.axes)
    weights, cost, noise = rng.uniform(0.5, 1, (3, 13, 9)) * [[[1]], [[3]], [[1e-2]]]
    found = select_sensors(
        paper_gp(problem.x, problem.y, problem.ensemble, noise=1e-3),
        9,
        criterion,
        allowed=lambda x: x[:, 0] < 0.9,
        weights=weights,
        cost=cost.tolist(),
        noise=noise.ravel(),
        min_spacing=0.14,
    )
    free = (nodes[:, 0] < 0.9) & (cdist(nodes, problem.x).min(1) >= 0.14)
    options = noise.ravel(), weights.ravel(), cost.ravel(), free, cdist(nodes, nodes) >= 0.14
    expected = greedy(problem.posterior(1e-3, nodes)[1], 9, criterion, *options)
    assert np.array_equal(numpy(found), nodes[expected])


@criteria
def test_candidates_off_the_nodes_are_judged_over_the_nodes(problem, criterion):
    candidates = np.random.default_rng(2).uniform(size=(150, 2))
    both = np.vstack([candidates, problem.nodes])
    first = np.arange(len(both)) < 150
    weights = first if criterion == "variance" else ~first
    expected = greedy(problem.prior(both)[1], 12, criterion, 1e-3, weights, free=first)
    found = select_sensors(problem.ensemble, 12, criterion, candidates=candidates, noise=1e-3)
    assert np.array_equal(numpy(found), both[expected])


@criteria
@pytest.mark.parametrize("kind", ["hybrid", "localized", "calibrated"])
@pytest.mark.twins(criterion="integrated_variance")
def test_a_model_is_selected_for_by_the_covariance_it_predicts(problem, criterion, kind):
    data = problem.x, problem.y, problem.ensemble, 1e-3
    if kind == "calibrated":
        model = PhIKGP(*data).calibrate()
    else:
        model = unfitted_hybrid(*data, localization=0.4 if kind == "localized" else None)
    expected = greedy(predicted_covariance(model, problem.nodes), 25, criterion, 1e-3)
    assert np.array_equal(numpy(select_sensors(model, 25, criterion)), problem.nodes[expected])


@criteria
def test_a_multilevel_ensemble_gives_the_dense_steps(problem, criterion):
    rng, axes = np.random.default_rng(3), [np.linspace(0, 1, 5)] * 2
    base = smooth_runs(30, axes, rng)
    fine, coarse = (smooth_runs(6, a, np.random.default_rng(4)) for a in (problem.axes, axes))
    pair = Ensemble.from_grid(fine, problem.axes), Ensemble.from_grid(coarse, axes)
    ensemble = MultilevelEnsemble(Ensemble.from_grid(base, axes), [pair]).to(problem.device)

    def upsample(runs):
        return RegularGridInterpolator(axes, np.moveaxis(runs, 0, -1))(problem.nodes)

    covariance = np.cov(upsample(base)) + np.cov(fine.reshape(6, -1).T - upsample(coarse))
    found = select_sensors(ensemble, 15, criterion, noise=1e-3)
    assert np.array_equal(numpy(found), problem.nodes[greedy(covariance, 15, criterion, 1e-3)])


@pytest.fixture
def many_blocks(monkeypatch):
    """Treats a small field as a large one."""
    monkeypatch.setattr(places, "_KEPT", 0)
    monkeypatch.setattr(places, "_WIDTH", 2**20)


def wide_field():
    axes = [np.linspace(0, 1, 24), np.linspace(0, 1, 20)]
    runs = smooth_runs(64, axes, np.random.default_rng(5))
    return runs, axes, np.cov(runs.reshape(64, -1).T)


@pytest.mark.parametrize(("noise", "n"), [(1e-2, 70), (1e-7, 30), (0.0, 20)])
@pytest.mark.parametrize("copy", [True, False])
def test_skipping_blocks_leaves_the_steps_exact(many_blocks, noise, n, copy):
    runs, axes, covariance = wide_field()
    chosen = select_sensors(Ensemble.from_grid(runs, axes, copy=copy), n, noise=noise)
    assert np.array_equal(numpy(chosen), grid(axes)[greedy(covariance, n, "variance", noise)])


@pytest.mark.parametrize("kind", [PhIKGP, unfitted_hybrid])
def test_skipping_blocks_leaves_a_models_steps_exact_among_candidates(many_blocks, kind):
    problem, candidates = Problem(), np.random.default_rng(7).uniform(size=(400, 2))
    model = kind(problem.x, problem.y, problem.ensemble, 1e-3)
    expected = greedy(predicted_covariance(model, candidates), 25, "variance", 1e-3)
    assert np.array_equal(
        numpy(select_sensors(model, 25, candidates=candidates)), candidates[expected]
    )


def test_a_tie_between_blocks_goes_to_the_first_node(many_blocks):
    runs = np.tile(np.vstack([np.eye(12), -np.eye(12)]).repeat(20, axis=1), 2)
    chosen = select_sensors(Ensemble.from_grid(runs, [np.arange(480.0)]), 12)
    assert chosen.flatten().tolist() == list(range(0, 240, 20))


@criteria
@pytest.mark.parametrize("noise", [None, 0.0, 1e-3])
def test_a_batch_equals_single_steps_past_the_rank(device, criterion, noise):
    ensemble = Problem(members=5, device=device).ensemble
    x = ensemble.nodes[:0]
    for _ in range(10):
        model = paper_gp(x, ensemble.mean(x), ensemble, noise)
        x = torch.cat([x, select_sensors(model, 1, criterion)])
    assert torch.equal(x, select_sensors(ensemble, 10, criterion, noise=noise))


@criteria
@pytest.mark.parametrize("noise", [None, 0.0])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_sensors_spread_out_past_the_rank(device, criterion, noise, dtype):
    axes = [np.linspace(0, 1, 41)] * 2
    runs = smooth_runs(5, axes, np.random.default_rng(0)).astype(dtype)
    found = select_sensors(Ensemble.from_grid(runs, axes).to(device), 30, criterion, noise=noise)
    assert pdist(numpy(found)).min() > 0.07  # an even layout of 30 has about 0.2, a clump 0.025


@criteria
def test_ties_go_to_the_first_node(criterion):
    ensemble = Ensemble.from_points(np.vstack([np.eye(6), -np.eye(6)]), np.arange(6.0)[:, None])
    assert select_sensors(ensemble, 6, criterion).flatten().tolist() == [0, 1, 2, 3, 4, 5]


@criteria
@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_the_units_of_the_field_do_not_matter(criterion, scale):
    found, expected = (select_sensors(Problem(scale=s).ensemble, 25, criterion) for s in (scale, 1))
    assert torch.equal(found, expected)


@criteria
def test_a_stack_weighs_each_variable_in_its_own_scale(problem, criterion):
    other = 1e6 * np.sin(problem.values)
    second = Ensemble.from_grid(other, problem.axes).to(problem.device)
    stack = Ensemble.stack({"u": problem.ensemble, "v": second})
    parts = [runs.reshape(20, -1) for runs in (problem.values, other)]
    covariance = np.cov(np.hstack([p / np.sqrt(p.var(0, ddof=1).mean()) for p in parts]).T)
    nodes = numpy(stack.nodes)
    apart = (cdist(nodes[:, :2], nodes[:, :2]) >= 0.3) | (nodes[:, 2] != nodes[:, 2, None])
    found = numpy(select_sensors(stack, 12, criterion, min_spacing=0.3))
    assert np.array_equal(found, nodes[greedy(covariance, 12, criterion, 0.02, apart=apart)])
    assert set(found[:, 2]) == {0, 1}


def test_a_functional_is_a_sensor_or_a_target_only_if_asked(problem):
    flat = problem.values.reshape(20, -1)
    total = problem.ensemble.functional(np.ones((13, 9)))
    stack = Ensemble.stack({"u": problem.ensemble, "total": total})
    assert not select_sensors(stack, 117, allowed=lambda x: x[:, 0] < 2)[:, -1].any()
    assert select_sensors(stack, 1, allowed={"u": False, "total": True}).tolist() == [[0, 0, 1]]
    found = select_sensors(
        stack, 4, "integrated_variance", weights={"u": 0, "total": 1}, noise=1e-3
    )
    last = np.arange(118) == 117
    covariance = np.cov(np.column_stack([flat, flat.sum(1)]).T)
    expected = greedy(covariance, 4, "integrated_variance", 1e-3, last, free=~last)
    assert np.array_equal(numpy(found)[:, :2], problem.nodes[expected])


@criteria
def test_a_function_needs_points_or_candidates(device, criterion):
    waves = torch.randn(2, 12, dtype=torch.float64).to(device)
    points = torch.rand(60, 2, dtype=torch.float64).to(device)

    def fn(x):
        return torch.cos(4 * x @ waves)

    expected = points[greedy(np.cov(numpy(fn(points))), 6, criterion, 1e-3)]
    bare = Ensemble.from_function(fn)
    for source, candidates in [
        (Ensemble.from_function(fn, points=points), None),
        (bare, points),
        (PhIKGP(points[:3] / 2, [np.nan] * 3, bare), points),
    ]:
        found = select_sensors(source, 6, criterion, candidates=candidates, noise=1e-3)
        assert torch.equal(found, expected)
    with pytest.raises(ValueError, match="Pass candidates="):
        select_sensors(bare, 3)
    with pytest.raises(ValueError, match="points=candidates"):
        select_sensors(PhIKGP(None, None, bare), 3, candidates=points)


@criteria
@pytest.mark.parametrize("kind", [PhIKGP, unfitted_hybrid])
def test_no_tensor_is_made_on_the_default_device(problem, criterion, kind):
    model = kind(problem.x, problem.y, problem.ensemble)
    options = {"min_spacing": 0.05, "cost": np.ones((13, 9)), "candidates": problem.nodes}
    expected = select_sensors(model, 14, criterion, **options)
    with torch.device("meta"):
        assert torch.equal(select_sensors(model, 14, criterion, **options), expected)


def test_a_mesh_gives_the_steps_of_a_grid_on_the_same_nodes(problem):
    cells = Delaunay(problem.nodes).simplices
    mesh = Ensemble.from_mesh(problem.values.reshape(20, -1), problem.nodes, cells)
    found = select_sensors(mesh.to(problem.device), 25)
    assert torch.equal(found, select_sensors(problem.ensemble, 25))


def test_the_hybrid_quadrature_is_nearly_as_good_as_the_whole_sum(monkeypatch):
    problem = Problem()
    nodes, model = grid(problem.axes), unfitted_hybrid(problem.x, problem.y, problem.ensemble, 1e-3)

    def variance_left():
        x = select_sensors(model, 6, "integrated_variance")
        return float(
            model.get_fantasy_model(x, model.predict(x).mean).predict(nodes).variance.sum()
        )

    exact = variance_left()
    monkeypatch.setattr(integrated, "QUADRATURE", 60)
    assert variance_left() < 1.15 * exact
    monkeypatch.setattr(integrated, "_MOST_CANDIDATES", 100)
    with pytest.raises(MemoryError, match="Pass fewer with candidates="):
        variance_left()
