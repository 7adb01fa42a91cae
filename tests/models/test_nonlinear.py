"""NonlinearGP is kernel regression of the runs on their readings, or else PhIKGP."""

import copy
import functools

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from dense import numpy
from gpytorch_phik import (
    Ensemble,
    MultilevelEnsemble,
    NonlinearGP,
    PhIKGP,
    check_constraint,
    cross_validate,
    select_sensors,
)
from gpytorch_phik.gp.fitting.windows import Windows
from gpytorch_phik.gp.nonlinear import features, regression
from gpytorch_phik.gp.nonlinear.ridge import Ridge
from gpytorch_phik.gp.nonlinear.simulated import SimulatedReadings

GRID, SENSORS, NOISE = np.linspace(0, 1, 40), [6, 14, 22, 30, 35], 1e-4


def bumps(theta):
    """With the same total, whatever their place and width."""
    shape = np.exp(-(((GRID - 0.25 - 0.5 * theta[:, :1]) / (0.08 + 0.08 * theta[:, 1:])) ** 2))
    return 8 * shape / shape.sum(-1, keepdims=True)


_RNG = np.random.default_rng(0)
THETA, WANTED = _RNG.random((80, 2)), _RNG.random((60, 2))
RUNS, TRUTHS = bumps(THETA), bumps(WANTED)
X, Y = GRID[SENSORS], TRUTHS[:, SENSORS] + NOISE**0.5 * _RNG.normal(size=(60, 5))
GAPPY = np.where(_RNG.random(Y.shape) < 0.15, np.nan, Y)
ENSEMBLE = Ensemble.from_grid(RUNS, [GRID])


@functools.cache
def _fitted():
    return NonlinearGP(X, Y, ENSEMBLE, NOISE).fit()


def fitted(y=Y):
    model = copy.deepcopy(_fitted())
    model.set_train_data(targets=y, strict=False)
    return model


def judged(prediction, truths):
    error = numpy(prediction.mean) - truths
    return np.sqrt(np.mean(error**2)), np.mean(abs(error) <= 1.96 * numpy(prediction.stddev))


def design(theta=THETA):
    return Ensemble.stack({"u": ENSEMBLE, "theta": Ensemble.from_parameters(theta)})


FACTORIAL = np.stack(np.meshgrid(*[np.linspace(0, 1, 12)] * 2), -1).reshape(-1, 2)
DESIGNS = {
    "sorted": THETA[THETA[:, 0].argsort()],
    "replicated": np.tile(THETA, (2, 1)),
    "factorial": FACTORIAL,
    "shuffled factorial": np.random.default_rng(0).permutation(FACTORIAL),
}


@functools.cache
def emulated(name):
    theta = DESIGNS.get(name, THETA)
    parts = {
        "u": Ensemble.from_grid(bumps(theta), [GRID]),
        "theta": Ensemble.from_parameters(theta),
    }
    stack = Ensemble.stack(parts)
    model = NonlinearGP(stack.inputs("theta"), WANTED, stack, 0.0)
    return judged(model.predict(stack.inputs("u")), TRUTHS)


@pytest.mark.parametrize("name", DESIGNS)
def test_a_design_with_a_pattern_serves_as_a_random_one_does(name):
    error, coverage = emulated(name)
    assert error < 3 * emulated("random")[0] and coverage > 0.9


def test_snapshots_with_the_parameters_of_their_run_are_held_out_together():
    theta = np.column_stack([np.repeat(THETA[:5, 0], 16), np.tile(np.linspace(0, 1, 16), 5)])
    parts = {
        "u": Ensemble.from_grid(bumps(theta), [GRID]),
        "theta": Ensemble.from_parameters(theta),
    }
    assert not Windows.of(Ensemble.stack(parts)._source).single


def test_a_noise_that_is_inferred_widens_the_error_bars_once():
    found = NonlinearGP(X, Y + 0.02 * np.random.default_rng(1).normal(size=Y.shape), ENSEMBLE)
    error, coverage = judged(found.predict(), TRUTHS)
    assert coverage > 0.9 and found.predict().variance.mean().sqrt() < 2 * error


