"""Keeps the ends of the climbs, and which of them are in one mode."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import softmax

from pymc_ssvn.core.angles import centred
from pymc_ssvn.core.interface import Array, Index, Mask, Points, Target
from pymc_ssvn.core.linalg import TINY, square_root
from pymc_ssvn.search.climb import (
    CONTENDING,
    HOPELESS,
    climb,
    hopeful,
    local_precision,
    log_mass,
    sharpness,
)
from pymc_ssvn.search.findings import Reach
from pymc_ssvn.search.scouts import Scouting, nearest_known, scout, scout_by_newton
from pymc_ssvn.search.start import representatives
from pymc_ssvn.search.valleys import (
    NEAREST_ENDS,
    NEAREST_MODES,
    VALLEY_DEPTH,
    higher_neighbours,
    joined_by_ridge,
    joined_directly,
    joined_straight,
    roots,
)

LANDMARKS = 32  # ends along the modes' ridges, and twice as many peaks, at which scouts stop
FOLLOW_UPS = 3  # rounds of Newton climbs from the scouts that stopped nowhere known


class Basins:
    """A forest over the climbs' ends, in which each links to a higher one of its own mode."""

    ends: Points

    def __init__(self, target: Target, angles: Index) -> None:
        self._target, self._offset = target, partial(_offset, angles=angles)
        self.links, self.sightings = np.empty(0, dtype=np.intp), np.empty(0)
        self._tried: set[tuple[Callable, int, int]] = set()

    def add(self, fresh: Points) -> None:
        self.ends = self.ends + fresh if len(self.links) else fresh
        everything = np.arange(len(self.ends))
        first_new = len(self.links)
        self.links = np.concatenate([self.links, everything[first_new:]])
        self.sightings = np.append(self.sightings, np.ones(len(fresh)))
        self._link(joined_directly, self._tops, everything, NEAREST_ENDS)
        new_tops = self._tops[hopeful(self.ends[self._tops]) & (self._tops >= first_new)]
        if len(new_tops):
            *_, polished = climb(self._target, self.ends[new_tops], finely=True)
            self.ends = self.ends.with_rows(new_tops[polished.finite], polished[polished.finite])
            self._tried = {trial for trial in self._tried if trial[1] < first_new}
        self._link(joined_directly, self._tops, self._tops, NEAREST_MODES)
        contenders = self._tops[hopeful(self.ends[self._tops], CONTENDING)]
        self._link(joined_by_ridge, contenders, everything, NEAREST_ENDS)

    def scout(self, scouting: Scouting, n_climbs: int, rng: np.random.Generator) -> Reach:
        """Send out the scouts. Up to `n_climbs` that look new are followed to their peaks."""
        best = self.ends[np.argsort(log_mass(self.ends))[-1:]]
        spread = np.median(np.abs(scouting.draws - best.position), axis=0) + TINY
        root = np.linalg.inv(square_root(local_precision(best)[0] + np.diag(spread**-2)))
        landmark, covariance = self._landmarks(rng), root.T @ root
        floor = self.ends.logp.max() - HOPELESS - 3 * len(spread)  # a wide mode lies low
        guides = covariance.__rmatmul__, spread, lambda *x: landmark(*x) >= 0
        if self._target.gradient_calls == 1:
            scouts = scouting.send(lambda draws: scout(self._target, draws, *guides, floor))
        else:
            scouts = scouting.send(partial(scout_by_newton, self._target))
        n_draws, n_lost = len(scouts), 0
        scouts = scouts[(scouts.logp > -np.inf) & ~(scouts.converged & (scouts.logp < floor))]
        for turn in range(FOLLOW_UPS + 1):
            rows = landmark(scouts.position, scouts.logp)
            np.add.at(self.sightings, rows[rows >= 0], 1)
            scouts = scouts[rows < 0]
            scouts = scouts[~self._lead_to_ends(scouts.position, scouts.logp, floor)]
            if not len(scouts) or turn == FOLLOW_UPS:
                break
            order = np.argsort(-scouts.logp)
            high = order[: max(np.sum(scouts.logp > floor), n_climbs)]
            picked = np.union1d(
                high[: n_climbs // 2],
                high[representatives(scouts.position[high], n_climbs // 2, rng)],
            )
            fresh, n_modes = self._target.expand(scouts.position[picked]), len(self._tops)
            scouts = scouts[np.setdiff1d(order, picked)]
            if fresh.finite.any():
                *_, fresh = climb(self._target, fresh[fresh.finite], finely=True)
                self.add(fresh[fresh.finite])
            n_lost, landmark = n_lost + len(picked) - int(fresh.finite.sum()), self._landmarks(rng)
            if len(self._tops) <= n_modes:
                break
        return Reach(n_draws, n_lost + len(scouts))

    def _landmarks(self, rng: np.random.Generator) -> Callable[[Array, Array], Index]:
        """Gives, for positions and their logp, the row of an end that each is near, or -1."""
        tops, others = self._tops, np.flatnonzero(hopeful(self.ends))
        tops = tops[np.argsort(-log_mass(self.ends[tops]))[: 2 * LANDMARKS]]
        others = others[representatives(self.ends.position[others], LANDMARKS, rng)]
        ends = self.ends[rows := np.append(tops, np.setdiff1d(others, tops))]
        metrics, rows = square_root(local_precision(ends)), np.append(rows, -1)

        def standardise(position: Array) -> Array:
            return self._offset(ends.position[:, None], position) @ metrics

        return lambda position, logp: rows[nearest_known(position, logp, ends.logp, standardise)]

    def _lead_to_ends(self, position: Array, logp: Array, floor: float) -> Mask:
        """Which of the points are nearly as high as the nearest end, with no valley between."""
        joined, ends = np.zeros(len(logp), dtype=bool), self.ends[hopeful(self.ends)]
        if len(rows := np.flatnonzero(logp > floor)):
            unit = np.median(sharpness(ends), axis=0) ** -0.5
            nearest = ends[cdist(position[rows] / unit, ends.position / unit).argmin(axis=1)]
            level = np.abs(logp[rows] - nearest.logp) < VALLEY_DEPTH + position.shape[1] / 2
            rows, chord = rows[level], self._offset(position[rows], nearest.position)[level]
            height = np.minimum(logp[rows], nearest.logp[level])
            if len(rows):
                joined[rows] = joined_straight(self._target, position[rows], height, chord)
        return joined

    def tally(self) -> tuple[Index, Array]:
        """Each end's mode, and the modes' rough shares of the probability, weightiest first."""
        tops, labels = np.unique(roots(self.links), return_inverse=True)
        mass = np.full(len(tops), -np.inf)
        np.maximum.at(mass, labels, log_mass(self.ends))
        order = np.argsort(-mass, kind="stable")
        return np.argsort(order)[labels], softmax(mass[order])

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
        joined = is_joined(self._target, self.ends[low], self.ends[high], chord)
        self.links[low[joined]] = high[joined]


def _offset(start: Array, goal: Array, angles: Index) -> Array:
    offset = goal - start
    offset[..., angles] = centred(offset[..., angles])
    return offset
