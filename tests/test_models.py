"""The kinds of model that people write."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from pymc_ssvn import SSVN, log_evidence
from pymc_ssvn.core.problem import Method
from tests.checks import LIMIT, assert_follows, assert_probability, sample, warnings_of
from tests.seeds import generator, shifted


def test_transforms_nested_models_and_empty_variables():
    with pm.Model() as model:
        pm.Dirichlet("simplex", [2, 3, 4])
        pm.Normal("ordered", shape=2, transform=pm.distributions.transforms.ordered, initval=[0, 1])
        pm.ZeroSumNormal("zero sum", shape=3)
        pm.Normal("empty", shape=0)
        with pm.Model("inner"):
            pm.Uniform("interval", -2, 5, shape=(1, 2))
    idata = sample(model)
    draws = idata.posterior
    assert_follows(draws["simplex"], stats.beta([2, 3, 4], [7, 6, 5]))
    assert_follows(draws["ordered"], np.sort(generator(0).normal(size=(200_000, 2))))
    assert_follows(draws["zero sum"], stats.norm(0, np.sqrt(2 / 3)))
    assert_follows(draws["inner::interval"], stats.uniform(-2, 7))
    assert draws["empty"].shape == (2, 1000, 0)
    with pytest.raises(ValueError, match="ordered"):
        log_evidence(idata)


@pytest.mark.slow
def test_lkj():
    with pm.Model() as model:
        pm.LKJCholeskyCov("cov", n=2, eta=3, sd_dist=pm.Exponential.dist(1))
    draws = sample(model).posterior
    assert_follows(draws["cov_corr"][..., 0, 1], stats.beta(3, 3, loc=-1, scale=2))
    assert_follows(draws["cov_stds"], stats.expon())


def test_one_parameter_in_single_precision():
    with pytensor.config.change_flags(floatX="float32"):
        with pm.Model() as model:
            pm.Gamma("x", 3, 200)
        draws = sample(model).posterior["x"]
    assert draws.dtype == "float32"
    assert_follows(draws, stats.gamma(3, scale=1 / 200))


def test_parameters_in_raw_physical_units():
    scales = np.array([1e28, 1e-22, 1.0])
    with pm.Model() as model:
        pm.Logistic("x", 100 * scales, scales)
    idata = sample(model)
    assert_follows(idata.posterior["x"], stats.logistic(100 * scales, scales))
    assert not warnings_of(idata)


def test_angles_on_the_cut_and_all_around():
    kappa = np.array([30.0, 0.3])
    with pm.Model() as model:
        pm.VonMises("angle", np.pi, kappa, initval=np.zeros(2))
    idata = sample(model)
    assert_follows(idata.posterior["angle"] % (2 * np.pi) - np.pi, stats.vonmises(kappa))
    assert not warnings_of(idata)
    evidence = log_evidence(idata)
    assert abs(evidence.value) < LIMIT * evidence.se


def test_walls_nan_regions_and_a_start_that_needs_initval():
    with pm.Model() as model:
        x, y = pm.Normal("x"), pm.Flat("y", initval=100.05)
        pm.Potential("wall", pt.switch(x > 0.5, 0, -np.inf))
        pm.Potential("nan outside", pt.log(pt.sqrt((y - 100) * (100.1 - y))))
    idata = sample(model)
    assert_follows(idata.posterior["x"], stats.truncnorm(0.5, np.inf))
    assert_follows(idata.posterior["y"], stats.beta(1.5, 1.5, loc=100, scale=0.1))
    assert np.isfinite(idata.sample_stats["lp"]).all()
    assert not warnings_of(idata)


def test_a_matrix_that_cannot_be_factorised_is_a_rejection():
    with pm.Model() as model:
        r = pm.Flat("r")
        factor = pt.linalg.cholesky(pt.eye(2) + r * (1 - pt.eye(2)))
        pm.Potential("determinant", 2 * pt.log(factor[1, 1]))
    assert_follows(sample(model).posterior["r"], stats.beta(2, 2, loc=-1, scale=2))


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
    idata = sample(model, SSVN(model=model, moves=moves), draws=600 if moves == "mixture" else 8000)
    assert (
        idata.sample_stats["chain_kind"] == (Method.HMC if moves == "auto" else Method.MIXTURE)
    ).all()
    assert_follows(idata.posterior["log_scale"], stats.norm(0, 1.5))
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
