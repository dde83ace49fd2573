"""Searches again beside discrete steps, as warm-up saw their variables at one value only.

A discrete step cannot reach a value that needs the continuous variables to move with it. So this
climbs at values that the chain never took, and from the prior at those that it did. The tops give
splits for the last check. Positions have the other steps' variables after our own.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from pymc_ssvn.checks.regions import Split, around_optima
from pymc_ssvn.core.cost import NUMPY_CALL, UNNOTICED
from pymc_ssvn.core.interface import Array, Index, States, Target
from pymc_ssvn.core.linalg import TINY, squared_norms
from pymc_ssvn.density.density import Density
from pymc_ssvn.modes.affine import AffineMaps
from pymc_ssvn.modes.lbfgs import QUICK, Preconditioner, lbfgs
from pymc_ssvn.modes.optima import CONTENDING, Optima

EFFORT = QUICK._replace(most_steps=50)
SWITCHING = 100 * NUMPY_CALL  # the cost of moving to other discrete values
FEWEST_STARTS, MOST_STARTS = 8, 64  # of each kind
N_SOURCES = 4  # draws that differ in their discrete values, from which the climbs set out
WHOLE_DRAWS = 16  # of a variable's prior, for elements that can change only together
MOST_TESTED = 3  # of the highest tops, of each kind


class Choice(NamedTuple):
    """A discrete variable's columns, and draws from its prior."""

    columns: Index
    prior_draws: Array


def choices_of(density: Density, draws: Array, rng: np.random.Generator) -> list[Choice]:
    """Draw the discrete variables from their priors, given their parents in each of the draws."""
    labels = np.array([*density.labels, *density.other_labels])
    drawn = density.draw_discrete(draws, rng)
    return [Choice(np.flatnonzero(labels == name), values) for name, values in drawn.items()]


def at_other_values(
    target: Target,
    draws: States,
    choices: list[Choice],
    prior_draws: Array,
    is_free: np.ndarray,
    rng: np.random.Generator,
) -> Iterator[Split]:
    """Yield splits between the draws and the best tops that they lack. `is_free` axes may climb."""
    each = EFFORT.most_steps * (target.cost.of(1) + SWITCHING)
    n = int(np.clip(UNNOTICED / 4 / each, FEWEST_STARTS, MOST_STARTS))
    discrete = draws.position[:, np.concatenate([choice.columns for choice in choices])]
    distinct = rng.permutation(np.unique(discrete, axis=0, return_index=True)[1])
    sources = draws.position[np.resize(distinct, N_SOURCES)]
    unit = (draws.position.std(axis=0) + TINY) * is_free
    homes = _climb(target, sources, unit)

    def from_prior(position: Array) -> Array:
        moved, dim = position.copy(), prior_draws.shape[1]
        moved[:, :dim] = rng.choice(prior_draws, len(position))
        return np.where(is_free, moved, position)

    # At the values that the chain took, a top counts if it lies apart from all the draws.
    rows = np.sort(np.arange(n) % N_SOURCES)
    tops = _climb(target, from_prior(sources[rows]), unit)
    gaps = _gaps(tops + homes, draws, unit)
    is_apart = gaps[:n] > 1 + 2 * gaps[n:].max()
    for maps in _maps(target, homes[rows[is_apart]], tops[is_apart], rng):
        yield around_optima(draws, maps)

    starts = _untaken(draws.position, sources[-1], choices, EFFORT.most_steps * n // 2, rng)
    if len(starts):
        logp, gradient = target.gradient(starts)
        promise = logp + squared_norms(gradient * unit) / 2
        starts = starts[np.union1d(np.argsort(-promise)[: n // 4], np.argsort(-logp)[: n // 4])]
        starts = np.repeat(starts, max(n // len(starts), 2), axis=0)
        is_first = np.append(True, np.diff(starts, axis=0).any(axis=1))
        tops = _climb(target, np.where(is_first[:, None], starts, from_prior(starts)), unit)
        for maps in _maps(target, homes[np.full(len(tops), -1)], tops, rng):
            yield _by_value(draws, maps, is_free)


def _untaken(
    draws: Array, source: Array, choices: list[Choice], most: int, rng: np.random.Generator
) -> Array:
    """Give one element of `source`, or one whole variable, a value that no draw has.

    Those that have changed least come first.
    """
    changes, n_taken = list[tuple[Index, Array]](), []
    for columns, prior_draws in choices:
        own = draws[:, columns]
        for column, taken, possible in zip(columns, own.T, prior_draws.T, strict=True):
            for value in np.setdiff1d(possible, taken := np.unique(taken)):
                changes.append((column, value))
                n_taken.append(len(taken))
        if len(columns) > 1:
            for whole in np.unique(prior_draws[:WHOLE_DRAWS], axis=0):
                if not (own == whole).all(axis=1).any():
                    changes.append((columns, whole))
                    n_taken.append(1)
    picked = np.argsort(n_taken + rng.random(len(changes)))[:most]
    starts = np.tile(source, (len(picked), 1))
    for start, index in zip(starts, picked, strict=True):
        start[changes[index][0]] = changes[index][1]
    return starts


def _climb(target: Target, starts: Array, unit: Array) -> Optima:
    spread = np.where(unit > 0, np.ptp(starts, axis=0) + unit, 0)
    found = lbfgs(target, starts, spread, Preconditioner.of_widths(unit), EFFORT)
    return Optima.without_curvature(found, unit)


def _gaps(points: States, draws: States, unit: Array) -> Array:
    """Find how far each point is from the nearest draw, in standard deviations on any axis."""
    scale = np.where(unit > 0, 1 / unit, 0)
    return cdist(points.position * scale, draws.position * scale, "chebyshev").min(axis=1)


def _maps(
    target: Target, homes: Optima, tops: Optima, rng: np.random.Generator
) -> Iterator[AffineMaps]:
    """Map each of the highest tops to its home. Those of one height are taken for one."""
    gains = tops.logp - homes.logp
    rows = np.unique(-gains.round(1), return_index=True)[1][:MOST_TESTED]
    for row in rows[gains[rows] > -CONTENDING]:
        yield AffineMaps.through(target, homes[row : row + 1] + tops[row : row + 1], rng)


def _by_value(draws: States, maps: AffineMaps, is_free: np.ndarray) -> Split:
    """Split by the discrete values in which two tops differ."""
    is_changed = ~is_free[maps.axes]
    columns, (before, after) = maps.axes[is_changed], maps.centres[:, is_changed]

    def images(rows: Index) -> tuple[Array, Array]:
        position = draws.position[rows]
        moved = maps.from_main(position, np.ones(len(rows), dtype=np.intp))
        moved[:, columns] = after
        moved[(position[:, columns] != before).any(axis=1)] = np.nan
        position = np.stack([np.full_like(moved, np.nan), moved], axis=1)
        return position, np.tile(maps.log_volumes, (len(rows), 1))

    has_value = (draws.position[:, columns] == after).all(axis=1)
    return Split(has_value.astype(np.intp), images, int(columns[0]))
