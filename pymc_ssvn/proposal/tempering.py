"""A way in from the prior, for when climbs are dear and end nowhere.

Each round draws from the learnt mixture, and raises the likelihood's power as far as the samples
so far can follow. The mixture is then fitted to that.
"""

import numpy as np

from pymc_ssvn.core.interface import Array, Target
from pymc_ssvn.core.linalg import LOG_LARGEST
from pymc_ssvn.proposal.learner import Learner
from pymc_ssvn.proposal.mixture import Distribution
from pymc_ssvn.proposal.samples import Recycled

ROUND_SAMPLES, KEPT_EFFECTIVE = 128, 32  # for each dimension
MOST_POWERS = 32
LEAST_POWER, HALVINGS = 1e-30, 20  # the start and the length of a bisection in logs


def temper(
    target: Target, prior: Distribution, dim: int, learner: Learner, rng: np.random.Generator
) -> Array:
    """Teaches the `learner`, and returns draws of its mixture. `prior` need only be roughly so."""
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
        learner.fit_mixture(lambda x: np.zeros(len(x), dtype=np.intp), rng)
        proposal = learner.mixture or prior
        if power == 1:
            break
    seen.weigh(seen.logp)
    draws = proposal.draw(KEPT_EFFECTIVE * dim, rng)
    return np.vstack([draws[np.isfinite(draws).all(axis=1)], prior.draw(1, rng)])  # so never none


def _next_power(seen: Recycled, base: Array, least: float, n_effective: float) -> float:
    """The highest that leaves so many effective samples."""
    low, high, power = least, 1.0, 1.0
    for _ in range(HALVINGS):
        shares = seen.shares(base + power * (seen.logp - base))
        low, high = (power, high) if 1 / (shares @ shares) > n_effective else (low, power)
        power = (low * high) ** 0.5
    return low
