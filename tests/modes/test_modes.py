"""No mode that the search finds is lost, and its bound on the others holds."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from pymc_ssvn import SSVN, diagnose, log_evidence
from pymc_ssvn.chain.metropolis import Candidates
from pymc_ssvn.core.cost import OPAQUE, Cost
from pymc_ssvn.core.interface import NO_AXES, Points, Target
from pymc_ssvn.core.problem import Problem, Settings
from pymc_ssvn.modes import joining
from pymc_ssvn.modes.black_box import BlackBoxSearch
from pymc_ssvn.modes.jumps import ModeJump
from pymc_ssvn.modes.optimisers import ByGradients, ByHessians
from pymc_ssvn.modes.search import Search
from tests.helpers.black_boxes import BlackBox
from tests.helpers.judging import LIMIT, assert_follows, assert_probability, sample, warnings_of
from tests.helpers.seeds import generator


class Peaks:
    """A likelihood that makes the posterior an exact mixture of tilted, unequal Student-t peaks."""

    DOF, PRIOR = 8, 3.0

    def __init__(self, seed):
        rng = generator(seed)
        self.dim, n = int(rng.integers(2, 7)), rng.integers(2, 4)
        self.weights = 0.1 + (1 - 0.1 * n) * rng.dirichlet(np.ones(n))
        self.centres = rng.normal(0, 2, (n, self.dim))
        widths = 0.15 * 10 ** -rng.uniform(0, 1, (n, 1, self.dim))
        self.roots = stats.ortho_group.rvs(self.dim, n, rng) * widths
        self.inverses = np.linalg.inv(self.roots)
        self.levels = stats.multivariate_t(np.zeros(self.dim), df=self.DOF).logpdf(0)
        self.levels += np.log(self.weights) - np.linalg.slogdet(self.roots)[1]

    def terms(self, x, xp=np):
        offset = (x[..., None, :] - self.centres)[..., None, :]
        square = ((offset * self.inverses).sum(-1) ** 2).sum(-1)
        return self.levels - (self.DOF + self.dim) / 2 * xp.log1p(square / self.DOF)

    def exact(self, n=200_000):
        rng = generator(0)
        modes = rng.choice(len(self.weights), n, p=self.weights)
        noise = stats.multivariate_t(np.zeros(self.dim), df=self.DOF).rvs(n, rng)
        return self.centres[modes] + np.einsum("nij,nj->ni", self.roots[modes], noise)

    def model(self, setting):
        with pm.Model() as model:
            x = pm.Normal("x", 0, self.PRIOR, shape=self.dim)
            if setting == "black box":
                density = BlackBox(lambda x: np.logaddexp.reduce(self.terms(x)))(x)
            else:
                density = pt.logsumexp(self.terms(x, pt))
            pm.Potential("peaks", density - pm.logp(pm.Normal.dist(0, self.PRIOR), x).sum())
            SURROUNDINGS.get(setting, lambda: None)()
        return model


def groups():
    effects = pm.Normal("effects", 0, pm.HalfNormal("spread"), shape=30)
    pm.Normal("y", effects, observed=generator(0).normal(0, 1.4, 30))


def many_more():
    pm.Normal("y", pm.Normal("more", 2, shape=100).mean(), 0.1, observed=2)


SURROUNDINGS = {"groups": groups, "many more": many_more}
SETTINGS = ["alone", "black box", *SURROUNDINGS]


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed", [pytest.param(x, marks=[pytest.mark.slow] * (x >= 2)) for x in range(8)]
)
def test_a_random_posterior(seed):
    peaks, setting = Peaks(seed), SETTINGS[seed % len(SETTINGS)]
    idata, exact = sample(peaks.model(setting)), peaks.exact()
    assert not warnings_of(idata)
    draws, due = idata.posterior["x"].values, peaks.terms(exact).argmax(axis=-1)
    assert_follows(draws, exact, least_ess=100)
    for mode in range(len(peaks.weights)):
        assert_probability(peaks.terms(draws).argmax(axis=-1) == mode, np.mean(due == mode), 100)
    if setting not in SURROUNDINGS:
        evidence = log_evidence(idata)
        assert abs(evidence.value) < LIMIT * evidence.se


@pytest.mark.slow
def test_two_thin_shells_are_two_modes():
    """A chord through a shell sags more than the gap between them, and must not hide it."""
    with pm.Model() as model:
        x = pm.Uniform("x", -6, 6, shape=8)
        radii = pt.sqrt(((x - np.outer([-3.4, 3.4], np.eye(8)[0])) ** 2).sum(axis=1))
        pm.Potential("shells", pt.logsumexp(-50 * (radii - 2) ** 2))
    idata = sample(model)
    assert_probability(idata.posterior["x"][..., 0] > 0, 0.5)
    assert len(diagnose(idata).modes) == 2


@pytest.mark.slow
def test_a_mode_that_looks_tiny_along_every_axis():
    """It is thin along a diagonal alone, so only the whole determinant shows its mass."""
    with pm.Model() as model:
        x = pm.Normal("x", 0, 2, shape=10)
        slab = pm.logp(pm.Normal.dist(0, 0.005), x.sum() / 10**0.5)
        ball = pm.logp(pm.Normal.dist(1.5, 0.04), x).sum() + 17
        pm.Potential("either", pt.logaddexp(slab, ball))
    in_slab = stats.norm.logpdf(0, 0, np.hypot(2, 0.005))
    in_ball = 10 * stats.norm.logpdf(1.5, 0, np.hypot(2, 0.04)) + 17
    idata = sample(model)
    assert_probability(idata.posterior["x"].mean(axis=2) > 1, special.expit(in_ball - in_slab))
    evidence = log_evidence(idata)
    assert abs(evidence.value - np.logaddexp(in_slab, in_ball)) < LIMIT * evidence.se


@pytest.mark.slow
@pytest.mark.parametrize(("n", "scatter"), [(30, 1.3), (30, 1.55), (100, 1.4)])
def test_modes_that_differ_in_a_scale_too(n, scatter):
    """Where `x` is positive the readings are explained by noise alone.

    At the scale that suits that mode, the other lies tens or hundreds below it in logp.
    """
    y = scatter * stats.zscore(generator(0).normal(size=n))
    grid = (np.arange(4000) + 0.5) / 1000
    levels = [
        special.logsumexp(
            stats.norm.logpdf(y, 0, np.hypot(noise, grid)[:, None]).sum(1) - grid**2 / 2
        )
        for noise in (0.5, 1.6)
    ]
    with pm.Model() as model:
        x = pm.Normal("x", 0, 3)
        pm.Normal("side", x**2, 0.5, observed=9)
        effects = pm.HalfNormal("spread") * pm.Normal("z", shape=n)
        pm.Normal("y", effects, 0.5 + 1.1 * pt.sigmoid(10 * x), observed=y)
    idata = sample(model, chains=4)
    assert_probability(idata.posterior["x"] > 0, special.expit(levels[1] - levels[0]))
    assert not warnings_of(idata)


@pytest.mark.slow
def test_a_light_mode_that_shares_the_scales_leaves_laplaces_method_open():
    with pm.Model() as model:
        x = pm.Normal("x", 0, 3)
        pm.Normal("square", x**2, 0.5, observed=9)
        pm.Normal("reading", x, 2, observed=3.9)  # which leaves the other root 0.3%
        groups()
    idata = sample(model, SSVN(model=model, moves="laplace"))
    assert idata.sample_stats["n_modes"].max() == 2
    assert not warnings_of(idata)


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.slow
def test_a_funnels_neck_is_no_mode_and_no_start_is_lost_in_it(seed):
    errors = np.linspace(8, 16, 7)
    with pm.Model() as model:
        effect = pm.Normal("effect", pm.Normal("mean", 0, 5), pm.HalfCauchy("spread", 5), shape=7)
        pm.Normal("y", effect, errors, observed=generator(seed).normal(4, errors))
    idata = sample(model, chains=4, random_seed=seed)
    assert idata.sample_stats["n_modes"].max() == 1
    assert str(diagnose(idata)).startswith("No problem found.")


@pytest.mark.slow
def test_a_top_in_the_tail_of_correlated_slopes_raises_no_alarm():
    """As the first scale shrinks, its column of the root may change sign, which makes a top."""
    rng = generator(0)
    x = np.dstack([np.ones((30, 15)), rng.normal(size=(30, 15, 3))])
    slopes = rng.normal(size=(30, 1, 1)) * [0.15, -0.4, 0.4, 0.5]
    slopes += rng.normal(0, 0.2, (30, 1, 4)) * [0, 1, 1, 1]
    with pm.Model() as model:
        root, *_ = pm.LKJCholeskyCov("root", n=4, eta=2, sd_dist=pm.HalfNormal.dist(shape=4))
        own = pm.Normal("z", shape=(30, 4)) @ root.T
        pm.Normal("y", (x * own[:, None]).sum(-1), observed=rng.normal((x * slopes).sum(-1)))
    assert not warnings_of(sample(model, chains=4))


@pytest.mark.slow
def test_a_funnel_does_not_hide_two_modes():
    with pm.Model() as model:
        mean = pm.Normal("mean", 0, 3)
        pm.Normal("square", mean**2, 0.5, observed=9)
        pm.Normal("effect", mean, pm.HalfNormal("spread"), shape=5)
    idata = sample(model)
    assert idata.sample_stats["n_modes"].max() == 2
    assert_probability(idata.posterior["mean"] > 0, 0.5)


def two_roots(reading):
    x = pm.Normal("x", 0, 3)
    pm.Normal("square", x**2, 0.5, observed=9)
    pm.Normal("reading", x, 2, observed=reading)
    many_more()


@pytest.mark.slow
def test_no_walker_starts_in_a_mode_that_has_no_mass():
    with pm.Model() as model:
        two_roots(reading=12)
    idata = sample(model, draws=300)
    assert idata.sample_stats["n_modes"].min() == 2
    assert (idata.posterior["x"] > 0).all()
    assert not warnings_of(idata)


def no_jump(self, walkers, rows, rng):
    return Candidates(walkers.position, walkers.logp, None, np.full(len(rows), -np.inf), False)


def test_a_light_mode_that_no_move_reaches_is_named(monkeypatch):
    """It holds 1% of the probability."""
    monkeypatch.setattr(ModeJump, "__call__", no_jump)
    with pm.Model() as model:
        two_roots(reading=3.07)
    idata = sample(model, draws=100)
    assert ["mode" in text for text in warnings_of(idata)] == [True, True]
    assert any("lacks is near x = -2.9" in problem for problem in diagnose(idata).problems)
    assert not log_evidence(idata).reliable


@pytest.mark.slow
def test_a_compound_step_jumps_and_is_checked(monkeypatch):
    with pm.Model() as model:
        two_roots(reading=0)
        pm.Bernoulli("coin", 0.5)
    step = SSVN(model=model)
    idata = sample(model, step, draws=500, chains=1)
    assert_probability(idata.posterior["x"] > 0, 0.5, least_ess=100)
    assert diagnose(idata).modes[1].weight > 0.3

    monkeypatch.setattr(ModeJump, "__call__", no_jump)
    monkeypatch.setattr(joining, "unjoined_mode", lambda *_: None)  # so only the draws can tell
    report = diagnose(sample(model, step, draws=500, chains=1))
    assert any("The mode that the chain lacks" in problem for problem in report.problems)


class Cells(Target):
    """Each centre's basin is the part of the unit cube that is nearest to it."""

    def __init__(self, centres, has_gradient):
        self.centres, self.has_gradient = centres, has_gradient
        self.cost = self.cost if has_gradient else Cost(0, OPAQUE)

    def basins(self, position):
        return ((position[:, None] - self.centres) ** 2).sum(axis=2).argmin(axis=1)

    def logp(self, position):
        return self.gradient(position)[0]

    def gradient(self, position):
        offset = (self.centres[self.basins(position)] - position) / 0.002
        return -(offset**2).sum(axis=1) / 2, offset / 0.002

    def expand(self, position):
        curvature = np.tile(np.eye(3) / 0.002**2, (len(position), 1, 1))
        return Points.cleaned(position, *self.gradient(position), curvature)


