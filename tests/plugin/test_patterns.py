"""Other people's GPyTorch patterns predict with the model that they train: the dense formula."""

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch import kernels, likelihoods, variational
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.mlls import ExactMarginalLogLikelihood, LeaveOneOutPseudoLikelihood
from linear_operator import to_dense, to_linear_operator
from linear_operator.operators import DiagLinearOperator
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal
from torch.testing import assert_close

from dense import Problem, UserGP, condition, numpy
from gpytorch_phik import (
    EmpiricalEnsembleKernel,
    Ensemble,
    EnsembleLikelihood,
    EnsembleMean,
    HybridGP,
    HybridKernel,
    PhIKGP,
    PhIKWarning,
)
from unfitted import paper_gp, unfitted_hybrid

pytestmark = pytest.mark.filterwarnings("ignore:The readings contradict")

P = Problem(sensors=9, points=4)
X, Y, TEST = map(P.tensor, (P.x, P.y, P.test))
BOTH = np.vstack([P.x, P.test])
TASKS = np.arange(13) % 2
WIDE = P.tensor(np.column_stack([TASKS, BOTH]))  # a task's number, then the position
COLUMNS = {"active_dims": [1, 2]}


def runs(x):
    return P.prior(x)[1]


def rbf(x):
    return np.exp(-0.5 * ((x[:, None] - x) ** 2).sum(-1) / np.log(2) ** 2)


def plain(cls=EmpiricalEnsembleKernel, **options):
    return cls(P.ensemble, **options)


class Warped(EmpiricalEnsembleKernel):
    def forward(self, x1, x2, **params):
        return super().forward(x1**2, x2**2, **params)


class Doubled(EmpiricalEnsembleKernel):
    def forward(self, x1, x2, **params):
        return super().forward(x1, x2, **params) * 2.0


class Modulated(EmpiricalEnsembleKernel):
    def forward(self, x1, x2, diag=False, **params):
        factor = x1[..., 0] * x2[..., 0] if diag else x1[..., :1] * x2[..., :1].mT
        return to_dense(super().forward(x1, x2, diag=diag, **params)) * factor


class Mirrored(EmpiricalEnsembleKernel):
    def forward(self, x1, x2, **params):
        return super().forward(x1, x2, **params) + super().forward(1 - x1, 1 - x2, **params)


def hybrid(inner):
    return HybridKernel(plain(inner, **COLUMNS), kernels.RBFKernel())


def correction(x):
    return 0.1 * P.values.var(0, ddof=1).mean() * rbf(x)


# A kernel on the columns of WIDE, and its formula. Unset scales are softplus(0) = log(2).
KERNELS = {
    "plain": (lambda: plain(**COLUMNS), runs),
    "scaled": (lambda: kernels.ScaleKernel(plain(**COLUMNS)), lambda x: np.log(2) * runs(x)),
    "warped": (lambda: plain(Warped, **COLUMNS), lambda x: runs(x**2)),
    "scaled and warped": (
        lambda: kernels.ScaleKernel(plain(Warped, **COLUMNS)),
        lambda x: np.log(2) * runs(x**2),
    ),
    "doubled": (lambda: plain(Doubled, **COLUMNS), lambda x: 2 * runs(x)),
    "modulated": (lambda: plain(Modulated, **COLUMNS), lambda x: runs(x) * x[:, :1] * x[:, 0]),
    "mirrored": (lambda: plain(Mirrored, **COLUMNS), lambda x: runs(x) + runs(1 - x)),
    "sum": (lambda: plain(**COLUMNS) + kernels.RBFKernel(**COLUMNS), lambda x: runs(x) + rbf(x)),
    "product": (
        lambda: kernels.RBFKernel(**COLUMNS) * plain(**COLUMNS),
        lambda x: runs(x) * rbf(x),
    ),
    "hybrid": (lambda: hybrid(EmpiricalEnsembleKernel), lambda x: runs(x) + correction(x)),
    "hybrid of a subclass": (lambda: hybrid(Warped), lambda x: runs(x**2) + correction(x)),
}
VARIANCES = np.linspace(0.01, 0.2, 9)
CORRELATED = 0.05 * (np.eye(9) + rbf(P.x))


