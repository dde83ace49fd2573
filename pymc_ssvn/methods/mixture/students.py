"""A mixture of Student-t densities in the triangular map's noise, with centres and shapes by EM.

The map straightens a thin sheet that would take hundreds of components. The mixture then follows
what no polynomial could: bounds, lobes and several modes.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import softmax

from pymc_ssvn.core.gaussian import HEAVY_DOF, HEAVY_SHARE, student_log_density
from pymc_ssvn.core.interface import Array, Rows
from pymc_ssvn.core.linalg import TINY, apply, row_chunks, square_root, squared_norms
from pymc_ssvn.methods.mixture.proposal import EM_ROUNDS
from pymc_ssvn.methods.mixture.triangular import Triangular

MIXTURE_DOF = 12  # tails that cost little, yet keep one outlying sample from stretching a component
WIDENING = 1.3  # of the heavy-tailed twins
MOST_COMPONENTS = 64
SAMPLES_EACH = 8  # the fewest effective ones that a component needs, for each dimension
LEAST_INSIDE = 0.3  # of the mixture, within the bounds


def _samples_each(dim: int) -> int:
    """Count the effective samples that a component needs: two for each entry of a covariance."""
    return dim * max(dim + 1, SAMPLES_EACH)


@dataclass(frozen=True)
class Students(Rows):
    """A mixture of multivariate Student-t densities, with a row for each."""

    weight: Array
    centre: Array
    root: Array

    @classmethod
    def of_shares(cls, noise: Array, shares: Array, pulls: Array, anchor: Array | None) -> Self:
        """Fit each component to its share of the samples, as EM's second step does.

        A shape that few samples show stays near its `anchor`, or else near the mean shape.
        """
        mass, centre = shares.sum(axis=1), pulls @ noise / pulls.sum(axis=1, keepdims=True)
        second = np.empty((len(mass), noise.shape[1], noise.shape[1]))
        for axis, column in enumerate(noise.T):
            second[:, axis] = pulls @ (noise * column[:, None])
        scatter = second - centre[:, None] * (pulls @ noise)[..., None]
        scatter /= mass[:, None, None]
        anchor = np.average(scatter, axis=0, weights=mass) if anchor is None else anchor
        n_effective = mass**2 / squared_norms(shares)
        trust = (n_effective / (n_effective + noise.shape[1] + 1))[:, None, None]
        # A centre lies nearer to the samples that it was fitted to than to the next ones.
        covariance = (trust * scatter + (1 - trust) * anchor) * np.sqrt(2 - trust)
        return cls(mass / mass.sum(), centre, square_root(covariance))

    @cached_property
    def _whiten(self) -> tuple[Array, Array]:
        """One matrix for all the components, and their centres under it."""
        inverse = np.linalg.inv(self.root)
        return inverse.reshape(-1, inverse.shape[2]), apply(inverse, self.centre).reshape(-1, 1)

    @cached_property
    def _levels(self) -> Array:
        return np.log(self.weight / self.weight.sum()) - np.linalg.slogdet(self.root)[1]

    def squares(self, noise: Array) -> Array:
        """Distances, with a row for each component."""
        (matrix, centres), squares = self._whiten, np.empty((len(self), len(noise)))
        for rows in row_chunks(len(noise), len(matrix)):
            offsets = (matrix @ noise[rows].T - centres).reshape(*self.centre.shape, -1)
            squares[:, rows] = np.einsum("kin,kin->kn", offsets, offsets)
        return squares

    def terms(self, squares: Array, dof: float = MIXTURE_DOF) -> Array:
        """The log of each one's part in the density."""
        return self._levels[:, None] + student_log_density(squares, dof, self.centre.shape[1])

    def shares(self, noise: Array) -> Array:
        return softmax(self.terms(self.squares(noise)), axis=0)

    def draw(self, dof: Array, stretch: Array | float, rng: np.random.Generator) -> Array:
        chosen = rng.choice(len(self), len(dof), p=self.weight / self.weight.sum())
        noise = rng.standard_normal((len(dof), self.centre.shape[1]))
        noise *= (stretch * np.sqrt(dof / rng.chisquare(dof)))[:, None]
        for index in np.unique(chosen):
            noise[chosen == index] = noise[chosen == index] @ self.root[index].T
        return self.centre[chosen] + noise

    def refitted(self, noise: Array, weights: Array, anchor: Array) -> Self:
        """One round of EM."""
        squares = self.squares(noise)
        shares = softmax(self.terms(squares), axis=0) * weights + TINY
        pulls = shares * (MIXTURE_DOF + noise.shape[1]) / (MIXTURE_DOF + squares)
        return self.of_shares(noise, shares, pulls, anchor)


