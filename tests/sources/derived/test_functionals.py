"""Linear functionals, observed and predicted, against the dense joint Gaussian."""

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch

from dense import Problem, condition, numpy, smooth_runs
from gpytorch_phik import Ensemble, HybridGP, MultilevelEnsemble, PhIKGP
from unfitted import paper_gp

MATRIX = np.random.default_rng(5).normal(size=(3, 13 * 9))
FORMS = {
    "matrix": lambda: MATRIX,
    "weights": lambda: MATRIX.reshape(3, 13, 9),
    "scipy": lambda: scipy.sparse.csr_matrix(MATRIX),
    "torch": lambda: torch.tensor(MATRIX).to_sparse(),
    "operator": lambda: scipy.sparse.linalg.aslinearoperator(MATRIX),
    "function": lambda: lambda u: MATRIX @ numpy(u).ravel(),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_functional_has_the_moments_of_the_transformed_members(form, device):
    if device.type == "simulated" and form in ("scipy", "torch"):
        pytest.skip("Sparse tensors are not simulated.")
    problem = Problem(device=device)
    derived = problem.ensemble.functional(FORMS[form]())
    members, features = problem.values.reshape(20, -1) @ MATRIX.T, derived.features([0, 1, 2])
    np.testing.assert_allclose(numpy(derived.mean()), members.mean(0))
    np.testing.assert_allclose(numpy(features @ features.T), np.cov(members.T))


def test_a_functional_is_predicted_with_its_uncertainty(device):
    problem = Problem(device=device)
    stack = Ensemble.stack({"u": problem.ensemble, "f": problem.ensemble.functional(MATRIX)})
    p = paper_gp(stack.inputs("u", problem.x), problem.y, stack, 1e-2).predict(stack.inputs("f"))
    mean, covariance = problem.posterior(1e-2, numpy(problem.ensemble.nodes))
    np.testing.assert_allclose(numpy(p.mean), MATRIX @ mean)
    np.testing.assert_allclose(numpy(p.variance), np.diag(MATRIX @ covariance @ MATRIX.T))


def test_an_observed_functional_conditions_the_field(device):
    problem = Problem(device=device)
    stack = Ensemble.stack({"u": problem.ensemble, "area": problem.ensemble.functional(torch.mean)})
    p = paper_gp(stack.inputs("area"), [2.7], stack, 0.0).predict()["u"]
    flat = problem.values.reshape(20, -1)
    members = np.vstack([flat.mean(1), flat.T])
    mean, covariance = condition(members.mean(1), np.cov(members), np.array([2.7]), 0.0)
    np.testing.assert_allclose(numpy(p.mean).ravel(), mean)
    np.testing.assert_allclose(numpy(p.variance).ravel(), covariance.diagonal())
    assert float(p.mean.mean()) == pytest.approx(2.7)


def test_a_functional_of_levels_agrees_with_the_predicted_field(device):
    problem, rng = Problem(device=device), np.random.default_rng(1)
    axes = [axis[::2] for axis in problem.axes]
    base, coarse = (
        Ensemble.from_grid(values, axes).to(device)
        for values in (smooth_runs(40, axes, rng), problem.values[:, ::2, ::2])
    )
    levels = MultilevelEnsemble(base, [(problem.ensemble, coarse)])
    stack = Ensemble.stack({"u": levels, "f": levels.functional(MATRIX)})
    p = PhIKGP(stack.inputs("u", problem.x), problem.y, stack).predict()
    np.testing.assert_allclose(numpy(p["f"].mean), MATRIX @ numpy(p["u"].mean).ravel())


def test_a_functional_may_read_several_variables_and_scenarios(device):
    problem = Problem(device=device)
    u = np.stack([problem.values, problem.values**2])
    parts = {"u": u, "v": np.sin(u)}
    stack = Ensemble.stack({k: Ensemble.from_grid(v, problem.axes) for k, v in parts.items()})
    derived = stack.to(device).functional(lambda field: (field[0] - 2 * field[1]).sum(0))
    members = (u - 2 * np.sin(u)).sum(2)
    np.testing.assert_allclose(numpy(derived.mean()), members.mean(1))
    np.testing.assert_allclose(numpy(derived.variance()), members.var(1, ddof=1))


@pytest.mark.filterwarnings("ignore:The readings contradict")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_reading_of_a_conserved_quantity_does_not_amplify_rounding(dtype, device):
    problem = Problem()
    values = (problem.values - problem.values.mean((1, 2), keepdims=True) + 300).astype(dtype)
    field = Ensemble.from_grid(values, problem.axes).to(device)
    stack = Ensemble.stack({"u": field, "mass": field.functional(torch.mean)})
    p = PhIKGP(stack.inputs("mass"), [300.1], stack).predict()
    torch.testing.assert_close(p["u"].mean, field.mean())


def test_a_hybrid_model_refuses_a_functional_that_would_miss_its_correction():
    field = Problem().ensemble
    stack = Ensemble.stack({"u": field, "area": field.functional(torch.mean)})
    with pytest.raises(ValueError, match="miss the correction"):
        HybridGP(stack.inputs("area"), [2.9], stack)


def test_masked_nodes_carry_no_weight(device):
    problem = Problem()
    problem.values[:, 0, 0] = np.nan
    field = Ensemble.from_grid(problem.values, problem.axes).to(device)
    for operator in (torch.nansum, ~field.mask):
        variance = numpy(field.functional(operator).variance())
        np.testing.assert_allclose(variance, np.nansum(problem.values, (1, 2)).var(ddof=1))
    for operator in (torch.sum, np.ones((13, 9))):
        with pytest.raises(ValueError, match="masked nodes"):
            field.functional(operator)


@pytest.mark.parametrize(
    ("operator", "message"),
    [
        (torch.max, "not linear"),
        (lambda u: u.sum() - 1e-9, "not linear"),
        (lambda u: u.clamp(max=100).sum(), "not linear"),
        (lambda u: u[:0], "no values"),
        (np.ones((9, 13)), r"weights of shape \(13, 9\)"),
        (np.full((13, 9), np.inf), "finite"),
    ],
)
def test_bad_operators_are_named(operator, message):
    with pytest.raises(ValueError, match=message):
        Problem(scale=100.0).ensemble.functional(operator)
