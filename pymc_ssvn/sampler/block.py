"""What a sampler hands out."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pymc_ssvn.chain.chain import Draws
from pymc_ssvn.core.interface import Index, Points, States
from pymc_ssvn.core.problem import TuningStats


@dataclass(frozen=True)
class Block:
    """Consecutive draws, with one axis for them, and the state of tuning.

    The block that completes several walkers' paths has them all, side by side, in `paths`.
    """

    draws: Draws
    walkers: Index
    modes: Index
    tuning: TuningStats
    paths: Draws | None = None
    ensemble: Points | None = None  # all the particles, if the draws are those of one

    def __len__(self) -> int:
        return len(self.walkers)

    @classmethod
    def showing(cls, states: States, stats: TuningStats, n: int = 1) -> Self:
        """Make a stand-in for `n` tuning draws, at the first of these states."""
        draws = Draws.blank(n, states.position[:1], states.logp[:1])
        return cls(end_to_end(draws), np.zeros(n, np.intp), np.zeros(n, np.intp), stats)


def end_to_end(draws: Draws, walkers: slice = slice(None)) -> Draws:
    """List walker after walker. To interleave them would hide their autocorrelation."""
    return Draws(*(x[:, walkers].swapaxes(0, 1).reshape(-1, *x.shape[2:]) for x in draws))
