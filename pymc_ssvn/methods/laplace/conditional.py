"""The latent field's Gaussian at its mode, given the hyperparameters (Rue et al. 2009)."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_ssvn.core.differences import NUDGE
from pymc_ssvn.core.interface import Array, Index, Target
from pymc_ssvn.core.linalg import squared_norms
from pymc_ssvn.methods.laplace.cholesky import BorderedCholesky, factorise
from pymc_ssvn.methods.laplace.sparsity import Sparsity

MOST_NEWTON_STEPS, MOST_BACKTRACKS = 40, 30
BATCH_ELEMENTS = 2**18  # in the gradients for one batch of fits
LOG_ROOT_2PI = math.log(2 * math.pi) / 2


@dataclass(frozen=True)
class Conditionals(BorderedCholesky):
    """Each row maps a standard normal residual to the latent field, at some hyperparameters."""

    hyperparameters: Array
    mode: Array
    log_marginal: Array  # of the hyperparameters, by Laplace's method; -inf if Newton's failed

    def latent(self, residual: Array) -> Array:
        return self.mode + self.unwhiten(residual)

    def residual(self, latent: Array) -> Array:
        return self.whiten(latent - self.mode)

    def log_density(self, residual: Array) -> Array:
        """Return that of the latent field that has this residual."""
        return self.log_determinant - residual.shape[1] * LOG_ROOT_2PI - squared_norms(residual) / 2


@dataclass(frozen=True)
class Newton:
    """Fits the conditionals by Newton's method. A row's fit depends on nothing in other rows."""

    target: Target
    hyper_axes: Index
    sparsity: Sparsity

    def joined(self, hyperparameters: Array, latent: Array) -> Array:
        """Assemble whole positions."""
        return np.concatenate([hyperparameters, latent], axis=1).take(self._order, axis=1)

    @cached_property
    def _order(self) -> Index:
        return np.argsort(np.append(self.hyper_axes, self.sparsity.axes))

    def batches(self, n: int) -> list[slice]:
        size = 1 + BATCH_ELEMENTS // (len(self._order) * (self.sparsity.n_products + 1))
        return [slice(start, start + size) for start in range(0, n, size)]

    def guesses(self, position: Array) -> Conditionals:
        """Make stand-in fits to start from, where nothing has been fitted yet."""
        latent = position[:, self.sparsity.axes]
        factors = factorise(*self.sparsity.diagonal(np.maximum(np.abs(latent), 1) ** -2.0))
        hyperparameters, failed = position[:, self.hyper_axes], np.full(len(position), -np.inf)
        return Conditionals(
            **vars(factors), hyperparameters=hyperparameters, mode=latent, log_marginal=failed
        )

    def fit(self, starts: Conditionals, hyperparameters: Array, tolerance: float) -> Conditionals:
        """Find the latent field's mode and curvature at each row of `hyperparameters`.

        It stops when a step lands within `tolerance` of the mode, in squared standard deviations.
        The curvature then held all along that step, so it need not be taken again. Where the method
        fails the start stands in, so that there is always a map.
        """
        fits = replace(
            starts,
            hyperparameters=hyperparameters,
            log_marginal=np.full(len(hyperparameters), -np.inf),
        )
        rows, latent, diagonal = np.arange(len(hyperparameters)), starts.mode, starts.diagonal
        for _ in range(MOST_NEWTON_STEPS):
            logp, gradient, factors = self._expand(hyperparameters[rows], latent, diagonal)
            step = factors.unwhiten(factors.whiten_gradient(gradient))
            # In a funnel's neck, far from zero, no float may lie within the tolerance.
            reachable = tolerance + np.vecdot(factors.diagonal, _spacing(latent) ** 2)
            latent, logp, gradient = self._search(
                hyperparameters[rows], latent, step, logp - reachable
            )
            remaining = factors.whiten_gradient(gradient)
            distance, mode = squared_norms(remaining), latent + factors.unwhiten(remaining)
            log_volume = latent.shape[1] * LOG_ROOT_2PI - factors.log_determinant
            log_marginal = logp + distance / 2 + log_volume
            found = Conditionals(
                **vars(factors),
                hyperparameters=hyperparameters[rows],
                mode=mode,
                log_marginal=log_marginal,
            )
            done = np.isfinite(log_marginal) & (distance < reachable)
            fits = fits.with_rows(rows[done], found[done])
            if not (going := np.isfinite(log_marginal) & ~done).any():
                break
            rows, latent, diagonal = rows[going], latent[going], factors.diagonal[going]
        return fits

    def _expand(
        self, hyperparameters: Array, latent: Array, diagonal: Array
    ) -> tuple[Array, Array, BorderedCholesky]:
        """Return logp, its gradient and the curvature's factors; a logp of NaN with none."""
        steps = NUDGE / np.sqrt(diagonal) + _spacing(latent)
        steps = (latent + steps) - latent  # as rounded, which matters far from zero
        moved = self.sparsity.displaced(self.joined(hyperparameters, latent), steps)
        logps, gradients = self.target.gradient(moved.reshape(-1, moved.shape[2]))
        logps = logps.reshape(len(moved), -1)
        gradients = gradients.reshape(moved.shape).take(self.sparsity.axes, axis=2)
        logp = np.where(logps.min(axis=1) > -np.inf, logps[:, 0], np.nan)
        return logp, gradients[:, 0], factorise(*self.sparsity.curvature(gradients, steps))

    def _search(
        self, hyperparameters: Array, start: Array, step: Array, least: Array
    ) -> tuple[Array, Array, Array]:
        """Halve each step until logp is above `least`. It is -inf where no step will do."""
        latent, logp, gradient = start.copy(), np.full(len(start), -np.inf), np.zeros_like(start)
        rows = np.flatnonzero(np.isfinite(least + step.sum(axis=1)))
        for halvings in range(MOST_BACKTRACKS):
            if not len(rows):
                break
            latent[rows] = start[rows] + step[rows] / 2**halvings
            logp[rows], whole = self.target.gradient(
                self.joined(hyperparameters[rows], latent[rows])
            )
            gradient[rows] = whole[:, self.sparsity.axes]
            rows = rows[logp[rows] <= least[rows]]
        logp[rows] = -np.inf
        return latent, logp, gradient


def _spacing(values: Array) -> Array:
    """Bound the gap between neighbouring floats at these values."""
    return np.finfo(float).eps * np.abs(values)
