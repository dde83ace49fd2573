"""Checks that local steps carry the chain through the places that its proposals under-cover."""

from collections import deque

import numpy as np
from scipy.stats import rankdata

from pymc_ssvn.chain.block import Block
from pymc_ssvn.chain.mixing import autocorrelation_times
from pymc_ssvn.core.interface import Array
from pymc_ssvn.core.linalg import furthest_axis
from pymc_ssvn.core.problem import Method
from pymc_ssvn.core.troubles import (
    NOTICEABLE_MASS,
    USUAL_CHAINS,
    USUAL_DRAWS,
    Found,
    Trouble,
    many_divergences,
)
from pymc_ssvn.methods.mixture.tuning import MOST_PROPOSALS

DRAWS_BEFORE_COMPARING = 400  # fewer say too little about where the chain goes
SLOW_TIME = 70  # draws, as an autocorrelation time
MARGIN = 1.25  # beyond the furthest draw
MISSED_SHARE = 0.1  # of the particles, beyond the draws


class CoverageCheck:
    """Watches local steps, if a noticeable part of the posterior is under-covered."""

    def __init__(self) -> None:
        self._recent: deque[Array] = deque(maxlen=USUAL_DRAWS)
        self._n_draws, self._n_divergent = 0, 0

    def review(self, block: Block, is_due: bool) -> Found:
        """Take in draws, and return what is wrong. The slow tests wait until it `is_due`."""
        self._n_draws += len(block)
        self._n_divergent += int(block.draws.diverging.sum())
        self._recent.extend(block.draws.position)
        if block.tuning.pool_thin_mass < NOTICEABLE_MASS:
            return {}
        found = _out_of_reach(block)
        diverges = self._n_divergent >= many_divergences(self._n_draws)
        is_long = len(self._recent) >= DRAWS_BEFORE_COMPARING
        if is_due and (diverges or is_long):
            draws = np.array(self._recent)
            times = autocorrelation_times(rankdata(draws, axis=0)[:, None])
            if diverges or times.max() > SLOW_TIME:
                found[Trouble.POORLY_COVERED] = int(times.argmax())
            if is_long:
                found |= _short_of(block.particles, draws)
        return found


def _out_of_reach(block: Block) -> Found:
    """Look for a draw that no proposal of a whole run would reach, so the mass there is unknown."""
    log_weight = np.nan_to_num(block.draws.log_excess)
    is_beyond = log_weight.max() > np.log(USUAL_CHAINS * USUAL_DRAWS * MOST_PROPOSALS)
    if block.tuning.chain_kind != Method.MIXTURE or not is_beyond:
        return {}
    furthest = block.draws.position[log_weight.argmax()]
    return {Trouble.POORLY_COVERED: furthest_axis(furthest, block.particles)}


def _short_of(particles: Array, draws: Array) -> Found:
    """Look for particles that are much further from the draws' centre than any draw is."""
    centre, unit = draws.mean(axis=0), draws.std(axis=0)
    ours, theirs = (np.linalg.norm((x - centre) / unit, axis=1) for x in (draws, particles))
    if (is_beyond := theirs > MARGIN * ours.max()).mean() < MISSED_SHARE:
        return {}
    return {Trouble.UNVISITED: furthest_axis(particles[is_beyond][0], draws)}
