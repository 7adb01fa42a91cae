"""The covariance that is learned from the members, alone and in the hybrid."""

import copy

import gpytorch
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal
from torch.testing import assert_close

from dense import Problem, UserGP, condition, localized, numpy
from extras import xr
from gpytorch_phik import (
    EmpiricalEnsembleKernel,
    Ensemble,
    EnsembleLikelihood,
    HybridGP,
    HybridKernel,
    LocalizedEnsembleKernel,
    MultilevelEnsemble,
    PhIKGP,
    select_sensors,
)
from gpytorch_phik.gp.fitting import localization as learning

LINE = np.linspace(0, 1, 90)
TRUE = (1 + cdist(*[LINE[:, None]] * 2) / 0.03) * np.exp(-cdist(*[LINE[:, None]] * 2) / 0.03)
TRUE *= np.outer(*[np.sin(np.pi * LINE).round(12)] * 2)  # fixed at both ends


def draws(count, seed=0):
    values, vectors = np.linalg.eigh(TRUE[1:-1, 1:-1])
    vectors *= np.sign(vectors[20])  # LAPACK's signs differ between builds
    inner = np.random.default_rng(seed).normal(size=(count, 88)) * np.sqrt(values) @ vectors.T
    return np.pad(inner, ((0, 0), (1, 1)))


RUNS = draws(15)
ENSEMBLE, NODES = Ensemble.from_grid(RUNS, [LINE]), torch.tensor(LINE[:, None])


def matrix(kernel, x=NODES):
    return numpy(kernel(x).to_dense())


def rms(model, truths):
    return np.sqrt(np.mean((numpy(model.predict().mean) - truths) ** 2))


@pytest.mark.parametrize("sensors", [10, 850])
@pytest.mark.twins(sensors=10)
def test_a_users_exact_gp_gives_the_dense_posterior_and_likelihood(device, sensors):
    problem = Problem(sensors=sensors, device=device)
    kernel = LocalizedEnsembleKernel(problem.ensemble)
    kernel.fitted, kernel.taper_length, kernel.sharpened_ratio = (
        True,
        *map(problem.tensor, ([0.2, 0.5], 2.0)),
    )
    kernel.flat_ratio *= 3
    settings = {name: numpy(value).squeeze() for name, value in kernel.named_buffers()}
    both = np.vstack([problem.x, problem.test])
    mean, runs = problem.prior(both)
    prior = localized(settings, runs, both, problem.values.var(0, ddof=1).mean())
    x, y = problem.tensor(problem.x), problem.tensor(problem.y)
    likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(torch.full_like(y, 1e-4))
    model = UserGP(x, y, likelihood, problem.ensemble, kernel)
    found = gpytorch.mlls.ExactMarginalLogLikelihood(likelihood, model)(model(x), y) * sensors
    total = prior[:sensors, :sensors] + 1e-4 * np.eye(sensors)
    assert_allclose(numpy(found), multivariate_normal(mean[:sensors], total).logpdf(problem.y))
    output = model.eval()(problem.tensor(problem.test))
    mean, covariance = condition(mean, prior, problem.y, 1e-4)
    assert_allclose(numpy(output.mean), mean)
    assert_allclose(numpy(output.covariance_matrix), covariance, atol=1e-10)


def test_it_fits_itself_at_its_first_call_and_is_then_nearer_the_true_covariance():
    kernel, other = LocalizedEnsembleKernel(ENSEMBLE), LocalizedEnsembleKernel(ENSEMBLE)
    assert "unfitted" in repr(kernel) and other.fit() is other
    learned = matrix(kernel)
    assert_allclose(learned, matrix(other))
    assert np.linalg.norm(learned - TRUE) < 0.8 * np.linalg.norm(np.cov(RUNS.T) - TRUE)
    assert not learned[[0, -1]].any()  # where all runs agree


