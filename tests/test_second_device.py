"""The simulated device keeps CUDA's rules, and on it our calls wait seldom."""

import gpytorch
import numpy as np
import pytest
import torch
from linear_operator.utils.errors import NanError
from numpy.testing import assert_allclose

from dense import Problem, UserGP, numpy
from gpytorch_phik import (
    EmpiricalEnsembleKernel,
    Ensemble,
    EnsembleLikelihood,
    HybridGP,
    HybridKernel,
    LocalizedEnsembleKernel,
    OutOfDomainError,
    PhIKGP,
    check_constraint,
    cross_validate,
)
from gpytorch_phik.gp.linalg.triangular import solve_lower
from simulated_device import counting_waits
from unfitted import unfitted_hybrid

pytestmark = pytest.mark.second_device


def test_the_simulation_refuses_what_cuda_refuses(simulated):
    there, here = torch.ones(3, device=simulated), torch.ones(3)
    for mistake in (
        lambda: there + here,
        lambda: torch.stack([there[0], here[0]]),
        lambda: here[there.long()],
        lambda: here[0].add_(there[0]),
        lambda: torch.randn(3, device=simulated, generator=torch.Generator()),
        lambda: there.nanmedian(0),
    ):
        with pytest.raises(RuntimeError, match=r"device|on the CPU"):
            mistake()
    with pytest.raises(TypeError, match=r"Tensor\.cpu"):
        np.asarray(there)
    assert (there[here.long()] * here[0]).device == simulated


def test_the_simulation_counts_what_cuda_waits_for(simulated):
    values = torch.arange(4.0, device=simulated)
    with counting_waits() as waits:
        values.exp().sum().cumsum(0)
        assert not waits
        assert values.sum() == 6 and values[values > 2].tolist() == [3]
    assert len(waits) == 3


def waits_of(model, test):
    model.eval()(test)
    with counting_waits() as waits:
        assert model(test).variance.shape == test.shape[:1]
    return len(waits)


@pytest.mark.parametrize("make", [PhIKGP, HybridGP])
@pytest.mark.parametrize("batch", [(), (2,)])
def test_a_noise_that_an_optimiser_made_nan_raises(make, batch, device):
    p = Problem(device=device)
    model = make(p.x, p.y, p.ensemble, batch_shape=batch)
    model.likelihood.raw_relative_noise.data.fill_(torch.nan)
    with pytest.raises(NanError, match="among the hyperparameters"):
        model.predict()


def test_a_solve_with_very_many_columns_is_taken_in_parts(device):
    lower = torch.rand(2, 2, 2, device=device).double().tril() + torch.eye(2, device=device)
    columns = torch.randn(2, 2, 600_000, device=device).double()
    assert_allclose(numpy(lower @ solve_lower(lower, columns)), numpy(columns), atol=1e-12)


def with_hole(problem):
    problem.values[:, 6, 4] = np.nan
    return Ensemble.from_grid(problem.values, problem.axes).to(problem.device)


def localized(kernel):
    kernel = LocalizedEnsembleKernel(kernel.ensemble)
    kernel.fitted = True
    return HybridKernel(kernel, offset=True)


@pytest.mark.parametrize("wrap", [lambda kernel: kernel, HybridKernel, localized])
@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("points", [15, 2000])
def test_a_repeated_call_waits_no_more_often_than_a_stock_models(wrap, masked, points, simulated):
    p = Problem(points=points, device=simulated)
    ensemble, (x, y, test) = (
        with_hole(p) if masked else p.ensemble,
        map(p.tensor, (p.x, p.y, p.test)),
    )
    stock = gpytorch.kernels.MaternKernel(), gpytorch.means.ZeroMean()
    stock = UserGP(x, y, gpytorch.likelihoods.GaussianLikelihood(), None, *stock).to(x)
    ours = UserGP(
        x, y, EnsembleLikelihood(ensemble), ensemble, wrap(EmpiricalEnsembleKernel(ensemble))
    )
    assert waits_of(ours, test) <= 6 == waits_of(stock, test[:15])
    assert (
        waits_of(PhIKGP(x, y, ensemble), test)
        == waits_of(unfitted_hybrid(x, y, ensemble), test)
        == 2
    )


