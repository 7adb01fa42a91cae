"""Imports follow the layers of docs/architecture.md."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "gpytorch_phik"
LAYERS = [
    {"errors", "_derivatives", "_extras", "_limits", "_tensors"},
    {"domains"},
    {"io"},
    {"ensembles"},
    {"inference"},
    {"_modules", "kernels", "means", "likelihoods"},
    {"models"},
    {"sensors", "constraints", "validation", "plots", "botorch"},
    {"__init__"},
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer}


@pytest.mark.parametrize("name", sorted(DEPTH))
def test_a_layer_imports_only_from_above(name):
    for file in [*PACKAGE.glob(f"{name}.py"), *PACKAGE.glob(f"{name}/*.py")]:
        to_top = len(file.relative_to(PACKAGE).parts)
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == to_top:
                assert DEPTH[node.module.partition(".")[0]] <= DEPTH[name], (file, node.module)


def test_every_module_has_a_layer():
    assert {
        file.relative_to(PACKAGE).parts[0].removesuffix(".py") for file in PACKAGE.rglob("*.py")
    } == set(DEPTH)
