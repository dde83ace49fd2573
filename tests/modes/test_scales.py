"""Modes that a climb cannot tell by their height: those of a scale, and a spike on a slab."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from pymc_ssvn import SSVN, diagnose, log_evidence
from pymc_ssvn.core.troubles import Trouble
from pymc_ssvn.methods.laplace import scales
from tests.helpers.judging import (
    assert_follows,
    assert_probability,
    draws_from_grid,
    sample,
    warnings_of,
)
from tests.helpers.seeds import generator


def readings(n, scatter):
    return scatter * stats.zscore(generator(0).normal(size=n))


def log_marginal(y, scale, noise):
    return stats.norm.logpdf(y[:, None], 0, np.hypot(scale, noise)).sum(axis=0)


@pytest.mark.slow
def test_a_scale_that_may_be_negative():
    y, grid = readings(60, 1.3), np.linspace(-4, 4, 4001)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("scale", 0.5) * pm.Normal("z", shape=60), 0.6, observed=y)
    mass = special.softmax(stats.norm.logpdf(grid, 0.5) + log_marginal(y, grid, 0.6))
    idata = sample(model)
    assert_probability(idata.posterior["scale"] < 0, mass[grid < 0].sum())
    assert not warnings_of(idata)


@pytest.mark.slow
@pytest.mark.parametrize("is_centred", [False, True])
def test_a_scale_on_which_the_prior_and_the_data_disagree_is_right_or_flagged(is_centred):
    """The data's mode lies eight standard deviations out in the prior."""
    y, grid = readings(150, 1.5), np.linspace(-10, 2, 4001)
    with pm.Model() as model:
        scale = pm.LogNormal("scale", -5, 0.64)
        x = pm.Normal("x", 0, scale if is_centred else 1, shape=150)
        pm.Normal("y", x if is_centred else scale * x, 1, observed=y)
    mass = special.softmax(stats.norm.logpdf(grid, -5, 0.64) + log_marginal(y, np.exp(grid), 1))
    share = mass[grid > -1.5].sum()
    assert 0.1 < share < 0.9
    idata = sample(model, draws=500)
    assert idata.sample_stats["n_modes"].min() == 2
    if diagnose(idata).ok:
        assert_probability(np.log(idata.posterior["scale"]) > -1.5, share)


@pytest.mark.slow
def test_a_scale_whose_probability_is_all_far_beyond_its_prior():
    """The particles start in the prior's mode, which has e⁻⁶⁰ of the probability."""
    y, grid = readings(300, 1.6), np.linspace(-10, 2, 4001)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", 0, pm.LogNormal("scale", -5, 0.8), shape=300), observed=y)
    density = stats.norm.logpdf(grid, -5, 0.8) + log_marginal(y, np.exp(grid), 1)
    idata = sample(model)
    assert_follows(np.log(idata.posterior["scale"]), draws_from_grid(grid, density))
    assert not warnings_of(idata)


@pytest.mark.slow
@pytest.mark.parametrize("is_positive", [False, True])
def test_a_funnel_nearby_leaves_the_other_axes_free(is_positive):
    """Climbs down the neck drag `x` along, and far out along it logp rises to the narrow mode."""
    centres, widths = np.array([[0.0], [4.6]]), np.array([[0.3], [0.1]])
    with pm.Model() as model:
        x = (
            pt.log(pm.LogNormal("x", 0, 4, shape=3))
            if is_positive
            else pm.Normal("x", 0, 4, shape=3)
        )
        pm.Potential("two", pt.logsumexp(pm.logp(pm.Normal.dist(centres, widths), x).sum(axis=1)))
        pm.Deterministic("place", x[0])
        effects = pm.Normal("effects", 0, pm.HalfNormal("scale"), shape=30)
        pm.Normal("y", effects, 1, observed=readings(30, 1.1))
    shares = special.softmax(3 * stats.norm.logpdf(centres, 0, np.hypot(4, widths)).ravel())
    idata = sample(model, draws=500)
    assert idata.sample_stats["n_held"].max() == 1
    assert_probability(idata.posterior["place"] > 2.5, shares[1])


def test_no_bound_is_stated_while_a_held_scale_is_untried(monkeypatch):
    with pm.Model() as model:
        effects = pm.HalfNormal("scale") * pm.Normal("z", shape=60)
        pm.Normal("y", effects, 1, observed=readings(60, 1.6))
    step = SSVN(model=model)
    tried = sample(model, step, draws=5, chains=1).sample_stats
    assert tried["n_held"].max() == 1
    assert tried["missable_share"].max() < 0.03
    monkeypatch.setattr(scales, "newton_for", lambda *_: None)  # as with a dense field
    untried = sample(model, step, draws=10, chains=1)
    assert untried.sample_stats["missable_share"].min() == 1
    assert "cannot rule out another mode" in " ".join(str(diagnose(untried)).split())


@pytest.mark.slow
def test_a_spike_on_a_slab_is_right_or_flagged():
    with pm.Model() as model:
        b = pm.NormalMixture("b", w=[0.5, 0.5], mu=[0, 0], sigma=[1e-4, 1])
        pm.Normal("reading", b, 0.4, observed=0.7)
        pm.Normal("more", shape=70)
    spike, slab = stats.norm.pdf(0.7, 0, [0.4, np.hypot(1, 0.4)])
    if (report := diagnose(idata := sample(model))).ok:
        assert_probability(abs(idata.posterior["b"]) < 5e-4, spike / (spike + slab))
    else:
        assert "'b'" in report.problems[0]


@pytest.mark.slow
def test_modes_that_no_map_can_match_are_said_to_be_unweighed():
    """Half of the probability is in a round mode, and half in one that is bent in 35 planes."""
    with pm.Model() as model:
        side, x = pm.Normal("side", 0, 3), pm.Normal("x", 0, 30, shape=(2, 35))
        bent = x[1] - pm.math.sigmoid(10 * side) * 3 * pm.math.sqrt(0.1 + x[0] ** 2)
        pm.Potential("y", -((side**2 - 9) ** 2) - (x[0] ** 2 + 4 * bent**2).sum() / 2)
    idata = sample(model, draws=100)
    assert idata.sample_stats["trouble"].max() & Trouble.UNWEIGHED
    assert any("could not be measured" in problem for problem in diagnose(idata).problems)
    assert not log_evidence(idata).reliable
