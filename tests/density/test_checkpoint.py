"""A killed run resumes from its checkpoint, and only that run can."""

import os
import resource
import shutil
import signal
import sqlite3
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pymc_ssvn import SSVN
from pymc_ssvn.density import checkpoint
from pymc_ssvn.density.checkpoint import REPEATED_SHARE
from tests.helpers.black_boxes import BlackBox, model_of
from tests.helpers.judging import assert_follows, assert_probability, sample, total
from tests.helpers.processes import exit_code_of

MOST_REPEATED = 1.3 * REPEATED_SHARE
SHORT = {"draws": 500, "tune": 10, "discard_tuned_samples": False}


def run(checkpoint, centre=0.0, wall=np.inf, during_call=id, **options):
    def likelihood(x):
        during_call(box)
        return -np.sum((x - centre) ** 2) if x[0] < wall else -np.inf

    model = model_of(box := BlackBox(likelihood))
    step = SSVN(model=model, n_particles=8, checkpoint=checkpoint)
    return sample(model, step, **SHORT | options), box.calls


def killed_run(checkpoint, n_calls):
    def die(box):
        if box.calls > n_calls - 200:
            time.sleep(0.001)
        if box.calls > n_calls:
            os.kill(os.getpid(), signal.SIGKILL)

    run(checkpoint, during_call=die)


def stored_calls(path):
    with sqlite3.connect(path) as database:
        return database.execute("SELECT count(*) FROM calls").fetchone()[0]


@pytest.fixture(scope="module")
def unbroken():
    return run(None)


@pytest.mark.slow
@pytest.mark.parametrize("stage", ["warm-up", "draws"])
def test_a_killed_run_resumes(stage, unbroken, tmp_path):
    whole, n_calls = unbroken
    in_first, in_draws = whole.sample_stats["n_logp"].sum("draw").values
    in_warm_up = in_first - in_draws
    killed_at = in_warm_up // 2 if stage == "warm-up" else n_calls - in_draws // 4
    assert exit_code_of(killed_run, tmp_path / "run.db", killed_at) == -signal.SIGKILL

    saved = stored_calls(tmp_path / "run.db")
    resumed, n_more = run(tmp_path / "run.db")
    np.testing.assert_array_equal(resumed.posterior["x"], whole.posterior["x"])
    assert killed_at / 2 < saved <= killed_at
    assert total(resumed, "n_logp") == n_calls
    assert n_more - (n_calls - saved) < MOST_REPEATED * saved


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
    assert n_calls < MOST_REPEATED * total(second, "n_logp")


def test_a_large_seed_is_the_users_own(tmp_path):
    first, second = (run(tmp_path / "run.db", random_seed=2**100 + i, draws=5)[0] for i in (0, 1))
    assert not np.isin(first.posterior["x"], second.posterior["x"]).any()


def test_a_passing_exception_does_not_end_the_next_run(unbroken, tmp_path):
    whole, n_calls = unbroken

    def outage(box):
        if box.calls > n_calls - 500:
            raise OSError("the network is down")

    with pytest.raises(OSError, match="network"):
        run(tmp_path / "run.db", during_call=outage)
    resumed, n_more = run(tmp_path / "run.db")
    np.testing.assert_array_equal(resumed.posterior["x"], whole.posterior["x"])
    assert n_more < 500 + MOST_REPEATED * n_calls


def test_a_full_disk_is_named_and_nothing_is_lost(unbroken, tmp_path):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)

    def fill_disk(box):
        if box.calls == 3000:
            resource.setrlimit(
                resource.RLIMIT_FSIZE, ((tmp_path / "run.db").stat().st_size, before[1])
            )

    with ExitStack() as stack:
        stack.callback(resource.setrlimit, resource.RLIMIT_FSIZE, before)
        with pytest.raises(OSError, match=r"run\.db.*cannot be written.*Free some space"):
            run(tmp_path / "run.db", during_call=fill_disk)
    assert stored_calls(tmp_path / "run.db") > 2000
    np.testing.assert_array_equal(
        run(tmp_path / "run.db")[0].posterior["x"], unbroken[0].posterior["x"]
    )


