"""Scans along one axis, which find the peaks of a period or a delay that few starts lead to.

Such a peak's basin may be a ten-thousandth of the prior. A scan is refined until it resolves the
peaks, so it finds them however the prior is spread.
"""

import numpy as np
from scipy.ndimage import uniform_filter1d

from pymc_ssvn.core.cost import UNNOTICED
from pymc_ssvn.core.interface import Array, Index, States, Target
from pymc_ssvn.modes.optima import CONTENDING, Optima
from pymc_ssvn.modes.optimisers import Optimiser

BEYOND_PRIOR = np.linspace(0, 0.5, 9)[1:]  # on each side, as shares of the range of its draws
LEAST_TURN = 1.0  # in logp; a smaller rise or fall is a ripple
NEARBY_POINTS, UNRESOLVED_TURNS = (
    13,
    4,
)  # so many turns in so many points may hide more between them
MOST_REFINEMENTS = 32
FEWEST_ALLOWED, MOST_ALLOWED = 2**13, 2**16  # points on an axis, by cost; a peak takes about ten
REFIT_COST, PEAK_COST = 4, 256  # in such points: refitting the other axes, and a whole climb


def peaks_along(optimiser: Optimiser, anchor: Optima, axis: int, prior_values: Array) -> Array:
    """Pick a start for each of the highest peaks on one axis, but for the anchor's own."""
    target, [origin] = optimiser.target, anchor.position
    most = int(np.clip(UNNOTICED / target.cost.point, FEWEST_ALLOWED, MOST_ALLOWED))
    grid = np.union1d(_across_prior(prior_values), origin[axis])
    if len(turns := turning_points(target, origin, axis, grid, most)) < 2:
        return turns.position[:0]
    points = _worth_refitting(turns, axis, most // REFIT_COST)
    refitted = optimiser.optimise_across(points, axis, anchor)
    peaks = refitted[_local_maxima(refitted.logp)]
    # The nearest point may lie half way down the side of its peak.
    half_height = (refitted.logp.max(initial=anchor.logp[0]) + np.median(refitted.logp)) / 2
    is_high = peaks.logp > half_height - CONTENDING / 2
    return peaks.position[is_high & (peaks.position[:, axis] != origin[axis])][: most // PEAK_COST]


def _across_prior(values: Array) -> Array:
    """Make a first grid from one axis's prior draws, which reaches into the tails beyond them."""
    low, high = values.min(), values.max()
    margins = (high - low) * BEYOND_PRIOR
    return np.unique(np.concatenate([low - margins, values, high + margins]))


def turning_points(target: Target, anchor: Array, axis: int, grid: Array, most: int) -> States:
    """Move `anchor` along one axis, and return where logp turns, in order along it.

    The grid is halved wherever turns crowd together, up to `most` points. The dips count too: a
    peak at which an amplitude has the other sign shows as one.
    """
    logp = target.logp(moved_along(anchor, axis, grid))
    for _ in range(MOST_REFINEMENTS):
        is_turn = np.isin(np.arange(len(grid)), _turns(logp))
        is_crowded = (
            NEARBY_POINTS * uniform_filter1d(1.0 * is_turn, NEARBY_POINTS)
            > UNRESOLVED_TURNS - 1 / 2
        )
        gaps = np.flatnonzero(is_crowded[:-1] | is_crowded[1:])
        if not 0 < len(gaps) <= most - len(grid):
            break
        middles = (grid[gaps] + grid[gaps + 1]) / 2
        grid = np.insert(grid, gaps + 1, middles)
        logp = np.insert(logp, gaps + 1, target.logp(moved_along(anchor, axis, middles)))
    rows = _turns(logp)
    rows = rows[logp[rows] > -np.inf]
    return States(moved_along(anchor, axis, grid[rows]), logp[rows])


def has_several_tops(target: Target, point: Array, axis: int, prior_values: Array) -> bool:
    """Whether logp is rugged along an axis, at a first look across its prior."""
    grid = _across_prior(prior_values)
    return len(turning_points(target, point, axis, grid, most=len(grid))) > 2


def _worth_refitting(turns: States, axis: int, most: int) -> Array:
    """Pick the turns that stand out most, either way, and the points half way to their neighbours.

    With another phase, a peak may lie between two turns.
    """
    values = turns.position[:, axis]
    rows = np.argsort(-np.abs(turns.logp - np.median(turns.logp)))[: most // 2]
    gaps = np.union1d(rows - 1, rows).clip(0, len(values) - 2)
    middles = (values[gaps] + values[gaps + 1]) / 2
    return moved_along(turns.position[0], axis, np.union1d(values[rows], middles))


def moved_along(anchor: Array, axis: int, values: Array) -> Array:
    position = np.tile(anchor, (len(values), 1))
    position[:, axis] = values
    return position


def _local_maxima(values: Array) -> Index:
    """Find the entries that are no lower than their neighbours, from the highest."""
    padded = np.pad(values, 1, constant_values=-np.inf)
    rows = np.flatnonzero((values >= padded[:-2]) & (values >= padded[2:]) & (values > -np.inf))
    return rows[np.argsort(-values[rows])]


def _turns(logp: Array) -> Index:
    """Find the tops and dips from which logp moves by `LEAST_TURN` before it turns again."""
    turns, extreme, way, values = [], 0, 1.0, logp.tolist()
    for row, value in enumerate(values):
        change = way * (value - values[extreme])
        if change > 0:
            extreme = row
        elif change < -LEAST_TURN:
            turns.append(extreme)
            extreme, way = row, -way
    return np.array(turns, dtype=np.intp)
