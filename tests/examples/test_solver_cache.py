import importlib
import sys

import numpy as np
import pytest

from solvers import cache

CALLS = []
INTERRUPT = set()


def simulate(seed, scale=1.0):
    if seed in INTERRUPT:
        INTERRUPT.remove(seed)
        raise KeyboardInterrupt
    CALLS.append(seed)
    return scale * np.random.default_rng(seed).random(500)


@pytest.fixture
def run(tmp_path):
    CALLS.clear()
    return lambda *runs: cache.run_all(simulate, runs, name="toy", folder=tmp_path)


def test_an_interrupted_batch_resumes_where_it_stopped(run):
    INTERRUPT.add(2)
    with pytest.raises(KeyboardInterrupt):
        run((0,), (1,), (2,))
    results = run((0,), (np.int64(1),), (2,))
    assert CALLS == [0, 1, 2]
    np.testing.assert_array_equal(results, [simulate(seed) for seed in range(3)])


def test_the_smallest_change_of_a_parameter_runs_again(run):
    run((0, 1.0), (0, 1.0), (0, np.nextafter(1.0, 2.0)))
    assert CALLS == [0, 0]


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-99], lambda b: b[:999] + bytes(8) + b[1007:]]
)
def test_a_corrupt_file_is_recomputed_once(run, tmp_path, damage):
    expected = run((0,))
    (path,) = (tmp_path / "toy").iterdir()
    path.write_bytes(damage(path.read_bytes()))
    np.testing.assert_array_equal(run((0,), (0,))[:1], expected)
    assert CALLS == [0, 0]


def test_edited_code_runs_again_and_edited_prose_does_not(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    results = []
    for body in ["return [1]", '"""Prose."""\n    return [1]  # more', "return [22]"]:
        (tmp_path / "toy_solver.py").write_text(f"def solve():\n    {body}\n")
        importlib.invalidate_caches()
        solve = importlib.import_module("toy_solver").solve
        results.append(cache.run_all(solve, [()], name="toy", folder=tmp_path).item())
        del sys.modules["toy_solver"]
    assert results == [1, 1, 22]
    assert len(list((tmp_path / "toy").iterdir())) == 2


def test_arguments_without_a_faithful_key_are_refused(run):
    with pytest.raises(TypeError, match="ndarray"):
        run((0, np.ones(500)))
