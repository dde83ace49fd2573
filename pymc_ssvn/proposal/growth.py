"""Adds local components where the pool is thin."""

import numpy as np

from pymc_ssvn.core.interface import Array, Target
from pymc_ssvn.proposal.gaussian import Shape
from pymc_ssvn.proposal.pool import Coverage, Pool

LEAST_EXCESS = np.log(2.5)  # of the posterior over the proposal
LEAST_SHARE = 0.003  # of the mean sample's importance


def grow(
    pool: Pool,
    target: Target,
    position: Array,
    coverage: Coverage,
    shape: Shape,
    n_particles: int,
    rng: np.random.Generator,
) -> None:
    """Spend Hessians where the pool is thinnest, unless next to no probability lies there."""
    log_share = coverage.log_importance.copy()
    log_share[len(coverage.shares) :] = 0
    need = coverage.log_excess + 2 * np.minimum(log_share - np.log(LEAST_SHARE), 0)
    most = max(n_particles * min(2 * pool.local_weight, 1), 2)
    count = int(np.clip(np.count_nonzero(need > LEAST_EXCESS), 2, most))
    chosen = np.argsort(-need)[:count]
    chosen = chosen[need[chosen] > -np.inf]

    # Each kind of curvature gets points as its components have earned weight.
    odds = pool.weight_by_curvature() + 0.2
    kinds = np.searchsorted(np.cumsum(odds[:-1]), odds.sum() * rng.random(len(chosen)))
    parts = [target.expand(position[chosen[kinds == k]], k) for k in np.unique(kinds)]
    if parts and (points := sum(parts[1:], parts[0])).finite.any():
        kinds = np.sort(kinds)[points.finite]
        pool.add(points[points.finite], kinds, shape, coverage.log_evidence)
