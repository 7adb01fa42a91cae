"""What must not change a fitted model's result, under every pair of options on both models."""

import functools
import itertools
from dataclasses import dataclass, replace

import numpy as np
import pytest
from gpytorch.kernels import MaternKernel
from numpy.testing import assert_allclose
from scipy.interpolate import RegularGridInterpolator

from dense import numpy, smooth_runs
from gpytorch_phik import Ensemble, HybridGP, PhIKGP, cross_validate

pytestmark = pytest.mark.filterwarnings("ignore:The readings contradict")

AXES = [np.linspace(0, 1, 6) ** 1.2, np.linspace(0, 1, 5)]
RUNS = np.exp(smooth_runs(8, AXES, np.random.default_rng(0)) / 2)  # eight runs: a fold for each
SENSORS = 14
NOISES = {"learned noise", "exact", "unequal noise", "correlated"}
SHARED = [*sorted(NOISES), "limits", "robust", "warp", "stack"]
OPTIONS = {
    PhIKGP: [*SHARED, "paper"],
    HybridGP: [*SHARED, "covariates", "at sensors", "local", "raw covariance", "own correction"],
}
EXCLUSIVE = [NOISES, {"local", "correlated"}, {"covariates", "at sensors", "stack"}]
COMBINATIONS = {
    PhIKGP: [
        {"learned noise"},
        {"learned noise", "stack", "limits", "robust", "warp", "paper"},
        {"exact", "stack", "limits", "robust", "warp"},
        {"exact", "paper"},
        {"unequal noise", "robust", "warp", "paper"},
        {"unequal noise", "stack", "limits"},
        {"correlated", "stack", "robust", "paper"},
        {"correlated", "limits", "warp"},
    ],
    HybridGP: [
        {"learned noise", "stack", "warp"},
        {"learned noise", "covariates", "limits", "robust", "own correction"},
        {"learned noise", "at sensors", "local", "raw covariance"},
        {"exact", "stack", "limits", "robust", "local", "own correction"},
        {"exact", "covariates", "local"},
        {"exact", "at sensors", "warp", "raw covariance", "own correction"},
        {"unequal noise", "stack", "limits", "own correction"},
        {"unequal noise", "covariates", "raw covariance"},
        {"unequal noise", "at sensors", "limits", "robust", "warp", "local", "raw covariance"},
        {"correlated", "stack", "limits", "raw covariance", "own correction"},
        {"correlated", "covariates", "warp"},
        {"correlated", "at sensors", "robust", "warp"},
    ],
}
CASES = [
    pytest.param(model, options, seed, id=f"{model.__name__}: {', '.join(sorted(options))}")
    for model, combinations in COMBINATIONS.items()
    for seed, options in enumerate(combinations)
]


@functools.cache
def shared_ensemble(stack, warp, unit, lengths, members):
    """Shared between the cases, so that each localization is learned once."""
    axes = [length * axis for length, axis in zip(lengths, AXES, strict=True)]
    u, v = (Ensemble.from_grid(unit * RUNS[list(members)] ** k, axes) for k in (1, 2))
    ensemble = Ensemble.stack({"u": u, "v": v}) if stack else u
    return ensemble.warp(0.0, power=0.5) if warp else ensemble