def test_one_wait_still_names_a_point_outside_and_one_in_a_hole(device):
    p = Problem(device=device)
    ensemble = with_hole(p)
    for x, message in (([2.0, 0.5], "outside the domain"), ([p.axes[0][6], 0.5], "masked nodes")):
        with pytest.raises(OutOfDomainError, match=message):
            ensemble.mean([x])
    with pytest.raises(ValueError, match="must be finite"):
        ensemble.mean([[np.nan, 0.5]])


@pytest.mark.parametrize("as_given", [np.asarray, torch.tensor])
def test_a_network_on_the_device_takes_points_and_readings_from_the_host(as_given, device):
    net, line = torch.nn.Linear(1, 9).double(), np.linspace(0, 1, 20)

    def field():
        ensemble = Ensemble.from_function(net, points=as_given(line))
        return PhIKGP(as_given(line[:3]), line[:3], ensemble, 0.1).predict().mean

    expected = field()
    net.to(device)
    assert field().device == device
    assert_allclose(numpy(field()), expected)
    assert_allclose(
        numpy(Ensemble.from_function(net).mean(line)),
        numpy(net(torch.tensor(line[:, None], device=device)).mean(-1)),
    )


def test_operators_and_norms_may_be_written_for_numpy(device):
    p = Problem(device=device)

    def operator(field):
        return np.diff(field.numpy()[0])

    assert_allclose(numpy(p.ensemble.functional(operator).mean()), np.diff(p.values.mean(0)[0]))
    model = PhIKGP(p.x, p.y, p.ensemble)
    found = check_constraint(model, operator, norm=lambda v: np.abs(v.numpy()).sum())
    assert_allclose(numpy(found.violation), np.abs(np.diff(numpy(model.predict().mean)[0])).sum())


OPTIONS = {
    "limits": {"censored": [-1, 0, 0, 0, 0, 1, 0, 0, 0, 0]},
    "robust": {"robust": True, "noise": 0.01},
    "correlated": {"noise_covariance": 0.01 * (np.eye(10) + 0.5)},
    "covariates": {"covariates": {"h": np.arange(117.0).reshape(13, 9) % 7}},
    "local": {"solver": "local"},
}


@pytest.mark.parametrize(
    ("make", "option"),
    [(HybridGP, name) for name in OPTIONS] + [(PhIKGP, name) for name in list(OPTIONS)[:3]],
)
def test_every_option_gives_the_cpus_result(make, option, second):
    def results(device):
        p = Problem(members=5, sensors=10, device=device)
        options = OPTIONS[option] | ({"localization": None} if make is HybridGP else {})
        model = make(
            p.x,
            np.where(np.arange(10) == 3, np.nan, p.y),
            p.ensemble.warp(0.0, power=0.5),
            **options,
        ).fit()
        field, report = model.predict(), cross_validate(model)
        assert model.sample(2, seed=0).device.type == torch.device(device).type
        return [field.mean, field.quantile(0.9), field.exceedance(2.0), report.z_scores]

    for found, expected in zip(results(second), results("cpu"), strict=True):
        assert_allclose(numpy(found), expected, rtol=1e-5, atol=1e-8)


def test_days_that_share_tiles_and_merged_readings_give_the_cpus_result(second):
    def results(device):
        p = Problem(members=5, sensors=10, device=device)
        x, y = np.tile(p.x, (2, 1)), np.tile(p.y, (3, 2)) + 0.01 * np.sin(np.arange(20))
        y[0, ::5], y[1, 3], y[2, 2:] = np.nan, np.nan, np.nan
        model = unfitted_hybrid(x, y, p.ensemble, 0.01, localization=None, solver="local").eval()
        field, joint = model.predict(), model(model.train_inputs[0][..., :4, :])
        assert model.sample(2, seed=0).device.type == torch.device(device).type
        return [field.mean, field.stddev, joint.covariance_matrix, cross_validate(model).z_scores]

    for actual, expected in zip(results(second), results("cpu"), strict=True):
        assert_allclose(numpy(actual), numpy(expected), rtol=1e-5, atol=1e-8)