@dataclass(frozen=True)
class MappedStudents:
    """The mixture, passed through the map. A draw that it cannot place is NaN, and is free."""

    map: Triangular
    parts: Students

    @classmethod
    def fit(
        cls,
        map: Triangular,
        position: Array,
        weights: Array,
        shares: Array,
        rng: np.random.Generator,
    ) -> Self:
        """Add components if the samples allow, and refit all by EM.

        `weights` sum to one, and `shares` say how the last fit, or the modes, divide each.
        """
        noise, shares = map.to_noise(position)[0].T, shares * weights
        shares = shares[shares.sum(axis=1) > 1 / len(weights)]
        parts = Students.of_shares(noise, shares, shares, None)
        allowed = min(int(1 / (weights @ weights) / _samples_each(noise.shape[1])), MOST_COMPONENTS)
        # A newcomer starts at a sample, as a smaller copy of its neighbour.
        n_new = np.clip(allowed - len(parts), 0, len(parts))
        centre = noise[rng.choice(len(noise), n_new, p=weights)]
        root = parts.root[parts.shares(centre).argmax(axis=0)] / WIDENING
        parts += Students(np.full(n_new, parts.weight.mean()), centre, root)
        anchor = parts.root @ parts.root.mT
        for _ in range(EM_ROUNDS):
            # What the bounds hide is imputed. Or the fit would fall short at each, and in corners.
            drawn = parts.draw(np.full(len(noise), MIXTURE_DOF), 1.0, rng)
            hidden = drawn[~np.isfinite(map.from_noise(drawn.T)).all(axis=1)]
            each = np.full(
                len(hidden), 1 / max(len(noise) - len(hidden), LEAST_INSIDE * len(noise))
            )
            parts = parts.refitted(np.vstack([noise, hidden]), np.append(weights, each), anchor)
        return cls(map, parts)

    def shares(self, position: Array) -> Array:
        return self.parts.shares(self.map.to_noise(position)[0].T)

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        is_twin = rng.random(n) < HEAVY_SHARE
        noise = self.parts.draw(
            np.where(is_twin, HEAVY_DOF, MIXTURE_DOF), np.where(is_twin, WIDENING, 1.0), rng
        )
        return self.map.from_noise(noise.T)

    def log_density(self, position: Array) -> Array:
        (noise, total), parts = self.map.to_noise(position), self.parts
        for rows in row_chunks(len(position), len(parts)):
            squares = parts.squares(noise.T[rows])
            own = np.log(1 - HEAVY_SHARE) + parts.terms(squares)
            twins = parts.terms(squares / WIDENING**2, HEAVY_DOF)
            twins += np.log(HEAVY_SHARE) - len(noise) * np.log(WIDENING)
            top = np.maximum(own.max(axis=0), twins.max(axis=0))
            total[rows] += top + np.log((np.exp(own - top) + np.exp(twins - top)).sum(axis=0))
        return total

    def random_walk(
        self, position: Array, stride: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """A random step in the shape of a nearby component, and the log odds of the way back."""
        (noise, log_slope), parts = self.map.to_noise(position), self.parts
        here, rows = np.log(parts.shares(noise.T)), np.arange(len(position))
        chosen = (here + rng.gumbel(size=here.shape)).argmax(axis=0)
        noise = noise.T + stride * apply(parts.root[chosen], rng.standard_normal(position.shape))
        there, moved = np.log(parts.shares(noise)), self.map.from_noise(noise.T)
        return moved, (there - here)[chosen, rows] + log_slope - self.map.to_noise(moved)[1]
