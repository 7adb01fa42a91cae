"""Bounded fields, and the questions that people ask of a map."""

import numpy as np
import pytest
import torch
import xarray as xr
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.stats import norm

from dense import UserGP, condition
from gpytorch_phik import (
    ActiveLearner,
    EmpiricalEnsembleKernel,
    Ensemble,
    EnsembleLikelihood,
    HybridGP,
    MultilevelEnsemble,
    PhIKGP,
    check_constraint,
    cross_validate,
    plots,
    select_sensors,
)
from gpytorch_phik.sources.warp import Warp
from unfitted import paper_gp

pytestmark = pytest.mark.filterwarnings("ignore:The readings contradict")

LINE, SENSORS = np.linspace(0, 1, 120), np.arange(6, 120, 12)


def plumes(count, seed=0):
    rng = np.random.default_rng(seed)
    centre, width = rng.uniform(0.25, 0.75, (count, 1)), rng.uniform(0.05, 0.1, (count, 1))
    values = rng.lognormal(0, 0.5, (count, 1)) * np.exp(-0.5 * ((LINE - centre) / width) ** 2)
    return np.where(values < 1e-4, 0.0, values)


RUNS, TRUTHS = plumes(80), plumes(30, 1)
PLAIN = Ensemble.from_grid(RUNS, [LINE])
X, Y, ROOT = LINE[SENSORS], TRUTHS[0, SENSORS], PLAIN.warp(power=0.5)


@pytest.mark.parametrize("bounds", [(2.0, None), (None, 5.0), (2.0, 5.0)])
@pytest.mark.parametrize("power", [1.0, 0.75, 0.5, 0.2])
def test_the_moments_are_those_of_the_way_back(bounds, power):
    warp, y = Warp(*bounds, power), torch.linspace(2, 5, 7).double()
    assert_allclose(warp.inverse(warp.forward(y)), y)
    for mean, stddev in [(0.3, 0.5), (-0.9, 0.1), (1.5, 2.0), (0.0, 1e-3)]:

        def moment(order, about=0.0, mean=mean, stddev=stddev):
            def term(t):
                back = float(warp.inverse(torch.tensor(mean + stddev * t, dtype=torch.float64)))
                return (back - about) ** order * np.exp(-t * t / 2) / (2 * np.pi) ** 0.5

            kinks = [t for z in (-1, 0, 1) if abs(t := (z - mean) / stddev) < 12]
            return quad(term, -12, 12, points=kinks or None, epsabs=1e-14, epsrel=1e-7)[0]

        found, expected = warp.moments(*torch.tensor([mean, stddev], dtype=y.dtype)), moment(1)
        assert_allclose(found, [expected, moment(2, expected) ** 0.5], rtol=1e-4, atol=1e-7)


def test_it_is_the_dense_posterior_of_the_roots_squared():
    roots, both = np.sqrt(RUNS), np.r_[SENSORS, 0:120]
    prior, noise = np.cov(roots.T)[np.ix_(both, both)], 0.02 * roots.var(0, ddof=1).mean()
    mean, covariance = condition(roots.mean(0)[both], prior, np.sqrt(Y), noise)
    found, spread = paper_gp(X, Y, ROOT).predict(), np.sqrt(np.diag(covariance)).clip(1e-300)
    z = (mean / spread).clip(-40, 40)
    square = (mean**2 + spread**2) * norm.cdf(z) + mean * spread * norm.pdf(z)
    assert_allclose(found.mean, square, atol=1e-8)
    assert_allclose(found.quantile(0.9), (mean + norm.ppf(0.9) * spread).clip(0) ** 2, atol=1e-8)
    assert_allclose(found.exceedance(0.25), norm.sf((0.5 - mean) / spread), atol=1e-8)
    assert (found.exceedance(-1.0) == 1).all() and (found.quantile(0.0) == 0).all()
    x, z = torch.tensor(X[:, None]), ROOT.transform(Y)
    user_gp = UserGP(x, z, EnsembleLikelihood(ROOT), ROOT, EmpiricalEnsembleKernel(ROOT)).eval()
    assert_allclose(
        ROOT.untransform(user_gp(ROOT.nodes).mean.detach()), found.quantile(0.5), atol=1e-9
    )