def test_fifteen_runs_do_the_work_of_sixty_with_honest_error_bars():
    truths, sensors = draws(40, seed=1), slice(3, None, 6)
    x, y = LINE[sensors], truths[:, sensors]
    model = HybridGP(x, y, ENSEMBLE).fit()
    assert rms(model, truths) < rms(
        PhIKGP(x, y, Ensemble.from_grid(draws(60), [LINE])).fit(), truths
    )
    found = model.predict()
    inside = np.abs(numpy(found.mean) - truths) < 1.96 * numpy(found.stddev)
    assert 0.91 < np.delete(inside, np.r_[0, 3:90:6, 89], 1).mean() < 0.99
    assert (model.decompose().correction_share < 0.01).all()


@pytest.mark.slow
def test_units_and_the_random_state_change_nothing_and_the_repr_is_in_the_users_units():
    kernel = LocalizedEnsembleKernel(ENSEMBLE).fit()
    state = torch.get_rng_state()
    other = LocalizedEnsembleKernel(Ensemble.from_grid(1e-9 * RUNS + 1e-8, [1e3 * LINE])).fit()
    assert_allclose(1e18 * matrix(other, 1e3 * NODES), matrix(kernel), atol=1e-5)
    assert torch.equal(state, torch.get_rng_state())
    assert f"taper=({1e3 * kernel.taper_length.item():.3g})" in repr(other)


@pytest.mark.slow
def test_the_taper_turns_off_where_the_runs_span_the_field():
    weights = np.random.default_rng(0).normal(size=(21, 3))
    runs = weights @ np.cos(np.outer([1, 2, 5], np.pi * LINE))
    model = HybridGP(LINE[5::20], runs[0, 5::20], Ensemble.from_grid(runs[1:], [LINE])).fit()
    assert "taper=off" in repr(model) and rms(model, runs[0]) < 1e-3


@pytest.mark.slow
def test_readings_of_a_coefficient_still_inform_a_solution_that_depends_on_all_of_it():
    forcing = np.random.default_rng(0).normal(size=(41, 6)) @ np.cos(np.outer(range(6), 3 * LINE))
    solution = forcing.cumsum(1)[:, ::3]
    parts = {"f": (forcing, LINE), "u": (solution, 50 * LINE[::3])}
    stack = Ensemble.stack({name: Ensemble.from_grid(v[1:], [x]) for name, (v, x) in parts.items()})
    model = HybridGP(stack.inputs("f", LINE[::9]), forcing[0, ::9], stack).fit()
    assert_allclose(model.predict()["u"].mean, solution[0], atol=1e-3 * solution.std())


@pytest.mark.slow
def test_the_ensemble_remembers_what_was_learned(monkeypatch):
    ensemble, calls, learn = Ensemble.from_grid(RUNS, [LINE]), [], learning._learn
    monkeypatch.setattr(learning, "_learn", lambda *args: calls.append(1) or learn(*args))
    model = HybridGP(LINE[5::20], RUNS[0, 5::20], ensemble).fit()
    model.get_fantasy_model([0.3], [0.0]).fit()
    HybridKernel(LocalizedEnsembleKernel(ensemble).fit())
    assert len(calls) == 1


@pytest.mark.slow
def test_scenarios_and_layouts_in_a_batch_equal_a_loop():
    scenarios = np.stack([RUNS, 3 * draws(15, seed=2)])[..., ::3]
    x = np.stack([LINE[5:80:9], LINE[10:85:9]])[..., None]
    kernel = LocalizedEnsembleKernel(Ensemble.from_grid(scenarios, [LINE[::3]])).fit(x)
    for j in range(2):
        single = LocalizedEnsembleKernel(Ensemble.from_grid(scenarios[j], [LINE[::3]])).fit(x[j])
        for batched in (matrix(kernel, NODES[:80])[j], matrix(kernel[j], NODES[:80])):
            assert_allclose(batched, matrix(single, NODES[:80]), atol=1e-6)


@pytest.mark.slow
def test_dask_and_one_level_of_many_learn_the_same():
    expected = matrix(LocalizedEnsembleKernel(ENSEMBLE).fit())
    lazy = Ensemble.from_xarray(xr.DataArray(RUNS, {"x": LINE}, ("member", "x")).chunk(x=20))
    pair = Ensemble.from_grid(RUNS[:2], [LINE])
    for ensemble in (lazy, MultilevelEnsemble(ENSEMBLE, [(pair, pair)])):
        assert_allclose(matrix(LocalizedEnsembleKernel(ensemble).fit()), expected, atol=1e-5)


