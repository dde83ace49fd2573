"""Ordinary ways to call the sampler: spawned, threaded, quiet, frozen and beside NUTS."""

import logging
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

from pymc_ssvn import SSVN, as_default, log_evidence
from pymc_ssvn.adapter.sharing import _write_whole
from pymc_ssvn.core.problem import Method
from pymc_ssvn.core.threads import single_blas_thread
from tests.black_boxes import BlackBox, model_of
from tests.checks import LIMIT, QUIETLY, method_of, sample
from tests.seeds import generator, shifted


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


@pytest.mark.filterwarnings("ignore:.*return_inferencedata")
def test_nuts_reports_the_same_logp_wherever_it_stands():
    """ArviZ takes either statistic for `lp`, by chance."""
    with pm.Model() as model:
        a, b, k = pm.Normal("a"), pm.Normal("b"), pm.Bernoulli("k", 0.5)
        nuts, ours, gibbs = pm.NUTS([a]), SSVN([b]), pm.BinaryGibbsMetropolis([k])
    for steps in ([gibbs, nuts, ours], [nuts, ours, gibbs], [ours, nuts, gibbs]):
        trace = sample(model, steps, draws=10, tune=10, chains=1, return_inferencedata=False)
        exact = stats.norm.logpdf([trace["a"], trace["b"]]).sum(axis=0) + np.log(0.5)
        for name in ("lp", "model_logp"):
            np.testing.assert_allclose(trace.get_sampler_stats(name), exact)


def test_flags_that_threads_change_out_of_turn_are_restored():
    before = pytensor.config.cxx
    first, second = (pytensor.config.change_flags(cxx="") for _ in range(2))
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    assert pytensor.config.cxx == ""
    second.__exit__(None, None, None)
    assert pytensor.config.cxx == before != ""


def test_another_thread_may_limit_blas_after_a_run():
    def threads():
        return {lib["num_threads"] for lib in threadpool_info() if lib["user_api"] == "blas"}

    def with_two():
        threadpool_limits(2)  # its hold on the limit ends with its thread

    def run():
        with single_blas_thread():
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


def test_a_failed_write_leaves_no_file(tmp_path, monkeypatch):
    monkeypatch.setattr(Path, "replace", lambda *_: Path("/").read_bytes())
    _write_whole(tmp_path / "run.warm", b"contents")
    assert not list(tmp_path.iterdir())


def test_a_curvature_that_is_never_finite_is_named():
    model = model_of(BlackBox(lambda x: -x @ x))
    with pytest.raises(ValueError, match=r"`curvature`.*not finite"):
        sample(model, SSVN(model=model, curvature=lambda z: np.full((2, 2), np.nan)))
