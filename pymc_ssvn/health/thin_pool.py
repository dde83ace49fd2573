"""A thin pool is harmless as long as local steps carry the chain through it. Do they?"""

from collections import deque

import numpy as np
from scipy.stats import rankdata

from pymc_ssvn.core.interface import Array, Mask
from pymc_ssvn.core.troubles import NOTICEABLE_MASS, USUAL_DRAWS, Kind, Trouble, diverges_often
from pymc_ssvn.health.signs import DRAWS_BEFORE_COMPARING, Found, furthest_axis
from pymc_ssvn.sampler.block import Block
from pymc_ssvn.sampler.pool_work import MOST_JUMPS
from pymc_ssvn.sampler.problem import RUN_DRAWS

SLOW_LAG = 25  # draws: a chain that half remembers its place after so many has too few effective
LOG_OUT_OF_REACH = np.log(RUN_DRAWS * MOST_JUMPS)  # of the posterior over the pool
MARGIN = 1.25  # beyond the furthest draw
MISSED_MASS = 0.1  # of the particles, beyond the draws


class ThinPool:
    def __init__(self) -> None:
        self._recent: deque[Array] = deque(maxlen=USUAL_DRAWS)
        self._n_draws, self._thin_draws, self._n_divergent = 0, 0.0, 0

    def review(self, block: Block, particles: Array, is_due: bool) -> Found:
        self._n_draws += len(block)
        self._thin_draws += block.ensemble.pool_thin_mass * len(block)
        self._n_divergent += int(block.draws.diverging.sum())
        self._recent.extend(block.draws.position)
        if self._thin_draws / self._n_draws < NOTICEABLE_MASS:
            return {}
        found = _out_of_reach(block, particles)
        return found | self._struggling() | self._short_of(particles) if is_due else found

    def _struggling(self) -> Found:
        """The steps diverge, or the chain is slow to forget its place."""
        diverges = diverges_often(self._n_divergent, self._n_draws)
        if not diverges and len(self._recent) < DRAWS_BEFORE_COMPARING:
            return {}
        lag = min(SLOW_LAG, len(self._recent) // 2)
        memory = np.nan_to_num(_autocorrelation(rankdata(self._recent, axis=0), lag), nan=1)
        if diverges or 2 * memory.max() > 1:
            return {Trouble.POORLY_COVERED: int(memory.argmax())}
        return {}

    def _short_of(self, particles: Array) -> Found:
        """Particles lie far from all the draws."""
        if len(self._recent) < DRAWS_BEFORE_COMPARING:
            return {}
        draws = np.array(self._recent)
        if len(beyond := particles[_lie_beyond(particles, draws)]) < MISSED_MASS * len(particles):
            return {}
        return {Trouble.UNVISITED: furthest_axis(beyond[0], draws)}


def _out_of_reach(block: Block, particles: Array) -> Found:
    """A draw lies where only local steps lead, and so seldom that the mass there is unknown."""
    excess = np.nan_to_num(block.draws.log_excess)
    if block.ensemble.chain_kind != Kind.JUMPS or excess.max() < LOG_OUT_OF_REACH:
        return {}
    return {Trouble.POORLY_COVERED: furthest_axis(block.draws.position[excess.argmax()], particles)}


def _autocorrelation(draws: Array, lag: int) -> Array:
    centred = draws - draws.mean(axis=0)
    return (centred[lag:] * centred[:-lag]).mean(axis=0) / centred.var(axis=0)


def _lie_beyond(points: Array, draws: Array) -> Mask:
    """Which points are much further from the draws' centre than any draw is."""
    centre, unit = draws.mean(axis=0), draws.std(axis=0)
    ours, theirs = (np.linalg.norm((x - centre) / unit, axis=1) for x in (draws, points))
    return theirs > MARGIN * ours.max()
