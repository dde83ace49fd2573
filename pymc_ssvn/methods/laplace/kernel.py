"""The one-block update: a move of the hyperparameters that carries the latent field along.

The field is held as its residual under the Laplace approximation. A step of the hyperparameters
keeps it (Knorr-Held and Rue 2002 redraw it), so only the change in the approximation's error counts
against the step. A trajectory then renews the residual, exactly where that is standard normal.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pymc_ssvn.chain.independence import evidence_terms, log_weights
from pymc_ssvn.chain.walkers import Walkers
from pymc_ssvn.core.gaussian import Gaussian
from pymc_ssvn.core.interface import Array, Distribution, Index, Mask
from pymc_ssvn.core.linalg import squared_norms
from pymc_ssvn.methods.laplace.conditional import Conditionals
from pymc_ssvn.methods.laplace.marginal import Approximation
from pymc_ssvn.modes.affine import AffineMaps

ANGLE_JITTER = 0.25  # so that no direction keeps coming back to where it began
RESIDUAL_STEPS = 8  # in an update: about the cost of its fit, and they explore heavy tails


@dataclass(frozen=True)
class OneBlock:
    """Updates the hyperparameters and then the residual, `n_updates` times in each draw.

    The approximation is the main mode's. A walker stays in its own, and uses that mode's map. So a
    mode jump between two draws leaves its hyperparameters and its residual as they are.
    """

    proposal: Distribution  # of the hyperparameters
    approximation: Approximation
    maps: AffineMaps
    shares: Array  # of the modes
    log_evidence: float = 0.0
    n_updates: int = 1
    n_steps: int = 1  # in the residual's trajectory
    walk: Gaussian | None = None  # the shape of a random walk, which then makes every other update

    def in_modes(self, weights: Array, maps: AffineMaps) -> "OneBlock":
        return replace(self, maps=maps, shares=maps.shares(weights))

    def __call__(self, walkers: Walkers, n_ahead: int, rng: np.random.Generator) -> Iterator[None]:
        newton, n = self.approximation.newton, len(walkers)
        in_main = self.maps.to_main(walkers.position, self.maps.assign(walkers.position))
        fits = self.approximation(in_main[:, newton.hyper_axes])
        residual = fits.residual(in_main[:, newton.sparsity.axes])
        density = self.proposal.log_density(fits.hyperparameters)
        # A walker counts as moved once both its hyperparameters and its residual have.
        stepped, renewed = np.zeros((2, n), bool)
        while True:
            modes, offered, had_moved = self.maps.assign(walkers.position), [], stepped & renewed
            stepped[had_moved] = renewed[had_moved] = False
            walkers.acceptance[:] = 0
            for update in range(self.n_updates):
                if self.walk is not None and update % 2:
                    walked, _ = self.walk.random_walk(fits.hyperparameters, rng.random((n, 1)), rng)
                    new = self.approximation(walked)
                    new_density, odds = self.proposal.log_density(walked), np.zeros(n)
                else:
                    new = self.approximation(self.proposal.draw(n, rng))
                    new_density = self.proposal.log_density(new.hyperparameters)
                    offered.append(self._fresh_log_weights(walkers, new, new_density, rng))
                    odds = density - new_density
                logp = walkers.target.logp(trials := self._placed(new, residual, modes))
                log_jacobian = fits.log_density(residual) - new.log_density(residual)
                log_ratio = logp - walkers.logp + log_jacobian + odds
                taken = np.flatnonzero(log_ratio > -rng.standard_exponential(n))
                walkers.move(taken, trials[taken], logp[taken])
                walkers.jumps.add(len(taken), n)
                fits, density[taken] = fits.with_rows(taken, new[taken]), new_density[taken]
                stepped[taken] = True
                walkers.acceptance[taken] += 1 / self.n_updates
                for _ in range(max(RESIDUAL_STEPS // self.n_steps, 1)):
                    renewed |= self._renew(walkers, fits, residual, modes, rng)
            walkers.evidence_terms = evidence_terms(np.transpose(offered), self.log_evidence)
            walkers.log_weight = walkers.logp - density - self._log_density(fits, residual, modes)
            walkers.moved = stepped & renewed
            yield

    def _fresh_log_weights(
        self, walkers: Walkers, fits: Conditionals, log_density: Array, rng: np.random.Generator
    ) -> Array:
        """Weigh whole states that are independent of the chain, and so serve the evidence."""
        residual = rng.standard_normal(fits.mode.shape)
        modes = rng.choice(len(self.maps), len(fits), p=self.shares)
        logp = walkers.target.logp(self._placed(fits, residual, modes))
        return log_weights(logp, log_density + self._log_density(fits, residual, modes))

    def _placed(self, fits: Conditionals, residual: Array, modes: Index) -> Array:
        """Assemble whole positions; NaN, which has no density, beyond the border of their mode."""
        in_main = self.approximation.newton.joined(fits.hyperparameters, fits.latent(residual))
        position = self.maps.from_main(in_main, modes)
        position[self.maps.assign(position) != modes] = np.nan
        return position

    def _log_density(self, fits: Conditionals, residual: Array, modes: Index) -> Array:
        return fits.log_density(residual) + (np.log(self.shares) - self.maps.log_volumes)[modes]

    def _renew(
        self,
        walkers: Walkers,
        fits: Conditionals,
        residual: Array,
        modes: Index,
        rng: np.random.Generator,
    ) -> Mask:
        """Move the residuals by split HMC (Shahbaba et al. 2014), for about a quarter turn."""
        axes, n_steps = self.approximation.newton.sparsity.axes, self.n_steps
        angle = math.pi / 2 / n_steps * (1 + ANGLE_JITTER * (2 * rng.random() - 1))
        cos, sin = math.cos(angle), math.sin(angle)
        u, momentum = residual, rng.standard_normal(residual.shape)
        position, logp = walkers.position, walkers.logp
        energy, gradient = _kinetic(momentum) - logp, walkers.gradient(np.arange(len(u)))
        for step in range(n_steps + 1):
            if step:
                u, momentum = cos * u + sin * momentum, cos * momentum - sin * u
                logp, gradient = walkers.target.gradient(position := self._placed(fits, u, modes))
                energy[logp == -np.inf] = -np.inf
            in_main = self.maps.stretched(gradient, modes, transposed=True)
            force = fits.whiten_gradient(in_main.take(axes, axis=1)) + u
            momentum = momentum + (angle if 0 < step < n_steps else angle / 2) * force
        taken = energy + logp - _kinetic(momentum) > -rng.standard_exponential(len(u))
        rows = np.flatnonzero(taken)
        walkers.move(rows, position[rows], logp[rows], gradient=gradient[rows])
        walkers.steps.add(len(rows), len(u))
        residual[rows] = u[rows]
        return taken


def _kinetic(momentum: Array) -> Array:
    return squared_norms(momentum) / 2
