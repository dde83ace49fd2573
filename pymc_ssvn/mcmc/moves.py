"""The two local proposals. Each moves a batch, and returns the log Metropolis-Hastings ratio."""

from dataclasses import dataclass

import numpy as np

from pymc_ssvn.interface import Array, Points, Target
from pymc_ssvn.linalg import apply, squared_norms
from pymc_ssvn.mcmc.shape import Shape

LEAST_CURVATURE = 0.02  # in units of the posterior's overall precision
MAX_LEAPFROGS = 48
DURATION = (1.3, 3.0)


@dataclass(frozen=True)
class Proposal:
    position: Array
    logp: Array
    log_ratio: Array


class _NewtonKernel:
    """N(z + (1 - ρ) G⁻¹g, (1 - ρ²) G⁻¹): sSVN's move for a particle with no neighbour."""

    def __init__(self, points: Points, shape: Shape, rho: Array) -> None:
        values, self._out, self._back = shape.diagonalise(points.curvature)
        values = np.maximum(np.abs(values), LEAST_CURVATURE)
        drift = (1 - rho) * apply(self._out.mT, points.gradient) / values
        self._centre = points.position + apply(self._out, drift)
        self._scale = np.sqrt((1 - rho**2) / values)

    def draw(self, rng: np.random.Generator) -> Array:
        return self._centre + apply(self._out, self._scale * rng.standard_normal(self._scale.shape))

    def log_density(self, position: Array) -> Array:
        residual = apply(self._back, position - self._centre) / self._scale
        return -squared_norms(residual) / 2 - self.log_determinant()

    def log_determinant(self) -> Array:
        return np.log(self._scale).sum(axis=1)


def newton_step(
    target: Target, position: Array, shape: Shape, rng: np.random.Generator, kind: int = 0
) -> Proposal:
    """Follows the local curvature, so it works in a funnel's neck as well as in its mouth."""
    rho = np.exp(-np.exp(rng.uniform(np.log(0.02), np.log(4), (len(position), 1))))
    here = target.expand(position, kind)
    forward = _NewtonKernel(here, shape, rho)
    there = target.expand(forward.draw(rng), kind)
    reverse = _NewtonKernel(there, shape, rho)
    log_ratio = there.logp - here.logp
    log_ratio += reverse.log_density(here.position) - forward.log_density(there.position)
    return Proposal(there.position, there.logp, _vetoed(log_ratio))


def trajectory(
    target: Target, position: Array, shape: Shape, step_size: float, rng: np.random.Generator
) -> Proposal:
    """A Hamiltonian trajectory of about a quarter turn, with `shape` as its inverse mass."""
    duration = rng.uniform(*DURATION)
    n_steps = min(int(duration / step_size) + 1, MAX_LEAPFROGS)
    # Now and then a much shorter step, for where the posterior is tighter than on average.
    step = min(duration / n_steps, step_size) * rng.random((len(position), 1)) ** 0.15
    start_logp, gradient = target.gradient(position)
    momentum = rng.standard_normal(position.shape)
    start_energy = squared_norms(momentum) / 2 - start_logp
    kick, root = step / 2, shape.root
    for _ in range(n_steps):
        momentum += kick * (gradient @ root)
        position = position + (step * momentum) @ root.T
        logp, gradient = target.gradient(position)
        kick = step
    momentum += step / 2 * (gradient @ root)
    return Proposal(position, logp, _vetoed(start_energy + logp - squared_norms(momentum) / 2))


def _vetoed(log_ratio: Array) -> Array:
    """Reject a move if either end lacks finite derivatives; both directions, to stay reversible."""
    return np.where(np.isfinite(log_ratio), log_ratio, -np.inf)
