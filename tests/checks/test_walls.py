"""Where a chain cannot enter a part of the posterior, the user is told."""

import logging

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.exceptions import SamplingError
from scipy import special, stats

from pymc_ssvn import SSVN, diagnose
from pymc_ssvn.checks.balance import Balance
from pymc_ssvn.model.engine.reference import Reference
from tests.helpers.black_boxes import BlackBox, model_of
from tests.helpers.judging import assert_follows, assert_probability, sample, total, warnings_of
from tests.helpers.seeds import generator


def test_a_narrow_peak_far_from_zero():
    """It is some 400 floats wide, and not Gaussian."""
    start, width = 1.4e9, 1e-4
    with pm.Model() as model:
        pm.StudentT("y", nu=30, mu=pm.Normal("t", start, 0.1), sigma=width, observed=start + 0.03)
    idata = sample(model)
    assert_follows((idata.posterior["t"] - (start + 0.03)) / width, stats.t(30))
    assert diagnose(idata).ok


def failing_beyond(limit, failure):
    def likelihood(x):
        if x[1] < limit:
            return -x @ x / 2
        if failure == "+inf":
            return np.inf
        raise np.linalg.LinAlgError("the solver failed")

    return BlackBox(likelihood)


@pytest.mark.slow
@pytest.mark.parametrize("failure", ["LinAlgError", "+inf"])
@pytest.mark.parametrize(("limit", "is_near"), [(2, True), (8, False)])
def test_a_numerical_failure_warns_if_it_is_near(failure, limit, is_near):
    box = failing_beyond(limit, failure)
    idata = sample(model_of(box), draws=500, discard_tuned_samples=False)
    assert ["may be missing" in text for text in warnings_of(idata)] == [True, True] * is_near
    assert diagnose(idata).ok != is_near
    assert total(idata, "n_logp") == box.calls


@pytest.mark.slow
def test_an_audit_with_no_reference_has_not_passed(regression, monkeypatch, caplog):
    monkeypatch.setattr(Reference, "_function", lambda *_: 1 / 0)
    step = SSVN(model=regression, compile_kwargs={"mode": None})
    assert_follows(sample(regression, step).posterior["rate"], stats.gamma(5, scale=1 / 4))
    assert "goes on with PyMC's" in caplog.text


@pytest.mark.parametrize("setting", ["alone", "black box", "among many", "compound"])
@pytest.mark.slow
def test_a_wall_of_the_models_own_is_named(setting, caplog):
    caplog.set_level(logging.INFO, logger="pymc_ssvn")
    with pm.Model() as model:
        x = pm.Normal("x", 3, shape=80 if setting == "among many" else 2, initval="support_point")
        box = BlackBox(lambda x: 0 if x[1] > 2.5 else -np.inf)
        pm.Potential(
            "wall", box(x) if setting == "black box" else pt.switch(x[1] > 2.5, 0, -np.inf)
        )
        if setting == "compound":
            pm.Normal("y", pm.Bernoulli("k", 0.5))
    idata = sample(model, draws=3000 if setting == "compound" else 1000)
    assert_follows(idata.posterior["x"][..., 1], stats.truncnorm(-0.5, np.inf, 3), least_ess=100)
    assert not warnings_of(idata)
    assert str(diagnose(idata)).startswith("The draws lie against a boundary near x[1] = 2.5")
    assert caplog.text.count("against a boundary") == 1


def two_groups():
    pm.Normal("y", pm.Flat("x"), pt.sqrt(1 + pm.HalfFlat("spread") ** 2), observed=[0.0, 4.0])


def very_heavy_tail():
    pm.StudentT("x", nu=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("build", [two_groups, very_heavy_tail])
def test_a_tail_that_does_not_end(build):
    with pm.Model() as model:
        build()
    try:
        said = " ".join(diagnose(sample(model)).problems)
    except SamplingError as error:
        said = str(error)
    assert "improper along" in said


@pytest.mark.slow
def test_a_density_that_rises_for_ever_fails_at_once():
    with pm.Model() as model:
        pm.HalfFlat("x")
    with pytest.raises(SamplingError, match="improper along 'x'"):
        sample(model)


def test_a_proper_tail_of_hundreds_of_decades():
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("rate", 0.012, 0.01, shape=2), observed=[0, 3])
    idata = sample(model)
    exact = stats.gamma(0.012, scale=1 / 1.01)
    assert_probability(idata.posterior["rate"][..., 0] < 1e-60, exact.cdf(1e-60))
    assert diagnose(idata).ok


def island(half_width, outside):
    def likelihood(x):
        return outside if np.abs(x - 4).max() > half_width else -(x - 4) @ (x - 4) / 2 / 0.2**2

    with pm.Model() as model:
        pm.Potential("y", BlackBox(likelihood)(pm.Uniform("x", -10, 10, shape=3)))
    return model


def test_a_small_region_with_a_finite_logp_is_found():
    """It holds one part in 1,400 of the prior."""
    idata = sample(island(0.9, -np.inf))
    assert_follows(idata.posterior["x"], stats.norm(4, 0.2))
    assert diagnose(idata).ok


def test_a_likelihood_that_is_floored_everywhere_it_was_called():
    idata = sample(island(0.01, -1e8), draws=100)
    assert ["likelihood is flat" in text for text in warnings_of(idata)] == [True, True]


@pytest.mark.slow
def test_the_neck_of_a_few_groups_under_a_link():
    """The data say nothing, so the scale keeps its prior."""
    with pm.Model() as model:
        effects = pm.Normal("x", pm.Normal("level"), pm.Exponential("scale", 1), shape=14)
        pm.Poisson("y", 1e-9 * pt.exp(effects), observed=np.zeros(14))
    idata = sample(model, chains=4)
    assert_probability(idata.posterior["scale"] < 0.01, stats.expon.cdf(0.01))
    assert not warnings_of(idata)


def staircase(x):
    return -(x**2).sum(axis=1) / 2 + np.log(4) * (x[:, 0] > 0)


def up_a_step(x, rng):
    x[:, 0] = np.abs(x[:, 0]) * np.where(rng.random(len(x)) < 0.8, 1, -1)


def too_narrow(x, rng):
    up_a_step(x, rng)
    x[:, 3] *= 0.6


def cut_short(x, rng):
    up_a_step(x, rng)
    x[:, 3] = special.ndtri(0.8 * rng.random(len(x)))


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("spoil", "axes"), [(up_a_step, []), (too_narrow, [3]), (cut_short, [3])])
def test_the_balance_of_draws_beside_a_step(spoil, axes, seed):
    """The step fails Stein's identity, and must neither count nor hide the other axis."""
    rng, nowhere = generator(seed), np.zeros(50, dtype=bool)
    spoil(x := rng.normal(size=(1000, 50)), rng)
    balance = Balance(x, staircase(x), np.arange(1000), lambda _, x: staircase(x), nowhere, nowhere)
    findings = list(balance.findings(-x, x[:0]))
    assert sorted({finding.axis for finding in findings}) == axes
    assert not any(finding.is_wall for finding in findings)
