"""Correlated errors, limits, faulty sensors and covariates."""

import pickle

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal, truncnorm

from dense import default_correction
from gpytorch_phik import Ensemble, HybridGP, PhIKGP, PhIKWarning, cross_validate
from gpytorch_phik.gp.inference import dense as dense_posterior
from unfitted import paper_gp, unfitted_hybrid

LINE = np.linspace(0, 1, 100)
MODES = np.cos(np.pi * np.arange(30)[:, None] * LINE) / (1 + np.arange(30)[:, None]) ** 2
FIELDS = np.random.default_rng(0).normal(size=(52, 30)) @ MODES
RUNS, TRUTHS = FIELDS[:40], FIELDS[40:]
ENSEMBLE = Ensemble.from_xarray(xr.DataArray(RUNS, {"x": LINE}, ("member", "x")))
INDEX = np.arange(2, 100, 5)
X, Y = LINE[INDEX], TRUTHS[:, INDEX] + 0.02 * np.random.default_rng(1).normal(size=(12, 20))
both = pytest.mark.parametrize("cls", [paper_gp, unfitted_hybrid])


def prior(cls):
    correction = 0.1 * default_correction(np.abs(LINE - LINE[:, None])) + 0.03
    return np.cov(RUNS.T) + (cls is unfitted_hybrid) * RUNS.var(0, ddof=1).mean() * correction


def kalman(covariance, index, y, errors):
    gain = np.linalg.solve(covariance[np.ix_(index, index)] + errors, covariance[index]).T
    return RUNS.mean(0) + gain @ (y - RUNS.mean(0)[index]), covariance - gain @ covariance[index]


def correlated(index):
    size = 0.1 + 0.2 * LINE[index]
    return np.outer(size, size) * np.exp(-np.abs(LINE[index] - LINE[index, None]) / 0.3)


def rms(model, truths):
    return float(np.sqrt(np.mean((model.predict().mean.numpy() - truths) ** 2)))


@both
@pytest.mark.parametrize("index", [INDEX, np.arange(0, 100, 2)], ids=["few", "past the rank"])
def test_correlated_errors_give_the_dense_formula(cls, index):
    errors, y = correlated(index), TRUTHS[:2, index].copy()
    y[1, 3:6] = np.nan
    model = cls(LINE[index], y, ENSEMBLE, noise_covariance=errors)
    found, report = model.predict(), cross_validate(model)
    for j, seen in enumerate(~np.isnan(y)):
        noise = errors[np.ix_(seen, seen)]
        mean, covariance = kalman(prior(cls), index[seen], y[j, seen], noise)
        assert_allclose(found.mean[j], mean, atol=1e-9)
        assert_allclose(found.variance[j], np.diag(covariance), atol=1e-9)
        total = prior(cls)[np.ix_(index[seen], index[seen])] + noise
        precision, residual = np.linalg.inv(total), (y[j] - RUNS.mean(0)[index])[seen]
        assert_allclose(
            report.errors[j, seen], precision @ residual / np.diag(precision), atol=1e-8
        )
        density = multivariate_normal(cov=total).logpdf(residual)
        trained = model.likelihood(model.train()(LINE[index])).log_prob(torch.tensor(y))
        assert_allclose([model._posterior().log_prob()[j], trained[j].detach()], density)


def test_correlated_errors_reach_calibration_samples_and_further_readings(monkeypatch):
    errors = correlated(INDEX)
    root, rng = np.linalg.cholesky(errors), np.random.default_rng(2)
    truths = rng.normal(size=(300, 30)) @ MODES
    y = truths[:, INDEX] + rng.normal(size=(300, 20)) @ root.T
    found = paper_gp(X, y, ENSEMBLE, noise_covariance=errors).calibrate().predict()
    assert 0.92 < (np.abs(found.mean.numpy() - truths) < 1.96 * found.stddev.numpy()).mean() < 0.99
    monkeypatch.setattr(dense_posterior, "MOST_JOINT", 0)
    model = unfitted_hybrid(X, y[0], ENSEMBLE, noise_covariance=errors)
    assert_allclose(model.sample(3000, X, seed=0).std(0), model.predict(X).stddev, rtol=0.06)
    first = paper_gp(X[:-1], y[0, :-1], ENSEMBLE, noise_covariance=errors[:-1, :-1])
    errors[-1, :-1] = errors[:-1, -1] = 0
    more = first.get_fantasy_model(X[-1:], y[0, -1:], noise=errors[-1, -1])
    assert_allclose(more.predict().mean, kalman(prior(paper_gp), INDEX, y[0], errors)[0], atol=1e-9)


