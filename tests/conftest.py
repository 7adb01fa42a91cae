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
        pytest.skip("No device is simulated beside a GPU, or with this version of torch.")
    with simulated_device.simulation() as device:
        yield device


@pytest.fixture
def second(request):
    """CUDA, or without it the simulated device."""
    if torch.cuda.is_available():
        return torch.device("cuda", 0)
    return request.getfixturevalue("simulated")


@pytest.fixture(params=["cpu", pytest.param("second", marks=pytest.mark.second_device)])
def device(request):
    """The CPU, and then the `second` device."""
    return torch.device("cpu") if request.param == "cpu" else request.getfixturevalue("second")


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)
