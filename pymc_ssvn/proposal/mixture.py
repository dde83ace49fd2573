"""The proposal for jumps: a few broad components and many local ones."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pymc_ssvn.core.interface import Array
from pymc_ssvn.core.linalg import row_chunks
from pymc_ssvn.proposal.langevin import LangevinGaussians


class Distribution(Protocol):
    def draw(self, n: int, rng: np.random.Generator) -> Array: ...

    def log_density(self, position: Array) -> Array: ...


@dataclass(frozen=True)
class Mixture:
    """`weights` sum to one, and list the broad components before the local components."""

    broad: Sequence[Distribution]
    local: LangevinGaussians
    weights: Array

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        chosen = np.searchsorted(np.cumsum(self.weights[:-1]), rng.random(n), side="right")
        position = np.empty((n, self.local.centre.shape[1]))
        for index, distribution in enumerate(self.broad):
            if len(rows := np.flatnonzero(chosen == index)):
                position[rows] = distribution.draw(len(rows), rng)
        is_local = chosen >= len(self.broad)
        position[is_local] = self.local.draw(chosen[is_local] - len(self.broad), rng)
        return position

    def log_density(self, position: Array) -> Array:
        broad, result = self._broad_log_densities(position), np.empty(len(position))
        for rows in row_chunks(len(position), len(self.weights) + position.shape[1] ** 2 // 2):
            densities, top = self._scaled(position[rows], broad[:, rows])
            result[rows] = top + np.log(self.weights @ densities)
        return result

    def scaled_densities(self, position: Array) -> tuple[Array, Array]:
        """Return each component's density over the largest at that position, and the log of that.

        There is a row for each component and a column for each position.
        """
        return self._scaled(position, self._broad_log_densities(position))

    def _broad_log_densities(self, position: Array) -> Array:
        return np.array([distribution.log_density(position) for distribution in self.broad])

    def _scaled(self, position: Array, broad: Array) -> tuple[Array, Array]:
        densities = np.empty((len(self.weights), len(position)))
        densities[: len(broad)] = broad
        self.local.log_densities(position, out=densities[len(broad) :])
        top = densities.max(axis=0)
        densities -= top
        np.fmax(densities, -200, out=densities)  # exp is slow where it underflows
        return np.exp(densities, out=densities), top
