"""What each of the three methods returns when it has been tuned."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_ssvn.chain.chain import Plan
from pymc_ssvn.chain.walkers import Walkers
from pymc_ssvn.core.interface import Array, States, Target
from pymc_ssvn.core.problem import TuningStats
from pymc_ssvn.modes.modes import Modes


@dataclass(frozen=True)
class Tuned:
    """A plan of moves, where its walkers start, and how well tuning went.

    In a compound step, `retune` is given the chain and its count of draws after each tuning draw.
    It returns what is to replace this, if anything. Nothing else depends on the chain.
    """

    target: Target
    plan: Plan
    modes: Modes
    starts: States  # they differ, or R-hat would see less
    particles: Array
    own_stats: TuningStats
    is_settled: bool  # or the run warns
    is_good: bool  # or the recipe goes on to another method
    has_given_up: bool = False  # half way through tuning
    retune: Callable[[Walkers, int, np.random.Generator], "Tuned | None"] | None = None

    @cached_property
    def stats(self) -> TuningStats:
        """The method's own statistics, with those of the search."""
        search = self.modes.search
        return self.own_stats._replace(
            n_modes=len(self.modes),
            n_climbs=search.n_starts + search.n_prior_draws,
            n_stalled=search.n_stalled,
            n_screened=search.n_screened,
            n_held=search.n_held,
            missable_share=search.missable_share,
        )
