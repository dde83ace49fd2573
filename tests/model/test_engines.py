"""The choice between NumPy and a compiler, and what a batch costs."""

import logging
import threading
import tracemalloc

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

from pymc_ssvn import SSVN
from pymc_ssvn.density import calls
from pymc_ssvn.model.engine.compiled import Compiled
from tests.helpers.judging import assert_follows, sample, sample_alone, target_of
from tests.helpers.seeds import generator
from tests.model.graphs import CASES, loops


def test_a_failure_rules_out_its_own_point():
    with pm.Model() as model:
        r = pm.Flat("r")
        pm.Potential("factor", pt.linalg.cholesky(pt.eye(2) + r * (1 - pt.eye(2)))[1, 1])
        pm.Potential("asserted", pytensor.raise_op.Assert("too low")(r, r > -0.6))
    target = target_of(model)
    target.guard.excuse_all()
    found = target.logp(np.c_[[0.6, 2, -0.8, 0]])
    np.testing.assert_allclose(found, [1.4, -np.inf, -np.inf, 1])


@pytest.fixture
def compilations(monkeypatch, caplog):
    """Are made cheap: NumPy's engine is the one under test."""
    prepare = Compiled.__init__
    monkeypatch.setattr(
        Compiled, "__init__", lambda self, *graph, **_: prepare(self, *graph, mode="FAST_COMPILE")
    )
    caplog.set_level(logging.INFO, logger="pymc_ssvn")
    return lambda: caplog.text.count("SSVN is compiling")


def test_an_ordinary_model_is_not_compiled(regression, compilations):
    sample(regression)
    assert compilations() == 0


@pytest.mark.parametrize("name", [*loops.LOOPS, *loops.COMPILED])
@pytest.mark.slow
def test_a_loop_is_compiled_only_if_it_is_irregular(name, compilations):
    with pm.Model() as model:
        CASES[f"scan/{name}"][0]()
    target_of(model)
    assert (compilations() > 0) == (name in loops.COMPILED)


def smoothed(n_steps):
    """The mean of a series, seen through a filter whose output has a known law."""
    with pm.Model() as model:
        x = pm.Normal("x")
        path = loops.scan(lambda past, x: (past + x) / 2, None, x, x, n_steps=n_steps)
        pm.Normal("y", path, np.sqrt(n_steps), observed=np.ones(n_steps))
    return model, stats.norm(0.5, 0.5**0.5)


@pytest.mark.slow
def test_a_long_loop_takes_a_large_batch_in_chunks():
    target, peaks = target_of(smoothed(3000)[0]), []
    for n_rows in (1000, 4000):
        tracemalloc.start()
        target.logp(np.zeros((n_rows, 1)))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < min(1.1 * peaks[0], 150e6)


@pytest.mark.slow
def test_a_compound_step_is_compiled_and_a_seed_still_fixes_its_draws(caplog):
    caplog.set_level(logging.INFO, logger="pymc_ssvn")
    with pm.Model() as model:
        pm.Logistic("x", pm.Bernoulli("k", 0.5), shape=2)
        step = SSVN()
    first, second = (sample(model, step, cores=cores, mp_ctx="fork") for cores in (1, 2))
    assert caplog.text.count("SSVN is compiling") == 1
    assert_follows(first.posterior["x"] - first.posterior["k"], stats.logistic())
    np.testing.assert_array_equal(first.posterior["x"], second.posterior["x"])


def large_regression(rows):
    x = generator(0).normal(size=(rows, 10))
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=x @ pm.Normal("beta", shape=10), observed=x[:, 0] > x[::-1, 1])
    return model


@pytest.mark.slow
def test_half_a_million_rows_take_little_memory():
    target = target_of(large_regression(500_000))
    tracemalloc.start()
    target.gradient(np.zeros((40, 10)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200e6


@pytest.mark.parametrize("run", [sample, sample_alone])
def test_threads_stay_within_the_cores_and_leave_the_draws_alone(run, monkeypatch):
    model, timed, threads, draws = large_regression(3000), calls.timed, set(), []
    monkeypatch.setattr(
        calls, "timed", lambda *x: threads.add(threading.current_thread()) or timed(*x)
    )
    step = SSVN(model=model, n_climbs=50)
    for cores, n_threads in ((1, 1), (2, 3)):
        draws.append(run(model, step, draws=300, chains=1, cores=cores).posterior["beta"])
        assert len(threads) == n_threads  # with this one
    np.testing.assert_array_equal(*draws)
