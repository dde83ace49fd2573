"""A chain of Hamiltonian trajectories alone, for where jumps cannot help."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_ssvn.chain.base import Chain, log_means, log_weights
from pymc_ssvn.chain.hamiltonian import Trajectories, refined_trajectory
from pymc_ssvn.chain.tally import Draw
from pymc_ssvn.core.angles import wrapped
from pymc_ssvn.core.interface import Array
from pymc_ssvn.proposal.mixture import Distribution


@dataclass(frozen=True)
class TrajectoryPlan:
    trajectories: Trajectories
    n_trajectories: int
    proposal: Distribution  # serves the evidence alone, with one importance sample for each draw
    log_evidence: float

    def cheapest(self) -> "TrajectoryPlan":
        return replace(self, n_trajectories=1)


class TrajectoryChain(Chain[TrajectoryPlan]):
    def run(self, n_draws: int, plan: TrajectoryPlan) -> tuple[Array, list[Draw]]:
        rng, tally = self._rng, self.tally
        samples = plan.proposal.draw(n_draws, rng)
        weights = log_weights(self._target.logp(samples), plan.proposal.log_density(samples))
        positions, draws = np.empty_like(samples), []
        known = self._target.gradient(self.position[None])
        for t, mean_weight in enumerate(log_means(weights, n_draws)):
            accepted, diverged = 0, False
            for _ in range(plan.n_trajectories):
                candidate, failed = refined_trajectory(
                    self._target, self.position[None], plan.trajectories, rng, known
                )
                diverged |= failed
                if candidate.log_ratio.item() > -rng.standard_exponential():
                    self.position = wrapped(self._target, candidate.position[0])
                    self.logp, known = candidate.logp.item(), (candidate.logp, candidate.gradient)
                    accepted += 1
            tally.steps += plan.n_trajectories
            tally.steps_accepted += accepted
            positions[t] = self.position
            draws.append(tally.close_draw(self.logp, accepted > 0, diverged, 0, mean_weight))
        offsets = (plan.proposal.log_density(positions) + plan.log_evidence).tolist()
        return positions, [
            draw._replace(log_excess=draw.lp - offset)
            for draw, offset in zip(draws, offsets, strict=True)
        ]