@pytest.mark.slow
def test_three_members_are_enough_and_otherwise_it_says_why_not():
    x, y = LINE[5::20], draws(1, seed=3)[0, 5::20]
    kernel = LocalizedEnsembleKernel(Ensemble.from_grid(RUNS[:3], [LINE])).fit(x)
    assert np.linalg.matrix_rank(matrix(kernel)) > 3
    for ensemble, cause in [
        (Ensemble.from_grid(RUNS[:2], [LINE]), "at least three, got 2"),
        (ENSEMBLE.truncate(rank=4), "truncated"),
    ]:
        with pytest.raises(ValueError, match=cause):
            LocalizedEnsembleKernel(ensemble).fit()
        found, released = (HybridGP(x, y, ensemble, localization=how) for how in ("auto", None))
        assert_close(found.fit().predict().mean, released.fit().predict().mean)
    with pytest.raises(ValueError, match="Pass train_x"):
        LocalizedEnsembleKernel(Ensemble.from_function(torch.sin)).fit()
    with pytest.raises(ValueError, match="'auto', a length or None"):
        HybridGP(x, y, ENSEMBLE, localization="Auto")


def test_runs_that_vary_only_between_the_sampled_nodes_keep_their_covariance():
    runs = np.zeros((5, 40_000))
    runs[:, 7] = np.arange(5)
    kernel = LocalizedEnsembleKernel(Ensemble.from_grid(runs, [np.arange(40_000)])).fit([7])
    assert_allclose(matrix(kernel, torch.tensor([7.0])), 2.5)


def test_a_correction_and_a_noise_come_in_when_the_readings_argue_for_them():
    truth, x = draws(1, seed=4)[0] + 30 * LINE**2, LINE[::4]
    model = HybridGP(x, truth[::4], ENSEMBLE).fit()
    assert model.decompose().correction_share > 0.9 and rms(model, truth) < 0.3
    noisy = np.repeat(truth[::4], 3) + 0.2 * np.random.default_rng(0).normal(size=69)
    assert 0.1 < HybridGP(np.repeat(x, 3), noisy, ENSEMBLE).fit().likelihood.noise.sqrt() < 0.4


def test_a_few_readings_at_the_mean_do_not_make_the_error_bars_vanish():
    model = HybridGP(LINE[[10, 40, 70]], RUNS.mean(0)[[10, 40, 70]], ENSEMBLE).fit()
    assert 0.8 < model.covar_module.physics_scale < 1


def test_a_network_is_planned_under_the_learned_prior():
    covariance, expected = matrix(LocalizedEnsembleKernel(ENSEMBLE).fit()), []
    for _ in range(20):
        expected.append(j := np.diag(covariance).argmax())
        covariance = covariance - np.outer(covariance[j], covariance[j]) / covariance[j, j]
    assert_allclose(select_sensors(HybridGP(None, None, ENSEMBLE).fit(), 20)[:, 0], LINE[expected])


def two_basins(related):
    """Smooth runs on either side of a strip of land, and a bias by its western shore."""
    axes, rng = [np.linspace(0, 1, 25), np.linspace(0, 1, 13)], np.random.default_rng(0)
    a, b = np.meshgrid(*axes, indexing="ij")
    modes = [
        np.cos(3 * i * a) * np.cos(3 * j * b) / (1 + i + j) for i in range(3) for j in range(3)
    ]
    west, east = np.tensordot(rng.normal(size=(2, 61, 9)), modes, 1)
    runs = np.where(a < 0.5, west, west if related else east)
    runs[:, 12] = np.nan
    truth = runs[0] + 3 * np.exp(-((a - 0.46) ** 2 + (b - 0.5) ** 2) / 0.03) * (a < 0.5)
    read = (rng.uniform(size=a.shape) < 0.25) & ((a < 0.5) | (a > 0.65))
    return Ensemble.from_grid(runs[1:], axes), np.c_[a[read], b[read]], truth[read], truth


