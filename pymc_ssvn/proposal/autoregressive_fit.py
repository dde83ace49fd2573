"""Fits the autoregressive proposal to the latest importance samples and particles."""

from collections import deque
from contextlib import suppress

import numpy as np

from pymc_ssvn.core.interface import Array, Mask
from pymc_ssvn.core.linalg import ROUNDING, TINY
from pymc_ssvn.proposal.autoregressive import DOF, LOG_SCALE_LIMIT, Autoregressive, regressors

MEMORY = 6  # cycles
MOST_POINTS = 1024  # ample for the terms that survive pruning
MOST_DIMENSIONS = 32  # the cost grows with the fourth power
PARTICLE_WORTH = 0.5  # in independent draws
SPARSITY = 3.0  # drops a term within about 2 sqrt(SPARSITY) standard errors of zero
FITTING_ROUNDS = 5
PRUNING_ROUNDS, FIRST_RIDGE = 4, 1e-6
MEAN_LOG_RESIDUAL = -(np.euler_gamma + np.log(2)) / 2  # of a standard normal


class AutoregressiveFitter:
    def __init__(self) -> None:
        self._batches: deque[tuple[Array, Array]] = deque(maxlen=2 * MEMORY)

    def remember(self, position: Array, shares: Array | None = None) -> None:
        """Keep draws from the posterior, or samples with their shares of its probability."""
        if shares is None:
            self._batches.append((position, np.full(len(position), PARTICLE_WORTH)))
        else:
            self._batches.append((position, shares / (shares @ shares)))

    def fit(self, rng: np.random.Generator) -> Autoregressive | None:
        position, weights = map(np.concatenate, zip(*self._batches, strict=True))
        if position.shape[1] > MOST_DIMENSIONS:
            return None
        chance = np.minimum(MOST_POINTS * weights / weights.sum(), 1)
        kept = rng.random(len(weights)) < chance
        position, weights = position[kept], weights[kept] / chance[kept]
        weights *= weights.sum() / (weights @ weights)
        best, best_score = None, -np.inf
        # PyMC lists parents before their children, but a likelihood can turn that around.
        for order in (slice(None), slice(None, None, -1)):
            with suppress(np.linalg.LinAlgError):
                proposal = fit_autoregressive(position, weights, order)
                if (score := float(weights @ proposal.log_density(position))) > best_score:
                    best, best_score = proposal, score
        return best


def fit_autoregressive(position: Array, weights: Array, order: slice) -> Autoregressive:
    """Regress by reweighted least squares. `weights` sum to the effective number of points."""
    position, dim = position[:, order], position.shape[1]
    origin = np.average(position, axis=0, weights=weights)
    unit = np.average(np.abs(position - origin), axis=0, weights=weights) + TINY
    x = ((position - origin) / unit).T
    terms = regressors(x)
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
            update = np.log(residual + ROUNDING) - MEAN_LOG_RESIDUAL
        else:
            update = ((DOF + 1) * residual**2 / (DOF + residual**2) - 1) * (DOF + 3) / (2 * DOF)
        moments = (2 * weights * (fitted + update)) @ linear.T
        log_scale = _sparse_solve(scale_gram, moments, allowed[:, : dim + 1], prune=True)
    return Autoregressive(order, origin, unit, mean, log_scale)


def _sparse_solve(gram: Array, moments: Array, allowed: Mask, prune: bool) -> Array:
    """Solve each row's normal equations, with a ridge that grows on the terms that stay small."""
    identity = np.eye(allowed.shape[1])
    gram = gram * (allowed[:, None] & allowed[..., None]) * (1 + ROUNDING * identity)
    penalty = np.full(allowed.shape, FIRST_RIDGE)
    for _ in range(PRUNING_ROUNDS if prune else 1):
        penalised = gram + penalty[..., None] * identity
        solution = np.linalg.solve(penalised, (moments * allowed)[..., None])[..., 0]
        penalty[:, 1:] = SPARSITY / (solution[:, 1:] ** 2 + TINY)
    return solution * allowed
