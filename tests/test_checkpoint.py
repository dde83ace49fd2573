"""A killed run resumes from its checkpoint, and only that run can."""

import signal
import sqlite3
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pymc as pm
import pytest

from pymc_ssvn import SSVN
from tests.black_boxes import BlackBox, model_of
from tests.checks import sample, total

SHORT = {"draws": 500, "tune": 10, "discard_tuned_samples": False}
KILLED_RUN = """
import os, sys, time
from tests.test_checkpoint import run

def die(box):
    if box.calls > int(sys.argv[2]) - 200:
        time.sleep(0.001)
    if box.calls > int(sys.argv[2]):
        os.kill(os.getpid(), 9)

run(sys.argv[1], during_call=die)
"""


def run(checkpoint, centre=0.0, during_call=id, **options):
    def likelihood(x):
        during_call(box)
        return -np.sum((x - centre) ** 2)

    model = model_of(box := BlackBox(likelihood))
    step = SSVN(model=model, n_particles=8, checkpoint=checkpoint)
    return sample(model, step, **SHORT | options), box.calls


def stored_calls(path):
    with sqlite3.connect(path) as database:
        return database.execute("SELECT count(*) FROM calls").fetchone()[0]


@pytest.fixture(scope="module")
def unbroken():
    return run(None)


@pytest.mark.parametrize("stage", ["warm-up", "draws"])
def test_a_killed_run_resumes(stage, unbroken, tmp_path):
    whole, n_calls = unbroken
    in_draws = int(whole.sample_stats["n_logp"][1].sum())
    in_warm_up = int(whole.warmup_sample_stats["n_logp"][0].sum())
    killed_at = in_warm_up // 2 if stage == "warm-up" else n_calls - in_draws // 4
    command = [sys.executable, "-c", KILLED_RUN, tmp_path / "run.db", str(killed_at)]
    assert subprocess.run(command, cwd=Path(__file__).parents[1]).returncode == -signal.SIGKILL

    saved = stored_calls(tmp_path / "run.db")
    resumed, n_more = run(tmp_path / "run.db")
    np.testing.assert_array_equal(resumed.posterior["x"], whole.posterior["x"])
    assert killed_at / 2 < saved <= killed_at
    assert n_more <= n_calls - saved + 1  # one stored call is repeated, as a check
    assert total(resumed, "n_logp") == n_calls + 1


def test_a_slow_call_is_saved_at_once(tmp_path):
    def interrupt(box):
        if box.calls > 6:
            raise SystemExit
        time.sleep(0.05)

    with pytest.raises(SystemExit):
        run(tmp_path / "run.db", during_call=interrupt)
    assert stored_calls(tmp_path / "run.db") == 6


def test_a_run_with_no_seed_resumes_too_whatever_its_cores(tmp_path):
    first, _ = run(tmp_path / "run.db", random_seed=None, cores=2, mp_ctx="fork")
    second, n_calls = run(tmp_path / "run.db", random_seed=None)
    np.testing.assert_array_equal(first.posterior["x"], second.posterior["x"])
    assert n_calls == 1


def test_a_change_inside_a_black_box_is_refused(tmp_path):
    run(tmp_path / "run.db", draws=5)
    before = stored_calls(tmp_path / "run.db")
    with pytest.raises(ValueError, match="another model or other data"):
        run(tmp_path / "run.db", centre=0.1)
    assert stored_calls(tmp_path / "run.db") == before


def test_another_model_and_other_data_are_refused(regression, tmp_path):
    step = SSVN(model=regression, checkpoint=tmp_path / "run.db")
    first, original = sample(regression, step, draws=5), regression["readings"].get_value()
    with pytest.raises(ValueError, match="is from another model"):
        run(tmp_path / "run.db")
    try:
        pm.set_data({"readings": original + 1}, model=regression)
        with pytest.raises(ValueError, match="is from other data"):
            sample(regression, step)
    finally:
        pm.set_data({"readings": original}, model=regression)
    again = sample(regression, step, draws=5)
    np.testing.assert_array_equal(first.posterior["mu"], again.posterior["mu"])


def test_other_files_are_refused_and_left_alone(regression, tmp_path):
    (tmp_path / "notes").write_text("Not a database, and long enough to tell.")
    sqlite3.connect(tmp_path / "other").executescript("CREATE TABLE t (x)")
    SSVN(model=regression, checkpoint=tmp_path / "newer")
    sqlite3.connect(tmp_path / "newer").executescript("PRAGMA user_version = 2")
    reasons = {"notes": "not a database", "other": "another program", "newer": "newer pymc_ssvn"}
    for name, reason in reasons.items():
        before = (tmp_path / name).read_bytes()
        with pytest.raises(ValueError, match=f"`checkpoint`.*{reason}"):
            SSVN(model=regression, checkpoint=tmp_path / name)
        assert (tmp_path / name).read_bytes() == before