def with_noise(likelihood, noise):
    likelihood.double().noise = P.tensor(np.array(noise))
    return likelihood


class Correlated(gpytorch.Module):
    def forward(self, *params, shape=None):
        return to_linear_operator(P.tensor(CORRELATED))


class ByTask(gpytorch.Module):
    def forward(self, x):
        return MultivariateNormal(x[..., 0] - 3, DiagLinearOperator(torch.ones_like(x[..., 0])))


class Inflating(likelihoods.GaussianLikelihood):
    def marginal(self, function_dist, *args, **kwargs):
        return super().marginal(super().marginal(function_dist))


def heteroskedastic():
    noise = likelihoods.HeteroskedasticNoise(ByTask(), None, gpytorch.constraints.Positive())
    return likelihoods._GaussianLikelihoodBase(noise)


def hadamard():
    if not hasattr(likelihoods, "HadamardGaussianLikelihood"):
        pytest.skip("new in GPyTorch 1.15")
    return with_noise(likelihoods.HadamardGaussianLikelihood(2, task_feature_index=0), [1e-3, 1])


def fixed(**options):
    return likelihoods.FixedNoiseGaussianLikelihood(P.tensor(VARIANCES), **options)


LIKELIHOODS = {
    "ours": (lambda: EnsembleLikelihood(P.ensemble, 0.01), 0.01 * np.eye(9)),
    "Gaussian": (lambda: with_noise(likelihoods.GaussianLikelihood(), 0.01), 0.01 * np.eye(9)),
    "fixed": (fixed, np.diag(VARIANCES)),
    "fixed and learned": (
        lambda: fixed(learn_additional_noise=True),
        np.diag(VARIANCES + np.log(2) + 1e-4),
    ),
    "heteroskedastic": (heteroskedastic, np.diag(np.log1p(np.exp(TASKS[:9] - 3)))),
    "Hadamard": (hadamard, np.diag(np.where(TASKS[:9], 1, 1e-3))),
    "correlated": (lambda: likelihoods._GaussianLikelihoodBase(Correlated()), CORRELATED),
    "subclass": (lambda: with_noise(Inflating(), 0.01), 0.02 * np.eye(9)),
}


def wide_model(likelihood, kernel, y=Y):
    mean = EnsembleMean(P.ensemble, **COLUMNS)
    return UserGP(WIDE[:9], y, LIKELIHOODS[likelihood][0](), None, KERNELS[kernel][0](), mean)


def assert_dense(output, mean, covariance, y, tolerance=1e-7):
    """`covariance` is the joint one, with the readings' noise."""
    expected = condition(mean, covariance, y, 0.0)
    assert_allclose(numpy(output.mean).ravel(), expected[0], atol=tolerance)
    assert_allclose(numpy(output.covariance_matrix), expected[1], atol=tolerance)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_every_likelihood_with_every_kernel(likelihood, kernel):
    model, mean = wide_model(likelihood, kernel).double(), P.prior(BOTH)[0]
    covariance = KERNELS[kernel][1](BOTH) + np.pad(LIKELIHOODS[likelihood][1], (0, 4))
    trained = ExactMarginalLogLikelihood(model.likelihood, model)(model(WIDE[:9]), Y, WIDE[:9])
    expected = multivariate_normal(mean[:9], covariance[:9, :9]).logpdf(P.y)
    assert_allclose(9 * trained.item(), expected, rtol=1e-6)
    assert_dense(model.eval()(WIDE[9:]), mean, covariance, P.y, 1e-6)


def test_the_general_route_skips_gaps_and_takes_batches_and_many_points():
    y = Y.index_fill(0, torch.tensor(2), np.nan)
    model, keep = wide_model("correlated", "mirrored", y).double().eval(), np.arange(13) != 2
    covariance = KERNELS["mirrored"][1](BOTH) + np.pad(CORRELATED, (0, 4))
    output = model(WIDE[9:].expand(3, -1, -1))
    assert_dense(output[1], P.prior(BOTH)[0][keep], covariance[keep][:, keep], P.y[keep[:9]])
    assert_close(model(WIDE[9:].repeat(600, 1)).variance, output.variance[0].repeat(600))


