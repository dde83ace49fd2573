"""The search finds the modes that the prior allows, and says when it may not have."""

import logging

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from pymc_ssvn import SSVN, diagnose, log_evidence
from tests.helpers.black_boxes import BlackBox
from tests.helpers.judging import (
    LIMIT,
    assert_follows,
    assert_probability,
    sample,
    total,
    warnings_of,
)
from tests.helpers.seeds import generator, shifted


@pytest.fixture(scope="module")
def two_roots():
    """The roots at 3 and -70 are equally sharp, so the prior alone weighs them."""
    with pm.Model() as model:
        x = pm.Normal("x", 0, 100)
        pm.Normal("y", (x - 3) * (x + 70), 5, observed=0.0)
    return model, SSVN(model=model)


def test_a_root_far_from_the_initial_point(two_roots):
    idata = sample(*two_roots)
    near, far = stats.norm(0, 100).pdf([3, -70])
    assert_probability(idata.posterior["x"] < -30, far / (near + far), least_ess=1000)
    evidence = log_evidence(idata)
    assert evidence.reliable
    assert abs(evidence.value - np.log((near + far) / 73)) < LIMIT * evidence.se
    report = diagnose(idata)
    assert report.ok
    assert sorted(round(mode.location["x"]) for mode in report.modes) == [-70, 3]
    assert report.modes[1].weight == pytest.approx((idata.posterior["x"] < -30).mean())
    assert f"logp from {idata.sample_stats['n_climbs'].max().item():,}" in str(report)


@pytest.mark.slow
def test_hundreds_of_minor_modes_keep_their_share():
    """Each is far too narrow for a sample to hit, and too light to be missed on its own."""
    with pm.Model() as model:
        pm.Potential("lattice", 5000 * pt.cos(2 * np.pi * pm.Normal("x", 0, 2, shape=2)).sum())
    radius = np.hypot(*np.mgrid[-20:21, -20:21])
    exact = np.average(radius > 4.6, weights=np.exp(-(radius**2) / 8))
    idata = sample(model)
    assert_probability(np.linalg.norm(idata.posterior["x"], axis=-1) > 4.6, exact)
    assert not warnings_of(idata)


def test_jitter_stays_near_the_initial_point(two_roots):
    model, _ = two_roots
    idata = sample(model, SSVN(model=model, init="jitter"), draws=200)
    assert (idata.posterior["x"] > 0).all()
    assert idata.sample_stats["n_screened"].max() == 0


@pytest.mark.parametrize(("n_climbs", "vouches"), [(20, False), (300, True)])
def test_a_short_search_says_so_in_the_first_line(two_roots, n_climbs, vouches):
    model, _ = two_roots
    report = diagnose(sample(model, SSVN(model=model, n_climbs=n_climbs)))
    assert report.ok
    assert str(report).startswith("No problem found.") == vouches


def test_chains_share_a_search_within_a_run_only(two_roots):
    first, second = (sample(*two_roots, draws=5, discard_tuned_samples=False) for _ in range(2))
    by_chain = first.sample_stats["n_grad"].sum("draw").values
    assert by_chain[1] < by_chain[0] / 2
    assert total(first, "n_grad") == total(second, "n_grad")


def test_modes_are_matched_across_separate_searches(two_roots):
    idata = sample(*two_roots, chains=4, initvals=[{"x": x} for x in (-80.0, -60.0, 0.0, 9.0)])
    weights = sorted(mode.weight for mode in diagnose(idata).modes)
    assert weights[0] == pytest.approx((idata.posterior["x"] < -30).mean())
    assert len(weights) == 2


def test_chains_with_their_own_initvals_search_independently(two_roots):
    options = {"initvals": [{"x": 0.0}, {"x": 1e-9}], "draws": 5}
    assert abs(np.diff(sample(*two_roots, **options).sample_stats["ensemble_lp"][:, 0])) > 1e-4


