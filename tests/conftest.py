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


@pytest.hookimpl(hookwrapper=True)
def pytest_pycollect_makeitem():
    """A GPU repeats every case of a test. The slow simulation repeats those that `twins` names."""
    outcome = yield
    cases = outcome.get_result()
    if torch.cuda.is_available() or not (cases and isinstance(cases, list)):
        return
    wanted = [mark.kwargs for mark in cases[0].iter_markers("twins")]
    if wanted or cases[0].get_closest_marker("no_twins"):
        twins = [case for case in cases if _has(case, {"device": "second"})]
        for values in wanted:
            assert any(_has(twin, values) for twin in twins), f"No twin has {values}."
        spare = [twin for twin in twins if not any(_has(twin, values) for values in wanted)]
        outcome.force_result([case for case in cases if case not in spare])


def _has(case, values):
    return all(case.callspec.params[name] == value for name, value in values.items())


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)
