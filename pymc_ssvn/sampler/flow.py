"""The paper's own sampler: each draw is one sSVN update, and the chain is one fixed particle."""

from collections.abc import Iterator

import numpy as np

from pymc_ssvn.core.interface import Array, Points
from pymc_ssvn.core.troubles import NO_TROUBLE
from pymc_ssvn.sampler.adaptation import Stage, check_spread
from pymc_ssvn.sampler.block import Block, EnsembleStats
from pymc_ssvn.sampler.problem import Problem
from pymc_ssvn.search.start import near_modes
from pymc_ssvn.stein.dynamics import Dynamics
from pymc_ssvn.stein.whitened import Whitened, safe_iteration

WARM_UP = 100  # updates, whatever `tune` is; the paper's ensembles settle in about so many


class FlowSampler:
    """Each chain has an ensemble of its own, so that R-hat can compare them."""

    settled, troubles = True, NO_TROUBLE
    _points: Points

    def __init__(
        self, problem: Problem, n_particles: int, dynamics: Dynamics, rng: np.random.Generator
    ) -> None:
        self._problem, self._dynamics, self._rng = problem, dynamics, rng
        self._stay, self._started = 0, False
        self._warm_up = self._warm(n_particles)

    def advance(self, tuning: bool) -> Block:
        for block in self._warm_up:
            if tuning:
                return block
        return self._update(progress=1)

    def resume_from(self, position: Array) -> float:
        """Carry on after another step changed these variables or the target. Returns logp."""
        if not self._started:
            return np.nan
        points = self._problem.target.expand(np.vstack([position, self._points.position[1:]]))
        self._points = points[np.where(points.finite, np.arange(len(points)), 0)]
        return points.logp[0]

    def surroundings(self) -> tuple[Array, None]:
        return self._points.position, None

    def _warm(self, n_particles: int) -> Iterator[Block]:
        problem, target = self._problem, self._problem.target
        problem.announce(Stage.SEARCHING, None)
        starts, _ = problem.starts(target, None, n_particles)
        points = target.expand(near_modes(target, target.expand(starts), self._rng))
        rows = np.resize(np.flatnonzero(points.finite), n_particles)
        self._points, self._started = points[self._rng.permutation(rows)], True
        problem.on_found(self._points.position)
        problem.announce(Stage.TUNING, None)
        for update in range(1, WARM_UP + 1):
            self._frame = Whitened.by(target, self._points)
            yield self._update(update / WARM_UP)
        problem.announce(Stage.SAMPLING, None)

    def _update(self, progress: float) -> Block:
        before = self._points.position[0]
        points = safe_iteration(self._dynamics, self._frame, self._points, progress, self._rng)
        check_spread(points.position)
        self._points, moved = points, not np.array_equal(points.position[0], before)
        self._stay = 0 if moved else self._stay + 1
        stats = EnsembleStats(float(np.median(points.logp)), pool_thin_mass=0.0)
        block = Block.showing(points.position[0], points.logp[0], stats)
        block.draws.draws_since_move[:] = self._stay
        return block