@dataclass(frozen=True)
class Task:
    """A problem, and the options under which it is solved."""

    model: type
    options: set
    x: np.ndarray  # (N, 3), with the variable's index for a stack
    y: np.ndarray  # (..., N)
    flags: np.ndarray  # (..., N)
    errors: np.ndarray  # (N, N)
    unit: float = 1.0
    lengths: tuple = (1.0, 1.0)
    members: tuple = tuple(range(8))  # the order of the runs

    @classmethod
    def draw(cls, model, options, seed):
        rng = np.random.default_rng(seed)
        truth = np.exp(smooth_runs(1, AXES, rng)[0] / 2)
        x = np.column_stack([rng.uniform(0.02, 0.98, (SENSORS, 2)), np.arange(SENSORS) % 2])
        y = RegularGridInterpolator(AXES, truth)(x[:, :2]) + 0.3 * np.sin(5 * x[:, 0])
        y = np.where(x[:, 2] * ("stack" in options), y**2, y)
        y[4] += 30 * ("robust" in options)
        flags = np.where(np.isin(np.arange(SENSORS), [2, 9]), -1, 0) * ("limits" in options)
        spread = rng.permutation(np.geomspace(1e-3, 0.2, SENSORS))
        errors = np.outer(spread, spread) * (0.6 * np.eye(SENSORS) + 0.4)
        return cls(model, options, x, y - 0.1 * flags, flags, errors)

    def rows(self, index):
        parts = {"x": self.x[index], "y": self.y[..., index], "flags": self.flags[..., index]}
        return replace(self, errors=self.errors[np.ix_(index, index)], **parts)

    def ensemble(self):
        stack, warp = "stack" in self.options, "warp" in self.options
        return shared_ensemble(stack, warp, self.unit, self.lengths, self.members)

    def fitted(self):
        errors = self.unit**2 * self.errors
        field = {"covariates": {"h": np.sin(5 * AXES[0])[:, None] + AXES[1]}}
        heights = np.sin(5 * self.x[:, 0]) + self.x[:, 1] + 0.3 * np.sin(90 * self.x[:, 1])
        keywords = {
            "exact": {"noise": 0.0},
            "unequal noise": {"noise": errors.diagonal()},
            "correlated": {"noise_covariance": errors},
            "limits": {"censored": self.flags},
            "robust": {"robust": True},
            "paper": {"paper": True},
            "covariates": field,
            "at sensors": field | {"sensor_covariates": {"h": heights}},
            "local": {"solver": "local"},
            "raw covariance": {"localization": None},
            "own correction": {"correction": MaternKernel(batch_shape=self.y.shape[:-1])},
        }
        chosen = {k: v for name in self.options for k, v in keywords.get(name, {}).items()}
        x = (self.x * [*self.lengths, 1])[:, : 2 + ("stack" in self.options)]
        data = x, self.unit * self.y, self.ensemble()
        return self.model(*data, batch_shape=self.y.shape[:-1], **chosen).fit()

    def result(self, model=None):
        """The field's mean and spread, and the readings' z-scores."""
        model = model or self.fitted()
        found = model.predict()
        z = numpy(cross_validate(model).z_scores)
        return numpy(found.mean) / self.unit, numpy(found.stddev) / self.unit, z


def assert_same(found, expected, why, tolerance):
    """To a share of the error bars."""
    (mean, stddev, z), allowed = expected, tolerance * (expected[1] + expected[1].mean())
    assert (abs(found[0] - mean) <= allowed + 1e-9).all(), f"the mean depends on {why}"
    assert (abs(found[1] - stddev) <= allowed + 1e-9).all(), f"the spread depends on {why}"
    assert_allclose(found[2], z, rtol=10 * tolerance, atol=10 * tolerance, err_msg=why)


@pytest.mark.parametrize("model", OPTIONS)
def test_every_option_is_tried_with_and_without_every_other(model):
    assert set().union(*COMBINATIONS[model]) == set(OPTIONS[model])
    for first, second in itertools.permutations(OPTIONS[model], 2):
        found = {second in options for options in COMBINATIONS[model] if first in options}
        exclusive = any({first, second} <= group for group in EXCLUSIVE)
        assert found == {False, not exclusive}, f"{first}, with and without {second}"


@pytest.mark.slow
@pytest.mark.parametrize(("model", "options", "seed"), CASES)
def test_a_result_depends_on_the_problem_alone(model, options, seed, tmp_path):
    task, rng = Task.draw(model, options, seed), np.random.default_rng(seed)
    fitted = task.fitted()
    expected = task.result(fitted)
    tolerance = 1e-5 if model is PhIKGP else 1e-2

    order = rng.permutation(SENSORS)
    index = np.r_[order, rng.integers(SENSORS, size=20)]
    longer = task.rows(index)
    longer.y[SENSORS:], longer.x[SENSORS:, :2] = np.nan, rng.uniform(size=(20, 2))
    longer.errors[np.diag_indices(len(index))] *= np.where(np.isnan(longer.y), 1e3, 1)
    *found, longer_z = longer.result()
    found.append(longer_z[order.argsort()])
    assert_same(found, expected, "the readings' order or missing ones", tolerance)

    other = np.where(np.arange(SENSORS) % 5 == 1, np.nan, 1.5 * np.roll(task.y, 6))
    batch = replace(task, y=np.stack([other, task.y]), flags=np.stack([0 * task.flags, task.flags]))
    scaled = replace(batch, unit=1e-7, lengths=(3e4, 1e-3), members=(5, 2, 7, 0, 6, 3, 1, 4))
    found = [part[1] for part in scaled.result()]
    assert_same(found, expected, "its batch, the units or the members' order", tolerance)

    fitted.save(tmp_path / "model")
    extra = {"correction": MaternKernel()} if "own correction" in options else {}
    assert_same(task.result(model.load(tmp_path / "model", **extra)), expected, "saving", 1e-9)
