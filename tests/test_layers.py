"""No layer uses another's underscore names. import-linter checks the direction of imports."""

import ast
import re
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "gpytorch_phik"
TORCHS = {
    "_apply",
    "_base",
    "_load_from_state_dict",
    "_replace",
}  # or NamedTuple's: they are not ours
LOADERS = "state_dict|read_archive|restore|record|code|saved_powers|rewarped"  # and their savers
# These subclass another layer's classes, and so use their protected names.
SUBCLASSES_OF = dict.fromkeys(["kernels", "means.py", "likelihoods.py"], "plugin")


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in TORCHS


def defined(node):
    if isinstance(node, ast.FunctionDef | ast.ClassDef):
        return [node.name]
    if isinstance(node, ast.Name | ast.Attribute) and isinstance(node.ctx, ast.Store):
        return [getattr(node, "attr", None) or node.id]
    return []


def used(node):
    if isinstance(node, ast.ImportFrom) and node.level and node.module:
        return [*node.module.split(".")[1:], *(alias.name for alias in node.names)]
    return [node.attr] if isinstance(node, ast.Attribute) else []


def trespasses(layers):
    """(layer, name) for each private name that a layer uses and only other layers define."""
    nodes = {layer: list(ast.walk(ast.parse(text))) for layer, text in layers.items()}
    defined_in = {
        layer: {n for node in found for n in defined(node)} for layer, found in nodes.items()
    }
    ours = set().union(*defined_in.values()) | {file.stem for file in PACKAGE.glob("*/_*.py")}
    return {
        (layer, name)
        for layer, found in nodes.items()
        for node in found
        for name in used(node)
        if is_private(name) and name in ours - defined_in[layer]
    }


def test_no_layer_uses_anothers_underscore_names():
    layers = {}
    for file in PACKAGE.rglob("*.py"):
        layer = file.relative_to(PACKAGE).parts[0]
        layer = SUBCLASSES_OF.get(layer, layer)
        layers[layer] = layers.get(layer, "") + file.read_text("utf-8")
    assert trespasses(layers) == set()


@pytest.mark.parametrize("use", ["thing._cache", "self._cache", "from ..low.file import _cache"])
def test_that_check_notices_one(use):
    assert trespasses({"low": "self._cache = 1", "high": use}) == {("high", "_cache")}


def test_only_loaders_use_what_opens_earlier_files_and_states():
    for file in PACKAGE.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(file.read_text("utf-8"))))
        imports = [n for n in nodes if isinstance(n, ast.ImportFrom) and "compat" in str(n.module)]
        names = {alias.name for node in imports for alias in node.names}
        for function in (node for node in nodes if isinstance(node, ast.FunctionDef)):
            if names & {node.id for node in ast.walk(function) if isinstance(node, ast.Name)}:
                assert re.search(LOADERS, function.name), f"{file.name}: {function.name}"


@pytest.mark.parametrize("layer", ["sensors", "validation", "plots"])
def test_what_one_does_with_a_model_names_no_kind_of_it(layer):
    for file in (PACKAGE / layer).glob("*.py"):
        names = {getattr(node, "id", "") for node in ast.walk(ast.parse(file.read_text("utf-8")))}
        assert not {name for name in names if name.endswith("GP")}, file.name
