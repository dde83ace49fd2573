"""The one kind of chain: a batch of walkers, and a list of moves that makes a draw for each."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_ssvn.chain.metropolis import Move
from pymc_ssvn.chain.walkers import Walkers
from pymc_ssvn.core.angles import wrapped
from pymc_ssvn.core.interface import Array, States, Target

SHORTEST_PATH = 60  # draws of one walker, which is then some twenty autocorrelation times
BURN_IN = 8  # draws, or three such times


@dataclass(frozen=True)
class Plan:
    """All that a chain is told. After tuning, nothing in it depends on the chain."""

    moves: tuple[Move, ...]
    log_evidence: float = 0.0  # roughly
    most_walkers: int = 1
    burn_in: int = 0  # draws, in which a walker forgets the particle that it starts at
    n_rounds: int = 1  # of all the moves, in a draw
    n_gradients: float = 1.0  # in a round of moves, roughly


class Draws(NamedTuple):
    """A chain's draws, with axes for the draw and the walker.

    All but `position` have their names in `sample_stats`.
    """

    position: Array
    lp: Array
    jump_acceptance: Array
    local_acceptance: Array
    draws_since_move: np.ndarray
    diverging: np.ndarray
    log_excess: Array
    log_mean_weight: Array
    log_bridge_weight: Array
    acceptance_rate: Array
    energy: Array
    n_steps: Array
    step_size: Array

    @property
    def states(self) -> States:
        return States(self.position, self.lp)

    @property
    def last(self) -> States:
        return States(self.position[-1], self.lp[-1])

    @classmethod
    def blank(cls, n_draws: int, position: Array, logp: Array) -> "Draws":
        """Make draws as if the walkers stayed there, with nothing tried."""
        shape = n_draws, len(logp)
        (jumps, steps), unknown = np.zeros((2, *shape)), np.full((7, *shape), np.nan)
        stays, diverging = np.zeros(shape, dtype=int), np.zeros(shape, dtype=bool)
        states = position[None].repeat(n_draws, 0), logp[None].repeat(n_draws, 0)
        return cls(*states, jumps, steps, stays, diverging, *unknown)


class Chain:
    """Runs plans on a batch of walkers."""

    def __init__(self, target: Target, states: States, rng: np.random.Generator) -> None:
        self.walkers, self._rng = Walkers(target, states), rng
        self.stays = np.zeros(len(states), dtype=int)

    def move_to(self, position: Array) -> None:
        """Go on with one walker, where another step method has left it."""
        before, target = self.walkers, self.walkers.target
        position, gradient = wrapped(target, position[None]), None
        if target.has_gradient:  # a local step follows, and needs the gradient
            logp, gradient = target.gradient(position)
        else:
            logp = target.logp(position)
        if len(before) > 1:
            self.walkers, self.stays = Walkers(target, States(position, logp)), self.stays[:1]
        self.walkers.move(0, position[0], logp[0], gradient=gradient)

    def run(self, n_draws: int, plan: Plan) -> Draws:
        walkers = self.walkers
        draws = Draws.blank(n_draws, walkers.position, walkers.logp)
        parts = [move(walkers, n_draws * plan.n_rounds, self._rng) for move in plan.moves]
        for t in range(n_draws):
            walkers.moved[:] = walkers.diverged[:] = False
            walkers.acceptance[:] = walkers.trajectories[:] = np.nan
            for part in parts * plan.n_rounds:
                next(part)
            self.stays = draws.draws_since_move[t] = (self.stays + 1) * ~walkers.moved
            draws.position[t], draws.lp[t] = walkers.position, walkers.logp
            draws.jump_acceptance[t] = walkers.jumps.value
            draws.local_acceptance[t] = walkers.steps.value
            draws.diverging[t], draws.log_excess[t] = walkers.diverged, walkers.log_weight
            draws.log_mean_weight[t], draws.log_bridge_weight[t] = walkers.evidence_terms
            draws.acceptance_rate[t] = walkers.acceptance
            draws.energy[t], draws.n_steps[t], draws.step_size[t] = walkers.trajectories
        draws.log_excess[...] -= plan.log_evidence
        return draws
