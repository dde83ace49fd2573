"""A few particles follow trajectories, and so tune the metric, the step and the length."""

import math

import numpy as np

from pymc_ssvn.chain.hamiltonian import (
    TARGET_ACCEPTANCE,
    Trajectories,
    acceptance,
    step_size_change,
    trajectory,
)
from pymc_ssvn.chain.trajectories import TrajectoryChain, TrajectoryPlan
from pymc_ssvn.core.angles import wrapped
from pymc_ssvn.core.interface import Array, Target
from pymc_ssvn.core.linalg import ROUNDING
from pymc_ssvn.proposal.low_rank import LowRankGaussian
from pymc_ssvn.sampler.adaptation import EnsembleStats, RunawayError
from pymc_ssvn.sampler.findings import Findings
from pymc_ssvn.sampler.pool_adaptation import MOST_SPREAD

N_PARTICLES = 8
CYCLE = 8  # trajectories for each particle, between fits of the metric
BURN_IN, FEWEST_CYCLES, MOST_REMEMBERED = 4, 12, 16  # cycles
LARGEST_DISAGREEMENT = 0.6  # the share of a coordinate's variance that lies between particles
WANTED_EFFICIENCY = 0.75  # effective draws for each draw, in the slowest coordinate
STRAGGLING = 10  # in logp, for each dimension
MOST_GRADIENTS = 512  # for a draw, about


class TrajectoryAdaptation:
    """`stats` are those of the search and of any pool that was tried first."""

    def __init__(
        self, target: Target, position: Array, stats: EnsembleStats, findings: Findings | None
    ) -> None:
        self.target, self.findings, self._stats = target, findings, stats
        self.axes, self.particles = np.arange(position.shape[1]), position
        self._logp, gradient = target.gradient(position)
        self._metric = LowRankGaussian.fit(position, gradient, low_rank=False)
        self._log_steps = np.full((len(position), 1), -np.log(position.shape[1]) / 2)
        self._visited: list[tuple[Array, Array]] = []
        self._n_cycles, self._reach, self._log_evidence = 0, 1.0, 0.0

    def cycle(self, rng: np.random.Generator) -> None:
        burning_in = self._n_cycles < BURN_IN
        for _ in range(CYCLE):
            steps, n_steps = np.exp(self._log_steps), self._trajectories().n_steps(rng)
            found = trajectory(self.target, self.particles, self._metric, steps, n_steps, rng)
            chance = acceptance(found)
            if burning_in:  # each has a step of its own, or one far out would never move
                self._log_steps += 2 * (chance[:, None] - TARGET_ACCEPTANCE)
            else:
                self._log_steps += step_size_change(found) * BURN_IN / self._n_cycles
            self._log_steps = np.minimum(self._log_steps, 0)
            accepted = rng.random(len(chance)) < chance
            ends = wrapped(self.target, found.position)
            self.particles = np.where(accepted[:, None], ends, self.particles)
            self._logp, gradient = self.target.gradient(self.particles)
            self._visited.append((self.particles, gradient))
        self._n_cycles += 1
        self._visited = self._visited[-CYCLE * min((self._n_cycles + 1) // 2, MOST_REMEMBERED) :]
        if burning_in:
            self._replace_stragglers(rng)
        if self._n_cycles == BURN_IN:
            self._log_steps[:] = np.median(self._log_steps)
        self._fit_metric()

    def _replace_stragglers(self, rng: np.random.Generator) -> None:
        """Far below the others, in logp, is further than a funnel's width could explain."""
        best_half = np.argsort(-self._logp)[: len(self._logp) // 2]
        lost = self._logp < self._logp[best_half[-1]] - STRAGGLING * len(self.axes)
        rows = np.where(lost, rng.choice(best_half, len(lost)), np.arange(len(lost)))
        self.particles, self._logp = self.particles[rows], self._logp[rows]
        self._log_steps = self._log_steps[rows]
        self._visited = [(position[rows], gradient[rows]) for position, gradient in self._visited]

    def _fit_metric(self) -> None:
        position, gradient = map(np.concatenate, zip(*self._visited, strict=True))
        if not (spread := position.std(axis=0)).max() < MOST_SPREAD:
            raise RunawayError(int(spread.argmax()))
        self._metric = LowRankGaussian.fit(position, gradient, self._n_cycles >= BURN_IN)
        if self._n_cycles >= BURN_IN:
            self._reach = max(float(self._metric.standardise(position).std(axis=0).max()), 1.0)
        self._log_evidence = float(np.median(self._logp - self._metric.log_density(self.particles)))

    def _trajectories(self) -> Trajectories:
        return Trajectories(self._metric, float(np.exp(np.median(self._log_steps))), self._reach)

    @property
    def _ranks(self) -> Array:
        """With axes for the trajectory, the particle and the coordinate, at unit variance."""
        paths = np.array([position for position, _ in self._visited])
        ranks = paths.reshape(-1, paths.shape[2]).argsort(axis=0).argsort(axis=0)
        return ((ranks - ranks.mean()) / ranks.std()).reshape(paths.shape)

    @property
    def has_been_tried(self) -> bool:
        return self._n_cycles >= FEWEST_CYCLES

    @property
    def is_ready(self) -> bool:
        disagreement = self._ranks.mean(axis=0).var(axis=0).max()
        return self.has_been_tried and bool(disagreement < LARGEST_DISAGREEMENT)

    @property
    def stats(self) -> EnsembleStats:
        return self._stats._replace(ensemble_lp=float(np.median(self._logp)))

    def typical_point(self) -> tuple[Array, float]:
        return self.particles[0], self._logp[0]

    def refresh(self, fallback: Array) -> None:
        lost = self.target.logp(self.particles) == -np.inf
        self.particles = np.where(lost[:, None], fallback, self.particles)

    @property
    def _autocorrelation_time(self) -> float:
        """In trajectories, of the slowest coordinate or its spread, by its mean squared jump."""
        ranks = self._ranks
        features = np.dstack([ranks, np.abs(ranks)])
        jump = (np.diff(features, axis=0) ** 2).mean(axis=(0, 1)) / features.var(axis=(0, 1))
        return float(4 / (jump.min() + ROUNDING) - 1)

    @property
    def cost(self) -> float:
        """The gradients for an effective draw, roughly."""
        return self._autocorrelation_time * self._trajectories().typical_steps

    def plan(self) -> TrajectoryPlan:
        trajectories, wanted = self._trajectories(), WANTED_EFFICIENCY * self._autocorrelation_time
        n = min(math.ceil(wanted), int(MOST_GRADIENTS / max(trajectories.typical_steps, 1)))
        return TrajectoryPlan(trajectories, n, self._metric, self._log_evidence)

    def new_chain(self, rng: np.random.Generator) -> TrajectoryChain:
        row = rng.integers(len(self.particles))
        return TrajectoryChain(self.target, self.particles[row], self._logp[row], rng)
