"""Imports point one way."""

import ast
from pathlib import Path

import pytest

import pymc_ssvn

ROOT = Path(pymc_ssvn.__file__).parent
# Each may import those before it.
WITHOUT_PYMC = ["core", "stein", "search", "laplace", "proposal", "chain", "sampler"]
LAYERS = [*WITHOUT_PYMC, "results", "model", "adapter"]


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from ((prefix + alias.name).split(".") for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_folder_imports_only_those_below_it(layer):
    names = [name for path in (ROOT / layer).rglob("*.py") for name in imported(path)]
    ours = {name[1] for name in names if name[0] == "pymc_ssvn"}
    assert ours
    assert ours <= set(LAYERS[: LAYERS.index(layer) + 1])
    if layer in WITHOUT_PYMC:
        assert not {"pymc", "pytensor"} & {name[0] for name in names}
