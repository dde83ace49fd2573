"""A chain that moves the scales and carries the effects along.

The effects are held as their residual under the Laplace approximation. A jump of the scales keeps
it (Knorr-Held and Rue 2002 redraw it), so only the change in the approximation's error counts
against the jump. A trajectory then renews the residual, exactly where that is standard normal.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pymc_ssvn.chain.base import Chain
from pymc_ssvn.chain.tally import Draw
from pymc_ssvn.core.interface import Array, Index
from pymc_ssvn.laplace.conditional import Conditional
from pymc_ssvn.proposal.mixture import Distribution


@dataclass(frozen=True)
class MultilevelPlan:
    scales: Index
    proposal: Distribution  # of the scales
    approximation: Callable[[Array], Conditional]
    log_evidence: float
    n_jumps: int
    n_steps: int  # in the residual's trajectory

    def cheapest(self) -> "MultilevelPlan":
        return replace(self, n_jumps=1)


class MultilevelChain(Chain[MultilevelPlan]):
    def run(self, n_draws: int, plan: MultilevelPlan) -> tuple[Array, list[Draw]]:
        rng, tally, scales = self._rng, self.tally, self.position[plan.scales]
        offers = plan.proposal.draw(n_draws * plan.n_jumps, rng)
        *densities, density = plan.proposal.log_density(np.vstack([offers, scales])).tolist()
        fit = plan.approximation(scales)
        residual = fit.residual(self.position)

        positions, draws = np.empty((n_draws, len(self.position))), []
        for t in range(n_draws):
            weight, moved, fresh_weights = (
                self.logp - density - fit.log_density(residual),
                False,
                [],
            )
            for offer in range(t * plan.n_jumps, (t + 1) * plan.n_jumps):
                new = plan.approximation(offers[offer])
                # The second residual is independent of the chain, and serves the evidence.
                both = residual, rng.standard_normal(len(residual))
                trials = np.array([new.position(one) for one in both])
                logp = self._target.logp(trials).tolist()
                kept, fresh = (
                    logp[i] - densities[offer] - new.log_density(both[i]) for i in (0, 1)
                )
                fresh_weights.append(fresh)
                if kept + rng.standard_exponential() > weight:
                    self.position, self.logp = trials[0], logp[0]
                    fit, density, weight, moved = new, densities[offer], kept, True
                    tally.jumps_accepted += 1
            tally.jumps += plan.n_jumps
            residual = self._renew(fit, residual, plan.n_steps)
            mean_weight = float(np.logaddexp.reduce(fresh_weights) - np.log(plan.n_jumps))
            positions[t], excess = self.position, weight - plan.log_evidence
            draws.append(tally.close_draw(self.logp, moved, False, excess, mean_weight))
        return positions, draws

    def _renew(self, fit: Conditional, start: Array, n_steps: int) -> Array:
        """Split Hamiltonian Monte Carlo (Shahbaba et al. 2014), for about a quarter turn."""
        angle = np.pi / 2 / n_steps * (1 + self._rng.uniform(-1, 1) / 4)
        cos, sin = np.cos(angle), np.sin(angle)
        residual, position, momentum = start, self.position, self._rng.standard_normal(len(start))
        energy = _kinetic(momentum) - self.logp
        for step in range(n_steps + 1):
            if step:
                residual, momentum = (
                    cos * residual + sin * momentum,
                    cos * momentum - sin * residual,
                )
                position = fit.position(residual)
            [logp], [gradient] = self._target.gradient(position[None])
            if logp == -np.inf:
                break
            force = fit.factor.whiten_gradient(gradient[fit.axes]) + residual
            momentum = momentum + (angle if 0 < step < n_steps else angle / 2) * force
        self.tally.steps += 1
        if not energy + logp - _kinetic(momentum) > -self._rng.standard_exponential():
            return start
        self.position, self.logp = position, float(logp)
        self.tally.steps_accepted += 1
        return residual


def _kinetic(momentum: Array) -> float:
    return float(momentum @ momentum) / 2
