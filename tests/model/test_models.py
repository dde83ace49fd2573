"""The kinds of model that people write."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

from pymc_ssvn import log_evidence
from tests.helpers.judging import LIMIT, assert_follows, sample, warnings_of
from tests.helpers.seeds import generator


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