def test_a_singular_matrix_and_a_labelled_one_are_taken_rightly():
    shared, names = 0.04 * np.ones((5, 5)), list("abcde")
    found = paper_gp(X[::4], Y[0, ::4], ENSEMBLE, noise_covariance=shared).predict().mean
    assert_allclose(found, kalman(prior(paper_gp), INDEX[::4], Y[0, ::4], shared)[0], atol=1e-7)
    table, errors = pd.DataFrame({"x": X[::4]}, names), correlated(INDEX[::4])
    labelled = pd.DataFrame(errors, names, names).loc[list("ecabd"), list("badce")]
    flags = pd.Series([0, 0, 1, 0, 0], list("edbca"))
    model = paper_gp(table, Y[0, ::4], ENSEMBLE, noise_covariance=labelled, censored=flags)
    expected = paper_gp(
        X[::4], Y[0, ::4], ENSEMBLE, noise_covariance=errors, censored=[0, 1, 0, 0, 0]
    )
    assert_allclose(model.predict().mean, expected.predict().mean)
    model.set_train_data(table[::-1])
    assert_allclose(model.predict().mean, expected.predict().mean, atol=1e-6)


@pytest.mark.parametrize(("side", "limit"), [(-1, 0.3), (1, 0.3), (-1, -3.0), (-1, 50.0)])
def test_one_limit_gives_the_truncated_normal(side, limit):
    mean, spread = RUNS[:, 40].mean(), RUNS[:, 40].std(ddof=1)
    ends = [-np.inf, (limit - mean) / spread, np.inf][side > 0 :][:2]
    expected = truncnorm(*ends, mean, spread)
    found = paper_gp(LINE[40:41], [limit], ENSEMBLE, 0.0, censored=[side]).predict(LINE[40:41])
    assert_allclose([found.mean[0], found.stddev[0]], [expected.mean(), expected.std()], atol=1e-5)


@pytest.mark.slow
@both
@pytest.mark.parametrize("independent", [True, False])
def test_limits_agree_with_rejection_sampling(cls, independent):
    index, sides = np.array([5, 25, 40, 60, 80, 95]), np.array([0, -1, -1, 0, 1, -1])
    errors = 0.01 * np.eye(6) if independent else correlated(index)
    y, rng = TRUTHS[0, index] - 0.05 * sides, np.random.default_rng(0)
    pick = np.r_[np.eye(100), np.eye(100)[index]]
    joint = pick @ prior(cls) @ pick.T + np.pad(errors, (100, 0))
    draws = rng.multivariate_normal(pick @ RUNS.mean(0), joint, 150_000, method="eigh")
    known = 100 + np.flatnonzero(sides == 0)
    draws += (y[sides == 0] - draws[:, known]) @ np.linalg.solve(
        joint[np.ix_(known, known)], joint[known]
    )
    draws = draws[(sides * (draws[:, 100:] - y) >= 0).all(1), :100]
    options = {"noise": 0.01} if independent else {"noise_covariance": errors}
    found = cls(LINE[index], [y, y], ENSEMBLE, censored=[sides, 0 * sides], **options).predict()
    assert np.abs((found.mean[0].numpy() - draws.mean(0)) / draws.std(0)).max() < 0.04
    assert_allclose(found.stddev[0], draws.std(0), rtol=0.04)
    assert_allclose(found.mean[1], kalman(prior(cls), index, y, errors)[0], atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [None, 4e-4])
@pytest.mark.parametrize(
    "make",
    [
        lambda *a, **k: PhIKGP(*a, **k).fit().calibrate(),
        lambda *a, **k: HybridGP(*a, **k).fit(),
        lambda *a, **k: HybridGP(*a, **k, solver="local").fit(),
    ],
)
def test_fitted_models_beat_taking_a_limit_as_read_and_cover(make, noise):
    limit = np.median(Y, axis=1, keepdims=True)
    y, flags = np.maximum(Y, limit), -1 * (limit > Y)
    model = make(X, y, ENSEMBLE, noise, censored=flags)
    found = model.predict()
    assert rms(model, TRUTHS) < 0.75 * rms(PhIKGP(X, y, ENSEMBLE, 0.1), TRUTHS)
    covered = (np.abs(found.mean.numpy() - TRUTHS) < 1.96 * found.stddev.numpy()).mean()
    # Ten measured readings show the hybrid no noise, so it is too sure at the sensors' own nodes.
    assert covered > (0.75 if noise is None and isinstance(model, HybridGP) else 0.88)
    assert np.array_equal(cross_validate(model).errors.isnan(), flags != 0)


