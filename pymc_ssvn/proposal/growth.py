"""Adds local components where the pool is thin."""

from collections.abc import Callable

import numpy as np

from pymc_ssvn.core.interface import Array, Index, Target
from pymc_ssvn.proposal.gaussian import Shape
from pymc_ssvn.proposal.pool import Coverage, Pool

# Picks a number of rows, given their whitened positions and how much each needs a component.
Placement = Callable[[Array, Array, int], Index]

LEAST_EXCESS = 2.5  # of the posterior over the proposal, for a point to be worth a Hessian
LEAST_SHARE = 0.003  # of the mean importance, below which a sample's need is discounted


def neediest(position: Array, need: Array, n: int) -> Index:
    return np.argsort(-need)[:n]


def grow(
    pool: Pool,
    target: Target,
    position: Array,
    coverage: Coverage,
    shape: Shape,
    most: int,
    place: Placement,
    rng: np.random.Generator,
) -> None:
    """Spend Hessians where the pool is thinnest, unless next to no probability lies there."""
    log_share = coverage.log_importance.copy()
    log_share[len(coverage.shares) :] = 0  # the particles are typical
    need = coverage.log_excess + 2 * np.minimum(log_share - np.log(LEAST_SHARE), 0)
    if not len(needy := np.flatnonzero(need > np.log(LEAST_EXCESS))):
        return
    whitened = shape.standardise(position[needy])
    chosen = needy[place(whitened, need[needy], min(len(needy), most))]
    odds = pool.weight_by_curvature()
    kinds = rng.choice(len(odds), len(chosen), p=odds / odds.sum())
    if (points := target.expand(position[chosen], kinds)).finite.any():
        pool.add(points[points.finite], kinds[points.finite], shape, coverage.log_evidence)
