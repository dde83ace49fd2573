"""The Gaussian at the effects' mode given the scales (Rue, Martino and Chopin 2009)."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pymc_ssvn.core.interface import Array, Index, Target
from pymc_ssvn.laplace.cholesky import BorderedCholesky
from pymc_ssvn.laplace.sparsity import Sparsity

STRIDE = 1e-4  # of the differences, in conditional standard deviations
MOST_NEWTON_STEPS, MOST_HALVINGS = 40, 30


@dataclass(frozen=True)
class Conditional:
    """Maps a standard normal residual to a whole position. `centre` is that of a zero one."""

    centre: Array
    axes: Index  # of the effects
    factor: BorderedCholesky
    log_marginal: float  # of the scales, by Laplace's method; -inf if Newton's failed

    def position(self, residual: Array) -> Array:
        position = self.centre.copy()
        position[self.axes] += self.factor.unwhiten(residual)
        return position

    def residual(self, position: Array) -> Array:
        return self.factor.whiten((position - self.centre)[self.axes])

    def log_density(self, residual: Array) -> float:
        """Of the effects, at the position that has this residual."""
        log_peak = self.factor.log_determinant - _log_normaliser(residual)
        return log_peak - float(residual @ residual) / 2


@dataclass(frozen=True)
class Newton:
    target: Target
    scales: Index
    sparsity: Sparsity

    def refit(self, start: Conditional, scales: Array, tolerance: float) -> Conditional:
        """Where Newton's method fails `start` stands in, so that there is always a map."""
        position = start.centre.copy()
        position[self.scales] = scales
        found = self.fit(position, start.factor.diagonal**-0.5, tolerance)
        return found or replace(start, centre=position, log_marginal=-np.inf)

    def fit(self, position: Array, widths: Array, tolerance: float) -> Conditional | None:
        """Stop when a step lands within `tolerance` of the mode, in squared standard deviations.

        The curvature then held all along that step, so it need not be taken again.
        """
        axes = self.sparsity.axes
        for _ in range(MOST_NEWTON_STEPS):
            steps = STRIDE * widths
            logps, gradients = self.target.gradient(self.sparsity.displaced(position, steps))
            gradients = gradients[:, axes]
            factor = BorderedCholesky.of(*self.sparsity.curvature(gradients, steps))
            if factor is None or logps.min() == -np.inf:
                return None
            step, widths = (
                factor.unwhiten(factor.whiten_gradient(gradients[0])),
                factor.diagonal**-0.5,
            )
            for _ in range(MOST_HALVINGS):
                trial = position.copy()
                trial[axes] += step
                [logp], [gradient] = self.target.gradient(trial[None])
                if logp > logps[0] - tolerance:
                    break
                step = step / 2
            else:
                return None
            position, remaining = trial, factor.whiten_gradient(gradient[axes])
            if (distance := remaining @ remaining) < tolerance:
                position[axes] += factor.unwhiten(remaining)
                log_volume = _log_normaliser(axes) - factor.log_determinant
                return Conditional(position, axes, factor, logp + distance / 2 + log_volume)
        return None


def _log_normaliser(effects: np.ndarray) -> float:
    return len(effects) * math.log(2 * math.pi) / 2