def test_a_limit_has_a_gradient():
    def mean(y):
        return PhIKGP(X[::5], y, ENSEMBLE, 0.01, censored=[0, -1, 1, 0]).eval()(LINE[::20]).mean

    assert torch.autograd.gradcheck(mean, torch.tensor(Y[0, ::5], requires_grad=True), atol=1e-3)


def spoilt(fault, count=4):
    order = np.random.default_rng(3).permuted(np.tile(np.arange(20), (12, 1)), axis=1)
    return np.where(order < count, fault(Y), Y), order < count


@pytest.mark.slow
@both
@pytest.mark.parametrize("noise", [None, 4e-4])
@pytest.mark.parametrize("fault", [lambda y: y + 1.5, lambda y: 0 * y - 999])
def test_a_fifth_of_the_sensors_may_be_faulty(cls, noise, fault):
    y, wrong = spoilt(fault)
    model = cls(X, y, ENSEMBLE, noise, robust=True).fit()
    removed = cls(X, np.where(wrong, np.nan, y), ENSEMBLE, noise).fit()
    assert rms(model, TRUTHS) < 1.5 * rms(removed, TRUTHS)
    assert (model.discounted.numpy() != wrong).sum() <= 4
    assert cross_validate(model).suspects[0] == np.flatnonzero(wrong[0]).tolist()


@pytest.mark.slow
@both
def test_clean_readings_lose_next_to_nothing(cls):
    robust, plain = (cls(X, Y, ENSEMBLE, robust=flag).fit() for flag in (True, False))
    assert rms(robust, TRUTHS) < 1.05 * rms(plain, TRUTHS) and not plain.discounted.any()


@pytest.mark.parametrize("start", [3, 8, 12])
def test_neighbours_that_are_wrong_alike_do_not_hide_one_another(start):
    wrong = np.isin(np.arange(20), [start, start + 1, start + 3, start + 4])
    model = PhIKGP(X, Y + wrong, ENSEMBLE, 0.02**2, robust=True).fit()
    assert (model.discounted.numpy() == wrong).all(1).mean() > 0.9


@pytest.mark.slow
def test_validation_names_several_suspects_among_many_readings_too():
    y, wrong = spoilt(lambda y: y + 1, 3)
    report = cross_validate(PhIKGP(X, y[0], ENSEMBLE, 4e-4))
    assert report.suspects == np.flatnonzero(wrong[0]).tolist()
    assert pickle.loads(pickle.dumps(report)).suspects == report.suspects
    x, rng = np.linspace(0, 1, 500), np.random.default_rng(0)
    y = (
        np.interp(x, LINE, TRUTHS[0])
        + 0.02 * rng.normal(size=500)
        + 0.5 * (np.arange(500) % 9 == 0)
    )
    found = cross_validate(PhIKGP(x, y, ENSEMBLE, 4e-4)).suspects
    assert set(found) >= set(range(0, 500, 9)) and len(found) < 60


def test_robustness_needs_no_fit_and_forgives_an_impossible_reading():
    model = paper_gp(
        X,
        np.exp(Y[0]) - 999 * (X > 0.95),
        Ensemble.from_grid(np.exp(RUNS), [LINE]).warp(),
        robust=True,
    )
    model.predict()
    assert "discounted=[19]" in repr(model)
    assert model.get_fantasy_model([0.5], [-5.0]).discounted.nonzero().tolist() == [[19], [20]]
    model.set_train_data(targets=np.exp(Y[1]))
    assert "discounted=unfitted" in repr(model)


HEIGHT = np.convolve(np.random.default_rng(4).normal(size=104), np.ones(5) / 5, "valid") + 2


