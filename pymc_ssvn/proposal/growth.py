"""Adds local components where the pool is thin."""

import numpy as np

from pymc_ssvn.core.interface import Array, Points, Target
from pymc_ssvn.proposal.gaussian import Shape
from pymc_ssvn.proposal.mixture import Distribution
from pymc_ssvn.proposal.pool import THIN, Coverage, Pool
from pymc_ssvn.proposal.samples import NEGLIGIBLE_SHARE

LEAST_EXCESS = 2.5  # of the posterior over the proposal, for a point to be worth a Hessian


class SparePoints:
    """Points whose Hessians are paid for, best first. The search reaches where samples do not."""

    def __init__(self, points: Points) -> None:
        self._points = points

    def __len__(self) -> int:
        return len(self._points)

    def take(self, proposal: Distribution, log_evidence: float, most: int) -> Points:
        """The next ones at which the proposal is thin. Those that it covers are dropped."""
        if len(points := self._points):
            excess = points.logp - log_evidence - proposal.log_density(points.position)
            points = points[excess > np.log(THIN)]
        self._points = points[most:]
        return points[:most]

    def forget(self) -> None:
        self._points = self._points[:0]


def grow(
    pool: Pool,
    target: Target,
    position: Array,
    coverage: Coverage,
    shape: Shape,
    most: int,
    rng: np.random.Generator,
    spare: Points,
) -> None:
    """Spend Hessians where the pool is thinnest, unless next to no probability lies there."""
    log_share = coverage.log_importance.copy()
    log_share[len(coverage.shares) :] = 0  # the particles are typical
    need = coverage.log_excess + 2 * np.minimum(log_share - np.log(NEGLIGIBLE_SHARE), 0)
    points, kinds = spare, np.zeros(len(spare), dtype=np.intp)
    if len(needy := np.flatnonzero(need > np.log(LEAST_EXCESS))):
        chosen = needy[np.argsort(-need[needy])[:most]]
        odds = pool.weight_by_curvature()
        drawn = rng.choice(len(odds), len(chosen), p=odds / odds.sum())
        points, kinds = points + target.expand(position[chosen], drawn), np.append(kinds, drawn)
    if points.finite.any():
        pool.add(points[points.finite], kinds[points.finite], shape, coverage.log_evidence)
