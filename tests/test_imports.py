"""Imports point one way, and the core does not know PyMC."""

import ast
from pathlib import Path

import pytest

import pymc_ssvn

ROOT = Path(pymc_ssvn.__file__).parent
# Each may import those before it.
CORE = ["core", "density", "stein", "chain", "modes", "methods", "checks", "compound", "warmup"]
CORE += ["results", "run"]
LAYERS = [*CORE, "model"]


def imported(folder):
    for path in folder.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from ((prefix + alias.name).split(".") for alias in node.names)


def test_every_folder_is_a_layer_and_states_its_contract():
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} == set(LAYERS)
    for path in ROOT.glob("*/**/__init__.py"):
        assert len(ast.get_docstring(ast.parse(path.read_text(encoding="utf-8"))).splitlines()) > 2


@pytest.mark.parametrize("layer", LAYERS)
def test_a_folder_imports_only_those_below_it(layer):
    ours = {name[1] for name in imported(ROOT / layer) if name[0] == "pymc_ssvn"}
    assert ours
    assert ours <= set(LAYERS[: LAYERS.index(layer) + 1])


@pytest.mark.parametrize("layer", LAYERS)
def test_one_folder_imports_pymc(layer):
    libraries = {name[0] for name in imported(ROOT / layer)}
    assert libraries.isdisjoint({"pymc", "pytensor"}) == (layer in CORE)


@pytest.mark.parametrize(("layer", "below"), [("graph", set()), ("engine", {"graph"})])
def test_the_graph_and_the_engine_know_nothing_of_a_run(layer, below):
    names = imported(ROOT / "model" / layer)
    assert {name[2] for name in names if name[:2] == ["pymc_ssvn", "model"]} == {layer, *below}


def test_one_file_reads_frames():
    readers = [x for x in ROOT.rglob("*.py") if "f_locals" in x.read_text(encoding="utf-8")]
    assert [path.name for path in readers] == ["frame.py"]
