"""With no gradient, the mixture learns its shapes from samples, and tempering finds a way in."""

import numpy as np
import pymc as pm
from scipy import special, stats

from pymc_ssvn import SSVN, diagnose, log_evidence
from pymc_ssvn.core.gaussian import Gaussian
from pymc_ssvn.core.interface import Target
from pymc_ssvn.core.problem import Problem
from pymc_ssvn.mixture.learner import Learner
from pymc_ssvn.mixture.samples import Recycled, Weighted
from pymc_ssvn.mixture.tempering import temper
from tests.black_boxes import BlackBox
from tests.checks import LIMIT, assert_follows, assert_probability, sample, total
from tests.seeds import generator


def test_recycled_samples_are_weighed_against_every_proposal():
    rng, recycled = generator(0), Recycled(1)
    rounds = [(-1.0, 0.4, 300), (0.0, 2.0, 100), (1.0, 0.7, 200)]
    for mean, width, n in rounds:
        proposal = Gaussian.diagonal(np.array([mean]), np.array([width]))
        x = proposal.draw(n, rng)
        recycled.add(proposal, x, np.where(x[:, 0] < 1, stats.norm.logpdf(x[:, 0]), -np.inf))
    x = recycled.position[:, 0]
    weights = stats.norm.pdf(x) / sum(n * stats.norm.pdf(x, *shape) for *shape, n in rounds)
    assert x.max() < 1
    np.testing.assert_allclose(recycled.shares(recycled.logp), weights / weights.sum())


class Box(Target):
    """Uniform between its bounds, in logits."""

    bounded = np.arange(4)

    def logp(self, position):
        return stats.logistic.logpdf(position).sum(axis=1)


def test_the_learnt_mixture_is_not_thin_in_the_corners_of_a_box():
    rng, learner = generator(0), Learner(Box(), 4)
    learner.remember(Weighted.of_draws(rng.logistic(size=(8000, 4))))
    learner.fit_map((np.empty((0, 4)),) * 2, rng)
    for _ in range(5):
        learner.fit_students(lambda x: np.zeros(len(x), int), rng)
    corners = special.logit(rng.choice([0.02, 0.98], (50, 4)))
    centre = np.zeros((1, 4))
    weights = [Box().logp(x) - learner.students.log_density(x) for x in (corners, centre)]
    assert np.median(weights[0]) - weights[1] < np.log(8)


class TwoSpots(Target):
    """A standard normal prior, and a likelihood with two narrow peaks that it weighs alike."""

    CENTRES = np.array([[1.0, 1, 0], [-1, 0, 1]])

    def logp(self, position):
        squares = ((position[:, None] - self.CENTRES) ** 2).sum(axis=2) / 0.03**2
        return special.logsumexp(-squares / 2, axis=1) - (position**2).sum(axis=1) / 2


def test_tempering_leads_from_the_prior_to_both_modes():
    rng, target = generator(0), TwoSpots()
    problem = Problem(target, 3, None, None, prior=lambda n: (rng.normal(size=(n, 3)), n))
    draws = temper(problem, Learner(target, 3), rng)
    is_near = np.linalg.norm(draws[:, None] - target.CENTRES, axis=2) < 0.2
    assert is_near.mean(axis=0).min() > 0.2
    assert is_near.any(axis=1).mean() > 0.8


def test_a_thin_sheet_that_runs_into_its_bounds():
    def across(x):
        return (x[..., 3] - (x[..., 0] ** 2 + x[..., 1] * x[..., 2]) / 3) / 0.01

    box = BlackBox(lambda x: -(across(x) ** 2 + np.log(2 * np.pi)) / 2)
    with pm.Model() as model:
        pm.Potential("sheet", box(pm.Uniform("x", -1, 1, shape=4)))
    idata = sample(model, SSVN(model=model), chains=4, discard_tuned_samples=False)
    x = idata.posterior["x"].values
    assert_follows(x[..., :3], stats.uniform(-1, 2), least_ess=800)
    assert_follows(across(x), stats.norm(), least_ess=800)
    assert_probability((np.abs(x[..., :3]) > 0.7).all(axis=-1), 0.3**3)
    evidence = log_evidence(idata)
    assert abs(evidence.value - np.log(0.01 / 2)) < LIMIT * evidence.se
    assert diagnose(idata).ok
    assert total(idata, "n_logp") == box.calls < 80_000
