"""`SSVN` behaves like PyMC's own step methods."""

import signal
import sqlite3
import sys

import arviz as az
import numpy as np
import pymc as pm
import pytest
from pymc.exceptions import SamplingError
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import Competence
from scipy import stats
from threadpoolctl import threadpool_info, threadpool_limits

from pymc_ssvn import SSVN, sample_particles
from pymc_ssvn.chain.chain import Chain
from tests.helpers.interrupts import interrupt_draws
from tests.helpers.judging import assert_follows, sample, total, warnings_of
from tests.helpers.seeds import shifted


def assert_right(idata):
    readings = idata.observed_data["y"].values
    precision = len(readings) + 1 / 4
    exact = stats.norm(readings.sum(axis=0) / precision, precision**-0.5)
    assert_follows(idata.posterior["mu"], exact)
    assert_follows(idata.posterior["rate"], stats.gamma(5, scale=1 / 4))


def test_defaults(regression, regression_step, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    monkeypatch.setattr("pymc.progress_bar.rich_progress.stderr", sys.stdout, raising=False)
    with regression:
        idata = pm.sample(step=regression_step, random_seed=shifted(1))
    assert_right(idata)
    assert "Accepted" in capsys.readouterr().out
    assert list(idata.posterior["mu"].group) == ["a", "b"]
    assert (az.summary(idata)["r_hat"].astype(float) <= 1.01).all()


def test_statistics(regression):
    step = SSVN(model=regression, curvature="hessian")
    idata = sample(regression, step, discard_tuned_samples=False)
    found, last = idata.sample_stats, idata.posterior.isel(chain=0, draw=-1)
    point = {"mu": last["mu"].values, "rate_log__": np.log(last["rate"].values)}
    logp = regression.compile_logp(mode="FAST_COMPILE")(point)
    assert found["lp"][0, -1].item() == pytest.approx(logp)
    assert 0.3 < found["jump_acceptance"].mean() <= 1
    for name in ("n_logp", "n_grad", "n_hessian"):
        assert found[name].sum() > 0
    np.testing.assert_array_equal(found["energy"], -found["lp"])  # the mixture has no momentum
    assert 1 < np.mean(np.diff(found["energy"]) ** 2) / found["energy"].var() < 2.5
    assert not warnings_of(idata)


@pytest.mark.parametrize("tune", [0, 5])
def test_short_tuning_still_gives_the_posterior(regression, regression_step, tune):
    assert_right(sample(regression, regression_step, tune=tune, initvals={"mu": [300.0, -300.0]}))


def test_one_draw(regression, regression_step):
    idata = sample(regression, regression_step, draws=1, tune=0, chains=1)
    assert idata.posterior["mu"].shape == (1, 1, 2)


@pytest.mark.parametrize(("cores", "context"), [(1, None), (2, "fork")])
def test_a_seed_fixes_the_draws(regression, regression_step, cores, context):
    options = {"draws": 300, "chains": 3, "discard_tuned_samples": False}
    first = sample(regression, regression_step, **options)
    second = sample(regression, regression_step, cores=cores, mp_ctx=context, **options)
    assert total(first, "n_grad") == total(second, "n_grad")  # so one of them warmed up for all
    np.testing.assert_array_equal(first.posterior["mu"], second.posterior["mu"])
    assert total(first, "n_logp") == total(second, "n_logp")
    assert not np.isin(*first.posterior["mu"].values[:2]).any()


def test_ctrl_c_keeps_the_draws_so_far(regression, regression_step, monkeypatch):
    whole, seen = sample(regression, regression_step, chains=1), []
    interrupt_draws(monkeypatch, lambda: len(seen) > 400)
    part = sample(regression, regression_step, chains=1, callback=lambda **kw: seen.append(kw))
    n = len(seen) - 100
    assert 300 < n < 1000
    np.testing.assert_array_equal(part.posterior["mu"], whole.posterior["mu"][:, :n])


@pytest.mark.slow
def test_ctrl_c_inside_numba_keeps_them_too(tmp_path):
    """The alarm goes off in compiled code, where nearly all the time is spent."""
    with pm.Model() as model:
        pm.Normal(
            "y", pm.math.sin(pm.Normal("x") + np.arange(20_000)) / 200, observed=np.zeros(20_000)
        )
    options = {"n_particles": 2, "n_climbs": 1, "checkpoint": tmp_path / "run.db"}
    step = SSVN(model=model, compile_kwargs={"mode": "NUMBA"}, **options)

    def set_alarm(trace, draw):
        if draw.draw_idx == 49:
            signal.setitimer(signal.ITIMER_REAL, 0.02)

    before = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        idata = sample(model, step, tune=0, chains=1, callback=set_alarm)
    finally:
        signal.signal(signal.SIGALRM, before)
    assert 50 <= idata.posterior.sizes["draw"] < 1000
    stored = sqlite3.connect(tmp_path / "run.db").execute("SELECT count(failure) FROM calls")
    assert stored.fetchone() == (0,)


def test_blas_has_one_thread_inside_and_is_restored(regression, regression_step, monkeypatch):
    def threads():
        return {lib["num_threads"] for lib in threadpool_info() if lib["user_api"] == "blas"}

    unfold, inside = Chain.unfold, set()
    monkeypatch.setattr(Chain, "unfold", lambda *args: inside.update(threads()) or unfold(*args))
    with threadpool_limits(2):
        before = threads()
        sample(regression, regression_step, draws=5, chains=1, blas_cores=None)
        assert (inside, threads()) == ({1}, before)


def test_new_data_of_another_length(regression, regression_step):
    original = regression["readings"].get_value()
    sample(regression, regression_step, draws=5)
    try:
        pm.set_data({"readings": np.full((40, 2), [25.0, -7.0])}, model=regression)
        assert_right(sample(regression, regression_step))
    finally:
        pm.set_data({"readings": original}, model=regression)


def test_a_resized_variable_is_named():
    with pm.Model() as model:
        centres = pm.Data("centres", np.zeros(2))
        pm.Normal("effect", centres, shape=centres.shape)
        step = SSVN()
        pm.set_data({"centres": np.zeros(3)})
    with pytest.raises(ValueError, match=r"'effect' had shape \(2,\).*new SSVN"):
        sample(model, step)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"solver": "cg", "curvature": "gauss-newton", "init": "prior"},
        {"n_particles": 2, "step_size": 1, "damping": 0, "curvature": lambda z: np.eye(3)},
    ],
)
def test_options_keep_the_posterior(regression, options):
    assert_right(sample(regression, SSVN(model=regression, **options)))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("n_particles", 1),
        ("n_particles", 8.0),
        ("n_climbs", 0),
        ("n_climbs", 1e4),
        ("step_size", 0),
        ("step_size", 1.5),
        ("step_size", np.nan),
        ("damping", -1),
        ("damping", np.inf),
        ("curvature", "fisher"),
        ("curvature", np.eye(3)),
        ("curvature", lambda z: np.eye(2)),
        ("solver", "lu"),
        ("moves", "nuts"),
        ("init", "map"),
        ("init", {"mu": 0}),
        ("init_spread", 0),
        ("executor", 2),
        ("n_climbs", 10**12),
        ("vars", ["mu"]),
        ("compile_kwargs", "NUMBA"),
        ("compile_kwargs", {"mode": "QUICK"}),
        ("compile_kwargs", {"backend": "numba"}),
        ("initial_point", {"mu": np.zeros(2)}),
        ("initial_point", {"mu": 0.0, "rate_log__": 0.0}),
        ("checkpoint", 2),
        ("correction", "exact"),
    ],
)
def test_a_bad_option_is_named(regression, name, value):
    with pytest.raises((ValueError, TypeError), match=f"`{name}`"):
        SSVN(model=regression, **{name: value})


