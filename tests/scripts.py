"""Running a script in a process of its own, without the seconds that importing torch takes.

Each process is a fork of one server, which has made the slow imports and done nothing else. A test
of what is imported, or of where it comes from, needs `subprocess` instead.
"""

import multiprocessing
import os
import runpy
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

ROOT = Path(__file__).parents[1]
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1")
# torch's optimisers import its compiler.
SLOW_IMPORTS = ["gpytorch_phik", "torch._dynamo", "matplotlib.pyplot", "xarray", "pytest"]

if "forkserver" in multiprocessing.get_all_start_methods():
    CONTEXT = multiprocessing.get_context("forkserver")
    CONTEXT.set_forkserver_preload(SLOW_IMPORTS)
else:
    CONTEXT = multiprocessing.get_context("spawn")


def run_script(script, folder, *arguments, **environment):
    """As `subprocess.run` of `python script *arguments` in `folder`, with the output as text."""
    command = [str(script), *arguments]
    with tempfile.TemporaryDirectory() as scratch:
        logs = [Path(scratch, name) for name in ("stdout", "stderr")]
        process = CONTEXT.Process(target=_run, args=(command, folder, environment, logs))
        with mock.patch.dict(os.environ, ONE_THREAD):  # for the server, if it starts now
            process.start()
        process.join()
        printed = [log.read_text("utf-8") for log in logs]
    return subprocess.CompletedProcess(command, process.exitcode, *printed)


def _run(command, folder, environment, logs):
    for stream, log in zip((sys.stdout, sys.stderr), logs, strict=True):
        stream.reconfigure(encoding="utf-8")
        os.dup2(os.open(log, os.O_WRONLY | os.O_CREAT), stream.fileno())
    os.chdir(folder)
    os.environ.update(environment)
    # What pytest added to the path is not on a user's.
    added = ROOT / "tests", ROOT / "examples"
    users = [entry for entry in sys.path if not any(map(Path(entry).is_relative_to, added))]
    sys.argv, sys.path = command, [str(Path(command[0]).parent), *users]
    runpy.run_path(command[0], run_name="__main__")
