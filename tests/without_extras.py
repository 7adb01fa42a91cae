"""A plug-in for pytest that skips each test, or file, that needs a package which is missing.

`benchmarks/device.py` asks for it. Otherwise a missing package is an error, so CI skips nothing.
"""

import re

import pytest


@pytest.hookimpl(hookwrapper=True)
def pytest_make_collect_report():
    _skip((yield).get_result())


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport():
    _skip((yield).get_result())


def _skip(report):
    missing = report.failed and re.search(r"No module named '(\w+)", report.longreprtext)
    if missing and missing[1] != "gpytorch_phik":
        report.outcome, report.longrepr = "skipped", ("tests", 0, f"needs {missing[1]}")
