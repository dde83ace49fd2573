"""Local steps, which free a walker where the mixture under-covers the posterior."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pymc_ssvn.chain.metropolis import Candidates, Kernel
from pymc_ssvn.chain.walkers import Walkers
from pymc_ssvn.core.angles import wrapped
from pymc_ssvn.core.gaussian import Gaussian
from pymc_ssvn.core.interface import Array, Distribution, Index
from pymc_ssvn.methods.mixture.students import MappedStudents

STEEPNESS = 4  # the power of the importance weight with which local steps set in
LOG_STRIDES = math.log(0.8), math.log(4)  # over the root of the dimension; 2.4 suits a Gaussian


@dataclass(frozen=True)
class LocalSteps:
    """Tries a kernel's steps with a chance that rises with the walker's importance weight."""

    kernel: Kernel
    n: int  # chances in a draw
    proposal: Distribution
    log_stuck_weight: float  # from which each of those chances is taken

    def log_chance(self, log_weight: Array) -> Array:
        return STEEPNESS * np.minimum(log_weight - self.log_stuck_weight, 0)

    def __call__(self, walkers: Walkers, n_ahead: int, rng: np.random.Generator) -> Iterator[None]:
        for bars, lowest in self._bars((n_ahead, self.n, len(walkers)), rng):
            if (walkers.log_weight > lowest).any():
                for bar in bars:
                    if len(rows := np.flatnonzero(walkers.is_ready & (walkers.log_weight > bar))):
                        self._step(walkers, rows, rng)
                walkers.diverged &= ~walkers.moved  # which is harmless where it got away
            yield

    def _bars(self, shape: tuple[int, ...], rng: np.random.Generator) -> Iterator[tuple]:
        """Draw for each turn the log weights above which a walker is tried, and its lowest."""
        while True:
            bars = self.log_stuck_weight - rng.standard_exponential(shape) / STEEPNESS
            yield from zip(bars, bars.min(axis=1), strict=True)

    def _step(self, walkers: Walkers, rows: Index, rng: np.random.Generator) -> None:
        """Make one step. The chance of trying it depends on the state, so is part of its test."""
        new = self.kernel(walkers, rows, rng)
        walkers.diverged[rows] |= new.diverged
        there = wrapped(walkers.target, new.position)
        weight = new.logp - self.proposal.log_density(there)
        odds = self.log_chance(weight) - self.log_chance(walkers.log_weight[rows])
        taken = np.flatnonzero(new.log_ratio + odds > -rng.standard_exponential(len(rows)))
        gradient = None if new.gradient is None else new.gradient[taken]
        walkers.move(rows[taken], there[taken], new.logp[taken], weight[taken], gradient)
        walkers.steps.add(len(taken), len(rows))


@dataclass(frozen=True)
class RandomWalk:
    """Proposes a random step in the local `shape`. It costs one call, and needs no gradient."""

    shape: MappedStudents | Gaussian

    def __call__(self, walkers: Walkers, rows: Index, rng: np.random.Generator) -> Candidates:
        position = walkers.position[rows]
        stride = np.exp(rng.uniform(*LOG_STRIDES, (len(rows), 1))) / math.sqrt(position.shape[1])
        there, log_odds = self.shape.random_walk(position, stride, rng)
        logp = walkers.target.logp(there)
        return Candidates(there, logp, None, logp - walkers.logp[rows] + log_odds, False)
