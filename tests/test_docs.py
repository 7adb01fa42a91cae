"""The manual's code runs, from the checkout and from an installed copy."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import gpytorch_phik
from scripts import run_script

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M))


def run(*command, folder, **environment):
    result = subprocess.run(
        command, cwd=folder, env=os.environ | environment, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def script_of(page, folder, last_line):
    script = folder / "page.py"
    guard = "import warnings, gpytorch_phik\n"
    guard += "warnings.simplefilter('error', gpytorch_phik.PhIKWarning)\n"
    guard += "warnings.filterwarnings('error', 'Negative variance')\n"
    script.write_text(guard + code_of(page) + last_line, "utf-8")
    return script


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(code_of, PAGES[1:])), ids=lambda page: page.name)
def test_a_pages_code_runs_without_a_warning_of_ours(page, tmp_path):
    """The README runs from the installed copies."""
    result = run_script(script_of(page, tmp_path, "\nprint('reached the end')"), tmp_path)
    assert result.returncode == 0, result.stdout + result.stderr
    assert result.stdout.endswith("reached the end\n")


def test_the_readmes_links_lead_somewhere():
    """`make docs` checks those of the other pages."""
    for name, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)", PAGES[0].read_text("utf-8")):
        assert (ROOT / name).exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", (ROOT / name).read_text("utf-8"), re.M)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_every_page_and_every_exported_name_is_listed():
    readme, api = (page.read_text("utf-8") for page in (PAGES[0], ROOT / "docs" / "api.md"))
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []
    assert [name for name in gpytorch_phik.__all__ if f"(api/{name}.md)" not in api] == []


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_the_readme_outside_the_checkout(source, tmp_path):
    pip, target = (sys.executable, "-m", "pip"), tmp_path / "site"
    if source == "git":
        if not (ROOT / ".git").exists():
            pytest.skip("not a git checkout")
        what = f"git+{ROOT.as_uri()}"
    else:
        ignored = shutil.ignore_patterns(".*", "output", "build", "site", "*.egg-info")
        shutil.copytree(ROOT, tmp_path / "source", ignore=ignored)
        run(*pip, "wheel", "--no-deps", "./source", folder=tmp_path)
        what = str(next(tmp_path.glob("*.whl")))
    run(
        *pip, "install", "--no-deps", "--no-compile", "--target", str(target), what, folder=tmp_path
    )
    script = script_of(PAGES[0], tmp_path, "\nprint(gpytorch_phik.__file__)")
    assert str(target) in run(sys.executable, script, folder=tmp_path, PYTHONPATH=str(target))
    assert (target / "gpytorch_phik" / "py.typed").exists()