def test_the_general_route_is_exact_above_800_readings():
    problem = Problem(sensors=820)
    x, y, test = map(problem.tensor, (problem.x, problem.y, problem.test))
    likelihood = with_noise(likelihoods.GaussianLikelihood(), 2e-4)
    model = UserGP(x, y, likelihood, problem.ensemble, Mirrored(problem.ensemble)).eval()
    both = np.vstack([problem.x, problem.test])
    mean, covariance = problem.prior(both)
    covariance += problem.prior(1 - both)[1] + np.diag(np.r_[[2e-4] * 820, [0] * 15])
    with gpytorch.settings.max_cholesky_size(800):
        assert_dense(model(test), mean, covariance, problem.y)


@pytest.mark.parametrize("kernel", [EmpiricalEnsembleKernel, Mirrored])
def test_a_fantasy_model_has_its_own_hyperparameters(kernel):
    def build(count):
        scaled = kernels.ScaleKernel(plain(kernel))
        model = UserGP(X[:count], Y[:count], likelihoods.GaussianLikelihood(), P.ensemble, scaled)
        return model.double().eval()

    first, whole = build(5), build(9)
    before = first(TEST).mean
    fantasy = first.get_fantasy_model(X[5:7], Y[5:7]).get_fantasy_model(X[7:], Y[7:])
    for model in (fantasy, whole):
        model.likelihood.noise, model.covar_module.outputscale = 0.03, 4.0
    assert_close(fantasy(TEST).mean, whole(TEST).mean)
    assert_close(first(TEST).mean, before)


def test_the_ready_made_models_refuse_to_predict_with_another_model():
    class Shifted(PhIKGP):
        def forward(self, x):
            return super().forward(x / 2)

    class Counting(PhIKGP):
        def forward(self, x):
            self.calls = getattr(self, "calls", 0) + 1
            return super().forward(x)

    class Called(EmpiricalEnsembleKernel):
        def __call__(self, x):
            return super().__call__(x**2)

    models = [Shifted(X, Y, P.ensemble), PhIKGP(X, Y, P.ensemble), PhIKGP(X, Y, P.ensemble)]
    models[1].covar_module, models[2].covar_module = plain(Warped), plain(active_dims=[1, 0])
    models.append(PhIKGP(X, Y, P.ensemble))
    models[3].covar_module = plain(Called)
    for model in models:
        with pytest.raises(TypeError, match="its own mean and kernel"):
            model.predict()
    assert_close(Counting(X, Y, P.ensemble).predict().mean, PhIKGP(X, Y, P.ensemble).predict().mean)


@pytest.mark.parametrize("likelihood", ["ours", "Gaussian"])
@pytest.mark.parametrize("first", [True, False])
@pytest.mark.parametrize("kernel", ["plain", "scaled", "hybrid"])
def test_the_hadamard_multitask_tutorial(kernel, first, likelihood):
    class Tasks(UserGP):
        def forward(self, x, task):
            parts = [self.covar_module(x), self.tasks(task)][:: 1 if first else -1]
            return MultivariateNormal(self.mean_module(x), parts[0].mul(parts[1]))

    task, (make, noise) = P.tensor(TASKS[:, None]), LIKELIHOODS[likelihood]
    mean = EnsembleMean(P.ensemble, **COLUMNS)
    model = Tasks((WIDE[:9], task[:9]), Y, make(), None, KERNELS[kernel][0](), mean)
    model.tasks = kernels.IndexKernel(2, rank=1)
    model.double()
    ExactMarginalLogLikelihood(model.likelihood, model)(model(*model.train_inputs), Y).backward()
    assert model.tasks.covar_factor.grad.abs().min() > 0
    between = numpy(model.tasks.covar_matrix.to_dense())[TASKS][:, TASKS]
    covariance = KERNELS[kernel][1](BOTH) * between + np.pad(noise, (0, 4))
    assert_dense(model.eval()(WIDE[9:], task[9:]), P.prior(BOTH)[0], covariance, P.y, 1e-5)


