"""Whether a chain's moves join the modes, found by putting a walker in each to see if it leaves.

A reversible move enters a mode as often as it leaves it, so this holds for every kind of move.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from pymc_ssvn.chain.chain import Chain, Plan
from pymc_ssvn.core.interface import Array, Index, Target
from pymc_ssvn.core.troubles import TOLERATED_MASS
from pymc_ssvn.search.findings import Findings

UNSEEN_MASS = 1e-3  # a few draws of a usual run: so much may lie in a mode that it cannot reach
MOST_PROBES = 400  # modes that get a walker
PROBE_DRAWS = (1, 1, 2, 4, 8, 16)  # a walker that stays for longer would spoil the effective size


def unjoined_mode(
    target: Target,
    plan: Plan,
    findings: Findings,
    states_in: Callable[[Index], tuple[Array, Array]],
    rng: np.random.Generator,
) -> int | None:
    """The weightiest mode that is cut off from the main one, if those that are hold enough."""
    weights = findings.weights
    order = np.argsort(-weights)
    modes = order[np.cumsum(weights[order][::-1])[::-1] > UNSEEN_MASS / 2]
    if len(modes) < 2 or findings.is_in_doubt:
        return None
    # Of very many, an even sample stands for all.
    modes = modes[:: (every := len(modes) // MOST_PROBES + 1)]
    (position, logp), pairs = states_in(modes), [np.stack([modes, modes])]
    for n_draws in PROBE_DRAWS:
        draws = Chain(target, position, logp, rng).run(n_draws, plan)
        visited = findings.assign(np.concatenate(draws.position))
        pairs.append(np.stack([np.tile(modes, n_draws), visited]))
        links = np.hstack(pairs)
        graph = coo_array((np.ones(links.shape[1]), tuple(links)), shape=(len(weights),) * 2)
        parts = connected_components(graph, directed=False)[1]
        is_apart = parts[modes] != parts[order[0]]
        cut_off = weights[modes[is_apart]]
        if cut_off.max(initial=0) < UNSEEN_MASS and every * cut_off.sum() < TOLERATED_MASS:
            return None
        is_kept = is_apart | (modes == order[0])
        lost, modes = int(modes[is_apart][0]), modes[is_kept]
        position, logp = draws.position[-1, is_kept], draws.lp[-1, is_kept]
    return lost
