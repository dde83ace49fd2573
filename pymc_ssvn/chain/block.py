"""What a chain hands out."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pymc_ssvn.chain.chain import Draws
from pymc_ssvn.core.interface import Array, Index, Points, States
from pymc_ssvn.core.problem import TuningStats


@dataclass(frozen=True)
class Block:
    """Consecutive draws of one chain, with one axis for them, and the state of tuning.

    The block that completes several walkers' paths has them all, side by side, in `paths`.
    """

    draws: Draws
    walkers: Index
    modes: Index
    tuning: TuningStats
    particles: Array
    chain: int = 0  # among those that move together
    paths: Draws | None = None
    ensemble: Points | None = None  # all the particles, if the draws are those of one

    def __len__(self) -> int:
        return len(self.walkers)

    @classmethod
    def showing(cls, states: States, stats: TuningStats, n: int = 1) -> Self:
        """Make a stand-in for `n` tuning draws, at the first of these states."""
        draws, zeros = Draws.blank(n, states.position[:1], states.logp[:1]), np.zeros(n, np.intp)
        return cls(end_to_end(draws), zeros, zeros, stats, states.position)


class Source:
    """Makes the blocks of one or more chains."""

    def advance(self, tuning: bool) -> Block:
        raise NotImplementedError

    def resumed_at(self, position: Array) -> "Source":
        """Return what goes on, after another step has changed the position or the target."""
        raise NotImplementedError

    def interrupt(self) -> None:
        """Raise `KeyboardInterrupt`: now, or after the draws that are made have been handed out."""
        raise KeyboardInterrupt


def end_to_end(draws: Draws) -> Draws:
    """List walker after walker. To interleave them would hide their autocorrelation."""
    return Draws(*(x.swapaxes(0, 1).reshape(-1, *x.shape[2:]) for x in draws))
