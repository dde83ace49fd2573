"""Hamiltonian Monte Carlo."""

import numpy as np

from pymc_ssvn.chain.move import Candidate, vetoed
from pymc_ssvn.core.interface import Array, Target
from pymc_ssvn.core.linalg import squared_norms
from pymc_ssvn.proposal.gaussian import Shape

MAX_LEAPFROGS = 48
DURATION = (1.3, 3.0)
TARGET_ACCEPTANCE = 0.8


def trajectory(
    target: Target, position: Array, shape: Shape, step_size: float, rng: np.random.Generator
) -> Candidate:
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
    return Candidate(position, logp, vetoed(start_energy + logp - squared_norms(momentum) / 2))


def adapted_step_size(step_size: float, candidates: Candidate) -> float:
    acceptance = np.exp(np.minimum(candidates.log_ratio, 0))
    inside = candidates.logp > -np.inf  # a shorter step does not make a wall any softer
    error = (acceptance[inside].mean() if inside.mean() > 0.1 else 0) - TARGET_ACCEPTANCE
    return float(np.clip(step_size * np.exp(1.5 * error), 1e-3, 1))