def test_exact_readings_give_dense_kernel_regression():
    model = NonlinearGP(X, TRUTHS[:, SENSORS], ENSEMBLE, 0.0).fit()
    model.readings_kernel.kernel_scale = 1e5  # so that the jitter does not count
    settings, simulated = model.readings_kernel.snapshot(), SimulatedReadings(model._linear().plain)
    to_inputs = numpy(simulated.to_inputs(settings) / model.readings_kernel.kernel.lengthscale)
    unit, ridge = RUNS.var(0, ddof=1).mean() ** 0.5, numpy(simulated.ridge)

    def k(a, b):
        a, b = ((part - RUNS.mean(0))[:, SENSORS] / unit for part in (a, b))
        r = 5**0.5 * cdist(a @ to_inputs, b @ to_inputs)
        matern = (1 + r + r**2 / 3) * np.exp(-r)
        return (float(settings.linear) * (a / ridge) @ b.T + float(settings.curved) * matern) / 79

    ones = np.ones((80, 1))  # universal Kriging, for the intercept
    system = np.block([[k(RUNS, RUNS) + np.eye(80), ones], [ones.T, np.zeros((1, 1))]])
    weights = np.linalg.solve(system, np.r_[k(RUNS, TRUTHS), np.ones((1, 60))])[:80]
    assert not model.is_linear
    assert_allclose(model.predict().mean, weights.T @ RUNS, atol=1e-4)


def test_holding_a_window_out_is_fitting_without_it():
    rng = np.random.default_rng(0)
    known, moves, asked = (rng.normal(size=(n, 6)) for n in (30, 9, 4))
    windows = Windows.apart(torch.arange(30), 2, 4)
    weights, variances = Ridge(torch.tensor(known), windows, torch.tensor(moves)).held_out(
        torch.tensor(asked)
    )
    for h, middle in enumerate(windows.middle(windows.index).tolist()):
        kept = abs(np.arange(30) - middle) > 2
        centred, new = known[kept] - known[kept].mean(0), asked[h] - known[kept].mean(0)
        solved = np.linalg.solve(centred.T @ centred + moves.T @ moves + np.eye(6), new)
        expected = np.zeros(30)
        expected[kept] = centred @ solved + 1 / kept.sum()
        assert_allclose(weights[h] - weights[h].mean(), expected - 1 / 30, atol=1e-12)
        assert_allclose(variances[h] + 1 / 30, new @ solved + 1 / kept.sum())


@pytest.mark.parametrize(("y", "gain"), [(Y, 0.7), (GAPPY, 0.9)])
def test_curved_runs_are_rebuilt_better_with_honest_error_bars(y, gain):
    error, coverage = judged(fitted(y).predict(), TRUTHS)
    assert error < gain * judged(PhIKGP(X, y, ENSEMBLE, NOISE).predict(), TRUTHS)[0]
    assert 0.9 < coverage < 0.99


def test_patterns_beyond_the_room_borrow_honest_error_bars(monkeypatch):
    own = judged(fitted(GAPPY).predict(), TRUTHS)
    monkeypatch.setattr(regression, "_ROOM", 6 * 80 * 80)
    model = fitted(GAPPY)
    error, coverage = judged(model.predict(), TRUTHS)
    assert len(model._posterior()._solved.roots) == 6 < len(np.unique(np.isnan(GAPPY), axis=0))
    assert error < 1.1 * own[0] and abs(coverage - own[1]) < 0.03


def test_a_noise_that_is_left_out_is_learned():
    error, coverage = judged(NonlinearGP(X, Y, ENSEMBLE, batch_shape=[60]).predict(), TRUTHS)
    assert error < 0.7 * judged(PhIKGP(X, Y, ENSEMBLE).predict(), TRUTHS)[0] and coverage > 0.9


def test_inducing_members_stand_in_for_all(monkeypatch):
    every = judged(fitted().predict(), TRUTHS)[0]
    monkeypatch.setattr(features, "INDUCING", 40)
    assert every != (error := judged(fitted().predict(), TRUTHS)[0]) and error < 1.3 * every


@pytest.mark.parametrize("noise", [NOISE, None])
@pytest.mark.parametrize("kind", ["gaussian", "few"])
def test_without_curvature_or_with_few_runs_it_is_phik(kind, noise):
    runs = np.random.default_rng(1).normal(size=(150, 40)).cumsum(-1) / 4
    ensemble = Ensemble.from_grid(runs if kind == "gaussian" else RUNS[:15], [GRID])
    model, plain = (make(X, GAPPY[:6], ensemble, noise) for make in (NonlinearGP, PhIKGP))
    assert model.is_linear and "linear" in repr(model)
    assert torch.equal(model.predict().mean, plain.predict().mean)
    assert torch.equal(model.predict().stddev, plain.predict().stddev)


def test_a_linear_constraint_holds_in_the_mean_the_samples_and_the_sum():
    model = fitted(GAPPY)
    assert_allclose(model.predict().mean.sum(-1), 8, rtol=1e-12)
    assert_allclose(model.sample(3, seed=0).sum(-1), 8, rtol=1e-12)
    total = model.weighted_sum(np.ones(40))
    assert_allclose(total.mean, 8, rtol=1e-12)
    assert total.stddev.max() < 1e-12
    assert check_constraint(fitted(Y[0]), np.ones(40), rhs=8.0).kept


