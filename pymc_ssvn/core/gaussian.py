"""A Gaussian, as a proposal and as the metric of HMC, and its fit to points and gradients."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import gammaln

from pymc_ssvn.core.interface import Array
from pymc_ssvn.core.linalg import ROUNDING, TINY, square_root, squared_norms

HEAVY_DOF = 3  # the fewest with a finite variance
HEAVY_SHARE = 0.1  # of a proposal's draws, which come from a heavy-tailed twin
LEAST_INFORMATION = 0.1  # it is at least 1 but for noise and for walls, which gradients miss
LEAST_STRETCH = 1.6  # of a standard deviation, either way; noise explains a smaller one
MOST_RANK = 100  # a fit looks among four times as many directions, at a cost cubic in them


@dataclass(frozen=True)
class Gaussian:
    """The root R of its covariance is diag(scale) (I + basis diag(stretch - 1) basisᵀ).

    With few columns in `basis`, its cost is linear in the dimension. A `heavy_share` of its draws
    come from a Student-t of the same shape, which bounds importance weights in the tails.
    """

    mean: Array
    scale: Array
    basis: Array
    stretch: Array
    heavy_share: float = 0.0

    @classmethod
    def diagonal(cls, mean: Array, scale: Array) -> Self:
        return cls(mean, scale, np.empty((len(mean), 0)), np.empty(0))

    @classmethod
    def from_root(cls, mean: Array, root: Array) -> Self:
        scale = np.sqrt(squared_norms(root))
        basis, stretch, _ = np.linalg.svd(root / scale[:, None])
        return cls(mean, scale, basis, np.maximum(stretch, ROUNDING))

    @classmethod
    def from_precision(cls, mean: Array, precision: Array) -> Self:
        return cls.from_root(mean, np.linalg.inv(square_root(precision)).T)

    @classmethod
    def fit_diagonal(cls, position: Array, gradient: Array) -> Self:
        """Minimise the Fisher divergence on each axis alone."""
        spread = position.std(axis=0)
        scale = np.sqrt(spread / gradient.std(axis=0))
        is_known = (scale > 0) & (scale < np.inf)
        return cls.diagonal(position.mean(axis=0), np.where(is_known, scale, spread + TINY))

    @classmethod
    def fit_low_rank(cls, position: Array, gradient: Array) -> Self:
        """Add to the diagonal fit the directions in which it is clearly wrong."""
        diagonal, (n, dim) = cls.fit_diagonal(position, gradient), position.shape
        x, g = diagonal.whiten(position - diagonal.mean), diagonal.whiten_gradient(gradient)
        if dim > 4 * MOST_RANK:
            rows = np.linspace(0, n - 1, min(n, MOST_RANK)).astype(int)
            span = np.linalg.qr(np.vstack([x[rows], g[rows] - g.mean(axis=0)]).T)[0]
        else:
            span = np.eye(dim)
        axes, stretch, _ = np.linalg.svd(_fitted_root(x @ span, g @ span, dim))
        size = np.abs(np.log(stretch))
        kept = np.argsort(-size)[: min(np.sum(size > np.log(LEAST_STRETCH)), MOST_RANK)]
        return cls(diagonal.mean, diagonal.scale, span @ axes[:, kept], stretch[kept])

    def refitted(self, position: Array, gradient: Array | None = None) -> Self:
        """Fit a dense covariance, which stays near this one wherever the points say little."""
        mean = position.mean(axis=0)
        g = None if gradient is None else self.whiten_gradient(gradient)
        root = self.root @ _fitted_root(self.whiten(position - mean), g, len(mean))
        if gradient is not None:
            mean += root @ (gradient.mean(axis=0) @ root)
        return self.from_root(mean, root)

    def unwhiten(self, rows: Array) -> Array:
        """R v for each row."""
        return self._stretched(rows, self.stretch) * self.scale

    def whiten(self, rows: Array) -> Array:
        """R⁻¹ v for each row."""
        return self._stretched(rows / self.scale, 1 / self.stretch)

    def whiten_gradient(self, rows: Array) -> Array:
        """Rᵀ g for each row."""
        return self._stretched(rows * self.scale, self.stretch)

    def accelerate(self, rows: Array) -> Array:
        """R Rᵀ g for each row."""
        if len(self.mean) <= MOST_RANK + 2 * len(self.stretch):  # one product is then the quicker
            return rows @ self._covariance
        return self._stretched(rows * self.scale, self.stretch**2) * self.scale

    @cached_property
    def _covariance(self) -> Array:
        return self.root @ self.root.T

    def _stretched(self, rows: Array, factors: Array) -> Array:
        return rows + (rows @ self.basis * (factors - 1)) @ self.basis.T if len(factors) else rows

    @cached_property
    def root(self) -> Array:
        return self.unwhiten(np.eye(len(self.mean))).T

    @cached_property
    def inverse_root(self) -> Array:
        return self.whiten(np.eye(len(self.mean))).T

    @cached_property
    def log_volume(self) -> float:
        return float(np.log(self.scale).sum() + np.log(self.stretch).sum())

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        heavy = np.sqrt(HEAVY_DOF / rng.chisquare(HEAVY_DOF, (n, 1)))
        factor = np.where(rng.random((n, 1)) < self.heavy_share, heavy, 1)
        return self.mean + self.unwhiten(factor * rng.standard_normal((n, len(self.mean))))

    def log_density(self, position: Array) -> Array:
        dim, squares = len(self.mean), squared_norms(self.whiten(position - self.mean))
        light = np.log1p(-self.heavy_share) - (squares + dim * np.log(2 * np.pi)) / 2
        heavy = np.log(self.heavy_share) + student_log_density(squares, HEAVY_DOF, dim)
        return np.logaddexp(light, heavy) - self.log_volume

    def random_walk(
        self, position: Array, stride: Array, rng: np.random.Generator
    ) -> tuple[Array, float]:
        """Take a random step in this shape. Also returns the log odds of the way back."""
        return position + stride * self.unwhiten(rng.standard_normal(position.shape)), 0.0


def _fitted_root(offsets: Array, gradient: Array | None, dim: int) -> Array:
    """A root of the covariance that minimises the Fisher divergence; or of the points' own.

    The first is exact for a Gaussian posterior from any d + 1 points, and needs no curvature, so it
    sees kinks too. Both are shrunk towards the identity, as few points make any direction look odd.
    """
    n = len(offsets)
    ridge = (1 / n + (dim / n) ** 2) * np.eye(offsets.shape[1])
    variances, axes = np.linalg.eigh(offsets.T @ offsets / n + ridge)
    spread = axes * np.sqrt(np.maximum(variances, ROUNDING * variances.max()))
    if gradient is None:
        return spread
    centred = gradient - gradient.mean(axis=0)
    information, axes = np.linalg.eigh(spread.T @ (centred.T @ centred / n + ridge) @ spread)
    return spread @ axes * np.maximum(information, LEAST_INFORMATION) ** -0.25


def student_log_density(squared_distance: Array, dof: float, dim: int = 1) -> Array:
    log_peak = gammaln((dof + dim) / 2) - gammaln(dof / 2) - dim / 2 * np.log(dof * np.pi)
    return log_peak - (dof + dim) / 2 * np.log1p(squared_distance / dof)
