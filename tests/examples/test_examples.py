"""The short examples run, and show what they set out to show."""

import re
from pathlib import Path

import pytest
import torch

from scripts import run_script

pytestmark = pytest.mark.slow

EXAMPLES = Path(__file__).parents[2] / "examples"


def run(script, folder, *arguments):
    result = run_script(EXAMPLES / script, folder, *arguments)
    assert result.returncode == 0, result.stderr
    return result.stdout


def numbers(pattern, text):
    return [float(number) for number in re.findall(pattern, text)]


def test_the_demo_beats_the_ensemble_mean_and_saves_its_figure(tmp_path):
    printed = run("demo.py", tmp_path)
    prior, posterior = numbers(r"([\d.]+) K", printed)
    assert posterior < prior / 2
    assert 85 < numbers(r"cover ([\d.]+)%", printed)[0] < 99
    assert (tmp_path / "output" / "demo.png").stat().st_size > 10_000


def test_the_network_of_buoys_gives_a_regional_mean_within_its_error_bars(tmp_path):
    error, stddev = numbers(r"([\d.]+) K", run("station_network.py", tmp_path))
    assert error < 2 * stddev < 0.5
    assert (tmp_path / "output" / "station_network.png").exists()


def test_the_multilevel_ensemble_beats_each_of_its_levels(tmp_path):
    fine, coarse, multilevel = numbers(r"([\d.]+)%", run("multilevel_wells.py", tmp_path))
    assert multilevel < min(fine, coarse)


def test_a_network_helps_only_if_it_is_trained_through_the_kernel(tmp_path):
    none, least_squares, kernel = numbers(r"([\d.]+) off", run("learned_bias.py", tmp_path))
    assert kernel < none < least_squares


def test_the_sensors_history_halves_the_error(tmp_path):
    snapshot, history = numbers(r"(\d+)% off", run("sensor_history.py", tmp_path))
    assert history < snapshot / 2


def test_the_emulator_beats_a_straight_line_both_ways(tmp_path):
    river, place, *nonlinear = numbers(r"([\d.]+)(?:%| km) off", run("emulator.py", tmp_path))
    assert nonlinear[0] < river / 5 and nonlinear[1] < place / 2


def test_batched_prediction_rebuilds_a_record_on_the_device(tmp_path):
    device = "cuda" if torch.cuda.is_available() else "cpu"
    printed = run("batched_prediction.py", tmp_path, "--device", device)
    prior, posterior = numbers(r"([\d.]+) K", printed)
    assert f"(240, 1813) on {device}" in printed and posterior < prior / 4
    assert 90 < numbers(r"cover ([\d.]+)%", printed)[0] < 98
