"""The report of check_constraint, against the theorems written out in NumPy."""

import dataclasses
import math

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from dense import Problem, numpy
from gpytorch_phik import Ensemble, MultilevelEnsemble, PhIKGP
from gpytorch_phik.constraints import check_constraint
from unfitted import paper_gp, unfitted_hybrid

pytestmark = pytest.mark.filterwarnings("ignore:The readings contradict")
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"  # Hypothesis takes no function fixture
quick = settings(max_examples=25, derandomize=True, deadline=None, database=None)
seeds = st.integers(0, 2**31)


class Levels:
    """Runs of a 1-D field on unnested grids. Each level has its own draws and its own error."""

    def __init__(self, levels, seed=0, error=0.02, sensors=5, counts=(14, 8, 5), device=DEVICE):
        self.rng = rng = np.random.default_rng(seed)
        self.axes = [np.linspace(0, 1, n) for n in (7, 12, 20)[-levels:]]
        self.operator = rng.normal(size=(3, 20))
        self.runs, self.g = [], []  # on each level: (resolution, values) for fine, then coarse
        for level in range(levels):
            draws = rng.normal(size=(counts[level], 4))
            self.g.append(self.exact(draws, self.axes[-1]) @ self.operator.T)
            self.runs.append([])
            for resolution in [level, level - 1] if level else [0]:
                values = self.exact(draws, self.axes[resolution])
                self.runs[-1].append((resolution, values + error * rng.normal(size=values.shape)))
        self.parts = [
            [Ensemble.from_grid(values, [self.axes[r]]).to(device) for r, values in level]
            for level in self.runs
        ]
        self.x = rng.uniform(size=sensors)
        self.y = self.exact(rng.normal(size=(1, 4)), self.x)[0] + 0.1 * rng.normal(size=sensors)

    @staticmethod
    def exact(draws, x):
        return 1 + draws @ np.cos(np.arange(4)[:, None] * 2 * x)

    def ensemble(self, **options):
        (base,), *pairs = self.parts
        return MultilevelEnsemble(base, pairs, **options) if pairs else base

    @property
    def rhs(self):
        return self.g if len(self.g) > 1 else self.g[0]

    def at(self, run, x):
        return np.array([np.interp(x, self.axes[run[0]], member) for member in run[1]])

    def terms(self, x):
        return [self.at(r[0], x) - (self.at(r[1], x) if r[1:] else 0) for r in self.runs]

    def reference(self, noise, p):
        """Violation, epsilons and sum_l C_l eps_l + sigma(g) sum_i |a_i| sigma_1(x_i)."""
        nodes, n, count = self.axes[-1], len(self.x), len(self.runs)
        terms = self.terms(np.concatenate([self.x, nodes]))
        mean, k = sum(t.mean(0) for t in terms), sum(np.cov(t.T) for t in terms)
        a = np.linalg.solve(k[:n, :n] + np.diag(np.broadcast_to(noise, n)), self.y - mean[:n])
        centre = self.g[0].mean(0)
        violation = np.linalg.norm(self.operator @ (mean[n:] + k[n:, :n] @ a) - centre, p)
        epsilon = np.zeros(count)
        for level, g in zip(self.runs, self.g, strict=True):
            for run in level:
                misses = np.linalg.norm(self.at(run, nodes) @ self.operator.T - g, p, axis=1)
                epsilon[run[0]] = max(epsilon[run[0]], misses.max())
        sums = [np.abs(a) @ t[:, :n].std(0, ddof=1) for t in terms]
        s = [total * math.sqrt(len(t) / (len(t) - 1)) for total, t in zip(sums, terms, strict=True)]
        c = [2 + 2 * (s[i] + s[i + 1]) for i in range(count - 1)] + [1 + 2 * s[-1]]
        scatter = np.linalg.norm(self.g[0] - centre, p, axis=1)
        sigma = math.sqrt((scatter**2).sum() / (len(scatter) - 1))
        return violation, epsilon, c @ epsilon + sigma * sums[0], a


@pytest.mark.parametrize("p", [1, 2, 3.5, math.inf])
@pytest.mark.parametrize(("levels", "name"), [(1, "single"), (2, "two-level"), (3, "L-level")])
def test_report_equals_the_theorem_written_out(levels, name, p, device):
    case = Levels(levels, device=device)
    noise = case.rng.uniform(0.01, 0.1, 5)
    model = paper_gp(case.x, case.y, case.ensemble(), noise)
    report = check_constraint(model, case.operator, case.rhs, norm=p)
    violation, epsilon, bound, _ = case.reference(noise, p)
    np.testing.assert_allclose(numpy(report.violation), violation, rtol=1e-9)
    np.testing.assert_allclose(numpy(report.epsilon), epsilon, rtol=1e-9)
    np.testing.assert_allclose(numpy(report.bound), bound, rtol=1e-9)
    assert name in report.reason and report.reason in repr(report) and not report.kept


