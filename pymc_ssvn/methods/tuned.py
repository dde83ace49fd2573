"""What each of the three methods returns when it has been tuned."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_ssvn.chain.block import Block, end_to_end
from pymc_ssvn.chain.chain import Draws, Plan
from pymc_ssvn.chain.walkers import Walkers
from pymc_ssvn.core.interface import Array, States, Target
from pymc_ssvn.core.problem import TuningStats
from pymc_ssvn.modes.modes import Weighing


@dataclass(frozen=True)
class Tuned:
    """A plan of moves, where its walkers start, and how well tuning went.

    In a compound step, `retune` is given the walker after each tuning draw, and returns what is to
    replace this. Nothing else depends on the chain.
    """

    target: Target
    plan: Plan
    weighing: Weighing
    starts: States  # they differ, or R-hat would see less
    particles: Array
    stats: TuningStats
    is_settled: bool  # or the run warns
    is_good: bool  # or the recipe goes on to another method
    has_given_up: bool = False  # half way through tuning
    retune: Callable[["Tuned", Walkers, np.random.Generator], "Tuned"] | None = None

    def block_of(self, draws: Draws, first_walker: int = 0) -> Block:
        """Put the draws of some walkers end to end, and find their modes."""
        n_draws, n_walkers = draws.lp.shape
        walkers, in_order = first_walker + np.arange(n_walkers).repeat(n_draws), end_to_end(draws)
        modes = self.weighing.assign(in_order.position)
        return Block(in_order, walkers, modes, self.stats, self.particles)
