"""The last check finds probability that the draws lack, whatever the list of modes says."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_ssvn import SSVN, diagnose, log_evidence
from pymc_ssvn.checks import regions
from pymc_ssvn.core.interface import States, Target
from pymc_ssvn.core.problem import Method
from pymc_ssvn.modes.affine import AffineMaps
from pymc_ssvn.modes.lbfgs import Results
from pymc_ssvn.modes.modes import Modes
from pymc_ssvn.modes.optima import Optima
from tests.helpers.judging import method_of, sample, warnings_of
from tests.helpers.seeds import generator


class TwoNormals(Target):
    """A standard normal, and one with this share of the probability, centre and width."""

    def __init__(self, share, centre, width):
        self.shares = np.array([1 - share, share])
        self.centres, self.widths = np.array([0 * centre, centre]), np.array([0 * width + 1, width])

    def gradient(self, position):
        scores = (position[:, None] - self.centres) / self.widths
        terms = np.log(self.shares) - (scores**2 / 2 + np.log(self.widths)).sum(axis=2)
        logp = np.logaddexp.reduce(terms, axis=1)
        pulls = np.exp(terms - logp[:, None])[..., None] * scores / self.widths
        return np.fmax(logp, -np.inf), -pulls.sum(axis=1)

    def logp(self, position):
        return self.gradient(position)[0]

    def draws(self, share, rng):
        """Draw as if the second had this share."""
        own = 1 * (rng.random(1000) < share)
        position = rng.normal(self.centres[own], self.widths[own])
        return States(position, self.logp(position))


def lack_around_optima(share_drawn, seed):
    target, rng = TwoNormals(0.1, np.full(20, 9.0), np.full(20, 0.1)), generator(seed)
    tops = Results(target.centres, *target.gradient(target.centres), np.ones(2, bool), np.ones(2))
    maps = AffineMaps.through(target, Optima.without_curvature(tops, np.ones(20)), rng)
    draws = target.draws(share_drawn, rng)
    return regions.lacking(target, draws, [regions.around_optima(draws, maps)], rng)


def lack_along_axes(share_drawn, seed):
    """One axis of 50 has a spike, for which the prior keeps half of its draws."""
    width = np.where(np.arange(50) == 7, 1e-5, 1)
    target, rng = TwoNormals(0.5, np.zeros(50), width), generator(seed)
    prior_draws, draws = 2 * target.draws(0.5, rng).position[:100], target.draws(share_drawn, rng)
    splits = regions.along_axes(draws, prior_draws, np.arange(50), rng)
    return regions.lacking(target, draws, regions.screened(target, draws, splits, rng), rng)


@pytest.mark.parametrize("seed", range(10))
def test_exact_draws_lack_nothing(seed):
    assert lack_around_optima(0.1, seed) is None
    assert lack_along_axes(0.5, seed) is None


@pytest.mark.parametrize("share_drawn", [0, 0.01])
def test_a_region_with_too_few_draws_is_placed(share_drawn):
    assert np.abs(lack_around_optima(share_drawn, 0).position - 9).max() < 1
    spike = lack_along_axes(share_drawn, 0)
    assert spike.axis == 7
    assert abs(spike.position[7]) < 1e-4


@pytest.fixture(scope="module")
def mirrored():
    """No single coordinate leads from one mode to the other."""
    with pm.Model() as model:
        x = pm.Normal("x", 0, 3, shape=3)
        pm.Potential("either", pt.logaddexp(*(-50 * ((x - at) ** 2).sum() for at in (3, -3))))
        effects = pm.Normal("effects", 0, pm.LogNormal("scale", 0, 0.3), shape=4)
        pm.Normal("y", effects, observed=np.ones(4))
    return model


@pytest.mark.parametrize("method", Method, ids=lambda method: method.name)
def test_a_mode_that_is_dropped_on_purpose_is_caught(mirrored, method, monkeypatch):
    def main_mode_alone(modes):
        is_main = modes.labels == 0
        return Modes.of(modes.optima[is_main], modes.labels[is_main], modes.search)

    monkeypatch.setattr(Modes, "without_negligible", main_mode_alone)
    step = SSVN(model=mirrored, moves=method.name.lower(), n_climbs=100)
    idata = sample(mirrored, step, draws=300, chains=1)
    assert method_of(idata) is method
    assert (signs := np.sign(idata.posterior["x"].values)).std() == 0
    assert ["along 'x'" in text for text in warnings_of(idata)] == [True]
    [place] = (x for x in diagnose(idata).problems if "lacks is near x[" in x)
    assert ("= -" in place) == (signs.max() > 0)
    assert not log_evidence(idata).reliable