def test_single_level_bound_is_no_larger_than_the_printed_one(device):
    case = Levels(1, device=device)
    _, (epsilon,), _, a = case.reference(0.01, 2)
    sigma = math.sqrt(case.g[0].var(0, ddof=1).sum())
    spread = case.terms(case.x)[0].std(0, ddof=1).sum()
    printed = epsilon + (2 * epsilon * math.sqrt(14 / 13) + sigma) * np.abs(a).max() * spread
    model = PhIKGP(case.x, case.y, case.ensemble(), 0.01)
    assert check_constraint(model, case.operator, case.rhs).bound <= printed


@pytest.mark.parametrize("levels", [1, 2, 3])
@quick
@given(
    seed=seeds,
    error=st.sampled_from([0.0, 1e-6, 0.05]),
    sensors=st.sampled_from([0, 1, 4, 14, 40]),
    noise=st.sampled_from([None, 0.0, 1e-10, 0.01, 100.0]),
    p=st.sampled_from([1, 2, math.inf]),
    fixed=st.booleans(),
    missing=st.booleans(),
    dtype=st.sampled_from([torch.float32, torch.float64]),
)
def test_the_bound_holds(levels, seed, error, sensors, noise, p, fixed, missing, dtype):
    case = Levels(levels, seed, error, sensors)
    if missing:
        case.y[::3] = np.nan
    model = PhIKGP(case.x, case.y, case.ensemble().to(dtype), noise)
    rhs = case.g[0].mean(0) if fixed else case.rhs
    report = check_constraint(model, case.operator, rhs, norm=p)
    miss = case.operator @ numpy(model.predict().mean) - case.g[0].mean(0)
    np.testing.assert_allclose(numpy(report.violation), np.linalg.norm(miss, p), atol=1e-10)
    assert report.violation <= report.bound < math.inf


def test_bound_is_attained_by_one_exact_reading_of_the_constrained_value(device):
    problem = Problem(device=device)
    values = problem.values[:, 0, 0]
    model = paper_gp([[0.0, 0.0]], [values.mean() + 0.5], problem.ensemble, 0.0)
    report = check_constraint(model, lambda u: u[0, 0], values)
    np.testing.assert_allclose([numpy(report.violation), numpy(report.bound)], 0.5, rtol=1e-9)


def test_coarse_runs_of_a_pair_count_towards_the_level_below(device):
    case = Levels(2, error=0.0, device=device)
    weights = np.eye(20)[0]
    rhs = [level[0][1][:, 0] for level in case.runs]
    case.parts[1][1] = Ensemble.from_grid(case.runs[1][1][1] + 0.3, [case.axes[0]]).to(device)
    report = check_constraint(PhIKGP(None, None, case.ensemble()), weights, rhs)
    np.testing.assert_allclose(numpy(report.epsilon), [0.3, 0.0], atol=1e-12)
    assert float(report.violation) == pytest.approx(0.3) and report.violation <= report.bound


def test_every_form_of_an_operator_gives_the_same_report(device):
    case = Levels(1, device=device)
    model = PhIKGP(case.x, case.y, case.ensemble())
    matrix = torch.as_tensor(case.operator, device=device)
    expected = check_constraint(model, case.operator, case.rhs)
    sparse = []
    if device.type != "simulated":
        sparse = [matrix.to_sparse(), scipy.sparse.csr_matrix(case.operator)]
    for operator in [
        *sparse,
        scipy.sparse.linalg.aslinearoperator(case.operator),
        lambda u: matrix @ u,
    ]:
        report = check_constraint(model, operator, case.rhs)
        torch.testing.assert_close(report.violation, expected.violation)
        torch.testing.assert_close(report.bound, expected.bound)


def test_a_function_serves_as_the_norm(device):
    case = Levels(2, device=device)
    model = PhIKGP(case.x, case.y, case.ensemble())
    doubled = check_constraint(model, case.operator, case.rhs, norm=lambda r: 2 * r.abs().sum())
    plain = check_constraint(model, case.operator, case.rhs, norm=1)
    for name in ("violation", "bound", "epsilon"):
        torch.testing.assert_close(getattr(doubled, name), 2 * getattr(plain, name))


def test_missing_readings_and_calibration_change_nothing(device):
    case = Levels(2, device=device)
    expected = check_constraint(PhIKGP(case.x[1:], case.y[1:], case.ensemble()), case.operator)
    case.y[0] = np.nan
    report = check_constraint(PhIKGP(case.x, case.y, case.ensemble()).calibrate(), case.operator)
    torch.testing.assert_close(report.violation, expected.violation)
    torch.testing.assert_close(report.bound, expected.bound)


