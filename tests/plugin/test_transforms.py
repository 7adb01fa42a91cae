"""Derivatives through torch.func beyond the first in the test points, and what is refused."""

import pickle

import numpy as np
import pytest
import torch
from torch.autograd import functional
from torch.testing import assert_close

from dense import Problem, UserGP
from gpytorch_phik import Ensemble, EnsembleLikelihood, HybridGP, PhIKGP
from unfitted import paper_gp, unfitted_hybrid

P = Problem(sensors=5, points=2)
X, Y, TEST = map(P.tensor, (P.x, P.y, P.test))


def user_gp(x, y, ensemble, noise):
    return UserGP(x, y, EnsembleLikelihood(ensemble, noise), ensemble)


def calibrated(x, y, ensemble, noise):
    return paper_gp(x, y, ensemble).calibrate()


@pytest.mark.parametrize("transform", [torch.func.jacfwd, torch.func.jacrev])
@pytest.mark.parametrize("make", [calibrated, unfitted_hybrid, user_gp])
def test_derivatives_to_sensors_and_readings(make, transform):
    model = make(X, Y, Problem().ensemble, 0.01).eval()

    def moments(x, y):
        model.set_train_data(x, y)
        output = model(TEST)
        return torch.cat([output.mean, output.variance])

    assert_close(transform(moments, (0, 1))(X, Y), functional.jacobian(moments, (X, Y)))


@pytest.mark.parametrize("make", [PhIKGP, unfitted_hybrid, user_gp])
def test_vmap_runs_over_readings_that_share_their_gaps(make):
    readings = Y + 0.1 * torch.randn(2, 3, 5)
    readings[..., 1] = torch.nan

    def mean(y):
        return make(X, y, P.ensemble, 0.01).eval()(TEST).mean

    alone = torch.stack([mean(y) for y in readings.flatten(0, 1)]).view(2, 3, -1)
    assert_close(torch.vmap(torch.vmap(mean))(readings), alone)
    slopes = torch.vmap(torch.func.jacrev(mean))(readings[0])
    assert_close(slopes[2], functional.jacobian(mean, readings[0, 2]))
    readings[0, 0, 2] = torch.nan
    with pytest.raises(NotImplementedError, match="Pass them with a batch dimension"):
        torch.vmap(mean)(readings[0])


@pytest.mark.parametrize("make", [PhIKGP, unfitted_hybrid, user_gp])
def test_the_hessian_on_nodes_and_beside_masked_ones(make):
    values = P.values.copy()
    values[:, :2, :2] = np.nan
    ensemble = Ensemble.from_grid(values, P.axes, clamp=True)
    model = make(X, Y, ensemble, 0.01).eval()
    points = torch.cat([TEST, ensemble.nodes[40:41], P.tensor(np.array([[0.06, 0.15], [0, 0]]))])

    def objective(x):
        output = model(x)
        return (output.mean * output.variance).sum()

    assert_close(torch.func.hessian(objective)(points), functional.hessian(objective, points))
    again = pickle.loads(pickle.dumps(ensemble))  # nothing of the transform has stayed behind
    assert_close(again.variance(TEST), ensemble.variance(TEST))


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("make", [PhIKGP, user_gp])
def test_what_would_give_constants_is_refused(make):
    model = make(X, Y, P.ensemble, 0.01).eval()
    with pytest.raises(RuntimeError, match="cannot be traced"):
        torch.jit.trace(lambda x: model(x).mean, TEST)
    with pytest.raises(RuntimeError, match=r"vmap|Batching rule"):
        torch.vmap(lambda x: model(x).mean)(TEST[None])
    with pytest.raises(RuntimeError, match="carries no derivative"):
        torch.func.jacfwd(lambda x: PhIKGP(X, Y, P.ensemble).predict(x).mean)(TEST)


def test_data_to_which_no_gradient_flows_must_not_ask_for_one():
    runs, errors = P.tensor(P.values).requires_grad_(), torch.eye(5, requires_grad=True)
    for name, build in {
        "values": lambda: Ensemble.from_grid(runs, P.axes),
        "values must not": lambda: Ensemble.from_points(list(runs.flatten(1)), P.ensemble.nodes),
        "noise_covariance": lambda: PhIKGP(X, Y, P.ensemble, noise_covariance=errors),
        "height": lambda: HybridGP(X, Y, P.ensemble, covariates={"height": runs[0]}),
    }.items():
        with pytest.raises(ValueError, match=rf"{name}.* require a gradient.*detach"):
            build()
        with torch.no_grad():
            build()