def test_the_kronecker_multitask_tutorial():
    class Tasks(UserGP):
        def forward(self, x):
            return MultitaskMultivariateNormal(self.mean_module(x), self.covar_module(x))

    y, kernel = torch.stack([Y, Y.flip(0)], -1), kernels.MultitaskKernel(plain(), 2)
    likelihood = likelihoods.MultitaskGaussianLikelihood(2, has_task_noise=False)
    mean = gpytorch.means.MultitaskMean(EnsembleMean(P.ensemble), 2)
    model = Tasks(X, y, likelihood, None, kernel, mean).double().eval()
    covariance = np.kron(runs(BOTH), numpy(kernel.task_covar_module.covar_matrix.to_dense()))
    covariance += np.diag(np.r_[[likelihood.noise.item()] * 18, [0] * 8])
    assert_dense(model(TEST), P.prior(BOTH)[0].repeat(2), covariance, numpy(y).ravel())


@pytest.mark.parametrize("count", [4, 9])
@pytest.mark.parametrize("kernel", [plain, lambda: HybridKernel(plain())])
def test_sgpr_is_the_same_with_our_likelihood(kernel, count):
    found = []
    for name in ("ours", "Gaussian"):
        likelihood = LIKELIHOODS[name][0]()
        sparse = kernels.InducingPointKernel(kernel(), 0.9 * X[:count], likelihood)
        model = UserGP(X, Y, likelihood, P.ensemble, sparse)
        loss = ExactMarginalLogLikelihood(likelihood, model)(model(X), Y)
        output, gradient = model.eval()(TEST), torch.autograd.grad(loss, sparse.inducing_points)
        found.append([loss, gradient, output.mean, output.variance])
    assert_close(*found)


@pytest.mark.parametrize("wrap", [lambda kernel: kernel, HybridKernel, kernels.ScaleKernel])
def test_an_absolute_jitter_on_a_small_field_gets_a_warning(wrap):
    class Sparse(gpytorch.models.ApproximateGP):
        def __init__(self, size, **options):
            inducing = variational.CholeskyVariationalDistribution(9)
            super().__init__(variational.VariationalStrategy(self, X, inducing, **options))
            ensemble = Ensemble.from_grid(size * P.values, P.axes)
            self.mean, self.kernel = EnsembleMean(ensemble), wrap(EmpiricalEnsembleKernel(ensemble))

        def forward(self, x):
            return MultivariateNormal(self.mean(x), self.kernel(x))

    if wrap is not kernels.ScaleKernel:  # which keeps the jitter from our sight
        with pytest.warns(PhIKWarning, match="jitter_val"):
            Sparse(1e-4).double().eval()(TEST)
    small, usual = (Sparse(s, jitter_val=1e-6 * s**2).double().eval()(TEST) for s in (1e-4, 1.0))
    assert_close(small.variance / 1e-8, usual.variance)


def bayesian(kind):
    prior = gpytorch.priors.LogNormalPrior(P.tensor(-2.0).double(), 1.0)
    if kind == "HybridGP":
        return HybridGP(X, Y, P.ensemble)
    likelihood = EnsembleLikelihood(P.ensemble, noise_prior=prior if kind == "options" else None)
    if kind == "options":
        kernel = HybridKernel(plain(), physics_scale_prior=prior.expand(()))
    else:
        kernel = HybridKernel(plain())
        likelihood.register_prior("noise_prior", prior, "noise")
        kernel.register_prior("scale_prior", prior.expand(()), "correction_scale")
    return UserGP(X, Y, likelihood, P.ensemble, kernel)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["options", "registered", "HybridGP"])
def test_the_nuts_tutorial(kind):
    pyro = pytest.importorskip("pyro")
    model = bayesian(kind)

    def sampled(x, y):
        drawn = model.pyro_sample_from_prior()
        pyro.sample("obs", drawn.likelihood(drawn(x)), obs=y)

    start, energy, *_ = pyro.infer.mcmc.util.initialize_model(sampled, (X, Y))
    point = [(0.3 * value).double().requires_grad_() for value in start.values()]
    assert len(point) >= 2
    assert torch.autograd.gradcheck(
        lambda *values: energy(dict(zip(start, values, strict=True))),
        point,
        fast_mode=True,
        check_undefined_grad=False,
    )
    nuts = pyro.infer.NUTS(sampled, max_tree_depth=1, step_size=0.1, adapt_step_size=False)
    chain = pyro.infer.MCMC(nuts, 3, 0, disable_progbar=True)
    chain.run(X, Y)
    model.pyro_load_from_samples(chain.get_samples())
    output, one = model.eval()(TEST.expand(3, -1, -1)), bayesian(kind)
    for name, module, _, _, assign in one.named_priors():
        assign(module, chain.get_samples()[name][2])
    assert_close(output.mean[2], one.eval()(TEST).mean)
    assert_close(output.variance[2], one(TEST).variance)


