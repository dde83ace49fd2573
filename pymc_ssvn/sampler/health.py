"""Watches one chain and its ensemble for signs that the draws cannot be trusted."""

from collections import deque
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.stats import rankdata

from pymc_ssvn.core.interface import Array, Index, Mask
from pymc_ssvn.core.linalg import TINY
from pymc_ssvn.core.troubles import USUAL_DRAWS, Trouble, diverges_often, is_stuck
from pymc_ssvn.sampler.adaptation import RunawayError
from pymc_ssvn.sampler.block import Block
from pymc_ssvn.search.findings import Findings

THIN_MASS = 0.03  # from which a missed part would show in the usual 95% interval
LARGEST_EXPONENT = 300  # its square overflows soon after
NEARLY_LOST, THINNING = 0.05, 5  # of logp to rounding, which is checked at every so many draws
DRAWS_BEFORE_COMPARING = 400  # fewer say too little about where the chain goes
REVIEW_INTERVAL = 100  # draws
SLOW_LAG = 25  # draws: a chain that half remembers its place after so many has too few effective
MARGIN = 1.25  # beyond the furthest draw
MISSED_VISITS, MISSED_MASS = 20, 0.1  # that one unvisited mode should have had, and of them all

Found = dict[Trouble, int]  # each with the axis along which it shows most


class Health:
    """`exponents` lists the axes in log units. A `conditional` target changes between draws.

    `rounding` tells how much of logp is lost to it at each position.
    """

    def __init__(
        self, exponents: Index, conditional: bool, rounding: Callable[[Array], Array]
    ) -> None:
        self._exponents, self._conditional = exponents, conditional
        self._recent: deque[Array] = deque(maxlen=USUAL_DRAWS)
        self._visited: set[int] = set()
        self._rounding, self._n_rounded = rounding, 0
        self._n_draws, self._thin_draws = 0, 0.0

    def review(
        self, block: Block, particles: Array, axes: Index, findings: Findings | None
    ) -> Found:
        """Take in draws made after tuning, and return what is wrong by now.

        The particles and the findings have the coordinates `axes`.
        """
        rounded = self._rounded(block.position)
        block = replace(block, position=block.position[:, axes])
        first, self._n_draws = self._n_draws, self._n_draws + len(block.draws)
        self._thin_draws += block.ensemble.pool_thin_mass * len(block.draws)
        self._recent.extend(block.position)
        self._visited.update(block.modes.tolist())
        found = self._stuck(block, particles)
        if first == 0 or first // REVIEW_INTERVAL < self._n_draws // REVIEW_INTERVAL:
            found |= _improper(particles * np.isin(axes, self._exponents))
            if findings is not None and findings.unfinished_axis is not None:
                found[Trouble.SEARCH_UNFINISHED] = findings.unfinished_axis
            if not self._conditional:
                found |= self._uncovered(block) | self._unvisited(particles, findings)
        return {trouble: int(axes[axis]) for trouble, axis in found.items()} | rounded

    def _rounded(self, position: Array) -> Found:
        """Points whose logp is lost to rounding are ruled out, which could hide a runaway."""
        position = position[-self._n_draws % THINNING :: THINNING]
        if not len(position) or not len(near := position[self._rounding(position) > NEARLY_LOST]):
            return {}
        reach = np.abs(near).mean(axis=0)
        is_exponent = np.isin(np.arange(len(reach)), self._exponents)
        axis = int(np.where(is_exponent, reach, np.log1p(reach)).argmax())
        if 2 * len(near) > max(len(position), THINNING):
            raise RunawayError(axis)
        self._n_rounded += THINNING * len(near)
        is_common = self._n_rounded > THIN_MASS * max(self._n_draws, USUAL_DRAWS)
        return {Trouble.IMPROPER: axis} if is_common else {}

    @property
    def _thin_mass(self) -> float:
        return self._thin_draws / self._n_draws

    def _stuck(self, block: Block, particles: Array) -> Found:
        stays = [draw.draws_since_move for draw in block.draws]
        if not is_stuck(max(stays), self._n_draws):
            return {}
        return {Trouble.STUCK: _furthest_axis(block.position[np.argmax(stays)], particles)}

    def _uncovered(self, block: Block) -> Found:
        """A thin pool is harmless as long as local steps carry the chain through it."""
        if self._thin_mass < THIN_MASS:
            return {}
        diverges = diverges_often(block.draws[-1].n_divergent, self._n_draws)
        if not diverges and len(self._recent) < DRAWS_BEFORE_COMPARING:
            return {}
        lag = min(SLOW_LAG, len(self._recent) // 2)
        memory = np.nan_to_num(_autocorrelation(rankdata(self._recent, axis=0), lag), nan=1)
        if diverges or 2 * memory.max() > 1:
            return {Trouble.POORLY_COVERED: int(memory.argmax())}
        return {}

    def _unvisited(self, particles: Array, findings: Findings | None) -> Found:
        """A weighty mode without a draw, or particles far from all draws where jumps are poor."""
        if len(self._recent) < DRAWS_BEFORE_COMPARING:
            return {}
        draws = np.array(self._recent)
        if findings is not None:
            missed = findings.weights.copy()
            missed[list(self._visited)] = 0
            if missed.max() * self._n_draws > MISSED_VISITS or missed.sum() > MISSED_MASS:
                centre = findings.centres[missed.argmax()]
                return {Trouble.UNVISITED: _furthest_axis(centre, draws)}
        beyond = particles[_lie_beyond(particles, draws)]
        if self._thin_mass > THIN_MASS and len(beyond) >= MISSED_MASS * len(particles):
            return {Trouble.UNVISITED: _furthest_axis(beyond[0], draws)}
        return {}


def _improper(exponents: Array) -> Found:
    """Overflow puts a false wall around a variable in log units, and hides that it ran off."""
    reach = np.abs(exponents).max(axis=0)
    return {Trouble.IMPROPER: int(reach.argmax())} if reach.max() > LARGEST_EXPONENT else {}


def _autocorrelation(draws: Array, lag: int) -> Array:
    centred = draws - draws.mean(axis=0)
    return (centred[lag:] * centred[:-lag]).mean(axis=0) / centred.var(axis=0)


def _furthest_axis(position: Array, cloud: Array) -> int:
    return int((np.abs(position - cloud.mean(axis=0)) / (cloud.std(axis=0) + TINY)).argmax())


def _lie_beyond(points: Array, draws: Array) -> Mask:
    """Which points are much further from the draws' centre than any draw is."""
    centre, unit = draws.mean(axis=0), draws.std(axis=0)
    ours, theirs = (np.linalg.norm((x - centre) / unit, axis=1) for x in (draws, points))
    return theirs > MARGIN * ours.max()
