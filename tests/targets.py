"""Posteriors in plain NumPy, for testing the samplers without compiling anything."""

import numpy as np

from pymc_ssvn.core.interface import Points
from pymc_ssvn.sampler.findings import search
from pymc_ssvn.sampler.sampler import Sampler
from pymc_ssvn.sampler.settings import Settings
from pymc_ssvn.search.start import jittered
from pymc_ssvn.stein.update import SteinUpdate


class Banana:
    """x is standard normal, and y is normal around x² with standard deviation 0.5."""

    n_curvatures = 1

    def exact(self, n, rng):
        x, noise = rng.standard_normal((2, n))
        return np.column_stack([x, x**2 + 0.5 * noise])

    def straighten(self, position):
        """Map exact draws to independent standard normals."""
        x, y = position[..., 0], position[..., 1]
        return np.stack([x, (y - x**2) / 0.5], axis=-1)

    def logp(self, position):
        return -(self.straighten(position) ** 2).sum(axis=1) / 2

    def gradient(self, position):
        x, residual = self.straighten(position).T
        return self.logp(position), np.column_stack([4 * x * residual - x, -2 * residual])

    def expand(self, position, kind=0):
        x, residual = self.straighten(position).T
        rows = [[1 + 16 * x**2 - 4 * residual, -8 * x], [-8 * x, np.full_like(x, 4)]]
        return Points(position, *self.gradient(position), np.moveaxis(np.array(rows), -1, 0))


def banana_sampler(ensemble_seed, chain_seed):
    """A sampler that has warmed up."""
    target, rng = Banana(), np.random.default_rng(ensemble_seed)

    def starts(n):
        return target.expand(jittered(np.zeros((n, 2)), 2, rng)), 0

    found = search(target, starts, 32, 2, np.empty(0, dtype=int), rng)
    update = SteinUpdate(0.2, 1e-4, "cholesky")
    sampler = Sampler(found, Settings(32, update), rng, np.random.default_rng(chain_seed))
    sampler.advance(tuning=False)
    return sampler


def take(sampler, n_draws):
    blocks = []
    while sum(map(len, blocks)) < n_draws:
        blocks.append(sampler.advance(tuning=False).position)
    return np.concatenate(blocks)[:n_draws]
