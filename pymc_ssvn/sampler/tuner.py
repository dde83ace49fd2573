"""Particles follow trajectories, and so tune the step size and the length of the chain's."""

import numpy as np

from pymc_ssvn.chain.hamiltonian import MOST_LEAPFROGS, Metric, State, Trajectories, trajectory
from pymc_ssvn.core.angles import wrapped
from pymc_ssvn.core.interface import Array, Target

ACCEPTANCE = 0.8  # as in NUTS
# The share of trajectories that end on their way back. A U-turn suits a slow location, such as a
# scale's. A spread mixes best at half that length, as the way out and the way back are alike to it.
TURNED, TURNED_FOR_SPREADS = 0.4, 0.03


class Tuner:
    def __init__(self, n_particles: int, dim: int) -> None:
        self.log_steps = np.full((n_particles, 1), -np.log(dim) / 4)
        self._stays = np.zeros((n_particles, 1))
        self.turned = TURNED
        self._length = np.pi  # a standard normal's U-turn

    def trajectories(self, metric: Metric, most_steps: float = MOST_LEAPFROGS) -> Trajectories:
        step = float(np.exp(np.median(self.log_steps)))
        return Trajectories(metric, step, min(self._length / step, most_steps))

    def follow(
        self,
        target: Target,
        here: tuple[Array, Array, Array],
        trajectories: Trajectories,
        gain: float | None,
        rng: np.random.Generator,
    ) -> tuple[Array, Array, Array]:
        """Move the positions, with their logp and gradients, by one Metropolis step.

        With no `gain` each particle has a step of its own, or one far out would never move.
        """
        start, metric = State(*here, rng.standard_normal(here[0].shape)), trajectories.metric
        # One that is stuck takes finer steps, as a chain would.
        finer = trajectories.step_size / 2 ** np.clip(self._stays - 1, 0, 10)
        steps = np.exp(self.log_steps) if gain is None else finer
        end, log_ratio = trajectory(target, start, metric, steps, trajectories.n_steps(rng))
        chance = np.exp(np.minimum(log_ratio, 0))
        if gain is None:
            self.log_steps += 2 * (chance[:, None] - ACCEPTANCE)
        else:
            usual = chance * (self._stays[:, 0] < 2)
            inside = end.logp > -np.inf  # a shorter step does not make a wall any softer
            self.log_steps += gain * (usual[inside].sum() / (inside.sum() or 1) - ACCEPTANCE)
            way = metric.standardise(end.position) - metric.standardise(start.position)
            turned = (way * end.momentum).sum(axis=1) < 0
            change = gain * np.mean(usual * (self.turned - turned))
            if change < 0 or self._length < (trajectories.most_steps + 1) * trajectories.step_size:
                self._length *= np.exp(change)  # one that was cut short says nothing of longer ones
        self.log_steps = np.minimum(self.log_steps, 0)
        rows = np.flatnonzero(rng.random(len(chance)) < chance)
        self._stays += 1
        self._stays[rows] = 0
        position, logp, gradient = (x.copy() for x in here)
        position[rows] = wrapped(target, end.position[rows])
        logp[rows], gradient[rows] = end.logp[rows], end.gradient[rows]
        return position, logp, gradient
