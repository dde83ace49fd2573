"""Newton's method with a line search, from many starts at once.

Each start moves alone, as sSVN moves an isolated particle: a shared kernel would drag the few that
found a small mode towards the rest.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymc_ssvn.core.interface import (
    FULL_BATCH,
    NEGLIGIBLE,
    Array,
    Index,
    Mask,
    Points,
    States,
    Target,
)
from pymc_ssvn.core.linalg import ROUNDING, TINY, apply, diagonals, from_eigen, unitless_eigh
from pymc_ssvn.modes import secant

USUAL_ITERATIONS = 10  # within which a start must look set to catch up with the best
MOST_ITERATIONS = 100
SECANT_STEPS = 3  # which do the work of one step with a true Hessian
FALSE_NECKS = 4  # iterations, for which a careful run goes on though the mass does not grow
CONVERGED_GAIN, BRISK_GAIN = 0.02, 0.5  # in logp, at one step
TOWARDS_BOUND = 0.9  # the most of the way there that one step goes
GROWTH, SHRINKAGE, MOST_TRIES = 2.5, 0.3, 12  # of a step, in the line search


def maximise(
    target: Target,
    points: Points,
    carefully: bool = False,
    by_secants: bool = False,
    is_known: Callable[[States], Mask] | None = None,
) -> Points:
    """Take Newton steps until no point gains much.

    A point that is given up ends with a logp of `-inf`. One that enters a funnel's neck, where logp
    rises only as fast as the volume shrinks, ends where it had the most mass around it.
    With `by_secants`, no Hessian is taken. One that `is_known` to be in a mode ends there, with a
    logp of NaN.
    """
    active, arrived = np.arange(len(points)), np.arange(0)
    dim, slowness = points.position.shape[1], SECANT_STEPS if by_secants else 1
    usual, most_lighter = USUAL_ITERATIONS * slowness, FALSE_NECKS * carefully * slowness
    heaviest, n_lighter = points, np.zeros(len(points))
    for iteration in range(1, MOST_ITERATIONS + 1):
        before = points.logp
        looks_ahead = iteration >= usual / 2 and not by_secants
        position, logp = best_step(target, points, active, looks_ahead)
        # A point that lags may be on its way to a mode of its own, so it is given more time.
        is_patient = carefully | (before[active] < before.max() - dim)
        least_gain = np.where(is_patient, CONVERGED_GAIN * slowness, 1 + dim / 2)
        is_gaining = logp - before[active] > least_gain
        if is_known is not None:
            has_arrived = is_known(States(position, logp))
            arrived, is_gaining = np.append(arrived, active[has_arrived]), is_gaining & ~has_arrived
        active, ends = active[is_gaining], States(position, logp)[is_gaining]
        if by_secants:
            here = points[active]
            moved = secant.next_estimate(target, ends, here, local_precision(here))
        else:
            moved = target.expand(ends.position)
        active, moved = active[moved.finite], moved[moved.finite]
        points = points.with_rows(active, moved)

        is_heavier = _rough_mass(moved) > _rough_mass(heaviest[active])
        heaviest = heaviest.with_rows(active[is_heavier], moved[is_heavier])
        n_lighter[active] = np.where(is_heavier, 0, n_lighter[active] + 1)
        active = active[n_lighter[active] <= most_lighter]

        if iteration >= usual:
            crawling = _is_crawling(points.logp, before, carefully)[active]
            if not by_secants:  # which often stall, and are started again
                points.logp[active[crawling & ~is_promising(points)[active]]] = -np.inf
            active = active[~crawling]
        if not len(active):
            break
    is_in_neck = n_lighter > most_lighter
    points = points.with_rows(is_in_neck, heaviest[is_in_neck])
    points.logp[arrived] = np.nan
    return points


def newton_step(target: Target, points: Points) -> tuple[Array, Array]:
    """Take one step with a line search. Returns the positions and their logp."""
    return _line_search(target, points, [_direction(points)])


def is_promising(points: Points) -> Mask:
    """Find the points that look worth going on from. No mode is dropped by this."""
    mass = _rough_mass(points)
    return (mass >= mass.max() - NEGLIGIBLE) | (points.logp >= points.logp.max() - NEGLIGIBLE)


def is_maximum(points: Points, by_secants: bool = False) -> Mask:
    gain = np.vecdot(points.gradient, _direction(points)) / 2
    return (gain < (BRISK_GAIN if by_secants else 2 * CONVERGED_GAIN)) & (
        unitless_eigh(points.curvature)[1][:, 0] > 0
    )


def sharpness(points: Points) -> Array:
    """The inverse square of the width on each axis, which a slope bounds as curvature does."""
    return _axis_curvature(points) + points.gradient**2


def local_precision(points: Points) -> Array:
    """Make the curvature positive definite, with no other knowledge of the posterior's scales."""
    scale, values, vectors = _spectrum(points)
    return from_eigen(values, scale[..., None] * vectors)


