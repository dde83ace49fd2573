"""Warnings are still there to read when `pm.sample` returns, with its default progress bar."""

import multiprocessing
import os
import pty
import re
import signal
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection

import cloudpickle
import nbformat
import pymc as pm
import pyte
import pytensor.tensor as pt
import pytest
from nbclient import NotebookClient

from tests.helpers.processes import fresh_context
from tests.helpers.seeds import shifted

COLUMNS, LINES = 120, 100
CALLS = r"searching.* ([1-9]\d*) calls"
PROGRAM = f"""
import pickle
from concurrent.futures import ThreadPoolExecutor
import pymc as pm
from pymc_ssvn import SSVN

with open("model.pkl", "rb") as file, pickle.load(file):
    for cores in (1, 2):
        print("with", cores, flush=True)
        executor = ThreadPoolExecutor(1) if cores > 1 else None
        step = SSVN(n_particles=4, n_climbs=8, executor=executor)
        pm.sample(50, tune=100, chains=2, cores=cores, step=step, random_seed={shifted(1)})
    print("with 3", flush=True)
    SSVN(n_particles=4, n_climbs=8).sample(50, random_seed={shifted(1)})
"""
SLOW_PROGRAM = """
import signal, time
import pymc as pm
from pymc_ssvn import SSVN, sample_particles
from tests.helpers.black_boxes import BlackBox, model_of

signal.signal(signal.SIGINT, signal.default_int_handler)
with model_of(BlackBox(lambda x: time.sleep(0.3) or -x @ x)):
    """


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """It holds a model with far more modes than a search can find."""
    with pm.Model() as model:
        pm.Potential("lattice", 20 * pt.cos(pm.Uniform("x", -60, 60, shape=3)).sum())
    folder = tmp_path_factory.mktemp("screen")
    (folder / "model.pkl").write_bytes(cloudpickle.dumps(model))
    return folder


def assert_warnings_remain(text):
    _, sequential, parallel, alone = re.split("with[123]", "".join(text.split()))
    for part in (sequential, parallel, alone):
        assert part.count("SSVN:Thesearchwasstillfindingnewmodes") == 1
        assert part.count("Donotrelyonthesedraws") == 1
    assert parallel.count("Passcores=1topm.sampletousetheexecutor") == 1


def run_as_a_script(program, folder, device):
    for stream in range(3):
        os.dup2(device.fileno(), stream)
    os.environ.update(TERM="xterm", COLUMNS=str(COLUMNS), LINES=str(LINES))
    os.chdir(folder)
    multiprocessing.set_start_method(None, force=True)
    exec(program, {"__name__": "__main__"})


@contextmanager
def terminal(program, folder):
    """Yields the process, and its screen each time that it changes."""
    ours, theirs = pty.openpty()

    def frames():
        stream = pyte.ByteStream(screen := pyte.Screen(COLUMNS, LINES))
        with suppress(OSError):  # that is how a terminal closes
            while output := os.read(ours, 2**16):
                stream.feed(output)
                yield screen

    with Connection(theirs) as device:
        child = fresh_context().Process(target=run_as_a_script, args=(program, folder, device))
        child.start()
    try:
        yield child, frames()
    finally:
        os.close(ours)
        child.join()


def test_in_a_terminal(folder):
    with terminal(PROGRAM, folder) as (child, frames):
        *_, screen = frames
    text = "\n".join(screen.display)
    assert child.exitcode == 0, text
    assert_warnings_remain(text)
    assert text.count("Progress") == 2  # no frame of the bar was left behind
    assert "mixture" in text  # what warm-up chose


@pytest.mark.parametrize(
    ("call", "pattern"),
    [
        pytest.param(
            "pm.sample(step=SSVN(), cores=2)", r"searching +([1-9]\d*)", marks=pytest.mark.slow
        ),
        ("SSVN().sample()", CALLS),
        pytest.param("sample_particles()", CALLS, marks=pytest.mark.slow),
    ],
)
def test_a_slow_start_shows_its_calls_and_heeds_ctrl_c(call, pattern, folder):
    with terminal(SLOW_PROGRAM + call, folder) as (child, frames):
        counts = set()
        for screen in frames:
            text = "\n".join(screen.display)
            counts.update(re.findall(pattern, text))
            if len(counts) > 3:
                break
        assert len(counts) > 3, text
        assert "pm." not in call or re.search(r"searching.* 0:00:\d\d", text)  # the clock runs
        os.kill(child.pid, signal.SIGINT)
        list(frames)
    assert child.exitcode != 0  # a whole run would take hours


@pytest.mark.slow
def test_in_a_notebook(folder):
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(PROGRAM)])
    NotebookClient(notebook, resources={"metadata": {"path": folder}}).execute()
    # What the bar's widget captured is not among the cell's outputs.
    outputs = notebook.cells[0].outputs
    assert_warnings_remain("".join(o.get("text") or o.data["text/plain"] for o in outputs))
