"""The benchmarks of batches: their results agree, and a GPU would launch few operations."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from gpytorch_phik import select_sensors
from gpytorch_phik._limits import LIMIT_VARIABLE, per_block
from scripts import run_script
from simulated_device import counting_operations, counting_waits

BENCHMARKS = Path(__file__).parents[1] / "benchmarks"
pytestmark = pytest.mark.slow


@pytest.fixture
def batches(monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    import batches

    return batches


def unlearned(priors, batches):
    """With the localization's starting values, since learning it takes seconds."""
    priors.localized = batches.LocalizedEnsembleKernel(priors.single)
    priors.localized.fitted = True
    return priors


@pytest.mark.no_twins
def test_an_own_gp_the_ready_made_model_and_plain_torch_agree(batches, device):
    priors = unlearned(batches.Priors(device, (16, 8), members=40), batches)
    for name in batches.KERNELS:
        for layout in batches.LAYOUTS:
            case = batches.Case(priors, name, layout, 3)
            for other in (case.ready_made, case.plain):
                assert case.distance(case.own(), other()) < batches.ALLOWED, (name, layout)


@pytest.mark.second_device
def test_a_batch_at_the_papers_size_takes_few_operations_and_waits(batches, simulated):
    priors = unlearned(batches.Priors(simulated), batches)

    def launched(work):
        with counting_operations() as operations:
            work()
        return operations

    for name, most in (("Empirical", 1000), ("MLMC", 1000), ("Localized hybrid", 2500)):
        batches.Case(priors, name, "expanded", 1).own()  # fills the ensemble's caches
        for layout, batch in (("expanded", 1), ("repeated", 256)):
            assert len(launched(batches.Case(priors, name, layout, batch).own)) <= most
        if name != "MLMC":
            case = batches.Case(priors, name, "10% gaps", 256)
            assert max(len(launched(case.own)), len(launched(case.ready_made))) <= most
    assert "_linalg_svd" not in launched(batches.Case(priors, "Empirical", "own noise", 4).own)
    counts = []
    for sensors in (5, 10):
        with counting_waits() as waits:
            select_sensors(priors.single, sensors)
        counts.append(len(waits))
    assert counts[1] - counts[0] <= 5 and counts[1] <= 30


def test_a_block_on_a_gpu_is_a_share_of_its_memory_or_of_the_limit(monkeypatch):
    class Card:
        total_memory = 4 * 2**30

    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda device: Card)
    gpu, cpu = torch.device("cuda"), torch.device("cpu")
    assert (8 * per_block(1, gpu), 8 * per_block(1, cpu)) == (2**27, 2**23)
    monkeypatch.setenv(LIMIT_VARIABLE, "1")
    assert (8 * per_block(1, gpu), per_block(2**40, gpu)) == (2**25, 1)


# Python runs this at each start, if it is a sitecustomize.py on its path.
HIDING_THE_EXTRAS = """
from importlib.machinery import PathFinder
hidden = "tqdm xarray pandas meshio dask matplotlib hypothesis botorch pyro cftime netCDF4".split()
find = PathFinder.find_spec
PathFinder.find_spec = classmethod(lambda _, name, *a: None if name in hidden else find(name, *a))
"""


def test_the_device_command_says_when_there_is_no_gpu(tmp_path):
    result = run_script(BENCHMARKS / "device.py", tmp_path, CUDA_VISIBLE_DEVICES="")
    assert result.returncode == 1 and result.stderr.startswith("No GPU, so nothing was run")


def test_the_device_command_runs_tests_without_any_extra(tmp_path):
    one = "-k test_a_network_on_the_device_takes"
    (tmp_path / "sitecustomize.py").write_text(HIDING_THE_EXTRAS)
    environment = os.environ | {"PYTEST_ADDOPTS": one, "PYTHONPATH": str(tmp_path)}
    command = [sys.executable, str(BENCHMARKS / "device.py"), "cpu", "--only", "tests"]
    result = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert result.returncode == 0 and not result.stderr, result.stdout + result.stderr
    assert "needs xarray" in result.stdout and "All passed" in result.stdout
