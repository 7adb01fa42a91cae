"""The benchmark on real stations needs no files to start, and its scores are right."""

import importlib
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm


@pytest.fixture
def benchmark(monkeypatch):
    for name in ("gridpp", "rdata", "tifffile"):
        pytest.importorskip(name)
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    return importlib.import_module("stations")


def test_without_the_files_it_says_where_to_get_them(benchmark, monkeypatch, tmp_path, capsys):
    monkeypatch.setattr("sys.argv", ["stations.py", str(tmp_path)])
    benchmark.main()
    printed = capsys.readouterr().out
    assert printed.count("skipped") == len(benchmark.CASES)
    assert "github.com/cran/ensembleBMA" in printed


@pytest.mark.parametrize("task", ["new", "gaps"])
def test_each_reading_is_hidden_once_and_scored_as_the_closed_forms_say(benchmark, task):
    y, hidden = np.random.default_rng(0).normal(size=(8, 12)), []

    def standard_normal(network, seen, levels):
        hidden.append(np.isnan(seen))
        return 0 * y, norm.ppf(levels)[:, None, None] + 0 * y

    network = benchmark.Network(None, y, None, None, None)
    crps, squares, inside = benchmark.losses(network, standard_normal, task)
    assert (sum(hidden) == 1).all()
    assert hidden[0].all(0).any() == (task == "new")
    exact = y * (2 * norm.cdf(y) - 1) + 2 * norm.pdf(y) - np.pi**-0.5
    np.testing.assert_allclose(crps, exact, atol=2e-3)
    np.testing.assert_allclose(squares, y**2)
    np.testing.assert_array_equal(inside, np.abs(y) < 1.96)


def test_the_rivals_in_time_fill_a_record_with_honest_error_bars(benchmark):
    pytest.importorskip("statsmodels")
    rivals, rng = importlib.import_module("in_time_rivals"), np.random.default_rng(0)
    y = rng.normal(size=(400, 1)) + 0.3 * rng.normal(size=(400, 6))
    for t in range(1, 400):
        y[t] += 0.95 * y[t - 1]
    hidden, errors = rng.random(y.shape) < 0.1, []
    for rival in (rivals.interpolation, rivals.regression, rivals.kalman_smoother):
        mean, stddev = (part[hidden] for part in rival(np.where(hidden, np.nan, y)))
        assert 0.7 < np.std((mean - y[hidden]) / stddev) < 1.3
        errors.append(np.std(mean - y[hidden]))
    assert errors[2] < 0.6 * min(errors[:2])
