"""Watches one chain and its ensemble for signs that the draws cannot be trusted."""

from collections import deque

import numpy as np
from scipy.stats import rankdata

from pymc_ssvn.core.interface import Array, Index, Mask
from pymc_ssvn.core.troubles import Trouble, diverges_often, is_stuck
from pymc_ssvn.sampler.block import Block
from pymc_ssvn.sampler.findings import Findings

THIN_MASS = 0.03
LARGEST_EXPONENT = 300
DRAWS_BEFORE_COMPARING = 400
SLOW_LAG = 25
MISSED_VISITS, MISSED_MASS = 20, 0.1  # that one unvisited mode should have had, and of them all

Found = dict[Trouble, int | None]  # each with the axis along which it shows most


class Health:
    """`exponents` lists the axes in log units. A `conditional` target changes between draws."""

    def __init__(self, exponents: Index, conditional: bool) -> None:
        self._exponents, self._conditional = exponents, conditional
        self._recent: deque[Array] = deque(maxlen=1000)
        self._visited: set[int] = set()
        self._n_draws, self._thin_draws = 0, 0.0

    def review(self, block: Block, particles: Array, findings: Findings) -> Found:
        """Take in draws made after tuning, and return what is wrong by now."""
        first, self._n_draws = self._n_draws, self._n_draws + len(block.draws)
        self._thin_draws += block.ensemble.pool_thin_mass * len(block.draws)
        self._recent.extend(block.position)
        self._visited.update(block.modes.tolist())
        found = self._stuck(block, particles)
        if first == 0 or first // 100 < self._n_draws // 100:
            found |= self._improper(particles) | _unfinished(findings)
            if not self._conditional:
                found |= self._uncovered(block) | self._unvisited(particles, findings)
        return found

    @property
    def _thin_mass(self) -> float:
        return self._thin_draws / self._n_draws

    def _improper(self, particles: Array) -> Found:
        """Overflow puts a false wall around a variable in log units, and hides that it ran off."""
        reach = np.abs(particles[:, self._exponents]).max(axis=0)
        if not (reach > LARGEST_EXPONENT).any():
            return {}
        return {Trouble.IMPROPER: self._exponents[reach.argmax()]}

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
        if diverges or memory.max() > 0.5:
            return {Trouble.POORLY_COVERED: int(memory.argmax())}
        return {}

    def _unvisited(self, particles: Array, findings: Findings) -> Found:
        """A weighty mode without a draw, or particles far from all draws where jumps are poor."""
        if len(self._recent) < DRAWS_BEFORE_COMPARING:
            return {}
        draws = np.array(self._recent)
        missed = findings.products.weights.copy()
        missed[[mode for mode in self._visited if mode < len(missed)]] = 0
        if missed.max() * self._n_draws > MISSED_VISITS or missed.sum() > MISSED_MASS:
            return {
                Trouble.UNVISITED: _furthest_axis(findings.products.centre[missed.argmax()], draws)
            }
        beyond = particles[_lie_beyond(particles, draws)]
        if self._thin_mass > THIN_MASS and len(beyond) >= max(0.09 * len(particles), 2):
            return {Trouble.UNVISITED: _furthest_axis(beyond[0], draws)}
        return {}


def _unfinished(findings: Findings) -> Found:
    if not findings.modes.exhausted:
        return {}
    peaks = findings.modes.peaks
    spread = peaks.position.var(axis=0) * np.abs(np.diagonal(peaks.curvature[0]))
    return {Trouble.SEARCH_UNFINISHED: int(spread.argmax())}


def _autocorrelation(draws: Array, lag: int) -> Array:
    centred = draws - draws.mean(axis=0)
    return (centred[lag:] * centred[:-lag]).mean(axis=0) / centred.var(axis=0)


def _furthest_axis(position: Array, cloud: Array) -> int:
    return int((np.abs(position - cloud.mean(axis=0)) / (cloud.std(axis=0) + 1e-300)).argmax())


def _lie_beyond(points: Array, draws: Array) -> Mask:
    """Which points are much further from the draws' centre than any draw is."""
    centre, unit = draws.mean(axis=0), draws.std(axis=0)
    ours, theirs = (np.linalg.norm((x - centre) / unit, axis=1) for x in (draws, points))
    return theirs > 1.25 * ours.max()