def test_variances_samples_sums_and_covariances_agree(device):
    model, weights = fitted(GAPPY[:5]).to(device), np.linspace(0, 1, 40) ** 2
    found, samples = model.predict(), numpy(model.sample(3000, seed=0))
    assert_allclose(numpy(found.mean), fitted(GAPPY[:5]).predict().mean, atol=1e-7)
    assert_allclose(samples.std(0), numpy(found.stddev), rtol=0.08)
    covariance = numpy(model(model.ensemble.nodes).covariance_matrix)
    assert_allclose(covariance.diagonal(0, 1, 2), numpy(found.stddev) ** 2)
    assert_allclose(numpy(model.weighted_sum(weights).stddev) ** 2, covariance @ weights @ weights)
    own = model.predict(np.broadcast_to(GRID[:, None], (5, 40, 1)) + np.zeros((5, 1, 1)))
    assert_allclose(numpy(own.stddev), numpy(found.stddev))


def test_it_fits_on_any_device_and_in_single_precision(device):
    ensemble = ENSEMBLE.to(device, torch.float32)
    found = NonlinearGP(X, Y.astype("f"), ensemble, NOISE).fit(max_iter=6).predict()
    assert found.mean.dtype == torch.float32 and found.mean.device == device
    assert judged(found, TRUTHS)[0] < 2 * judged(fitted().predict(), TRUTHS)[0]


def test_a_reading_that_is_left_out_is_predicted_as_a_gap():
    report, y = cross_validate(fitted(Y[:4])), Y[:4].copy()
    y[:, 2] = np.nan
    without = fitted(np.r_[y, Y[:1]]).predict(X[2:3]).mean[:4, 0]
    assert_allclose(report.errors[:, 2], Y[:4, 2] - without.numpy(), atol=2e-3)
    assert 0.85 < cross_validate(fitted()).z_scores.abs().lt(1.96).double().mean() < 1


def test_units_order_and_a_sensor_without_readings_change_nothing():
    order, runs = [3, 0, 4, 2, 1], Ensemble.from_grid(1e4 * RUNS + 7, [100 * GRID])
    x, y = np.r_[100 * X[order], 50.0], np.c_[1e4 * Y[:, order] + 7, np.full(60, np.nan)]
    found, expected = NonlinearGP(x, y, runs, 1e8 * NOISE).predict(), fitted().predict()
    assert_allclose((found.mean - 7) / 1e4, expected.mean, atol=1e-5)
    assert_allclose(found.stddev / 1e4, expected.stddev, atol=1e-5)


def test_parameters_are_inferred_and_fields_emulated_whatever_their_units():
    results = []
    for unit in (np.ones(2), np.array([1e-6, 1e4])):
        stack = design(THETA * unit)
        inverse = NonlinearGP(stack.inputs("u", X), Y, stack, NOISE).predict(stack.inputs("theta"))
        emulator = NonlinearGP(stack.inputs("theta"), WANTED * unit, stack, 0.0)
        results.append([inverse.mean.numpy() / unit, emulator.predict(stack.inputs("u")).mean])
        assert (results[-1][0] - WANTED).std() < 0.35 * WANTED.std()
        assert (results[-1][1].numpy() - TRUTHS).std() < 0.02 * TRUTHS.std()
    assert_allclose(results[0][0], results[1][0], atol=1e-4)
    assert_allclose(results[0][1], results[1][1], atol=1e-3)


def test_named_parameters_are_matched_by_name(tmp_path):
    design(pd.DataFrame(THETA, columns=["place", "width"])).save(tmp_path / "stack")
    stack, wanted = (
        Ensemble.load(tmp_path / "stack"),
        pd.DataFrame(WANTED, columns=["place", "width"]),
    )
    model = PhIKGP(stack.inputs("theta"), wanted[["width", "place"]], stack, 0.0)
    assert_allclose(model.train_targets, WANTED)
    assert list(model.predict().to_xarray()["theta_mean"].parameter) == ["place", "width"]
    width = stack.inputs("theta", pd.DataFrame({"parameter": ["width"]}))
    assert_allclose(stack.mean(width), THETA[:, 1].mean())
    with pytest.raises(ValueError, match="place"):
        PhIKGP(stack.inputs("theta"), wanted.rename(columns={"place": "speed"}), stack, 0.0)