@pytest.mark.slow
def test_a_correction_stays_in_its_basin_also_after_saving(tmp_path):
    ensemble, x, y, truth = two_basins(related=False)
    model, released = (HybridGP(x, y, ensemble, localization=how).fit() for how in ("auto", None))
    with_basins, without = (
        np.abs(numpy(m.predict().mean) - truth)[13:16].max() for m in (model, released)
    )
    assert with_basins < 0.25 * without
    model.save(tmp_path / "model")
    fresh = HybridGP(x, y, ensemble)
    fresh.load_state_dict(model.state_dict())
    for again in (HybridGP.load(tmp_path / "model"), fresh, copy.deepcopy(model)):
        assert_close(again.predict().mean, model.predict().mean, equal_nan=True, rtol=0, atol=0)
    shores = torch.tensor([[0.47, 0.52], [0.53, 0.52]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: model(x).mean, shores)
    forward, backward = (f(lambda x: model(x).mean) for f in (torch.func.jacfwd, torch.func.jacrev))
    assert_close(forward(shores.detach()), backward(shores.detach()))


@pytest.mark.slow
def test_land_alone_makes_no_basins():
    kernel = LocalizedEnsembleKernel(two_basins(related=True)[0]).fit()
    assert kernel.get_extra_state().tolist() == [1]


def test_the_state_of_a_plain_kernel_undoes_the_learning():
    x, y = NODES[5::20], torch.tensor(RUNS[0, 5::20])
    kernels = LocalizedEnsembleKernel(ENSEMBLE).fit(), EmpiricalEnsembleKernel(ENSEMBLE)
    learned, plain = (UserGP(x, y, EnsembleLikelihood(ENSEMBLE), ENSEMBLE, k) for k in kernels)
    learned.load_state_dict(plain.state_dict())
    assert_close(learned.eval()(NODES).mean, plain.eval()(NODES).mean)


def test_it_adds_no_parameter_to_a_hybrid():
    models = (HybridGP([0.5], [0.0], ENSEMBLE, localization=how) for how in ("auto", None))
    new, released = ([name for name, _ in model.named_parameters()] for model in models)
    assert new == released


@pytest.mark.slow
def test_a_correction_does_not_take_the_signal_that_another_variable_needs():
    k, rng = np.arange(120)[:, None], np.random.default_rng(0)
    cells = np.linspace(0, 1, 240)
    modes, weights = np.cos(np.pi * k * cells) / (3 + k), rng.normal(size=(130, 120))
    source, response = weights @ modes, weights @ (modes / (1 + k) ** 2)
    fields = {"source": source[:120], "response": response[:120]}
    stack = Ensemble.stack({name: Ensemble.from_grid(v, [cells]) for name, v in fields.items()})
    model = HybridGP(stack.inputs("source", cells[1::4]), source[120:, 1::4], stack).fit()
    missed = numpy(model.predict()["response"].mean) - response[120:]
    assert missed.std() < 0.1 * response[120:].std()


@pytest.mark.slow
@pytest.mark.parametrize("white", [0.0, 1e-2])
def test_the_nugget_is_what_neighbouring_nodes_show(white):
    """Nodes that are scattered over so fine a grid cannot tell these two apart."""
    rng, axes = np.random.default_rng(0), [np.linspace(0, 1, 256)] * 2
    waves = np.fft.fftfreq(256, 1 / 256)
    spectrum = (1 + (waves[:, None] ** 2 + waves**2) / 16) ** -1.25
    runs = np.fft.ifft2(np.fft.fft2(rng.normal(size=(30, 256, 256))) * spectrum).real
    runs = runs / runs.std() + white**0.5 * rng.normal(size=runs.shape)
    weights = LocalizedEnsembleKernel(Ensemble.from_grid(runs, axes)).fit().weights[0]
    assert_allclose(weights[5] + weights[8], white, rtol=0.4, atol=2e-4)