@pytest.mark.slow
@pytest.mark.parametrize("cls", [PhIKGP, HybridGP])
def test_means_quantiles_and_samples_stay_within_two_bounds(cls, tmp_path):
    runs = 3 + 2 * RUNS.clip(max=1)
    ensemble = Ensemble.from_grid(runs.astype("f4"), [LINE]).warp(3, 5)
    model = cls(X, 3 + 2 * TRUTHS[:2, SENSORS].clip(max=1), ensemble, 1e-4).fit()
    found, samples = model.predict(), model.sample(2000, seed=0)
    for values in (found.mean, found.quantile([0, 0.01, 0.99, 1]), samples):
        assert values.min() >= 3 and values.max() <= 5 and values.dtype == torch.float32
    assert ((samples.mean(0) - found.mean).abs() <= 0.12 * found.stddev + 1e-3).all()
    assert_allclose((samples > 3.5).double().mean(0), found.exceedance(3.5), atol=0.05)
    model.save(tmp_path / "model")
    assert torch.equal(cls.load(tmp_path / "model").predict().mean, found.mean)
    if cls is HybridGP:
        parts = model.decompose()
        assert_allclose(parts.physics + parts.correction, found.mean, atol=1e-5)


@pytest.mark.slow
def test_a_chosen_power_lowers_the_error_in_any_units():
    def predicted(ensemble, unit=1.0):
        return PhIKGP(X, unit * TRUTHS[:, SENSORS], ensemble).fit().calibrate().predict()

    plain, warped = predicted(PLAIN), predicted(PLAIN.warp())
    assert plain.mean.min() < 0 <= warped.mean.min()
    assert (warped.mean.numpy() - TRUTHS).std() < 0.9 * (plain.mean.numpy() - TRUTHS).std()
    tiny = predicted(Ensemble.from_grid(1e-12 * RUNS, [LINE]).warp(), 1e-12)
    assert_allclose(1e12 * tiny.mean, warped.mean, atol=1e-8)
    normal = 20 + np.random.default_rng(0).normal(size=(40, 120)).cumsum(1) / 5
    assert "power=1)" in repr(Ensemble.from_grid(normal, [LINE]).warp())


def test_noise_is_in_the_fields_units_and_exact_zeros_survive_float32():
    at_peak = paper_gp([0.5], [1.0], ROOT, 1e-4).predict([0.5])
    assert_allclose([at_peak.mean[0], at_peak.stddev[0]], [1.0, 0.01], rtol=0.01)
    single = Ensemble.from_grid(RUNS.astype("f4"), [LINE]).warp(power=0.25)
    assert_allclose(single.mean(), (RUNS**0.25).mean(0), atol=1e-4)


def test_each_variable_level_and_function_is_warped():
    stack = Ensemble.stack({"c": PLAIN, "t": Ensemble.from_grid(1 - 5 * RUNS, [LINE])})
    warped = stack.warp(lower={"c": 0.0}, power=0.5)
    found = PhIKGP(warped.inputs("t", X), 1 - 5 * Y, warped).predict()
    assert found["c"].quantile(0.01).min() == 0 and found["t"].mean.min() < 0
    assert_allclose(found.quantile(0.5)[1], found["t"].mean)
    assert_allclose(warped.variables["c"].mean(), ROOT.mean())
    coarse = Ensemble.from_grid(0.81 * RUNS, [LINE])
    levels = MultilevelEnsemble(coarse, [(PLAIN, coarse)]).warp(power=0.5)
    assert_allclose(levels.variance(), 0.82 * ROOT.variance(), atol=1e-12)
    table = torch.tensor(RUNS.T)
    function = Ensemble.from_function(
        lambda x: table[(x[..., 0] * 119).round().long()], points=LINE
    )
    assert_allclose(function.warp(power=0.5).variance(), ROOT.variance(), atol=1e-12)


