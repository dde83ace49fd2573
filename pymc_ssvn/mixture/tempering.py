"""Tempering: a way in from the prior, for when optimisations are dear and end nowhere.

Each round draws from the Student-t components, and raises the likelihood's power as far as the
samples so far can follow. They are then fitted to that.
"""

import numpy as np

from pymc_ssvn.core.interface import NO_AXES, Array, Distribution
from pymc_ssvn.core.linalg import LOG_LARGEST
from pymc_ssvn.core.problem import Problem
from pymc_ssvn.mixture.learner import MAP_POINTS, Learner
from pymc_ssvn.mixture.samples import Recycled
from pymc_ssvn.mixture.triangular import Chart
from pymc_ssvn.mixture.triangular_fit import fit_triangular

ROUND_SAMPLES, KEPT_EFFECTIVE = 128, 32  # for each dimension
MOST_POWERS = 32
LEAST_POWER, HALVINGS = 1e-30, 20  # the start and the length of a bisection in logs


def temper(problem: Problem, learner: Learner, rng: np.random.Generator) -> Array:
    """Teach the `learner` the posterior, and return draws of what it has learnt."""
    target, dim, prior = problem.target, problem.dim, _rough_prior(problem)
    proposal, power, seen = prior, LEAST_POWER, learner.recycled
    for _ in range(MOST_POWERS):
        samples = proposal.draw(ROUND_SAMPLES * dim, rng)
        seen.add(proposal, samples, target.logp(samples))
        if not len(seen.logp):
            break
        base = np.nan_to_num(prior.log_density(seen.position), neginf=-LOG_LARGEST)
        power = _next_power(seen, base, power, KEPT_EFFECTIVE * dim)
        seen.weigh(base + power * (seen.logp - base))
        learner.fit_map((samples[:0], samples[:0]), rng)
        learner.fit_students(lambda x: np.zeros(len(x), dtype=np.intp), rng)
        proposal = learner.students or prior
        if power == 1:
            break
    seen.weigh(seen.logp)
    draws = proposal.draw(KEPT_EFFECTIVE * dim, rng)
    return np.vstack([draws[np.isfinite(draws).all(axis=1)], prior.draw(1, rng)])  # so never none


def _rough_prior(problem: Problem) -> Distribution:
    """Fit a density to the prior's draws."""
    assert problem.prior is not None
    draws, n_independent = problem.prior(MAP_POINTS)
    weights = np.full(len(draws), n_independent / len(draws))
    chart = Chart(np.arange(problem.dim), NO_AXES)
    return fit_triangular(chart, draws, weights, (draws[:0], draws[:0]))


def _next_power(seen: Recycled, base: Array, least: float, n_effective: float) -> float:
    """Find the highest power that leaves so many effective samples."""
    low, high, power = least, 1.0, 1.0
    for _ in range(HALVINGS):
        shares = seen.shares(base + power * (seen.logp - base))
        low, high = (power, high) if 1 / (shares @ shares) > n_effective else (low, power)
        power = (low * high) ** 0.5
    return low
