"""What the kinds of chain have in common."""

from typing import Generic, TypeVar

import numpy as np

from pymc_ssvn.chain.tally import Draw, Tally
from pymc_ssvn.core.interface import Array, Target
from pymc_ssvn.core.troubles import LOG_BRIDGE

Plan = TypeVar("Plan")


class Chain(Generic[Plan]):
    """A plan is all that a chain is told. After tuning, nothing in it depends on the chain."""

    def __init__(self, target: Target, position: Array, logp: float, rng: np.random.Generator):
        self._target, self._rng = target, rng
        self.position, self.logp = position, logp
        self.tally = Tally()

    def move_to(self, position: Array) -> None:
        self.position, self.logp = position, self._target.logp(position[None]).item()

    def run(self, n_draws: int, plan: Plan) -> tuple[Array, list[Draw]]:
        raise NotImplementedError


def log_weights(logp: Array, log_density: Array) -> Array:
    return np.fmax(logp - log_density, -np.inf)


def evidence_terms(offered: Array, n_draws: int, log_evidence: float) -> list[list[float]]:
    """For each draw, the log of its offers' mean weight, and of that under a smooth cap."""
    groups = offered.reshape(n_draws, -1)
    both = np.stack([groups, -np.logaddexp(-groups, -log_evidence - LOG_BRIDGE)], axis=1)
    return (np.logaddexp.reduce(both, axis=2) - np.log(groups.shape[1])).tolist()
