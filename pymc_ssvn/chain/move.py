"""What a local move is."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pymc_ssvn.core.interface import Array, Target

Known = tuple[Array, Array] | None  # logp and its gradient at the start, to save evaluating them


@dataclass(frozen=True)
class Candidate:
    """Proposed states, with the log Metropolis-Hastings ratio of each."""

    position: Array
    logp: Array
    gradient: Array
    log_ratio: Array
    diverged: bool = False


class Move(Protocol):
    def __call__(
        self, target: Target, position: Array, rng: np.random.Generator, known: Known
    ) -> Candidate: ...


def vetoed(log_ratio: Array) -> Array:
    """Reject a move if either end lacks finite derivatives; both directions, to stay reversible."""
    return np.where(np.isfinite(log_ratio), log_ratio, -np.inf)
