"""Extends a kernel that was tuned in the main mode to the others, and tests the jumps."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.special import expit, softmax

from pymc_ssvn.chain.chain import BURN_IN, Chain, Plan
from pymc_ssvn.chain.independence import bennett_log_ratio
from pymc_ssvn.chain.metropolis import Move
from pymc_ssvn.core.interface import Array, Index, States, Target
from pymc_ssvn.core.linalg import LOG_LARGEST
from pymc_ssvn.core.troubles import TOLERATED_MASS
from pymc_ssvn.modes.affine import AffineMaps
from pymc_ssvn.modes.jumps import images, mode_jumps
from pymc_ssvn.modes.modes import Modes
from pymc_ssvn.modes.optima import CONTENDING

UNSEEN_MASS = 1e-3  # a few draws of a usual run: so much may lie in a mode that it cannot reach
MOST_PROBES = 400  # modes that get a walker, to see if it leaves
PROBE_DRAWS = (1, 1, 2, 4, 8, 16)  # a walker that stays for longer would spoil the effective size
N_VISITORS = 16  # walkers that weigh the other modes; at least two in each
LEAST_OVERLAP = 0.02  # about the share of jumps that are accepted, for a weight to be believed
GOOD_OVERLAP = 0.2  # below it, the maps are fitted to the visitors


class Visit(NamedTuple):
    """What walkers in the other modes have shown, with these `maps`."""

    maps: AffineMaps
    weights: Array
    overlap: float  # the mean over the modes, by weight
    states: States  # as many for each mode but the main one, mode after mode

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
) -> tuple[Modes, AffineMaps, States]:
    """Weigh the modes, and record any that mode jumps do not reach.

    `within` gives a move that keeps to each mode, and `home` are typical states of the main one.
    Also returns the maps to use, and as many states, in each mode by its weight.
    """
    if len(modes) == 1:
        return modes, maps, home
    if modes.is_in_doubt:  # better weights would not spare the run its warning
        return replace(modes, borders=maps.assign), maps, home
    if (is_home := maps.assign(home.position) == 0).any():
        home = home[is_home]
    visit = _visit(target, modes, maps, within(maps), home, rng)
    for _ in range(2):
        if visit.overlap > GOOD_OVERLAP:
            break
        visitors = visit.states.position.reshape(len(maps) - 1, -1, home.position.shape[1])
        maps = visit.maps.matched(home.position, visitors, visitors.shape[1] // BURN_IN)
        if (again := _visit(target, modes, maps, within(maps), home, rng)).overlap < visit.overlap:
            break
        visit = again

    maps, shares = visit.maps, visit.maps.shares(visit.weights)
    modes = replace(modes, weights=visit.weights, borders=maps.assign)
    if modes.weights[len(maps) :].sum() > UNSEEN_MASS:
        lost: int | None = len(maps)
    else:
        plan = Plan((*mode_jumps(maps, shares), within(maps)))
        states = visit.states_in(np.arange(len(maps)), home, rng)
        lost = unjoined_mode(target, plan, replace(modes, weights=shares), states, rng)
    starts = visit.states_in(rng.choice(len(maps), len(home), p=shares), home, rng)
    return replace(modes, unjoined=lost), maps, starts


def _visit(
    target: Target,
    modes: Modes,
    maps: AffineMaps,
    within: Move,
    home: States,
    rng: np.random.Generator,
) -> Visit:
    """Run walkers in each other mode, with no scale held, and weigh it by Bennett's method.

    That compares jumps from the main mode with jumps back. Where the two do not overlap, a weight
    is the higher of Laplace's and of an upper bound from the jumps back.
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
    inward = np.fmin(
        visitors.logp - images(target, maps, visitors.position, own, 0 * own)[2], LOG_LARGEST
    )

    overlaps = np.zeros(len(maps))
    for mode in range(1, len(maps)):
        there, back = outward[own == mode], inward[own == mode]
        level = bennett_log_ratio(there, back)
        overlaps[mode] = expit(there - level).mean()
        bound = max(levels[mode], min(back.mean(), 0))
        levels[mode] = level if overlaps[mode] > LEAST_OVERLAP else bound
    weights = softmax(levels)
    others = maps.shares(weights)[1:]
    overlap = (others @ overlaps[1:] + UNSEEN_MASS) / (others.sum() + UNSEEN_MASS)
    return Visit(maps, weights, float(overlap), visitors)


def unjoined_mode(
    target: Target, plan: Plan, modes: Modes, states: States, rng: np.random.Generator
) -> int | None:
    """Find the heaviest mode that is cut off from the main one, if those that are hold enough.

    A walker starts at each mode's row of `states`. A reversible move enters a mode as often as it
    leaves it, so it is enough to see whether the walkers leave.
    """
    weights = modes.weights
    order = np.argsort(-weights)
    probed = order[np.cumsum(weights[order][::-1])[::-1] > UNSEEN_MASS / 2]
    if len(probed) < 2 or modes.is_in_doubt:
        return modes.unjoined
    # Of very many, an even sample stands for all.
    probed = probed[:: (every := len(probed) // MOST_PROBES + 1)]
    states, pairs = states[probed], [np.stack([probed, probed])]
    for n_draws in PROBE_DRAWS:
        draws = Chain(target, states, rng).run(n_draws, plan)
        visited = modes.assign(np.concatenate(draws.position))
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
