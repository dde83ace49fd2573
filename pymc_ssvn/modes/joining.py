"""Extends a kernel that was tuned in the main mode to the others, and tests the jumps."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.special import expit, logsumexp, softmax

from pymc_ssvn.chain.chain import BURN_IN, Chain, Plan
from pymc_ssvn.chain.independence import bennett_error, bennett_log_ratio
from pymc_ssvn.chain.metropolis import Move
from pymc_ssvn.core.interface import Array, Index, States, Target
from pymc_ssvn.core.linalg import LOG_LARGEST, TINY
from pymc_ssvn.core.troubles import TOLERATED_MASS
from pymc_ssvn.modes.affine import AffineMaps
from pymc_ssvn.modes.jumps import images, mode_jumps
from pymc_ssvn.modes.modes import Modes, Weighing
from pymc_ssvn.modes.optima import CONTENDING

UNSEEN_MASS = 1e-3  # a few draws of a usual run: so much may lie in a mode that it cannot reach
MOST_PROBES = 400  # modes that get a walker, to see if it leaves
PROBE_DRAWS = (1, 1, 2, 4, 8, 16)  # a walker that stays for longer would spoil the effective size
N_VISITORS = 16  # walkers that weigh the other modes; at least two in each
LARGEST_ERROR = 1.5  # of a log weight, for it to count as measured; the chain then corrects it
GOOD_OVERLAP = 0.4  # an exact map has a half; below this, the maps are fitted to the visitors
MOST_FITS = 3  # visitors move by the map, so each fit lets them show more of a wide mode


class Visit(NamedTuple):
    """What walkers in the other modes have shown, with these `maps`."""

    maps: AffineMaps
    weights: Array
    unweighed: int | None
    gains: Array  # of jumps from the main mode, in the log; a row for each other mode
    states: States  # as many for each mode but the main one, mode after mode

    def overlap(self, weights: Array) -> float:
        """Estimate the share of jumps that are accepted, if the modes have these weights."""
        shares = self.maps.shares(weights)
        levels = np.log(shares[1:, None] + TINY) - np.log(shares[0] + TINY)
        accepted = shares[1:] @ expit(self.gains - levels).mean(axis=1)
        return float((accepted + UNSEEN_MASS) / (shares[1:].sum() + UNSEEN_MASS))

    def states_in(self, modes: Index, home: States, rng: np.random.Generator) -> States:
        """Pick a state in each of these modes. `home` are those of the main one."""
        n_each, away = len(self.states) // (len(self.maps) - 1), modes > 0
        rows = (modes[away] - 1) * n_each + rng.integers(n_each, size=away.sum())
        return home.cycled(0, len(modes)).with_rows(away, self.states[rows])


def join_modes(
    target: Target,
    modes: Modes,
    maps: AffineMaps,
    within: Callable[[AffineMaps], Move],
    home: States,
    rng: np.random.Generator,
    unjoined: int | None = None,
) -> tuple[Weighing, AffineMaps, States]:
    """Weigh the modes, and find any that mode jumps do not reach, unless one is known `unjoined`.

    `within` gives a move that keeps to each mode, and `home` are typical states of the main one.
    Also returns the maps to use, and as many states, in each mode by its weight.
    """
    peaks = modes.peaks.position
    # Better weights would not spare a run its warning.
    if len(modes) == 1 or modes.are_incomplete or unjoined is not None:
        return Weighing(peaks, modes.weights, maps.assign, unjoined), maps, home
    if (is_home := maps.assign(home.position) == 0).any():
        home = home[is_home]
    visit = _best_visit(target, modes, maps, within, home, rng)

    # Each map costs time in every draw, so those whose modes have proved to be empty go.
    last = np.flatnonzero(visit.weights[: len(maps)] > np.exp(-CONTENDING)).max(initial=1)
    shares = (maps := visit.maps.first(int(last) + 1)).shares(visit.weights)
    if visit.weights[len(maps) :].sum() > UNSEEN_MASS:
        unjoined = len(maps)
    else:
        plan = Plan((*mode_jumps(maps, shares), within(maps)))
        states = visit.states_in(np.arange(len(maps)), home, rng)
        unjoined = unjoined_mode(target, plan, shares, maps.assign, states, rng)
    starts = visit.states_in(rng.choice(len(maps), len(home), p=shares), home, rng)
    overlap = visit.overlap(visit.weights)
    weighing = Weighing(peaks, visit.weights, maps.assign, unjoined, visit.unweighed, overlap)
    return weighing, maps, starts


def _best_visit(
    target: Target,
    modes: Modes,
    maps: AffineMaps,
    within: Callable[[AffineMaps], Move],
    home: States,
    rng: np.random.Generator,
) -> Visit:
    """Visit the modes and fit the maps to the visitors, in turn, and keep the best maps."""
    visits = [last := _visit(target, modes, maps, within(maps), home, rng)]
    while len(visits) <= MOST_FITS and last.overlap(last.weights) < GOOD_OVERLAP:
        visitors = last.states.position.reshape(len(maps) - 1, -1, home.position.shape[1])
        maps = maps.matched(home.position, visitors, visitors.shape[1] // BURN_IN)
        visits.append(last := _visit(target, modes, maps, within(maps), home, rng))
    # By its own weights a map would seem to fit, though it showed only a part of its mode.
    return max(visits, key=lambda visit: visit.overlap(last.weights))


def _visit(
    target: Target,
    modes: Modes,
    maps: AffineMaps,
    within: Move,
    home: States,
    rng: np.random.Generator,
) -> Visit:
    """Run walkers in each other mode, with no scale held, and weigh it by Bennett's method.

    That compares jumps from the main mode with jumps back. Where the two do not overlap, the jumps
    back still bound the weight from above, and that bound stands in for it.
    """
    n_others, levels = len(maps) - 1, np.log(modes.weights / modes.weights[0])
    own = np.repeat(1 + np.arange(n_others), max(N_VISITORS // n_others, 2) * BURN_IN)
    sent = home[rng.integers(len(home), size=len(own))]
    position, logp, gain = images(target, maps, sent.position, 0 * own, own)
    outward = gain - sent.logp

    # An image is a better start than a peak, unless the map fits so badly that it lies low.
    is_low = outward < levels[own] - CONTENDING
    starts = States(position, logp).with_rows(is_low, modes.peaks.states[own[is_low]])[::BURN_IN]
    draws = Chain(target, starts, rng).run(2 * BURN_IN, Plan((within,)))
    visitors = States(
        np.concatenate(draws.position[BURN_IN:].swapaxes(0, 1)), draws.lp[BURN_IN:].T.ravel()
    )
    inward = visitors.logp - images(target, maps, visitors.position, own, 0 * own)[2]

    is_measured = np.ones(len(modes), dtype=bool)
    for mode in range(1, len(maps)):
        there, back = outward[own == mode], inward[own == mode]
        level = bennett_log_ratio(there, np.fmin(back, LOG_LARGEST))
        is_measured[mode] = bennett_error(there, back, level) < LARGEST_ERROR
        bound = min(np.log(len(back)) - logsumexp(-back), 0)
        levels[mode] = level if is_measured[mode] else max(levels[mode], bound)
    weights = softmax(levels)
    gains = np.where(is_measured[own], outward, -np.inf).reshape(n_others, -1)
    in_doubt = np.where(is_measured, 0, weights)
    unweighed = int(in_doubt.argmax()) if in_doubt.max() > TOLERATED_MASS else None
    return Visit(maps, weights, unweighed, gains, visitors)


def unjoined_mode(
    target: Target,
    plan: Plan,
    weights: Array,
    assign: Callable[[Array], Index],
    states: States,
    rng: np.random.Generator,
) -> int | None:
    """Find the heaviest mode that is cut off from the main one, if those that are hold enough.

    A walker starts at each mode's row of `states`. A reversible move enters a mode as often as it
    leaves it, so it is enough to see whether the walkers leave.
    """
    order = np.argsort(-weights)
    probed = order[np.cumsum(weights[order][::-1])[::-1] > UNSEEN_MASS / 2]
    if len(probed) < 2:
        return None
    # Of very many, an even sample stands for all.
    probed = probed[:: (every := len(probed) // MOST_PROBES + 1)]
    states, pairs = states[probed], [np.stack([probed, probed])]
    for n_draws in PROBE_DRAWS:
        draws = Chain(target, states, rng).run(n_draws, plan)
        visited = assign(np.concatenate(draws.position))
        pairs.append(np.stack([np.tile(probed, n_draws), visited]))
        links = np.hstack(pairs)
        graph = coo_array((np.ones(links.shape[1]), tuple(links)), shape=(len(weights),) * 2)
        parts = connected_components(graph, directed=False)[1]
        is_apart = parts[probed] != parts[order[0]]
        cut_off = weights[probed[is_apart]]
        if cut_off.max(initial=0) < UNSEEN_MASS and every * cut_off.sum() < TOLERATED_MASS:
            return None
        lost, is_kept = int(probed[is_apart][0]), is_apart | (probed == order[0])
        probed, states = probed[is_kept], draws.last[is_kept]
    return lost
