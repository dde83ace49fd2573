"""Climbs from fresh starts, round after round, for as long as new modes appear."""

from collections.abc import Callable, Generator
from typing import NamedTuple

import numpy as np

from pymc_ssvn.core.interface import Array, Index, Points, Target
from pymc_ssvn.core.work import Cost
from pymc_ssvn.search.basins import Basins
from pymc_ssvn.search.climb import PATIENCE, climb, hopeful, is_peak
from pymc_ssvn.search.findings import Reach
from pymc_ssvn.search.modes import Modes
from pymc_ssvn.search.scouts import FEWEST_SCOUTS, SEARCH_WORK, Scouting
from pymc_ssvn.search.start import SCREENED_PER_START, NoFiniteStartError, around, local_bests

FIRST_ROUND_CALLS = 32  # for each particle and Newton step
CLIMBS_FACTOR = 4
AMONG_SHARE = 0.5  # of later starts, drawn among the modes found, where more tend to lie
OLD_SHARE = 0.25  # of the climbs: a mode is old if one of the first so many found it
MOST_ROUNDS = 4  # each doubles the climbs so far
NEGLIGIBLE_MASS = 1e-4  # a mode's share of the probability, by a rough estimate
UNSEEN_CLIMBS, UNSEEN_MASS = 0.01, 0.05  # the shares that may lie in modes seen just once
EIGEN_WORK = 600  # for each entry of a Hessian, in the factorisations of one Newton step
SIGHTINGS = 7  # of a mode, after which a twin would have been missed once in a hundred times


class Search(NamedTuple):
    starts: Callable[[int], tuple[Array, int]]  # so many, and how many were screened for them
    n_first: int  # Newton climbs in the first round
    most_rounds: int = MOST_ROUNDS
    scouts: Callable[[], Scouting] | None = None


def first_round(n_particles: int, dim: int, gradient_calls: int, cost: Cost | None = None) -> int:
    """Newton climbs, within a factor of the particles. Given a `cost`, scouts do the rest."""
    climbs = n_particles * FIRST_ROUND_CALLS // ((dim + 1) * (gradient_calls + 1) // 2)
    if cost is not None and gradient_calls == 1:
        climbs = min(climbs, int(SEARCH_WORK / 2 / climb_work(cost, dim, gradient_calls)))
    return int(np.clip(climbs, n_particles // CLIMBS_FACTOR + 1, CLIMBS_FACTOR * n_particles))


def climb_work(cost: Cost, dim: int, gradient_calls: int) -> float:
    n_gradients = (dim + 1) / (1 if gradient_calls == 1 else 4)
    return PATIENCE * (n_gradients * cost.point + EIGEN_WORK * dim**2)


def find_modes(
    target: Target, search: Search, angles: Index, rng: np.random.Generator
) -> Generator[Points, None, Modes]:
    """Yields the climbs' ends after each round.

    The share of climbs that ended in a mode seen only once estimates the chance that the next
    finds a new one (Good-Turing). Those modes' probability hints at what is still unseen.
    """
    basins, n_first, n_screened, n_climbs = Basins(target, angles), search.n_first, 0, 0
    peaks, reach, has_rare = np.empty(0), Reach(), True
    for _ in range(search.most_rounds):
        n_among = int(AMONG_SHARE * n_climbs) if len(peaks) > 1 else 0
        position, screened = search.starts((n_climbs or n_first) - n_among)
        if n_among:
            drawn = around(peaks, n_among * SCREENED_PER_START, rng)
            among = drawn[local_bests(drawn, target.logp(drawn), n_among, rng)]
            position, screened = np.vstack([position, among]), screened + len(drawn)
        n_screened, n_climbs = n_screened + screened, n_climbs + max(n_climbs, n_first)
        fresh = target.expand(position)
        if not (fresh.finite.any() or n_climbs > n_first):
            raise NoFiniteStartError
        if fresh.finite.any():
            # A climb that stops short can pass for one to a known mode.
            *_, fresh = climb(target, fresh[fresh.finite], finely=len(peaks) > 1)
        basins.add(fresh[fresh.finite])
        if search.scouts is not None and has_rare:
            reach += basins.scout(
                search.scouts(), max(n_first, FEWEST_SCOUTS) // CLIMBS_FACTOR, rng
            )
        yield basins.ends

        labels, shares = basins.tally()
        first_rows = np.unique(labels, return_index=True)[1]
        sightings, is_weighty = np.bincount(labels, basins.sightings), shares > NEGLIGIBLE_MASS
        peaks = Modes(basins.ends, labels).peaks.position[is_weighty]
        has_rare = bool((sightings[is_weighty] < SIGHTINGS).any())
        # Several modes are a reason to expect more, so each must be old before the search ends.
        is_recent = first_rows[is_weighty] >= OLD_SHARE * len(labels)
        unsure = len(peaks) > 1 and (is_recent.any() or n_first > OLD_SHARE * n_climbs)
        # Where most climbs are given up, a mode that few have reached was found by luck.
        is_rare = shares[sightings < SIGHTINGS].sum() > 1 / 2
        by_luck = is_rare and 2 * len(labels) < n_climbs
        exhausted = by_luck or shares[sightings == 1].sum() > UNSEEN_MASS
        n_lonely = is_peak(basins.ends[first_rows[sightings == 1]]).sum()
        if not (
            unsure or is_rare or exhausted or n_lonely > UNSEEN_CLIMBS * (n_climbs + reach.n_draws)
        ):
            break
    kept = hopeful(basins.ends)
    labels = np.unique(labels[kept], return_inverse=True)[1]
    counts = n_screened, n_climbs + reach.n_draws, reach
    return Modes(basins.ends[kept], labels, *counts, bool(exhausted) and search.most_rounds > 1)