class DeepKernel(gpytorch.kernels.Kernel):
    def __init__(self):
        super().__init__()
        self.network = torch.nn.Sequential(
            torch.nn.Linear(5, 8), torch.nn.Tanh(), torch.nn.Linear(8, 4)
        )
        self.base = gpytorch.kernels.RBFKernel()

    def forward(self, a, b, **options):
        return self.base.forward(self.network(a), self.network(b), **options)


def test_a_deep_kernel_is_trained_as_a_copy_and_saved(tmp_path):
    kernel = DeepKernel()
    before = kernel.network[0].weight.clone()
    model = NonlinearGP(X, Y, ENSEMBLE, NOISE, kernel=kernel)
    error, coverage = judged(model.predict(), TRUTHS)
    assert error < 0.8 * judged(PhIKGP(X, Y, ENSEMBLE, NOISE).predict(), TRUTHS)[0]
    assert coverage > 0.88 and torch.equal(kernel.network[0].weight, before)
    assert not torch.allclose(model.readings_kernel.kernel.network[0].weight.float(), before)
    model.save(tmp_path / "model")
    with pytest.raises(ValueError, match=r"NonlinearGP.load\(path, kernel=kernel\)"):
        NonlinearGP.load(tmp_path / "model")
    back = NonlinearGP.load(tmp_path / "model", kernel=DeepKernel())
    assert torch.equal(back.predict().mean, model.predict().mean)


def test_a_file_and_a_state_give_the_same_answers(tmp_path):
    model, other = fitted(GAPPY), NonlinearGP(X, GAPPY, ENSEMBLE, NOISE)
    model.save(tmp_path / "model")
    other.load_state_dict(model.state_dict())
    for back in (NonlinearGP.load(tmp_path / "model"), other):
        assert torch.equal(back.predict().stddev, model.predict().stddev)
    with pytest.raises(ValueError, match="NonlinearGP"):
        PhIKGP.load(tmp_path / "model")


def test_the_answer_follows_a_changed_hyperparameter():
    model = fitted()
    before = model.predict().mean
    model.readings_kernel.length = 5 * model.readings_kernel.length
    assert not torch.allclose(model.predict().mean, before, atol=1e-3)


def test_the_mean_has_a_derivative_to_the_readings():
    def mean(y):
        return fitted(y)(torch.tensor([[0.45]]).double()).mean.sum()

    y, step = torch.tensor(Y[0], requires_grad=True), 1e-6 * torch.eye(5).double()[2]
    (gradient,) = torch.autograd.grad(mean(y), y)
    difference = (mean(y.detach() + step) - mean(y.detach() - step)) / 2e-6
    assert_allclose(gradient[2], difference.detach(), rtol=1e-3)


def test_without_readings_it_is_the_prior():
    for x, y in ((None, None), (X, np.full(5, np.nan))):
        assert_allclose(NonlinearGP(x, y, ENSEMBLE).predict().mean, RUNS.mean(0))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: NonlinearGP(X, Y, ENSEMBLE.truncate(rank=5)), ValueError, "truncated"),
        (lambda: NonlinearGP(X, Y, _multilevel()), ValueError, "multilevel"),
        (lambda: NonlinearGP(_RNG.random((60, 5, 1)), Y, ENSEMBLE), ValueError, "train_x has"),
        (lambda: NonlinearGP(X, Y, ENSEMBLE, _RNG.random((60, 5))), ValueError, "noise has"),
        (lambda: NonlinearGP(X, Y, ENSEMBLE, kernel="rbf"), TypeError, "GPyTorch kernel"),
        (lambda: select_sensors(fitted(Y[0]), 1), TypeError, "Choose sensors with PhIKGP"),
        (lambda: fitted().get_fantasy_model([0.5], Y[:, :1]), TypeError, "own sensors"),
        (lambda: fitted().set_train_data(X + 0.01), TypeError, "own sensors"),
        (lambda: Ensemble.from_parameters(THETA[:, 0]), ValueError, r"values\[:, None\]"),
        (lambda: Ensemble.from_parameters([[1.0], [np.nan]]), ValueError, "runs 1 are not"),
        (lambda: Ensemble.from_parameters(pd.DataFrame({"a": ["x", "y"]})), ValueError, "'a'"),
    ],
)
def test_what_it_cannot_do_is_refused(call, error, message):
    with pytest.raises(error, match=message):
        call()


def _multilevel():
    fine, coarse = (Ensemble.from_grid(RUNS[:9, ::k], [GRID[::k]]) for k in (1, 3))
    return MultilevelEnsemble(Ensemble.from_grid(RUNS[9:, ::3], [GRID[::3]]), [(fine, coarse)])
