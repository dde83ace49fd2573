"""A chain that moves the scales and carries the effects along.

The effects are held as their residual under the Laplace approximation. A jump of the scales keeps
it (Knorr-Held and Rue 2002 redraw it), so only the change in the approximation's error counts
against the jump. A trajectory then renews the residual, exactly where that is standard normal.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from pymc_ssvn.chain.base import Chain, evidence_terms, log_weights
from pymc_ssvn.chain.tally import Draw
from pymc_ssvn.core.interface import Array
from pymc_ssvn.laplace.conditional import Conditionals, Newton
from pymc_ssvn.laplace.marginal import Approximation
from pymc_ssvn.proposal.mixture import Distribution

ANGLE_JITTER = 0.25  # so that no direction keeps coming back to where it began


@dataclass(frozen=True)
class MultilevelPlan:
    proposal: Distribution  # of the scales
    approximation: Approximation
    log_evidence: float
    n_jumps: int
    n_steps: int  # in the residual's trajectory

    is_serial = False  # its offers are fitted in batches

    def cheapest(self) -> "MultilevelPlan":
        return replace(self, n_jumps=1)


class _Offer(NamedTuple):
    fit: Conditionals  # with one row
    log_density: float  # of its scales
    log_weight: float  # at a fresh residual, which is independent of the chain: for the evidence


class MultilevelChain(Chain[MultilevelPlan]):
    _stays = (0, 0)  # for how many draws the scales and the residual have each stayed put

    def run(self, n_draws: int, plan: MultilevelPlan) -> tuple[Array, list[Draw]]:
        newton, rng, tally = plan.approximation.newton, self._rng, self.tally
        scales = self.position[None, newton.scale_axes]
        fit, density = plan.approximation(scales), plan.proposal.log_density(scales).item()
        residual = fit.residual(self.position[None, newton.sparsity.axes])
        weight = self.logp - density - fit.log_density(residual).item()
        offers = self._offers(n_draws * plan.n_jumps, plan)

        positions, draws = np.empty((n_draws, len(self.position))), []
        for t in range(n_draws):
            before = tally.jumps_accepted, tally.steps_accepted
            for new, new_density, _ in (own := list(islice(offers, plan.n_jumps))):
                trial = newton.joined(new.scales, new.effects(residual))
                logp = self._target.logp(trial).item()
                new_weight = logp - new_density - new.log_density(residual).item()
                if new_weight + rng.standard_exponential() > weight:
                    self.position, self.logp = trial[0], logp
                    fit, density, weight = new, new_density, new_weight
                    tally.jumps_accepted += 1
            tally.jumps += plan.n_jumps
            residual = self._renew(newton, fit, residual, plan.n_steps)
            weight = self.logp - density - fit.log_density(residual).item()
            moved = np.greater((tally.jumps_accepted, tally.steps_accepted), before)
            self._stays = np.where(moved, 0, np.add(self._stays, 1)).tolist()
            tally.stay = max(self._stays) - 1
            [terms] = evidence_terms(np.array([x.log_weight for x in own]), 1, plan.log_evidence)
            positions[t], excess = self.position, weight - plan.log_evidence
            draws.append(tally.close_draw(self.logp, False, False, excess, *terms))
        return positions, draws

    def _offers(self, n: int, plan: MultilevelPlan) -> Iterator[_Offer]:
        """They do not depend on the chain's state, so they are fitted ahead, in batches."""
        newton, scales = plan.approximation.newton, plan.proposal.draw(n, self._rng)
        for rows in newton.batches(n):
            fits = plan.approximation(scales[rows])
            densities = plan.proposal.log_density(scales[rows])
            fresh = self._rng.standard_normal(fits.mode.shape)
            logp = self._target.logp(newton.joined(fits.scales, fits.effects(fresh)))
            weights = log_weights(logp, densities + fits.log_density(fresh))
            for row, pair in enumerate(zip(densities.tolist(), weights.tolist(), strict=True)):
                yield _Offer(fits[row : row + 1], *pair)

    def _renew(self, newton: Newton, fit: Conditionals, start: Array, n_steps: int) -> Array:
        """Split Hamiltonian Monte Carlo (Shahbaba et al. 2014), for about a quarter turn."""
        angle = math.pi / 2 / n_steps * (1 + ANGLE_JITTER * (2 * self._rng.random() - 1))
        cos, sin = math.cos(angle), math.sin(angle)
        u, position, momentum = start, self.position[None], self._rng.standard_normal(start.shape)
        energy = _kinetic(momentum) - self.logp
        for step in range(n_steps + 1):
            if step:
                u, momentum = cos * u + sin * momentum, cos * momentum - sin * u
                position = newton.joined(fit.scales, fit.effects(u))
            logps, gradient = self._target.gradient(position)
            if (logp := logps.item()) == -np.inf:
                break
            force = fit.whiten_gradient(gradient.take(newton.sparsity.axes, axis=1)) + u
            momentum = momentum + (angle if 0 < step < n_steps else angle / 2) * force
        self.tally.steps += 1
        if not energy + logp - _kinetic(momentum) > -self._rng.standard_exponential():
            return start
        self.position, self.logp = position[0], logp
        self.tally.steps_accepted += 1
        return u


def _kinetic(momentum: Array) -> float:
    return float(np.vdot(momentum, momentum)) / 2
