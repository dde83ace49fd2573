"""Fits Gaussians to the positions and gradients that the particles have had of late."""

from collections import deque

import numpy as np

from pymc_ssvn.core.interface import Array
from pymc_ssvn.proposal.gaussian import Shape, stretch

LEAST_INFORMATION = 0.1  # it is at least 1 but for noise and for walls, which gradients miss
PRIOR_POINTS = 4  # the previous fit counts as this many points
REMEMBERED_POINTS = 384  # a few for each dimension of the largest pool


class ShapeFitter:
    """`moments` matches the points' covariance, and `scores` their gradients too."""

    def __init__(self, first_guess: Shape, n_particles: int) -> None:
        self.moments = self.scores = first_guess
        self.remembered = (first_guess.root[:0], first_guess.root[:0])  # positions and gradients
        self._batches: deque[tuple[Array, Array]] = deque(
            maxlen=REMEMBERED_POINTS // n_particles + 1
        )

    def update(self, position: Array, gradient: Array) -> None:
        self._batches.append((position, gradient))
        position, gradient = map(np.concatenate, zip(*self._batches, strict=True))
        self.remembered = position, gradient
        self.moments, self.scores = fit_shapes(self.scores, position, gradient)


def fit_shapes(previous: Shape, position: Array, gradient: Array) -> tuple[Shape, Shape]:
    """Fit one Gaussian to the points' moments and one to their gradients.

    The second minimises the Fisher divergence. It is exact for a Gaussian posterior from any
    d + 1 points, and needs no curvature, so it sees kinks too.
    """
    x = previous.standardise(position)
    variances, axes = np.linalg.eigh(_covariance(x))
    moments = previous.reshaped(x.mean(axis=0), variances, axes)

    score = gradient @ moments.root
    change = stretch(variances, axes)
    information, axes = np.linalg.eigh(change.T @ _covariance(gradient @ previous.root) @ change)
    variances = 1 / np.sqrt(np.maximum(information, LEAST_INFORMATION))
    shift = axes @ (variances * (score.mean(axis=0) @ axes))
    return moments, moments.reshaped(shift, variances, axes)


def _covariance(rows: Array) -> Array:
    centred = rows - rows.mean(axis=0)
    scatter = centred.T @ centred + PRIOR_POINTS * np.eye(rows.shape[1])
    return scatter / (len(rows) - 1 + PRIOR_POINTS)