def test_unsuitable_variables_are_named():
    with pm.Model():
        count = pm.Poisson("count", 3)
        with pytest.raises(ValueError, match=r"no continuous.*count"):
            SSVN()
        level = pm.Flat("level")
        with pytest.raises(ValueError, match=r"discrete.*count"):
            SSVN([count, level])
        with pytest.raises(ValueError, match=r"prior.*level"):
            SSVN(init="prior")
        pm.Normal("y", level, observed=pm.Minibatch(np.zeros(9), batch_size=3), total_size=9)
        with pytest.raises(ValueError, match="logp is random"):
            SSVN()


def test_a_variable_with_a_step_of_its_own_is_left_to_that(monkeypatch):
    """As with BART, whose logp is a placeholder."""

    class Specialist(pm.Slice):
        @staticmethod
        def competence(var, has_grad):
            is_own = isinstance(var.owner.op, pm.Gumbel)
            return Competence.IDEAL if is_own else Competence.INCOMPATIBLE

    monkeypatch.setattr("pymc_ssvn.model.graph.layout.STEP_METHODS", [*STEP_METHODS, Specialist])
    with pm.Model():
        trees, effect = pm.Gumbel("trees", 0, 1), pm.Normal("effect")
        assert [var.name for var in SSVN().vars] == ["effect"]
        for refusing in (lambda: SSVN([trees, effect]), sample_particles):
            with pytest.raises(ValueError, match=r"'trees'.*Specialist|Specialist.*'trees'"):
                refusing()


def test_an_impossible_start_names_the_term():
    with pm.Model() as model:
        pm.Exponential("waiting", pm.HalfNormal("rate"), observed=-1.0)
    with pytest.raises(SamplingError, match=r"finite.*waiting"):
        sample(model)


@pytest.mark.parametrize(
    ("dim", "options", "refusal"),
    [
        (50_000, {}, "limit of SSVN is 10,000. Use NUTS"),
        (100, {"n_particles": 2000, "solver": "cholesky"}, "memory, and the limit is.*n_particles"),
        (9000, {"correction": None}, "memory, and the limit is.*NUTS"),
    ],
)
def test_too_large_a_size_is_refused(dim, options, refusal):
    with pm.Model():
        pm.Normal("x", shape=dim)
        with pytest.raises(ValueError, match=refusal):
            SSVN(**options)
