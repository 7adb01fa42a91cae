"""The local solver on days that share tiles, and on readings that share a position."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.fft import idctn
from torch.utils._python_dispatch import TorchDispatchMode

from gpytorch_phik import Ensemble, cross_validate
from gpytorch_phik.gp.inference import local
from gpytorch_phik.gp.local import batch
from gpytorch_phik.models.internals import posterior_of
from unfitted import unfitted_hybrid

pytestmark = pytest.mark.filterwarnings("ignore:The readings contradict")

SIDE, NOISE = 32, 0.03**2
AXIS, WAVES = np.linspace(0, 1, SIDE), np.arange(SIDE)
SPECTRUM = (9 + WAVES[:, None] ** 2 + WAVES**2) ** -1.25
DRAWS = np.random.default_rng(0).normal(size=(60, SIDE, SIDE))
FIELDS = idctn(DRAWS * SPECTRUM / np.sqrt(np.mean(SPECTRUM**2)), axes=(1, 2), norm="ortho")
ENSEMBLE = Ensemble.from_grid(FIELDS[:20], [AXIS, AXIS])
TEST = torch.tensor(np.random.default_rng(1).uniform(size=(30, 2)))


def record(days, count=400, missing=0.2, repeats=1):
    rng = np.random.default_rng(2)
    index = np.tile(rng.choice(SIDE**2, count, replace=False), repeats)
    y = FIELDS[20 : 20 + days].reshape(days, -1)[:, index]
    y = y + NOISE**0.5 * rng.normal(size=y.shape)
    y[rng.uniform(size=y.shape) < missing] = np.nan
    return ENSEMBLE.nodes[index].numpy(), y


def hybrid(x, y, solver="local", noise=NOISE, **options):
    model = unfitted_hybrid(x, y, ENSEMBLE, noise, solver=solver, **options)
    model.covar_module.kernel.fitted = True
    return model.eval()


def results(model, test=TEST):
    posterior, prediction, scores = posterior_of(model), model.predict(test), cross_validate(model)
    return {
        "mean": prediction.mean,
        "stddev": prediction.stddev,
        "covariance": model(test).covariance_matrix.detach(),
        "physics": model.decompose(test).physics,
        "errors": scores.errors,
        "error bars": scores.stddev,
        "log_prob": posterior.log_prob(),
        "misses": posterior.misses(),
    }


def assert_same(actual, expected, tolerance=1e-7):
    for name, value in expected.items():
        assert actual[name].shape == value.shape, name
        assert_allclose(actual[name], value, rtol=tolerance, atol=tolerance, err_msg=name)


def rms(values):
    return float(values.square().nanmean().sqrt())


class Operations(TorchDispatchMode):
    count = largest = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        self.count += 1
        if isinstance(result, torch.Tensor):
            self.largest = max(self.largest, result.numel())
        return result


def operations(days):
    model = hybrid(*record(days, count=300, missing=0.1))
    with Operations() as made:
        model.predict()
    return made


@pytest.mark.slow
def test_forty_days_take_under_three_times_the_operations_of_two():
    operations(1)  # the ensemble remembers some results
    assert operations(40).count < 3 * operations(2).count


def test_more_days_make_no_larger_tensor(monkeypatch):
    monkeypatch.setattr(batch, "DAYS", 3)
    assert operations(12).largest < 1.3 * operations(3).largest


@pytest.mark.parametrize("missing", [0.1, 0.45])
@pytest.mark.slow
def test_shared_tiles_are_as_close_to_the_exact_solver_as_a_days_own(missing, monkeypatch):
    x, y = record(3, 600, missing)
    nodes, model = ENSEMBLE.nodes[::9], hybrid(x, y)
    exact, shared = results(hybrid(x, y, "exact"), nodes), results(model, nodes)
    monkeypatch.setattr(batch, "_LEAST_READ", 2.0)  # so no day shares tiles
    apart = results(hybrid(x, y), nodes)
    assert len(posterior_of(model).solver.solvers) == 1
    for name in exact.keys() - {"log_prob", "physics"}:
        assert rms(shared[name] - exact[name]) < 1.25 * rms(apart[name] - exact[name]), name
    # On any tiles, the errors of these two vary severalfold from day to day.
    assert rms(shared["physics"] - exact["physics"]) < 0.15 * rms(exact["physics"])
    assert_allclose(shared["log_prob"], exact["log_prob"], atol=6.5)


@pytest.mark.parametrize("repeats", [1, 3])
@pytest.mark.parametrize("shape", [(6,), (2, 3), (3, 1, 2)])
@pytest.mark.slow
def test_one_shared_tile_is_exact_for_any_batch(shape, repeats, monkeypatch):
    monkeypatch.setattr(batch, "DAYS", 3)
    x, y = record(6, 30, repeats=repeats)
    y[1, 4:], y[4] = np.nan, np.nan
    models = [hybrid(x, y.reshape(*shape, -1), solver) for solver in ("local", "exact")]
    for_each_day = TEST[: 2 * shape[-1]].view(shape[-1], 2, 2)
    for test in (TEST, for_each_day, TEST.view(2, *[1] * len(shape), 15, 2)):
        assert_same(*(results(model, test) for model in models))
    assert models[0].sample(2, TEST).shape == (2, *shape, 30)


def test_samples_have_each_days_mean_and_spread():
    model = hybrid(*record(3, 200))
    prediction = model.predict(TEST)
    z = (model.sample(256, TEST, seed=0) - prediction.mean) / prediction.stddev
    assert rms(z.mean(0)) < 0.1 and abs(rms(z) - 1) < 0.1


def test_a_track_and_a_day_with_a_hole_keep_tiles_of_their_own():
    x, y = record(5, missing=0.02)
    y[1, np.abs(x[:, 0] - x[:, 1]) > 0.1] = np.nan
    y[3, np.linalg.norm(x - 0.5, axis=1) < 0.2] = np.nan
    model = hybrid(x, y)
    together = model.predict(TEST)
    assert len(posterior_of(model).solver.solvers) == 3
    for day in (1, 3):
        alone = hybrid(x, y[day]).predict(TEST)
        assert_allclose(together.mean[day], alone.mean, atol=1e-10)
        assert_allclose(together.stddev[day], alone.stddev, atol=1e-10)


@pytest.mark.slow
def test_days_that_are_not_kept_or_are_taken_in_pieces_change_nothing(monkeypatch):
    x, y = record(5, 200)
    expected = results(hybrid(x, y))
    monkeypatch.setattr(local, "_KRIGING_WEIGHTS", 2 * 200 * len(TEST))
    assert_same(results(hybrid(x, y)), expected)
    monkeypatch.setattr(local, "_KEPT_NUMBERS", 2**16)
    model = hybrid(x, y)
    assert_same(results(model), expected)
    held = [solver._last_whitened is not None for solver in posterior_of(model).solver.solvers]
    assert held[0] and not held[-1]


@pytest.mark.parametrize("repeats", [1, 2])
@pytest.mark.parametrize("budget", [2**27, 2**12])
def test_gradients_through_shared_tiles_are_the_exact_solvers(repeats, budget, monkeypatch):
    monkeypatch.setattr(local, "_KEPT_NUMBERS", budget)
    x, y = record(3, 25, repeats=repeats)

    def gradients(solver, at_sensors):
        inputs = [torch.tensor(y, requires_grad=True), TEST.clone().requires_grad_()]
        sensors = torch.tensor(0.01 + 0.98 * x, requires_grad=at_sensors)
        model = hybrid(sensors, inputs[0], solver)
        output = model(inputs[1])
        total = output.mean.square().sum() + output.variance.sum() + output.covariance_matrix.sum()
        inputs += [model.covar_module.raw_physics_scale, *[sensors] * at_sensors]
        return torch.autograd.grad(total + posterior_of(model).log_prob().sum(), inputs)

    for at_sensors in (False, True):
        for pair in zip(*(gradients(s, at_sensors) for s in ("local", "exact")), strict=True):
            assert_allclose(*pair, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("missing", [0.0, 0.3])
def test_hundreds_of_noisy_readings_at_one_position_count_in_full(missing):
    x, y = record(2, 3, missing, repeats=200)
    noise = np.random.default_rng(3).uniform(0.2, 2.0, 600)
    y = y + noise**0.5 * np.sin(np.arange(600))
    assert_same(*(results(hybrid(x, y, solver, noise)) for solver in ("local", "exact")))


def test_an_exact_reading_among_noisy_ones_is_left_out_without_loss_of_digits():
    x, y = record(1, 20, 0.0, repeats=3)
    noise = np.where(np.arange(60) // 10 == 2, 0.0, 0.01)
    assert_same(*(results(hybrid(x, y[0], solver, noise)) for solver in ("local", "exact")))


def test_repeats_among_many_tiles_tell_what_their_mean_tells():
    x, y = record(1, 300, 0.0, repeats=5)
    every = hybrid(x, y[0], noise=0.05).predict(TEST)
    means = hybrid(x[:300], y.reshape(5, 300).mean(0), noise=0.01).predict(TEST)
    assert_allclose(every.mean, means.mean, atol=1e-8)
    assert_allclose(every.stddev, means.stddev, atol=1e-8)


@pytest.mark.parametrize(("days", "repeats"), [(1, 1), (3, 1), (1, 2)])
def test_the_order_of_the_readings_does_not_matter(days, repeats):
    x, y = record(days, 300, repeats=repeats)
    order = np.random.default_rng(3).permutation(len(x))
    given, shuffled = hybrid(x, y).predict(TEST), hybrid(x[order], y[:, order]).predict(TEST)
    assert_allclose(shuffled.mean, given.mean, atol=1e-9)
    assert_allclose(shuffled.stddev, given.stddev, atol=1e-9)