def test_validation_selection_and_constraints_know_of_the_warp():
    model = PhIKGP(X, Y, ROOT, 1e-5)
    report, without = cross_validate(model), PhIKGP(np.delete(X, 4), np.delete(Y, 4), ROOT, 1e-5)
    assert_allclose(report.errors[4], Y[4] - without.predict(X[4:5]).mean[0], atol=1e-3)
    assert report.log_score.isfinite() and select_sensors(model, 2).shape == (2, 1)
    assert "not linear" in check_constraint(model, np.ones(120)).reason
    learner = ActiveLearner(model, lambda x: np.interp(float(x), LINE, TRUTHS[0]))
    largest = learner.run(11).predict().stddev.max()
    assert learner.history[-1].max_stddev == pytest.approx(float(largest))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: PLAIN.warp(lower=0.01), "The runs must lie within the warp's bounds, 0.01 to inf"),
        (lambda: PhIKGP(X, Y - 1e-3, ROOT), "The readings must lie within the warp's bounds"),
        (lambda: PhIKGP(X, Y, ROOT).get_fantasy_model([0.5], [-1.0]), "must lie within"),
        (lambda: PLAIN.warp(1, 0), "lower below upper"),
        (lambda: PLAIN.warp(None), "needs a bound"),
        (lambda: PLAIN.warp(power=0), r"power must lie in \(0, 1\]"),
        (lambda: PLAIN.warp({"c": 0}), "takes the variables of a stack"),
        (lambda: ROOT.warp(), "warped already"),
        (lambda: PLAIN.truncate(rank=3).warp(), "Warp first, then truncate"),
        (lambda: ROOT.functional(np.ones(120)), "before the warp"),
        (lambda: MultilevelEnsemble(PLAIN, [(ROOT, ROOT)]), "must share their warp"),
        (lambda: PhIKGP(X, Y, ROOT).eval()(X), "not Gaussian"),
        (lambda: PhIKGP(X, Y, PLAIN).predict().quantile(95), "q must be a probability"),
        (lambda: PhIKGP(X, Y, PLAIN).predict().exceedance([1, 2]), "threshold must be a number"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_rounding_past_a_bound_is_clipped():
    rounded = Ensemble.from_grid(RUNS - 1e-12, [LINE]).warp(power=0.5)
    found = PhIKGP(X, Y - 1e-12, rounded).predict().mean
    assert_allclose(found, PhIKGP(X, Y, ROOT).predict().mean, atol=1e-8)


@pytest.mark.parametrize("lazy", [False, True])
def test_without_a_warp_quantiles_and_exceedance_are_the_normals(lazy):
    runs = xr.DataArray(np.where(LINE < 0.99, RUNS, np.nan), {"x": LINE}, ("member", "x"))
    found = PhIKGP(X, Y, Ensemble.from_xarray(runs.chunk(x=50) if lazy else runs), 0.01).predict()
    mean, stddev = np.asarray(found.mean), np.asarray(found.stddev).clip(1e-300)
    assert_allclose(found.quantile([0.1, 0.8])[1], norm.ppf(0.8, mean, stddev), atol=1e-12)
    assert_allclose(found.exceedance(LINE), norm.sf(LINE, mean, stddev), atol=1e-12)


@pytest.mark.slow
def test_the_plots_honour_the_warp():
    model = PhIKGP(X, Y, ROOT).calibrate()
    (line,) = plots.plot_exceedance(model, 0.2).lines
    assert_allclose(line.get_ydata(), model.predict().exceedance(0.2))
    band = plots.plot_reconstruction(model)[0].collections[0]
    assert band.get_paths()[0].vertices[:, 1].min() == 0
    low, high = model.predict().quantile([0.025, 0.975]).numpy()[:, RUNS.std(0) > 0]
    truth = TRUTHS[0, RUNS.std(0) > 0]
    curve = plots.plot_calibration(model.predict(), TRUTHS[0]).lines[1].get_ydata()
    assert curve[95] == pytest.approx(np.mean((low <= truth) & (truth <= high)), abs=0.01)
    flat = Ensemble.from_grid(RUNS.reshape(80, 12, 10), [np.arange(12), np.arange(10)]).warp()
    mesh = plots.plot_exceedance(PhIKGP([[5, 5]], [0.5], flat), 0.2).collections[0]
    assert mesh.get_clim() == (0, 1)


def test_a_cast_keeps_readings_on_a_bound_and_a_learner_survives_one_past_it():
    model = PhIKGP(X, 273.15 + Y, Ensemble.from_grid(273.15 + RUNS, [LINE]).warp(273.15, power=0.5))
    expected = model.predict().mean
    assert_allclose(model.float().predict().mean, expected, atol=2e-3)
    learner = ActiveLearner(PhIKGP(X, Y, ROOT), lambda x: -0.01)
    with pytest.raises(ValueError, match="What measure gives must lie within"):
        learner.run(11)
    learner.measure = lambda x: 0.0
    assert len(learner.run(11).train_targets) == 11


def test_quantiles_and_probabilities_reach_a_dataset():
    runs = xr.DataArray(RUNS, {"x": LINE}, ("member", "x"), attrs={"units": "mm"})
    found = PhIKGP(X, Y, Ensemble.from_xarray(runs).warp()).predict()
    dataset = found.to_xarray(quantiles=[0.05, 0.95], thresholds=0.2)
    assert_allclose(dataset["quantile"].sel(q=0.95), found.quantile(0.95))
    assert_allclose(dataset["exceedance"].sel(threshold=0.2), found.exceedance(0.2))
    assert (dataset["quantile"].units, dataset["exceedance"].units) == ("mm", "1")
    stack = Ensemble.stack({"c": ROOT, "d": PLAIN})
    assert "d_quantile" in PhIKGP(None, None, stack).predict().to_xarray(quantiles=0.5)


@pytest.mark.parametrize("power", [0.5, 1 / 3])
def test_the_chosen_power_is_near_that_which_made_the_field(power):
    waves = np.cos(np.pi * np.arange(40)[:, None] * LINE) / np.arange(1, 41)[:, None]
    z = 0.5 + np.random.default_rng(0).normal(size=(60, 40)) @ waves
    warped = Ensemble.from_grid(z.clip(0) ** (1 / power), [LINE]).warp()
    assert float(warped.transform([2.0]).log2()) == pytest.approx(power, abs=0.07)
