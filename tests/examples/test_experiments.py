"""The paper's experiments, run as a user would, with --quick and an empty cache."""

import json
import re
import sys
from pathlib import Path

import numpy as np
import pytest

import comparison
from gpytorch_phik import Ensemble, PhIKGP
from scripts import run_script
from solvers.kriging import OrdinaryKriging

EXAMPLES = Path(__file__).parents[2] / "examples"


def run(script, folder, *options):
    done = run_script(EXAMPLES / f"{script}.py", folder, "--quick", *options)
    assert done.returncode == 0, done.stderr
    assert "Warning" not in done.stderr
    return done.stdout


def medians(path):
    scores = json.loads(path.read_text())
    return lambda label, count, name="error": np.median(scores[label][str(count)][name])


def check_figures(folder, names):
    assert {path.stem for path in folder.glob("*.png")} == names
    for name in names:
        assert comparison.plt.imread(folder / f"{name}.png").std() > 0.05


@pytest.mark.slow
def test_branin_physics_beats_kriging_and_only_the_hybrid_covers(tmp_path):
    printed = run("branin", tmp_path)
    score = medians(tmp_path / "output" / "branin.json")
    assert score("Mean alone", 0) == pytest.approx(0.18, abs=0.015)
    assert score("Hybrid", 8) < score("PhIK", 8) < score("Mean alone", 0) < score("Kriging", 8)
    assert score("PhIK", 10) < score("PhIK", 8) < score("PhIK, token jitter", 8)
    assert score("PhIK", 8, "coverage") < 0.3 < 0.8 < score("Hybrid", 8, "coverage")
    assert re.search(r"\| Mean alone +\| 0 +\| 18 ", printed)
    assert re.search(r"PhIKWarning \(PhIK: 2 of 2.*contradict the prior", printed)
    check_figures(tmp_path / "output", {"branin_errors", "branin_8_sensors"})


@pytest.mark.slow
def test_heat_phik_is_far_better_than_kriging_and_keeps_the_inner_sphere(tmp_path):
    printed = run("heat_sphere", tmp_path, "--output", "a/b", "--layouts", "1")
    folder = tmp_path / "a" / "b"
    for name in ("heat.json", "heat_layouts.json"):
        score = medians(folder / name)
        assert score("PhIK", 6) < 0.03 < 0.25 < score("Mean alone", 0)
        assert all(score(label, 6) > 10 * score("PhIK", 6) for label in comparison.KRIGING)
        assert score("PhIK", 8, "boundary") == 0 < score("Hybrid", 8, "boundary")
    assert "810 unknowns" in printed and "over 1 layouts" in printed
    assert len(list((folder / "cache").rglob("*.npz"))) == 21
    assert not (tmp_path / "output").exists()
    check_figures(folder, {"heat_errors", "heat_6_sensors"})


@pytest.mark.slow
def test_transport_coarse_runs_make_up_for_few_fine_ones(tmp_path):
    printed = run("solute_transport", tmp_path)
    folder = tmp_path / "output"
    score, sweep = medians(folder / "transport.json"), medians(folder / "transport_sweep.json")
    assert score("PhIK", 17) < score("PhIK", 15) < score("Mean alone", 0) < score("Kriging", 15)
    assert score("PhIK", 15) < 0.8 * score("PhIK, 3 fine alone", 15)
    for control in ("PhIK, regression", "PhIK, 40 coarse alone"):
        assert score(control, 15) == pytest.approx(score("PhIK", 15), rel=0.2)
    assert sweep("Multilevel, 3", 15) == pytest.approx(score("PhIK", 15))
    assert score("PhIK", 15, "boundary / peak") < 1e-3
    assert "|C| <= 0.0e+00, kept: True" in printed
    assert re.search(r"a fine run costs \d+ coarse ones", printed)
    check_figures(folder, {"transport_errors", "transport_15_sensors", "transport_sweep"})


def test_scores_follow_their_definitions():
    rng = np.random.default_rng(0)
    x, runs, truth = np.arange(30.0), rng.normal(size=(40, 30)), rng.normal(size=30)
    truth[4], region = 9.0, x < 10
    cases = [comparison.Case(truth, np.array([20]))]
    study = comparison.Comparison(Ensemble.from_grid(runs, [x]), cases, region=region, boundary=[0])
    study.prior("prior")
    error = np.abs(runs.mean(0) - truth)
    expected = {
        "error": [np.sqrt((error**2).sum() / (truth**2).sum())],
        "coverage": [(error < 1.96 * runs.std(0, ddof=1))[:10].mean()],
        "boundary": [abs(runs[:, 0].mean())],
        "boundary / peak": [abs(runs[:, 0].mean()) / 9],
    }
    for name, value in expected.items():
        assert study.scores["prior"][0][name] == pytest.approx(value)
    study.model("exact", PhIKGP, 29, noise=0.0)
    assert study.scores["exact"][30]["error"][0] < 1e-8  # every node was read, and read rightly


def test_isotropic_kriging_does_not_depend_on_the_axes_direction():
    x = np.random.default_rng(0).uniform(size=(20, 2)) * [3, 1]
    y, turn = np.sin(3 * x[:, 0]) + np.cos(5 * x[:, 1]), np.array([[0.6, 0.8], [-0.8, 0.6]])
    plain, turned = (OrdinaryKriging(x @ r, y, isotropic=True) for r in (np.eye(2), turn))
    assert plain.lengths[0] == plain.lengths[1] == pytest.approx(turned.lengths[0], rel=1e-3)
    np.testing.assert_allclose(plain.predict(x + 0.1), turned.predict((x + 0.1) @ turn), atol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--layouts", "0"], "whole number of 1 or more, got 0"),
        (["--added", "2.5"], "whole number of 0 or more, got 2.5"),
        (["--output", __file__], "--output must be a folder"),
    ],
)
def test_bad_options_are_refused(options, message, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["experiment", *options])
    with pytest.raises(SystemExit):
        comparison.parse(comparison.parser("", "layouts", 20, 16))
    assert message in capsys.readouterr().err