def test_the_file_may_be_deleted_as_advised(tmp_path):
    model = model_of(box := BlackBox(lambda x: -x @ x))
    step = SSVN(model=model, n_particles=8, checkpoint=tmp_path / "run.db")
    sample(model, step, draws=5)
    box.function = lambda x: -(x - 3) @ (x - 3)
    with pytest.raises(ValueError, match="delete that file"):
        sample(model, step)
    (tmp_path / "run.db").unlink()
    assert_follows(sample(model, step).posterior["x"], stats.norm(3, 0.5**0.5))
    assert stored_calls(tmp_path / "run.db") > 0


@pytest.mark.parametrize("name", ["v1", "v1_witnesses", "v1_2e30265", "v1_f22dd1b"])
def test_a_checkpoint_of_a_release_keeps_its_calls_and_reuses_them(name, tmp_path):
    """The first two were written at commits 2082af5 and 482eaae."""
    path = shutil.copy(Path(__file__).parents[1] / "stored" / f"{name}.sqlite", tmp_path)
    calls = set(sqlite3.connect(path).execute("SELECT * FROM calls"))
    model = model_of(BlackBox(lambda x: -x @ x), dim=1)
    step, altered = SSVN(model=model, n_particles=2, checkpoint=path), tmp_path / "altered.sqlite"
    shutil.copy(path, altered)
    assert_follows(sample(model, step).posterior["x"], stats.norm(0, 0.5**0.5))
    assert len(calls) > 1000
    assert calls < set(sqlite3.connect(path).execute("SELECT * FROM calls"))

    # Every run begins at the initial point. Were that call not read, a false value would pass.
    with sqlite3.connect(altered) as database:
        database.execute("UPDATE calls SET outputs = ?", [np.float64(-7).tobytes()])
    with pytest.raises(ValueError, match=r"holds a logp of -7\.0"):
        sample(model, SSVN(model=model, n_particles=2, checkpoint=altered))


@pytest.mark.parametrize("change", [{"centre": 0.1}, {"wall": 1.6}], ids=["shift", "wall"])
def test_a_change_inside_a_black_box_is_refused(change, tmp_path):
    """The wall cuts off 1% of the posterior."""
    run(tmp_path / "run.db")
    before = stored_calls(tmp_path / "run.db")
    with pytest.raises(ValueError, match="another model or other data"):
        run(tmp_path / "run.db", **change)
    assert stored_calls(tmp_path / "run.db") == before


@pytest.mark.parametrize("is_stored", [False, True], ids=["today's file", "an older one"])
def test_a_likelihood_that_no_longer_raises_is_called_again(is_stored, tmp_path, monkeypatch):
    def likelihood(x):
        if x[0] < 0 and not is_mended:
            raise ValueError("a negative argument")
        return -((x[0] ** 2 - 9) ** 2) / 2

    def as_released(self, name, rows, outputs, failures):
        save(self, name, rows, outputs, failures)
        for failure in failures:
            [key] = self.keys(name, failure.position[None])
            row = key, np.float64(np.nan).tobytes(), failure.summary
            self._database.execute("INSERT OR IGNORE INTO calls VALUES (?, ?, ?)", row)

    save, model = checkpoint.Checkpoint.save, model_of(BlackBox(likelihood), dim=1)
    if is_stored:
        monkeypatch.setattr(checkpoint.Checkpoint, "save", as_released)
    for is_mended in (False, True):
        step = SSVN(model=model, n_particles=8, checkpoint=tmp_path / "run.db")
        idata = sample(model, step, draws=500, initvals={"x": [3.0]})
        assert (idata.posterior["x"] < 0).any() == is_mended
    assert_probability(idata.posterior["x"][..., 0] < 0, 0.5)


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