@pytest.mark.parametrize("solver", ["exact", "local"])
def test_a_covariate_comes_close_to_kriging_with_external_drift(solver):
    truths, y = TRUTHS - 6.5 * HEIGHT, Y - 6.5 * HEIGHT[INDEX]
    model = HybridGP(X, y, ENSEMBLE, 4e-4, covariates={"height": HEIGHT}, solver=solver).fit()
    drift = prior(PhIKGP) + 1e4 * np.outer(HEIGHT, HEIGHT)
    expected = np.array([kalman(drift, INDEX, row, 4e-4 * np.eye(20))[0] for row in y])
    assert rms(model, truths) < 1.2 * np.sqrt(np.mean((expected - truths) ** 2))
    mean, stddev = model.slopes()["height"]
    assert mean.shape == (12,) and 0.4 < ((mean + 6.5) / stddev).square().mean() < 2
    parts = model.decompose()
    assert_allclose(parts.physics + parts.correction, model.predict().mean, atol=1e-5)


def test_slopes_are_least_squares_in_any_units_and_a_useless_one_costs_little():
    y, fields = Y[0] - 6.5 * HEIGHT[INDEX], {"height": HEIGHT, "wave": np.sin(40 * LINE)}
    design = np.column_stack([*fields.values(), np.ones(100)])[INDEX]
    precision = np.linalg.inv(prior(unfitted_hybrid)[np.ix_(INDEX, INDEX)] + 4e-4 * np.eye(20))
    covariance = np.linalg.inv(design.T @ precision @ design)
    expected = covariance @ design.T @ precision @ (y - RUNS.mean(0)[INDEX])
    found = unfitted_hybrid(X, y, ENSEMBLE, 4e-4, covariates=fields, rho=False).slopes()
    assert_allclose(
        list(found.values()), np.c_[expected, np.diag(covariance) ** 0.5][:2], rtol=1e-6
    )
    feet = xr.DataArray(1e5 + 3e3 * HEIGHT, {"x": LINE})
    first, second = (HybridGP(X, y, ENSEMBLE, covariates={"h": h}).fit() for h in (HEIGHT, feet))
    assert_allclose(first.predict().mean, second.predict().mean, atol=1e-5)
    useless, plain = (
        HybridGP(X, Y, ENSEMBLE, 4e-4, covariates=covariates, batch_shape=[12]).fit()
        for covariates in ({"height": HEIGHT}, None)
    )
    assert rms(useless, TRUTHS) < 1.05 * rms(plain, TRUTHS)


@pytest.mark.slow
@both
def test_every_option_at_once_survives_files_states_and_a_cast(cls, tmp_path):
    ensemble, y = Ensemble.from_grid(np.exp(RUNS), [LINE]).warp(), np.exp(Y[:2])
    y[0, 7] += 30
    options = {"noise_covariance": 0.01 * correlated(INDEX), "censored": X > 0.9, "robust": True}
    options["censored"] = 1 * options["censored"]
    options |= {"covariates": {"height": HEIGHT}} if cls is unfitted_hybrid else {}
    model, fresh = cls(X, y, ensemble, **options).fit(), cls(X, y, ensemble, **options)
    model.save(tmp_path / "model")
    fresh.load_state_dict(model.state_dict())
    expected = model.predict().mean
    for other in (cls.load(tmp_path / "model"), fresh):
        assert torch.equal(other.predict().mean, expected) and other.discounted[0, 7]
    assert_allclose(fresh.float().predict().mean, expected, rtol=1e-3)


STACK = Ensemble.stack({"u": ENSEMBLE, "v": ENSEMBLE})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise_covariance": np.tri(20)}, "must be symmetric"),
        ({"noise_covariance": np.ones((20, 20)) - 0.5 * np.eye(20)}, "positive semi-definite"),
        ({"noise_covariance": np.eye(19)}, r"must have shape \(..., 20, 20\)"),
        ({"noise_covariance": np.eye(20) * np.nan}, "must be finite"),
        ({"noise_covariance": np.eye(20), "noise": 1.0}, "not both"),
        ({"noise_covariance": np.eye(20), "solver": "local"}, "needs independent errors"),
        ({"censored": X > 0.5}, "not booleans"),
        ({"censored": [True] * 20}, "not booleans"),
        ({"censored": np.full(20, 2)}, "got 2"),
        ({"censored": [0, 1]}, r"must have shape \(..., 20\)"),
        ({"robust": "yes"}, "True or False"),
        ({"covariates": HEIGHT}, "must be a dict"),
        ({"covariates": {"h": HEIGHT[1:]}}, "a member's shape"),
        ({"covariates": {"h": np.full(100, 0.1)}}, "are constant"),
        ({"covariates": {"h": np.where(LINE > 0.5, HEIGHT, np.nan)}}, "not at 50 nodes"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        HybridGP(X, Y[0], ENSEMBLE, **options)


def test_what_cannot_work_says_why():
    with pytest.raises(ValueError, match="PhIKGP takes no covariates"):
        PhIKGP(X, Y[0], ENSEMBLE, covariates={"h": HEIGHT})
    with pytest.raises(ValueError, match="for a single field"):
        HybridGP(None, None, STACK, covariates={"h": HEIGHT})
    model = PhIKGP(X, Y[0], ENSEMBLE, censored=-np.ones(20))
    with pytest.raises(ValueError, match="pass censored= as well"):
        model.set_train_data(targets=Y[1])
    with pytest.raises(TypeError, match="at face value"):
        gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)(model(X), Y[0])


