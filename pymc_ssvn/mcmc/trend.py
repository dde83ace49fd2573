"""One curved proposal for the whole posterior.

Gaussian tiles cover a ridge or a funnel only as far as particles have gone. A fitted trend
carries on beyond them, which is how the far tails are found.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from pymc_ssvn.interface import Array, Mask
from pymc_ssvn.mcmc.shape import student_log_density

DOF = 20
STRETCH, STRETCHED_DOF = 2.0, 3
LIMIT = 1e6  # on standardised values, so that a chain of squares cannot overflow
LOG_SCALE_LIMIT = 12.0
SPARSITY = 3.0  # drops a term within about 2 sqrt(SPARSITY) standard errors of zero
FITTING_ROUNDS = 5


@dataclass(frozen=True)
class Trend:
    """Each coordinate is a Student-t given the earlier ones.

    Its mean is quadratic in them, without cross terms, and its log scale is linear.

    When `stretched`, one coordinate of each draw is wider and heavier-tailed: most often one
    that bends or scales the others.
    """

    order: slice  # reads the coordinates forwards or backwards
    origin: Array
    unit: Array
    mean: Array  # a row for each coordinate, and a column for each of 1, x and x²
    log_scale: Array  # a row for each coordinate, and a column for each of 1 and x
    stretched: bool = False

    @classmethod
    def fit(cls, position: Array, weights: Array, order: slice) -> Self:
        """Regress by reweighted least squares. `weights` sum to the effective number of points."""
        position, dim = position[:, order], position.shape[1]
        origin = np.average(position, axis=0, weights=weights)
        unit = np.average(np.abs(position - origin), axis=0, weights=weights) + 1e-100
        x = ((position - origin) / unit).T
        terms = _terms(x)
        linear = terms[: dim + 1]
        earlier = np.tri(dim, k=-1, dtype=bool)
        allowed = np.column_stack([np.ones(dim, dtype=bool), earlier, earlier])
        log_scale, scale_gram = np.zeros((dim, dim + 1)), (2 * weights * linear) @ linear.T
        for round_ in range(FITTING_ROUNDS):
            fitted = np.clip(log_scale @ linear, -LOG_SCALE_LIMIT, LOG_SCALE_LIMIT)
            precision = weights * np.exp(-2 * fitted)
            gram = np.array([(row * terms) @ terms.T for row in precision])
            mean = _sparse_solve(gram, (precision * x) @ terms.T, allowed, prune=round_ > 0)
            residual = np.abs(x - mean @ terms) * np.exp(-fitted)
            # Logs find the scale from any start; Fisher scoring then refines it with less noise.
            if round_ < 2:
                update = (
                    np.log(residual + 0.1 * np.median(residual, axis=1)[:, None] + 1e-12) + 0.45
                )
            else:
                update = 0.6 * ((DOF + 1) * residual**2 / (DOF + residual**2) - 1)
            moments = (2 * weights * (fitted + update)) @ linear.T
            log_scale = _sparse_solve(scale_gram, moments, allowed[:, : dim + 1], prune=True)
        return cls(order, origin, unit, mean, log_scale)

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        dim = len(self.origin)
        x, terms = rng.standard_t(DOF, (dim, n)), _terms(np.zeros((dim, n)))
        if self.stretched:
            axes = rng.choice(dim, n, p=self._influence)
            x[axes, np.arange(n)] = STRETCH * rng.standard_t(STRETCHED_DOF, n)
        for i in range(dim):
            x[i] = self.mean[i] @ terms + np.exp(self._log_scale(terms, i)) * x[i]
            terms[1 + i] = np.minimum(np.maximum(x[i], -LIMIT), LIMIT)
            terms[1 + dim + i] = terms[1 + i] ** 2
        return (self.origin + self.unit * x.T)[:, self.order]

    def log_density(self, position: Array) -> Array:
        x = ((position[:, self.order] - self.origin) / self.unit).T
        terms = _terms(x)
        log_scale = self._log_scale(terms, slice(None))
        residual = (x - self.mean @ terms) * np.exp(-log_scale)
        by_axis = student_log_density(residual**2, DOF)
        total = (by_axis - log_scale).sum(axis=0) - np.log(self.unit).sum()
        if self.stretched:
            gain = student_log_density((residual / STRETCH) ** 2, STRETCHED_DOF) - by_axis
            top = gain.max(axis=0)
            total += top + np.log(self._influence @ np.exp(gain - top) / STRETCH)
        return total

    @cached_property
    def _influence(self) -> Array:
        dim = len(self.origin)
        influence = np.abs(self.mean[:, 1 + dim :]).sum(0) + np.abs(self.log_scale[:, 1:]).sum(0)
        influence = influence**2 + 1 / dim
        return influence / influence.sum()

    def _log_scale(self, terms: Array, rows: int | slice) -> Array:
        value = self.log_scale[rows] @ terms[: len(self.origin) + 1]
        return np.minimum(np.maximum(value, -LOG_SCALE_LIMIT), LOG_SCALE_LIMIT)


def best_trend(position: Array, weights: Array) -> Trend | None:
    """PyMC lists parents before their children, but a likelihood can turn that around."""
    best, best_score = None, -np.inf
    for order in (slice(None), slice(None, None, -1)):
        with suppress(np.linalg.LinAlgError):
            trend = Trend.fit(position, weights, order)
            if (score := float(weights @ trend.log_density(position))) > best_score:
                best, best_score = trend, score
    return best


def _terms(x: Array) -> Array:
    x = np.clip(x, -LIMIT, LIMIT)
    return np.concatenate([np.ones((1, x.shape[1])), x, x**2])


def _sparse_solve(gram: Array, moments: Array, allowed: Mask, prune: bool) -> Array:
    """Solve each row's normal equations, with a ridge that grows on the terms that stay small."""
    identity = np.eye(allowed.shape[1])
    gram = gram * (allowed[:, None] & allowed[..., None]) * (1 + 1e-12 * identity)
    penalty = np.full(allowed.shape, 1e-6)
    for _ in range(4 if prune else 1):
        penalised = gram + penalty[..., None] * identity
        solution = np.linalg.solve(penalised, (moments * allowed)[..., None])[..., 0]
        penalty[:, 1:] = SPARSITY / (solution[:, 1:] ** 2 + 1e-30)
    return solution * allowed
