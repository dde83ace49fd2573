"""Brings each starting particle up to the mode above it.

Particles climb alone, as sSVN moves an isolated particle: a shared kernel would drag the few
that found a small mode towards the rest.
"""

from dataclasses import replace

import numpy as np

from pymc_ssvn.core.interface import FULL_BATCH, Array, Index, Mask, Points, Target, has_gradient
from pymc_ssvn.core.linalg import (
    ROUNDING,
    TINY,
    apply,
    decoupled,
    diagonals,
    from_eigen,
    unitless_eigh,
)
from pymc_ssvn.search.ends import HOPELESS

LOOK_AHEAD = 5  # iterations, after which a climb looks a step ahead
PATIENCE = 10  # iterations, within which a climb must look set to catch up
FALSE_NECKS = 4  # iterations, for which a careful climb goes on though its mass does not grow
MOST_ITERATIONS = 100
CONVERGED_GAIN, BRISK_GAIN = 0.02, 0.5  # in logp, at one step
TOWARDS_BOUND = 0.9  # the most of the way there that one step goes
GROWTH, SHRINKAGE, MOST_TRIES = 2.5, 0.3, 12  # of a step, in the line search


def climb(target: Target, points: Points, finely: bool = False) -> tuple[Points, Array]:
    """Take Newton steps until no particle gains much. Also returns how many each took.

    A climb that is given up ends with a logp of `-inf`.
    """
    dim = points.position.shape[1]
    active, n_steps = np.arange(len(points)), np.zeros(len(points))
    best, n_worse = points, np.zeros(len(points))
    for iteration in range(1, MOST_ITERATIONS + 1):
        offset = np.abs(points.position - np.median(points.position, axis=0))
        reach = 2 * np.maximum(offset[active], np.median(offset, axis=0))
        here, before = points[active], points.logp
        n_steps[active] += 1
        directions = _directions(here, reach)
        if len(target.bounded):
            directions.insert(-1, _between_bounds(here, target.bounded))
        if iteration >= LOOK_AHEAD:
            # In a bending valley Newton's step leaves the floor, and the next returns to it.
            ahead = target.expand(here.position + directions[0])
            directions.insert(0, directions[0] + _newton(ahead.gradient, *_spectrum(ahead)))
        position, logp = _search(target, here, directions)
        # A particle that lags may be on its way to a mode of its own, so it is given more time.
        lagging = here.logp < points.logp.max() - dim
        gaining = logp - here.logp > np.where(lagging | finely, CONVERGED_GAIN, 1 + dim / 2)
        there = target.expand(position[gaining])
        active, there = active[gaining][there.finite], there[there.finite]
        points = points.with_rows(active, there)
        # Down the neck of a funnel logp rises only as fast as the volume shrinks. In a heavy tail
        # it can look so for a few steps.
        better = _rough_mass(there) > _rough_mass(best[active])
        best = best.with_rows(active[better], there[better])
        n_worse[active] = (n_worse[active] + 1) * ~better
        active = active[n_worse[active] <= FALSE_NECKS * finely]
        if iteration >= PATIENCE:
            # One that crawls along a valley is not at a mode, and will not reach one.
            gain = points.logp[active] - before[active]
            slow = PATIENCE * gain < np.maximum(points.logp.max() - points.logp[active], 1)
            slow &= (gain < BRISK_GAIN) | (not finely)
            points.logp[active[slow & ~promising(points)[active]]] = -np.inf
            active = active[~slow]
        if not len(active):
            break
    is_neck = n_worse > FALSE_NECKS * finely
    return points.with_rows(is_neck, best[is_neck]), n_steps


def newton_ascent(target: Target, points: Points) -> tuple[Array, Array]:
    """One Newton step with a line search. Returns the positions and their logp."""
    return _search(target, points, [_newton(points.gradient, *_spectrum(points))])


def promising(points: Points) -> Mask:
    """Which of the points look worth climbing on from. No mode is dropped by this."""
    mass = _rough_mass(points)
    return (mass >= mass.max() - HOPELESS) | (points.logp >= points.logp.max() - HOPELESS)


def is_peak(points: Points) -> Mask:
    """Whether each point is a local maximum, and not just where its climb stalled."""
    gain = (points.gradient * _newton(points.gradient, *_spectrum(points))).sum(axis=1) / 2
    return (gain < 2 * CONVERGED_GAIN) & (unitless_eigh(points.curvature)[1][:, 0] > 0)


def _rough_mass(points: Points) -> Array:
    """The log of the probability near each point, by the diagonal alone: it may be far too low."""
    return points.logp - np.log(sharpness(points)).sum(axis=1) / 2


