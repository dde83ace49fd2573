"""The search: climbs from fresh starts, round after round, for as long as new modes appear."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from pymc_ssvn.core.interface import Array, Index
from pymc_ssvn.core.troubles import NOTICEABLE_MASS
from pymc_ssvn.core.work import Cost
from pymc_ssvn.search.basins import Basins
from pymc_ssvn.search.climb import PATIENCE
from pymc_ssvn.search.findings import Reach
from pymc_ssvn.search.modes import Modes
from pymc_ssvn.search.scouts import FEWEST_SCOUTS, SEARCH_WORK, Scouting
from pymc_ssvn.search.start import (
    SCREENED_PER_START,
    NoFiniteStartError,
    around,
    local_bests,
    representatives,
)
from pymc_ssvn.search.terrain import Terrain

FIRST_ROUND_CALLS = 32  # for each particle and Newton step
CLIMBS_FACTOR = 4  # by which the first climbs may outnumber the particles, or the reverse
AMONG_SHARE = 0.5  # of later starts, drawn among the modes found, where more tend to lie
MOST_ROUNDS = 4  # each doubles the climbs so far
NEGLIGIBLE_MASS = 1e-4  # a mode's share of the probability
UNSEEN = 0.01  # the share, of the climbs or of the probability, that may lie in rare modes
ENDLESS = 0.5  # of the probability, in modes seen once after two rounds, for the search to give up
EIGEN_WORK = 600  # for each entry of a Hessian, in the factorisations of one Newton step
SIGHTINGS = -np.log2(UNSEEN)  # of a mode, after which a twin would have been missed so seldom


class Search(NamedTuple):
    starts: Callable[[int], tuple[Array, int]]  # so many, and how many were screened for them
    first: tuple[Array, int]  # the same for the first round
    most_rounds: int = MOST_ROUNDS
    scouts: Callable[[], Scouting] | None = None
    tempered: Callable[[], Array] | None = None  # starts, for when climbs are dear and do badly


def first_round(n_particles: int, dim: int, gradient_calls: int, cost: Cost | None = None) -> int:
    """Newton climbs, within a factor of the particles. Given a `cost`, scouts do the rest."""
    climbs = n_particles * FIRST_ROUND_CALLS // ((dim + 1) * (gradient_calls + 1) // 2)
    if cost is not None and gradient_calls == 1:
        climbs = min(climbs, int(SEARCH_WORK / 2 / climb_work(cost, dim, gradient_calls)))
    return int(np.clip(climbs, n_particles // CLIMBS_FACTOR + 1, CLIMBS_FACTOR * n_particles))


def climb_work(cost: Cost, dim: int, gradient_calls: int) -> float:
    n_gradients = (dim + 1) / (1 if gradient_calls == 1 else 4)
    return PATIENCE * (n_gradients * cost.point + EIGEN_WORK * dim**2)


def find_modes(terrain: Terrain, search: Search, angles: Index, rng: np.random.Generator) -> Modes:
    """Ends when a round leaves nothing in doubt, or when no more rounds could do that."""
    rounds = _Rounds(terrain, search, angles, rng)
    census = rounds.first()
    for _ in range(search.most_rounds - 1):
        if census.is_complete:
            break
        if (census := rounds.another(census)).lonely_share > ENDLESS:
            break
    return rounds.modes(exhausted=census.lonely_share > NOTICEABLE_MASS and search.most_rounds > 1)


class _Rounds:
    def __init__(
        self, terrain: Terrain, search: Search, angles: Index, rng: np.random.Generator
    ) -> None:
        self._terrain, self._search, self._rng = terrain, search, rng
        self._basins, self._reach, self._has_tempered = Basins(terrain, angles), Reach(), False
        self._n_climbs, self._n_screened = len(search.first[0]), search.first[1]
        self._n_follow_ups = max(self._n_climbs, FEWEST_SCOUTS) // CLIMBS_FACTOR

    def first(self) -> "_Census":
        fresh = self._terrain.climb(self._search.first[0], finely=False)
        self._basins.add(fresh)
        if not fresh.finite.any():
            raise NoFiniteStartError
        self._has_end = fresh.finite
        self._scout()
        census = self._census(n_old=0)
        is_lost = self._reach.n_lost > self._reach.n_draws / 2 or census.is_bumpy
        # Tempering would be drawn to the heights of any noise.
        if self._search.tempered is None or not is_lost or self._basins.noisy:
            return census
        position, self._has_tempered = self._search.tempered(), True
        position = position[representatives(position, self._n_follow_ups, self._rng)]
        self._basins.add(self._terrain.climb(position, finely=True))
        return self._census(n_old=0)

    def another(self, last: "_Census") -> "_Census":
        """Its climbs are careful, as one that stops short can pass for one to a known mode."""
        position, n_screened = _more_starts(
            self._terrain, self._search, last.centres, self._n_climbs, self._rng
        )
        self._n_climbs += len(position)
        self._n_screened += n_screened
        n_old = len(self._basins.links)
        self._basins.add(self._terrain.climb(position, finely=True))
        if last.rare_share > UNSEEN:
            self._scout()
        return self._census(n_old)

    def modes(self, exhausted: bool) -> Modes:
        ends, labels = self._all.ends, self._all.labels
        kept, numbers = ends.hopeful(), np.full(len(labels), -1)
        numbers[labels[kept]] = np.unique(labels[kept], return_inverse=True)[1]
        labels, origins = numbers[labels], np.full(len(self._has_end), -1)
        origins[self._has_end] = labels[: self._has_end.sum()]
        reach = replace(self._reach, noisy=tuple(self._basins.noisy))
        counts = self._n_screened, self._n_climbs + self._reach.n_draws, reach
        return Modes(ends[kept], labels[kept], *counts, exhausted, origins)

    def _scout(self) -> None:
        if self._search.scouts is not None:
            self._reach += self._basins.scout(self._search.scouts(), self._n_follow_ups, self._rng)

    def _census(self, n_old: int) -> "_Census":
        """Tempering shows whether bumps of no weight hide a mode, so they then cease to count."""
        self._all, n_climbs = Modes(*self._basins.tally()), self._n_climbs + self._reach.n_draws
        census = _Census.of(self._all, self._basins.sightings, n_old, n_climbs)
        return census._replace(chance_of_new=0.0) if self._has_tempered else census


class _Census(NamedTuple):
    """What was seen rarely tells how much has not been seen at all (Good-Turing)."""

    centres: Array  # of the modes that are not negligible
    has_grown: bool  # there are several, and the last round added one
    rare_share: float  # of the probability, in modes that few climbs have reached
    lonely_share: float  # the same for one climb
    chance_of_new: float  # the share of climbs that were alone in reaching their peak

    @classmethod
    def of(cls, modes: Modes, sightings: Array, n_old: int, n_climbs: int) -> "_Census":
        peaks, seen = modes.peaks, np.bincount(modes.labels, sightings)
        shares, first_rows = softmax(peaks.log_mass), np.unique(modes.labels, return_index=True)[1]
        is_weighty = shares > NEGLIGIBLE_MASS
        return cls(
            peaks.position[is_weighty],
            is_weighty.sum() > 1 and (first_rows[is_weighty] >= n_old).any(),
            shares[seen < SIGHTINGS].sum(),
            shares[seen == 1].sum(),
            np.sum(peaks.arrived & (seen == 1)) / n_climbs,
        )

    @property
    def is_bumpy(self) -> bool:
        """Modes of no weight keep appearing, though those that matter are well known."""
        return self.rare_share <= UNSEEN < self.chance_of_new

    @property
    def is_complete(self) -> bool:
        return not self.has_grown and max(self.rare_share, self.chance_of_new) <= UNSEEN


def _more_starts(
    terrain: Terrain, search: Search, centres: Array, n: int, rng: np.random.Generator
) -> tuple[Array, int]:
    n_among = int(AMONG_SHARE * n) if len(centres) > 1 else 0
    position, n_screened = search.starts(n - n_among)
    if not n_among:
        return position, n_screened
    drawn = around(centres, n_among * SCREENED_PER_START, rng)
    among = drawn[local_bests(drawn, terrain.target.logp(drawn), n_among, rng)]
    return np.vstack([position, among]), n_screened + len(drawn)
