"""Integrates Hamilton's equations for a batch whose rows have their own steps and lengths.

Leapfrog is reversible and keeps volume with any force that depends on the position alone. So the
inner steps need no logp, and may use a quick stand-in for the gradient.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from pymc_ssvn.core.interface import Array, Index, States, Target
from pymc_ssvn.core.linalg import squared_norms

DIVERGENT_ERROR = 1000  # of the energy, as in NUTS


class Metric(Protocol):
    """A square root R of the inverse mass matrix."""

    def unwhiten(self, rows: Array) -> Array:
        """R v for each row."""

    def whiten(self, rows: Array) -> Array:
        """R⁻¹ v for each row."""

    def whiten_gradient(self, rows: Array) -> Array:
        """Rᵀ g for each row."""

    def accelerate(self, rows: Array) -> Array:
        """R Rᵀ g for each row."""


@dataclass(frozen=True)
class Phase(States):
    """Points in phase space."""

    gradient: Array
    momentum: Array

    @property
    def energy(self) -> Array:
        return squared_norms(self.momentum) / 2 - self.logp


@dataclass(frozen=True)
class Legs(Phase):
    """Where some stretches of trajectories begin, and how each is to be followed."""

    mode: Index
    step_size: Array
    n_steps: Index

    @classmethod
    def of(cls, start: Phase, mode: Index | int, step_size: Array | float, n_steps: int) -> Self:
        zeros = np.zeros(len(start), dtype=np.intp)
        phase = start.position, start.logp, start.gradient, start.momentum
        return cls(*phase, zeros + mode, np.full(len(start), step_size), zeros + n_steps)


def leapfrog(
    target: Target,
    force: Callable[[Array], Array],
    metric_in: Callable[[Index], Metric],
    start: Legs,
    leeway: float = 0.0,
    on_move: Callable[[Index, Array], None] = lambda rows, move: None,
) -> Phase:
    """Return the ends. Logp is `-inf` after a divergence, and NaN after a wall.

    With step h and whitened force f, the energy is off by about h²|f|²/8. A row has diverged where
    that is vast, which is so in both directions alike. With `leeway` it may also be that many times
    its first value, which is not reversible. `on_move` is shown each move.
    """
    metric, step = metric_in(start.mode), start.step_size[:, None]
    pull = metric.whiten_gradient(start.gradient)
    size = np.where(np.isfinite(start.logp), squared_norms(pull), -start.logp)
    limit = 8 * DIVERGENT_ERROR / start.step_size**2 + leeway * squared_norms(pull)
    move = metric.unwhiten(step * (start.momentum + step / 2 * pull))  # the velocity times the step
    position, n_taken = start.position + move, 1
    on_move(np.arange(len(start)), move)

    # The rows that are still going move together, until one of them ends or fails.
    while len(rows := np.flatnonzero((start.n_steps > n_taken) & (size < limit))):
        accelerate, squared_step = metric_in(start.mode[rows]).accelerate, step[rows] ** 2
        here, own_move, own_limit = position[rows], move[rows], limit[rows]
        for _ in range(start.n_steps[rows].min() - n_taken):
            change = accelerate(own_force := force(here))
            own_size = np.vecdot(own_force, change)
            change *= squared_step
            own_move += change
            here, n_taken = here + own_move, n_taken + 1
            on_move(rows, own_move)
            if not (own_size < own_limit).all():
                break
        position[rows], move[rows], size[rows] = here, own_move, own_size

    position[~(size < limit)] = np.nan  # which costs no call
    logp, gradient = target.gradient(position)
    pull = metric.whiten_gradient(gradient)
    logp[logp == -np.inf] = np.nan
    logp[np.maximum(size, squared_norms(pull)) >= limit] = -np.inf
    momentum = metric.whiten(move) / step + step / 2 * pull
    momentum[~np.isfinite(logp)] = 0
    return Phase(position, logp, gradient, momentum)
