"""The Markov chain whose states are the draws."""

import math
from typing import NamedTuple

import numpy as np

from pymc_ssvn.chain.hamiltonian import trajectory
from pymc_ssvn.chain.newton import newton_step
from pymc_ssvn.chain.plan import Plan
from pymc_ssvn.core.interface import Array, Target

DIVERGENT_LOG_RATIO = -1000
HARMFUL_STAY = 3  # draws; a divergence is harmless if another move soon gets away


class Draw(NamedTuple):
    """The statistics of one draw, under their names in `sample_stats`."""

    lp: float
    jump_acceptance: float
    local_acceptance: float
    draws_since_move: int
    diverging: bool
    n_divergent: int
    log_excess: float
    log_mean_weight: float


class Chain:
    """Each draw is several jumps and perhaps a local step, each with its own Metropolis test."""

    def __init__(self, target: Target, position: Array, logp: float, rng: np.random.Generator):
        self._target, self._rng = target, rng
        self.position, self.logp = position, logp
        self._jumps = self._jumps_accepted = self._steps = self._steps_accepted = 0
        self._draws_since_move = self._n_divergent = 0
        self._diverged = False  # during this draw

    def forget_troubles(self) -> None:
        self._draws_since_move = self._n_divergent = 0

    def move_to(self, position: Array) -> None:
        self.position, self.logp = position, self._target.logp(position[None]).item()

    def run(self, n_draws: int, plan: Plan) -> tuple[Array, list[Draw]]:
        """Jumps do not depend on the chain's state, so all are evaluated ahead, in one batch."""
        n_jumps, rng = plan.n_jumps, self._rng
        offers = plan.proposal.draw(n_draws * n_jumps, rng)
        logp = self._target.logp(offers)
        log_density = plan.proposal.log_density(np.concatenate([offers, self.position[None]]))
        log_weights = np.nan_to_num(logp - log_density[:-1], nan=-np.inf, neginf=-np.inf)
        mean_weights = np.logaddexp.reduce(log_weights.reshape(n_draws, -1), 1) - np.log(n_jumps)
        # An offer is taken when its bar is above the chain's log weight.
        bars = (log_weights + rng.standard_exponential(len(offers))).tolist()
        weights = log_weights.tolist()
        log_uniforms = -rng.standard_exponential((n_draws, plan.n_local))
        lowest = log_uniforms.min(axis=1, initial=0).tolist()
        weight = float(self.logp - log_density[-1])

        positions, draws = np.empty((n_draws, len(self.position))), []
        for t, mean_weight in enumerate(mean_weights.tolist()):
            taken = -1
            for offer in range(t * n_jumps, (t + 1) * n_jumps):
                if bars[offer] > weight:
                    taken, weight = offer, weights[offer]
                    self._jumps_accepted += 1
            self._jumps += n_jumps
            self._draws_since_move += 1
            if taken >= 0:
                self.position, self.logp, self._draws_since_move = offers[taken], logp[taken], 0
            self._diverged = False
            if lowest[t] < plan.log_local_rate(weight):
                for log_uniform in log_uniforms[t].tolist():
                    if log_uniform < plan.log_local_rate(weight):
                        weight = self._step_locally(weight, plan)
                self._diverged &= self._draws_since_move >= HARMFUL_STAY
                self._n_divergent += self._diverged
            positions[t] = self.position
            draws.append(
                Draw(
                    self.logp,
                    self._jumps_accepted / self._jumps,
                    self._steps_accepted / (self._steps or 1),
                    self._draws_since_move,
                    self._diverged,
                    self._n_divergent,
                    weight - plan.log_evidence,
                    mean_weight,
                )
            )
        return positions, draws

    def _step_locally(self, weight: float, plan: Plan) -> float:
        """Return the log weight of the state that the chain is then in."""
        here, rng = self.position[None], self._rng
        if rng.random() < plan.newton_share:
            candidate = newton_step(self._target, here, plan.shape, rng, plan.curvature_kind)
        else:
            candidate = trajectory(self._target, here, plan.shape, plan.step_size, rng)
            if weight - plan.log_evidence > math.log(2 * plan.n_jumps):  # beyond help from jumps
                self._diverged |= -np.inf < candidate.log_ratio.item() < DIVERGENT_LOG_RATIO
        self._steps += 1
        # The chance of trying this step depends on the state, so it is part of the test.
        bar = -rng.standard_exponential() + plan.log_local_rate(weight) - candidate.log_ratio.item()
        if bar >= 0:
            return weight
        new_weight = (candidate.logp - plan.proposal.log_density(candidate.position)).item()
        if not plan.log_local_rate(new_weight) > bar:
            return weight
        self.position, self.logp = candidate.position[0], candidate.logp.item()
        self._steps_accepted += 1
        self._draws_since_move = 0
        return new_weight
