"""Each test provokes a piece of advice, follows it, and gets the right answer."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from pymc_ssvn import SSVN, diagnose, log_evidence
from pymc_ssvn.core import messages
from pymc_ssvn.core.problem import Method
from pymc_ssvn.core.troubles import Trouble
from pymc_ssvn.modes import joining
from tests.helpers.black_boxes import BlackBox
from tests.helpers.judging import LIMIT, assert_follows, assert_probability, sample
from tests.helpers.seeds import generator


def said(idata):
    return " ".join(str(diagnose(idata)).split())


@pytest.mark.parametrize("trouble", Trouble)
def test_every_trouble_is_worded_with_or_without_its_variable(trouble):
    for variable in ("x", None):
        finding = messages.describe(trouble, variable)
        assert finding.advice
        assert not any(x in messages.warning(finding) for x in ("{v", "{a", "{{", "None"))


@pytest.mark.parametrize("method", Method)
@pytest.mark.parametrize("trouble", Trouble)
def test_no_advice_names_the_particles_after_hmc(trouble, method):
    advice = " ".join(messages.describe(trouble, "x", effort=messages.Effort(method)).advice)
    helps = method is Method.MIXTURE and trouble is Trouble.SEARCH_UNFINISHED
    assert ("n_particles" in advice) == helps


def test_advice_asks_for_more_than_the_run_had():
    effort = messages.Effort(Method.MIXTURE, n_particles=128, n_climbs=450)
    advice = " ".join(messages.describe(Trouble.SEARCH_UNFINISHED, effort=effort).advice)
    assert "n_particles=512" in advice
    assert "n_climbs=2000" in advice


@pytest.mark.slow
def test_initvals_lead_off_a_flat_likelihood():
    def likelihood(x):
        return -1e8 if np.abs(x - 4).max() > 0.05 else -(x - 4) @ (x - 4) / 2 / 0.01**2

    with pm.Model() as model:
        pm.Potential("y", BlackBox(likelihood)(pm.Uniform("x", -10, 10, shape=3)))
    assert "Give `initvals` where the likelihood is higher" in said(sample(model, draws=100))
    idata = sample(model, initvals={"x": np.full(3, 4.03)})
    assert diagnose(idata).ok
    assert_follows(idata.posterior["x"], stats.norm(4, 0.01))


@pytest.mark.slow
def test_each_mode_alone_gives_their_weights(monkeypatch):
    def two_roots(side=None):
        with pm.Model() as model:
            x = pm.Normal("x", 0, 3)
            pm.Normal("square", x**2, 0.5, observed=9)
            pm.Normal("reading", x, 3, observed=1)
            if side:
                pm.Potential("one mode", pt.switch(side * x > 0, 0, -np.inf))
        return model

    with monkeypatch.context() as patch:
        patch.setattr(joining, "unjoined_mode", lambda *_: 1)
        model = two_roots()
        cut_off = sample(model, SSVN(model=model, moves="hmc"), draws=100)
    assert "with a pm.Potential that is -inf outside it" in said(cut_off)

    left, right = (log_evidence(sample(two_roots(side))) for side in (-1, 1))
    assert left.reliable
    assert right.reliable
    x = np.linspace(2, 4, 2000) * np.c_[[-1, 1]]
    heights = -(x**2) / 18 - (x**2 - 9) ** 2 / 0.5 - (x - 1) ** 2 / 18
    [exact] = np.diff(special.logsumexp(heights, axis=1))
    assert abs(right.value - left.value - exact) < LIMIT * np.hypot(left.se, right.se)


def clusters(n, **options):
    """Each order of the `n` means is a mode."""
    y = generator(0).normal(np.repeat(5.0 * np.arange(n) - 15, 12))
    with pm.Model() as model:
        means = pm.Normal("mean", 0, 10, shape=n, **options)
        pm.NormalMixture("y", np.ones(n) / n, means, 1, observed=y)
    return model


@pytest.mark.slow
def test_an_ordering_rules_out_copies_of_a_mode():
    report = said(sample(clusters(7), draws=100))
    assert "still finding new modes" in report
    assert "in this order: - If some modes are copies" in report
    ordered = clusters(7, transform=pm.distributions.transforms.ordered, initval=np.arange(7.0))
    assert diagnose(sample(ordered)).ok


@pytest.mark.slow
def test_more_particles_follow_up_more_modes():
    model = clusters(5)
    assert "n_particles=32" in said(sample(model, SSVN(model=model, n_particles=8)))
    idata = sample(model, SSVN(model=model, n_particles=128))
    assert said(idata).startswith("No problem found.")
    assert_probability(idata.posterior["mean"].argmax("mean_dim_0") == 0, 1 / 5)


@pytest.mark.slow
def test_narrower_priors_keep_starts_from_stalling():
    def funnel(width):
        with pm.Model() as model:
            v, x = pm.Normal("v", 0, width), pm.Normal("x", 0, width, shape=11)
            pm.Potential("funnel", -(v**2) / 18 - 5.5 * v - (x**2).sum() * pt.exp(-v) / 2)
        return model

    wide = said(sample(funnel(100)))
    assert "Narrower priors may" in wide
    assert "n_climbs" not in wide
    assert said(sample(funnel(3))).startswith("No problem found.")


@pytest.mark.slow
def test_a_prior_that_is_slow_to_draw_meets_the_bound_and_a_short_search_says_how_to():
    with pm.Model() as model:
        level = pm.AR("level", [0.5], 1, init_dist=pm.Normal.dist(), shape=80)
        pm.Normal("y", level, 1, observed=generator(0).normal(size=80))
    assert sample(model, draws=20).sample_stats["missable_share"].max() < 0.03
    short = sample(model, SSVN(model=model, n_climbs=20), draws=200)
    assert "search from more prior draws: SSVN(n_climbs=400)" in said(short)
    idata = sample(model, SSVN(model=model, n_climbs=400), draws=20)
    assert idata.sample_stats["missable_share"].max() < 0.02
