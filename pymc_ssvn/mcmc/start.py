"""Finds a starting point for every particle."""

from collections.abc import Callable, Iterator

import numpy as np

from pymc_ssvn.interface import Array, Index, Points, Target
from pymc_ssvn.linalg import apply, square_root, squared_norms
from pymc_ssvn.mcmc.climb import climb, hopeful, local_precision
from pymc_ssvn.mcmc.update import move_safely

WIDE_TRIES, NARROWING_TRIES = 10, 40
FEW_DIMENSIONS = 16
VALLEY_DEPTH = 3


class NoFiniteStartError(Exception):
    """No try gave a finite logp with finite derivatives."""


def finite_start(
    target: Target, position: Array, centre: Array, spread: float, rng: np.random.Generator
) -> Points:
    """Redraw the rows that are not finite: around `centre`, then ever closer to those that are."""
    points = target.expand(position)
    for attempt in range(WIDE_TRIES + NARROWING_TRIES + 1):
        if not (rows := np.flatnonzero(~points.finite)).size:
            return points
        anchors = points.position[points.finite]
        if attempt < WIDE_TRIES or not len(anchors):
            anchors = centre[None]
        narrowing = max(attempt - WIDE_TRIES, 0)
        radius = spread * 0.6**narrowing if narrowing < NARROWING_TRIES else 0.0
        trial = jittered(anchors[rng.integers(len(anchors), size=len(rows))], radius, rng)
        if (finite := target.logp(trial) > -np.inf).any():
            points = points.with_rows(rows[finite], target.expand(trial[finite]))
    if not points.finite.any():
        raise NoFiniteStartError
    return points[np.resize(np.flatnonzero(points.finite), len(points))]


def scout(
    target: Target, starts: Callable[[int], Points], n: int, widely: bool
) -> Iterator[Points]:
    """Climb from fresh starts, yielding all points after each step.

    In few dimensions climbs are cheap, so there are more than `n`, and more again if they show
    that the posterior has several modes.
    """
    first = starts(n)
    widely = widely and first.position.shape[1] <= FEW_DIMENSIONS
    for points in climb(target, first + starts(n) if widely else first):
        yield points
    if widely and _has_valley(target, points[hopeful(points)]):
        for more in climb(target, starts(4 * n)):
            yield points + more


def _has_valley(target: Target, points: Points) -> bool:
    midpoints = (points.position + points.position[points.logp.argmax()]) / 2
    return bool((target.logp(midpoints) < points.logp - VALLEY_DEPTH).any())


def near_modes(target: Target, points: Points, rng: np.random.Generator) -> Array:
    """Climb, then scatter each particle by its own curvature, so that no two coincide."""
    *_, points = climb(target, points)
    kept = hopeful(points)
    points = points.with_rows(~kept, points[rng.choice(np.flatnonzero(kept), np.sum(~kept))])
    root = np.linalg.inv(square_root(local_precision(points))).mT
    return move_safely(target, points, apply(root, rng.standard_normal(points.position.shape)))[0]


def jittered(position: Array, spread: float, rng: np.random.Generator) -> Array:
    return position + spread * rng.uniform(-1, 1, position.shape)


def representatives(position: Array, n: int, rng: np.random.Generator) -> Index:
    """Pick rows in turn at random and far from all picked before, so that a small mode gets one."""
    scaled = position / (position.std(axis=0) + 1e-300)
    picked, distance = rng.integers(len(position), size=n), np.full(len(position), np.inf)
    for turn in range(n):
        if turn % 2:
            picked[turn] = distance.argmax()
        distance = np.minimum(distance, squared_norms(scaled - scaled[picked[turn]]))
    return picked
