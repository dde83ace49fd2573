"""A chain of jumps (independence Metropolis-Hastings), with local steps where those fail."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pymc_ssvn.chain.base import Chain, log_means, log_weights
from pymc_ssvn.chain.hamiltonian import Trajectories, refined_trajectory
from pymc_ssvn.chain.newton import newton_step
from pymc_ssvn.chain.tally import HARMFUL_STAY, Draw
from pymc_ssvn.core.angles import wrapped
from pymc_ssvn.core.interface import Array
from pymc_ssvn.proposal.gaussian import Shape
from pymc_ssvn.proposal.mixture import Distribution

STEEPNESS = 4  # the power of the weight with which local steps set in; few are wasted below


@dataclass(frozen=True)
class JumpPlan:
    proposal: Distribution
    log_evidence: float
    n_jumps: int
    n_local: int  # chances of a local step in each draw
    log_stuck_weight: float  # from which each of those chances is taken
    newton_share: float  # of the local steps; the rest are trajectories
    shape: Shape
    curvature_kind: int
    trajectories: Trajectories

    def log_local_rate(self, log_weight: float) -> float:
        """Local steps are spent where the pool is so thin that jumps leave the chain in place."""
        if log_weight >= self.log_stuck_weight:
            return 0.0
        return STEEPNESS * (log_weight - self.log_stuck_weight)

    def always_local(self, n_steps: int) -> "JumpPlan":
        return replace(self, n_local=n_steps, log_stuck_weight=-math.inf)

    def cheapest(self) -> "JumpPlan":
        return replace(self, n_jumps=1, n_local=0)


class JumpChain(Chain[JumpPlan]):
    """Each draw is several jumps and perhaps local steps, each with its own Metropolis test."""

    def run(self, n_draws: int, plan: JumpPlan) -> tuple[Array, list[Draw]]:
        """Jumps do not depend on the chain's state, so all are evaluated ahead, in one batch."""
        n_jumps, rng, tally = plan.n_jumps, self._rng, self.tally
        offers = plan.proposal.draw(n_draws * n_jumps, rng)
        logp = self._target.logp(offers)
        log_density, live = np.zeros(len(offers)), logp > -np.inf
        densities = plan.proposal.log_density(np.vstack([offers[live], self.position]))
        log_density[live], weight = densities[:-1], float(self.logp - densities[-1])
        offered = log_weights(logp, log_density)
        # An offer is taken when its bar is above the chain's log weight.
        bars, weights = (offered + rng.standard_exponential(len(offers))).tolist(), offered.tolist()
        log_uniforms = (-rng.standard_exponential((n_draws, plan.n_local))).tolist()

        positions, draws = np.empty((n_draws, len(self.position))), []
        for t, mean_weight in enumerate(log_means(offered, n_draws)):
            taken, steps_before, self._diverged = -1, tally.steps_accepted, False
            for offer in range(t * n_jumps, (t + 1) * n_jumps):
                if bars[offer] > weight:
                    taken, weight = offer, weights[offer]
                    tally.jumps_accepted += 1
            tally.jumps += n_jumps
            if taken >= 0:
                self.position, self.logp = offers[taken], logp[taken]
            log_rate = plan.log_local_rate(weight)
            for log_uniform in log_uniforms[t]:
                if log_uniform < log_rate:
                    weight = self._step_locally(weight, plan)
                    log_rate = plan.log_local_rate(weight)
            moved = taken >= 0 or tally.steps_accepted > steps_before
            diverged = self._diverged and not moved and tally.stay + 1 >= HARMFUL_STAY
            positions[t], excess = self.position, weight - plan.log_evidence
            draws.append(tally.close_draw(self.logp, moved, diverged, excess, mean_weight))
        return positions, draws

    def _step_locally(self, weight: float, plan: JumpPlan) -> float:
        """Return the log weight of the state that the chain is then in."""
        here, rng = self.position[None], self._rng
        if rng.random() < plan.newton_share:
            candidate = newton_step(self._target, here, plan.shape, rng, plan.curvature_kind)
        else:
            candidate, diverged = refined_trajectory(self._target, here, plan.trajectories, rng)
            self._diverged |= diverged
        self.tally.steps += 1
        # The chance of trying this step depends on the state, so it is part of the test.
        bar = math.log(1 - rng.random()) + plan.log_local_rate(weight) - candidate.log_ratio.item()
        if not bar < 0:
            return weight
        there = wrapped(self._target, candidate.position)
        new_weight = (candidate.logp - plan.proposal.log_density(there)).item()
        if not plan.log_local_rate(new_weight) > bar:
            return weight
        self.position, self.logp = there[0], candidate.logp.item()
        self.tally.steps_accepted += 1
        return new_weight
