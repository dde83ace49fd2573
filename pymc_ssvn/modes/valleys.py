"""The one test of whether two points are in one mode: no valley lies on a path between them.

The path may be straight, follow a ridge, widen a funnel, or follow a fitted map.
"""

from collections.abc import Callable

import numpy as np

from pymc_ssvn.core.interface import Array, Index, Mask, States, Target
from pymc_ssvn.modes.modes import Modes
from pymc_ssvn.modes.optima import Optima
from pymc_ssvn.modes.optimisers import Optimiser

VALLEY_DEPTH = 3  # in logp: a chain crosses a shallower one unaided
WAYPOINTS = np.array([0.5, 0.23, 0.79])  # uneven, so that they cannot all land on a lattice's modes
MORE_WAYPOINTS = np.array([0.04, 0.11, 0.17, 0.31, 0.37, 0.44, 0.58, 0.64, 0.71, 0.87, 0.95])
HARDLY_BENT = 0.1  # in logp; a path that keeps so near to a line has hardly left its start
NEIGHBOURS = 4  # modes, to which a mode is tried for a link
MOST_HALVINGS = 6  # each quarters how far a chord strays from a ridge


def rises_straight(target: Target, start: Array, chord: Array, low: Array, high: Array) -> Mask:
    """Test that logp goes from `low` to `high` along each chord, and nowhere sags below a line.

    So a spike that stands on a slab is a mode of its own, though no valley surrounds it.
    """

    def sags(shares: Array, rows: Index) -> Array:
        path = start[rows] + shares[:, None, None] * chord[rows]
        logp = target.logp(np.concatenate(path)).reshape(path.shape[:2])
        return low[rows] + shares[:, None] * (high - low)[rows] - logp

    first = sags(WAYPOINTS, np.arange(len(start)))
    is_joined = (first < VALLEY_DEPTH).all(axis=0)
    if len(rows := np.flatnonzero(is_joined & (np.abs(first) > HARDLY_BENT).any(axis=0))):
        is_joined[rows] = (sags(MORE_WAYPOINTS, rows) < VALLEY_DEPTH).all(axis=0)
    return is_joined


def joined_through_neck(target: Target, neck: States, mouth: Optima, scales: Index) -> Mask:
    """Widen the funnel of each higher point to that of its `mouth`, and then go straight there.

    Logp falls as a funnel widens, but the volume makes up for that: wholly if the point is no
    maximum along the `scales`, and otherwise by about one for each dimension.
    """
    widened = neck.position.copy()
    widened[:, scales] = mouth.position[:, scales]
    low = target.logp(widened)
    is_topless = is_in_neck(target.gradient(neck.position)[1], scales)
    floor = np.where(is_topless, -np.inf, mouth.logp - widened.shape[1])
    is_neck = (low > floor) & (neck.logp > mouth.logp - VALLEY_DEPTH)
    high = np.where(is_topless, np.minimum(low, mouth.logp), mouth.logp)  # its climb was cut short
    return is_neck & rises_straight(target, widened, mouth.position - widened, low, high)


def is_in_neck(gradient: Array, scales: Index) -> Mask:
    """Find the points at which logp still rises steeply along the scale of a funnel."""
    return (np.abs(gradient[:, scales]) > 1 / 2).any(axis=1)


def joined_by_ridge(optimiser: Optimiser, lower: Optima, higher: Optima, chord: Array) -> Mask:
    """Follow a way that bends, as on a curved ridge or a shell.

    The chord's midpoint moves sideways. If it regains the height, each half that still has a
    valley is bent in turn.
    """
    is_possible, rows = np.ones(len(lower), dtype=bool), np.arange(len(lower))
    left, right = lower.states, States(lower.position + chord, higher.logp)
    for _ in range(MOST_HALVINGS):
        way, ends = right.position - left.position, lower[rows] + higher[rows]
        middle = States(*optimiser.onto_ridge(left.position + way / 2, way, ends))
        is_possible[rows[~(middle.logp > lower.logp[rows] - VALLEY_DEPTH)]] = False
        going = np.tile(is_possible[rows], 2)
        left, right, rows = (left + middle)[going], (middle + right)[going], np.tile(rows, 2)[going]
        way = right.position - left.position
        sags = ~rises_straight(optimiser.target, left.position, way, left.logp, right.logp)
        left, right, rows = left[sags], right[sags], rows[sags]
        if not len(rows):
            break
    is_possible[rows] = False
    return is_possible


def merged_along(
    target: Target, modes: Modes, between: Callable[[Array, Array, Array], Array]
) -> Modes:
    """Merge the modes that a fitted map's paths join, such as the parts of a winding ridge."""
    peaks, into = modes.peaks, np.arange(len(modes))
    later, earlier = np.tril_indices(len(modes), -1, NEIGHBOURS)
    for shares in (WAYPOINTS[:2], np.linspace(0.03, 0.97, 16)):  # most fail at once
        path = between(peaks.position[later], peaks.position[earlier], shares)
        logp = target.logp(path.reshape(-1, peaks.position.shape[1])).reshape(len(shares), -1)
        floor = np.minimum(peaks.logp[later], peaks.logp[earlier]) - VALLEY_DEPTH
        is_joined = (logp > floor).all(axis=0)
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