def test_a_batch_equals_its_elements(device):
    problems = [Problem(seed=seed, device=device) for seed in range(2)]
    values, first = np.stack([p.values for p in problems]), problems[0]
    y = first.y + np.arange(3)[:, None, None] * 0.1
    both = Ensemble.from_grid(values, first.axes).to(device)
    report = check_constraint(PhIKGP(first.x, y, both), lambda u: u.sum(), values.sum((2, 3)))
    assert report.bound.shape == (3, 2) and report.epsilon.shape == (3, 2, 1)
    for i, j in np.ndindex(3, 2):
        model = PhIKGP(first.x, y[i, 0], problems[j].ensemble)
        one = check_constraint(model, lambda u: u.sum(), values[j].sum((1, 2)))
        torch.testing.assert_close(report.violation[i, j], one.violation)
        torch.testing.assert_close(report.bound[i, j], one.bound)


def test_a_stack_of_multilevel_variables_has_the_bound_of_its_parts(device):
    case = Levels(3, device=device)
    levels = case.ensemble()
    stack = Ensemble.stack({"u": levels, "v": levels, "sum": levels.functional(np.ones(20))})
    model = PhIKGP(stack.inputs("u", case.x), case.y, stack, 0.01)
    report = check_constraint(model, np.pad(case.operator, [(0, 0), (20, 1)]), case.rhs)
    np.testing.assert_allclose(numpy(report.bound), case.reference(0.01, 2)[2], rtol=1e-9)
    lost = check_constraint(model, lambda u: u[:20].sum() - u[-1])
    assert lost.kept and lost.bound is None and "functional" in lost.reason


@pytest.mark.parametrize("kind", ["hybrid", "truncated", "regression"])
def test_models_outside_the_theorems_get_a_violation_and_no_bound(kind, device):
    case = Levels(2, device=device)
    ensemble = case.ensemble(estimator="regression" if kind == "regression" else "paper")
    ensemble = ensemble.truncate(rank=3) if kind == "truncated" else ensemble
    model = (unfitted_hybrid if kind == "hybrid" else PhIKGP)(case.x, case.y, ensemble)
    report = check_constraint(model, case.operator, case.rhs)
    miss = case.operator @ numpy(model.predict().mean) - case.g[0].mean(0)
    np.testing.assert_allclose(numpy(report.violation), np.linalg.norm(miss))
    assert report.bound is None and "no bound holds" in repr(report) and kind in report.reason
    assert (report.epsilon is None) == (kind == "truncated")


def test_masked_nodes_are_left_out(device):
    problem = Problem(device=device)
    problem.values[:, 0, 0] = np.nan
    values = problem.values - np.nanmean(problem.values, (1, 2), keepdims=True) + 3
    model = PhIKGP(problem.x, problem.y, Ensemble.from_grid(values, problem.axes).to(device))
    assert check_constraint(model, torch.nanmean, 3).kept
    assert not check_constraint(model, torch.nanmean, 3 + 1e-9).kept
    with pytest.raises(ValueError, match="masked nodes"):
        check_constraint(model, torch.mean, 3)


def test_an_ambiguous_right_hand_side_must_be_declared(device):
    problem = Problem(members=9, device=device)  # as many members as nodes on the edge
    model, g = PhIKGP(problem.x, problem.y, problem.ensemble), np.arange(9.0)
    with pytest.raises(ValueError, match="fixed or per member"):
        check_constraint(model, lambda u: u[0], g)
    edge = numpy(model.predict().mean)[0]
    for per_member, target in [(False, g), (True, g.mean())]:
        report = check_constraint(model, lambda u: u[0], g, per_member=per_member)
        np.testing.assert_allclose(numpy(report.violation), np.linalg.norm(edge - target))
    with pytest.raises(dataclasses.FrozenInstanceError):
        report.bound = None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rhs": np.zeros(4)}, r"fixed.*\(3,\).*per member.*\(14, 3\) and \(8, 3\).*got.*\(4,\)"),
        ({"rhs": np.zeros((14, 3))}, "one array for each level"),
        ({"rhs": [np.zeros((8, 3)), np.zeros((14, 3))]}, "one array for each level"),
        ({"rhs": 1.0, "per_member": True}, "must be per member"),
        ({"rhs": math.nan}, "finite"),
        ({"norm": 0.5}, "at least 1"),
        ({"norm": "fro"}, "at least 1"),
        ({"norm": lambda r: r.square().sum()}, "not a norm"),
        ({"norm": lambda r: r.abs().min()}, "not a norm"),
        ({"norm": torch.abs}, "one finite number"),
    ],
)
def test_bad_arguments_are_named(options, message):
    case = Levels(2)
    with pytest.raises(ValueError, match=message):
        check_constraint(PhIKGP(case.x, case.y, case.ensemble()), case.operator, **options)


def test_an_ensemble_is_not_a_model():
    with pytest.raises(TypeError, match="or a HybridGP"):
        check_constraint(Problem().ensemble, torch.sum)
