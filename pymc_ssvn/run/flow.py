"""The paper's own sampler: each draw is one sSVN update, and the chain is one fixed particle."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pymc_ssvn.chain.block import Block, Source
from pymc_ssvn.core.interface import Array
from pymc_ssvn.core.linalg import positive_definite
from pymc_ssvn.core.problem import Problem, Stage, TuningStats, check_spread
from pymc_ssvn.modes.starts import near_modes
from pymc_ssvn.run.request import Request
from pymc_ssvn.stein.update import SteinUpdate, Whitened, robust_mean

WARM_UP = 100  # updates, whatever `tune` is; the paper's ensembles settle in about so many
LEAST_CURVATURE = 0.3  # of the mean; bounds Newton's step on a straight slope


class Flow(Source):
    """Makes approximate draws. Each chain has its own particles, so that R-hat can compare them."""

    def __init__(self, problem: Problem, request: Request, rng: np.random.Generator) -> None:
        assert isinstance(problem.settings.update, SteinUpdate)
        self._problem, self._update, self._rng = problem, problem.settings.update, rng
        self._stay, self._n_made, self._n_draws = 0, 0, request.n_draws
        target, n = problem.target, problem.settings.n_particles
        problem.progress.announce(Stage.SEARCHING)
        points = target.expand(near_modes(target, target.expand(problem.starts(n)[0]), rng))
        self._points = points[rng.permutation(np.resize(np.flatnonzero(points.finite), n))]
        problem.on_found(self._points.position)
        self._warm_up = self._warm()

    def advance(self, tuning: bool) -> Block:
        for block in self._warm_up:
            if tuning:
                return block
        self._n_made += not tuning
        self._problem.progress.advance(self._n_made, self._n_draws)
        return self._step(progress=1)

    def resumed_at(self, position: Array) -> Source:
        points = self._problem.target.expand(np.vstack([position, self._points.position[1:]]))
        self._points = points[np.where(points.finite, np.arange(len(points)), 0)]
        return self

    def _warm(self) -> Iterator[Block]:
        problem, target = self._problem, self._problem.target
        problem.progress.announce(Stage.TUNING)
        for update in range(1, WARM_UP + 1):
            # Curvature and squared gradient have one mean, and only the second sees a kink.
            squares = self._points.gradient[:, :, None] * self._points.gradient[:, None, :]
            metric = robust_mean(positive_definite((self._points.curvature + squares) / 2))
            self._whitened = Whitened(target, metric, LEAST_CURVATURE)
            yield self._step(update / WARM_UP)
        problem.progress.announce(Stage.SAMPLING)

    def _step(self, progress: float) -> Block:
        """Update the particles. One stays put if the model has no derivatives where it would go."""
        target, before = self._problem.target, self._points
        moved = target.expand(
            self._update(target, before, self._rng, self._whitened, progress).position
        )
        self._points = points = before.with_rows(moved.finite, moved[moved.finite])
        check_spread(points.position.std(axis=0))
        self._stay = self._stay + 1 if np.array_equal(points.position[0], before.position[0]) else 0
        block = Block.showing(
            points, TuningStats(float(np.median(points.logp)), pool_thin_mass=0.0)
        )
        block.draws.draws_since_move[:] = self._stay
        return replace(block, ensemble=points)