def twins(dim, gap, width, prior=6):
    """The narrow one, on the positive side, has three quarters of the likelihood."""
    with pm.Model() as model:
        x, centres = pm.Normal("x", 0, prior, shape=dim), gap / 2 * np.outer([-1, 1], np.ones(dim))
        terms = pm.logp(pm.Normal.dist(centres, [[1], [width]]), x).sum(axis=1) + np.log([1, 3])
        pm.Potential("likelihood", pm.math.logsumexp(terms))
        pm.Deterministic("is_narrow", terms[1] > terms[0])
    odds = (
        3 * np.exp(np.diff(stats.norm.logpdf(gap / 2, 0, np.hypot(prior, [1, width]))) * dim).item()
    )
    basin = (
        pm.draw(model["is_narrow"], 40_000, random_seed=shifted(0), mode="FAST_COMPILE").mean()
        if dim < 99
        else 0
    )
    return model, odds / (1 + odds), basin


@pytest.mark.slow
def test_a_narrow_mode_that_few_prior_draws_lead_to():
    model, weight, basin = twins(17, 8, 0.5)
    assert abs(basin - 0.002) < LIMIT * np.sqrt(0.002 / 40_000)
    step = SSVN(model=model)
    idata = sample(model, step)
    assert_probability(idata.posterior["is_narrow"], weight)
    # One start in 2,000 or more was the first to reach a mode.
    assert 0 < idata.sample_stats["missable_share"].max() < 0.0024
    runs = (sample(model, step, draws=1, tune=0, chains=1, random_seed=seed) for seed in range(20))
    assert sum(run.sample_stats["n_modes"].item() == 2 for run in runs) >= 19


@pytest.mark.slow
def test_the_stated_bound_covers_a_mode_that_is_missed_and_more_climbs_find_it():
    model, weight, basin = twins(20, 8, 0.5)
    few, many = (sample(model, SSVN(model=model, n_climbs=n)) for n in (50, 10_000))
    assert not few.posterior["is_narrow"].any()
    assert 0 < basin < few.sample_stats["missable_share"].max() < 0.06
    assert_probability(many.posterior["is_narrow"], weight)


@pytest.mark.slow
def test_scouts_tell_apart_twins_that_are_near_on_every_axis():
    """So few particles make one start of Newton's method in the first round."""
    model, weight, _ = twins(60, 1.5, 1, prior=3)
    assert_probability(
        sample(model, SSVN(model=model, n_particles=2)).posterior["is_narrow"], weight
    )


@pytest.mark.slow
def test_twins_in_a_large_model():
    model, weight, _ = twins(220, 2, 1, prior=3)
    idata = sample(model, draws=500)
    assert_probability(idata.posterior["is_narrow"], weight)
    assert not warnings_of(idata)
    assert idata.sample_stats["n_modes"].max() == 2


@pytest.mark.slow
def test_the_signs_of_a_factor_models_loadings():
    """Each of two factors can be mirrored, with its scores, which makes four equal modes."""
    rng, own = generator(0), np.arange(20) % 2
    items = rng.normal(rng.normal(size=(110, 2))[:, own] * rng.uniform(0.6, 1, 20), 0.5)
    with pm.Model() as model:
        mean = pm.Normal("scores", shape=(110, 2))[:, own] * pm.Normal("loadings", shape=20)
        pm.Normal("items", mean, pm.HalfNormal("noise"), observed=items)
    idata = sample(model, draws=500)
    positive = idata.posterior["loadings"].values > 0
    assert_probability(positive[..., 0] & positive[..., 1], 0.25)
    assert_probability(positive[..., 0], 0.5)
    assert (positive[..., 0] == positive[..., 2]).all()
    assert not warnings_of(idata)


@pytest.mark.slow
def test_flat_vague_and_undrawable_priors_do_not_hide_a_far_mode():
    with pm.Model() as model:
        flat = pm.Flat("flat")
        pm.Potential("two", pt.logaddexp(-((flat - 1) ** 2) / 2, -((flat - 60) ** 2) / 2))
        custom = pm.CustomDist("custom", logp=lambda value: -(value**2) / 2)
        child = pm.Normal("child", custom, 300)
        pm.Normal("distance", abs(child - 250), 1, observed=250.0)
        pm.Poisson("counts", pm.Gamma("vague", 1e-3, 1e-3), observed=[40, 50])
    idata = sample(model)
    near, far = stats.norm(0, 300).pdf([0, 500])
    assert_probability(idata.posterior["flat"] > 30, 0.5)
    assert_probability(idata.posterior["child"] > 250, far / (near + far))
    assert_follows(idata.posterior["vague"], stats.gamma(90, scale=0.5))
    assert not warnings_of(idata)


