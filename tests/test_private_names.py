"""Where PyMC or rich drops a private name that we lean on, a nicety is lost and nothing else."""

import io
import logging
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from pymc.step_methods.compound import BlockedStep, CompoundStep
from rich.live import Live
from scipy import stats

from pymc_ssvn import SSVN, diagnose, sample_particles
from pymc_ssvn.adapter import request, trace
from tests.black_boxes import BlackBox, model_of
from tests.checks import assert_follows, sample
from tests.seeds import shifted


def test_without_the_frame_of_pm_sample(regression, regression_step, monkeypatch):
    monkeypatch.setattr(request, "sample_arguments", dict)
    idata = sample(regression, regression_step, draws=1700)
    assert_follows(idata.posterior["rate"], stats.gamma(5, scale=1 / 4))
    assert diagnose(idata).ok


@pytest.mark.parametrize("cores", [1, 2])
def test_without_the_progress_bars_hook_no_warm_up_is_stale(cores, monkeypatch):
    monkeypatch.setattr(SSVN, "_progressbar_config", staticmethod(BlockedStep._progressbar_config))
    monkeypatch.setattr(SSVN, "_make_progressbar_update_functions", lambda _: (lambda _: {},))
    model = model_of(box := BlackBox(lambda x: -x @ x / 2), dim=1)
    step, options = SSVN(model=model), {"cores": cores, "mp_ctx": "fork"}
    sample(model, step, draws=5, **options)
    box.function = lambda x: -(x - 40) @ (x - 40) / 2
    assert_follows(
        sample(model, step, chains=3, draws=300, **options).posterior["x"], stats.norm(40)
    )


@pytest.mark.parametrize("pops", [True, False])
def test_without_the_frame_or_the_sign_of_a_compound_step(pops, switching, monkeypatch):
    def step(self, state):
        found = []
        for method in self.methods:
            state, more = method.step(state)
            found += more
        for earlier in found[:-1] * pops:
            earlier.pop("model_logp", None)
        return state, found

    monkeypatch.setattr(CompoundStep, "step", step)
    idata = sample(*switching)
    assert_follows(idata.posterior["x"] - idata.posterior["k"], stats.norm())
    assert np.isfinite(idata.sample_stats["lp"]).all()


def test_without_the_fields_of_a_traces_report(regression, monkeypatch):
    options = {"tune": 3, "n_particles": 4, "model": regression, "random_seed": shifted(1)}
    expected = sample_particles(2, **options).posterior["mu"]
    monkeypatch.setattr(trace, "REPORTED", ("_a", "_b", "_c"))
    found = sample_particles(2, discard_tuned_samples=False, **options).posterior["mu"]
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(
    "console", [None, object(), SimpleNamespace(_render_hooks=[Live.__new__(Live)])]
)
def test_without_the_parts_of_rich_a_warning_is_still_logged(console, monkeypatch, caplog):
    stream = io.StringIO()
    stream._FileProxy__console = console
    monkeypatch.setattr(sys, "stderr", stream)
    logging.getLogger("pymc_ssvn").warning("SSVN: something is wrong.")
    assert caplog.text.count("something is wrong") == 1
