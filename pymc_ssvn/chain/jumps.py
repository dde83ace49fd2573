"""A chain of jumps (independence Metropolis-Hastings) and local steps."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pymc_ssvn.chain.base import Chain, evidence_terms, log_weights
from pymc_ssvn.chain.move import Known, Move
from pymc_ssvn.chain.tally import Draw
from pymc_ssvn.core.angles import wrapped
from pymc_ssvn.core.interface import Array
from pymc_ssvn.proposal.mixture import Distribution

STEEPNESS = 4  # the power of the weight with which local steps set in; few are wasted below


@dataclass(frozen=True)
class JumpPlan:
    proposal: Distribution
    log_evidence: float
    n_jumps: int
    local: tuple[Move, ...]  # one is picked at random for each step
    n_local: int  # chances of a local step in each draw
    log_stuck_weight: float = -math.inf  # from which each of those chances is taken
    mirrors: Array | None = None  # changes of sign that alter neither logp nor the proposal

    def log_local_rate(self, log_weight: float) -> float:
        """Local steps are spent where the pool is so thin that jumps leave the chain in place."""
        if log_weight >= self.log_stuck_weight:
            return 0.0
        return STEEPNESS * (log_weight - self.log_stuck_weight)

    @property
    def is_serial(self) -> bool:
        return self.log_stuck_weight == -math.inf

    def always_local(self) -> "JumpPlan":
        return self if self.is_serial else replace(self, n_local=1, log_stuck_weight=-math.inf)

    def cheapest(self) -> "JumpPlan":
        return replace(self, n_jumps=1, n_local=0)


class JumpChain(Chain[JumpPlan]):
    """Each draw is some jumps and perhaps local steps, each with its own Metropolis test."""

    _known: Known = None

    def move_to(self, position: Array) -> None:
        if self._target.gradient_calls == 1:  # a local step follows, and needs the gradient
            self._known = self._target.gradient(position[None])
            self.position, self.logp = position, self._known[0].item()
        else:
            super().move_to(position)
            self._known = None

    def run(self, n_draws: int, plan: JumpPlan) -> tuple[Array, list[Draw]]:
        """Jumps do not depend on the chain's state, so all are evaluated ahead, in one batch."""
        n_jumps, rng, tally = plan.n_jumps, self._rng, self.tally
        if not n_jumps:
            return self._walk(plan)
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
        for t, terms in enumerate(evidence_terms(offered, n_draws, plan.log_evidence)):
            taken, steps_before, self._diverged = -1, tally.steps_accepted, False
            for offer in range(t * n_jumps, (t + 1) * n_jumps):
                if bars[offer] > weight:
                    taken, weight = offer, weights[offer]
                    tally.jumps_accepted += 1
            tally.jumps += n_jumps
            if taken >= 0:
                self.position, self.logp, self._known = offers[taken], logp[taken], None
            log_rate = plan.log_local_rate(weight)
            for log_uniform in log_uniforms[t]:
                if log_uniform < log_rate:
                    weight = self._step_locally(weight, plan)
                    log_rate = plan.log_local_rate(weight)
            moved = taken >= 0 or tally.steps_accepted > steps_before
            if plan.is_serial and tally.steps_accepted > steps_before:
                weight = self.logp - plan.proposal.log_density(self.position[None]).item()
            # A divergence is harmless where jumps soon get away.
            diverged = self._diverged and (plan.is_serial or (tally.stay > 1 and not moved))
            positions[t], excess = self.position, weight - plan.log_evidence
            draws.append(tally.close_draw(self.logp, moved, diverged, excess, *terms))
        if plan.mirrors is not None:
            self._mirror(positions, np.array([draw.lp for draw in draws]), plan.mirrors)
        return positions, draws

    def _walk(self, plan: JumpPlan) -> tuple[Array, list[Draw]]:
        """One draw of one local step, for a target that will have changed by the next."""
        before, self._diverged = self.tally.steps_accepted, False
        self._step_locally(0.0, plan)
        moved = self.tally.steps_accepted > before
        draw = self.tally.close_draw(self.logp, moved, self._diverged, *[math.nan] * 3)
        return self.position[None], [draw]

    def _step_locally(self, weight: float, plan: JumpPlan) -> float:
        """Return the log weight of the state that the chain is then in, unless all are alike."""
        move = plan.local[int(len(plan.local) * self._rng.random())]
        candidate = move(self._target, self.position[None], self._rng, self._known)
        self._diverged |= candidate.diverged
        self.tally.steps += 1
        # The chance of trying this step depends on the state, so it is part of the test.
        bar = plan.log_local_rate(weight) - self._rng.standard_exponential()
        if not (bar := bar - candidate.log_ratio.item()) < 0:
            return weight
        there, new_weight = wrapped(self._target, candidate.position), weight
        if not plan.is_serial:
            new_weight = (candidate.logp - plan.proposal.log_density(there)).item()
            if not plan.log_local_rate(new_weight) > bar:
                return weight
        self.position, self.logp = there[0], candidate.logp.item()
        self._known = candidate.logp, candidate.gradient
        self.tally.steps_accepted += 1
        return new_weight

    def _mirror(self, positions: Array, logp: Array, mirrors: Array) -> None:
        """Move each draw to one of its images. The chain itself stays where its metric fits."""
        images = positions * self._rng.choice(mirrors, len(positions))
        accepted = self._target.logp(images) - logp > -self._rng.standard_exponential(len(logp))
        positions[accepted] = images[accepted]
