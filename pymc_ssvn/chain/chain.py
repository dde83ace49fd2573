"""The one kind of chain: a batch of walkers, and a list of moves that makes a draw for each."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_ssvn.chain.metropolis import Move
from pymc_ssvn.chain.walkers import Walkers
from pymc_ssvn.core.angles import wrapped
from pymc_ssvn.core.interface import Array, Index, States, Target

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

    def part(self, draws: slice, walkers: slice = slice(None)) -> "Draws":
        return Draws(*(column[draws, walkers] for column in self))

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
        self.walkers.moved[0] = False

    def run(self, n_draws: int, plan: Plan) -> Draws:
        *_, draws = self.unfold(n_draws, plan, n_draws)
        return draws

    def unfold(self, n_draws: int, plan: Plan, n_at_once: int) -> Iterator[Draws]:
        """Yield the draws that every walker has made, each time that there are `n_at_once` more.

        A walker that is still busy with a move falls behind, and does not hold up the others.
        """
        walkers, n_rounds = self.walkers, plan.n_rounds
        draws = Draws.blank(n_draws, walkers.position, walkers.logp)
        moves = [move(walkers, n_at_once, self._rng) for move in plan.moves]
        rounds, n_turns, slowest = np.zeros(len(walkers), dtype=int), 0, 0
        walkers.is_ready[:] = walkers.is_ending[:] = True
        for goal in (*range(n_at_once, n_draws, n_at_once), n_draws):
            while slowest < goal * n_rounds:
                if n_rounds > 1:
                    walkers.is_ending = (rounds + 1) % n_rounds == 0
                for move in moves:
                    next(move)
                rounds += walkers.is_ready
                n_turns, slowest = n_turns + 1, int(rounds.min())
                if slowest < n_turns:
                    rows = np.flatnonzero(walkers.is_ready & walkers.is_ending)
                    self._record(draws, rounds[rows] // n_rounds - 1, rows, plan)
                    walkers.is_ready &= rounds < n_draws * n_rounds
                elif n_turns % n_rounds == 0:  # none has fallen behind, which is quicker
                    self._record(draws, n_turns // n_rounds - 1, slice(None), plan)
            yield draws.part(slice(goal))

    def _record(self, draws: Draws, t: Index | int, rows: Index | slice, plan: Plan) -> None:
        """End the present draw of these walkers."""
        walkers = self.walkers
        self.stays[rows] = stays = (self.stays[rows] + 1) * ~walkers.moved[rows]
        values = (
            walkers.position[rows],
            walkers.logp[rows],
            walkers.jumps.value,
            walkers.steps.value,
            stays,
            walkers.diverged[rows],
            walkers.log_weight[rows] - plan.log_evidence,
            *walkers.evidence_terms[:, rows],
            walkers.acceptance[rows],
            *walkers.trajectories[:, rows],
        )
        for column, value in zip(draws, values, strict=True):
            column[t, rows] = value
        walkers.moved[rows] = walkers.diverged[rows] = False
        walkers.acceptance[rows] = walkers.trajectories[:, rows] = np.nan
