"""Puts each block of one chain's draws to the checks that need no more than the draws."""

from collections.abc import Callable

from pymc_ssvn.checks.coverage import CoverageCheck
from pymc_ssvn.checks.paths import review_paths
from pymc_ssvn.checks.visits import REVIEW_INTERVAL, VisitCheck
from pymc_ssvn.core.interface import Array
from pymc_ssvn.core.linalg import furthest_axis
from pymc_ssvn.core.troubles import USUAL_DRAWS, Found, Trouble, is_stuck
from pymc_ssvn.modes.modes import Modes
from pymc_ssvn.sampler.block import Block


class Monitor:
    """Watches one chain. `changing_logp` is given for a target that changes between draws."""

    def __init__(self, changing_logp: Callable[[Array], Array] | None) -> None:
        self.visits = VisitCheck(changing_logp)
        self._coverage = CoverageCheck() if changing_logp is None else None
        self._n_draws = 0

    def review(self, block: Block, particles: Array, modes: Modes | None) -> Found:
        """Take in draws made after tuning, and return what is wrong by now."""
        before, self._n_draws = self._n_draws, self._n_draws + len(block)
        is_due = before == 0 or before // REVIEW_INTERVAL < self._n_draws // REVIEW_INTERVAL
        found = review_paths(block.paths) | self._stuck(block, particles)
        if self._coverage is not None:
            found |= self._coverage.review(block, particles, is_due)
        self.visits.add(block.modes)
        if is_due and modes is not None:
            found |= self.visits.review(modes, particles)
        return found

    def _stuck(self, block: Block, particles: Array) -> Found:
        """Look for a long stay. A longer run forgives more, unless it is of many short paths."""
        stays = block.draws.draws_since_move
        n_draws = min(self._n_draws, USUAL_DRAWS) if block.walkers[-1] else self._n_draws
        if not is_stuck(stays.max(), n_draws):
            return {}
        return {Trouble.STUCK: furthest_axis(block.draws.position[stays.argmax()], particles)}
