import os

import pytest
import torch

import simulated_device

os.environ.setdefault("MPLBACKEND", "Agg")
torch.set_num_threads(1)  # the problems are small, and test processes run side by side


@pytest.fixture
def simulated():
    """The device of `simulated_device.py`."""
    if not simulated_device.AVAILABLE:
        pytest.skip("This version of torch cannot simulate a device.")
    with simulated_device.simulation() as device:
        yield device


@pytest.fixture(params=["cpu", pytest.param("second", marks=pytest.mark.second_device)])
def device(request):
    """The CPU, and then CUDA, or without it the simulated device."""
    if request.param == "cpu":
        return torch.device("cpu")
    if torch.cuda.is_available():
        return torch.device("cuda", 0)
    return request.getfixturevalue("simulated")


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)