FLOAT32 = P.ensemble.to(torch.float32)  # shared, so that its localization is learned once
CORRECTIONS = [
    lambda: kernels.PolynomialKernel(2),
    lambda: kernels.RFFKernel(20, 2),
    lambda: kernels.RFFKernel(20),
    lambda: kernels.SpectralDeltaKernel(2, 8),
    lambda: kernels.SpectralMixtureKernel(2, ard_num_dims=2),
    lambda: kernels.ScaleKernel(kernels.LinearKernel() + kernels.PeriodicKernel()),
]


@pytest.mark.slow
@pytest.mark.parametrize("make", CORRECTIONS)
def test_any_correction_works_in_float32(make):
    model = unfitted_hybrid(X.float(), Y.float(), FLOAT32, correction=make())
    first = model.predict(TEST.float())
    assert_close(model.predict(TEST.float()).mean, first.mean)
    single = model.fit(max_iter=3).predict(TEST.float())
    assert single.mean.dtype == torch.float32
    assert_allclose(single.mean, model.double().predict(TEST).mean, atol=1e-4)


def test_an_objective_that_cannot_skip_a_missing_reading_says_so():
    y = Y.index_fill(0, torch.tensor(2), np.nan)
    model = paper_gp(X, y, P.ensemble)
    with pytest.raises(ValueError, match="LeaveOneOutPseudoLikelihood"):
        LeaveOneOutPseudoLikelihood(model.likelihood, model)(model(X), y)


@pytest.mark.parametrize("make", [PhIKGP, unfitted_hybrid])
def test_the_ready_made_models_follow_a_subclass_of_the_likelihood(make, tmp_path):
    class Inflated(EnsembleLikelihood):
        def _shaped_noise_covar(self, *args, **kwargs):
            return 5 * super()._shaped_noise_covar(*args, **kwargs)

    class Biased(EnsembleLikelihood):
        def marginal(self, distribution, *args):
            return super().marginal(distribution + 1.0, *args)

    model = make(X, Y, P.ensemble, 0.1)
    model.likelihood = Inflated(P.ensemble, 0.1)
    assert_close(model.predict().mean, make(X, Y, P.ensemble, 0.5).predict().mean)
    later = model.get_fantasy_model(X[:1], Y[:1] * torch.nan, noise=0.1)
    assert_close(later.predict().stddev, model.predict().stddev)
    with pytest.raises(TypeError, match="Inflated, whose code a file cannot hold"):
        model.save(tmp_path / "model")
    model.likelihood = Biased(P.ensemble, 0.1)
    with pytest.raises(TypeError, match="only adds independent noise"):
        model.predict()


def test_a_ready_made_model_refuses_the_mean_of_another_function():
    model = PhIKGP(X, Y, Ensemble.from_function(torch.sin))
    model.mean_module = EnsembleMean(Ensemble.from_function(torch.cos))
    with pytest.raises(TypeError, match="different ensembles"):
        model.predict(TEST)


@pytest.mark.parametrize("box", [torch.tensor, tuple, np.array])
def test_a_prediction_follows_a_corrections_plain_attributes(box):
    class Wide(gpytorch.kernels.RBFKernel):
        def forward(self, x1, x2, **params):
            return super().forward(x1 / self.width[0], x2 / self.width[0], **params)

    def predicted(*widths):
        model = unfitted_hybrid(X, Y, P.ensemble, 0.01, correction=Wide())
        for width in widths:
            model.covar_module.correction.width = box([width])
            stddev = model.predict(TEST).stddev
        return stddev

    assert_close(predicted(0.1, 2.0), predicted(2.0))
