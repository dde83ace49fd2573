"""Finds a finite starting point for every particle."""

import numpy as np

from pymc_ssvn.interface import Array, Points, Target
from pymc_ssvn.linalg import apply, square_root
from pymc_ssvn.mcmc.climb import climb, local_precision, without_hopeless
from pymc_ssvn.mcmc.update import move_safely

WIDE_TRIES, NARROWING_TRIES = 10, 40


class NoFiniteStartError(Exception):
    pass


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


def near_modes(target: Target, points: Points, rng: np.random.Generator) -> Array:
    """Climb, then scatter each particle by its own curvature, so that no two coincide."""
    *_, points = climb(target, points)
    _, points = without_hopeless(points, rng)
    root = np.linalg.inv(square_root(local_precision(points))).mT
    return move_safely(target, points, apply(root, rng.standard_normal(points.position.shape)))[0]


def jittered(position: Array, spread: float, rng: np.random.Generator) -> Array:
    return position + spread * rng.uniform(-1, 1, position.shape)


def representatives(draws: Array, n: int, rng: np.random.Generator) -> Array:
    """Pick half at random, and half far from all picked before, so that a small mode gets one."""
    scaled = draws / (draws.std(axis=0) + 1e-300)
    picked, distance = [], np.full(len(draws), np.inf)
    for count in range(n):
        picked.append(rng.integers(len(draws)) if 2 * count < n else distance.argmax())
        distance = np.minimum(distance, ((scaled - scaled[picked[-1]]) ** 2).sum(axis=1))
    return draws[picked]
