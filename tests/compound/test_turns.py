"""`SSVN` beside other step methods."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from pymc_ssvn import SSVN, log_evidence
from pymc_ssvn.core.problem import Method
from tests.helpers.judging import assert_follows, assert_probability, sample, warnings_of
from tests.helpers.seeds import shifted


@pytest.mark.slow
def test_bare_step_leaves_discrete_and_imputed_variables_to_pymc():
    with pm.Model() as model:
        k = pm.Bernoulli("k", 0.3)
        pm.Normal("x", k, 1 + k)
        pm.Poisson("counts", pm.Gamma("rate", 2, 1), observed=np.ma.masked_less([1, -1, 3], 0))
        step = SSVN()
    idata = sample(model, step, draws=3000)
    assert {var.name for var in step.vars} == {"x", "rate_log__"}
    assert_probability(idata.posterior["k"], 0.3)
    assert_probability(idata.posterior["x"] < 0, 0.35 + 0.3 * special.ndtr(-0.5))
    assert_follows(idata.posterior["rate"], stats.gamma(6, scale=1 / 3))
    assert not warnings_of(idata)
    assert (idata.sample_stats["chain_kind"] == Method.HMC).all()
    with pytest.raises(ValueError, match="compound"):
        log_evidence(idata)


@pytest.mark.slow
@pytest.mark.parametrize("moves", ["auto", "mixture"])
def test_a_funnel_in_a_compound_step(moves):
    with pm.Model() as model:
        log_scale = pm.Normal("log_scale", 0, 1.5)
        pm.Normal("x", 0, pt.exp(log_scale), shape=4)
        pm.Normal("shifted", pm.Bernoulli("k", 0.3))
    idata = sample(model, SSVN(model=model, moves=moves), draws=600 if moves == "mixture" else 4500)
    assert (
        idata.sample_stats["chain_kind"] == (Method.HMC if moves == "auto" else Method.MIXTURE)
    ).all()
    assert_follows(idata.posterior["log_scale"], stats.norm(0, 1.5), least_ess=100)
    assert_follows(idata.posterior["shifted"] - idata.posterior["k"], stats.norm())


def test_beside_nuts_and_frozen_after_tuning(pair):
    with pair:
        steps = [SSVN([pair["x"]]), pm.NUTS([pair["centre"]])]
    idata = sample(pair, steps, draws=1500, tune=300)
    assert_follows(idata.posterior["x"], stats.norm(50, np.sqrt(2)))
    assert_follows(idata.posterior["x"] - idata.posterior["centre"], stats.norm())
    assert (np.ptp(idata.sample_stats["ensemble_lp"].values, axis=1) == 0).all()


def test_another_step_may_move_the_same_variables(pair):
    step = SSVN(model=pair, rng=shifted(1))
    step.stop_tuning()
    point, _ = step.step(pair.initial_point())
    step.step(point | {"x": np.array(1e4)})
    point, [found] = step.step(step.step(point)[0])
    exact = stats.norm.logpdf([point["centre"] - 50, point["x"] - point["centre"]]).sum()
    assert found["lp"] == pytest.approx(exact)
    assert found["n_logp"] > 0  # made for this draw, not taken from those made in advance
