"""Warnings are still there to read when `pm.sample` returns, with its default progress bar."""

import os
import pty
import subprocess
import sys

import cloudpickle
import nbformat
import pymc as pm
import pyte
import pytensor.tensor as pt
import pytest
from nbclient import NotebookClient

from pymc_ssvn import SSVN

COLUMNS, LINES = 120, 100
PROGRAM = """
import pickle
from concurrent.futures import ThreadPoolExecutor
import pymc as pm
from pymc_ssvn import SSVN

with open("model.pkl", "rb") as file, pickle.load(file):
    for cores in (1, 2):
        print("with", cores, flush=True)
        step = SSVN(n_particles=4, executor=ThreadPoolExecutor(1) if cores > 1 else None)
        pm.sample(200, tune=100, chains=2, cores=cores, step=step, random_seed=1)
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """It holds a model with far more modes than a search can find."""
    with pm.Model() as model:
        pm.Potential("lattice", 20 * pt.cos(pm.Uniform("x", -60, 60, shape=3)).sum())
        SSVN()  # fills the compilation cache
    folder = tmp_path_factory.mktemp("screen")
    (folder / "model.pkl").write_bytes(cloudpickle.dumps(model))
    return folder


def assert_warnings_remain(text):
    sequential, parallel = "".join(text.split()).split("with1")[1].split("with2")
    for part in (sequential, parallel):
        assert part.count("SSVN:Thesearchwasstillfindingnewmodes") == 1
    assert parallel.count("Passcores=1topm.sampletousetheexecutor") == 1


def test_in_a_terminal(folder):
    ours, theirs = pty.openpty()
    env = os.environ | {"TERM": "xterm", "COLUMNS": str(COLUMNS), "LINES": str(LINES)}
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), theirs)
    with subprocess.Popen([sys.executable, "-c", PROGRAM], cwd=folder, env=env, **streams) as child:
        os.close(theirs)
        screen = pyte.Screen(COLUMNS, LINES)
        stream = pyte.ByteStream(screen)
        with pytest.raises(OSError, match="Input/output"):  # noqa: PT012  (how a terminal closes)
            while output := os.read(ours, 2**16):
                stream.feed(output)
            raise OSError("Input/output ended")
    os.close(ours)
    text = "\n".join(screen.display)
    assert child.returncode == 0, text
    assert_warnings_remain(text)
    assert text.count("Progress") == 2  # no frame of the bar was left behind


def test_in_a_notebook(folder):
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(PROGRAM)])
    NotebookClient(notebook, resources={"metadata": {"path": folder}}).execute()
    # What the bar's widget captured is not among the cell's outputs.
    outputs = notebook.cells[0].outputs
    assert_warnings_remain("".join(o.get("text") or o.data["text/plain"] for o in outputs))