@pytest.mark.slow
def test_skewed_modes_in_24_dimensions_get_their_weights():
    """One is the mirror image of the other, narrower and rotated."""
    rotation = np.linalg.qr(generator(0).normal(size=(24, 24)))[0]
    with pm.Model() as model:
        x = pm.Normal("x", 0, 10, shape=24)
        u = pt.stack([x - 4, -(x @ rotation + 4) / 0.7])
        terms = (u - pt.exp(u)).sum(axis=1) + np.log([0.3, 0.7 / 0.7**24])
        pm.Potential("modes", pt.logsumexp(terms) - pm.logp(pm.Normal.dist(0, 10), x).sum())
    idata = sample(model, draws=2500)
    assert_probability(idata.posterior["x"].sum(axis=2) > 55, 0.3, least_ess=1000)
    evidence = log_evidence(idata)
    assert abs(evidence.value) < LIMIT * evidence.se
    assert not warnings_of(idata)


@pytest.mark.slow
def test_ripples_and_steps_raise_no_alarm():
    time = np.arange(60.0)
    counts = generator(0).poisson(np.where(time < 20, 6, 2))
    with pm.Model() as model:
        x = pm.Normal("x", 0, 10, shape=3)
        pm.Potential("ripples", (-((x - 7) ** 2) / 2 + 0.3 * pt.sin(150 * x)).sum())
        switch = pm.Uniform("switch", 0, 59)
        pm.Poisson("counts", pt.switch(time < switch, 6, 2), observed=counts)
    idata = sample(model, chains=4)
    assert_follows(idata.posterior["x"], stats.norm(7 / 1.01, 1.01**-0.5))
    evidence = (stats.poisson.logpmf(counts, 6) - stats.poisson.logpmf(counts, 2)).cumsum()
    assert_probability(idata.posterior["switch"] < 19, special.softmax(evidence[:59])[:19].sum())
    assert diagnose(idata).ok


@pytest.mark.slow
def test_more_modes_than_the_budget_can_find():
    with pm.Model() as model:
        pm.Potential("lattice", 20 * pt.cos(pm.Uniform("x", -60, 60, shape=3)).sum())
    idata = sample(model, draws=50)
    assert all("still finding new modes along 'x'" in text for text in warnings_of(idata))
    assert any("still finding" in problem for problem in diagnose(idata).problems)
    assert not log_evidence(idata).reliable


def fragile_model(limit):
    def likelihood(x):
        if abs(x[0] - 30) > limit:
            raise ValueError("the solver gave up")
        return -((x[0] - 30) ** 2) / 2

    box = BlackBox(likelihood)
    with pm.Model() as model:
        pm.Potential("likelihood", box(pm.Normal("x", 0, 100, shape=1)))
    return model, box


def test_an_exception_far_from_the_posterior_rules_out_that_point(caplog):
    caplog.set_level(logging.INFO, logger="pymc_ssvn")
    model, box = fragile_model(limit=9)
    step = SSVN(model=model)
    assert box.calls == 0  # it would have raised at the default point
    idata = sample(model, step, initvals={"x": [29.0]}, chains=4, discard_tuned_samples=False)
    assert_follows(idata.posterior["x"], stats.norm(30))
    assert caplog.text.count("ValueError: the solver gave up") == 1
    assert total(idata, "n_logp") == box.calls
    assert not warnings_of(idata)


@pytest.mark.parametrize("limit", [2, -1], ids=["near the posterior", "everywhere"])
def test_any_other_exception_reaches_the_user(limit):
    with pytest.raises(ValueError, match="the solver gave up"):
        sample(fragile_model(limit)[0], initvals={"x": [29.0]})
