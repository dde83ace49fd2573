"""The one test of whether two points are in one mode: no valley lies on a path between them.

The path may be straight, follow a ridge, widen a funnel, or follow a fitted map.
"""

from collections.abc import Callable

import numpy as np

from pymc_ssvn.core.interface import Array, Index, Mask, Target
from pymc_ssvn.modes.lbfgs import Results
from pymc_ssvn.modes.modes import Modes
from pymc_ssvn.modes.optima import Optima
from pymc_ssvn.modes.optimisers import Optimiser

VALLEY_DEPTH = 3  # in logp: a chain crosses a shallower one unaided
WAYPOINTS = np.array([0.5, 0.23, 0.79])  # uneven, so that they cannot all land on a lattice's modes
NEIGHBOURS = 4  # modes, to which a mode is tried for a link
MOST_HALVINGS = 6  # each quarters how far a chord strays from a ridge


def has_no_valley(target: Target, path: Array, heights: Array) -> Mask:
    """Test paths, which have axes for the waypoint and the path, against the lowest `heights`."""
    logp = target.logp(np.concatenate(path)).reshape(path.shape[:2])
    return (logp > heights - VALLEY_DEPTH).all(axis=0)


def joined_straight(target: Target, start: Array, chord: Array, heights: Array) -> Mask:
    return has_no_valley(target, start + WAYPOINTS[:, None, None] * chord, heights)


def rises_straight(target: Target, start: Array, chord: Array, low: Array, high: Array) -> Mask:
    """Test that logp rises from `low` to `high` along each chord, no later than a line would."""
    return joined_straight(target, start, chord, low + WAYPOINTS[:, None] * (high - low))


def joined_through_neck(
    target: Target, neck: Optima | Results, mouth: Optima, scales: Index
) -> Mask:
    """Widen the funnel of each higher point to that of its `mouth`, and then go straight there.

    Logp falls as a funnel widens, but the volume makes up for that: wholly if the point is no
    maximum along the `scales`, and otherwise by about one for each dimension.
    """
    widened = neck.position.copy()
    widened[:, scales] = mouth.position[:, scales]
    low = target.logp(widened)
    floor = np.where(is_in_neck(neck, scales), -np.inf, mouth.logp - widened.shape[1])
    is_neck = (low > floor) & (neck.logp > mouth.logp - VALLEY_DEPTH)
    return is_neck & rises_straight(target, widened, mouth.position - widened, low, mouth.logp)


def is_in_neck(points: Optima | Results, scales: Index) -> Mask:
    """Find the points at which logp still rises steeply along the scale of a funnel."""
    return (np.abs(points.gradient[:, scales]) > 1 / 2).any(axis=1)


def joined_by_ridge(optimiser: Optimiser, lower: Optima, higher: Optima, chord: Array) -> Mask:
    """Follow a way that bends, as on a curved ridge or a shell.

    The chord's midpoint moves sideways. If it regains the height, the worse half is next.
    """
    joined, rows = np.zeros(len(lower), dtype=bool), np.arange(len(lower))
    left, right, floor = lower.position, lower.position + chord, lower.logp - VALLEY_DEPTH
    for _ in range(MOST_HALVINGS):
        ends = lower[rows] + higher[rows]
        middle, logp = optimiser.onto_ridge((left + right) / 2, right - left, ends)
        halves = np.concatenate([left + middle, middle + right]) / 2
        sags = optimiser.target.logp(halves).reshape(2, -1)
        passable = logp > floor[rows]
        joined[rows] = passable & (sags.min(axis=0) > floor[rows])
        left, right = np.where((sags[0] < sags[1])[:, None], [left, middle], [middle, right])
        going = passable & ~joined[rows]
        left, right, rows = left[going], right[going], rows[going]
        if not len(rows):
            break
    return joined


def merged_along(
    target: Target, modes: Modes, between: Callable[[Array, Array, Array], Array]
) -> Modes:
    """Merge the modes that a fitted map's paths join, such as the parts of a winding ridge."""
    peaks, into = modes.peaks, np.arange(len(modes))
    later, earlier = np.tril_indices(len(modes), -1, NEIGHBOURS)
    for shares in (WAYPOINTS[:2], np.linspace(0.03, 0.97, 16)):  # most fail at once
        path = between(peaks.position[later], peaks.position[earlier], shares)
        path = path.reshape(len(shares), len(later), peaks.position.shape[1])
        is_joined = has_no_valley(target, path, np.minimum(peaks.logp[later], peaks.logp[earlier]))
        later, earlier = later[is_joined], earlier[is_joined]
    # A low optimum may lie on the flanks of two modes, so it joins one and is no bridge.
    for row, other in zip(later[::-1], earlier[::-1], strict=True):
        into[row] = other
    return modes.merged(roots(into)) if len(later) else modes


def roots(links: Index) -> Index:
    """Find where each row's links lead in the end."""
    while not np.array_equal(further := links[links], links):
        links = further
    return links