def sharpness(points: Points) -> Array:
    """The inverse square of the width on each axis, which a slope bounds as curvature does."""
    return _axis_curvature(points) + points.gradient**2


def local_precision(points: Points) -> Array:
    """The curvature made positive definite, with no other knowledge of the posterior's scales."""
    scale, values, vectors = _spectrum(points)
    return from_eigen(values, scale[..., None] * vectors)


def _axis_curvature(points: Points) -> Array:
    """The curvature along each axis; on a straight slope, the squared gradient stands in."""
    curvature, slope = np.abs(diagonals(points.curvature)), points.gradient**2
    stand_in = np.where(slope > TINY, slope, 1)
    return np.where(curvature > ROUNDING * slope + TINY, curvature, stand_in)


def _spectrum(points: Points) -> tuple[Array, Array, Array]:
    axes = np.arange(points.position.shape[1])
    curvature = points.curvature.copy()
    curvature[:, axes, axes] = np.copysign(_axis_curvature(points), diagonals(curvature))
    scale, values, vectors = unitless_eigh(curvature)
    sizes = np.abs(values)
    return scale, np.maximum(sizes, ROUNDING * sizes.max(axis=1)[:, None]), vectors


def _newton(gradient: Array, scale: Array, values: Array, vectors: Array) -> Array:
    return apply(vectors, apply(vectors.mT, gradient / scale) / values) / scale


def _directions(points: Points, reach: Array) -> list[Array]:
    """Steps worth trying. The last stays within `reach` on each axis, for kinks and cliffs."""
    spectra = [_spectrum(points)]
    if not np.array_equal(curvature := decoupled(points.curvature), points.curvature):
        spectra.append(_spectrum(replace(points, curvature=curvature)))
    directions = [_newton(points.gradient, *spectrum) for spectrum in spectra]
    scale, values, vectors = spectra[-1]
    slope = points.gradient / scale
    damping = np.abs(slope) / (scale * reach + 1 / (1 + np.abs(slope)))
    damped = from_eigen(values, vectors) + damping[..., None] * np.eye(reach.shape[1])
    return [*directions, np.linalg.solve(damped, slope[..., None])[..., 0] / scale]


def _between_bounds(points: Points, bounded: Index) -> Array:
    """Newton's step with the logits undone, as they bend a valley that is straight."""
    y, curvature = np.tanh(points.position[:, bounded] / 2), points.curvature.copy()
    curvature[:, bounded, bounded] -= y * points.gradient[:, bounded]
    step = _newton(points.gradient, *_spectrum(replace(points, curvature=curvature)))
    change = step[:, bounded] * (1 - y**2) / 2
    overshoot = (np.abs(change) / (1 - np.sign(change) * y)).max(axis=1, keepdims=True)
    share = np.fmin(TOWARDS_BOUND / overshoot, 1)
    step *= share
    step[:, bounded] = 2 * (np.arctanh(y + share * change) - np.arctanh(y))
    return step


def _search(target: Target, points: Points, directions: list[Array]) -> tuple[Array, Array]:
    """Take the best direction, then stretch it while logp rises or shrink it until it does."""
    start, rows = points.position, np.arange(len(points))
    first = target.logp(np.concatenate(start + np.array(directions))).reshape(-1, len(rows))
    trial = first.max(axis=0)
    growing = trial > points.logp
    step = np.array(directions)[np.where(growing, first.argmax(axis=0), -1), rows]
    position = np.where(growing[:, None], start + step, start)
    logp = np.maximum(trial, points.logp)
    n_tried = 0
    while len(rows) and n_tried < MOST_TRIES:
        # Without a gradient calls are likely costly and spread over workers, so fill the batch.
        n_ahead = 1 if has_gradient(target) else max(FULL_BATCH // len(rows), 1)
        powers = 1 + n_tried + np.arange(min(n_ahead, MOST_TRIES - n_tried))
        factors = np.where(growing[rows], GROWTH, SHRINKAGE) ** powers[:, None]
        trials = start[rows] + factors[..., None] * step[rows]
        logps = target.logp(trials.reshape(-1, start.shape[1])).reshape(len(powers), -1)
        going = np.ones(len(rows), dtype=bool)
        for trial, trial_logp in zip(trials, logps, strict=True):
            rose = going & (trial_logp > logp[rows] + CONVERGED_GAIN * growing[rows])
            position[rows[rose]], logp[rows[rose]] = trial[rose], trial_logp[rose]
            going &= rose == growing[rows]
        rows, n_tried = rows[going], n_tried + len(powers)
    return position, logp
