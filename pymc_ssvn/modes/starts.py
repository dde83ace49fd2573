"""Picks starting points."""

import numpy as np

from pymc_ssvn.core.interface import Array, Index, Mask, Points, Target
from pymc_ssvn.core.linalg import TINY, apply, square_root, squared_norms
from pymc_ssvn.core.problem import NoFiniteStartError
from pymc_ssvn.modes.newton import is_promising, local_precision, maximise
from pymc_ssvn.stein.update import move_safely

SCREENED_PER_START = 12  # by logp alone, which together costs less than the optimisation
WIDE_TRIES, NARROWING_TRIES = 10, 40  # for a finite start; each of the latter halves the radius


def finite_start(
    target: Target, position: Array, centre: Array, spread: float, rng: np.random.Generator
) -> Array:
    """Redraw the rows that are not finite: around `centre`, then ever closer to those that are."""
    position, finite = position.copy(), _is_usable(target, position)
    for attempt in range(WIDE_TRIES + NARROWING_TRIES + 1):
        if not (rows := np.flatnonzero(~finite)).size:
            return position
        anchors = position[finite] if attempt >= WIDE_TRIES and finite.any() else centre[None]
        narrowing = max(attempt - WIDE_TRIES, 0)
        radius = spread / 2**narrowing if narrowing < NARROWING_TRIES else 0.0
        position[rows] = jittered(anchors[rng.integers(len(anchors), size=len(rows))], radius, rng)
        finite[rows] = _is_usable(target, position[rows])
    if not finite.any():
        raise NoFiniteStartError
    return position[np.resize(np.flatnonzero(finite), len(position))]


def _is_usable(target: Target, position: Array) -> Mask:
    """The gradient is tried too, if that is cheap."""
    logp = target.gradient(position)[0] if target.has_gradient else target.logp(position)
    return logp > -np.inf


def around(position: Array, n: int, rng: np.random.Generator) -> Array:
    """Uniform draws from the box that holds these positions, doubled in width."""
    low, high = position.min(axis=0), position.max(axis=0)
    return (low + high) / 2 + (high - low) * rng.uniform(-1, 1, (n, len(low)))


def local_bests(position: Array, logp: Array, n: int, rng: np.random.Generator) -> Index:
    """Split the finite points into up to `n` neighbourhoods at random, and pick each one's best.

    The best points overall would all lie in the broadest basin.
    """
    rows = np.flatnonzero(logp > -np.inf)
    if len(rows) <= n:
        return rows
    ranks = position[rows].argsort(axis=0).argsort(axis=0) / len(rows)
    centres = ranks[rng.choice(len(rows), n, replace=False)]
    cells = (squared_norms(centres) - 2 * ranks @ centres.T).argmin(axis=1)
    order = np.argsort(-logp[rows])
    return rows[order[np.unique(cells[order], return_index=True)[1]]]


def near_modes(target: Target, points: Points, rng: np.random.Generator) -> Array:
    """Optimise, then scatter each particle by its own curvature, so that no two coincide."""
    points = maximise(target, points[np.resize(np.flatnonzero(points.finite), len(points))])
    kept = is_promising(points)
    points = points.with_rows(~kept, points[rng.choice(np.flatnonzero(kept), np.sum(~kept))])
    root = np.linalg.inv(square_root(local_precision(points))).mT
    return move_safely(
        target, points, apply(root, rng.standard_normal(points.position.shape))
    ).position


def jittered(position: Array, spread: float, rng: np.random.Generator) -> Array:
    return position + spread * rng.uniform(-1, 1, position.shape)


def representatives(position: Array, n: int, rng: np.random.Generator) -> Index:
    """Pick rows in turn at random and far from all picked before, so that a small mode gets one."""
    scaled = position / (position.std(axis=0) + TINY)
    picked, distance = rng.integers(len(position), size=n), np.full(len(position), np.inf)
    for turn in range(n):
        if turn % 2:
            picked[turn] = distance.argmax()
        distance = np.minimum(distance, squared_norms(scaled - scaled[picked[turn]]))
    return picked
