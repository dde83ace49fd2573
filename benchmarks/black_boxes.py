"""Likelihoods with no gradient. Each integrates to 1 within the prior, and counts its calls."""

import numpy as np
import pymc as pm

from pymc_ssvn import black_box

HALF_WIDTH = 10.0
LOG_ROOT_2PI = np.log(2 * np.pi) / 2


class Box:
    def __init__(self, function, dim):
        self.function, self.dim, self.calls = function, dim, 0
        self.log_evidence = -dim * np.log(2 * HALF_WIDTH)

    def __call__(self, x):
        self.calls += x.size // self.dim
        return self.function(x)


def add_to_model(likelihood, dim, vectorized=False):
    x = pm.Uniform("x", -HALF_WIDTH, HALF_WIDTH, shape=dim)
    pm.Potential("likelihood", black_box(likelihood, vectorized=vectorized)(x))


def model_of(likelihood, dim, vectorized=False):
    with pm.Model() as model:
        add_to_model(likelihood, dim, vectorized)
    return model


def _normal(x, width):
    return -((x / width) ** 2) / 2 - np.log(width) - LOG_ROOT_2PI


def four_peaks(x):
    return np.sum(np.logaddexp(_normal(x - 4, 0.2), _normal(x + 5, 0.5)) - np.log(2))


def thin_ring(x):
    radius = np.linalg.norm(x)
    return _normal(radius - 5, 0.1) - np.log(4 * np.pi * (5**2 + 0.1**2))


def bent(x):
    return _normal(x[..., 0], 0.7) + _normal(x[..., 1:] - np.sin(2 * x[..., :-1]), 0.15).sum(-1)


def lopsided(x):
    """Gumbel in the differences of neighbours."""
    z = np.diff(x, prepend=0) / 0.2
    return np.sum(-z - np.exp(-z) - np.log(0.2), axis=-1)


def correlated(x):
    return np.sum(_normal(x - 0.95 * np.append(0, x[:-1]), np.geomspace(1, 0.02, len(x))))


BOXES = [Box(four_peaks, 2), Box(thin_ring, 3), Box(bent, 4), Box(lopsided, 8), Box(correlated, 15)]