def best_step(
    target: Target, points: Points, active: Index, looks_ahead: bool = False
) -> tuple[Array, Array]:
    """Move the active rows along the best of several directions. Returns positions and logp."""
    offset = np.abs(points.position - np.median(points.position, axis=0))
    here, reach = points[active], 2 * np.maximum(offset[active], np.median(offset, axis=0))
    directions = [_direction(here)]
    if looks_ahead:  # in a bending valley one step leaves the floor, and the next returns to it
        directions.append(directions[0] + _direction(target.expand(here.position + directions[0])))
    if len(target.bounded):
        directions.append(_direction_between_bounds(here, target.bounded))
    return _line_search(target, here, [*directions, _damped_direction(here, reach)])


def _is_crawling(logp: Array, before: Array, carefully: bool) -> Mask:
    """Find the points that creep along a valley, and will not reach a mode."""
    gain = logp - before
    is_behind = USUAL_ITERATIONS * gain < np.maximum(logp.max() - logp, 1)
    return is_behind & (gain < BRISK_GAIN) if carefully else is_behind


def _rough_mass(points: Points) -> Array:
    """The log of the probability near each point, by the diagonal alone: it may be far too low."""
    return points.logp - np.log(sharpness(points)).sum(axis=1) / 2


def _axis_curvature(points: Points) -> Array:
    """The curvature along each axis; on a straight slope, the squared gradient stands in."""
    curvature, slope = np.abs(diagonals(points.curvature)), points.gradient**2
    stand_in = np.where(slope > TINY, slope, 1)
    return np.where(curvature > ROUNDING * slope + TINY, curvature, stand_in)


def _spectrum(points: Points) -> tuple[Array, Array, Array]:
    """Diagonalise the curvature free of units, with its eigenvalues made positive."""
    axes = np.arange(points.position.shape[1])
    curvature = points.curvature.copy()
    curvature[:, axes, axes] = np.copysign(_axis_curvature(points), diagonals(curvature))
    scale, values, vectors = unitless_eigh(curvature)
    sizes = np.abs(values)
    return scale, np.maximum(sizes, ROUNDING * sizes.max(axis=1)[:, None]), vectors


def _direction(points: Points) -> Array:
    scale, values, vectors = _spectrum(points)
    return apply(vectors, apply(vectors.mT, points.gradient / scale) / values) / scale


def _damped_direction(points: Points, reach: Array) -> Array:
    """A step that stays within `reach` on each axis, for kinks and cliffs."""
    scale, values, vectors = _spectrum(points)
    slope = points.gradient / scale
    damping = np.abs(slope) / (scale * reach + 1 / (1 + np.abs(slope)))
    damped = from_eigen(values, vectors) + damping[..., None] * np.eye(reach.shape[1])
    return np.linalg.solve(damped, slope[..., None])[..., 0] / scale


def _direction_between_bounds(points: Points, bounded: Index) -> Array:
    """Newton's step with the logits undone, as they bend a valley that is straight."""
    y, curvature = np.tanh(points.position[:, bounded] / 2), points.curvature.copy()
    curvature[:, bounded, bounded] -= y * points.gradient[:, bounded]
    step = _direction(replace(points, curvature=curvature))
    change = step[:, bounded] * (1 - y**2) / 2
    overshoot = (np.abs(change) / (1 - np.sign(change) * y)).max(axis=1, keepdims=True)
    share = np.fmin(TOWARDS_BOUND / overshoot, 1)
    step *= share
    step[:, bounded] = 2 * (np.arctanh(y + share * change) - np.arctanh(y))
    return step


def _line_search(target: Target, points: Points, directions: list[Array]) -> tuple[Array, Array]:
    """Stretch the best direction while logp rises; or shrink the last until it does."""
    start, rows = points.position, np.arange(len(points))
    first = target.logp(np.concatenate(start + np.array(directions))).reshape(-1, len(rows))
    growing = first.max(axis=0) > points.logp
    step = np.array(directions)[np.where(growing, first.argmax(axis=0), -1), rows]
    position = np.where(growing[:, None], start + step, start)
    logp = np.maximum(first.max(axis=0), points.logp)
    n_tried = 0
    while len(rows) and n_tried < MOST_TRIES:
        # Costly calls are likely to be spread over workers, so fill the batch.
        n_ahead = max(FULL_BATCH // len(rows), 1) if target.spares_calls else 1
        powers = 1 + n_tried + np.arange(min(n_ahead, MOST_TRIES - n_tried))
        factors = np.where(growing[rows], GROWTH, SHRINKAGE) ** powers[:, None]
        trials = start[rows] + factors[..., None] * step[rows]
        logps = target.logp(np.concatenate(trials)).reshape(len(powers), -1)
        going = np.ones(len(rows), dtype=bool)
        for trial, trial_logp in zip(trials, logps, strict=True):
            rose = going & (trial_logp > logp[rows] + CONVERGED_GAIN * growing[rows])
            position[rows[rose]], logp[rows[rose]] = trial[rose], trial_logp[rose]
            going &= rose == growing[rows]
        rows, n_tried = rows[going], n_tried + len(powers)
    return position, logp
