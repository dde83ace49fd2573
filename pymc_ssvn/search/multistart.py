"""Climbs from fresh starts, round after round, for as long as new modes appear."""

from collections.abc import Callable, Generator
from functools import partial

import numpy as np
from scipy.special import softmax

from pymc_ssvn.core.interface import Array, Index, Mask, Points, Target
from pymc_ssvn.search.climb import climb, hopeful, is_peak, log_mass
from pymc_ssvn.search.modes import Modes
from pymc_ssvn.search.start import SCREENED_PER_START, NoFiniteStartError, around, local_bests
from pymc_ssvn.search.valleys import higher_neighbours, joined_by_ridge, joined_straight

# Given how many starts are wanted, returns them and how many points were screened for them.
Starts = Callable[[int], tuple[Array, int]]

FIRST_ROUND_CALLS = 32  # for each particle and Newton step
CLIMBS_FACTOR = 4
AMONG_SHARE = 0.5  # of later starts, drawn among the modes found, where more tend to lie
OLD_SHARE = 0.25  # of the climbs: a mode is old if one of the first so many found it
MOST_ROUNDS = 4  # each doubles the climbs so far
NEGLIGIBLE_MASS = 1e-4  # a mode's share of the probability, by a rough estimate
UNSEEN_CLIMBS, UNSEEN_MASS = 0.01, 0.05  # the shares that may lie in modes seen just once
SIGHTINGS = 7  # of a mode, after which a twin would have been missed once in a hundred times
NEAREST_ENDS, NEAREST_MODES = 2, 4  # to which an end is tried for a link
CONTENDING = 12  # below the best, in log probability: worth the Hessians of a link along a ridge


def first_round(n_particles: int, calls_per_hessian: int) -> int:
    """As many climbs as the budget pays for, within a factor of the number of particles."""
    climbs = n_particles * FIRST_ROUND_CALLS // calls_per_hessian
    return int(np.clip(climbs, n_particles // CLIMBS_FACTOR + 1, CLIMBS_FACTOR * n_particles))


def find_modes(
    target: Target,
    starts: Starts,
    n_first: int,
    angles: Index,
    rng: np.random.Generator,
    most_rounds: int = MOST_ROUNDS,
) -> Generator[Points, None, Modes]:
    """Yields the climbs' ends after each round.

    The share of climbs that ended in a mode seen only once estimates the chance that the next
    finds a new one (Good-Turing). Those modes' probability hints at what is still unseen.
    """
    basins, n_screened, n_climbs = _Basins(target, angles), 0, 0
    peaks = np.empty(0)
    for _ in range(most_rounds):
        n_among = int(AMONG_SHARE * n_climbs) if len(peaks) > 1 else 0
        position, screened = starts((n_climbs or n_first) - n_among)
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
        yield basins.ends

        labels, shares = basins.tally()
        first_rows, sightings = np.unique(labels, return_index=True, return_counts=True)[1:]
        peaks = Modes(basins.ends, labels, 0, 0).peaks.position[shares > NEGLIGIBLE_MASS]
        # Several modes are a reason to expect more, so each must be old before the search ends.
        is_recent = first_rows[shares > NEGLIGIBLE_MASS] >= OLD_SHARE * len(labels)
        unsure = len(peaks) > 1 and (is_recent.any() or n_first > OLD_SHARE * n_climbs)
        # Where most climbs are given up, a mode that few have reached was found by luck.
        is_rare = shares[sightings < SIGHTINGS].sum() > 1 / 2
        by_luck = is_rare and 2 * len(labels) < n_climbs
        exhausted = by_luck or shares[sightings == 1].sum() > UNSEEN_MASS
        n_lonely = is_peak(basins.ends[first_rows[sightings == 1]]).sum()
        if not (unsure or is_rare or exhausted or n_lonely > UNSEEN_CLIMBS * n_climbs):
            break
    kept = hopeful(basins.ends)
    labels = np.unique(labels[kept], return_inverse=True)[1]
    return Modes(
        basins.ends[kept], labels, n_screened, n_climbs, bool(exhausted) and most_rounds > 1
    )


class _Basins:
    """A forest over the climbs' ends, in which each links to a higher one of its own mode."""

    ends: Points

    def __init__(self, target: Target, angles: Index) -> None:
        self._target, self._offset = target, partial(_offset, angles=angles)
        self.links = np.empty(0, dtype=np.intp)
        self._tried: set[tuple[Callable, int, int]] = set()

    def add(self, fresh: Points) -> None:
        self.ends = self.ends + fresh if len(self.links) else fresh
        everything = np.arange(len(self.ends))
        first_new = len(self.links)
        self.links = np.concatenate([self.links, everything[first_new:]])
        self._link(joined_straight, self._tops, everything, NEAREST_ENDS)
        new_tops = self._tops[hopeful(self.ends[self._tops]) & (self._tops >= first_new)]
        if len(new_tops):
            *_, polished = climb(self._target, self.ends[new_tops], finely=True)
            self.ends = self.ends.with_rows(new_tops[polished.finite], polished[polished.finite])
            self._tried = {trial for trial in self._tried if trial[1] < first_new}
        self._link(joined_straight, self._tops, self._tops, NEAREST_MODES)
        contenders = self._tops[hopeful(self.ends[self._tops], CONTENDING)]
        self._link(joined_by_ridge, contenders, everything, NEAREST_ENDS)

    def tally(self) -> tuple[Index, Array]:
        """Each end's mode, and the modes' rough shares of the probability, weightiest first."""
        tops, labels = np.unique(_roots(self.links), return_inverse=True)
        mass = np.full(len(tops), -np.inf)
        np.maximum.at(mass, labels, log_mass(self.ends))
        order = np.argsort(-mass, kind="stable")
        return np.argsort(order)[labels], softmax(mass[order])

    @property
    def _tops(self) -> Index:
        return np.unique(_roots(self.links))

    def _link(self, is_joined: Callable[..., Mask], rows: Index, among: Index, n: int) -> None:
        """Link each row to the nearest of `n` higher ends that it is joined to, in one batch."""
        neighbours = higher_neighbours(self.ends, rows, among, n, self._offset)
        trials = [
            (is_joined, row, neighbour)
            for row, nearest in zip(rows, neighbours, strict=True)
            for neighbour in nearest[::-1]
            if neighbour != row and (is_joined, row, neighbour) not in self._tried
        ]
        if not trials:
            return
        self._tried.update(trials)
        low, high = np.array([pair for _, *pair in trials]).T
        chord = self._offset(self.ends.position[low], self.ends.position[high])
        joined = is_joined(self._target, self.ends[low], self.ends[high], chord)
        self.links[low[joined]] = high[joined]


def _roots(links: Index) -> Index:
    while not np.array_equal(further := links[links], links):
        links = further
    return links


def _offset(start: Array, goal: Array, angles: Index) -> Array:
    offset = goal - start
    offset[..., angles] = (offset[..., angles] + np.pi) % (2 * np.pi) - np.pi
    return offset