def missed_and_bound(seed, has_gradient):
    rng = generator(seed)
    target = Cells(rng.random((rng.integers(2, 20), 3)) ** 3, has_gradient)  # unequal basins

    def starts(n):
        return rng.random((n, 3)), 0

    settings = Settings(2, None, n_climbs=30, is_search_wide=False)
    problem = Problem(target, 3, settings, starts, prior=lambda n: (starts(n)[0], n))
    if has_gradient:
        optimiser = ByGradients(target, np.full(3, 0.5), np.full(3, 0.002), NO_AXES)
        modes = Search(problem, optimiser, starts(2), rng).run()
    else:
        modes = BlackBoxSearch(problem, ByHessians(target, 1.0), starts(2), rng).run()
    is_found = np.isin(target.basins(starts(4000)[0]), target.basins(modes.optima.position))
    return 1 - is_found.mean(), modes.search.missable_share


@pytest.mark.slow
@pytest.mark.parametrize("has_gradient", [True, False])
def test_the_bound_holds_as_often_as_it_says(has_gradient):
    missed, bounds = np.transpose([missed_and_bound(seed, has_gradient) for seed in range(100)])
    assert np.sum(missed > bounds) <= stats.binom.ppf(0.99, 100, 0.05)
    assert np.sum(missed > bounds / 5) > 20  # so a bound that was too bold would show
    assert np.median(bounds) < 0.5