def test_a_limit_that_the_other_readings_contradict_is_discounted():
    limit = np.quantile(Y[0], 0.25)
    flags = np.where((Y[0] < limit) | (np.arange(20) == Y[0, 2:-2].argmax() + 2), -1, 0)
    model = PhIKGP(X, np.where(flags, limit, Y[0]), ENSEMBLE, 4e-4, censored=flags, robust=True)
    assert model.fit().discounted.nonzero().tolist() == [[Y[0, 2:-2].argmax() + 2]]


def test_a_verdict_stays_with_the_readings_that_it_is_about():
    y = spoilt(lambda y: y + 5, 1)[0]
    first, second = (paper_gp(X, row, ENSEMBLE, 4e-4, robust=True) for row in y[:2])
    for state in (second.state_dict(), first.fit().state_dict()):
        second.load_state_dict(state)
        assert "discounted=unfitted" in repr(second)
    assert torch.equal(second.discounted, paper_gp(X, y[1], ENSEMBLE, 4e-4, robust=True).discounted)
    assert cross_validate(first.get_fantasy_model([0.5], [50.0])).suspects[-1] == 20


def test_a_slope_that_the_sensors_cannot_see_is_named_and_does_no_harm():
    hills, data = {"h": 5000 * (LINE - 0.8).clip(0)}, (X[:15], Y[0, :15] + 20, ENSEMBLE, 4e-4)
    with pytest.warns(PhIKWarning, match="cannot tell the slope of h"):
        model = HybridGP(*data, covariates=hills).fit()
    assert rms(model, TRUTHS[0] + 20) < 0.5 and model.predict().stddev.max() < 10


@pytest.mark.slow
def test_an_empty_element_and_a_stack_of_one_leave_a_slope_alone_and_states_know_their_fields():
    y, fields = Y[0] + HEIGHT[INDEX], {"h": HEIGHT, "wave": np.sin(40 * LINE)}
    alone, stack = (
        HybridGP(X, y, ENSEMBLE, 4e-4, covariates=fields).fit(),
        Ensemble.stack({"u": ENSEMBLE}),
    )
    batch = HybridGP(stack.inputs("u", X), [y, y * np.nan], stack, 4e-4, covariates=fields).fit()
    assert_allclose(batch.predict().mean[0, 0], alone.predict().mean, atol=1e-4)
    with pytest.raises(RuntimeError, match="other covariates, or in another order"):
        swapped = dict(reversed(fields.items()))
        HybridGP(X, y, ENSEMBLE, 4e-4, covariates=swapped).load_state_dict(alone.state_dict())


def test_the_smallest_matrices_and_a_batch_of_noises_take_further_readings():
    assert PhIKGP(None, None, ENSEMBLE, noise_covariance=np.zeros((0, 0))).predict().mean.shape == (
        100,
    )
    one = PhIKGP(X[:1], Y[0, :1], ENSEMBLE, noise_covariance=[[0.01]])
    one.set_train_data(X, Y[0], strict=False)
    assert_allclose(one.predict().mean, PhIKGP(X, Y[0], ENSEMBLE, 0.01).predict().mean)
    three = PhIKGP(X[:2], Y[0, :2], ENSEMBLE, [[0.01], [0.02], [0.03]])
    assert three.get_fantasy_model(X[2:3], Y[0, 2:3], noise=0.01).predict().mean.shape == (3, 100)
