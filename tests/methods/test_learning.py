"""With no gradient, the mixture learns its shapes from samples, and the search from secants."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

from pymc_ssvn import SSVN, diagnose, log_evidence
from pymc_ssvn.core.cost import OPAQUE, Cost
from pymc_ssvn.core.gaussian import Gaussian
from pymc_ssvn.core.interface import Target
from pymc_ssvn.methods.mixture.learner import Learner
from pymc_ssvn.methods.mixture.samples import Recycled, Weighted
from pymc_ssvn.modes.optimisers import ByHessians
from tests.helpers.black_boxes import BlackBox
from tests.helpers.judging import LIMIT, assert_follows, assert_probability, sample, total
from tests.helpers.seeds import generator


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


class Tilted(Target):
    """A normal with no gradient, whose widths span three decades. It counts its calls."""

    has_gradient, cost, calls = False, Cost(0, OPAQUE), 0

    def __init__(self, dim):
        rotation = stats.ortho_group.rvs(dim, random_state=generator(0))
        self.whiten = rotation * np.logspace(0, 3, dim)

    def logp(self, position):
        self.calls += len(position)
        return -((position @ self.whiten) ** 2).sum(axis=1) / 2

    def at(self, x):
        return self.logp(x[None]).item()


def test_secants_reach_the_top_and_a_whole_hessian_gives_its_volume():
    optimiser = ByHessians(target := Tilted(12))
    ends = optimiser.optimise(generator(1).normal(size=(16, 12)))
    assert np.median(ends.logp) > -12 / 2  # as high as a typical draw, from a million below
    assert target.calls < 16 * 100 * 2 * 12
    top = optimiser.polish(ends.heaviest)
    assert top.logp.item() > -0.1
    exact = np.linalg.slogdet(target.whiten @ target.whiten.T)[1]
    assert np.linalg.slogdet(top.curvature[0])[1] == pytest.approx(exact, abs=0.5)


def two_spots(x):
    return special.logsumexp(-((x - [[2, 2], [-2, 1]]) ** 2).sum(axis=1) / 0.02)


@pytest.mark.parametrize(
    ("likelihood", "n_climbs", "least", "most", "is_ok"),
    [
        (lambda x: -x @ x, None, 0, 0.03, True),
        (two_spots, None, 0, 0.03, True),
        (two_spots, 20, 0.03, 1, False),
    ],
)
@pytest.mark.slow
def test_a_black_box_with_several_modes_is_searched_on(likelihood, n_climbs, least, most, is_ok):
    with pm.Model() as model:
        pm.Potential("data", BlackBox(likelihood)(pm.Uniform("x", -5, 5, shape=2)))
    idata = sample(model, SSVN(model=model, n_climbs=n_climbs))
    assert least < idata.sample_stats["missable_share"].max() < most
    assert any("n_climbs=" in advice for advice in diagnose(idata).advice) != is_ok


@pytest.mark.slow
def test_one_mode_is_searched_to_the_bound_unless_the_user_asks_for_less():
    with pm.Model() as model:
        pm.Potential("data", BlackBox(Tilted(10).at)(pm.Normal("x", shape=10)))
    whole, short = (sample(model, SSVN(model=model, n_climbs=n), draws=10) for n in (None, 4))
    assert whole.sample_stats["missable_share"].max() < 0.03
    assert short.sample_stats["n_climbs"].max() < 20


@pytest.mark.slow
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
