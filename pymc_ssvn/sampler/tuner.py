"""Particles follow trajectories, and so tune the step size and the length of the chain's."""

from typing import Protocol

import numpy as np

from pymc_ssvn.chain import hamiltonian
from pymc_ssvn.chain.hamiltonian import MOST_LEAPFROGS, TOLERATED_ERROR, State, Trajectories
from pymc_ssvn.core.angles import wrapped
from pymc_ssvn.core.interface import Array, Target

ACCEPTANCE = 0.8  # as in NUTS
# The share of trajectories that end on their way back. A U-turn suits a slow location, such as a
# scale's. A spread mixes best at half that length, as the way out and the way back are alike to it.
TURNED, TURNED_FOR_SPREADS = 0.4, 0.03
FAILURE_FADING = 0.97  # of the share of failures, at each trajectory

Here = tuple[Array, Array, Array]  # positions, with their logp and gradients


class Metric(hamiltonian.Metric, Protocol):
    def standardise(self, position: Array) -> Array:
        """R⁻¹ z for each row, less a constant."""


class Tuner:
    def __init__(self, n_particles: int, dim: int) -> None:
        self.log_steps = np.full((n_particles, 1), -np.log(dim) / 4)
        self._stays = np.zeros((n_particles, 1))
        self.turned, self.n_steps = TURNED, 0
        self.failing = 0.0  # the share of trajectories that a chain would try again, more finely
        self._length = np.pi  # a standard normal's U-turn

    def trajectories(self, metric: Metric, most_steps: float = MOST_LEAPFROGS) -> Trajectories:
        step = float(np.exp(np.median(self.log_steps)))
        return Trajectories(metric, step, min(self._length / step, most_steps))

    def follow(
        self,
        target: Target,
        here: Here,
        metric: Metric,
        most_steps: float,
        gain: float | None,
        rng: np.random.Generator,
    ) -> Here:
        """Move the positions by one Metropolis step.

        With no `gain` each particle has a step of its own, or one far out would never move.
        """
        start = State(*here, rng.standard_normal(here[0].shape))
        plain = self.trajectories(metric, most_steps)
        stays, n_steps = self._stays[: len(start)], plain.n_steps(rng)
        # One that is stuck takes finer steps, as a chain would.
        finer = plain.step_size / 2 ** np.clip(stays - 1, 0, 10)
        steps = np.exp(self.log_steps) if gain is None else finer
        end, error = hamiltonian.leapfrog(target, start, metric, steps, n_steps)
        chance = np.nan_to_num(np.exp(-np.maximum(error, 0)))
        self.n_steps += n_steps
        if gain is None:
            self.log_steps += 2 * (chance[:, None] - ACCEPTANCE)
        else:
            usual = chance * (stays[:, 0] < 2)
            inside = ~np.isnan(error)  # a shorter step does not make a wall any softer
            self.log_steps += gain * (usual[inside].sum() / (inside.sum() or 1) - ACCEPTANCE)
            way = metric.standardise(end.position) - metric.standardise(start.position)
            turned = (way * end.momentum).sum(axis=1) < 0
            change = gain * np.mean(usual * (self.turned - turned))
            if change < 0 or self._length < (plain.most_steps + 1) * plain.step_size:
                self._length *= np.exp(change)  # one that was cut short says nothing of longer ones
            failing = np.mean(np.abs(error) > TOLERATED_ERROR)
            self.failing = FAILURE_FADING * self.failing + (1 - FAILURE_FADING) * failing
        self.log_steps = np.minimum(self.log_steps, 0)
        rows = np.flatnonzero(rng.random(len(chance)) < chance)
        stays += 1
        stays[rows] = 0
        position, logp, gradient = (x.copy() for x in here)
        position[rows] = wrapped(target, end.position[rows])
        logp[rows], gradient[rows] = end.logp[rows], end.gradient[rows]
        return position, logp, gradient
