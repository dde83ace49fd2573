"""Puts each block of one chain's draws to all the checks."""

from collections.abc import Callable

from pymc_ssvn.core.interface import Array
from pymc_ssvn.core.troubles import USUAL_DRAWS, Trouble, is_stuck
from pymc_ssvn.health.paths import review_paths
from pymc_ssvn.health.runaway import Runaway
from pymc_ssvn.health.signs import REVIEW_INTERVAL, Found, furthest_axis
from pymc_ssvn.health.thin_pool import ThinPool
from pymc_ssvn.health.visits import Visits
from pymc_ssvn.sampler.block import Block
from pymc_ssvn.search.findings import Findings


class Watch:
    """`changing_logp` is given for a target that changes between draws, which no pool follows."""

    def __init__(self, runaway: Runaway, changing_logp: Callable[[Array], Array] | None) -> None:
        self._runaway, self.visits = runaway, Visits(changing_logp)
        self._thin_pool = ThinPool() if changing_logp is None else None
        self._n_draws = 0

    def review(self, block: Block, particles: Array, findings: Findings | None) -> Found:
        """Take in draws made after tuning, and return what is wrong by now."""
        before, self._n_draws = self._n_draws, self._n_draws + len(block)
        is_due = before == 0 or before // REVIEW_INTERVAL < self._n_draws // REVIEW_INTERVAL
        found = review_paths(block.paths) | self._stuck(block, particles)
        found |= self._runaway.at_rounding(block.draws.position, before)
        if self._thin_pool is not None:
            found |= self._thin_pool.review(block, particles, is_due)
        self.visits.add(block.modes)
        if is_due and findings is not None:
            found |= self.visits.review(findings, particles)
        return found

    def _stuck(self, block: Block, particles: Array) -> Found:
        """A longer run forgives a longer stay, unless it is of many walkers' short paths."""
        stays = block.draws.draws_since_move
        n_draws = min(self._n_draws, USUAL_DRAWS) if block.walkers[-1] else self._n_draws
        if not is_stuck(stays.max(), n_draws):
            return {}
        return {Trouble.STUCK: furthest_axis(block.draws.position[stays.argmax()], particles)}
