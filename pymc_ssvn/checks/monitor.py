"""Puts each block of one chain's draws to the checks that need no more than the draws."""

from pymc_ssvn.chain.block import Block
from pymc_ssvn.checks.coverage import CoverageCheck
from pymc_ssvn.checks.paths import review_paths
from pymc_ssvn.core.linalg import furthest_axis
from pymc_ssvn.core.troubles import USUAL_DRAWS, Found, Trouble, stuck_stay

REVIEW_INTERVAL = 100  # draws, between the checks that look at all the recent ones


class Monitor:
    """Watches one chain. Its target `is_changing` if other steps move their variables."""

    def __init__(self, is_changing: bool) -> None:
        self._coverage = None if is_changing else CoverageCheck()
        self._n_draws = 0

    def review(self, block: Block) -> Found:
        """Take in draws made after tuning, and return what is wrong by now."""
        before, self._n_draws = self._n_draws, self._n_draws + len(block)
        is_due = before == 0 or before // REVIEW_INTERVAL < self._n_draws // REVIEW_INTERVAL
        found = review_paths(block.paths) | self._stuck(block)
        return found if self._coverage is None else found | self._coverage.review(block, is_due)

    def _stuck(self, block: Block) -> Found:
        """Look for a long stay. A longer run forgives more, unless it is of many short paths."""
        stays = block.draws.draws_since_move
        n_draws = min(self._n_draws, USUAL_DRAWS) if block.walkers[-1] else self._n_draws
        if stays.max() < stuck_stay(n_draws):
            return {}
        return {Trouble.STUCK: furthest_axis(block.draws.position[stays.argmax()], block.particles)}
