"""Keeps the optima that the search has found, and which of them are in one mode."""

from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist

from pymc_ssvn.core.angles import centred
from pymc_ssvn.core.interface import NO_AXES, Array, Index, Mask, States
from pymc_ssvn.modes import valleys
from pymc_ssvn.modes.modes import heaviest_rows
from pymc_ssvn.modes.noise import is_noise
from pymc_ssvn.modes.optima import CONTENDING, Optima
from pymc_ssvn.modes.optimisers import TOPLESS, Optimiser
from pymc_ssvn.modes.starts import representatives
from pymc_ssvn.modes.valleys import NEIGHBOURS, VALLEY_DEPTH, roots

FOLLOW_UPS = 4  # rounds of careful optimisation, from the rough ends that lead nowhere known


class Basins:
    """A forest over the optima, in which each links to a higher one of its own mode.

    Any of the `positives` may prove to be the scale of a funnel, in whose neck climbs then end.
    """

    optima: Optima

    def __init__(self, optimiser: Optimiser, angles: Index, positives: Index) -> None:
        self._optimiser, self._target = optimiser, optimiser.target
        self._angles, self._positives, self._necks = angles, positives, NO_AXES
        self.links = np.empty(0, dtype=np.intp)
        self.sightings = np.empty(0)  # how many starts have led to each
        self.noisy: list[Array] = []  # optima at which logp was rounding noise
        self._tried: set[tuple[str, int, int]] = set()

    def add(self, fresh: Optima) -> None:
        """Link new optima to the known ones, and polish any that seem to top a new mode."""
        self._rule_out_noise(fresh)
        if not len(fresh := fresh[fresh.finite]):
            return
        n_old = len(self.links)
        self.optima = self.optima + fresh if n_old else fresh
        everything = np.arange(len(self.optima))
        self._lift_out_of_necks(everything[n_old:])
        self.links = np.concatenate([self.links, everything[n_old:]])
        self.sightings = np.append(self.sightings, np.ones(len(fresh)))
        self._link(self._straight, self._tops, everything, NEIGHBOURS // 2)
        if len(new := self._tops[(self._tops >= n_old) & self.optima.within()[self._tops]]):
            polished = self._optimiser.polish(self.optima[new])
            self._rule_out_noise(polished)
            self.optima = self.optima.with_rows(new[polished.finite], polished[polished.finite])
            self._tried = {trial for trial in self._tried if trial[1] < n_old}
        self._link(self._straight, self._tops, self._tops, NEIGHBOURS)
        contenders = self._tops[self.optima[self._tops].within(CONTENDING)]
        self._link(self._by_ridge, contenders, everything, NEIGHBOURS // 2)

    def follow_up(self, ends: States, n_at_once: int, rng: np.random.Generator) -> Mask:
        """Place rough ends in known modes, and optimise carefully from some of the rest.

        Returns which are still in no known mode.
        """
        is_lost, rows = np.ones(len(ends), dtype=bool), np.flatnonzero(ends.logp > -np.inf)
        is_fruitful = True
        for turn in range(FOLLOW_UPS + 1):
            is_lost[rows] = ~self.sighted(ends[rows])
            if not len(rows := rows[is_lost[rows]]) or turn == FOLLOW_UPS or not is_fruitful:
                break
            # The highest are likeliest to matter, but a wide mode lies low.
            apart = representatives(ends.position[rows], n_at_once, rng)
            picked = rows[np.union1d(np.argsort(-ends.logp[rows])[: n_at_once // 2], apart)]
            n_modes = len(self._tops)
            is_lost[picked] = ~self.place(self._optimiser.optimise(ends.position[picked]))
            rows, is_fruitful = np.setdiff1d(rows, picked), len(self._tops) > n_modes
        return is_lost

    def place(self, fresh: Optima) -> Mask:
        """Add the ends of careful optimisations, and return which of them have reached a mode."""
        self.add(fresh)
        rows = np.arange(len(self.links) - fresh.finite.sum(), len(self.links))
        ends, tops = self.optima[rows], self.optima[top_rows := roots(self.links)[rows]]
        is_in_neck = valleys.is_in_neck(tops.gradient, self._necks)
        is_level = (tops.logp - ends.logp < VALLEY_DEPTH) & (top_rows != rows)
        is_placed = fresh.finite
        is_placed[fresh.finite] = ends.converged | is_level | is_in_neck
        return is_placed

    def sighted_in_bulk(self, states: States) -> Mask:
        """Count and return the states that have risen as high as a known mode's typical draws."""
        optima, is_seen = self.optima, np.zeros(len(states), dtype=bool)
        tops = roots(self.links)[self._distances(states).argmin(axis=1)]
        is_high = states.logp > optima.logp[tops] - optima.position.shape[1] / 2 - VALLEY_DEPTH
        if len(rows := np.flatnonzero(is_high & optima.within(CONTENDING)[tops])):
            is_seen[rows] = self.sighted(states[rows])
        return is_seen

    def tally(self) -> tuple[Optima, Index]:
        """Weigh the optima, and number their modes from the heaviest."""
        tops, labels = np.unique(roots(self.links), return_inverse=True)
        optima = self._optimiser.weighed(self.optima, tops, labels)
        mass = optima.log_mass[heaviest_rows(optima, labels)]
        return optima, np.argsort(np.argsort(-mass, kind="stable"))[labels]

    @property
    def main_top(self) -> Optima:
        """The heaviest of the tops, which have been polished."""
        return self.optima[self._tops].heaviest

    @property
    def _tops(self) -> Index:
        return np.unique(roots(self.links))

    def _lift_out_of_necks(self, rows: Index) -> None:
        """Climb again, from the heaviest optimum's scale, where logp has shown no top along one.

        A climb shows that by stopping far along the scale, above the heaviest and with less mass.
        """
        if not self.optima.has_curvature:  # such scales are then held
            return
        best, ends, axes = self.optima.heaviest, self.optima[rows], self._positives
        is_far = (np.abs(ends.position - best.position) > TOPLESS) & ~ends.converged[:, None]
        is_shown = is_far[ends.logp > best.logp + VALLEY_DEPTH].any(axis=0)
        self._necks = np.union1d(self._necks, axes[is_shown[axes]])
        is_far &= np.isin(np.arange(is_far.shape[1]), self._necks)
        if (is_in_neck := is_far.any(axis=1)).any():
            ends.position[:] = np.where(is_far, best.position, ends.position)
            again = self._optimiser.optimise(ends.position[is_in_neck])
            self.optima = self.optima.with_rows(rows[is_in_neck][again.finite], again[again.finite])

    def _rule_out_noise(self, optima: Optima) -> None:
        noisy = is_noise(self._target, optima)
        optima.logp[noisy] = -np.inf
        self.noisy += list(optima.position[noisy])

    def sighted(self, ends: States) -> Mask:
        """Count and return the ends that rise straight to a known summit, or lie in its neck."""
        optima, distance = self.optima, self._distances(ends)
        is_summit = optima.converged | (optima.logp > optima.logp[roots(self.links)] - VALLEY_DEPTH)
        is_goal = is_summit & (optima.logp >= ends.logp[:, None] - VALLEY_DEPTH)
        nearest = np.where(is_goal, distance, np.inf).argmin(axis=1)
        chord = self._offset(ends.position, optima.position[nearest])
        heights = ends.logp, optima.logp[nearest]
        is_seen = valleys.rises_straight(self._target, ends.position, chord, *heights)
        is_seen &= is_goal.any(axis=1) & ends.finite

        if len(self._necks) and len(rows := np.flatnonzero(~is_seen)):
            peaks = heaviest_rows(optima, roots(self.links))
            nearest[rows] = peaks[distance[rows][:, peaks].argmin(axis=1)]
            mouths = optima[nearest[rows]]
            is_seen[rows] = valleys.joined_through_neck(
                self._target, ends[rows], mouths, self._necks
            )
        np.add.at(self.sightings, nearest[is_seen], 1)
        return is_seen

    def _distances(self, states: States) -> Array:
        unit = np.median(self.optima.sharpness, axis=0) ** 0.5
        return cdist(states.position * unit, self.optima.position * unit)

    def _straight(self, lower: Optima, higher: Optima) -> Mask:
        chord = self._offset(lower.position, higher.position)
        high = np.where(lower.converged, higher.logp, lower.logp)  # a tail may be convex
        return valleys.rises_straight(self._target, lower.position, chord, lower.logp, high)

    def _by_ridge(self, lower: Optima, higher: Optima) -> Mask:
        chord = self._offset(lower.position, higher.position)
        return valleys.joined_by_ridge(self._optimiser, lower, higher, chord)

    def _link(self, is_joined: Callable[..., Mask], rows: Index, among: Index, n: int) -> None:
        """Link each row to the nearest of `n` higher optima that it is joined to, in one batch."""
        optima, test = self.optima, is_joined.__name__
        rank = np.argsort(np.argsort(-optima.logp, kind="stable"))
        # An optimum on a ridge has no width along it.
        metric = optima.sharpness + np.median(optima.sharpness[among], axis=0)
        trials = []
        for row in rows:
            higher = among[rank[among] < rank[row]]
            distance = (
                self._offset(optima.position[row], optima.position[higher]) ** 2 @ metric[row]
            )
            trials += [(test, row, other) for other in higher[np.argsort(distance)[:n]][::-1]]
        if not (trials := [trial for trial in trials if trial not in self._tried]):
            return
        self._tried.update(trials)
        low, high = np.array([pair for _, *pair in trials]).T
        joined = is_joined(optima[low], optima[high])
        for row, goal in zip(low[joined], high[joined], strict=True):
            if not self._leads_to(goal, row):  # a noisy logp can put a top below its own tree
                self.links[row] = goal

    def _leads_to(self, row: int, goal: int) -> bool:
        while row not in (goal, self.links[row]):
            row = self.links[row]
        return row == goal

    def _offset(self, start: Array, goal: Array) -> Array:
        """The shortest way from one position to another, on which angles wrap around."""
        offset = goal - start
        offset[..., self._angles] = centred(offset[..., self._angles])
        return offset
