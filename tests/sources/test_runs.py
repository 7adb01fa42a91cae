"""Member m is one run in every variable and on both sides of a pair, and odd runs are named."""

import numpy as np
import pytest
import torch
import xarray as xr
from numpy.testing import assert_allclose

from gpytorch_phik import Ensemble, MultilevelEnsemble, PhIKGP, PhIKWarning

pytestmark = pytest.mark.filterwarnings("ignore:nan='drop' kept", "ignore:Of the runs")

X = np.linspace(0, 1, 41)
K = np.arange(1, 6)[:, None]
DRAWS = np.random.default_rng(0).normal(size=(12, 5))
A, B = DRAWS @ (np.sin(np.pi * K * X) / K), 5 + DRAWS @ (np.cos(np.pi * K * X) / K)


def grid(values, *failed, step=1):
    values = values[:, ::step].copy()
    values[list(failed), 3] = np.nan
    return Ensemble.from_grid(values, [X[::step]], nan="drop")


def labelled(values, labels):
    return xr.DataArray(values, {"member": labels, "x": X}, ("member", "x"))


def assert_runs(ensemble, values):
    """The ensemble has the mean and the covariance of `values` (M, P)."""
    features = ensemble.features(ensemble.nodes)
    assert ensemble.num_members == len(values)
    assert_allclose(ensemble.mean().flatten(), values.mean(0), atol=1e-12)
    assert_allclose(features @ features.T, np.cov(values.T), atol=1e-12)


@pytest.mark.parametrize(("first", "second"), [([2], [9]), ([2], []), ([], [0, 11]), ([1, 2], [2])])
def test_a_stack_keeps_the_runs_that_every_variable_has(first, second, tmp_path):
    grid(A, *first).save(tmp_path / "a")
    kept = np.delete(np.hstack([A, B]), first + second, 0)
    with pytest.warns(PhIKWarning, match=f"the {len(kept)} that are in all"):
        stack = Ensemble.stack({"a": Ensemble.load(tmp_path / "a"), "b": grid(B, *second)})
    assert_runs(stack, kept)
    assert f"dropped={12 - len(kept)}" in repr(stack)


def test_functionals_and_functions_follow_the_runs():
    points, draws = torch.as_tensor(X), torch.as_tensor(DRAWS[:, 0])
    parts = {"a": grid(A, 2), "sum": grid(B, 7).functional(np.ones(41))}
    parts["f"] = Ensemble.from_function(lambda x: x * draws, points=points)
    every = np.column_stack([A, B.sum(1), np.outer(draws, X)])
    assert_runs(Ensemble.stack(parts), np.delete(every, [2, 7], 0))


@pytest.mark.parametrize(
    "labels",
    [np.arange(12) * 3, [f"r{m}" for m in range(12)], xr.date_range("2020", periods=12)],
    ids=["numbers", "names", "dates"],
)
def test_labelled_runs_are_matched_whatever_their_order(labels):
    a, b = labelled(A, labels).drop_isel(member=4), labelled(B, labels)[:0:-1]
    stack = Ensemble.stack({"a": Ensemble.from_xarray(a), "b": Ensemble.from_xarray(b)})
    assert_runs(stack, np.delete(np.hstack([A, B]), [0, 4], 0))


@pytest.mark.parametrize(
    "read",
    [
        lambda runs: Ensemble.from_grid(runs, [X]),
        lambda runs: Ensemble.from_points(runs.to_pandas(), X),
        lambda runs: Ensemble.from_xarray(
            runs.assign_coords(run=runs.member, model=0 * runs.member).drop_vars("member")
        ),
    ],
)
def test_labels_count_wherever_the_container_has_them(read):
    a, b = labelled(A, np.arange(12)), labelled(B, np.arange(12))[::-1]
    assert_runs(Ensemble.stack({"a": read(a), "b": read(b)}), np.hstack([A, B]))


def test_runs_along_two_dimensions_are_matched_in_either_order():
    coords = {"model": list("abc"), "run": [1, 2, 3, 4], "x": X}
    a, b = (xr.DataArray(values.reshape(3, 4, -1), coords) for values in (A, B))
    parts = Ensemble.from_xarray(a, ["model", "run"]), Ensemble.from_xarray(b, ["run", "model"])
    assert_runs(Ensemble.stack(dict(zip("ab", parts, strict=True))), np.hstack([A, B]))


def test_pairs_and_stacks_of_levels_keep_their_common_runs():
    def levels(values, base, fine, coarse):
        pair = grid(values, *fine), grid(0.9 * values, *coarse, step=2)
        return MultilevelEnsemble(grid(0.9 * values, *base, step=2), [pair])

    found = Ensemble.stack({"a": levels(A, [0], [2], [5]), "b": levels(B, [], [], [7])})
    gone = [0], [2, 5, 7], [2, 5, 7]
    expected = Ensemble.stack({"a": levels(A, *gone), "b": levels(B, *gone)})
    assert found.num_members == 11 + 9
    assert_allclose(found.features(found.nodes), expected.features(found.nodes), atol=1e-12)
    assert_allclose(found.mean(), expected.mean(), atol=1e-12)


