"""Linear constraints that every run shares are kept to rounding, whatever the readings."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from dense import smooth_runs
from gpytorch_phik import Ensemble, MultilevelEnsemble, PhIKGP
from gpytorch_phik.constraints import check_constraint
from unfitted import unfitted_hybrid

pytestmark = pytest.mark.filterwarnings("ignore:The readings contradict")
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"  # Hypothesis takes no function fixture
AXES = [np.linspace(0, 1, 9), np.linspace(0, 1, 8)]
WALL = np.sin(3 * AXES[1])
TOLERANCE = {torch.float32: 1e-4, torch.float64: 1e-10}  # zero noise amplifies rounding


def dirichlet(u):
    u[:, 0] = WALL
    return {"u": u}


def neumann(u):
    u[:, -1] = u[:, -2] + 0.7 / 8
    return {"u": u}


def mass(u):
    return {"u": u - u.mean((1, 2), keepdims=True) + 5 / 72}


def curl(stream):
    return {"u": np.gradient(stream, axis=2), "v": -np.gradient(stream, axis=1)}


def divergence(field):
    return torch.gradient(field[0], dim=0)[0] + torch.gradient(field[1], dim=1)[0]


CONSTRAINTS = {
    "dirichlet": (dirichlet, lambda u: u[0], WALL),
    "neumann": (neumann, lambda u: 8 * (u[-1] - u[-2]), 0.7),
    "mass": (mass, torch.sum, 5.0),
    "divergence": (curl, divergence, 0.0),
}


def build(impose, levels, rng, sensors):
    """An ensemble whose levels differ in accuracy, and readings that ignore the constraint."""

    def ensembles(values):
        return {k: Ensemble.from_grid(v, AXES).to(DEVICE) for k, v in impose(values).items()}

    variables, pairs = ensembles(smooth_runs(12, AXES, rng)), []
    for _ in range(levels - 1):
        runs = smooth_runs(6, AXES, rng)
        pairs.append((ensembles(runs + 0.05 * smooth_runs(6, AXES, rng)), ensembles(runs)))
    if pairs:
        variables = {
            k: MultilevelEnsemble(base, [(fine[k], coarse[k]) for fine, coarse in pairs])
            for k, base in variables.items()
        }
    x, y = rng.uniform(size=(sensors, 2)), rng.normal(size=sensors)
    if len(variables) == 1:
        return x, y, variables["u"]
    return np.column_stack([x, rng.integers(2, size=sensors)]), y, Ensemble.stack(variables)


@pytest.mark.parametrize("name", CONSTRAINTS)
@settings(max_examples=15, derandomize=True, deadline=None, database=None)
@given(
    seed=st.integers(0, 2**31),
    levels=st.integers(1, 3),
    sensors=st.sampled_from([1, 5, 12, 40]),
    noise=st.sampled_from([None, 0.0, 1e-6]),
    calibrated=st.booleans(),
    dtype=st.sampled_from([torch.float32, torch.float64]),
)
def test_mean_and_samples_keep_the_constraint(
    name, seed, levels, sensors, noise, calibrated, dtype
):
    impose, operator, rhs = CONSTRAINTS[name]
    x, y, ensemble = build(impose, levels, np.random.default_rng(seed), sensors)
    model = PhIKGP(x, y, ensemble.to(dtype), noise)
    model = model.calibrate() if calibrated else model
    report = check_constraint(model, operator, rhs)
    assert report.kept and report.violation <= report.bound
    generator = torch.Generator(DEVICE).manual_seed(seed)
    for field in [model.predict().mean, *model.sample(3, generator=generator)]:
        miss = operator(field.double()) - torch.tensor(rhs, dtype=torch.float64, device=DEVICE)
        assert miss.abs().max() <= TOLERANCE[dtype] * field.abs().max()


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_truncation_keeps_the_constraint_and_a_correction_breaks_it(name):
    impose, operator, rhs = CONSTRAINTS[name]
    x, y, ensemble = build(impose, 1, np.random.default_rng(0), 8)
    assert check_constraint(PhIKGP(x, y, ensemble.truncate(rank=4)), operator, rhs).kept
    broken = check_constraint(unfitted_hybrid(x, y, ensemble), operator, rhs)
    assert broken.violation > 1e-3 and not broken.kept
