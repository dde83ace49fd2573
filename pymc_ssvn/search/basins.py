"""Keeps the ends of the climbs, and which of them are in one mode."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.spatial.distance import cdist

from pymc_ssvn.core.angles import centred
from pymc_ssvn.core.interface import Array, Index, Mask
from pymc_ssvn.search.ends import CONTENDING, Ends
from pymc_ssvn.search.findings import Reach
from pymc_ssvn.search.noise import is_noise
from pymc_ssvn.search.scouts import Scouting, Scouts
from pymc_ssvn.search.start import representatives
from pymc_ssvn.search.terrain import Terrain
from pymc_ssvn.search.valleys import (
    NEAREST_ENDS,
    NEAREST_MODES,
    VALLEY_DEPTH,
    WAYPOINTS,
    higher_neighbours,
    joined_by_ridge,
    joined_directly,
    joined_straight,
    roots,
)

FOLLOW_UPS = 4  # rounds of full climbs from the scouts that stopped nowhere known


class Basins:
    """A forest over the climbs' ends, in which each links to a higher one of its own mode."""

    ends: Ends

    def __init__(self, terrain: Terrain, angles: Index) -> None:
        self._terrain, self._offset = terrain, partial(_offset, angles=angles)
        self.links, self.sightings = np.empty(0, dtype=np.intp), np.empty(0)
        self.noisy: list[Array] = []  # ends at which logp was rounding noise
        self._tried: set[tuple[Callable, int, int]] = set()

    def add(self, fresh: Ends) -> None:
        self._rule_out_noise(fresh)
        if not len(fresh := fresh[fresh.finite]):
            return
        first_new = len(self.links)
        self.ends = self.ends + fresh if first_new else fresh
        everything = np.arange(len(self.ends))
        self.links = np.concatenate([self.links, everything[first_new:]])
        self.sightings = np.append(self.sightings, np.ones(len(fresh)))
        self._link(joined_directly, self._tops, everything, NEAREST_ENDS)
        new_tops = self._tops[self._tops >= first_new]
        if len(new_tops := new_tops[self.ends.hopeful()[new_tops]]):
            polished = self._terrain.polish(self.ends.position[new_tops])
            self._rule_out_noise(polished)
            self.ends = self.ends.with_rows(new_tops[polished.finite], polished[polished.finite])
            self._tried = {trial for trial in self._tried if trial[1] < first_new}
        self._link(joined_directly, self._tops, self._tops, NEAREST_MODES)
        contenders = self._tops[self.ends[self._tops].hopeful(CONTENDING)]
        self._link(joined_by_ridge, contenders, everything, NEAREST_ENDS)

    def scout(self, scouting: Scouting, n_climbs: int, rng: np.random.Generator) -> Reach:
        """Send out the scouts. Of those that lead nowhere known, `n_climbs` at a time climb on."""
        best = self.ends[np.argsort(self.ends.log_mass)[-1:]]
        scouts = scouting.send(partial(self._terrain.scout, best=best))
        is_lost, rows = np.ones(len(scouts), dtype=bool), np.flatnonzero(scouts.logp > -np.inf)
        is_fruitful, n_old = True, len(self.links)
        for turn in range(FOLLOW_UPS + 1):
            is_lost[rows] = ~self._sighted(scouts[rows])
            if not len(rows := rows[is_lost[rows]]) or turn == FOLLOW_UPS or not is_fruitful:
                break
            # The highest are likeliest to matter, but a wide mode lies low.
            apart = representatives(scouts.position[rows], n_climbs, rng)
            picked = rows[np.union1d(np.argsort(-scouts.logp[rows])[: n_climbs // 2], apart)]
            n_modes = len(self._tops)
            fresh = self._terrain.climb(scouts.position[picked], finely=True)
            self.add(fresh)
            rows, is_fruitful = np.setdiff1d(rows, picked), len(self._tops) > n_modes
            tops = roots(self.links)[len(self.links) - fresh.finite.sum() :]
            is_level = self.ends.logp[tops] - fresh.logp[fresh.finite] < VALLEY_DEPTH
            is_lost[picked[fresh.finite]] = ~(self.ends.arrived[tops] & is_level)
        counted = is_lost[: scouting.n_exact]
        n_new = len(np.setdiff1d(self._tops, roots(self.links)[:n_old]))
        n_lost = min(int(counted.sum()) + n_new, len(counted))
        return Reach(len(counted), n_lost, self._terrain.n_held)

    def _rule_out_noise(self, ends: Ends) -> None:
        noisy = is_noise(self._terrain.target, ends)
        ends.logp[noisy] = -np.inf
        self.noisy += list(ends.position[noisy])

    def _sighted(self, scouts: Scouts) -> Mask:
        """Which rise to the nearest end that is no lower, with no valley below the straight way."""
        if not len(scouts):
            return np.zeros(0, dtype=bool)
        unit = np.median(self.ends.sharpness, axis=0) ** 0.5
        distance = cdist(scouts.position * unit, self.ends.position * unit)
        tops = roots(self.links)
        is_summit = self.ends.logp > self.ends.logp[tops] - VALLEY_DEPTH
        distance[~is_summit | (self.ends.logp < scouts.logp[:, None] - VALLEY_DEPTH)] = np.inf
        nearest = distance.argmin(axis=1)
        chord = self._offset(scouts.position, self.ends.position[nearest])
        heights = scouts.logp + WAYPOINTS[:, None] * (self.ends.logp[nearest] - scouts.logp)
        sighted = np.isfinite(distance.min(axis=1))
        sighted &= joined_straight(self._terrain.target, scouts.position, chord, heights)
        np.add.at(self.sightings, nearest[sighted], 1)
        return sighted

    def tally(self) -> tuple[Ends, Index]:
        """The ends, weighed, and the mode of each, from the weightiest."""
        tops, labels = np.unique(roots(self.links), return_inverse=True)
        ends, mass = self._terrain.weighed(self.ends, tops, labels), np.full(len(tops), -np.inf)
        np.maximum.at(mass, labels, ends.log_mass)
        return ends, np.argsort(np.argsort(-mass, kind="stable"))[labels]

    @property
    def _tops(self) -> Index:
        return np.unique(roots(self.links))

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
        joined = is_joined(self._terrain, self.ends[low], self.ends[high], chord)
        for row, goal in zip(low[joined], high[joined], strict=True):
            if not self._leads_to(goal, row):  # a noisy logp can put a top below its own tree
                self.links[row] = goal

    def _leads_to(self, row: int, goal: int) -> bool:
        while row not in (goal, self.links[row]):
            row = self.links[row]
        return row == goal


def _offset(start: Array, goal: Array, angles: Index) -> Array:
    offset = goal - start
    offset[..., angles] = centred(offset[..., angles])
    return offset
