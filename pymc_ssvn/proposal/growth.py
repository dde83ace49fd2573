"""Adds local components where the pool is thin."""

import numpy as np

from pymc_ssvn.core.interface import Array, Target
from pymc_ssvn.proposal.gaussian import Shape
from pymc_ssvn.proposal.pool import Coverage, Pool

LEAST_EXCESS = 2.5  # of the posterior over the proposal, for a point to be worth a Hessian
LEAST_SHARE = 0.003  # of the mean importance, below which a sample's need is discounted


def grow(
    pool: Pool,
    target: Target,
    position: Array,
    coverage: Coverage,
    shape: Shape,
    most: int,
    rng: np.random.Generator,
) -> None:
    """Spend Hessians where the pool is thinnest, unless next to no probability lies there."""
    log_share = coverage.log_importance.copy()
    log_share[len(coverage.shares) :] = 0  # the particles are typical
    need = coverage.log_excess + 2 * np.minimum(log_share - np.log(LEAST_SHARE), 0)
    chosen = np.argsort(-need)[: min(np.count_nonzero(need > np.log(LEAST_EXCESS)), most)]
    if not len(chosen):
        return
    odds = pool.weight_by_curvature()
    kinds = rng.choice(len(odds), len(chosen), p=odds / odds.sum())
    if (points := target.expand(position[chosen], kinds)).finite.any():
        pool.add(points[points.finite], kinds[points.finite], shape, coverage.log_evidence)
