"""Imports follow the order of layers in docs/architecture.md."""

import ast

import pytest
from running import ROOT

LAYERS = [
    "data",
    "features",
    "fsa",
    "models",
    "estimation",
    "selection",
    "units",
    "retrieval",
    "evaluation",
    "api",
    "training",
    "experiments",
    "cli",
]
CONFINED = {
    "lightning": {"training", "experiments", "cli"},
    "hydra": {"training", "experiments", "cli"},
    "omegaconf": {"training", "experiments", "cli"},
    "torchaudio": {"data", "features"},
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_from_those_before_it(layer):
    for path in (ROOT / "sslspeech" / layer).rglob("*.py"):
        for package, *inner in imports(path):
            assert layer in CONFINED.get(package, {layer}), f"{path} imports {package}"
            if package == "sslspeech" and inner:
                assert inner[0] not in LAYERS[LAYERS.index(layer) + 1 :], f"{path} imports {inner}"
