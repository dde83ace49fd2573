"""Watches one chain and its ensemble for signs that the draws cannot be trusted."""

from collections import deque
from collections.abc import Sequence

import numpy as np
from scipy.stats import rankdata

from pymc_ssvn.interface import Array, Index
from pymc_ssvn.mcmc.sampler import Block, Sampler

THIN_MASS = 0.03
LARGEST_EXPONENT = 300
DRAWS_BEFORE_COMPARING = 400
SLOW_LAG = 25

IMPROPER = (
    "The posterior looks improper along {name!r}: {sign}. Give {name!r} a proper prior, or "
    "a tighter one."
)
UNSETTLED = (
    "Warm-up did not settle, so the first draws may be far from the posterior. Raise `tune`, "
    "give `initvals` near the posterior, and check that every prior is proper."
)
STUCK = (
    "The chain stuck at one point for {draws} draws, so the region around it is not sampled "
    "reliably. Raise `n_particles` or `draws`, or reparameterize, with non-centred "
    "hierarchies for example."
)
POORLY_COVERED = (
    "The proposals cover {mass:.0%} of the posterior badly and local steps struggle there, so a "
    "tail may be missing. Raise `n_particles` or `draws`, or reparameterize to straighten "
    "funnels and ridges."
)
UNVISITED = (
    "Particles found a region that the chain has not visited, so a mode or a tail may be "
    "missing. Raise `n_particles` or `draws`, or rule out unwanted modes with an ordering "
    "or a prior."
)


class Health:
    """`labels` names the variable on each axis, and `exponents` lists the axes in log units."""

    def __init__(self, sampler: Sampler, labels: Sequence[str], exponents: Index) -> None:
        self._sampler, self._labels, self._exponents = sampler, labels, exponents
        self._recent: deque[Array] = deque(maxlen=1000)
        self._n_draws, self._thin_draws = 0, 0.0
        self._warned = False

    def review(self, block: Block) -> str | None:
        """Take in draws made after tuning. Returns advice the first time that something is off."""
        if self._warned:
            return None
        first, self._n_draws = self._n_draws, self._n_draws + len(block.draws)
        self._thin_draws += block.ensemble.pool_thin_mass * len(block.draws)
        self._recent.extend(block.position)
        advice = self._stuck(block)
        if first == 0 or first // 100 < self._n_draws // 100:
            advice = self._improper() or self._unsettled() or advice or self._uncovered(block)
        self._warned = advice is not None
        return advice

    def _improper(self) -> str | None:
        """Overflow puts a false wall around a variable in log units, and hides that it ran off."""
        reach = np.abs(self._sampler.ensemble.typical[0][:, self._exponents]).max(axis=0)
        if not (reach > LARGEST_EXPONENT).any():
            return None
        name = self._labels[self._exponents[reach.argmax()]]
        return IMPROPER.format(name=name, sign="it nears the limits of floating point")

    def _unsettled(self) -> str | None:
        return None if self._sampler.settled else UNSETTLED

    def _stuck(self, block: Block) -> str | None:
        # A stay of L draws in n adds about L²/n to the autocorrelation time.
        stay = max(draw.draws_since_move for draw in block.draws)
        return STUCK.format(draws=stay) if stay**2 >= 2 * max(self._n_draws, 1000) else None

    def _uncovered(self, block: Block) -> str | None:
        """A thin pool is harmless as long as local steps carry the chain through it."""
        thin_mass = self._thin_draws / self._n_draws
        if thin_mass < THIN_MASS or self._sampler.conditional:
            return None
        if block.draws[-1].n_divergent >= 0.01 * max(self._n_draws, 1000):
            return POORLY_COVERED.format(mass=thin_mass)
        if len(self._recent) < DRAWS_BEFORE_COMPARING:
            return None
        draws, ensemble = np.array(self._recent), self._sampler.ensemble
        if _autocorrelation(rankdata(draws, axis=0), SLOW_LAG).max() > 0.5:
            return POORLY_COVERED.format(mass=thin_mass)
        particles = ensemble.typical[0]
        if _count_beyond(particles, draws) >= max(0.09 * len(particles), 2):
            return UNVISITED
        # A pool this thin cannot weigh modes, and the particles may have left one by chance.
        return UNVISITED if thin_mass > 0.3 and _count_beyond(ensemble.summits, draws) else None


def _autocorrelation(draws: Array, lag: int) -> Array:
    centred = draws - draws.mean(axis=0)
    return (centred[lag:] * centred[:-lag]).mean(axis=0) / centred.var(axis=0)


def _count_beyond(points: Array, draws: Array) -> int:
    """How many points are much further from the draws' centre than any draw is."""
    centre, unit = draws.mean(axis=0), draws.std(axis=0)
    ours, theirs = (np.linalg.norm((x - centre) / unit, axis=1) for x in (draws, points))
    return int(np.count_nonzero(theirs > 1.25 * ours.max()))
