"""Ordinary ways to call the sampler: spawned, threaded, quiet, frozen and beside NUTS."""

import logging
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytest
from pymc.model.transform import optimization
from scipy import stats
from threadpoolctl import threadpool_info, threadpool_limits

from pymc_ssvn import SSVN, as_default, diagnose, log_evidence
from pymc_ssvn.core.problem import Method
from pymc_ssvn.core.threads import computing
from pymc_ssvn.model.graph.flags import without_compiler
from tests.helpers.black_boxes import BlackBox, model_of
from tests.helpers.judging import LIMIT, QUIETLY, method_of, sample
from tests.helpers.seeds import generator, shifted


def groups(n, centred):
    with pm.Model() as model:
        spread = pm.HalfNormal("spread")
        x = pm.Normal("x", 0, spread if centred else 1, shape=n)
        pm.Normal("y", x if centred else spread * x, observed=generator(0).normal(0, 1.1, n))
    return model


@pytest.mark.parametrize(
    ("n", "centred", "kind"),
    [(3, False, Method.MIXTURE), (85, False, Method.HMC), (85, True, Method.LAPLACE)],
)
def test_a_pickled_step_gives_the_same_draws(n, centred, kind):
    step = SSVN(model=(model := groups(n, centred)), n_climbs=20, moves=kind.name.lower())
    copies = cloudpickle.loads(cloudpickle.dumps((model, step)))
    first, second = (sample(*pair, draws=130, chains=1) for pair in ((model, step), copies))
    assert method_of(first) is kind
    np.testing.assert_array_equal(first.posterior["x"], second.posterior["x"])


@pytest.mark.slow
def test_spawned_chains_give_the_same_draws():
    step = SSVN(model=(model := groups(85, centred=False)))
    alone, spawned = (sample(model, step, draws=130, cores=n, mp_ctx="spawn") for n in (1, 2))
    np.testing.assert_array_equal(alone.posterior["x"], spawned.posterior["x"])


@pytest.mark.skipif(not hasattr(optimization, "freeze_model"), reason="PyMC 5 has none")
def test_the_evidence_leaves_a_frozen_model_alone():
    y = np.array([4.0, 6])
    with pm.Model() as model:
        pm.Normal("y", pm.CustomDist("level", logp=lambda x: -(x**2) / 18), observed=y)
    frozen = optimization.freeze_model(model)
    evidence = log_evidence(sample(model), model=frozen)
    exact = stats.multivariate_normal(cov=np.eye(2) + 9).logpdf(y)
    assert abs(evidence.value - exact) < LIMIT * evidence.se
    assert sample(frozen, draws=200).posterior["level"].mean() > 4


@pytest.mark.parametrize("blocked", [True, False])
def test_lp_is_that_of_the_draw_in_the_last_steps_column(blocked):
    with pm.Model() as model:
        a, b, c = (pm.Normal(name) for name in "abc")
        steps = [pm.NUTS([a]), SSVN([b, c], blocked=blocked)]
    idata = sample(model, steps, draws=20, tune=10, chains=1)
    exact = sum(stats.norm.logpdf(idata.posterior[name]) for name in "abc")
    np.testing.assert_allclose(idata.sample_stats["lp"][..., -1], exact)
    assert "20 draws" in str(diagnose(idata))


def test_the_import_leaves_pytensor_and_pymc_alone():
    program = """
import logging, pymc, pytensor
def state():
    loggers = [x for name, x in logging.root.manager.loggerDict.items() if name[:5] == "pymc."]
    filters = [f for x in loggers for f in getattr(x, "filters", ())]
    return type(pytensor.config).change_flags, filters
before = state()
import pymc_ssvn
assert state() == before
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_our_threads_take_turns_to_change_flags():
    before, is_inside = pytensor.config.cxx, threading.Event()

    def second():
        with without_compiler():
            is_inside.set()

    with ThreadPoolExecutor(1) as pool, without_compiler():
        pool.submit(second)
        assert not is_inside.wait(0.2)
    assert is_inside.is_set()
    assert pytensor.config.cxx == before != ""


def test_the_counts_hold_warm_up_though_its_draws_are_dropped():
    model = model_of(box := BlackBox(lambda x: -x @ x))
    assert sample(model, draws=100).sample_stats["n_logp"].sum() == box.calls


def test_a_black_box_that_is_too_wide_is_refused_at_once():
    model = model_of(box := BlackBox(lambda x: -x @ x), dim=501)
    with pytest.raises(ValueError, match=r"501 .*no usable gradient.*limit .* 500"):
        SSVN(model=model)
    assert box.calls == 0


def test_another_thread_may_limit_blas_after_a_run():
    def threads():
        return {lib["num_threads"] for lib in threadpool_info() if lib["user_api"] == "blas"}

    def with_two():
        threadpool_limits(2)  # its hold on the limit ends with its thread

    def run():
        with computing():
            pass

    with threadpool_limits(None), ThreadPoolExecutor(1) as lasting:
        thread = threading.Thread(target=with_two)
        thread.start()
        thread.join()
        lasting.submit(run).result()
        with threadpool_limits(1):
            assert threads() == {1}


def test_as_default_takes_bare_options_of_nuts(regression, caplog):
    caplog.set_level(logging.INFO, logger="pymc_ssvn")
    with regression, as_default():
        pm.sample(5, chains=1, max_treedepth=12, random_seed=shifted(1), **QUIETLY)
    assert "does not need the options ['max_treedepth']" in caplog.text


@pytest.mark.parametrize("quiet", [False, True])
def test_a_mode_for_pm_sample_is_named_unless_it_is_quiet(pair, quiet, caplog):
    caplog.set_level(logging.INFO, logger="pymc_ssvn")
    sample(pair, draws=5, chains=1, quiet=quiet, compile_kwargs={"mode": "FAST_COMPILE"})
    assert ("does not apply to it" in caplog.text) != quiet


def test_chains_that_cannot_share_a_warm_up_give_the_same_draws(pair, monkeypatch):
    def full_disk(path, contents):
        raise OSError("no space left")

    shared = sample(pair, draws=50)
    monkeypatch.setattr(Path, "write_bytes", full_disk)
    apart = sample(pair, draws=50)
    np.testing.assert_array_equal(shared.posterior["x"], apart.posterior["x"])
    assert apart.sample_stats["n_grad"].sum() > 1.5 * shared.sample_stats["n_grad"].sum()


def test_a_curvature_that_is_never_finite_is_named():
    model = model_of(BlackBox(lambda x: -x @ x))
    with pytest.raises(ValueError, match=r"`curvature`.*not finite"):
        sample(model, SSVN(model=model, curvature=lambda z: np.full((2, 2), np.nan)))
