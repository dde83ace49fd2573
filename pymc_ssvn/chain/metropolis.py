"""What a move is, and the Metropolis-Hastings step that makes one of a kernel."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from pymc_ssvn.chain.walkers import Walkers
from pymc_ssvn.core.interface import Array, Index, Mask


class Move(Protocol):
    """Advances the walkers, and leaves the target invariant."""

    def __call__(self, walkers: Walkers, n_draws: int, rng: np.random.Generator) -> Iterator[None]:
        """Make its part of each draw, and yield. So it can evaluate ahead what needs no state."""


class Trajectories(NamedTuple):
    """What HMC reports of its proposals, for ArviZ."""

    start_energy: Array
    end_energy: Array
    n_steps: Array
    step_size: Array


@dataclass(frozen=True)
class Candidates:
    """Proposed states, with the log Metropolis-Hastings ratio of each. NaN is a rejection."""

    position: Array
    logp: Array
    gradient: Array | None
    log_ratio: Array
    diverged: Mask | bool = False
    trajectories: Trajectories | None = None


class Kernel(Protocol):
    """Proposes a step for some of the walkers."""

    def __call__(self, walkers: Walkers, rows: Index, rng: np.random.Generator) -> Candidates: ...


@dataclass(frozen=True)
class Steps:
    """Makes `n` Metropolis-Hastings steps in each draw, for every walker."""

    kernel: Kernel
    n: int = 1
    are_local: bool = True  # or they count towards `jump_acceptance`

    def __call__(self, walkers: Walkers, n_draws: int, rng: np.random.Generator) -> Iterator[None]:
        rows, rate = np.arange(len(walkers)), walkers.steps if self.are_local else walkers.jumps
        for _ in range(n_draws):
            for _ in range(self.n):
                new = self.kernel(walkers, rows, rng)
                taken = np.flatnonzero(new.log_ratio > -rng.standard_exponential(len(rows)))
                gradient = None if new.gradient is None else new.gradient[taken]
                walkers.move(taken, new.position[taken], new.logp[taken], gradient=gradient)
                walkers.diverged |= new.diverged
                rate.add(len(taken), len(rows))
                if new.trajectories is not None:
                    _record(walkers, new.trajectories, new.log_ratio, taken)
            yield


def _record(walkers: Walkers, made: Trajectories, log_ratio: Array, taken: Index) -> None:
    energy, n_steps, step_size = walkers.trajectories
    energy[:], step_size[:] = made.start_energy, made.step_size
    energy[taken] = made.end_energy[taken]
    n_steps[:] = np.fmax(n_steps, 0) + made.n_steps
    walkers.acceptance[:] = np.exp(np.minimum(log_ratio, 0))
