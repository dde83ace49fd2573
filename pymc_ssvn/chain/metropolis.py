"""What a move is, and the Metropolis-Hastings step that makes one of a kernel."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pymc_ssvn.chain.walkers import Walkers
from pymc_ssvn.core.interface import Array, Index, Mask, States


class Move(Protocol):
    """Advances the walkers that are ready, and leaves the target invariant."""

    def __call__(self, walkers: Walkers, n_ahead: int, rng: np.random.Generator) -> Iterator[None]:
        """Take a turn and yield, for ever. What needs no state is done `n_ahead` draws early."""


@dataclass(frozen=True)
class Candidates(States):
    """Proposed states, with the log Metropolis-Hastings ratio of each. NaN is a rejection."""

    gradient: Array | None
    log_ratio: Array
    diverged: Mask | bool


class Kernel(Protocol):
    """Proposes a step for some of the walkers."""

    def __call__(self, walkers: Walkers, rows: Index, rng: np.random.Generator) -> Candidates: ...


@dataclass(frozen=True)
class Steps:
    """Makes `n` Metropolis-Hastings steps in each turn."""

    kernel: Kernel
    n: int = 1
    are_local: bool = True  # or they count towards `jump_acceptance`

    def __call__(self, walkers: Walkers, n_ahead: int, rng: np.random.Generator) -> Iterator[None]:
        rate = walkers.steps if self.are_local else walkers.jumps
        while True:
            rows = np.flatnonzero(walkers.is_ready)
            for _ in range(self.n if len(rows) else 0):
                taken = accept(walkers, rows, self.kernel(walkers, rows, rng), rng)
                rate.add(np.count_nonzero(taken), len(rows))
            yield


def accept(walkers: Walkers, rows: Index, new: Candidates, rng: np.random.Generator) -> Mask:
    """Move these walkers to the candidates that pass the test, and return which do."""
    taken = new.log_ratio > -rng.standard_exponential(len(rows))
    gradient = None if new.gradient is None else new.gradient[taken]
    walkers.move(rows[taken], new.position[taken], new.logp[taken], gradient=gradient)
    walkers.diverged[rows] |= new.diverged
    return taken
