"""The state of a chain: a batch of walkers, each of which is a Markov chain of its own."""

import numpy as np

from pymc_ssvn.core.angles import wrapped
from pymc_ssvn.core.interface import Array, Index, States, Target


class Rate:
    """The share of proposals that have been accepted so far."""

    def __init__(self) -> None:
        self._accepted = self._tried = 0

    def add(self, accepted: int | np.integer, tried: int) -> None:
        self._accepted += int(accepted)
        self._tried += tried

    @property
    def value(self) -> float:
        return self._accepted / (self._tried or 1)


class Walkers:
    """A batch of states that moves change in place. It keeps what it can of their gradients."""

    def __init__(self, target: Target, states: States) -> None:
        self.target, self.position, self.logp = target, states.position.copy(), states.logp.copy()
        self.jumps, self.steps, n = Rate(), Rate(), len(states)
        self._gradient, self._has_gradient = np.empty_like(self.position), np.zeros(n, dtype=bool)
        self.log_weight = np.full(n, np.nan)  # of the posterior over the independent proposal
        self.is_ready = np.ones(n, dtype=bool)  # for its next move; any other is left alone
        self.is_ending = np.ones(n, dtype=bool)  # its present round of moves ends a draw
        # What has become of each in its present draw:
        self.moved, self.diverged = np.zeros((2, n), dtype=bool)
        self.evidence_terms = np.full((2, n), np.nan)
        self.acceptance = np.full(n, np.nan)  # of its last trajectory, or else of its proposals
        self.trajectories = np.full((3, n), np.nan)  # the last energy, all the steps, their size

    def __len__(self) -> int:
        return len(self.logp)

    def gradient(self, rows: Index) -> Array:
        if len(missing := rows[~self._has_gradient[rows]]):
            self._gradient[missing] = self.target.gradient(self.position[missing])[1]
            self._has_gradient[missing] = True
        return self._gradient[rows]

    def move(
        self,
        rows: Index | int,
        position: Array,
        logp: Array | float,
        log_weight: Array | float = np.nan,
        gradient: Array | None = None,
    ) -> None:
        self.position[rows], self.logp[rows] = wrapped(self.target, position), logp
        self.log_weight[rows], self.moved[rows] = log_weight, True
        self._has_gradient[rows] = gradient is not None
        if gradient is not None:
            self._gradient[rows] = gradient
