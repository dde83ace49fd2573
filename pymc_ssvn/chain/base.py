"""What the kinds of chain have in common."""

from typing import Generic, TypeVar

import numpy as np

from pymc_ssvn.chain.tally import Draw, Tally
from pymc_ssvn.core.interface import Array, Target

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
    return np.nan_to_num(logp - log_density, nan=-np.inf, neginf=-np.inf)


def log_means(log_values: Array, n_groups: int) -> list[float]:
    groups = log_values.reshape(n_groups, -1)
    return (np.logaddexp.reduce(groups, axis=1) - np.log(groups.shape[1])).tolist()
