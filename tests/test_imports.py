"""Imports point one way, and a constant's name means one thing."""

import ast
from collections import Counter
from pathlib import Path

import pytest

import pymc_ssvn

ROOT = Path(pymc_ssvn.__file__).parent
# Each may import those before it.
WITHOUT_PYMC = [
    "core",
    "stein",
    "chain",
    "modes",
    "method",
    "hmc",
    "mixture",
    "laplace",
    "recipe",
    "sampler",
    "checks",
]
LAYERS = [*WITHOUT_PYMC, "results", "model", "adapter"]
MODEL_LAYERS = ["graph", "engine", "calls"]


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from ((prefix + alias.name).split(".") for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_folder_imports_only_those_below_it(layer):
    paths = [*(ROOT / layer).rglob("*.py"), *ROOT.glob(f"{layer}.py")]
    names = [name for path in paths for name in imported(path)]
    ours = {name[1] for name in names if name[0] == "pymc_ssvn"}
    assert ours
    assert ours <= set(LAYERS[: LAYERS.index(layer) + 1])
    if layer in WITHOUT_PYMC:
        assert not {"pymc", "pytensor"} & {name[0] for name in names}


@pytest.mark.parametrize("layer", MODEL_LAYERS)
def test_so_do_the_folders_of_model(layer):
    names = [name for path in (ROOT / "model" / layer).glob("*.py") for name in imported(path)]
    ours = {name[2] for name in names if name[:2] == ["pymc_ssvn", "model"]}
    assert layer in ours <= set(MODEL_LAYERS[: MODEL_LAYERS.index(layer) + 1])


def test_no_two_constants_share_a_name():
    names = Counter(
        name.id
        for path in ROOT.rglob("*.py")
        for node in ast.parse(path.read_text(encoding="utf-8")).body
        if isinstance(node, ast.Assign)
        for name in ast.walk(node.targets[0])
        if isinstance(name, ast.Name) and name.id.isupper()
    )
    assert names["TINY"] == 1
    assert not [name for name, count in names.items() if count > 1]