def test_runs_that_cannot_be_matched_are_refused():
    a, reversed_ = (Ensemble.from_xarray(labelled(A, np.arange(12))[::step]) for step in (1, -1))
    for parts, message in [
        ({"a": a, "b": Ensemble.from_xarray(labelled(B, range(20, 32)))}, "no label in common"),
        ({"a": a, "b": reversed_, "c": grid(B)}, "those of c have no labels"),
        ({"a": grid(A, 1, 2), "b": grid(B[1:], 5)}, "10 of 12 in a, 10 of 11 in b"),
        ({"a": grid(A, *range(6)), "b": grid(B, *range(7, 12))}, "only 1 are in all"),
        ({"a": grid(A, 1).truncate(rank=2), "b": grid(B, 2)}, "Stack the variables first"),
    ]:
        with pytest.raises(ValueError, match=message):
            Ensemble.stack(parts)
    given_without = Ensemble.stack({"a": grid(A, 0), "b": grid(B[1:])})
    assert_runs(given_without, np.hstack([A, B])[1:])


AXES = [np.linspace(0, 1, 60), np.linspace(0, 1, 50)]


def weather(rng, members):
    shapes = [np.cos(np.pi * K * axis) / K for axis in AXES]
    return 288 + shapes[0].T @ rng.normal(size=(members, 5, 5)) @ shapes[1]


def rain(rng, members):
    wet = np.maximum(weather(rng, members) - 289, 0) ** 3
    return wet * rng.lognormal(0, 1, wet.shape) * rng.lognormal(0, 1, (members, 1, 1))


def plumes(rng, members):
    centre, width = rng.uniform(size=(2, members, 1, 1)), rng.uniform(0.02, 0.1, (members, 1, 1))
    squared = (AXES[0][:, None] - centre[0]) ** 2 + (AXES[1] - centre[1]) ** 2
    return rng.lognormal(0, 1.5, (members, 1, 1)) * np.exp(-squared / width**2)


def one_parameter(rng, members):
    return rng.normal(size=(members, 1, 1)) * weather(rng, 1)


@pytest.mark.parametrize("members", [3, 5, 14, 60])
@pytest.mark.parametrize("kind", [weather, rain, plumes, one_parameter])
def test_sound_runs_raise_no_alarm_however_heavy_their_tails(kind, members):
    rng = np.random.default_rng(members)
    for sign in (1, -1) * 10:
        values = sign * kind(rng, members)
        values[0, 0, 0] += 1e-3  # some run always differs from the others
        assert Ensemble.from_grid(values, AXES).num_members == members


@pytest.mark.parametrize("fill", [-999, 1e20, -9.99e33])
@pytest.mark.parametrize("kind", [weather, plumes])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_one_bad_cell_is_named(kind, fill, dtype):
    values = kind(np.random.default_rng(0), 30).astype(dtype)
    values[:, :3], values[2, 9, 9], values[7, 41, 13] = np.nan, np.nan, fill
    named = pytest.raises(ValueError, match=r"Run 7 .*at node 2063 \(index \(41, 13\)\)")
    with pytest.warns(PhIKWarning, match="kept 29 of 30"), named:
        Ensemble.from_grid(values, AXES, nan="drop")


@pytest.mark.parametrize(
    ("runs", "spoil"),
    [([4], lambda v: 0), ([4], lambda v: 288 + 100 * (v - 288)), ([4, 9, 11], lambda v: -5000)],
)
def test_diverged_runs_are_named(runs, spoil):
    scenarios = np.stack([weather(np.random.default_rng(seed), 20) for seed in (0, 1)])
    scenarios[1, runs] = spoil(scenarios[1, runs])
    with pytest.raises(
        ValueError, match=r"Run \d+ of scenario \(1,\).*accept='extremes'"
    ) as caught:
        Ensemble.from_grid(scenarios, AXES)
    assert all(str(run) in str(caught.value) for run in runs)
    kept = Ensemble.from_grid(scenarios, AXES, accept="extremes")
    np.testing.assert_allclose(kept.mean(), scenarios.mean(1))


@pytest.mark.parametrize(("kind", "fill"), [(weather, -999), (weather, 1e20), (plumes, -9999)])
@pytest.mark.parametrize("count", [10, 20])
def test_a_customary_fill_value_is_named_in_any_number_of_runs(kind, fill, count):
    rng = np.random.default_rng(0)
    values = kind(rng, 20).astype("f4")
    values[(np.arange(count), *rng.integers(50, size=(2, count)))] = fill
    with pytest.raises(ValueError, match="seems to mark a missing"):
        Ensemble.from_grid(values, AXES)


def test_a_bad_cell_in_a_dask_array_is_named_when_it_would_set_the_noise():
    values = np.random.default_rng(0).normal(size=(10, 120, 100))
    values[3, 77, 5] = -9999
    array = xr.DataArray(values, {"member": list("abcdefghij")}, ("member", "i", "j"))
    with pytest.raises(ValueError, match=r"Run 3 \(d\) .*index \(77, 5\)"):
        PhIKGP([[1.0, 1.0]], [0.0], Ensemble.from_xarray(array.chunk(i=40))).predict()
