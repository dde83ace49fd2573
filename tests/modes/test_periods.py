"""A period is found with its aliases, however its prior is spelled and whatever is beside it."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special

from pymc_ssvn import diagnose
from pymc_ssvn.core.interface import Target
from pymc_ssvn.modes import scans
from tests.helpers.black_boxes import BlackBox
from tests.helpers.judging import LIMIT, assert_probability, sample
from tests.helpers.seeds import generator

LOWEST, HIGHEST = 0.02, 1.5  # frequencies, which span two aliases of the true one
AMPLITUDE_SD, GROUP_SD = 3.0, 0.7
# For each spelling: how to make the frequency, and the power of it that is its prior density.
SPELLINGS = {
    "frequency": (lambda: pm.Uniform("raw", LOWEST, HIGHEST), 0),
    "log": (lambda: pt.exp(pm.Uniform("raw", np.log(LOWEST), np.log(HIGHEST))), -1),
    "period": (lambda: 1 / pm.Uniform("raw", 1 / HIGHEST, 1 / LOWEST), -2),
}


class Nights:
    """Two readings on each of 30 nights. Each night may have an effect of its own."""

    def __init__(self, has_groups):
        rng, self.night = generator(0), np.arange(60) // 2
        self.time = rng.choice(200, 30, replace=False)[self.night] + rng.normal(0, 0.003, 60)
        self.y = 4 * np.sin(2 * np.pi * 0.31 * self.time + 1) + rng.normal(size=60)
        self.y += has_groups * GROUP_SD * rng.normal(size=30)[self.night]
        self.scales = np.linspace(0.05, 3.5, 24) if has_groups else np.zeros(1)

    def wave(self, frequency, amplitudes, xp):
        phase = 2 * np.pi * frequency * self.time
        return amplitudes[0] * xp.sin(phase) + amplitudes[1] * xp.cos(phase)

    def model(self, spelling, setting):
        def likelihood(x):
            return -((self.y - self.wave(x[0], x[1:], np)) ** 2).sum() / 2

        with pm.Model() as model:
            frequency = pm.Deterministic("frequency", SPELLINGS[spelling][0]())
            amplitudes = pm.Normal("amplitudes", 0, AMPLITUDE_SD, shape=2)
            mean = self.wave(frequency, amplitudes, pt)
            if setting == "groups":
                mean += pm.HalfNormal("scale") * pm.Normal("effects", shape=30)[self.night]
            if setting == "black box":
                pm.Potential("y", BlackBox(likelihood)(pt.concatenate([[frequency], amplitudes])))
            else:
                pm.Normal("y", mean, 1, observed=self.y)
        return model

    def share_of_aliases(self, spelling):
        """Integrate the amplitudes and the effects out, and sum over a grid."""
        grid = np.arange(LOWEST, HIGHEST, 5e-5)
        phase = 2 * np.pi * grid[:, None] * self.time
        waves, levels = np.stack([np.sin(phase), np.cos(phase)], axis=1), []
        for scale in self.scales:
            noise = np.eye(60) + scale**2 * (self.night[:, None] == self.night)
            weighted = waves @ (inverse := np.linalg.inv(noise))
            precision, pull = weighted @ waves.mT + np.eye(2) / AMPLITUDE_SD**2, weighted @ self.y
            fit = np.vecdot(pull, np.linalg.solve(precision, pull[..., None])[..., 0])
            volume = np.linalg.slogdet(precision)[1] + np.linalg.slogdet(noise)[1]
            levels.append((fit - self.y @ inverse @ self.y - volume - scale**2) / 2)
        density = special.logsumexp(levels, axis=0) + SPELLINGS[spelling][1] * np.log(grid)
        return special.softmax(density)[grid > 0.5].sum()


@pytest.mark.parametrize(
    ("spelling", "setting"),
    [
        ("period", "alone"),
        pytest.param("frequency", "alone", marks=pytest.mark.slow),
        pytest.param("log", "groups", marks=pytest.mark.slow),
        pytest.param("period", "black box", marks=pytest.mark.slow),
    ],
)
def test_the_aliases_get_their_share(spelling, setting):
    nights = Nights(has_groups=setting == "groups")
    idata = sample(nights.model(spelling, setting))
    assert_probability(
        idata.posterior["frequency"] > 0.5, share := nights.share_of_aliases(spelling)
    )
    assert idata.sample_stats["n_held"].max() <= (setting == "groups")  # never the frequency

    modes = diagnose(idata).modes
    assert sorted(round(mode.location["frequency"], 2) for mode in modes[:3]) == [0.31, 0.69, 1.31]
    [true] = (mode for mode in modes[:3] if mode.location["frequency"] < 0.5)
    assert abs(true.weight - (1 - share)) < LIMIT * true.error < 0.15


class Crowding(Target):
    """Its tops lie at one over each whole number, so they crowd towards zero."""

    def logp(self, position):
        return 10 * np.cos(2 * np.pi / position[:, 0])


def test_a_scan_resolves_tops_that_the_prior_seldom_reaches():
    grid = np.sort(np.append(generator(0).uniform(0.002, 0.9, 100), 0.002))
    turns = scans.turning_points(Crowding(), np.ones(1), 0, grid, most=2**14)
    tops = np.round(1 / turns.position[turns.logp > 0, 0])
    assert np.isin(np.arange(2, 500), tops).mean() > 0.98
    assert len(scans.turning_points(Crowding(), np.ones(1), 0, grid, most=len(grid))) < 100
