"""The mixture proposal: a few broad components and many local ones."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from pymc_ssvn.core.angles import OneTurn
from pymc_ssvn.core.interface import Array, Distribution
from pymc_ssvn.core.linalg import row_chunks
from pymc_ssvn.methods.mixture.langevin import LangevinGaussians

EM_ROUNDS = 4  # in a fit, which starts from the last; more would fit the samples' noise
LOWEST_EXPONENT = -200  # exp is slow where it underflows


@dataclass(frozen=True)
class Mixture:
    """A weighted sum of densities. `weights` sum to one, and list the broad components first."""

    broad: Sequence[Distribution]
    local: LangevinGaussians
    weights: Array
    turn: OneTurn | None = None

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        chosen = np.searchsorted(np.cumsum(self.weights[:-1]), rng.random(n), side="right")
        position = np.empty((n, self.local.centre.shape[1]))
        for index, distribution in enumerate(self.broad):
            if len(rows := np.flatnonzero(chosen == index)):
                position[rows] = distribution.draw(len(rows), rng)
        is_local = chosen >= len(self.broad)
        position[is_local] = self.local.draw(chosen[is_local] - len(self.broad), rng)
        return position if self.turn is None else self.turn.folded(position)

    def log_density(self, position: Array) -> Array:
        (images, broad), result = self._images(position), np.empty(len(position))
        dim = position.shape[1]
        for rows in row_chunks(len(position), len(self.weights) + dim**2 // 2, least=8 * dim):
            densities, top = self._scaled(images[:, rows], broad[..., rows])
            result[rows] = top + np.log(self.weights @ densities)
        return result

    def scaled_densities(self, position: Array) -> tuple[Array, Array]:
        """Return each component's density over the largest at that position, and the log of that.

        There is a row for each component and a column for each position.
        """
        return self._scaled(*self._images(position))

    def _images(self, position: Array) -> tuple[Array, Array]:
        """Where each position may have been drawn, and the broad log densities there."""
        images = position[None] if self.turn is None else self.turn.unfolded(position)
        distinct = {id(part): part for part in self.broad}  # one may stand in for others
        densities = {key: [part.log_density(x) for x in images] for key, part in distinct.items()}
        return images, np.stack([densities[id(part)] for part in self.broad], axis=1)

    def _scaled(self, images: Array, broad: Array) -> tuple[Array, Array]:
        densities = np.empty((len(images), len(self.weights), images.shape[1]))
        densities[:, : len(self.broad)] = broad
        for image, out in zip(images, densities, strict=True):
            self.local.log_densities(image, out=out[len(self.broad) :])
        top = densities.max(axis=(0, 1))
        densities -= top
        np.fmax(densities, LOWEST_EXPONENT, out=densities)
        return reduce(np.add, np.exp(densities, out=densities)), top
